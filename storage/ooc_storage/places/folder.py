"""A folder on a local disk, with the syncing, renaming, locking and writing in place that Zarr lacks."""

import ctypes
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain, islice
from pathlib import Path

from ooc_storage.errors import RefusedError, StorageError, damage, reporting
from ooc_storage.places import hints, locks
from ooc_storage.places.place import Location, Piece, Place, check_size
from ooc_storage.places.traffic import Traffic

PARTIAL = ".partial"

_MANY_FILES = 500

_URL = re.compile(r"(?:([a-z][a-z0-9+.-]+)://|(s3|gs|az|https?):/)", re.IGNORECASE)  # Path() drops a slash


def is_url(location: Location) -> bool:
    return _URL.match(os.fspath(location)) is not None


def local_path(location: Location) -> Path:
    if match := _URL.match(os.fspath(location)):
        raise RefusedError(f"{match[1] or match[2]}:// cannot be used here; give a path on a local disk")
    return Path(os.path.expanduser(location))


class Folder(Place):
    is_remote = False
    chunk_bytes = 2**20

    def __init__(self, location: Location, traffic: Traffic | None = None) -> None:
        self.path = local_path(location).absolute()
        self.traffic = traffic or Traffic()

    def __str__(self) -> str:
        return str(self.path)

    def __truediv__(self, name: str) -> "Folder":
        return Folder(self.path / name, self.traffic)

    def is_same(self, other: Place) -> bool:
        return isinstance(other, Folder) and self.path.resolve() == other.path.resolve()

    def lock(self) -> "Lock":
        return Lock(self)

    def exists(self, name: str = "") -> bool:
        return os.path.lexists(self.path / name)

    def names(self) -> list[str]:
        with reporting("list", self):
            return sorted(filter(locks.is_content, os.listdir(self.path))) if self.exists() else []

    def version(self, name: str) -> object:
        try:
            status = os.stat(self.where(name))
        except OSError:
            return None
        return status.st_ino, status.st_mtime_ns, status.st_size

    def free_bytes(self) -> int:
        with reporting("measure", self):
            return shutil.disk_usage(next(p for p in (self.path, *self.path.parents) if p.exists())).free

    def create(self) -> None:
        with reporting("create", self):
            self.path.mkdir(parents=True, exist_ok=True)

    def read(self, name: str) -> bytes:
        with self._reading(name) as descriptor, open(descriptor, "rb", 0, closefd=False) as file:
            data = file.readall()
        self.traffic.count(read=len(data))
        return data

    def read_into(self, name: str, pieces: Sequence[Piece], size: int) -> None:
        with self._reading(name) as descriptor:
            check_size(self.where(name), os.fstat(descriptor).st_size, size)
            for offset, buffer in pieces:
                while buffer:
                    done = os.preadv(descriptor, [buffer], offset)
                    if not done:
                        raise damage(self.where(name), "it was cut short while being read")
                    offset, buffer = offset + done, buffer[done:]
        self.traffic.count(read=sum(len(buffer) for _, buffer in pieces))

    def expect(self, names: Iterable[str], size: int) -> None:
        for name in names:
            hints.start_reading(self.where(name), size)

    def write(self, name: str, pieces: Sequence[Piece]) -> None:
        """In place, with holes for the gaps."""
        path = self.where(name)
        with reporting("write", path), _opened(path, os.O_WRONLY | os.O_CREAT) as descriptor:
            for offset, buffer in pieces:
                while buffer:
                    done = os.pwritev(descriptor, [buffer], offset)
                    offset, buffer = offset + done, buffer[done:]
        self.traffic.count(written=sum(len(buffer) for _, buffer in pieces))

    def commit(self, name: str, data: bytes) -> None:
        partial = name + PARTIAL
        self.remove(partial)
        try:
            self.write(partial, [(0, memoryview(data))])
            _fsync(self.where(partial))
            self.rename(partial, name)
        finally:
            self.remove(partial)
        _fsync(str(self))

    def rename(self, old: str, new: str) -> None:
        with reporting("rename", self.where(old)):
            os.replace(self.path / old, self.path / new)

    def remove(self, name: str) -> None:
        """Links are not followed."""
        path = self.path / name
        with reporting("remove", path):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)

    def remove_if_empty(self) -> None:
        """A lock's file does not count, but a folder that is locked stays."""
        with suppress(OSError, StorageError, RefusedError), locks.folder_lock(self.path):
            if os.listdir(self.path) == [locks.LOCK_FILE]:
                with locks.file_lock(self.path):
                    pass  # the file goes with the lock
            self.path.rmdir()

    def sync(self, names: Iterable[str] = ()) -> None:
        for name in names:
            _fsync(self.where(name))
        _fsync(str(self))
        if os.access(self.path.parent, os.R_OK):
            _fsync(str(self.path.parent))

    def sync_all(self) -> None:
        below = (f"{top}/{name}" for top, folders, files in os.walk(self.path) for name in files + folders)
        first = list(islice(below, _MANY_FILES))
        # One syncfs beats many fsyncs tenfold, but also waits for whatever else is being written.
        if len(first) < _MANY_FILES or not _syncfs(str(self)):
            for path in chain(first, below):
                _fsync(path)
        self.sync()

    @contextmanager
    def _reading(self, name: str) -> Iterator[int]:
        path = self.where(name)
        with reporting("read", path):
            try:
                with _opened(path, os.O_RDONLY) as descriptor:
                    yield descriptor
            except (FileNotFoundError, NotADirectoryError):
                raise damage(path, "it is missing") from None


class Lock:
    """The right to write in a folder, which it creates. The claim ends when its process does."""

    def __init__(self, folder: Location | Folder) -> None:
        self._folder = folder if isinstance(folder, Folder) else Folder(folder)
        self._held = ExitStack()

    def __enter__(self) -> "Lock":
        path = self._folder.path
        if self._folder.exists() and not os.path.isdir(path):
            raise RefusedError(f"{path} exists and is not a folder")
        self._folder.create()
        with ExitStack() as stack:
            stack.enter_context(locks.folder_lock(path))
            stack.enter_context(locks.file_lock(path))
            self._held = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._held.close()


@contextmanager
def _opened(path: str, flags: int) -> Iterator[int]:
    descriptor = os.open(path, flags, 0o666)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _fsync(path: str) -> None:
    with reporting("sync", path), _opened(path, os.O_RDONLY) as descriptor:
        os.fsync(descriptor)


def _syncfs(path: str) -> bool:
    """Sync the whole file system, where the platform can."""
    syncfs = getattr(ctypes.CDLL(None, use_errno=True), "syncfs", None)
    if syncfs is None:
        return False
    with reporting("sync", path), _opened(path, os.O_RDONLY) as descriptor:
        if syncfs(descriptor):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return True
