"""Infeasible and unbounded models: the verdict, its message and its certificate."""

import re
from dataclasses import replace

import numpy as np
import pytest

import ooc_solver as ooc
from cases.support import least_memory, newsvendor_nodes, node, proven, solved
from ooc_solver.model.nodes import Node, from_nodes
from ooc_solver.model.solution import Values
from ooc_solver.results.result import Result

INF = np.inf
EARLY = 60  # iterations, of a limit of 500


def _needs(name, probability, **limits):
    return Node(name, "root", probability, T=[[1.0]], row_names=["NEED"], **limits)


def disagreeing(low=2.0, high=1.0, probabilities=(0.4, 0.3, 0.3)):
    leaves = [
        _needs("greedy", probabilities[0], row_lower=[low]),
        _needs("modest", probabilities[1], row_upper=[high]),
        _needs("easy", probabilities[2], row_upper=[50.0]),
    ]
    return from_nodes([Node("root", cost=[1.0]), *leaves])


def with_idle_column(cost=1.0, probabilities=(0.5, 0.5)):
    root, first, second = newsvendor_nodes(probabilities, [10, 20])
    columns = dict(cost=[-3.0, cost], lower=[0.0, -INF], column_names=["SELL", "IDLE"])
    return from_nodes([root, first, replace(second, W=[[1.0, 0.0], [1.0, 0.0]], **columns)])


@pytest.mark.parametrize(
    "limits",
    [
        dict(lower=[1.0], upper=[0.0]),
        dict(W=[[1.0]], row_lower=[1.0], row_upper=[0.0]),
        dict(W=[[1.0]], row_lower=[1.0], upper=[0.0]),
        dict(W=[[1.0], [1.0]], lower=[-INF], row_lower=[1.0, -INF], row_upper=[INF, 0.0]),
    ],
    ids=["bounds", "one row", "row and bound", "two rows"],
)
def test_a_root_that_contradicts_itself(limits):
    root, *leaves = newsvendor_nodes([0.5, 0.5], [10, 20])
    result = proven(from_nodes([replace(root, **limits), *leaves]), "infeasible")
    assert result.iterations <= EARLY
    assert result.message.split(" of node ")[1].startswith("'root'")


def test_one_leaf_in_1000_asks_too_much():
    def leaf(number):
        rows = dict(row_lower=[-INF, 101 if number == 637 else 40 + number % 50], row_upper=[0, INF])
        matrices = dict(W=[[1.0], [1.0]], T=[[-1.0], [0.0]], row_names=["CAPACITY", "DEMAND"])
        return Node(f"leaf{number}", f"region{number // 100}", 0.01, cost=[1.0], **matrices, **rows)

    regions = [
        Node(f"region{r}", "root", 0.1, cost=[1.0], W=[[1.0]], T=[[-1.0]], row_upper=[0.0]) for r in range(10)
    ]
    problem = from_nodes([Node("root", cost=[1.0], upper=[100.0]), *regions, *map(leaf, range(1000))])
    result = proven(problem, "infeasible")
    assert result.iterations <= EARLY
    assert "'DEMAND'" in result.message
    assert "[path 'root' > 'region6' > 'leaf637']" in result.message
    assert result.message.count("node 'leaf") == 1


@pytest.mark.parametrize("probabilities", [(0.4, 0.3, 0.3), (1e-12, 0.0, 1.0)], ids=["likely", "unlikely"])
def test_two_leaves_disagree(probabilities):
    result = proven(disagreeing(probabilities=probabilities), "infeasible")
    assert result.iterations <= EARLY
    assert "row 'NEED' of node 'greedy'" in result.message
    assert "row 'NEED' of node 'modest'" in result.message
    assert "easy" not in result.message


def test_a_narrow_conflict_is_found_and_a_single_point_is_no_conflict():
    proven(disagreeing(1.0001, 1.0), "infeasible")
    solved(disagreeing(1.0, 1.0), 1)


@pytest.mark.parametrize("probability", [0.5, 1e-9])
@pytest.mark.parametrize("cost", [1.0, -1e-3])
def test_a_free_column_with_a_cost_and_no_row(cost, probability):
    problem = with_idle_column(cost, (1 - probability, probability))
    result = proven(problem, "unbounded")
    assert result.iterations <= EARLY
    assert "column 'IDLE' of node 'leaf1'" in result.message
    assert cost * node(problem, result, "leaf1").ray["IDLE"] < 0


def test_a_leaf_of_probability_zero_gains_nothing():
    solved(with_idle_column(probabilities=(1.0, 0.0)), -20)


def test_a_ray_in_an_infeasible_model_is_no_verdict():
    root = Node("root", cost=[1.0, -1.0], upper=[1.0, INF], W=[[1.0, 0.0]], row_lower=[2.0])
    proven(from_nodes([root]), "infeasible")


def test_curvature_stops_one_ray_and_not_another():
    def root(cost):
        return from_nodes([Node("root", cost=cost, lower=-INF, Q=[[1.0, -1.0], [-1.0, 1.0]])])

    solved(root([1.0, -1.0]), -0.5)
    proven(root([1.0, 0.0]), "unbounded")


@pytest.mark.parametrize(
    ("problem", "status"), [(disagreeing(), "infeasible"), (with_idle_column(), "unbounded")]
)
def test_the_commands_save_and_check_a_certificate(cli, tmp_path, problem, status):
    store, out = tmp_path / "store", tmp_path / "out"
    ooc.write_problem(problem, store)
    for flags in ([], ["--resume"]):
        done = cli("solve", store, "--out", out, "--json", *flags)
        assert (done.code, done.json["status"], done.json["objective"]) == (3, status, None)
        assert not (out / "checkpoint").exists()
    done = cli("verify", store, out, "--json")
    assert (done.code, done.json["ok"]) == (0, True)
    assert status in done.json["message"]


class _Altered:
    def __init__(self, solution, alter):
        self._solution, self._alter = solution, alter

    def read(self, segment):
        return Values(*self._alter(*self._solution.read(segment)))


@pytest.mark.parametrize(
    ("problem", "status", "alter"),
    [
        (disagreeing(), "infeasible", lambda x, y, z: (x, 0 * y, 0 * z)),
        (disagreeing(), "infeasible", lambda x, y, z: (x, -y, -z)),
        (disagreeing(), "infeasible", lambda x, y, z: (x, y * np.where(y > 0, 1.001, 1), z)),
        (disagreeing(), "infeasible", lambda x, y, z: (x, y * np.nan, z)),
        (with_idle_column(), "unbounded", lambda x, y, z: (x, y, 0 * z)),
        (with_idle_column(), "unbounded", lambda x, y, z: (x, y, -z)),
        (with_idle_column(), "unbounded", lambda x, y, z: (x, y, z - 1e-3)),
        (with_idle_column(), "unbounded", lambda x, y, z: (x - 100, y, z)),
    ],
)
def test_an_altered_certificate_is_rejected(problem, status, alter):
    result = proven(problem, status)
    assert not ooc.verify(problem, Result(result.to_dict(), problem, _Altered(result.solution, alter))).ok


def test_a_certificate_does_not_hold_for_a_feasible_twin():
    result, twin = proven(disagreeing(), "infeasible"), disagreeing(1.0, 2.0)
    assert not ooc.verify(twin, Result(result.to_dict(), twin, result.solution)).ok


@pytest.mark.parametrize("problem", [disagreeing(), with_idle_column()], ids=["infeasible", "unbounded"])
@pytest.mark.slow
def test_a_streamed_diagnosis_can_be_stopped_and_resumed(tmp_path, problem, streaming):
    options = dict(scratch=tmp_path, threads=1)
    whole = ooc.solve(problem, **options)
    assert whole.status in ("infeasible", "unbounded")
    assert ooc.verify(problem, whole).ok
    assert streaming
    stopped = ooc.solve(problem, max_iterations=whole.iterations - 2, **options)
    assert (stopped.status, stopped.iterations) == ("iteration_limit", whole.iterations - 2)
    assert "may be infeasible or unbounded" in stopped.message
    assert proven(problem, whole.status, resume=True, **options).resumed_from > 0
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
def test_a_budget_too_small_for_the_diagnosis_names_one_that_will_do(tmp_path):
    problem = disagreeing()
    stopped = ooc.solve(problem, memory=least_memory(problem), scratch=tmp_path)
    assert stopped.status == "stalled"
    budget = re.search(r"--memory (\d+MiB)", stopped.message)[1]
    proven(problem, "infeasible", memory=budget, scratch=tmp_path, resume=True)
