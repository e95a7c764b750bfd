"""The duals that fixed states, and the rows which became bounds, have in the model as written.

The reduced problem keeps a fixed column without its entries, so its z there has all the other terms:
z = reduced z - W' y - the sum over the children of unit T' y.
"""

import threading
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.solution import Solution, Values, dual_units
from ooc_solver.model.tree import Batch
from ooc_solver.sizes import MIB
from ooc_solver.transforms.presolve.draft import Multipliers
from ooc_solver.transforms.presolve.formulas import BATCH_VALUES, batch_size, segment_tables
from ooc_solver.transforms.presolve.limits import Bounds
from ooc_solver.transforms.presolve.terms import Product, Tables

REMEMBERED_BYTES = MIB  # of the children's sums, for each thread
ENTRY_BYTES = 256  # of Python objects, for each remembered segment


@dataclass(frozen=True)
class Fixing:
    """What was done to one class."""

    bounded: Bounds  # the columns that rows bound but do not fix
    rounds: list[tuple[Bounds, Product]]  # the columns fixed in each round, and their W'
    value: Floats  # NaN where a column is not fixed
    states: Ints  # the fixed ones
    has_state_rows: bool  # a row fixed a state, so that the class's duals depend on its children's
    inherited: Ints  # the parent's fixed states that the class sees
    T_transposed: Product  # on those


class WithFixedStates:
    """A read goes down the tree in batches, as far as rows fixed states."""

    def __init__(
        self, model: Problem, fixings: Mapping[int, Fixing], reduced: Solution, conditional_duals: bool
    ) -> None:
        self._model, self._fixings, self._reduced = model, fixings, reduced
        self._conditional_duals = conditional_duals
        self._local = threading.local()
        # A walk holds the sums of one batch in each stage.
        depth = max(model.stages) + 1
        self._steps = [batch_size(own) for own in model.classes]
        for class_index, fixing in fixings.items():
            if fixing.has_state_rows:
                most = BATCH_VALUES // (depth * (len(fixing.states) + 2))
                self._steps[class_index] = max(1, min(self._steps[class_index], most))

    def read(self, segment: Segment) -> Values:
        if (fixing := self._fixings.get(segment.class_index)) is None:
            return self._reduced.read(segment)
        sums = self._children_sums(segment)
        x, y, z = self._values(segment, sums, segment_tables(self._model, segment))
        x = np.where(np.isnan(fixing.value), x, fixing.value)
        return Values(x, np.ascontiguousarray(y.T), np.ascontiguousarray(z.T))

    def _values(self, segment: Segment, sums: Floats, tables: Tables) -> tuple[Floats, Floats, Floats]:
        """The reduced x, then y and z with a column for each node."""
        fixing, values = self._fixings[segment.class_index], self._reduced.read(segment)
        y, z = values.duals.T.copy(), values.reduced_costs.T.copy()
        found = Multipliers(y, z, -1.0 if self._model.maximize else 1.0)
        z[fixing.states] -= sums
        fixing.bounded.move_multipliers(tables, found)
        for bounds, W_transposed in reversed(fixing.rounds):
            z[bounds.columns] -= W_transposed(tables, y)  # the duals of the columns' own rows are still zero
            bounds.move_multipliers(tables, found)
        return values.primal, y, z

    def _children_sums(self, segment: Segment) -> Floats:
        """The sum of unit T' y over each node's children, with a row for each fixed state."""
        if not segment.size or not len(self._fixings[segment.class_index].states):
            return self._zeros(segment)
        known, sums = self._known.get(segment.class_index, (None, np.zeros(0)))
        if known and known.start <= segment.start and segment.stop <= known.stop:
            return sums[:, segment.start - known.start : segment.stop - known.start]
        # A loop and no recursion, since a tree can be thousands of stages deep.
        path: list[tuple[Segment, Floats]] = []  # batches whose children are not all summed yet
        top = Batch(segment, np.ones(segment.size), np.zeros(segment.size, int))
        for batch in self._model.walk(top, self._classes_below(segment.class_index), self._steps):
            while path and path[-1][0].class_index != self._model.classes[batch.segment.class_index].parent:
                self._add_to_parents(*path.pop(), *path[-1])
            path.append((batch.segment, self._zeros(batch.segment)))
        while len(path) > 1:
            self._add_to_parents(*path.pop(), *path[-1])
        self._remember(*path[0])
        return path[0][1]

    def _zeros(self, segment: Segment) -> Floats:
        return np.zeros((len(self._fixings[segment.class_index].states), segment.size))

    def _classes_below(self, top: int) -> set[int]:
        """Those whose duals reach the fixed states of a class."""
        found, pending = set(), [top]
        while pending:
            for class_index in self._model.child_classes[pending.pop()]:
                if (fixing := self._fixings.get(class_index)) and len(fixing.inherited):
                    found.add(class_index)
                    if fixing.has_state_rows:
                        pending.append(class_index)
        return found

    def _add_to_parents(self, segment: Segment, sums: Floats, above: Segment, above_sums: Floats) -> None:
        model, fixing = self._model, self._fixings[segment.class_index]
        tables = segment_tables(model, segment)
        if fixing.has_state_rows:  # otherwise y does not depend on the sums, which were not made
            self._remember(segment, sums)
        terms = fixing.T_transposed(tables, self._values(segment, sums, tables)[1])
        if self._conditional_duals:
            terms *= dual_units(model.probabilities(segment))
        parents, starts = np.unique(model.parents(segment), return_index=True)
        states = self._fixings[above.class_index].states.searchsorted(fixing.inherited)
        above_sums[np.ix_(states, parents - above.start)] += np.add.reduceat(terms, starts, axis=1)

    @property
    def _known(self) -> dict[int, tuple[Segment, Floats]]:
        return self._local.__dict__.setdefault("known", {})

    def _remember(self, segment: Segment, sums: Floats) -> None:
        """The last segment of each class, so that a chain is not walked again for each of its stages."""
        known, held = self._known, getattr(self._local, "held", 0) + sums.nbytes + ENTRY_BYTES
        if segment.class_index in known:
            held -= known.pop(segment.class_index)[1].nbytes + ENTRY_BYTES
        known[segment.class_index] = segment, sums
        while held > REMEMBERED_BYTES:
            held -= known.pop(next(iter(known)))[1].nbytes + ENTRY_BYTES
        self._local.held = held
