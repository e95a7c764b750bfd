"""The substitution of copies, against the whole tree's explicit Newton system."""

import numpy as np
import pytest

from kkt.explicit import whole_tree
from ooc_solver.ipm.barrier import Target
from ooc_solver.kkt import ties
from ooc_solver.kkt.regularisation import Regularisation, Schedule
from ooc_solver.model.nodes import Node, from_nodes

# The middle nodes' first four rows tie: to one state, to the same again, to two, and to none.
TIES = np.array([[1, 0, 0], [1, 0, 0], [0, 1, 1], [0, 0, 0]])


def tied_tree(seed):
    rng = np.random.default_rng(seed)

    def node(name, parent, W, T=None):
        rows, columns = W.shape
        limits, cost = rng.uniform(1, 2, rows), rng.uniform(1, 2, columns)
        return Node(
            name, parent, 0.5 if parent else 1, cost=cost, W=W, T=T, row_lower=limits, row_upper=limits
        )

    nodes = [node("root", None, rng.uniform(1, 2, (1, 3)))]
    for name in "ab":
        W = np.vstack([np.eye(4, 7) * [[2], [1], [-3], [1]], rng.uniform(1, 2, (2, 7))])
        T = np.vstack([TIES, np.ones((2, 3))]) * rng.uniform(-2, -1, (6, 3))
        nodes.append(node(name, "root", W, T))
        for leaf in "12":
            T = np.pad(rng.normal(size=(3, 5)), ((0, 0), (0, 2)))
            nodes.append(node(name + leaf, name, rng.normal(size=(3, 4)), T))
    return from_nodes(nodes)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("chunk_for_each_node", [False, True])
def test_one_solve_meets_the_newton_equations_and_the_ties_exactly(monkeypatch, seed, chunk_for_each_node):
    problem = tied_tree(seed)
    monkeypatch.setattr(ties, "BLOCKS", problem.classes[-1].group)
    with whole_tree(problem, chunk_for_each_node, linking="tree") as tree:
        tree.system.schedule = Schedule(Regularisation(1e-3, 1e-4))
        point = tree.move_inside(10 ** np.random.default_rng(seed).uniform(-2, 2, len(tree.cost)))
        tree.newton.predict(point.mu)
        step = tree.step(tree.newton.correct(Target(0.3, point.mu)))

    regularised = 1e-4 * step.dy / tree.row_weight
    tied = tree.rows[1][:, : len(TIES)]
    assert np.abs(regularised[tied]).min() > 1e-7  # so a tie that was factored as any row would show
    regularised[tied] = 0
    assert step.row_residual == pytest.approx(regularised, abs=1e-9)
    assert step.column_residual == pytest.approx(-1e-3 * step.dx * tree.column_weight, abs=1e-9)
