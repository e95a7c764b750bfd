"""The model's own values from those of the reduced tree, a segment at a time."""

import threading
from collections.abc import Sequence

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.solution import Solution, Values
from ooc_solver.sizes import MIB
from ooc_solver.transforms.presolve.editable import Multipliers
from ooc_solver.transforms.presolve.formulas import segment_tables
from ooc_solver.transforms.presolve.reduction import PostsolveStack
from ooc_solver.transforms.presolve.terms import Tables

REMEMBERED_BYTES = MIB  # of ancestors' values, for each thread


class Postsolved:
    """An accumulator needs its parent's value, so a read may go up the tree. Duals need only the node."""

    def __init__(self, model: Problem, stacks: Sequence[PostsolveStack | None], reduced: Solution) -> None:
        self._model, self._stacks, self._reduced = model, stacks, reduced
        self._local = threading.local()

    def read(self, segment: Segment) -> Values:
        stack, node_class = self._stacks[segment.class_index], self._model.classes[segment.class_index]
        if stack is None:
            return self._reduced.read(segment)
        parents = self._parents_primal(segment)
        values, tables = self._reduced.read(segment), segment_tables(self._model, segment)
        x = self._primal(segment, values.primal, parents, tables)
        y, z = (np.zeros((count, segment.size)) for count in stack.size)
        y[stack.rows], z[stack.columns] = values.duals.T, values.reduced_costs.T
        for step in reversed(stack.maps.dual_steps):
            step(tables, Multipliers(y, z, -1.0 if self._model.maximize else 1.0))
        rows, columns = len(node_class.rows), len(node_class.columns)
        return Values(*(np.ascontiguousarray(array.T) for array in (x, y[:rows], z[:columns])))

    def _primal(self, segment: Segment, reduced: Floats, parents: Floats, tables: Tables) -> Floats:
        """The model's x, with a column for each node. It is remembered for the nodes' children."""
        x = reduced.T
        if stack := self._stacks[segment.class_index]:
            x = np.zeros((stack.size[1], segment.size))
            x[stack.columns] = reduced.T
            for step in reversed(stack.maps.primal_steps):
                step(tables, x, parents)
        x = x[: len(self._model.classes[segment.class_index].columns)]
        if self._model.child_classes[segment.class_index] and x.nbytes <= REMEMBERED_BYTES:
            known = self._known
            known.pop(segment.class_index, None)
            known[segment.class_index] = segment, x.copy()
            while sum(values.nbytes for _, values in known.values()) > REMEMBERED_BYTES or len(known) > 1000:
                del known[next(iter(known))]
        return x

    @property
    def _known(self) -> dict[int, tuple[Segment, Floats]]:
        return self._local.__dict__.setdefault("known", {})

    def _parents_primal(self, segment: Segment) -> Floats:
        """The x of each node's parent, as a column. A loop, since a tree can be thousands of stages deep."""
        path: list[tuple[Segment, Ints]] = []  # ancestors to work out, and where the nodes below hang on them
        x = np.zeros((0, segment.size))
        while (stack := self._stacks[segment.class_index]) and stack.maps.needs_parent:
            parents = self._model.parents(segment)
            parent_class = self._model.classes[segment.class_index].parent
            above = Segment(parent_class, int(parents[0]), int(parents[-1]) + 1)
            known, values = self._known.get(above.class_index, (None, x))
            if known and known.start <= above.start and above.stop <= known.stop:
                x = values[:, parents - known.start]
                break
            if above.size > 2 * segment.size:  # most nodes in that range are not parents of these
                middle = segment.start + segment.size // 2
                halves = segment._replace(stop=middle), segment._replace(start=middle)
                x = np.hstack([self._parents_primal(half) for half in halves])
                break
            path.append((above, parents - above.start))
            segment, x = above, np.zeros((0, above.size))
        for above, index in reversed(path):
            tables = segment_tables(self._model, above)
            x = self._primal(above, self._reduced.read(above).primal, x, tables)[:, index]
        return x
