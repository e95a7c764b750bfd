"""Signals, limits, checkpoints and resuming."""

import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
import types

import pytest

import ooc_solver as ooc
from cases.support import least_memory, network, newsvendor, script, watched
from ooc_solver.runtime import plan as planning
from ooc_solver.solver import checkpoint, stopping
from ooc_storage import Records

PROBLEM = network()


@pytest.fixture(scope="module")
def unbroken():
    return ooc.solve(PROBLEM, threads=1)


@pytest.fixture(params=["in RAM", "streaming"])
def either_way(request):
    if request.param == "streaming":
        request.getfixturevalue("streaming")


def assert_true_residuals(problem, result):
    found = ooc.verify(problem, result)
    assert not found.ok
    for name in ("objective", "dual_objective", "gap", "primal_residual", "dual_residual"):
        assert getattr(result, name) == pytest.approx(getattr(found, name), rel=1e-9, abs=1e-13)


def assert_resumes(out, iteration, unbroken, **options):
    result = ooc.solve(PROBLEM, out=out, resume=True, **{"threads": 1} | options)
    assert (result.status, result.resumed_from) == ("optimal", iteration)
    assert result.objective == pytest.approx(unbroken.objective, rel=2e-6)
    assert abs(result.iterations - unbroken.iterations) <= 1
    assert ooc.verify(PROBLEM, out).ok
    assert not (out / "checkpoint").exists()


@pytest.mark.parametrize("limit", [0, 5])
def test_the_limit_on_iterations(tmp_path, either_way, unbroken, limit):
    stopped = ooc.solve(PROBLEM, out=tmp_path, max_iterations=limit)
    assert (stopped.status, stopped.iterations) == ("iteration_limit", limit)
    assert_true_residuals(PROBLEM, ooc.open_result(tmp_path))
    again = ooc.solve(PROBLEM, out=tmp_path, max_iterations=limit, resume=True)
    assert (again.status, again.iterations, again.resumed_from) == ("iteration_limit", limit, limit)
    assert_resumes(tmp_path, limit, unbroken)


@pytest.mark.parametrize("ticks", [0, 157])
def test_the_time_limit_ends_even_a_pass(tmp_path, either_way, unbroken, monkeypatch, ticks):
    """The clock gains a second each time that it is read, which is before the work on each segment."""
    clock = itertools.count()
    monkeypatch.setattr(stopping, "time", types.SimpleNamespace(monotonic=lambda: next(clock)))
    stopped = ooc.solve(PROBLEM, out=tmp_path, time_limit=ticks, threads=1)
    assert stopped.status == "time_limit"
    assert stopped.seconds <= ticks + 6
    if ticks > 100:
        assert_true_residuals(PROBLEM, stopped)
        again = ooc.solve(PROBLEM, out=tmp_path, time_limit=0, resume=True)
        assert (again.status, again.objective) == ("time_limit", pytest.approx(stopped.objective))
    assert_resumes(tmp_path, stopped.iterations if ticks > 100 else None, unbroken)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_a_signal_ends_the_command_with_a_point_and_a_checkpoint(tmp_path, number):
    store, out, problem = tmp_path / "store", tmp_path / "out", network(stages=3, suppliers=60, customers=90)
    ooc.write_problem(problem, store)
    budget = least_memory(store) if number == signal.SIGTERM else 2**32
    # A shell's background jobs inherit an ignored SIGINT.
    command = ["env", "--default-signal=INT", sys.executable, "-m", "ooc_solver", "solve", store, "--json"]
    command += ["--out", out, "--memory", str(budget), "--tol", "1e-12"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.startswith("   1 "))
        process.send_signal(number)
        log, summary = process.stderr.read(), json.loads(process.stdout.read())
    assert (process.returncode, summary["status"]) == (4, "interrupted")
    assert "Traceback" not in log
    assert_true_residuals(store, ooc.open_result(out))
    resumed = ooc.solve(store, out=out, resume=True)
    assert (resumed.status, resumed.resumed_from) == ("optimal", summary["iterations"])


def test_a_signal_is_heard_within_the_iteration_and_the_handlers_return(tmp_path, either_way, unbroken):
    before = signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)
    stopped = watched(PROBLEM, lambda at: at == 4 and os.kill(os.getpid(), signal.SIGTERM), out=tmp_path)
    assert (stopped.status, stopped.iterations) == ("interrupted", 4)
    assert (signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)) == before
    assert_resumes(tmp_path, 4, unbroken)


@pytest.mark.slow
def test_a_sample_of_the_kill_study(capsys):
    assert script("kill_study").main(["--kills", "2", "--suppliers", "30"]) == 0
    assert capsys.readouterr().out.startswith("2 kills")


@pytest.mark.slow
def test_a_crash_at_any_sync_or_rename_loses_no_iteration(tmp_path, streaming, monkeypatch):
    """The folder is copied as each of those calls finds it, which is what SIGKILL would leave."""
    problem, out, logged, copies = newsvendor([0.5, 0.5], [10, 20]), tmp_path / "out", [0], {}

    def copying(call):
        def copy_first(*arguments):
            state = tuple((path, path.stat().st_mtime_ns) for path in sorted(out.rglob("*")))
            if state not in copies and (logged[-1] < 1 or logged[-1] == whole.iterations):
                copies[state] = shutil.copytree(out, tmp_path / str(len(copies))), logged[-1]
            return call(*arguments)

        return copy_first

    whole = ooc.solve(problem, tol=0.5)
    monkeypatch.setattr(checkpoint.Checkpoints, "is_due", lambda *_: True)
    with monkeypatch.context() as patch:
        for name in ("fsync", "replace"):
            patch.setattr(os, name, copying(getattr(os, name)))
        watched(problem, logged.append, out=out, tol=0.5)
    assert len(copies) > 12
    for copy, iteration in copies.values():
        result = ooc.solve(problem, out=copy, resume=True, tol=0.5)
        assert (result.resumed_from or 0) >= iteration
        assert (result.status, result.objective) == ("optimal", pytest.approx(whole.objective, rel=1e-9))
        assert not (copy / "checkpoint").exists()


@pytest.mark.slow
def test_resuming_with_another_budget_and_other_threads(tmp_path, unbroken, monkeypatch):
    monkeypatch.setattr(planning, "SHORTEST_TASK", 1)
    least = least_memory(PROBLEM)
    plans = [dict(memory=least, threads=1), dict(memory="4GiB", threads=2), dict(memory=least + 9000)]
    assert [ooc.plan(PROBLEM, **plan)["threads"] for plan in plans] == [1, 2, 1]
    assert [ooc.plan(PROBLEM, **plan)["scratch_bytes"] > 0 for plan in plans] == [True, False, True]
    for done, plan in enumerate(plans):
        result = ooc.solve(PROBLEM, out=tmp_path, resume=True, max_iterations=done + 1, **plan)
        assert (result.resumed_from, result.iterations) == (done or None, done + 1)
    assert_resumes(tmp_path, 3, unbroken)


@pytest.mark.slow
def test_resume_can_always_be_passed(tmp_path, unbroken):
    assert ooc.solve(PROBLEM, resume=True).resumed_from is None
    assert_resumes(tmp_path, None, unbroken)
    finished = ooc.solve(PROBLEM, out=tmp_path, resume=True)
    assert finished.resumed_from == finished.iterations
    tighter = ooc.solve(PROBLEM, out=tmp_path, resume=True, tol=1e-9)
    assert tighter.status == "optimal"
    assert tighter.gap <= 1e-9


@pytest.mark.parametrize("place", ["out", "scratch"])
def test_a_checkpoint_is_refused_once_the_probabilities_change(tmp_path, place):
    first, second = newsvendor([0.5, 0.5], [10, 20]), newsvendor([0.75, 0.25], [10, 20])
    ooc.solve(first, max_iterations=2, **{place: tmp_path})
    with pytest.raises(ooc.InputError, match="belongs to another problem"):
        ooc.solve(second, resume=True, **{place: tmp_path})
    with pytest.raises(ooc.RefusedError, match="overwrite"):
        ooc.solve(first, **{place: tmp_path})
    assert ooc.solve(first, resume=True, max_iterations=3, **{place: tmp_path}).resumed_from == 2
    assert ooc.solve(second, overwrite=True, **{place: tmp_path}).objective == pytest.approx(-20, rel=1e-5)


@pytest.mark.parametrize("save_seconds", [0.001, 0.2, 2.0])
def test_a_solve_in_ram_spends_under_5_percent_on_checkpoints(tmp_path, monkeypatch, save_seconds):
    """On a clock where an iteration takes 20 times as long as a save, or half a second."""
    now, saves, persist = [0.0], [], Records.persist

    def slow_persist(records, path=None):
        if path is not None:
            now[0] += save_seconds
            saves.append(now[0])
        persist(records, path)

    def iteration(_):
        now[0] += max(0.5, 20 * save_seconds)

    monkeypatch.setattr(Records, "persist", slow_persist)
    monkeypatch.setattr(checkpoint, "time", types.SimpleNamespace(monotonic=lambda: now[0]))
    result = watched(PROBLEM, iteration, scratch=tmp_path, tol=1e-8)
    assert 3 <= len(saves) <= result.iterations / 2 + 1
    assert len(saves) * save_seconds < 0.05 * now[0]
