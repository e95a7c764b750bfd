"""Primal and dual values over a tree, read a range of nodes at a time."""

from typing import NamedTuple, Protocol

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.model.tree import Segment


class Values(NamedTuple):
    """One row for each node, carried columns and rows included.

    A dual is the rate of change of the objective, in the model's own sense, with a row's limit; a reduced
    cost is that with a column's bound. Both are conditional on reaching the node: see `dual_units`.
    """

    primal: Floats
    duals: Floats
    reduced_costs: Floats


class Solution(Protocol):
    def read(self, segment: Segment) -> Values: ...


def dual_units(probabilities: Floats) -> Floats:
    """The factor from a node's duals to its parent's units, given its conditional probability.

    The product along the path turns conditional duals into those of the extensive form. A node of
    probability zero can still bind its parent, so its duals stay in the parent's units.
    """
    return np.where(probabilities > 0, probabilities, 1.0)
