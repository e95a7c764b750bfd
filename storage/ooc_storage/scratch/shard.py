"""Records in one preallocated file, which is the only shard of a Zarr array.

A record takes whole pages: its values, zeros, and in the last four bytes the CRC-32C of the rest. The shard's
chunks lie in order with no codec of their own, so the file is the array's bytes followed by Zarr's index.
"""

import json
import os
import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ooc_storage.arrays.layout import METADATA
from ooc_storage.checksum import CRC_BYTES, crc32c, trailer
from ooc_storage.errors import RefusedError, damage, reporting
from ooc_storage.places import hints
from ooc_storage.places.place import Place, check_size
from ooc_storage.scratch.paged_file import PAGE_BYTES, PagedFile, aligned_bytes
from ooc_storage.scratch.record_store import RecordStore, stored_lengths

CHUNK_PAGES = 256  # at most, in one of the chunks that Zarr reads
CODEC = "sharding_indexed"

_KEY = "c.0"
_TYPES = [np.dtype(code).name for code in "bhiqBHIQefd"]


class _Tail(threading.local):
    """For a record's last values and its checksum, so that the caller's array needs no room for them."""

    def __init__(self) -> None:
        self.buffer = aligned_bytes(2 * PAGE_BYTES)


_tail = _Tail()


class Shard(RecordStore):
    def __init__(self, folder: Place, lengths: NDArray[np.int64], dtype: np.dtype[Any]) -> None:
        super().__init__(folder, lengths, dtype)
        pages = np.where(lengths > 0, -(-(lengths * dtype.itemsize + CRC_BYTES) // PAGE_BYTES), 0)
        self._starts = np.concatenate([[0], np.cumsum(pages)]) * PAGE_BYTES
        total = max(int(pages.sum()), 1)
        self._chunks = -(-total // CHUNK_PAGES)
        self._chunk_bytes = -(-total // self._chunks) * PAGE_BYTES
        self._array_bytes = self._chunks * self._chunk_bytes
        self._file_bytes = self._array_bytes + 16 * self._chunks + CRC_BYTES
        self.file = PagedFile(folder.where(_KEY))

    @classmethod
    def open(cls, folder: Place, metadata: dict[str, Any]) -> "Shard":
        """All of the file that no record's checksum covers is checked here."""
        if folder.is_remote:
            raise RefusedError(f"{folder} was written on a disk, and can only be read from a disk")
        lengths, name = stored_lengths(folder, metadata.get("attributes")), metadata.get("data_type")
        shard = cls(folder, lengths, np.dtype(name)) if name in _TYPES else None
        if shard is None or shard._metadata() != metadata:
            raise damage(folder.where(METADATA), "its shape or type does not match its records")
        if not folder.exists(_KEY):
            raise damage(shard.file.path, "it is missing")
        with reporting("read", shard.file.path):
            check_size(shard.file.path, os.path.getsize(shard.file.path), shard._file_bytes)
        found = np.empty_like(end := shard._end())
        shard.file.read([found], int(shard._starts[-1]))
        if not np.array_equal(found, end):
            raise damage(shard.file.path, "its index does not match its records")
        return shard

    def create(self, first: int) -> None:
        self.remove_chunks(kept=1)
        self.file.allocate(self._file_bytes, int(self._starts[first]))
        self.file.write([self._end()], int(self._starts[-1]))

    def describe(self) -> None:
        self.folder.write(METADATA, [(0, memoryview(json.dumps(self._metadata()).encode()))])

    def read(self, record: int, array: NDArray[Any]) -> None:
        data, start, size = array.view(np.uint8), *self._span(record)
        if size:
            whole = len(data) & -PAGE_BYTES
            body, tail = data[:whole], _tail.buffer[: size - whole]
            self.file.read([body, tail], start)
            self.folder.traffic.count(read=size)
            if tail.data[-CRC_BYTES:] != _checksum(record, body, tail):
                raise damage(self.file.path, f"the checksum of record {record} does not match")
            data.data[whole:] = tail.data[: len(data) - whole]

    def write(self, record: int, array: NDArray[Any]) -> None:
        data, start, size = array.view(np.uint8), *self._span(record)
        if size:
            whole = len(data) & -PAGE_BYTES
            body, tail = data[:whole], _tail.buffer[: size - whole]
            tail.data[: len(data) - whole] = data.data[whole:]
            tail.data[len(data) - whole :] = bytes(size - len(data))
            tail.data[-CRC_BYTES:] = _checksum(record, body, tail)
            self.file.write([body, tail], start)
            self.folder.traffic.count(written=size)
            if self.writes_behind:
                hints.start_writing(self.file.path, size, start)

    def prefetch(self, record: int) -> None:
        start, size = self._span(record)
        if not self.file.is_direct:
            hints.start_reading(self.file.path, size, start)

    def evict(self, record: int) -> None:
        start, size = self._span(record)
        if size and not self.file.is_direct:
            hints.stop_caching(self.file.path, size, start)

    def share(self) -> None:
        self.file.close()

    def sync(self) -> None:
        self.folder.sync([_KEY])

    def _span(self, record: int) -> tuple[int, int]:
        start, stop = self._starts[record : record + 2].tolist()
        return start, stop - start

    def _end(self) -> NDArray[np.uint8]:
        """What follows the records: zeros that fill the last chunk, and each chunk's offset and size."""
        index = np.full((self._chunks, 2), self._chunk_bytes, "<u8")
        index[:, 0] *= np.arange(self._chunks, dtype=np.uint64)
        padding, table = bytes(self._array_bytes - int(self._starts[-1])), index.tobytes()
        return np.frombuffer(padding + table + trailer(crc32c(table)), np.uint8)

    def _metadata(self) -> dict[str, Any]:
        """Written out here, since importing Zarr takes longer than many a streamed solve's iteration."""
        shape, plain = [self._array_bytes // self.dtype.itemsize], _named("bytes", endian="little")
        sharding = _named(
            CODEC,
            chunk_shape=[self._chunk_bytes // self.dtype.itemsize],
            codecs=[plain],
            index_codecs=[plain, {"name": "crc32c"}],
            index_location="end",
        )
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": shape,
            "data_type": self.dtype.name,
            "chunk_grid": _named("regular", chunk_shape=shape),
            "chunk_key_encoding": _named("default", separator="."),
            "fill_value": 0,
            "codecs": [sharding],
            "attributes": self.attributes,
        }


def _named(name: str, **configuration: Any) -> dict[str, Any]:
    return {"name": name, "configuration": configuration}


def _checksum(record: int, body: NDArray[np.uint8], tail: NDArray[np.uint8]) -> bytes:
    """It starts from the record's number, so a record in another's place is damage too."""
    return trailer(crc32c(tail.data[:-CRC_BYTES], crc32c(body.data, record)))
