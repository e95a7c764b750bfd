"""Memory, tasks and threads, by counts and never by the clock."""

import os
import tracemalloc

import pytest
import threadpoolctl

import ooc_solver as ooc
from cases.support import files, least_memory, network, watched
from ooc_solver.runtime import machine
from ooc_solver.runtime import plan as planning
from ooc_solver.runtime.visit import PassVisitor
from ooc_solver.sizes import MIB
from ooc_storage import Folder


@pytest.fixture
def tasks(monkeypatch):
    """Gains an entry with each task. A test may put a function first, for the tasks to call."""
    seen = []

    def counted(method):
        def task(*arguments):
            seen.append(seen[0]() if seen and callable(seen[0]) else None)
            return method(*arguments)

        return task

    for name in ("descend", "ascend", "traverse"):
        monkeypatch.setattr(PassVisitor, name, counted(getattr(PassVisitor, name)))
    return seen


def test_a_tree_of_more_than_2_to_the_31_variables_is_planned_exactly():
    stages, branches, items = 9, 10, 20
    one_stage, problem = ooc.generate_inventory(1, 1, items), ooc.generate_inventory(stages, branches, items)
    plan, nodes = ooc.plan(problem, memory="4GiB"), (branches**stages - 1) // (branches - 1)
    assert (plan["nodes"], plan["scenarios"]) == (nodes, branches ** (stages - 1))
    assert plan["variables"] == nodes * ooc.info(one_stage)["variables"] > 2**31
    assert plan["constraints"] == nodes * ooc.info(one_stage)["constraints"]
    assert plan["projected_memory_bytes"] <= 2**32
    assert plan["scratch_bytes"] > 3 * 8 * plan["variables"]


@pytest.mark.slow
def test_ten_times_the_tree_takes_the_same_memory_and_ten_times_the_work(
    tmp_path, tasks, monkeypatch, streaming
):
    monkeypatch.setattr(Folder, "chunk_bytes", 2**16)  # so that the small tree fills its result's chunks too
    small, large = (network(branches=b, operational=10, suppliers=60, customers=120) for b in (4, 49))
    assert ooc.info(large)["nodes"] == 10 * ooc.info(small)["nodes"]
    budget, figures = least_memory(large) + 2 * MIB, []
    ooc.solve(network(), scratch=tmp_path, memory=least_memory(network()), max_iterations=0)  # for imports
    for problem in (small, large):
        tasks.clear()
        tracemalloc.start()
        result = ooc.solve(problem, memory=budget, out=tmp_path / str(len(figures)), max_iterations=1)
        figures.append(
            (tracemalloc.get_traced_memory()[1], len(tasks), result.bytes_read + result.bytes_written)
        )
        tracemalloc.stop()
    (small_peak, small_tasks, small_bytes), (large_peak, large_tasks, large_bytes) = figures
    assert large_peak <= small_peak + MIB < large_bytes / 10
    assert 5 < large_tasks / small_tasks < 15
    assert 7 < large_bytes / small_bytes < 15


@pytest.mark.slow
def test_a_large_budget_makes_no_scratch_and_gives_the_same_answer(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "temporary_root", lambda: tmp_path)
    problem, roomy_files, tight_files = network(), [], []
    roomy = watched(problem, lambda _: roomy_files.extend(tmp_path.iterdir()), memory="8GiB", tol=1e-8)
    tight = watched(
        problem, lambda _: tight_files.extend(files(tmp_path)), memory=least_memory(problem), tol=1e-8
    )
    assert (roomy_files, roomy.bytes_written) == ([], 0)
    assert tight_files
    assert roomy.status == tight.status == "optimal"
    assert roomy.objective == pytest.approx(tight.objective, rel=2e-8)
    assert dict(roomy.root.values) == pytest.approx(dict(tight.root.values), rel=1e-4, abs=1e-4)


@pytest.mark.slow
def test_files_requests_and_tasks_follow_the_bytes_of_100000_tiny_nodes(tmp_path, tasks, monkeypatch):
    store, out, requests, read = tmp_path / "store", tmp_path / "out", [], os.preadv
    ooc.write_problem(ooc.generate_inventory(6, 10, items=1, limits=0), store)
    monkeypatch.setattr(os, "preadv", lambda *arguments: requests.append(None) or read(*arguments))
    result = ooc.solve(store, memory=least_memory(store) + 16 * MIB, out=out, max_iterations=1, threads=1)
    moved = (result.bytes_read + result.bytes_written) / MIB
    assert result.nodes > 100_000
    assert moved > 100
    assert len(tasks) < 2 * moved
    assert len(requests) < 20 * moved
    assert len(files(tmp_path)) < 300


def test_four_workers_hold_blas_to_one_thread_whatever_it_started_with(tasks, monkeypatch):
    monkeypatch.setattr(planning, "SHORTEST_TASK", 1)
    problem = network()
    ooc.solve(problem, max_iterations=0)  # loads every BLAS
    pools = threadpoolctl.ThreadpoolController().select(user_api="blas")
    assert ooc.plan(problem, threads=4)["threads"] == 4
    tasks[:] = [lambda: max(pool["num_threads"] for pool in pools.info())]
    with pools.limit(limits=4):
        assert tasks[0]() == 4
        ooc.solve(problem, threads=4, max_iterations=2)
        assert tasks[0]() == 4
    assert set(tasks[1:]) == {1}
