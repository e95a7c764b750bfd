"""Requests to one bucket: how they are set up and retried, and what their failures are called."""

import os
import re
import time
from collections.abc import Callable
from datetime import timedelta
from functools import lru_cache
from typing import Any, TypeVar

import obstore.store
from obstore.exceptions import (
    AlreadyExistsError,
    BaseError,
    GenericError,
    PermissionDeniedError,
    PreconditionError,
    UnauthenticatedError,
)

from ooc_storage.errors import RefusedError, StorageError

Value = TypeVar("Value")

SCHEMES = ("s3", "gs", "az")
RETRY_SECONDS = 120.0
RETRIES = 12  # with waits that grow from 0.1 s to 15 s
RECONNECTIONS = 4  # of a request whose connection broke in a way that obstore does not retry

_SETTINGS = ("AWS_", "GOOGLE_", "AZURE_", "SERVICE_ACCOUNT", "OOC_RETRY")
_SECRET = re.compile("KEY|SECRET|TOKEN|PASSWORD|SAS")
_URL = re.compile(r"([^:]*)://?([^/]*)/*(.*)", re.DOTALL)  # Path() drops a slash
_STATUS = re.compile(r"status code: (\d{3}[\w ]*)")
_CODE = re.compile(r"<Code>(\w+)</Code>")


class Conflict(Exception):
    """A conditional write found the object in another state than it asked for."""


def split_url(url: str) -> tuple[str, str]:
    """The bucket's own URL and the key. A refusal does not repeat the URL, which may hold a secret."""
    match = _URL.fullmatch(url)
    assert match, "not a URL"
    scheme, bucket, key = match[1].lower(), match[2], match[3].rstrip("/")
    if scheme not in SCHEMES:
        raise RefusedError(f"{scheme}:// is not supported; give a path, or an s3://, gs:// or az:// URL")
    if not re.fullmatch(r"[\w.-]+", bucket, re.ASCII) or "?" in key:
        raise RefusedError(f"a URL must be {scheme}://BUCKET/PATH; keys and settings go in the environment")
    if key and ({"", ".", ".."} & set(key.split("/")) or not key.isprintable()):
        raise RefusedError(f"the path of a URL cannot hold '//', '.', '..' or control characters: {key!r}")
    return f"{scheme}://{bucket}", key


def seconds_setting(name: str, default: float) -> float:
    text = os.environ.get(name) or str(default)
    try:
        if 0 < float(text) <= 86400:
            return float(text)
    except ValueError:
        pass
    raise RefusedError(f"{name} must be a number of seconds, above 0 and at most a day, not {text!r}")


class Client:
    """Thread-safe. `store` is obstore's, and is to be used inside `request`."""

    def __init__(self, url: str) -> None:
        self.url = url
        self._retry_seconds = seconds_setting("OOC_RETRY_SECONDS", RETRY_SECONDS)
        retries: Any = {"max_retries": RETRIES, "retry_timeout": timedelta(seconds=self._retry_seconds)}
        options: Any = {"allow_http": True} if _names_plain_endpoint() else None
        endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") if url.startswith("s3:") else None
        config: Any = {"endpoint": endpoint} if endpoint else None
        try:
            self.store: Any = obstore.store.from_url(
                url, config=config, retry_config=retries, client_options=options
            )
        except (BaseError, ValueError, OSError) as error:
            raise RefusedError(f"cannot use {url} with the environment's settings: {_cause(error)}") from None

    def request(self, action: str, key: str, send: Callable[[], Value]) -> Value:
        """Raises FileNotFoundError, Conflict or StorageError. None is chained: obstore's may quote keys."""
        deadline, starts = time.monotonic() + self._retry_seconds, 0
        while True:
            try:
                return send()
            except (AlreadyExistsError, PreconditionError):
                failure: Exception = Conflict(key)
            except (BaseError, OSError, NotImplementedError) as error:
                starts += 1
                is_broken = isinstance(error, GenericError) and not _STATUS.search(str(error))
                if is_broken and starts < RECONNECTIONS and time.monotonic() < deadline:
                    time.sleep(0.1 * 2**starts)
                    continue
                failure = self._failure(f"cannot {action} {self.url}/{key}", key, error)
            raise failure

    def _failure(self, what: str, key: str, error: Exception) -> Exception:
        if "NoSuchBucket" in str(error) or "ContainerNotFound" in str(error):
            return RefusedError(f"the bucket {self.url} does not exist")
        if isinstance(error, FileNotFoundError):
            return FileNotFoundError(key)
        cause = _cause(error)
        if isinstance(error, PermissionDeniedError | UnauthenticatedError) or cause[:3] in ("401", "403"):
            return StorageError(f"{what}: access was denied ({cause}); check the keys and their rights")
        if retries := re.search(r"after (\d+) retries", str(error)):
            cause += f", after {retries[1]} retries"
        return StorageError(f"{what}: {cause}")


def connect(url: str) -> Client:
    """One client, and so one pool of connections, for each bucket and state of the environment."""
    return _connect(url, tuple(item for item in sorted(os.environ.items()) if item[0].startswith(_SETTINGS)))


@lru_cache(maxsize=8)
def _connect(url: str, settings: object) -> Client:
    return Client(url)


def _names_plain_endpoint() -> bool:
    return any(
        name.startswith(_SETTINGS) and "ENDPOINT" in name and value.startswith("http://")
        for name, value in os.environ.items()
    )


def _cause(error: Exception) -> str:
    """Of a service's answer only its codes are kept, since it can quote the request's signature."""
    text = str(error)
    if status := _STATUS.search(text):
        return ", ".join([status[1].strip(), *_CODE.findall(text)[:1]])
    line = re.sub(r"\?\S*|(?<=//)[^/\s]*@|, (after \d+ retries|max_retries|retry_timeout)[^,-]*", "", text)
    line = line.strip().partition("\n")[0]
    for name, value in os.environ.items():
        if name.startswith(_SETTINGS) and _SECRET.search(name) and len(value) > 3:
            line = line.replace(value, "***")
    return line[:400]
