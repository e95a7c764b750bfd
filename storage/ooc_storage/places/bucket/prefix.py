"""The objects under one prefix of a bucket, as a place.

A put must be atomic, and seen at once by reads and listings. Listings may come in any order, and in pages.
"""

import math
import os
import re
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ooc_storage.errors import RefusedError, StorageError, damage
from ooc_storage.places.bucket.client import connect, split_url
from ooc_storage.places.bucket.lease import CLAIM, Lease
from ooc_storage.places.bucket.transfers import CONCURRENCY, IN_FLIGHT_BYTES, Transfers, pool
from ooc_storage.places.folder import Folder
from ooc_storage.places.place import Location, Piece, Place, check_size
from ooc_storage.places.traffic import Traffic

_PAGE = 1000  # keys; as many as S3 lists or deletes in one request
_MOST_PARTS = 10_000  # of one upload to S3
_LEAST_PART_BYTES = 2**23
_CHUNK = re.compile(r"(\w+/)+c(\.\d+)+")


class _Version(NamedTuple):
    tag: str | None
    modified: float


@dataclass
class _BucketState:
    """The state that a prefix shares with the prefixes below it."""

    transfers: Transfers
    newest: float = -math.inf  # the latest change among the objects read since `has_changed` asked
    has_changed: bool = False
    asking: threading.Lock = field(default_factory=threading.Lock)
    mirror: tuple[str, Folder] | None = None  # a key, and the local copy of what is under it


class Prefix(Place):
    is_remote = True
    chunk_bytes = 2**22

    def __init__(self, shared: _BucketState, key: str) -> None:
        self._shared, self._transfers, self.client = shared, shared.transfers, shared.transfers.client
        self._key, self.traffic = key, shared.transfers.traffic

    @classmethod
    def at(cls, url: Location, traffic: Traffic) -> "Prefix":
        bucket, key = split_url(os.fspath(url))
        return cls(_BucketState(Transfers(connect(bucket), traffic)), key)

    def __reduce__(self) -> Any:
        """Only the URL travels: another process takes the keys from its own environment."""
        return Prefix.at, (str(self), self.traffic)

    def __str__(self) -> str:
        return f"{self.client.url}/{self._key}".rstrip("/")

    def __truediv__(self, name: str) -> "Prefix":
        return Prefix(self._shared, self._full(name))

    def _full(self, name: str) -> str:
        return f"{self._key}/{name}".strip("/")

    def lock(self) -> Lease:
        return Lease(self._transfers, self._full(CLAIM), str(self))

    def exists(self, name: str = "") -> bool:
        key = self._full(name)
        if name and self.version(name) is not None:
            return True
        return self.client.request("list", key, lambda: any(self.client.store.list(key, chunk_size=1)))

    def names(self) -> list[str]:
        self._transfers.finish()
        found = self._list(self._key)
        paths = [*found["common_prefixes"], *(entry["path"] for entry in found["objects"])]
        return sorted({path.rpartition("/")[2] for path in paths if path != self._key} - {CLAIM})

    def _list(self, key: str) -> Any:
        return self.client.request("list", key, lambda: self.client.store.list_with_delimiter(key))

    @property
    def _may_have_folders(self) -> bool:
        """In Azure's hierarchical namespace a folder outlasts its objects, and goes only when empty."""
        return self.client.scheme == "az"

    def files(self) -> list[tuple[str, int]]:
        """The names and sizes of all objects below."""
        self._transfers.finish()
        start = len(self._key) + bool(self._key)

        def send() -> list[tuple[str, int]]:
            pages = self.client.store.list(self._key, chunk_size=_PAGE)
            return [(entry["path"][start:], entry["size"]) for page in pages for entry in page]

        return [file for file in self.client.request("list", self._key, send) if file[0]]

    def chunks(self) -> list[tuple[str, int]]:
        """Those of `files` that are named as the chunks of arrays are."""
        return [file for file in self.files() if _CHUNK.fullmatch(file[0])]

    def version(self, name: str) -> _Version | None:
        key = self._full(name)
        self._transfers.finish([key])
        try:
            found = self.client.head(key)
        except FileNotFoundError:
            return None
        return _Version(found["e_tag"], found["last_modified"].timestamp())

    def has_changed(self, name: str, version: object) -> bool:
        """Objects older than the file were not written by a later writer, so most calls need no request."""
        shared = self._shared
        with shared.asking:
            if not isinstance(version, _Version) or shared.newest >= version.modified:
                shared.newest = -math.inf
                shared.has_changed |= self.version(name) != version
            return shared.has_changed

    def free_bytes(self) -> int:
        return 2**62

    def create(self) -> None:
        """A prefix needs no making."""

    def remove_if_empty(self) -> None:
        """An empty prefix does not exist, unless it is a folder."""
        if self._may_have_folders:
            with suppress(StorageError, RefusedError, FileNotFoundError):
                is_folder = self._key in self._list(self._key.rpartition("/")[0])["common_prefixes"]
                if is_folder and not self.names() and not self.exists():
                    self._delete([self._key])

    def view(self, name: str) -> memoryview:
        """An object's content, without a copy."""
        key, shared = self._full(name), self._shared
        if (mirror := shared.mirror) and mirror[1].exists(below := key[len(mirror[0]) :].lstrip("/")):
            return memoryview(mirror[1].read(below))
        try:
            fetched = self._transfers.get(key)
        except FileNotFoundError:
            self._saw(math.inf)
            raise damage(self.where(name), "it is missing") from None
        self._saw(fetched.modified)
        return fetched.data

    def _saw(self, modified: float) -> None:
        with self._shared.asking:
            self._shared.newest = max(self._shared.newest, modified)

    def read(self, name: str) -> bytes:
        return bytes(self.view(name))

    def read_into(self, name: str, pieces: Sequence[Piece], size: int) -> None:
        data = self.view(name)
        check_size(self.where(name), len(data), size)
        for offset, buffer in pieces:
            buffer[:] = data[offset : offset + len(buffer)]

    def expect(self, names: Iterable[str], size: int) -> None:
        if self._shared.mirror is None:
            self._transfers.expect(map(self._full, names), size)

    def write(self, name: str, pieces: Sequence[Piece]) -> None:
        parts: list[Any] = []
        end = 0
        for offset, buffer in pieces:
            parts += [bytes(offset - end), buffer]
            end = offset + len(buffer)
        self._transfers.put(self._full(name), b"".join(parts))

    def commit(self, name: str, data: bytes) -> None:
        self._transfers.put(self._full(name), data)
        self.sync([name])

    def upload(self, name: str, path: Path) -> None:
        """A file of any size, in parts."""
        key = self._full(name)
        part, lanes = upload_parts(path.stat().st_size)
        self._transfers.check_fences()
        self.client.request(
            "write", key, lambda: self.client.store.put(key, path, chunk_size=part, max_concurrency=lanes)
        )

    def download(self, name: str, path: Path) -> None:
        """A file of any size, a piece at a time."""
        key = self._full(name)

        def fetch() -> None:
            with path.open("wb") as file:
                file.writelines(self.client.store.get(key).stream())

        self.client.request("read", key, fetch)

    def copy(self, names: Sequence[str], target: "Prefix") -> None:
        """Within the service, to the same names under another prefix of this bucket."""

        def copy(name: str) -> None:
            self._transfers.check_fences()
            ends = self._full(name), target._full(name)
            try:
                self.client.request("copy", ends[0], lambda: self.client.store.copy(*ends))
            except FileNotFoundError:
                raise damage(self.where(name), "it is missing") from None

        _each(copy, names, CONCURRENCY)

    def remove(self, name: str) -> None:
        self._transfers.abandon(self._full(name))
        below = [f"{name}/{file}" for file, _ in (self / name).files()]
        self.remove_files(below)
        if self._may_have_folders:
            self._remove_folders([name])
        elif not below:
            self.remove_files([name])

    def _remove_folders(self, names: list[str]) -> None:
        """Deepest first, a level at a time. No objects are left in them."""
        below = [
            f"{name}/{path.rpartition('/')[2]}"
            for name in names
            for path in self._list(self._full(name))["common_prefixes"]
        ]
        if below:
            self._remove_folders(below)
        self.remove_files(names)

    def remove_files(self, names: Sequence[str]) -> None:
        for first in range(0, len(names), _PAGE):
            keys = [self._full(name) for name in names[first : first + _PAGE]]
            self._transfers.check_fences()
            try:
                self._delete(keys)
            except FileNotFoundError:  # Google and Azure mind if one has gone, and may spare the others
                for key in keys:
                    with suppress(FileNotFoundError):
                        self._delete([key])

    def _delete(self, keys: list[str]) -> None:
        self.client.request("remove", keys[0], lambda: self.client.store.delete(keys))

    def sync(self, names: Iterable[str] = ()) -> None:
        self._transfers.finish(map(self._full, names))

    def sync_all(self) -> None:
        self._transfers.finish()

    @contextmanager
    def mirrored(self, folder: Folder, files: Sequence[tuple[str, int]]) -> Iterator[None]:
        """Copy these files to a folder, several at a time, and read them from there for a while."""

        def download(name: str) -> None:
            with suppress(FileNotFoundError):  # a read will say that it is missing
                fetched = self._transfers.fetch(self._full(name))
                self._saw(fetched.modified)
                (folder / name.rpartition("/")[0]).create()
                folder.write(name, [(0, fetched.data)])

        small = [name for name, size in files if size <= IN_FLIGHT_BYTES // CONCURRENCY]
        large = [(name, size) for name, size in files if size > IN_FLIGHT_BYTES // CONCURRENCY]
        _each(download, small, CONCURRENCY)
        largest = max((size for _, size in large), default=1)
        _each(download, [name for name, _ in large], max(1, 2 * IN_FLIGHT_BYTES // largest))
        self._shared.mirror = self._key, folder
        try:
            yield
        finally:
            self._shared.mirror = None


def upload_parts(size: int) -> tuple[int, int]:
    """The bytes in each part of a file, and how many parts are sent at once: fewer, the larger they are."""
    part = max(_LEAST_PART_BYTES, math.ceil(size / _MOST_PARTS))
    return part, max(1, 2 * IN_FLIGHT_BYTES // part)


def _each(work: Callable[[str], None], names: Sequence[str], lanes: int) -> None:
    """With at most `lanes` at once. None is still running when this returns or raises."""
    waiting, stop = iter(names), threading.Event()

    def lane() -> None:
        try:
            for name in waiting:
                if stop.is_set():
                    return
                work(name)
        except BaseException:
            stop.set()
            raise

    futures = [pool.submit(lane) for _ in range(min(lanes, CONCURRENCY, len(names)))]
    try:
        for future in futures:
            future.result()
    finally:
        stop.set()
        for future in futures:
            future.exception()
