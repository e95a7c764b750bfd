"""Objects on their way to and from a bucket: writes run behind the caller, and reads ahead of it."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

from ooc_storage.places.bucket.client import Client
from ooc_storage.places.traffic import Traffic

CONCURRENCY = 16
IN_FLIGHT_BYTES = 2**24  # in each direction
LEAST_BYTES = 2**16  # what a request is charged, however small its object
STALE = 32  # reads after which an object that was expected and not asked for gives way

pool = ThreadPoolExecutor(CONCURRENCY, "ooc-transfer")


class Fetched(NamedTuple):
    data: memoryview
    modified: float  # by the service's clock


class Transfers:
    """Thread-safe. A read sees the writes made through here before it. A write's error comes later.

    Each of `fences` is called before anything is changed, and raises if the right to write is lost.
    """

    def __init__(self, client: Client, traffic: Traffic) -> None:
        self.client, self.traffic = client, traffic
        self.fences: list[Callable[[], None]] = []
        self._writes: OrderedDict[str, tuple[Future[None], int]] = OrderedDict()
        self._reads: OrderedDict[str, tuple[Future[Fetched], int, int]] = OrderedDict()
        self._asked = 0
        self._writing, self._reading = threading.RLock(), threading.Lock()

    def get(self, key: str) -> Fetched:
        with self._reading:
            expected, self._asked = self._reads.pop(key, None), self._asked + 1
        if expected is not None:
            return expected[0].result()
        self.finish([key])
        return self.fetch(key)

    def fetch(self, key: str) -> Fetched:
        def send() -> Fetched:
            answer = self.client.store.get(key)
            modified = answer.meta["last_modified"].timestamp()
            return Fetched(memoryview(answer.bytes()), modified)

        fetched = self.client.request("read", key, send)
        self.traffic.count(read=len(fetched.data))
        return fetched

    def expect(self, keys: Iterable[str], size: int) -> None:
        """Start reading as many as fit."""
        size = max(size, LEAST_BYTES)
        with self._reading:
            for old, (future, _, asked) in list(self._reads.items()):
                if self._asked - asked > STALE and future.done():
                    del self._reads[old]
            for key in keys:
                if _bytes(self._reads) + size > IN_FLIGHT_BYTES:
                    return
                if key not in self._reads and key not in self._writes:
                    self._reads[key] = pool.submit(self.fetch, key), size, self._asked

    def put(self, key: str, data: Any) -> None:
        """The data must not change until the write has finished."""
        size = max(len(data), LEAST_BYTES)
        with self._writing:
            self.finish([key])
            while self._writes and _bytes(self._writes) + size > IN_FLIGHT_BYTES:
                self.finish([next(iter(self._writes))])
            self._writes[key] = pool.submit(self._send, key, data), size
        with self._reading:
            self._reads.pop(key, None)

    def _send(self, key: str, data: Any) -> None:
        self.check_fences()
        # In one request: an upload in parts that is cut short stays in the bucket, unseen and charged for.
        self.client.request("write", key, lambda: self.client.store.put(key, data, use_multipart=False))
        self.traffic.count(written=len(data))

    def check_fences(self) -> None:
        for fence in self.fences:
            fence()

    def finish(self, keys: Iterable[str] | None = None) -> None:
        """Wait for these writes, or all. One that failed goes on failing until it is abandoned."""
        for key in list(self._writes) if keys is None else keys:
            if (write := self._writes.get(key)) is not None:
                write[0].result()
                with self._writing:
                    if self._writes.get(key) is write:
                        del self._writes[key]

    def abandon(self, prefix: str) -> None:
        """Forget what is on its way under a prefix, once no write can still arrive there."""
        with self._writing:
            writes = [self._writes.pop(key)[0] for key in list(self._writes) if _is_under(key, prefix)]
        wait([write for write in writes if not write.cancel()])
        with self._reading:
            self._reads.clear()


def _is_under(key: str, prefix: str) -> bool:
    return f"{key}/".startswith(f"{prefix}/")


def _bytes(transfers: "OrderedDict[str, Any]") -> int:
    return sum(transfer[1] for transfer in list(transfers.values()))
