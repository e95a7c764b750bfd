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
from ooc_storage.places.bucket.client import Conflict, seconds_setting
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
        self._renewals, self._renewed, self._is_lost = 0, 0.0, False
        self._renewing, self._ended = threading.Lock(), threading.Event()
        self._renewer = threading.Thread(target=self._renew_regularly, name="ooc-lease", daemon=True)

    def __enter__(self) -> "Lease":
        if not self._put("create") and not self._take_over():
            raise RefusedError(f"{self._place} is in use: another run is writing to it")
        self._require_conditions()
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

    def _require_conditions(self) -> None:
        """Some services that speak S3 ignore the condition, and would let every writer win."""
        with suppress(Conflict):
            self._send("create")
            self._delete()
            raise RefusedError(
                f"the service of {self._place} ignores conditional writes, which a writer needs"
            )

    def _renew_regularly(self) -> None:
        while not self._ended.wait(self._term / RENEWALS):
            with suppress(StorageError, RefusedError):  # the next write asks again, and reports it
                self._renew()

    def _renew(self) -> None:
        with self._renewing:
            self._is_lost = self._is_lost or not self._put(self._version)

    def _put(self, condition: Any) -> bool:
        started = _now()
        try:
            self._version = self._send(condition)
        except (Conflict, FileNotFoundError):
            # A request that was repeated can conflict with its own first try.
            if (found := self._read()) is None or found.holder != self._holder:
                return False
            if found.version != condition:
                self._version = found.version
                return self._put(found.version)
            return True
        self._renewed = started
        return True

    def _send(self, condition: Any) -> dict[str, Any]:
        self._renewals += 1  # S3's tag is a hash of the content, so that must change
        claim = json.dumps({"holder": self._holder, "seconds": self._term, "renewals": self._renewals})
        put = partial(self._client.store.put, self._key, claim.encode(), mode=condition)
        return _version(self._client.request("lock", self._key, put))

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
