"""Units, huge bounds, and rows and columns that are empty, free, fixed or dependent."""

import re
from dataclasses import replace

import numpy as np
import pytest

import ooc_solver as ooc
from cases.support import newsvendor, newsvendor_nodes, node, proven, solved
from ooc_solver.model.nodes import Node, from_nodes
from oracle import reference
from trees import random_tree, rescaled

pytestmark = pytest.mark.filterwarnings("ignore::ooc_solver.ModelWarning")
INF = np.inf


def plant_nodes(**changes):
    """Three stages of making two goods on one machine, keeping them and buying them in. One optimum."""
    rng = np.random.default_rng(0)

    def stage(name):
        demand, parent = rng.uniform(2, 9, 2), name[:-1] or None
        T = np.zeros((3, 6))
        T[[0, 1], [2, 3]] = 1
        return Node(
            name,
            parent,
            0.5 if parent else 1,
            cost=np.array([2, 3, 0.2, 0.3, 9, 11]) * rng.uniform(0.6, 1.4, 6),
            W=np.array([[1, 0, -1, 0, 1, 0], [0, 1, 0, -1, 0, 1], [1.5, 1, 0, 0, 0, 0]]),
            T=T if parent else None,
            row_lower=[*demand, -INF],
            row_upper=[*demand, 14],
        )

    return [replace(stage(name), **changes) for name in ("r", "ra", "rb", "raa", "rab", "rba", "rbb")]


def decisions(problem, result):
    """In the original's units."""
    scales = getattr(problem, "column_scales", [1] * len(problem.classes))
    nodes = range(problem.first_nodes[-1])
    return np.array(
        [
            list(result.node(n).values.values()) * np.asarray(scales[problem.locate(n).class_index])
            for n in nodes
        ]
    )


@pytest.mark.parametrize(
    ("seed", "most", "cost"),
    [(0, 1, 1e-8), (0, 1, 1e8), *((seed, 1e6, 1) for seed in range(6)), (6, 1e6, 1e-8), (7, 1e6, 1e8)],
)
def test_other_units_give_the_same_decisions(seed, most, cost):
    problem = from_nodes(plant_nodes())
    plain, changed = solved(problem), rescaled(problem, seed, most, cost)
    result = ooc.solve(changed, tol=1e-8)
    assert result.status == "optimal"
    assert result.objective / cost == pytest.approx(plain.objective, rel=1e-7)
    assert decisions(changed, result) == pytest.approx(decisions(problem, plain), abs=1e-4)


def _with_far_limits(nodes, far, kind):
    """Limits that never bind, in place of the missing ones."""
    if kind == "upper bounds":
        return [replace(n, upper=far) for n in nodes]
    if kind == "row limits":
        return [replace(n, row_lower=np.maximum(n.row_lower, -far)) for n in nodes]
    if kind == "boxes":  # rows keep the columns from being negative
        rows = [_with_rows(n, np.eye(6), 0, far) for n in nodes]
        return [replace(n, lower=-far, upper=far) for n in rows]
    if kind == "lower bounds":
        return [replace(_with_rows(n, np.eye(6), 0, INF), lower=-far) for n in nodes]
    return [_with_rows(n, np.eye(6), -INF, far) for n in nodes]


def _with_rows(node, W, lower, upper, T=None):
    count = len(W)
    if node.T is not None:
        T = np.vstack([node.T, np.zeros((count, np.shape(node.T)[1])) if T is None else T])
    lower, upper = (np.broadcast_to(limit, count) for limit in (lower, upper))
    limits = dict(row_lower=np.r_[node.row_lower, lower], row_upper=np.r_[node.row_upper, upper])
    return replace(node, W=np.vstack([node.W, W]), T=T, **limits)


@pytest.mark.parametrize("kind", ["upper bounds", "lower bounds", "boxes", "row limits", "rows"])
@pytest.mark.parametrize("far", [1e8, 1e12, 1e19])
def test_huge_limits_that_never_bind_change_nothing(far, kind):
    _, optimum = reference(from_nodes(plant_nodes()))
    assert solved(from_nodes(_with_far_limits(plant_nodes(), far, kind)), optimum).iterations <= 40


@pytest.mark.parametrize("far", [1e8, 1e12, 1e19])
def test_a_huge_bound_that_binds_is_honoured(far):
    root, *leaves = newsvendor_nodes([0.5, 0.5], [10, 20])
    root = replace(root, cost=[1.0, -1.0], upper=[INF, far], column_names=None)
    result = ooc.solve(from_nodes([root, *(replace(n, T=[[-1.0, 0.0], [0.0, 0.0]]) for n in leaves)]))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(-far - 25, rel=1e-6)


def test_a_row_limit_is_infinite_in_one_scenario_only():
    solved(newsvendor([0.25, 0.75], [INF, 10]), -20)


def test_a_column_is_fixed_in_one_scenario_only():
    root, first, second = newsvendor_nodes([0.5, 0.5], [10, 20])
    problem = from_nodes([root, replace(first, lower=4.0, upper=4.0), second])
    assert node(problem, solved(problem, -16), "leaf0").values["SELL"] == 4


@pytest.mark.parametrize("level", [0, 1])
def test_empty_rows_in_a_leaf(level):
    *others, leaf = plant_nodes()
    problem = from_nodes([*others, _with_rows(leaf, np.zeros((2, 6)), [-INF, level], [0, level])])
    if level:
        assert re.search(r"rows? 'r4'[^[]* of node 'rbb'", proven(problem, "infeasible").message)
    else:
        solved(problem)


def test_repeated_and_summed_rows_reach_1e_8():
    def dependent(n):
        mixture = np.array([[1, 0, 0], [1, 1, 0]])
        limits = mixture @ n.row_upper
        return _with_rows(n, mixture @ n.W, limits, limits, None if n.T is None else mixture @ n.T)

    result = solved(from_nodes(map(dependent, plant_nodes())), reference(from_nodes(plant_nodes()))[1])
    assert max(result.gap, result.primal_residual, result.dual_residual) <= 1e-8


def test_free_rows():
    solved(from_nodes(_with_rows(n, np.ones((2, 6)), -INF, INF) for n in plant_nodes()))


def test_free_states_at_every_stage():
    nodes = plant_nodes(lower=[0, 0, -INF, -INF, 0, 0])
    solved(from_nodes(_with_rows(n, np.eye(6)[2:4], 0, INF) if len(n.name) == 3 else n for n in nodes))


def test_nodes_with_no_rows_or_no_columns():
    root = Node("root", cost=[-1.0, 1.0], upper=[9.0, 9.0])
    no_rows = Node("no rows", "root", 0.5, cost=[2.0], lower=[1.0])
    no_columns = Node("no columns", "root", 0.25, T=[[1.0, -0.5]], row_upper=[3.0])
    solved(from_nodes([root, no_rows, no_columns, Node("neither", "root", 0.25)]), -2)


@pytest.mark.parametrize("quadratic", [False, True])
def test_an_unreachable_tolerance_stalls_at_the_best_point(quadratic):
    problem = ooc.generate_snd(3, 2, operational=3, plants=4, suppliers=8, customers=12, quadratic=quadratic)
    result = ooc.solve(problem, tol=1e-15)
    assert result.status == "stalled"
    assert result.iterations < 100
    assert result.objective == pytest.approx(reference(problem)[1], rel=1e-8)
    errors = [result.gap, result.primal_residual, result.dual_residual]
    assert 0 < max(errors) < 1e-9
    assert "rounding" in result.message
    found = ooc.verify(problem, result)
    assert [found.gap, found.primal_residual, found.dual_residual] == pytest.approx(errors, abs=1e-14)
    assert ooc.verify(problem, result, tol=1e-9).ok


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (dict(W=[[1.0], [np.nan]]), "row 'DEMAND' and column 'SELL' in node 'leaf1' is NaN"),
        (dict(cost=[-INF]), "cost of column 'SELL' in node 'leaf1' is -inf"),
        (dict(Q=[[-1.0]]), r"not convex: the entry \('SELL', 'SELL'\) of Q in node 'leaf1'"),
    ],
    ids=["nan", "infinite cost", "indefinite"],
)
def test_a_bad_value_is_refused_naming_the_node_and_entry(change, words):
    *others, leaf = newsvendor_nodes([0.5, 0.5], [10, 20])
    with pytest.raises(ooc.InputError, match=words):
        ooc.solve(from_nodes([*others, replace(leaf, **change)]))


def test_an_extreme_range_gets_a_warning_before_the_solve():
    with pytest.warns(ooc.ModelWarning, match="magnitudes range from"):
        ooc.solve(rescaled(random_tree(0), 0, 1e6), max_iterations=0)


def _with_column(n, cost, entries):
    """A further column from zero up, in no row of the children."""
    T = None if n.T is None else np.pad(n.T, ((0, 0), (0, 1)))
    return replace(n, cost=np.r_[n.cost, cost], W=np.c_[n.W, entries], T=T)


@pytest.mark.parametrize("penalty", [1e6, 1e10])
def test_an_idle_penalty_changes_nothing_though_the_duals_are_unbounded(penalty):
    """Two inequalities make one equality, so no optimum bounds their duals."""
    plain = [_with_rows(n, np.eye(6)[[4, 4]], [1, -INF], [INF, 1]) for n in plant_nodes()]
    nodes = [_with_column(n, penalty, np.eye(5)[0]) for n in plain]
    assert solved(from_nodes(nodes), reference(from_nodes(plain))[1], presolve=False).iterations <= 25


@pytest.mark.parametrize("penalty", [1e4, 1e8])
def test_a_penalty_that_must_be_paid(penalty):
    nodes = [_with_column(n, penalty, [0, 0, -1]) for n in plant_nodes()]
    problem = from_nodes(
        replace(n, upper=[INF] * 4 + [0, 0, INF], row_upper=[*n.row_upper[:2], 9]) for n in nodes
    )
    assert solved(problem).objective > penalty


@pytest.mark.parametrize("is_joined", [False, True])
@pytest.mark.parametrize("size", [1e6, 1e10])
def test_a_huge_row_does_not_hide_a_conflict_beside_it(size, is_joined):
    W = [[1.0, 1.0 * is_joined], [0.0, 1.0], [0.0, 1.0]]
    root = Node("root", cost=[1.0, 1.0], W=W, row_lower=[size, 2, -INF], row_upper=[size, INF, 1])
    proven(from_nodes([root]), "infeasible")


def test_a_limit_that_is_zero_but_for_rounding_is_no_conflict():
    rounded = 0.1 + 0.2 - 0.3
    nodes = [_with_rows(n, np.zeros((1, 6)), rounded, rounded) for n in plant_nodes()]
    solved(from_nodes(nodes), reference(from_nodes(plant_nodes()))[1], presolve=False)
