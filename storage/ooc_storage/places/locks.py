"""The two locks that a folder's writer holds. Each ends when its process does.

The lock on a regular file reaches other hosts, whereas Linux keeps a lock on a folder within one NFS client.
The lock on the folder is the only one that release 0.1.0 takes and respects.
"""

import errno
import fcntl
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ooc_storage.errors import RefusedError, reporting

LOCK_FILE = ".ooc-lock"

_DELETED_ON_NFS = re.compile(r"\.nfs[0-9a-f]{16,}")  # the name of a deleted file until it is closed
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


def is_content(name: str) -> bool:
    return name != LOCK_FILE and not _DELETED_ON_NFS.fullmatch(name)


@contextmanager
def folder_lock(folder: Path) -> Iterator[None]:
    with _opened(folder, os.O_RDONLY, folder) as descriptor:
        with reporting("lock", folder):
            _take(descriptor, folder, folder)
        yield


@contextmanager
def file_lock(folder: Path) -> Iterator[None]:
    """Only a killed process leaves the file behind."""
    path = folder / LOCK_FILE
    # NFS grants an exclusive lock only on a file that is open for writing.
    with _opened(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, folder) as descriptor:
        with reporting("lock", folder):
            try:
                _take(descriptor, path, folder)
            except OSError as error:
                if error.errno not in _NO_LOCKS:
                    raise
                warnings.warn(
                    f"the file system of {folder} has no locks, so a writer on another host is not kept out",
                    stacklevel=1,
                )
        try:
            yield
        finally:
            with suppress(OSError):
                if _is_at(descriptor, path):
                    path.unlink()


@contextmanager
def _opened(path: Path, flags: int, folder: Path) -> Iterator[int]:
    with reporting("lock", folder):
        descriptor = os.open(path, flags, 0o666)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _take(descriptor: int, path: Path, folder: Path) -> None:
    with suppress(BlockingIOError):
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if _is_at(descriptor, path):  # the last holder may have just removed it
            return
    raise RefusedError(f"{folder} is in use: another run is writing to it")


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), os.stat(path))
    except FileNotFoundError:
        return False
