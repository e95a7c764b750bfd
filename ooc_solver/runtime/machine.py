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
from threadpoolctl import threadpool_limits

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


class BlasLimit(ExitStack):
    """Keeps BLAS on one thread until it is closed.

    The limit is the whole process's, and only the thread that set it can lift it. So of several solves at
    once, one holds it, and when that one ends, the next to call `apply` takes over.
    """

    _held = threading.Lock()

    def apply(self) -> None:
        if self._held.acquire(blocking=False):
            self.callback(self._held.release)
            self.enter_context(threadpool_limits(1, "blas"))
