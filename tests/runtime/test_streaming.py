"""Streaming with a short page cache, the room of an idle compiler, and commits that skip iterations."""

import errno
import os
import shutil
import threading
from dataclasses import replace

import numpy as np
import pytest

import ooc_solver as ooc
from cases.support import network, solved, watched
from ooc_solver.ipm import method, termination
from ooc_solver.ipm import planning as ipm_planning
from ooc_solver.options import Options
from ooc_solver.runtime import machine
from ooc_solver.runtime import plan as planning
from ooc_solver.runtime.streaming import BufferPool
from ooc_solver.sizes import KIB, MIB
from ooc_solver.solver import checkpoint
from ooc_solver.solver.planning import plan_best
from ooc_storage import PAGE_BYTES, DamageError, DiskFullError, Records

PROBLEM = network(stages=3, branches=2)
DIRECT = frozenset({"data", "factor", "iterate-0", "iterate-1", "iterate-2"})


@pytest.fixture
def stream(monkeypatch):
    """Put all vectors on the disk in small chunks, or all but a share of one iterate."""
    ooc.solve(network(), max_iterations=0)  # compiling solves a tree too, which has no scratch

    def choose(streaming, share=0.0):
        def adapt(planner, plan, *_):
            resident = dict.fromkeys(plan.resident, 0) | {
                "iterate-0": int(share * plan.resident["iterate-0"])
            }
            arena = plan.arena_bytes + PAGE_BYTES * len(resident)
            return replace(plan, resident=resident, scratch_bytes=1, arena_bytes=arena, streaming=streaming)

        monkeypatch.setattr(planning.Planner, "for_this_process", adapt)
        monkeypatch.setattr(planning, "SHORTEST_TASK", 1)
        monkeypatch.setattr(ipm_planning, "LARGEST_CHUNK", 32 * KIB)

    return choose


@pytest.fixture
def movers(monkeypatch):
    """The kinds of thread that read or wrote records."""
    names = set()

    def noting(call):
        def noted(*arguments):
            names.add(threading.current_thread().name.split("_")[0])
            return call(*arguments)

        return noted

    for name in ("read", "write"):
        monkeypatch.setattr(Records, name, noting(getattr(Records, name)))
    return names


@pytest.mark.parametrize("threads", [1, 3])
def test_the_answer_does_not_depend_on_how_records_move(stream, movers, threads):
    options = dict(threads=threads, max_iterations=3)
    stream(None)
    plain = ooc.solve(PROBLEM, **options)
    for pool, direct in ((0, DIRECT), (24 * KIB, frozenset()), (MIB, DIRECT)):
        movers.clear()
        stream(planning.Streaming(pool, direct), share=0.5)
        result = ooc.solve(PROBLEM, **options)
        assert (result.objective, result.gap) == (plain.objective, plain.gap)
        assert ({"ooc-reader", "ooc-writer"} <= movers) == (pool > 0)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith(("ooc-r", "ooc-wr"))]


def test_a_solve_past_the_page_cache_is_optimal(stream):
    stream(planning.Streaming(MIB, DIRECT))
    solved(network(), threads=2, tol=1e-7)


@pytest.mark.parametrize("failure", [DiskFullError, DamageError])
def test_a_failure_on_another_thread_ends_the_solve_with_a_checkpoint(tmp_path, monkeypatch, stream, failure):
    stream(planning.Streaming(MIB, DIRECT))
    name, thread = ("pwritev", "ooc-writer") if failure is DiskFullError else ("preadv", "ooc-reader")
    usual = getattr(os, name)

    def failing(*arguments):
        if not threading.current_thread().name.startswith(thread):
            return usual(*arguments)
        if failure is DiskFullError:
            raise OSError(errno.ENOSPC, "No space left on device")
        return 0

    with monkeypatch.context() as patch, pytest.raises(failure, match=tmp_path.name):
        watched(PROBLEM, lambda at: at == 2 and patch.setattr(os, name, failing), out=tmp_path, threads=2)
    assert ooc.solve(PROBLEM, out=tmp_path, resume=True, max_iterations=3).resumed_from == 2


@pytest.mark.parametrize("best_stays", [False, True])
def test_a_commit_survives_the_iterations_before_the_next(tmp_path, monkeypatch, stream, best_stays):
    """No commit is ever due but the first. A best point that falls behind takes the third iterate."""
    stream(None, share=0.6)
    monkeypatch.setattr(checkpoint, "COST_SHARE", 0.0)
    monkeypatch.setattr(checkpoint, "FREE_SECONDS", 0.0)
    observe, seen = termination.Monitor.observe, []

    def keep_the_first_best(monitor, point):
        observe(monitor, point)
        seen.append(point)
        monitor.best = seen[0]

    options, out = dict(threads=2), tmp_path / "out"
    with monkeypatch.context() as patch:
        if best_stays:
            patch.setattr(termination.Monitor, "observe", keep_the_first_best)
        crash = lambda at: at == 4 and shutil.copytree(out, tmp_path / "crashed")  # noqa: E731
        watched(PROBLEM, crash, out=out, max_iterations=4, **options)
    resumed = ooc.solve(PROBLEM, out=tmp_path / "crashed", resume=True, max_iterations=4, **options)
    assert resumed.resumed_from == (4 if best_stays else 0)
    whole = ooc.solve(PROBLEM, max_iterations=4, **options)
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-9)


def test_commits_without_a_copy_keep_to_their_share_of_the_time(tmp_path, monkeypatch, stream):
    """On a clock where an iteration takes ten times as long as a commit."""
    stream(None)
    now, commits, persist = [0.0], [], Records.persist

    def slow_persist(records, path=None):
        if path is not None:
            now[0] += 1
            commits.append(now[0])
        persist(records, path)

    monkeypatch.setattr(Records, "persist", slow_persist)
    monkeypatch.setattr(checkpoint, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    watched(PROBLEM, lambda _: now.append(now.pop() + 10), scratch=tmp_path)
    assert 3 <= len(commits) <= 2 + 0.03 * now[0]


def test_the_plan_follows_the_page_cache_and_the_compiler(monkeypatch):
    problem, plans = ooc.generate_snd(3, 4, 20, 20, 100, 400), []
    budget = ooc.plan(problem)["minimum_memory_bytes"] + 48 * MIB
    for is_idle, free in ((False, 2**40), (False, budget + 150 * MIB), (False, 0), (True, 2**40)):
        monkeypatch.setattr(method, "will_not_compile", lambda _, is_idle=is_idle: is_idle)
        monkeypatch.setattr(machine, "free_memory", lambda free=free: free)
        _, chosen = plan_best(problem, Options.of(budget, 1))
        assert sum(chosen.expected_components().values()) <= budget
        plans.append(chosen.plan)
    ample, short, useless, idle = plans
    assert ample.streaming is None and 0 < short.streaming.pool_bytes < short.components["streaming"]
    assert (
        "iterate-1" in short.streaming.direct
        and "iterate-0" in useless.streaming.direct - short.streaming.direct
    )
    assert idle.chunk_bytes == ample.chunk_bytes == useless.chunk_bytes
    assert idle.components["vectors"] == ample.components["vectors"] + planning.COMPILER
    monkeypatch.setattr(method, "will_not_compile", lambda kernels: kernels != method.WARM_START)
    chosen.start_from(None)
    assert chosen.plan.components == ample.components


def test_the_pool_never_hands_out_a_page_twice():
    pool, held, rng = BufferPool(16 * PAGE_BYTES), [], np.random.default_rng(0)
    for mark in range(500):
        if buffer := pool.take(int(rng.integers(1, 2000)), np.dtype(float)):
            assert buffer.array.ctypes.data % PAGE_BYTES == 0
            buffer.array.fill(mark)
            held.append((mark, buffer))
        else:
            own, buffer = held.pop(rng.integers(len(held)))
            assert (buffer.array == own).all()
            pool.give_back(buffer)
    for _, buffer in held:
        pool.give_back(buffer)
    assert pool.take(16 * PAGE_BYTES, np.dtype(np.uint8))
