"""What a failed request means: whether to try again, and its cause and remedy in the user's terms.

obstore gives the status and the service's code only in an error's text. Of a service's answer nothing else is
shown, since the answer can quote the request's signature.
"""

import re

from obstore.exceptions import (
    AlreadyExistsError,
    GenericError,
    PermissionDeniedError,
    PreconditionError,
    UnauthenticatedError,
)

from ooc_storage.places.bucket import settings

_SECRET = re.compile("KEY|SECRET|TOKEN|PASSWORD|SAS")
_STATUS = re.compile(r"status code: (\d{3})([\w ]*)")
_CODE = re.compile(r"(?:<Code>|\(code: )(\w+)")  # the second form is of one key in a deletion of many
_REGION = re.compile(r"<Region>([\w-]+)</Region>")

_RACES = ("ConditionalRequestConflict", "OperationAborted")
_EXPIRED = ("ExpiredToken", "TokenRefreshRequired", "ExpiredAuthenticationToken")
_WRONG_KEYS = ("InvalidAccessKeyId", "SignatureDoesNotMatch", "InvalidToken", "AuthenticationFailed")
_WRONG_REGION = ("AuthorizationHeaderMalformed", "IllegalLocationConstraintException", "InvalidRegionName")


class Failure:
    def __init__(self, error: Exception) -> None:
        self._error, self._text = error, str(error)
        status, code = _STATUS.search(self._text), _CODE.search(self._text)
        self.status = int(status[1]) if status else None
        self._status_line = (status[1] + status[2]).strip() if status else ""
        self.code = code[1] if code else ""

    @property
    def is_missing_bucket(self) -> bool:
        return self.code in ("NoSuchBucket", "ContainerNotFound")

    @property
    def is_unmet_condition(self) -> bool:
        """For a conditional put. obstore reports every 409 as an object that exists."""
        return isinstance(self._error, AlreadyExistsError | PreconditionError) and self.code not in _RACES

    @property
    def is_transient(self) -> bool:
        """Whether the service asks for another try that obstore does not make."""
        return self.code == "RequestTimeout" or (self.status == 409 and self.code != "DirectoryIsNotEmpty")

    @property
    def is_broken_connection(self) -> bool:
        has_answer = self.status or self.code or self._is_redirect
        return isinstance(self._error, GenericError) and not has_answer

    @property
    def _is_redirect(self) -> bool:
        return "redirect without LOCATION" in self._text

    def cause(self) -> str:
        """One line, with no secret in it."""
        if self.status or self.code:
            return ", ".join(filter(None, [self._status_line, self.code]))
        line = re.sub(r"\?\S*|(?<=//)[^/\s]*@", "", self._text)
        line = re.sub(r", (after \d+ retries|max_retries|retry_timeout)[^,-]*", "", line)
        line = line.strip().partition("\n")[0]
        for name, value in settings.variables().items():
            if _SECRET.search(name) and len(value) > 3:
                line = line.replace(value, "***")
        return line[:400]

    def explain(self, scheme: str, repeats: int) -> str:
        """`repeats` counts the caller's own retries."""
        cause = self.cause()
        if found := re.search(r"after (\d+) retries", self._text):
            repeats += int(found[1])
        if repeats:
            cause += f", after {repeats} retries"
        if diagnosis := self._diagnosis(settings.PREFIXES[scheme]):
            return f"{diagnosis[0]} ({cause}); {diagnosis[1]}"
        return cause

    def _diagnosis(self, prefix: str) -> tuple[str, str] | None:
        """What happened, and the remedy. `prefix` starts the names of the service's variables."""
        text, code, status = self._text, self.code, self.status
        is_denied = isinstance(self._error, PermissionDeniedError | UnauthenticatedError)
        if "External AWS credential provider" in text:
            return "the profile's keys could not be refreshed", "log in again (`aws sso login`)"
        if "/latest/api/token" in text:
            return "no keys were found, and no role of the machine", "set AWS_PROFILE or AWS_ACCESS_KEY_ID"
        if code in _EXPIRED:
            return "the keys have expired", "get new keys, or on S3 set AWS_PROFILE, whose keys are refreshed"
        if code == "RequestTimeTooSkewed" or "date header too old" in text:
            return "this machine's clock is too far from the service's", "set the clock"
        if code in _WRONG_REGION or self._is_redirect:
            region = _REGION.search(text)
            return (
                "the bucket is in another region",
                f"set AWS_REGION to {region[1] if region else 'its own'}",
            )
        if code in _WRONG_KEYS:
            return "access was denied", "the keys are wrong or revoked, so check them and the endpoint"
        if is_denied or status in (401, 403) or code == "AccessDenied":
            return "access was denied", "check the keys and their rights"
        if status == 501:
            return (
                "the service does not implement this request",
                "a writer needs conditional puts, so write to a disk or to another service",
            )
        if code == "RequestTimeout" or status in (408, 504) or "TimedOut" in text:
            return "the request timed out", f"check the network, or allow longer, as in {prefix}TIMEOUT=5min"
        if "kind: Connect" in text:
            return "no connection could be made", "check the endpoint, its certificate and any proxy"
        if status == 409:
            return "the request conflicted with another", "see whether another program writes there"
        if status is not None and (status == 429 or status >= 500):
            return "the service is busy or failing", "try again later, or raise OOC_RETRY_SECONDS"
        return None
