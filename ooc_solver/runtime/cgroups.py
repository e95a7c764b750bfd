"""The limits of this process's control groups, versions 1 and 2, as containers and batch systems set them.

A group is bound by its own limits and by those of every group above it.
"""

from collections.abc import Iterator
from pathlib import Path

MEMBERSHIP = Path("/proc/self/cgroup")
ROOT = Path("/sys/fs/cgroup")
# For each version: the files of the limits and of the usage, and the page cache's entries in memory.stat.
MEMORY_FILES = (
    (("memory.max", "memory.high"), "memory.current", ("active_file", "inactive_file")),
    (("memory.limit_in_bytes",), "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
)


def free_memory() -> Iterator[int]:
    """For each limit, what is left of it. The page cache counts as free, since it gives way."""
    for group in _groups("memory"):
        words = _text(group / "memory.stat").split()
        statistics = dict(zip(words[::2], words[1::2], strict=False))
        for limit_files, usage_file, cache_entries in MEMORY_FILES:
            cached = sum(int(statistics.get(entry, 0)) for entry in cache_entries)
            used = max(0, sum(_numbers(group / usage_file)) - cached)
            for name in limit_files:
                yield from (max(0, limit - used) for limit in _numbers(group / name))


def cpu_quotas() -> Iterator[float]:
    """Each in cores."""
    for group in _groups("cpu"):
        version_1 = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        quota = _numbers(group / "cpu.max") or version_1
        if len(quota) == 2 and min(quota) > 0:  # version 1 has -1 for no quota
            yield quota[0] / quota[1]


def _groups(controller: str) -> set[Path]:
    """A container may see only its own group, at the root; the folders below it then do not exist."""
    groups = {ROOT, ROOT / controller}
    for line in _text(MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:
            mounts = [ROOT, ROOT / "unified"]
        elif controller in controllers.split(","):
            mounts = [ROOT / controllers, ROOT / controller]
        else:
            continue
        own = Path(path.lstrip("/"))
        if ".." not in own.parts:  # outside what this namespace shows
            groups |= {mount / above for mount in mounts for above in (own, *own.parents)}
    return groups


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _numbers(path: Path) -> list[int]:
    """None if the file is absent or says `max`."""
    try:
        return [int(word) for word in _text(path).split()]
    except ValueError:
        return []
