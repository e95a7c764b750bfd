"""What this machine or container has, and what this process uses."""

import ctypes
import math
import os
import resource
import sys
import tempfile
import threading
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
from threadpoolctl import ThreadpoolController

from ooc_solver.runtime import cgroups

RAM_FILE_SYSTEMS = ("tmpfs", "ramfs", "devtmpfs")


def free_memory() -> int:
    return min([psutil.virtual_memory().available, *cgroups.free_memory()])


def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min([count, *map(math.ceil, cgroups.cpu_quotas())]))


def peak_memory() -> int:
    """The peak resident bytes. On Linux, getrusage would also count the process that started this one."""
    with suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return 1024 * int(line.split()[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def reset_peak_memory() -> None:
    """Start the high-water mark afresh, where the system can."""
    trim_heap()
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def trim_heap() -> None:
    """Have glibc hand freed memory back to the system."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)


def is_in_ram(path: Path) -> bool:
    """Whether files at a path, which need not exist yet, would take memory in place of disk."""
    resolved = path.resolve()
    # Of two mounts at one point, the later hides the earlier.
    types = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
    nearest = next((folder for folder in (resolved, *resolved.parents) if folder in types), None)
    return nearest is not None and types[nearest] in RAM_FILE_SYSTEMS


def temporary_root() -> Path:
    """The system's temporary folder. If that is in RAM, the first other usual place that is on a disk."""
    usual = Path(tempfile.gettempdir())
    for root in (usual, Path("/var/tmp"), Path("/tmp"), Path(os.path.expanduser("~/.cache"))):
        if os.access(root, os.W_OK) and not is_in_ram(root):
            return root
    return usual


class _SingleThreadedBlas:
    """The limit is the whole process's, so of several solves at once the last to end restores it."""

    def __init__(self) -> None:
        self._lock, self._users, self._limits = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            # Each time, since a solve may have loaded another BLAS. They are undone in reverse order.
            blas = ThreadpoolController().select(user_api="blas")
            if any(pool["num_threads"] > 1 for pool in blas.info()):
                self._limits.enter_context(blas.limit(limits=1))

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limits.close()


single_threaded_blas = _SingleThreadedBlas()
