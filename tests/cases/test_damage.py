"""Damaged checkpoints, a full disk, failures of the system, and a second writer."""

import errno
import gc
import json
import os
import shutil
from itertools import pairwise

import pytest

import ooc_solver as ooc
from cases.support import files, network, newsvendor, watched
from cases.test_no_solution import disagreeing
from ooc_solver.runtime import machine
from ooc_solver.runtime.sweep import Scheduler
from ooc_solver.solver import checkpoint, folders
from ooc_storage import DamageError, DiskFullError, Folder, seal

PROBLEM = network()
SMALL = newsvendor([0.5, 0.5], [10, 20])


def _flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2 if path.suffix != ".json" else data.rindex(b"crc32c") + 11] ^= 1
    path.write_bytes(data)


HARMS = {
    "deleted": lambda path: path.unlink(),
    "cut short": lambda path: os.truncate(path, path.stat().st_size // 2),
    "flipped": _flip,
}


@pytest.mark.parametrize("harm", HARMS)
def test_harm_to_any_file_of_a_checkpoint_is_named(tmp_path, harm):
    sound, copy = tmp_path / "sound", tmp_path / "copy"
    ooc.solve(SMALL, scratch=sound, max_iterations=2)
    assert len(files(sound)) >= 7
    for file in files(sound):
        shutil.rmtree(copy, ignore_errors=True)
        harmed = shutil.copytree(sound, copy) / file.relative_to(sound)
        HARMS[harm](harmed)
        if (harm, file.name) == ("deleted", "checkpoint.json"):  # as if none was ever committed
            assert ooc.solve(SMALL, scratch=copy, resume=True).resumed_from is None
            continue
        with pytest.raises(DamageError) as error:
            ooc.solve(SMALL, scratch=copy, resume=True)
        assert str(harmed) in str(error.value)
        assert "--overwrite" in str(error.value)
    assert ooc.solve(SMALL, scratch=copy, overwrite=True).status == "optimal"


@pytest.mark.parametrize("harm", HARMS)
def test_harm_to_a_problem_fails_the_command(cli, tmp_path, harm):
    ooc.write_problem(PROBLEM, tmp_path / "store")
    chunk = next(file for file in files(tmp_path / "store" / "classes") if file.suffix != ".json")
    HARMS[harm](chunk)
    failed = cli("solve", tmp_path / "store", "--json")
    assert failed.code == 1
    assert list(failed.json) == ["error"]
    assert str(chunk) in failed.json["error"]


def test_harm_to_scratch_during_a_solve_is_named_and_the_checkpoint_survives(tmp_path, streaming):
    def harm(iteration):
        if iteration == 3:
            _flip(next(tmp_path.glob("*/run-0/data/c.0")))

    with pytest.raises(DamageError, match=r"data/c\.0 is damaged"):
        watched(PROBLEM, harm, scratch=tmp_path)
    result = ooc.solve(PROBLEM, scratch=tmp_path, resume=True)
    assert (result.status, result.resumed_from) == ("optimal", 3)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"version": 4}, ooc.RefusedError, "format version 4"),
        ({"iterate": "../../elsewhere"}, DamageError, "names no iterate"),
        ({"iteration": "2"}, DamageError, "names no iterate"),
    ],
)
def test_a_manifest_with_a_right_checksum_is_still_checked(tmp_path, change, error, words):
    ooc.solve(SMALL, scratch=tmp_path, max_iterations=2)
    (manifest,) = tmp_path.glob("*/checkpoint.json")
    content = json.loads(manifest.read_text())
    del content["crc32c"]
    manifest.write_text(json.dumps(seal(content | change)))
    before = files(tmp_path)
    with pytest.raises(error, match=words):
        ooc.solve(SMALL, scratch=tmp_path, resume=True)
    assert files(tmp_path) == before


def _fill_disk(monkeypatch, writes_left):
    """The disk takes this many more writes, of which the last only in part."""
    write, left = os.pwritev, [writes_left]

    def limited(descriptor, buffers, offset):
        left[0] -= 1
        if left[0] < 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(descriptor, buffers if left[0] else [buffers[0][:1]], offset)

    monkeypatch.setattr(os, "pwritev", limited)


@pytest.mark.parametrize("is_streaming", [False, True], ids=["in RAM", "streaming"])
@pytest.mark.slow
def test_a_disk_that_fills_at_any_write_leaves_a_usable_checkpoint(
    tmp_path, monkeypatch, request, is_streaming
):
    if is_streaming:
        request.getfixturevalue("streaming")
    monkeypatch.setattr(checkpoint.Checkpoints, "is_due", lambda *_: True)
    for writes in range(0, 30, 5) if is_streaming else range(0, 6, 2):
        logged, out = [], tmp_path / str(writes)
        with monkeypatch.context() as patch, pytest.raises(DiskFullError, match=f"{out}.*the disk is full"):
            watched(SMALL, lambda at: logged.append(at) or (at == 2 and _fill_disk(patch, writes)), out=out)  # noqa: B023
        result = ooc.solve(SMALL, out=out, resume=True)
        assert (result.status, result.resumed_from) == ("optimal", logged[-1])


@pytest.mark.slow
def test_a_disk_too_full_for_the_result_keeps_the_last_iterate(cli, python, tmp_path):
    """The kernel's limit on the size of a file gives the same error as a full disk."""
    store, out = tmp_path / "store", tmp_path / "out"
    ooc.write_problem(PROBLEM, store)
    assert cli("solve", store, "--out", out, "--max-iterations", 4).code == 4
    limited = (
        "import resource, sys; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000));"
        "from ooc_solver.cli import main; sys.exit(main())"
    )
    failed = python("-B", "-c", limited, "solve", store, "--out", out, "--resume", "--json")
    assert failed.code == 1
    assert "the disk is full" in failed.json["error"]
    assert "Traceback" not in failed.stderr
    done = cli("solve", store, "--out", out, "--resume", "--json")
    assert (done.code, done.json["resumed_from"]) == (0, 4)


def test_a_disk_that_is_too_small_is_refused_before_any_work(tmp_path, streaming, monkeypatch):
    monkeypatch.setattr(Folder, "free_bytes", lambda _: 1000)
    with pytest.raises(ooc.BudgetError, match="of disk"):
        ooc.solve(PROBLEM, out=tmp_path / "out")
    assert not any(tmp_path.iterdir())


def test_scratch_does_not_grow_with_iterations_and_goes_after_success(tmp_path, streaming):
    sizes = []

    def measure(_):
        sizes.append({file: file.stat().st_size for file in tmp_path.glob("*/run-0/*/*")})

    result = watched(PROBLEM, measure, scratch=tmp_path, tol=1e-8)
    assert result.status == "optimal"
    assert len(sizes) > 10
    # Each planned vector comes into use when it is first needed, and no file ever grows.
    assert all(earlier.items() <= later.items() for earlier, later in pairwise(sizes))
    assert {file.parent.name for file in sizes[-1].keys() - sizes[0].keys()} <= streaming[-1].resident.keys()
    assert not any(tmp_path.iterdir())


def test_temporary_scratch_goes_even_if_a_killed_process_left_it(tmp_path, streaming, monkeypatch):
    monkeypatch.setattr(machine, "temporary_root", lambda: tmp_path)
    with folders.temporary_folder() as abandoned:
        pass
    (abandoned / "data").mkdir(parents=True)
    result = ooc.solve(SMALL)
    assert result.root.values["ORDER"] == pytest.approx(20, rel=1e-4)
    del result
    gc.collect()
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("error", [MemoryError(), ooc.StorageError("lost")], ids=["memory", "storage"])
@pytest.mark.parametrize("problem", [SMALL, disagreeing()], ids=["optimal", "infeasible"])
def test_a_failure_in_any_pass_is_never_a_verdict(tmp_path, monkeypatch, problem, error):
    run, passes, failing = Scheduler.run, [0], [None]

    def fragile(*arguments, **options):
        passes[0] += 1
        if passes[0] == failing[0]:
            raise error
        return run(*arguments, **options)

    monkeypatch.setattr(Scheduler, "run", fragile)
    status, total = ooc.solve(problem).status, passes[0]
    for failing[0] in (1, total // 3, 2 * total // 3, total - 1, total):
        passes[0], out = 0, tmp_path / str(failing[0])
        with pytest.raises(type(error)):
            ooc.solve(problem, out=out)
        with pytest.raises(ooc.RefusedError, match="unfinished"):
            ooc.open_result(out)
    failing[0] = None
    result = ooc.solve(problem, out=out, resume=True)
    assert result.status == status
    assert result.resumed_from > 0


@pytest.mark.parametrize("flags", [[], ["--resume"], ["--overwrite"]], ids=["plain", "resume", "overwrite"])
@pytest.mark.parametrize("place", ["out", "scratch"])
def test_a_second_solve_in_one_folder_is_refused(cli, hydro, tmp_path, streaming, place, flags):
    second = []

    def intrude(iteration):
        if iteration == 2:
            second.append(cli("solve", *hydro, f"--{place}", tmp_path, *flags))

    first = watched(SMALL, intrude, **{place: tmp_path})
    assert second[0].code == 2
    assert "is in use" in second[0].stderr
    assert first.status == "optimal"
    assert ooc.verify(SMALL, first).ok
