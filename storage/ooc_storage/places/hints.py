"""Have the kernel move data while the caller computes. A hint that cannot be given is dropped."""

import ctypes
import os
from contextlib import suppress

_STEP = 2**20  # the kernel cuts a longer request short
_SYNC_FILE_RANGE_WRITE = 2
_sync_file_range = getattr(ctypes.CDLL(None), "sync_file_range", None)


def start_reading(path: str, size: int) -> None:
    """Start reading a file into the page cache."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError), open(path, "rb", 0) as file:
            for offset in range(0, size, _STEP):
                os.posix_fadvise(file.fileno(), offset, min(_STEP, size - offset), os.POSIX_FADV_WILLNEED)


def stop_caching(path: str) -> None:
    """Drop a file's clean pages from the page cache."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError), open(path, "rb", 0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def start_writing(path: str) -> None:
    """Start writing a file's dirty pages, so that a later sync has little left to wait for."""
    if _sync_file_range is not None:
        with suppress(OSError), open(path, "rb", 0) as file:
            _sync_file_range(file.fileno(), ctypes.c_int64(0), ctypes.c_int64(0), _SYNC_FILE_RANGE_WRITE)
