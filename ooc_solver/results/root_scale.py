"""The size of the root's decisions in the objective's units, which an absolute gap is compared with."""

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.model.problem import Problem

PENALTY = 1e3  # times the median cost


def root_scale(model: Problem, x: Floats) -> float:
    """sum of |c_j| s_j + |Q_jj| s_j^2 / 2 over the root's columns, or 0 if the root is the only node.

    s_j is at least 1, or else the distance of x_j from the value nearest zero that its bounds allow. Fixed
    columns and penalties are left out: paid or not, they would hide all other decisions.
    """
    if model.first_nodes[-1] == 1:
        return 0.0

    def field(name: str) -> Floats:
        table, variant = model.vectors(model.whole(0), name)
        return table[variant[0]]

    cost, lower, upper, Q = np.abs(field("cost")), field("lower"), field("upper"), model.classes[0].Q
    sizes = np.maximum(np.abs(x[: len(cost)] - np.clip(0, lower, upper)), 1)
    cost[lower == upper] = sizes[lower == upper] = 0
    if cost.any():
        # The floor keeps ordinary costs from looking like penalties beside tiny ones that only break ties.
        typical = max(np.quantile(cost[cost > 0], 0.5, method="lower"), 1)
        cost[cost > PENALTY * typical] = 0
    is_diagonal = Q.rows == Q.columns
    return float(cost @ sizes + np.abs(field("Q")[is_diagonal]) @ sizes[Q.rows[is_diagonal]] ** 2 / 2)
