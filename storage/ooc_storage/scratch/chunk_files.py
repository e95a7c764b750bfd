"""Records with a file for each chunk. Buckets need that, and earlier releases used it on disks too."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ooc_storage.arrays.layout import METADATA, ChunkLayout
from ooc_storage.checksum import CRC_BYTES, crc32c, trailer, with_zeros
from ooc_storage.errors import damage
from ooc_storage.places.place import Place
from ooc_storage.scratch.record_store import RecordStore, stored_lengths

_PADDING = 0.1  # at most this share of the data
_LEAST_CHUNK_BYTES = 2**12


class ChunkFiles(RecordStore):
    """A record owns whole chunks, and zeros pad the last. A chunk in transit is held whole in memory."""

    def __init__(
        self, folder: Place, lengths: NDArray[np.int64], dtype: np.dtype[Any], chunk_length: int = 0
    ) -> None:
        super().__init__(folder, lengths, dtype)
        chunk_length = chunk_length or _chunk_length(lengths, dtype.itemsize, folder.chunk_bytes)
        self._first_chunks = np.concatenate([[0], np.cumsum(-(-lengths // chunk_length))])
        self._layout = ChunkLayout((int(self._first_chunks[-1]) * chunk_length,), dtype, chunk_length)
        self._is_shared = False

    @classmethod
    def open(cls, folder: Place) -> "ChunkFiles":
        from ooc_storage.arrays import nodes

        stored = nodes.StoredArray(folder)
        layout = stored.layout
        files = cls(folder, stored_lengths(folder, stored.attributes), layout.dtype, layout.chunk_rows)
        if (files._layout, files.attributes) != (layout, stored.attributes):
            raise damage(folder.where(METADATA), "its shape or type does not match its records")
        return files

    def create(self, first: int) -> None:
        self.remove_chunks(kept=int(self._first_chunks[-1]))

    def describe(self) -> None:
        from ooc_storage.arrays import nodes

        nodes.create_array(self.folder, self._layout, self.attributes)

    def read(self, record: int, array: NDArray[Any]) -> None:
        size, keys = self._layout.chunk_bytes, self._keys(record)
        for place, (key, data) in enumerate(self._chunks(record, array)):
            self.folder.expect(keys[place:], size)
            tail = memoryview(bytearray(size - len(data) + CRC_BYTES))
            self.folder.read_into(key, [(0, data), (len(data), tail)], size + CRC_BYTES)
            if tail[-CRC_BYTES:] != self._trailer(data) or np.frombuffer(tail, np.uint8)[:-CRC_BYTES].any():
                raise damage(self.folder.where(key), "its checksum does not match")

    def write(self, record: int, array: NDArray[Any]) -> None:
        for key, data in self._chunks(record, array):
            self.folder.write(key, [(0, data), (self._layout.chunk_bytes, self._trailer(data))])
        if self._is_shared:
            self.folder.sync(self._keys(record))  # another process may read it next

    def prefetch(self, record: int) -> None:
        """A bucket's few transfers are kept for the record that is being read."""

    def share(self) -> None:
        self._is_shared = True

    def sync(self) -> None:
        self.folder.sync(map(self._layout.key, range(self._first_chunks[-1])))

    def _keys(self, record: int) -> list[str]:
        return [self._layout.key(chunk) for chunk in range(*self._first_chunks[record : record + 2])]

    def _chunks(self, record: int, array: NDArray[Any]) -> Iterator[tuple[str, memoryview]]:
        data, size = array.view(np.uint8).data, self._layout.chunk_bytes
        for key, start in zip(self._keys(record), range(0, len(data), size), strict=True):
            yield key, data[start : start + size]

    def _trailer(self, data: memoryview) -> memoryview:
        return memoryview(trailer(with_zeros(crc32c(data), self._layout.chunk_bytes - len(data))))


def _chunk_length(lengths: NDArray[np.int64], itemsize: int, most_bytes: int) -> int:
    """The longest chunk with little padding, among whole fractions of some of the longest records."""
    sizes, counts = np.unique(lengths[lengths > 0], return_counts=True)
    if not len(sizes):
        return 1
    least, most = _LEAST_CHUNK_BYTES // itemsize, most_bytes // itemsize
    total = int(sizes @ counts)
    # A record is padded by less than one chunk, so this length always does.
    safe = min(max(int(_PADDING * total / counts.sum()), least), most, int(sizes[-1]))
    typical = sizes[np.searchsorted(np.cumsum(sizes * counts), total * np.linspace(0.3, 0.999, 8))]
    candidates = np.unique(-(-np.append(typical, sizes[-1])[:, None] // np.arange(1, 33)))
    for length in candidates[(safe < candidates) & (candidates <= most)][::-1]:
        if -sizes % length @ counts <= _PADDING * total:
            return int(length)
    return safe
