"""Working vectors: one record for each task, in RAM or in a Zarr array that is rewritten in place."""

import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ooc_storage.arrays.layout import METADATA, MOST_CHUNK_BYTES, ChunkLayout, is_count
from ooc_storage.checksum import CRC_BYTES, crc32c, trailer, with_zeros
from ooc_storage.errors import StorageError, damage
from ooc_storage.places import hints
from ooc_storage.places.documents import seal, unseal
from ooc_storage.places.locations import locate
from ooc_storage.places.place import Location, Place
from ooc_storage.places.traffic import Traffic

Allocate = Callable[[int, np.dtype[Any]], NDArray[Any]]

_PADDING = 0.1  # at most this share of the data
_LEAST_CHUNK_BYTES = 2**12


class Records:
    """Vectors of known lengths. Those numbered below `resident` stay in RAM, the others at `path`.

    A record on disk owns whole chunks. The zeros that pad its last chunk are a hole in the file, and are
    neither written, read nor checksummed byte by byte. Threads may work on distinct records at once.
    Zarr keeps the metadata, but chunks move straight between file and buffer, several times as fast.
    A write is not atomic: keep a persisted copy elsewhere until this one is persisted.
    """

    def __init__(
        self,
        lengths: Sequence[int],
        dtype: DTypeLike,
        resident: int,
        path: Location | Place | None,
        traffic: Traffic,
    ) -> None:
        self.lengths = np.array(lengths, np.int64)
        self.dtype = np.dtype(dtype)
        self.resident = resident
        self._traffic = traffic
        self._folder = None if path is None else locate(path, traffic)
        self._arrays: dict[int, NDArray[Any]] = {}
        self._unsynced: set[str] = set()
        self._creating = threading.Lock()
        self._created = self._is_persisted = self._is_shared = False
        self._checks_padding = False
        self._lay_out(_chunk_length(self.lengths, self.dtype.itemsize, _longest_chunk(self._folder)))

    @classmethod
    def open(cls, path: Location | Place, traffic: Traffic) -> "Records":
        """Records that were persisted, none of them resident."""
        from ooc_storage.arrays import nodes

        folder = locate(path, traffic)
        stored = nodes.StoredArray(folder)
        layout, attributes = stored.layout, stored.attributes
        lengths = unseal(attributes, folder.where(METADATA)).get("lengths")
        if not isinstance(lengths, list) or not all(map(is_count, lengths)) or sum(lengths) > layout.shape[0]:
            raise damage(folder.where(METADATA), "the lengths of its records are wrong")
        records = cls(lengths, layout.dtype, 0, folder, traffic)
        records._lay_out(layout.chunk_rows)
        if (records._layout, records._attributes()) != (layout, attributes):
            raise damage(folder.where(METADATA), "its shape or type does not match its records")
        records._created = records._checks_padding = True
        return records

    @staticmethod
    def disk_bytes(total_bytes: int, count: int) -> int:
        """An upper estimate for `count` records, padding and the file system's rounding included."""
        return total_bytes + total_bytes // 9 + (count + 1) * 16 * _LEAST_CHUNK_BYTES

    def __len__(self) -> int:
        return len(self.lengths)

    def read(self, record: int, allocate: Allocate) -> NDArray[Any]:
        """A resident record itself, or a checked copy in a buffer from `allocate`."""
        if (array := self._arrays.get(record)) is not None:
            return array
        array = allocate(int(self.lengths[record]), self.dtype)
        for place, (key, data) in enumerate(self._chunks(record, array)):
            if self._disk.is_remote:
                self._disk.expect(self._keys(record)[place:], self._layout.chunk_bytes)
            self._read_chunk(key, data)
        return array

    def share(self, is_first: bool) -> None:
        """Let several processes work on distinct records. The first makes the array, and may `persist`."""
        assert not self.resident
        if is_first:
            self._create()
            self._disk.sync([METADATA])
        self._created = self._is_shared = True

    def prefetch(self, record: int) -> None:
        """Start reading a record into the page cache. This takes none of the process's memory."""
        if self._is_on_local_disk(record):
            self._disk.expect(self._keys(record), self._layout.chunk_bytes)

    def evict(self, record: int) -> None:
        """Drop a record from the page cache, to make room for other records."""
        if self._is_on_local_disk(record):
            for key in self._keys(record):
                hints.stop_caching(self._disk.where(key))

    def write_behind(self) -> None:
        """From now on, start flushing each write at once, so that `persist` has less to wait for."""
        self._is_persisted = True

    def _is_on_local_disk(self, record: int) -> bool:
        return record >= self.resident and self._created and not self._disk.is_remote

    def _keys(self, record: int) -> list[str]:
        return [self._layout.key(chunk) for chunk in range(*self._first_chunks[record : record + 2])]

    def target(self, record: int, allocate: Allocate) -> NDArray[Any]:
        """The array to fill and then pass to `write`."""
        if record >= self.resident:
            return allocate(int(self.lengths[record]), self.dtype)
        if record not in self._arrays:
            self._arrays[record] = np.empty(self.lengths[record], self.dtype)
        return self._arrays[record]

    def write(self, record: int, array: NDArray[Any]) -> None:
        if record >= self.resident:
            self._store(record, array)
        elif array is not (kept := self.target(record, np.empty)):
            kept[:] = array

    def persist(self, path: Location | Place | None = None) -> None:
        """Put the resident records on disk too, and make all durable. No thread may be writing.

        With another `path`, copy every record there instead, writing over the files of an earlier copy.
        That copy is lost at once, and `open` finds the new one damaged until it is whole.
        """
        if path is not None:
            folder = locate(path, self._traffic)
            if self._folder is None or not folder.is_same(self._folder):
                self._copy(folder)
                return
        self._create()
        self.write_behind()
        if self._is_shared:
            self._unsynced.update(map(self._layout.key, range(self._first_chunks[-1])))
        for record, array in sorted(self._arrays.items()):
            self._store(record, array)
        self._disk.sync(sorted(self._unsynced))
        self._unsynced.clear()

    def release(self) -> None:
        """Drop the resident records. Reading one then gives what was last persisted."""
        self._arrays.clear()

    @property
    def _disk(self) -> Place:
        if self._folder is None:
            raise StorageError("a record is not in RAM, and there is no folder to keep it in")
        return self._folder

    def _lay_out(self, chunk_length: int) -> None:
        self._first_chunks = np.concatenate([[0], np.cumsum(-(-self.lengths // chunk_length))])
        self._layout = ChunkLayout((int(self._first_chunks[-1]) * chunk_length,), self.dtype, chunk_length)

    def _attributes(self) -> dict[str, Any]:
        return seal({"lengths": self.lengths.tolist(), "dtype": self.dtype.name})

    def _chunks(self, record: int, array: NDArray[Any]) -> Iterator[tuple[str, memoryview]]:
        if array.shape != (self.lengths[record],) or array.dtype != self.dtype:
            raise ValueError(f"record {record} is {self.lengths[record]} values of {self.dtype}")
        data, size = array.view(np.uint8).data, self._layout.chunk_bytes
        for chunk, start in enumerate(range(0, len(data), size), int(self._first_chunks[record])):
            yield self._layout.key(chunk), data[start : start + size]

    def _trailer(self, data: memoryview) -> memoryview:
        return memoryview(trailer(with_zeros(crc32c(data), self._layout.chunk_bytes - len(data))))

    def _read_chunk(self, key: str, data: memoryview) -> None:
        size = self._layout.chunk_bytes
        tail = memoryview(bytearray(CRC_BYTES + self._checks_padding * (size - len(data))))
        self._disk.read_into(key, [(0, data), (size + CRC_BYTES - len(tail), tail)], size + CRC_BYTES)
        padding = np.frombuffer(tail[:-CRC_BYTES], np.uint8)
        if tail[-CRC_BYTES:] != self._trailer(data) or (padding.size and padding.any()):
            raise damage(self._disk.where(key), "its checksum does not match")

    def _write_chunk(self, folder: Place, key: str, data: memoryview) -> None:
        folder.write(key, [(0, data), (self._layout.chunk_bytes, self._trailer(data))])

    def _store(self, record: int, array: NDArray[Any]) -> None:
        for key, data in self._chunks(record, array):
            self._create()
            self._write_chunk(self._disk, key, data)
            self._unsynced.add(key)
            if self._is_persisted and not self._disk.is_remote:
                hints.start_writing(self._disk.where(key))
        if self._is_shared and self._disk.is_remote:
            self._disk.sync(self._keys(record))  # another process may read it next

    def _create(self) -> None:
        with self._creating:
            if not self._created:
                _clear(self._disk, 0)  # an earlier run's chunks would keep their old length and padding
                self._describe(self._disk)
                self._unsynced.add(METADATA)
                self._created = True

    def _describe(self, folder: Place) -> None:
        from ooc_storage.arrays import nodes

        nodes.create_array(folder, self._layout, self._attributes())

    def _copy(self, folder: Place) -> None:
        is_alike = self._layout.chunk_bytes <= _longest_chunk(folder)
        copy = self if is_alike else Records(self.lengths.tolist(), self.dtype, 0, folder, self._traffic)
        # The metadata goes first and returns last, since a mixture of two copies has valid checksums.
        _clear(folder, int(copy._first_chunks[-1]))
        folder.sync()
        for key, data in self._every_chunk() if is_alike else self._every_chunk_of(copy):
            folder.cut(key, len(data))  # whatever the file held, its padding is a hole again
            copy._write_chunk(folder, key, data)
        folder.sync_all()
        copy._describe(folder)
        folder.sync([METADATA])

    def _every_chunk(self) -> Iterator[tuple[str, memoryview]]:
        """The key and data of every chunk. Chunks from disk are checked, and share one buffer."""
        step = self._layout.chunk_rows
        buffer = np.empty(step, self.dtype)  # costs no memory unless it is used
        for record, length in enumerate(self.lengths.tolist()):
            if record in self._arrays:
                yield from self._chunks(record, self._arrays[record])
                continue
            for chunk, start in enumerate(range(0, length, step), int(self._first_chunks[record])):
                key, data = self._layout.key(chunk), buffer[: length - start].view(np.uint8).data
                self._read_chunk(key, data)
                yield key, data

    def _every_chunk_of(self, copy: "Records") -> Iterator[tuple[str, memoryview]]:
        """Every chunk in the layout of `copy`. This takes the memory of one record."""
        for record in range(len(self)):
            yield from copy._chunks(record, self.read(record, np.empty))


def _clear(folder: Place, kept: int) -> None:
    """Leave a folder with no metadata, and no chunk but the first `kept`."""
    folder.create()
    folder.remove_files([METADATA])
    chunks = (name for name in folder.names() if name.startswith("c.") and name[2:].isdigit())
    folder.remove_files([name for name in chunks if int(name[2:]) >= kept])


def _longest_chunk(folder: Place | None) -> int:
    """A chunk on its way to or from a bucket is held whole in memory."""
    return folder.chunk_bytes if folder is not None and folder.is_remote else MOST_CHUNK_BYTES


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
