"""One writer for a prefix: a claim that is made by a conditional put, and lapses unless it is renewed.

No two clocks are compared. A claim has lapsed if a rival sees it stand unchanged for its whole term.
"""

import json
import threading
import time
import uuid
import warnings
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from ooc_storage.errors import RefusedError, StorageError
from ooc_storage.places.bucket.client import Conflict
from ooc_storage.places.bucket.settings import seconds_setting
from ooc_storage.places.bucket.transfers import Transfers

CLAIM = ".claim"
TERM_SECONDS = 30.0
RENEWALS = 6  # in a term
TRUSTED = 0.5  # the share of its term for which the holder writes without asking


class _Claim(NamedTuple):
    holder: str
    term: float
    version: dict[str, Any]


class Lease:
    """While it is held, every change made through `transfers` first checks that it still is."""

    def __init__(self, transfers: Transfers, key: str, place: str) -> None:
        self._transfers, self._client, self._key, self._place = transfers, transfers.client, key, place
        self._holder, self._term = uuid.uuid4().hex, seconds_setting("OOC_LEASE_SECONDS", TERM_SECONDS)
        self._version: dict[str, Any] = {}
        self._strips_quotes, self._is_probed = False, False
        self._renewals, self._renewed, self._is_lost = 0, 0.0, False
        self._renewing, self._ended = threading.Lock(), threading.Event()
        self._renewer = threading.Thread(target=self._renew_regularly, name="ooc-lease", daemon=True)

    def __enter__(self) -> "Lease":
        if not self._put("create") and not self._take_over():
            raise self._in_use()
        if not self._probe_conditions():
            raise self._in_use()
        self._transfers.fences.append(self.check)
        self._renewer.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._transfers.abandon(self._key.rpartition("/")[0])
        self._ended.set()
        self._renewer.join()
        self._transfers.fences.remove(self.check)
        with suppress(StorageError, RefusedError):  # it will lapse
            self.check()
            self._delete()

    def check(self) -> None:
        if not self._is_lost and not 0 <= _now() - self._renewed < TRUSTED * self._term:
            self._renew()
        if self._is_lost:
            raise StorageError(
                f"another run has taken over {self._place}, since this one was silent for long"
            )

    def _in_use(self) -> RefusedError:
        return RefusedError(
            f"{self._place} is in use: another run is writing to it, and holds {self._place}/{CLAIM}"
        )

    def _unfit(self, fault: str) -> RefusedError:
        return RefusedError(
            f"the service {fault} on {self._place}/{CLAIM}, so it cannot keep out a second writer; "
            "write to a disk or to another service"
        )

    def _take_over(self) -> bool:
        if (first := self._read()) is None:
            return self._put("create")
        warnings.warn(
            f"{self._place} is claimed; waiting up to {first.term:g} s for a sign of life", stacklevel=2
        )
        seen = time.monotonic()
        while time.monotonic() - seen < first.term:
            time.sleep(min(1.0, first.term / RENEWALS))
            if (now := self._read()) != first:
                return now is None and self._put("create")
        return self._put(first.version)

    def _probe_conditions(self) -> bool:
        """Whether the claim is still this writer's, after puts that must fail and one that must succeed.

        Some services that speak S3 ignore a condition, and would let every writer win.
        """
        try:
            self._require_conflict("create", "If-None-Match")
            outdated = self._version
            if not self._put(outdated):
                return False
            self._require_conflict(outdated, "If-Match")
        except (StorageError, RefusedError):
            with suppress(StorageError, RefusedError):
                if (found := self._read()) and found.holder == self._holder:
                    self._delete()
            raise
        self._is_probed = True
        return True

    def _require_conflict(self, condition: Any, header: str) -> None:
        with suppress(Conflict, FileNotFoundError):
            self._send(condition)
            raise self._unfit(f"ignores conditional writes ({header})")

    def _renew_regularly(self) -> None:
        while not self._ended.wait(self._term / RENEWALS):
            with suppress(StorageError, RefusedError):  # the next write asks again, and reports it
                self._renew()

    def _renew(self) -> None:
        with self._renewing:
            self._is_lost = self._is_lost or not self._put(self._version)

    def _put(self, condition: Any) -> bool:
        """Whether the claim is now this writer's."""
        started = _now()
        try:
            self._version = self._send(condition)
        except (Conflict, FileNotFoundError):
            if (found := self._read()) is None:
                return False
            if found.version != condition:
                # A request that was repeated can conflict with its own first try.
                return found.holder == self._holder and self._put(found.version)
            if self._is_probed:  # the spelling is known to be right, so the refusal was a passing one
                raise StorageError(f"cannot renew {self._place}/{CLAIM}: its own tag was refused") from None
            if self._strips_quotes:
                raise self._unfit("refuses conditional writes (If-Match) with the right tag") from None
            self._strips_quotes = True  # Ceph and DigitalOcean Spaces match only a tag without its quotes
            return self._put(condition)
        self._renewed = started
        return True

    def _send(self, condition: Any) -> dict[str, Any]:
        self._renewals += 1  # S3's tag is a hash of the content, so that must change
        claim = json.dumps({"holder": self._holder, "seconds": self._term, "renewals": self._renewals})
        if self._strips_quotes and condition != "create":
            condition = {name: value.strip('"') for name, value in condition.items()}
        put = partial(self._client.store.put, self._key, claim.encode(), mode=condition)
        return _version(self._client.request("lock", self._key, put, conditional=True))

    def _read(self) -> _Claim | None:
        def send() -> tuple[dict[str, Any], bytes]:
            answer = self._client.store.get(self._key)
            return _version(answer.meta), bytes(answer.bytes())

        try:
            version, data = self._client.request("read", self._key, send)
        except FileNotFoundError:
            return None
        try:
            claim = json.loads(data)
            return _Claim(str(claim["holder"]), min(max(0.0, float(claim["seconds"])), 86400), version)
        except (ValueError, KeyError, TypeError):
            return _Claim("", self._term, version)

    def _delete(self) -> None:
        with suppress(FileNotFoundError):
            self._client.request("unlock", self._key, lambda: self._client.store.delete(self._key))


def _version(answer: Any) -> dict[str, Any]:
    """S3 and Azure condition a write on the tag, and Google on the version."""
    return {name: answer[name] for name in ("e_tag", "version") if answer[name] is not None}


def _now() -> float:
    """The monotonic clock stands still while a machine is suspended."""
    return time.time()
