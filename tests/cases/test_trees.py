"""Shapes of trees, and probabilities."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import ooc_solver as ooc
from cases.support import newsvendor, newsvendor_nodes, node, solved
from ooc_solver.model.nodes import Node, from_nodes
from oracle import reference


@pytest.mark.parametrize("probabilities", [[1 / 9] * 9, [0.3333333] * 3], ids=["ninths", "thirds"])
def test_rounded_probabilities_are_accepted_silently(probabilities):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solved(newsvendor(probabilities, 10.0 + np.arange(len(probabilities))))


@pytest.mark.parametrize("probabilities", [[0.5, 0.4], [1.25, -0.25]], ids=["short", "negative"])
def test_wrong_probabilities_are_refused_naming_the_parent(probabilities):
    with pytest.raises(ooc.InputError, match="'root'"):
        ooc.solve(newsvendor(probabilities, [10, 20]))


def test_a_child_of_probability_zero_still_limits_the_root():
    leaves = [
        Node(f"leaf{limit}", "root", probability, cost=[1.0], W=[[1.0]], T=[[1.0]], row_upper=[limit])
        for probability, limit in ((0.5, 9), (0.5, 7), (0.0, 2))
    ]
    problem = from_nodes([Node("root", cost=[-1.0]), *leaves])
    result = solved(problem, -2)
    assert result.root.values["x0"] == pytest.approx(2)
    for part in map(result.node, range(4)):
        assert np.isfinite([*part.values.values(), *part.duals.values(), *part.reduced_costs.values()]).all()


@pytest.mark.parametrize("tol", [1e-6, 1e-8])
@pytest.mark.parametrize("rare_demands", [(4, 30, 7), (30, 4, 50)])
def test_a_rare_leaf_is_solved_as_well_as_any(rare_demands, tol):
    rare, demands, prices = [1e-4, 1e-8, 1e-12], [10, 20, *rare_demands], [3, 3, 5, 7, 11]
    problem = newsvendor([0.5, 0.5 - sum(rare), *rare], demands, prices)
    result = ooc.solve(problem, tol=tol)
    order = result.root.values["ORDER"]
    assert result.status == "optimal"
    assert order == pytest.approx(20, rel=100 * tol)
    for number in (2, 3, 4):
        leaf, demand, price = node(problem, result, f"leaf{number}"), demands[number], prices[number]
        assert leaf.values["SELL"] == pytest.approx(min(order, demand), rel=100 * tol)
        duals = {"STOCK": -price * (order < demand), "DEMAND": -price * (demand < order)}
        assert dict(leaf.duals) == pytest.approx(duals, abs=100 * tol * price)


def test_duals_are_conditional_and_weighted_on_request():
    leaves = [
        Node(name, "root", probability, cost=[50.0], W=[[1.0]], T=[[1.0]], row_lower=[demand])
        for name, probability, demand in (("likely", 0.9, 10), ("rare", 0.1, 20))
    ]
    problem = from_nodes([Node("root", cost=[20.0], upper=[4.0]), *leaves])
    result = solved(problem)
    likely, rare = (node(problem, result, leaf.name) for leaf in leaves)
    assert [likely.duals["r0"], rare.duals["r0"]] == pytest.approx([50, 50])
    assert [likely.weighted_duals["r0"], rare.weighted_duals["r0"]] == pytest.approx([45, 5])


@pytest.mark.parametrize("maximize", [False, True])
def test_a_capacity_has_one_multiplier_as_a_row_or_as_a_bound(maximize):
    sign = -1 if maximize else 1
    root, *leaves = [replace(n, cost=sign * np.array(n.cost)) for n in newsvendor_nodes([0.5, 0.5], [10, 20])]
    as_row = solved(from_nodes([replace(root, W=[[1.0]], row_upper=[8.0]), *leaves], maximize))
    as_bound = solved(from_nodes([replace(root, upper=[8.0]), *leaves], maximize))
    assert as_row.root.duals["r0"] == pytest.approx(-2 * sign)
    assert as_bound.root.reduced_costs["ORDER"] == pytest.approx(-2 * sign)


def _stock(name, parent, probability, demand, price):
    """Buy and keep: what is kept is what was kept before, plus what is bought, less the demand."""
    T = None if parent is None else [[0.0, 1.0]]
    limits = dict(row_lower=[demand], row_upper=[demand])
    return Node(name, parent, probability, cost=[price, 0.25], W=[[1.0, -1.0]], T=T, **limits)


@pytest.mark.parametrize("seed", range(3))
def test_an_uneven_tree_with_any_names_in_any_order(seed):
    family = [("", None, 1), ("ROOT", "", 0.25), ("é 1", "", 0.75), ("0", "é 1", 0.5), ("_", "é 1", 0.5)]
    family += [("a/b", "0", 1), ("None", "a/b", 0.125), ("ROOT_0", "a/b", 0.875)]
    nodes = [_stock(*member, 3 + number % 4, 1 + number % 3) for number, member in enumerate(family)]
    solved(from_nodes([nodes[i] for i in np.random.default_rng(seed).permutation(len(nodes))]))


def test_a_root_alone():
    solved(from_nodes([_stock("root", None, 1, 3, 2)]), 6)


@pytest.mark.slow
def test_a_chain_of_5000_stages():
    """With squares in place of bounds, so that few iterations are needed."""
    stages = (_stock(f"t{t}", f"t{t - 1}" if t else None, 1, 3 + t % 4, 1 + t % 3) for t in range(5000))
    problem = from_nodes(replace(stage, lower=-np.inf, Q=np.diag([1, 0.01])) for stage in stages)
    result = ooc.solve(problem)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(reference(problem)[1], rel=1e-6)


def test_a_stock_is_cleared_though_recourse_is_not_complete():
    def stage(name, parent, price, most_left=np.inf):
        stock, T = (1500.0, None) if parent is None else (0.0, [[0.0, -1.0]])
        limits = dict(upper=[1000.0, most_left], row_lower=[stock], row_upper=[stock])
        return Node(name, parent, cost=[price, 0.0], W=[[1.0, 1.0]], T=T, **limits)

    solved(from_nodes([stage("1", None, 550), stage("2", "1", 600), stage("3", "2", 650, 0.0)]), 850_000)
