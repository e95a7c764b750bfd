"""Read records ahead of the tasks and write them behind, on threads that do nothing else.

A task that reads a vector asks for that vector's records of the next tasks. All go through one pool of
buffers, whose size the plan sets. If the pool is full, a task moves its own record, so none waits for room.
"""

import threading
from bisect import insort
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ooc_solver.runtime.arena import Arena
from ooc_storage import PAGE_BYTES, Records, aligned_bytes

READERS = WRITERS = 2  # one keeps the disk busy while the other computes a checksum
TASKS_AHEAD = 2  # for each worker


class RecordAccess:
    """A task's way to its chunk's records. This one moves them in the task's own thread."""

    def __init__(self, chunk: int, allocate: Callable[[int, np.dtype[Any]], NDArray[Any]]) -> None:
        self.chunk, self._allocate = chunk, allocate

    def read(self, records: Records) -> NDArray[Any]:
        return records.read(self.chunk, self._allocate)

    def target(self, records: Records) -> NDArray[Any]:
        return records.target(self.chunk, self._allocate)

    def write(self, records: Records, array: NDArray[Any]) -> None:
        records.write(self.chunk, array)

    def close(self) -> None:
        """The task no longer uses any array that it got here."""


class _Buffer(NamedTuple):
    span: tuple[int, int]  # in the pool
    array: NDArray[Any]


class _Read(NamedTuple):
    buffer: _Buffer
    future: Future[Any]


class BufferPool:
    """Hands out whole pages of one array, from the first gap that is large enough."""

    def __init__(self, size: int) -> None:
        self._bytes, self._lock = aligned_bytes(size), threading.Lock()
        self._taken = [(size, size)]

    def take(self, length: int, dtype: np.dtype[Any]) -> _Buffer | None:
        size, start = -(-length * dtype.itemsize & -PAGE_BYTES), 0
        with self._lock:
            for first, stop in self._taken:
                if first - start >= size:
                    insort(self._taken, span := (start, start + size))
                    return _Buffer(span, np.ndarray(length, dtype, self._bytes, start))
                start = stop
        return None

    def give_back(self, buffer: _Buffer) -> None:
        with self._lock:
            self._taken.remove(buffer.span)


class Streamer:
    """For one pass. `order` has the chunks of each kind of task, in the order in which they will start."""

    def __init__(self, pool: BufferPool, order: Mapping[str, Sequence[int]], workers: int) -> None:
        self.pool, self._depth = pool, TASKS_AHEAD * workers
        self._waiting = {kind: OrderedDict.fromkeys(chunks) for kind, chunks in order.items()}
        self._ahead: dict[int, dict[Records, _Read | None]] = {}  # None where only the kernel was told
        self._users: Counter[int] = Counter()  # the task and the writes that are under way on each chunk
        self._changed = threading.Condition()
        self._failure: Exception | None = None
        self._readers = ThreadPoolExecutor(READERS, "ooc-reader")
        self._writers = ThreadPoolExecutor(WRITERS, "ooc-writer")

    @contextmanager
    def running(self) -> Iterator[None]:
        """On the way out every write has been made, or its failure is raised."""
        try:
            yield
        finally:
            for reads in self._ahead.values():
                self.discard(reads)
            self._readers.shutdown()
            self._writers.shutdown()
        self._raise_failure()

    def open(self, kind: str, chunk: int, arena: Arena) -> RecordAccess:
        with self._changed:
            self._changed.wait_for(lambda: chunk not in self._users)  # the way down may still be writing
            self._raise_failure()
            self._waiting[kind].pop(chunk, None)
            self._users[chunk] += 1
            return _StreamedAccess(self, kind, chunk, arena, self._ahead.pop(chunk, {}))

    def leave(self, chunk: int) -> None:
        with self._changed:
            self._users[chunk] -= 1
            if not self._users[chunk]:
                del self._users[chunk]
                self._changed.notify_all()

    def read_ahead(self, kind: str, records: Records) -> None:
        """A record that cannot be read may be one that its task will not ask for, so the error waits."""
        with self._changed:
            for chunk in islice(self._waiting[kind], self._depth):
                if chunk in self._users or not _is_on_disk(records, chunk):
                    continue
                reads = self._ahead.setdefault(chunk, {})
                if reads.get(records) is not None:
                    continue
                if buffer := self.pool.take(int(records.lengths[chunk]), records.dtype):
                    reads[records] = _Read(buffer, self._readers.submit(_read, records, chunk, buffer))
                elif records not in reads:
                    reads[records] = None
                    self._readers.submit(records.prefetch, chunk)

    def discard(self, reads: Mapping[Records, _Read | None]) -> None:
        for read in filter(None, reads.values()):
            read.future.cancel()
            read.future.add_done_callback(lambda _, own=read.buffer: self.pool.give_back(own))  # type: ignore[misc]

    def write_behind(self, records: Records, chunk: int, buffer: _Buffer) -> None:
        with self._changed:
            self._users[chunk] += 1
        self._writers.submit(self._write, records, chunk, buffer)

    def _write(self, records: Records, chunk: int, buffer: _Buffer) -> None:
        try:
            records.write(chunk, buffer.array)
        except Exception as error:
            self._failure = self._failure or error
        finally:
            self.pool.give_back(buffer)
            self.leave(chunk)

    def _raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure


class _StreamedAccess(RecordAccess):
    def __init__(
        self, streamer: Streamer, kind: str, chunk: int, arena: Arena, ahead: dict[Records, _Read | None]
    ) -> None:
        super().__init__(chunk, arena.keep_at_page)
        self._streamer, self._kind, self._ahead = streamer, kind, ahead
        self._held: dict[Records, _Buffer] = {}

    def read(self, records: Records) -> NDArray[Any]:
        self._streamer.read_ahead(self._kind, records)
        if (read := self._ahead.get(records)) is None:
            return super().read(records)
        read.future.result()
        del self._ahead[records]
        self._held[records] = read.buffer
        return read.buffer.array

    def target(self, records: Records) -> NDArray[Any]:
        length, pool = int(records.lengths[self.chunk]), self._streamer.pool
        if _is_on_disk(records, self.chunk) and (buffer := pool.take(length, records.dtype)):
            self._held[records] = buffer
            return buffer.array
        return super().target(records)

    def write(self, records: Records, array: NDArray[Any]) -> None:
        if records in self._held:
            self._streamer.write_behind(records, self.chunk, self._held.pop(records))
        else:
            super().write(records, array)

    def close(self) -> None:
        self._streamer.discard(self._ahead)
        for buffer in self._held.values():
            self._streamer.pool.give_back(buffer)
        self._streamer.leave(self.chunk)


def _is_on_disk(records: Records, chunk: int) -> bool:
    return chunk >= records.resident and records.lengths[chunk] > 0


def _read(records: Records, chunk: int, buffer: _Buffer) -> None:
    records.read(chunk, lambda *_: buffer.array)
