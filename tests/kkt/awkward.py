"""Small trees with every kind of row and column that a Newton system treats apart."""

import numpy as np

from ooc_solver.linalg.shape import LONG_COLUMN
from ooc_solver.model.nodes import Node, from_nodes
from ooc_solver.risk.averse import RiskAverseProblem
from ooc_solver.risk.settings import load_settings

ROWS, COLUMNS = LONG_COLUMN + 2, LONG_COLUMN + 12
STATES, DENSE = 5, 5  # the first columns, and the one after them
FREE, FIXED, BOXED, BELOW = [0, 6, 7], [1, 8], [2, 9, 10, 11], [3, 12]  # a state, then other columns


def awkward_tree(seed, quadratic=False):
    """Seven nodes in three stages, feasible and bounded. Each node's last row repeats its first."""
    rng = np.random.default_rng(seed)
    pattern = np.eye(ROWS, COLUMNS, COLUMNS - ROWS, dtype=bool) | (rng.random((ROWS, COLUMNS)) < 0.1)
    pattern[:, DENSE] = pattern[[9, 11], FREE[1:]] = True
    linked = np.eye(ROWS, COLUMNS, dtype=bool) | (rng.random((ROWS, COLUMNS)) < 0.1)
    linked[:, STATES:] = False
    lower, upper = np.zeros(COLUMNS), np.full(COLUMNS, np.inf)
    lower[FREE + BELOW], upper[BOXED + BELOW] = -np.inf, 3.0
    lower[FIXED] = upper[FIXED] = 1.0
    nodes, planted = {}, {}
    for name in ("r", "ra", "rb", "raa", "rab", "rba", "rbb"):
        parent, probability = name[:-1] or None, {"r": 1.0, "a": 0.25, "b": 0.75}[name[-1]]
        W, T = (rng.choice([-2, -1, -0.5, 0.5, 1, 2], at.shape) * at for at in (pattern, linked))
        W[-1], T[-1] = W[0], T[0]
        x = planted[name] = np.clip(rng.integers(4, 16, COLUMNS) / 8, lower, upper)
        level = W @ x + (T @ planted[parent] if parent else 0)
        room = np.isin(np.arange(ROWS), [3, 4, 5]) * 1.0
        y, z = rng.normal(size=ROWS), rng.uniform(0.5, 2, COLUMNS) * (1.0 * (lower == 0) - (upper == 3))
        Q = _hessian(rng) * quadratic
        nodes[name] = Node(name, parent, probability, cost=W.T @ y + z - Q @ x, W=W, Q=Q)
        node = nodes[name]
        node.lower, node.upper, node.row_lower, node.row_upper = lower, upper, level - room, level + room
        if parent:
            node.T = T
            nodes[parent].cost += probability * T.T @ y
    return from_nodes(nodes.values())


def _hessian(rng):
    """Singular. It couples two states, a fixed column and another, and has a diagonal on a few more."""
    factor, diagonal = np.zeros(COLUMNS), np.zeros(COLUMNS)
    factor[[2, 4, 8, 13]], diagonal[[3, 7, 14, 15]] = rng.uniform(0.5, 1, (2, 4))
    return np.outer(factor, factor) + np.diag(diagonal)


def with_expectations(problem):
    """Three rows, so that the border's two slots take turns. Their limits are wide enough to be met."""
    rows = [
        dict(name="all", columns={"*": 1.0, "x0": -2.0}, lower=-500.0, upper=500.0),
        dict(name="first", columns={"x0": 1.0}, upper=50.0),
        dict(name="late", columns={"x1": 1.0, "x2": 0.5}, stages=[2], lower=-50.0),
    ]
    return RiskAverseProblem(problem, load_settings({"expectation": rows}))
