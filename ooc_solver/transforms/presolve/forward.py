"""The values of the reduced tree from the model's own, a segment at a time.

The dual of a removed row passes to the bounds that implied the row, which may be the parent's, and the dual
of a row that defines a sum comes from the children's. So a read of multipliers may go down the tree.
"""

from collections.abc import Sequence

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.solution import Solution, Values, read_primal
from ooc_solver.model.tree import at_nodes
from ooc_solver.transforms.presolve.child_sums import ChildLink, ChildSums
from ooc_solver.transforms.presolve.editable import ForwardDuals, transposed_product
from ooc_solver.transforms.presolve.formulas import segment_tables
from ooc_solver.transforms.presolve.reduction import PostsolveStack
from ooc_solver.transforms.presolve.terms import RowProduct, SparseTerms


class ReducedValues:
    """`stacks` and `T_on_sums` have each class's part of its Reduction."""

    def __init__(
        self,
        model: Problem,
        stacks: Sequence[PostsolveStack | None],
        T_on_sums: Sequence[SparseTerms | None],
        solution: Solution,
        conditional_duals: bool,
    ) -> None:
        self._model, self._stacks, self._T_on_sums, self._solution = model, stacks, T_on_sums, solution
        self._links = {class_index: self._link(class_index) for class_index in range(len(stacks))}
        self._children = ChildSums(model, self._links, self._parent_terms, conditional_duals)

    def _link(self, class_index: int) -> ChildLink:
        stack, T = self._stacks[class_index], self._T_on_sums[class_index]
        received, sent = self._model.states[class_index], T.column if T else np.zeros(0, np.int32)
        if stack:
            received = np.concatenate([received, *(columns for columns, _ in stack.maps.definitions)])
            sent = np.append(sent, stack.maps.parent_columns)
        return ChildLink(received, np.unique(sent), is_recursive=stack is not None)

    def primal(self, segment: Segment) -> Floats:
        own = read_primal(self._solution, segment)
        if (stack := self._stacks[segment.class_index]) is None:
            return own
        x, tables = _padded(own, stack.size[1]), segment_tables(self._model, segment)
        for columns, sums in stack.maps.definitions:
            x[columns] = RowProduct("W", sums, np.arange(len(columns)))(tables, x)
        return x[stack.columns].T

    def read(self, segment: Segment) -> Values:
        y, z, _ = self._multipliers(segment, self._children.read(segment))
        return Values(self.primal(segment), y.T, z.T)

    def _parent_terms(self, segment: Segment, sums: Floats) -> Floats:
        return self._multipliers(segment, sums)[2]

    def _multipliers(self, segment: Segment, sums: Floats) -> tuple[Floats, Floats, Floats]:
        """The reduced y and z, and what the nodes add to their parents' z, with a column for each node."""
        stack, link = self._stacks[segment.class_index], self._links[segment.class_index]
        (_, y, z), tables = self._solution.read(segment), segment_tables(self._model, segment)
        rows, columns = stack.size if stack else (y.shape[1], z.shape[1])
        y, z, parent_z = _padded(y, rows), _padded(z, columns), np.zeros((len(link.sent), segment.size))
        z[link.received] += sums
        if stack:
            has_cost = 1.0 if stack.maps.is_reached else _has_cost(self._model, segment)
            for step in stack.maps.forward_steps:
                step(tables, ForwardDuals(y, z, link.sent, parent_z, has_cost))
            y, z = y[stack.rows], z[stack.columns]
        if T := self._T_on_sums[segment.class_index]:
            used, product = transposed_product("T", T, tables, y)
            parent_z[link.sent.searchsorted(used)] -= product
        return y, z, parent_z


def _padded(values: Floats, length: int) -> Floats:
    """With a column for each node, and zeros in the positions that presolve has added."""
    return np.pad(values.T, ((0, length - values.shape[1]), (0, 0)))


def _has_cost(model: Problem, segment: Segment) -> Floats:
    """One for each node whose path has a positive probability, and zero for the others."""
    has_cost, nodes = np.ones(segment.size), np.arange(segment.start, segment.stop)
    for class_index in reversed(model.lineage(segment.class_index)[1:]):
        has_cost *= at_nodes(model.probabilities, class_index, nodes) > 0
        nodes = at_nodes(model.parents, class_index, nodes)
    return has_cost
