"""Primal and dual values over a tree, read a range of nodes at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.model.tree import WINDOW, Segment, Tree


class Values(NamedTuple):
    """One row for each node, carried columns and rows included.

    A dual is the rate of change of the objective, in the model's own sense, with a row's bound; a reduced
    cost is that with a column's bound. Both are conditional on reaching the node: see `dual_weights`.
    """

    primal: Floats
    duals: Floats
    reduced_costs: Floats


class Solution(Protocol):
    def read(self, segment: Segment) -> Values: ...


class ArraySolution:
    """A copy of a whole solution in memory."""

    def __init__(self, solution: Solution, tree: Tree) -> None:
        self._classes = {}
        for class_index in range(len(tree.classes)):
            if pieces := [solution.read(segment) for segment in tree.whole(class_index).pieces(WINDOW)]:
                self._classes[class_index] = [np.concatenate(arrays) for arrays in zip(*pieces, strict=True)]

    def read(self, segment: Segment) -> Values:
        return Values(*(array[segment.start : segment.stop] for array in self._classes[segment.class_index]))


@dataclass(frozen=True)
class DerivedSolution:
    """A Solution that is worked out on request. `primal` gives x alone, where that is cheaper."""

    read: Callable[[Segment], Values]
    primal: Callable[[Segment], Floats] | None = None


def read_primal(solution: Solution, segment: Segment) -> Floats:
    if isinstance(solution, DerivedSolution) and solution.primal:
        return solution.primal(segment)
    return solution.read(segment).primal


def dual_weights(probabilities: Floats) -> Floats:
    """The factor from a node's duals to its parent's units, given its conditional probability.

    The product along the path turns conditional duals into those of the extensive form. A node of
    probability zero can still bind its parent, so its duals stay in the parent's units.
    """
    return np.where(probabilities > 0, probabilities, 1.0)
