"""Nodes whose shapes take each way through the factorisation, against Clarabel or HiGHS."""

import numpy as np
import pytest
import scipy.sparse as sp

import ooc_solver as ooc
from ooc_solver.linalg import ordering
from ooc_solver.model.nodes import Node, from_nodes
from ooc_solver.model.validation import survey
from ooc_solver.transforms.standard import standard_classes
from oracle import assert_optimal, reference


def network(side, long_columns=0, couples=False):
    """Flows on a cubic grid in two scenarios, fed by a supply that the root buys."""
    rng, line, same = (
        np.random.default_rng(side),
        sp.eye(side - 1, side) - sp.eye(side - 1, side, 1),
        sp.eye(side),
    )
    axes = [(line, same, same), (same, line, same), (same, same, line)]
    arcs = sp.vstack([sp.kron(sp.kron(a, b), c) for a, b, c in axes]).T
    places = side**3
    W = sp.hstack([arcs, sp.eye(places), sp.csc_array(rng.random((places, long_columns)))], format="csc")
    W.eliminate_zeros()
    width, T = W.shape[1], sp.csc_array(([1.0], ([0], [0])), (places, 1))
    Q = {"Q": sp.diags([-0.4, 1, -0.4], [-1, 0, 1], (width, width))} if couples else {}
    nodes = [Node("root", cost=[0.1], upper=[50.0])]
    for name in "ab":
        demand, cost = rng.uniform(0, 1, places), rng.uniform(-1, 3, width)
        limits = dict(
            lower=np.full(width, -1.0), upper=np.full(width, 5.0), row_lower=demand, row_upper=demand
        )
        nodes.append(Node(name, "root", 0.5, cost=cost, W=W, T=T, **limits, **Q))
    return from_nodes(nodes)


def leaf(problem):
    shape = standard_classes(problem, survey(problem).equalities)[-1].shape
    return shape, ordering.choose_ordering(shape)


def assert_solved(problem):
    result = ooc.solve(problem, tol=1e-8, linking="tree", presolve=False)
    assert result.status == "optimal"
    assert assert_optimal(problem, result.solution) == pytest.approx(reference(problem)[1], rel=1e-6)


def test_a_grid_has_supernodes():
    problem = network(8)
    assert len(leaf(problem)[1].supernodes) > 5
    assert_solved(problem)


def test_long_columns_are_augmented():
    problem = network(5, long_columns=3)
    assert len(leaf(problem)[0].augmented) == 3
    assert_solved(problem)


def test_columns_that_q_couples_are_ordered_among_the_rows():
    problem = network(8, couples=True)
    shape, chosen = leaf(problem)
    assert len(shape.augmented) == shape.columns and chosen.front < shape.rows
    assert_solved(problem)


def test_a_transport_block_is_a_diagonal_head_and_a_small_front():
    problem = ooc.generate_snd(1, 1, operational=2, plants=14, suppliers=150, customers=200)
    _, chosen = leaf(problem)
    assert chosen.head_is_diagonal and (chosen.head, chosen.own) == (350, 28)
    assert_solved(problem)
