"""Optima and duals against HiGHS and Clarabel on the extensive form, in RAM and streamed."""

import pytest

import ooc_solver as ooc
from ooc_solver.runtime import plan as planning
from oracle import assert_optimal, reference
from trees import random_tree

SND = dict(stages=3, branches=2, operational=3, plants=4, suppliers=8, customers=12)
RM = dict(stages=3, branches=3, products=24, resources=6)
GENERATED = {
    "snd": lambda: ooc.generate_snd(**SND),
    "snd quadratic": lambda: ooc.generate_snd(**SND, quadratic=True),
    "snd distinct": lambda: ooc.generate_snd(**SND, distinct=True),
    "rm": lambda: ooc.generate_rm(**RM),
    "rm tight": lambda: ooc.generate_rm(**RM, tight=True),
    "inventory": lambda: ooc.generate_inventory(stages=4, branches=3, items=5),
}


def assert_solved(problem, **options):
    result = ooc.solve(problem, tol=1e-8, **options)
    status, optimum = reference(problem)
    assert result.status == status == "optimal"
    assert result.objective == pytest.approx(optimum, rel=1e-6, abs=1e-6)
    assert assert_optimal(problem, result.solution) == pytest.approx(result.objective, rel=1e-9, abs=1e-9)
    return result


def least_memory(problem):
    return ooc.plan(problem)["minimum_memory_bytes"]


@pytest.fixture
def eager_threads(monkeypatch):
    """The plan would leave a small problem to one thread."""
    monkeypatch.setattr(planning, "SHORTEST_TASK", 1)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("quadratic", [False, True], ids=["lp", "qp"])
@pytest.mark.parametrize("seed", range(8))
def test_random_tree_in_ram(eager_threads, seed, quadratic, threads):
    problem = random_tree(seed, quadratic=quadratic, size=1 + seed % 3)
    assert ooc.plan(problem, threads=threads)["threads"] == threads
    assert assert_solved(problem, threads=threads).bytes_written == 0


@pytest.mark.parametrize("quadratic", [False, True], ids=["lp", "qp"])
@pytest.mark.parametrize("seed", range(100, 105))
def test_random_tree_streamed(seed, quadratic):
    problem = random_tree(seed, quadratic=quadratic, size=2)
    assert assert_solved(problem, memory=least_memory(problem)).bytes_written > 0


@pytest.mark.parametrize("quadratic", [False, True], ids=["lp", "qp"])
@pytest.mark.parametrize("seed", range(200, 202))
@pytest.mark.slow
def test_random_tree_streamed_on_two_threads(eager_threads, seed, quadratic):
    problem = random_tree(seed, quadratic=quadratic, size=2, stages=3)
    low, high = least_memory(problem), 2**32
    while high - low > 1:  # the least budget that affords a second thread
        middle = (low + high) // 2
        has_two = ooc.plan(problem, memory=middle, threads=2)["threads"] == 2
        low, high = (low, middle) if has_two else (middle, high)
    assert ooc.plan(problem, memory=high, threads=2)["threads"] == 2
    assert assert_solved(problem, memory=high, threads=2).bytes_written > 0


@pytest.mark.parametrize("name", GENERATED)
def test_generated(name):
    assert_solved(GENERATED[name]())


@pytest.mark.parametrize("name", GENERATED)
def test_generated_streamed_from_a_store(name, tmp_path):
    ooc.write_problem(GENERATED[name](), tmp_path / "store")
    problem = ooc.open_problem(tmp_path / "store")
    result = assert_solved(problem, memory=least_memory(problem), out=tmp_path / "result")
    assert result.bytes_written > 0
    assert ooc.verify(tmp_path / "store", tmp_path / "result").ok
