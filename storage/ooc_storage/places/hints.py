"""Have the kernel move data while the caller computes. A hint that cannot be given is dropped."""

import ctypes
import os
from contextlib import suppress

_STEP = 2**20  # the kernel cuts a longer request short
_SYNC_FILE_RANGE_WRITE = 2
_sync_file_range = getattr(ctypes.CDLL(None), "sync_file_range", None)


def start_reading(path: str, size: int, start: int = 0) -> None:
    """Start reading a part of a file into the page cache."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError), open(path, "rb", 0) as file:
            for done in range(0, size, _STEP):
                os.posix_fadvise(file.fileno(), start + done, min(_STEP, size - done), os.POSIX_FADV_WILLNEED)


def stop_caching(path: str, size: int = 0, start: int = 0) -> None:
    """Drop the clean pages of a file, or of a part of it, from the page cache."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError), open(path, "rb", 0) as file:
            os.posix_fadvise(file.fileno(), start, size, os.POSIX_FADV_DONTNEED)


def start_writing(path: str, size: int, start: int) -> None:
    """Start writing the dirty pages of a part of a file, so that a later sync has little left to wait for."""
    if _sync_file_range is not None:
        with suppress(OSError), open(path, "rb", 0) as file:
            span = ctypes.c_int64(start), ctypes.c_int64(size)
            _sync_file_range(file.fileno(), *span, _SYNC_FILE_RANGE_WRITE)
