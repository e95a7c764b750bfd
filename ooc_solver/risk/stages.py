"""A tree as risk sees it: stages of strategic nodes, each with the operational nodes below it."""

from functools import partial

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.errors import InputError
from ooc_solver.model.extents import node_batches
from ooc_solver.model.info import childless, has_children
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.transforms.extended import Piece, VariantTable

MOST_NODES = 2 * 10**9  # their parents are read at once
MOST_OPERATIONAL = 1000  # children of one node in one class, each of which is a state


class RiskStages:
    """The root is in stage 1, and an operational node in that of its parent."""

    def __init__(self, problem: Problem) -> None:
        if (nodes := problem.first_nodes[-1]) > MOST_NODES:
            raise InputError(f"risk is for trees of up to {MOST_NODES:,} nodes, and this one has {nodes:,}")
        self._problem = problem
        self.numbers, self.is_operational = problem.stages, problem.is_operational
        self.last = max(stage for stage, c in zip(self.numbers, problem.classes, strict=True) if c.count)

    def children(self, class_index: int, operational: bool) -> list[int]:
        below, classes = self._problem.child_classes[class_index], self._problem.classes
        return [k for k in below if classes[k].count and self.is_operational[k] == operational]

    def endings(self, class_index: int) -> bool | VariantTable:
        """Whether scenarios end in the nodes of a class: in all, in none, or in those of variant 1.

        The table's one value is infinite where a scenario goes on, and zero where it ends.
        """
        problem, successors = self._problem, self.children(class_index, operational=False)
        if len(groups := sorted({problem.classes[child].group for child in successors})) > 1:
            raise InputError(
                f"risk needs one group of successors, but {problem.describe_node(class_index, 0)} has "
                f"{groups[0]!r} and {groups[1]!r}; a group whose cost is averaged must be named 'operational'"
            )
        if not successors or not childless(problem, class_index, successors):
            return not successors

        def ends(segment: Segment) -> Ints:
            return 1 - has_children(problem, segment, successors).astype(np.int64)

        return VariantTable(2, ends, lambda rows: np.array([[np.inf], [0.0]])[rows])


class SiblingPositions:
    """The nodes of a class, numbered among their siblings. No parent has more than `width`."""

    def __init__(self, problem: Problem, class_index: int) -> None:
        self._problem, self._class_index = problem, class_index
        self._above = problem.classes[class_index].parent
        self.width = 1 + max(int(self._places(batch).max()) for batch in node_batches(problem, class_index))
        if self.width > MOST_OPERATIONAL:
            raise InputError(
                f"risk takes up to {MOST_OPERATIONAL:,} operational scenarios in a node, "
                f"and {problem.classes[class_index].name} has {self.width:,}"
            )

    def _places(self, segment: Segment) -> Ints:
        parents = self._problem.parents(segment)
        places = np.arange(segment.size) - parents.searchsorted(parents)
        first_sibling = self._problem.first_child(self._class_index, int(parents[0]))
        places[parents == parents[0]] += segment.start - first_sibling
        return places

    def own(self) -> Piece:
        """For each node: one in its own place, and zero in the others."""
        if self.width == 1:
            return Piece.of(1.0)
        return Piece.varying_as(VariantTable(self.width, self._places, partial(_unit_rows, self.width)))

    def probabilities(self) -> Piece:
        """For each parent: the probability of the child in each place."""
        problem, parents = self._problem, self._problem.classes[self._above].count
        piece = Piece.varying_as(VariantTable.by_node(parents, self._probabilities))
        is_uniform = problem.classes[self._class_index].count == self.width * parents and all(
            np.array_equal(problem.probabilities(batch), piece.base[self._places(batch)])
            for batch in node_batches(problem, self._class_index)
        )
        return Piece(piece.base) if is_uniform else piece

    def _probabilities(self, parents: Ints) -> Floats:
        problem, table = self._problem, np.zeros((len(parents), self.width))
        above = Segment(self._above, int(parents[0]), int(parents[-1]) + 1)
        children = problem.children(above, self._class_index)
        if children.size:
            owners = problem.parents(children)
            rows = parents.searchsorted(owners)
            wanted = parents[rows] == owners
            table[rows[wanted], self._places(children)[wanted]] = problem.probabilities(children)[wanted]
        return table


def _unit_rows(width: int, rows: Ints) -> Floats:
    return (rows[:, None] == np.arange(width)).astype(float)
