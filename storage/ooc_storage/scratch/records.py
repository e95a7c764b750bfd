"""Working vectors: one record for each task, in RAM or in a Zarr array that is rewritten in place."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ooc_storage.arrays.layout import METADATA
from ooc_storage.errors import StorageError
from ooc_storage.places.documents import read_json
from ooc_storage.places.locations import locate
from ooc_storage.places.place import Location, Place
from ooc_storage.places.traffic import Traffic
from ooc_storage.scratch.chunk_files import ChunkFiles
from ooc_storage.scratch.paged_file import PAGE_BYTES, aligned_bytes
from ooc_storage.scratch.record_store import RecordStore
from ooc_storage.scratch.shard import CHUNK_PAGES, CODEC, Shard

Allocate = Callable[[int, np.dtype[Any]], NDArray[Any]]


class Records:
    """Vectors of known lengths. Those numbered below `resident` stay in RAM, the others at `path`.

    Threads may work on distinct records at once. Records move straight between file and buffer.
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
        self._store = None if path is None else self._store_at(locate(path, traffic))
        self._arrays: dict[int, NDArray[Any]] = {}
        self._creating = threading.Lock()
        self._is_created = self._is_metadata_synced = self._keeps_open = self._is_direct = False

    @classmethod
    def open(cls, path: Location | Place, traffic: Traffic) -> "Records":
        """Records that were persisted, none of them resident."""
        folder = locate(path, traffic)
        metadata = read_json(folder, METADATA)
        is_shard = isinstance(metadata, dict) and CODEC in str(metadata.get("codecs"))
        store = Shard.open(folder, metadata) if is_shard else ChunkFiles.open(folder)
        records = cls(store.lengths.tolist(), store.dtype, 0, None, traffic)
        records._store, records._is_created = store, True
        return records

    @staticmethod
    def disk_bytes(total_bytes: int, count: int) -> int:
        """An upper estimate for `count` records on a disk, with their padding, the index and the metadata."""
        records = total_bytes + count * (PAGE_BYTES + 32)
        return records + records // CHUNK_PAGES + 4 * PAGE_BYTES

    def __len__(self) -> int:
        return len(self.lengths)

    def keep_open(self, is_direct: bool = False) -> None:
        """Once a file is made on a disk, keep it open until `close`.

        With `is_direct`, arrays that start at a page go past the page cache, if the file system allows it.
        """
        self._keeps_open, self._is_direct = True, is_direct

    def close(self) -> None:
        """The records can still be used, but each access opens the file."""
        self._keeps_open = False
        if isinstance(self._store, Shard):
            self._store.file.close()

    def share(self, is_first: bool) -> None:
        """Let several processes work on distinct records. The first makes the array, and may `persist`."""
        assert not self.resident
        if is_first:
            self._create()
            self._disk.folder.sync([METADATA])
        self._disk.share()
        self._is_created = True

    def read(self, record: int, allocate: Allocate) -> NDArray[Any]:
        """A resident record itself, or a checked copy in a buffer from `allocate`."""
        if (array := self._arrays.get(record)) is None:
            self._disk.read(record, array := allocate(int(self.lengths[record]), self.dtype))
        return array

    def prefetch(self, record: int) -> None:
        """Start reading a record into the page cache. This takes none of the process's memory."""
        if record >= self.resident and self._is_created:
            self._disk.prefetch(record)

    def evict(self, record: int) -> None:
        """Drop a record from the page cache, to make room for other records."""
        if self._is_created and isinstance(self._store, Shard):
            self._store.evict(record)

    def write_behind(self) -> None:
        """From now on, start flushing each write at once, so that `persist` has less to wait for."""
        self._disk.writes_behind = True

    def target(self, record: int, allocate: Allocate) -> NDArray[Any]:
        """The array to fill and then pass to `write`."""
        if record >= self.resident:
            return allocate(int(self.lengths[record]), self.dtype)
        if record not in self._arrays:
            size = int(self.lengths[record]) * self.dtype.itemsize
            is_large = size >= CHUNK_PAGES * PAGE_BYTES  # and so worth aligning, for `persist`
            self._arrays[record] = (aligned_bytes(size) if is_large else np.empty(size, "u1")).view(
                self.dtype
            )
        return self._arrays[record]

    def write(self, record: int, array: NDArray[Any]) -> None:
        if record >= self.resident:
            if array.shape != (self.lengths[record],) or array.dtype != self.dtype:
                raise ValueError(f"record {record} is {self.lengths[record]} values of {self.dtype}")
            if not self._is_created:
                self._create()
            self._disk.write(record, array)
        elif array is not (kept := self.target(record, np.empty)):
            kept[:] = array

    def persist(self, path: Location | Place | None = None) -> None:
        """Put the resident records on disk too, and make all durable. No thread may be writing.

        With another `path`, copy every record there instead, writing over the files of an earlier copy.
        That copy is lost at once, and `open` finds the new one damaged until it is whole.
        """
        if path is not None:
            folder = locate(path, self._traffic)
            if self._store is None or not folder.is_same(self._store.folder):
                self._copy(self._store_at(folder))
                return
        self._create()
        for record, array in sorted(self._arrays.items()):
            self._disk.write(record, array)
        self._disk.sync()
        if not self._is_metadata_synced:
            self._disk.folder.sync([METADATA])
            self._is_metadata_synced = True

    def release(self) -> None:
        """Drop the resident records. Reading one then gives what was last persisted."""
        self._arrays.clear()

    def trade_memory(self, other: "Records") -> None:
        """Exchange the RAM of two vectors of the same lengths. Until they are written again, neither can
        be read; but what was persisted stays as it is."""
        self.resident, other.resident = other.resident, self.resident
        self._arrays, other._arrays = other._arrays, self._arrays

    @property
    def _disk(self) -> RecordStore:
        if self._store is None:
            raise StorageError("a record is not in RAM, and there is no folder to keep it in")
        return self._store

    def _store_at(self, folder: Place) -> RecordStore:
        return (ChunkFiles if folder.is_remote else Shard)(folder, self.lengths, self.dtype)

    def _create(self) -> None:
        with self._creating:
            if not self._is_created:
                self._disk.create(min(self.resident, len(self)))
                self._disk.describe()
                if self._keeps_open and isinstance(self._store, Shard):
                    self._store.file.keep_open(self._is_direct)
                self._is_created = True

    def _copy(self, copy: RecordStore) -> None:
        """This takes the memory of one record."""
        # The metadata goes first and returns last, since a mixture of two copies has valid checksums.
        copy.create(0)
        copy.folder.sync()
        copy.writes_behind = True
        for record in range(len(self)):
            copy.write(record, self.read(record, np.empty))
        copy.sync()
        copy.describe()
        copy.folder.sync([METADATA])
