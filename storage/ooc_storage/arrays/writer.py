"""Write an array from its first row to its last."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ooc_storage.arrays.layout import ChunkLayout
from ooc_storage.places.place import Place


class ArrayWriter:
    """Appends rows to a new array, in chunks of whole rows. `rows` is their number, if known.

    Rows wait in a buffer until their chunk is full, or until `flush`.
    """

    def __init__(
        self,
        folder: Place,
        dtype: DTypeLike,
        rows: int | None = None,
        width: int | None = None,
        *,
        compressed: bool = False,
        is_lz4: bool = False,
        chunk_bytes: int | None = None,
    ) -> None:
        self.written = 0
        self._folder = folder
        self._dtype = np.dtype(dtype)
        self._rows = rows
        self._row_shape = () if width is None else (width,)
        self._compression = compressed, is_lz4
        self._buffer = bytearray()
        self._array: Any = None
        chunk_bytes = chunk_bytes or folder.chunk_bytes
        self.chunk_rows = max(chunk_bytes // (self._dtype.itemsize * (width or 1)), 1)
        if rows:  # even chunks, so that the last needs little padding
            self.chunk_rows = -(-rows // -(-rows // self.chunk_rows))

    @property
    def buffered_bytes(self) -> int:
        return len(self._buffer)

    def append(self, rows: NDArray[Any]) -> None:
        if rows.shape[1:] != self._row_shape:
            raise ValueError(f"{self._folder} has rows of shape {self._row_shape}, not {rows.shape[1:]}")
        if self._rows is not None and self.written + len(rows) > self._rows:
            raise self._miscount(self.written + len(rows))
        if not rows.size:
            self.written += len(rows)
            return
        while len(rows):
            room = self.chunk_rows - self.written % self.chunk_rows
            self._add(np.ascontiguousarray(rows[:room], self._dtype))
            rows = rows[room:]

    def flush(self) -> None:
        """Empty the buffer. A chunk that is not yet full will be read and written again."""
        if self._buffer:
            buffer, self._buffer = self._buffer, bytearray()
            self._store(np.frombuffer(buffer, self._dtype).reshape(-1, *self._row_shape))

    def close(self) -> None:
        if self._rows not in (None, self.written):
            raise self._miscount(self.written)
        if self._array is None and 0 < self.written < self.chunk_rows:
            self.chunk_rows = self.written
        self.flush()
        self._grow()

    def _miscount(self, given: int) -> ValueError:
        return ValueError(f"{self._folder} was given {given} rows instead of {self._rows}")

    def _add(self, rows: NDArray[Any]) -> None:
        """Add rows that fit in the current chunk."""
        self.written += len(rows)
        if len(rows) == self.chunk_rows:
            self._store(rows)
            return
        self._buffer += rows.reshape(-1).view(np.uint8).data
        if self.written % self.chunk_rows == 0:
            self.flush()

    def _store(self, rows: NDArray[Any]) -> None:
        """Write the latest rows, which lie in one chunk."""
        self._grow()
        start = self.written - len(rows)
        whole = min(self.chunk_rows, self._array.shape[0] - start)
        if start % self.chunk_rows == 0 and len(rows) < whole:
            # Zarr would first read the rest of the chunk, which is not there yet.
            padded = np.zeros((whole, *self._row_shape), self._dtype)
            padded[: len(rows)] = rows
            rows = padded
        self._array[start : start + len(rows)] = rows

    def _grow(self) -> None:
        from ooc_storage.arrays import nodes

        shape = (self._rows or self.written, *self._row_shape)
        if self._array is None:
            layout = ChunkLayout(shape, self._dtype, self.chunk_rows, *self._compression)
            self._array = nodes.create_array(self._folder, layout)
        elif self._array.shape != shape:
            self._array.resize(shape)
