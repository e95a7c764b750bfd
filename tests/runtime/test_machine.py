"""Limits are read from a made-up tree of control groups, and mounts from a made-up table."""

import tempfile
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

import ooc_solver as ooc
from ooc_solver.runtime import cgroups, machine
from ooc_solver.sizes import GIB, MIB

UNLIMITED = 2**63 - 4096  # as version 1 writes it


@pytest.fixture
def groups(tmp_path, monkeypatch):
    def make(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=64 * GIB))
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(16), raising=False)
    return make


def test_version_2_takes_the_least_room_on_the_way_to_the_root(groups, hydro):
    groups(
        "0::/system.slice/job_7/step_0",
        {
            "system.slice/memory.max": 8 * GIB,
            "system.slice/job_7/memory.max": 2 * GIB,
            "system.slice/job_7/memory.current": 1536 * MIB,
            "system.slice/job_7/memory.stat": f"anon {GIB}\nactive_file {MIB}\ninactive_file {511 * MIB}",
            "system.slice/job_7/cpu.max": "250000 100000",
            "system.slice/job_7/step_0/memory.max": "max",
            "system.slice/job_7/step_0/cpu.max": "max 100000",
            "system.slice/job_8/memory.max": MIB,
        },
    )
    assert (machine.free_memory(), machine.cores()) == (GIB, 3)
    assert ooc.plan(hydro)["memory_bytes"] == GIB // 2


def test_version_1(groups):
    groups(
        "5:memory:/slurm/uid_0/job_7/step_0\n3:cpu,cpuacct:/slurm/uid_0/job_7\n1:name=systemd:/other\n0::/",
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/other/memory.limit_in_bytes": MIB,
            "memory/slurm/uid_0/job_7/memory.limit_in_bytes": GIB,
            "memory/slurm/uid_0/job_7/memory.usage_in_bytes": 300 * MIB,
            "memory/slurm/uid_0/job_7/memory.stat": f"total_inactive_file {200 * MIB}",
            "memory/slurm/uid_0/job_7/step_0/memory.limit_in_bytes": UNLIMITED,
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/slurm/uid_0/cpu.cfs_quota_us": 400000,
            "cpu,cpuacct/slurm/uid_0/cpu.cfs_period_us": 100000,
        },
    )
    assert (machine.free_memory(), machine.cores()) == (924 * MIB, 4)


@pytest.mark.parametrize(
    ("membership", "name"),
    [
        ("0::/", "memory.max"),
        ("0::/../host", "memory.high"),
        ("4:memory:/docker/1", "memory/memory.limit_in_bytes"),
    ],
)
def test_a_container_sees_its_own_group_at_the_root(groups, membership, name):
    groups(membership, {name: 3 * GIB})
    assert (machine.free_memory(), machine.cores()) == (3 * GIB, 16)


def test_without_control_groups_the_machine_counts(groups):
    assert (machine.free_memory(), machine.cores()) == (64 * GIB, 16)


@pytest.fixture
def ram(tmp_path, monkeypatch):
    """A folder that seems to be a mount of tmpfs, with a disk mounted below it."""
    table = {"/": "ext4", tmp_path / "ram": "tmpfs", tmp_path / "ram" / "disk": "xfs"}
    mounts = [SimpleNamespace(mountpoint=str(point), fstype=name) for point, name in table.items()]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)
    (tmp_path / "ram" / "job").mkdir(parents=True)
    return tmp_path / "ram"


def test_the_nearest_mount_decides(ram, tmp_path):
    (tmp_path / "link").symlink_to(ram / "job")
    assert all(map(machine.is_in_ram, [ram, ram / "job" / "new", tmp_path / "link"]))
    assert not any(map(machine.is_in_ram, [tmp_path, tmp_path / "ramp", ram / "disk" / "job"]))


def test_scratch_goes_to_a_disk_by_default(ram, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(ram / "job"))
    assert machine.temporary_root() in (Path("/var/tmp"), Path("/tmp"))
    monkeypatch.setattr(tempfile, "tempdir", str(ram.parent))
    assert machine.temporary_root() == ram.parent


def test_scratch_that_the_user_put_in_ram_gets_a_warning(ram, hydro):
    with pytest.warns(ooc.ModelWarning, match="file system in RAM"):
        assert ooc.solve(hydro, scratch=ram / "job").status == "optimal"
