"""Write an array whose rows come from several processes."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ooc_storage.arrays.layout import ChunkLayout
from ooc_storage.checksum import crc32c, trailer, with_zeros
from ooc_storage.places.place import Place


class SharedArrayWriter:
    """One process calls `create`, and gives pickled copies to the others. Each then writes the chunks that
    its own rows fill. The rows that are left over go to one process, in ascending order.
    """

    def __init__(self, folder: Place, dtype: DTypeLike, shape: tuple[int, ...], chunk_bytes: int) -> None:
        layout = ChunkLayout(shape, np.dtype(dtype), 1)
        rows = max(min(chunk_bytes, folder.chunk_bytes) // max(layout.row_bytes, 1), 1)
        chunks = max(-(-shape[0] // rows), 1)
        # Even chunks, so that the last needs little padding.
        self._folder, self._layout = folder, replace(layout, chunk_rows=max(-(-shape[0] // chunks), 1))
        self._unfinished: dict[int, tuple[int, bytearray]] = {}  # by chunk: the first row, and the data
        self._written: list[str] = []

    def create(self) -> None:
        from ooc_storage.arrays import nodes

        nodes.create_array(self._folder, self._layout)

    def put(self, start: int, rows: NDArray[Any]) -> None:
        """Rows must follow any earlier ones of their chunk."""
        layout = self._layout
        if rows.shape[1:] != layout.shape[1:] or not 0 <= start <= layout.shape[0] - len(rows):
            raise ValueError(f"{self._folder} has no room for rows of shape {rows.shape} at {start}")
        data = np.ascontiguousarray(rows, layout.dtype).reshape(-1).view(np.uint8).data
        while data:
            number = start // layout.chunk_rows
            end = min((number + 1) * layout.chunk_rows, layout.shape[0])
            first, held = self._unfinished.setdefault(number, (start, bytearray()))
            if len(held) != (start - first) * layout.row_bytes:
                raise ValueError(f"row {start} of {self._folder} does not follow the last of its chunk")
            room = (end - start) * layout.row_bytes
            held += data[:room]
            if first % layout.chunk_rows == 0 and len(data) >= room:
                self._write(number, memoryview(self._unfinished.pop(number)[1]))
            start, data = end, data[room:]

    def _write(self, number: int, data: memoryview) -> None:
        size, key = self._layout.chunk_bytes, self._layout.key(number)
        checksum = trailer(with_zeros(crc32c(data), size - len(data)))
        self._folder.write(key, [(0, data), (size, memoryview(checksum))])
        self._written.append(key)

    def finish(self) -> list[tuple[int, NDArray[Any]]]:
        """Make this process's chunks durable. Gives the rows that are left over, each run with its start."""
        if self._written:
            self._folder.sync(self._written)
        unfinished, self._unfinished, self._written, layout = self._unfinished, {}, [], self._layout
        return [
            (first, np.frombuffer(held, layout.dtype).reshape(-1, *layout.shape[1:]))
            for _, (first, held) in sorted(unfinished.items())
        ]
