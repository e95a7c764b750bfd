"""The solver's tests trust the oracle and the random trees, so these are checked against each other."""

from collections import Counter

import numpy as np
import pytest

from ooc_solver.model.nodes import Node, from_nodes
from ooc_solver.model.problem import Segment
from oracle import FlatSolution, assert_optimal, extensive_form, reference, reference_solution
from trees import hard_tree, random_tree, rescaled


def shortage(sign=1, demands=((0.9, 10), (0.1, 20))):
    """Stock costs 60 ahead, and a shortage 50."""
    leaves = [Node(f"d{d}", "root", p, cost=[sign * 50], W=[[1]], T=[[1]], row_lower=d) for p, d in demands]
    return from_nodes([Node("root", cost=[sign * 60]), *leaves], maximize=sign < 0)


@pytest.mark.parametrize("sign", [1, -1])
def test_duals_are_conditional_and_in_the_models_sense(sign):
    problem = shortage(sign)
    _, solution = reference_solution(problem)
    assert solution.form.A.toarray().tolist() == [[1, 1, 0], [1, 0, 1]]
    assert solution.y == pytest.approx([sign * 45, sign * 5])
    assert solution.read(Segment(1, 0, 2)).duals.ravel() == pytest.approx([sign * 50] * 2)
    assert solution.read(Segment(0, 0, 1)).reduced_costs[0] == pytest.approx([sign * 10])
    assert assert_optimal(problem, solution, 1e-12) == pytest.approx(sign * 550)


@pytest.mark.parametrize(
    ("x", "y", "z", "broken"),
    [
        ([0, 9, 20], [45, 5], [10, 0, 0], "feasibility"),
        ([0, 10, 20], [45, 5], [11, 0, 0], "stationarity"),
        ([0, 10, 20], [45, 6], [9, 0, -1], "signs"),
        ([1, 9, 19], [45, 5], [10, 0, 0], "complementarity"),
    ],
)
def test_each_optimality_condition_is_checked(x, y, z, broken):
    problem = shortage()
    solution = FlatSolution(extensive_form(problem), *(np.array(v, float) for v in (x, y, z)))
    with pytest.raises(AssertionError, match=rf"{broken} \d\.\de-0[12]"):
        assert_optimal(problem, solution, 1e-6)


def test_a_node_of_probability_zero_binds_in_its_parents_units():
    problem = from_nodes(
        [Node("root", cost=[3]), Node("sure", "root", 1), Node("never", "root", 0, T=[[1]], row_lower=2)]
    )
    _, solution = reference_solution(problem)
    assert solution.read(problem.locate(problem.numbers["never"])).duals[0] == pytest.approx([3])
    assert assert_optimal(problem, solution, 1e-12) == 6


def test_infeasible_goes_before_unbounded():
    node = Node("root", cost=[-1, 0], W=[[0, 1]], row_upper=-1)
    assert reference(from_nodes([node])) == ("infeasible", None)


def test_curvature_stops_a_ray():
    assert reference(from_nodes([Node("root", cost=[-1, -1], Q=[[1, -1], [-1, 1]])]))[0] == "unbounded"
    assert reference(from_nodes([Node("root", cost=[-1, -1], Q=np.ones((2, 2)))]))[1] == pytest.approx(-0.5)


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.slow
def test_random_trees_have_an_optimum_which_rescaling_keeps(quadratic):
    for seed in range(25):
        problem = random_tree(seed, quadratic=quadratic, size=1 + seed % 3)
        status, solution = reference_solution(problem)
        assert status == "optimal" and bool(solution.form.Q.nnz) == quadratic
        objective = assert_optimal(problem, solution, 1e-7)
        assert reference(rescaled(problem, seed, cost=1e-6))[1] * 1e6 == pytest.approx(objective, rel=1e-7)


def test_a_seed_gives_one_tree():
    first, again = (extensive_form(hard_tree(7)) for _ in range(2))
    assert (first.A != again.A).nnz == 0 and (first.cost == again.cost).all()


@pytest.mark.slow
def test_hard_trees_have_the_verdict_that_was_planted():
    problems = [hard_tree(seed, quadratic=seed % 5 == 0) for seed in range(120)]
    assert [reference(problem)[0] for problem in problems] == [problem.expected for problem in problems]
    verdicts = Counter(problem.expected for problem in problems)
    assert 10 <= verdicts["infeasible"] <= 28 and 10 <= verdicts["unbounded"] <= 28
    assert len({problem.flaw for problem in problems}) >= 9
