"""Buffers that each thread reuses, so that memory stays flat and pages stay mapped."""

import math
import threading
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ooc_storage import PAGE_BYTES, aligned_bytes

ALIGNMENT = 64
_TOO_SMALL = "a task needs more buffer space than the memory plan gave it"


class Arena(threading.local):
    """Arrays kept for a whole task grow from one end of a buffer, temporary ones from the other.

    With no size, arrays come from the heap.
    """

    def __init__(self, size: int | None) -> None:
        self._is_heap, size = size is None, size or 0
        self._buffer = aligned_bytes(size)
        self._size = size // ALIGNMENT * ALIGNMENT
        self.reset()

    def reset(self) -> None:
        self._low, self._high = 0, self._size

    def drop_temporaries(self) -> None:
        self._high = self._size

    def keep(self, shape: int | tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
        if self._is_heap:
            return np.empty(shape, dtype)
        start = self._low
        count = math.prod(shape) if isinstance(shape, tuple) else shape
        self._low = end = start - (-count * np.dtype(dtype).itemsize & -ALIGNMENT)
        if end > self._high:
            raise MemoryError(_TOO_SMALL)
        return np.ndarray(shape, dtype, self._buffer, start)

    def keep_at_page(self, length: int, dtype: DTypeLike) -> NDArray[Any]:
        """As direct I/O needs it."""
        self._low = -(-self._low & -PAGE_BYTES)
        return self.keep(length, dtype)

    def temporary(self, shape: tuple[int, ...]) -> NDArray[np.float64]:
        if self._is_heap:
            return np.empty(shape)
        self._high = start = (self._high - 8 * math.prod(shape)) & -ALIGNMENT
        if start < self._low:
            raise MemoryError(_TOO_SMALL)
        return np.ndarray(shape, np.float64, self._buffer, start)
