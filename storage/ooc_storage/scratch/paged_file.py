"""A file that is read and written in place, through the page cache or past it."""

import ctypes
import errno
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ooc_storage.errors import damage, reporting

PAGE_BYTES = 4096  # direct I/O needs addresses, offsets and sizes that are multiples of this

_DIRECT = getattr(os, "O_DIRECT", 0)
# Unlike posix_fallocate, this never falls back on writing every block.
_fallocate = getattr(ctypes.CDLL(None, use_errno=True), "fallocate", None)


def aligned_bytes(size: int) -> NDArray[np.uint8]:
    """An empty buffer that starts at a page."""
    buffer = np.empty(size + PAGE_BYTES, np.uint8)
    return buffer[-buffer.ctypes.data % PAGE_BYTES :][:size]


class PagedFile:
    """Unless it is kept open, each access opens it anew, so that NFS shows what other machines wrote."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.is_direct = False
        self._cached: int | None = None
        self._direct: int | None = None

    def allocate(self, size: int, start: int) -> None:
        """Give the file this size, and reserve the disk from `start` on where the file system can."""
        with reporting("write", self.path), open(self.path, "ab", 0) as file:
            file.truncate(size)
            span = ctypes.c_int64(start), ctypes.c_int64(size - start)
            has_failed = _fallocate is not None and _fallocate(file.fileno(), 0, *span)
            if has_failed and (code := ctypes.get_errno()) in (errno.ENOSPC, errno.EDQUOT):
                raise OSError(code, os.strerror(code))

    def keep_open(self, is_direct: bool) -> None:
        with reporting("open", self.path):
            self._cached = os.open(self.path, os.O_RDWR)
        if is_direct and _DIRECT:
            with suppress(OSError):  # the file system has no direct I/O
                self._direct = os.open(self.path, os.O_RDWR | _DIRECT)
                self.is_direct = True

    def close(self) -> None:
        descriptors, self._cached, self._direct = (self._cached, self._direct), None, None
        self.is_direct = False
        for descriptor in descriptors:
            if descriptor is not None:
                with suppress(OSError):  # whatever had to last has been synced
                    os.close(descriptor)

    def read(self, buffers: list[NDArray[np.uint8]], offset: int) -> None:
        self._move("read", os.preadv, buffers, offset)

    def write(self, buffers: list[NDArray[np.uint8]], offset: int) -> None:
        self._move("write", os.pwritev, buffers, offset)

    def _move(self, action: str, call: Callable[..., int], buffers: list[Any], offset: int) -> None:
        try:
            if self.is_direct and not any(buffer.ctypes.data % PAGE_BYTES for buffer in buffers):
                try:
                    return self._move_all(call, self._direct, buffers, offset)
                except OSError as error:
                    if error.errno != errno.EINVAL:
                        raise
                    self.is_direct = False  # the file system refuses it after all
            if self._cached is not None:
                return self._move_all(call, self._cached, buffers, offset)
            with open(self.path, "rb" if action == "read" else "r+b", 0) as file:
                return self._move_all(call, file.fileno(), buffers, offset)
        except FileNotFoundError:
            raise damage(self.path, "it is missing") from None
        except OSError:
            with reporting(action, self.path):
                raise

    def _move_all(self, call: Callable[..., int], descriptor: Any, buffers: list[Any], offset: int) -> None:
        left = [buffer for buffer in buffers if len(buffer)]
        while left:
            if not (done := call(descriptor, left, offset)):
                raise damage(self.path, "it is too short")
            offset += done
            while left and done >= len(left[0]):
                done -= len(left.pop(0))
            if done:
                left[0] = left[0][done:]
