"""Read rows of an array. Every chunk is checked, and none is ever replaced by a fill value."""

import threading
from collections.abc import Callable
from contextlib import nullcontext
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ooc_storage.arrays.cache import ENTRY_BYTES, ChunkCache
from ooc_storage.errors import DamageError, damage
from ooc_storage.places.place import Place

Check = Callable[[int, NDArray[Any]], str | None]  # (a chunk's first row, its rows) -> what is wrong

READ_AHEAD = 2  # chunks


class ArrayReader:
    """A thread-safe view of a stored array. `read` and `take` return arrays that the caller owns.

    `check` sees each chunk once it is decoded. `guard` runs after each read, failed or not, and may raise.
    """

    def __init__(
        self,
        folder: Place,
        cache: ChunkCache | None = None,
        check: Check | None = None,
        guard: Callable[[], None] = lambda: None,
    ) -> None:
        from ooc_storage.arrays import nodes

        self.folder = folder
        self._array = nodes.StoredArray(folder)
        self._layout = self._array.layout
        self.shape, self.dtype = self._layout.shape, self._layout.dtype
        self.chunk_rows = self._layout.chunk_rows
        self.chunks = -(-len(self) // self.chunk_rows) if self._layout.row_bytes else 0
        self._cache = cache or ChunkCache()
        self._check = check
        self._guard = guard
        self._name, self._next = str(folder), 0
        # From a bucket, waiting for another thread's read is cheaper than repeating it.
        self._loading = threading.Lock() if folder.is_remote else nullcontext()

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def chunk_bytes(self) -> int:
        return self._layout.chunk_bytes

    @property
    def cacheable_bytes(self) -> int:
        """What the whole array would take in a cache."""
        return self.chunks * (self.chunk_bytes + ENTRY_BYTES)

    def damage(self, row: int, cause: str) -> DamageError:
        """The error for a fault in the chunk that holds a row."""
        return damage(self.folder.where(self._layout.key(row // self.chunk_rows)), cause)

    def chunk(self, number: int) -> NDArray[Any]:
        """One chunk's rows, shared with the cache: not to be written to."""
        with self._loading:
            return self._cache.get((self._name, number), lambda: self._load(number))

    def read(self, start: int, stop: int) -> NDArray[Any]:
        if not 0 <= start <= stop <= len(self):
            raise IndexError(f"{self.folder} has no rows {start} to {stop}")
        out = self._empty(stop - start)
        for number in range(start // self.chunk_rows, -(-stop // self.chunk_rows)) if out.size else ():
            first = number * self.chunk_rows
            low, high = max(start, first), min(stop, first + self.chunk_rows)
            self._fill(out[low - start : high - start], number, slice(low - first, high - first))
        return out

    def take(self, rows: NDArray[np.integer[Any]]) -> NDArray[Any]:
        """The rows with these numbers, which must be distinct and ascending."""
        if len(rows) and (rows[0] < 0 or rows[-1] >= len(self) or (rows[1:] <= rows[:-1]).any()):
            raise IndexError(f"rows of {self.folder} must ascend and lie below {len(self)}")
        out = self._empty(len(rows))
        if out.size:
            numbers, within = np.divmod(rows, self.chunk_rows)
            for low, high in pairwise([0, *(np.flatnonzero(np.diff(numbers)) + 1).tolist(), len(rows)]):
                self._fill(out[low:high], int(numbers[low]), within[low:high])
        return out

    def read_all(self) -> NDArray[Any]:
        """The whole array, leaving the cache as it is."""
        if self.chunks > 1 and not self.folder.exists(self._layout.key(self.chunks - 1)):
            raise self.damage(len(self) - 1, "it is missing")  # before allocating for a false shape
        out = self._empty(len(self))
        for number in range(self.chunks):
            self._load(number, out[number * self.chunk_rows : (number + 1) * self.chunk_rows])
        return out

    def _empty(self, rows: int) -> NDArray[Any]:
        return np.empty((rows, *self.shape[1:]), self.dtype)

    def _fill(self, out: NDArray[Any], number: int, rows: slice | NDArray[Any]) -> None:
        if len(out) == self.chunk_rows and self.cacheable_bytes > self._cache.limit:
            self._load(number, out)  # a scan of a large array would only flush the cache
        else:
            out[:] = self.chunk(number)[rows]

    def _load(self, number: int, out: NDArray[Any] | None = None) -> NDArray[Any]:
        first = number * self.chunk_rows
        out = self._empty(min(self.chunk_rows, len(self) - first)) if out is None else out
        if self.folder.is_remote and number == self._next:  # it looks like a scan
            coming = range(number + 1, min(number + 1 + READ_AHEAD, self.chunks))
            self.folder.expect(map(self._layout.key, coming), self.chunk_bytes)
        self._next = number + 1
        try:
            self._array.read_chunk(number, out)
        finally:
            self._guard()
        if self._check and (fault := self._check(first, out)):
            raise self.damage(first, fault)
        return out
