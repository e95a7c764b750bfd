"""From the root down: move the terms of fixed states into the bounds of their children's rows.

A fixed column stays in the reduced problem without its entries, so its reduced cost takes up their terms:

    reduced z = z + W' y + the sum over the children of their dual weight times T' y
"""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.errors import ModelWarning
from ooc_solver.model.classes import NodeClass
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.solution import DerivedSolution, Solution, Values, read_primal
from ooc_solver.model.validation import ClassSurvey, Survey, survey
from ooc_solver.transforms.presolve.child_sums import ChildLink, ChildSums
from ooc_solver.transforms.presolve.editable import Multipliers
from ooc_solver.transforms.presolve.formulas import FieldFormula, PresolveStep, batch_size, segment_tables
from ooc_solver.transforms.presolve.propagation import FixedColumns, Propagation
from ooc_solver.transforms.presolve.terms import Tables, mask


class StatesFixed(PresolveStep):
    """The model's own rows and columns, with no entries on its fixed states."""

    probabilities_checked = True  # by the model's survey

    def __init__(
        self,
        model: Problem,
        classes: list[NodeClass],
        formulas: Sequence[Mapping[str, FieldFormula]],
        fixings: Mapping[int, FixedColumns],
        conditional_duals: bool,
    ) -> None:
        super().__init__(model, classes, formulas, conditional_duals)
        self._fixings = fixings

    def backward(self, solution: Solution) -> Solution:
        def values(segment: Segment, sums: Floats, tables: Tables) -> tuple[Floats, Floats, Floats]:
            """The reduced x, then y and z with a column for each node."""
            fixed, (x, y, z) = self._fixings[segment.class_index], solution.read(segment)
            found = Multipliers(y.T.copy(), z.T.copy(), -1.0 if self.maximize else 1.0)
            found.z[fixed.states] -= sums
            fixed.bounded.move_multipliers(tables, found)
            for bounds, W_transposed in reversed(fixed.rounds):
                found.z[bounds.columns] -= W_transposed(
                    tables, found.y
                )  # their own rows' duals are still zero
                bounds.move_multipliers(tables, found)
            return x, found.y, found.z

        def terms(segment: Segment, sums: Floats) -> Floats:
            tables = segment_tables(self.source, segment)
            return self._fixings[segment.class_index].T_transposed(tables, values(segment, sums, tables)[1])

        def read(segment: Segment) -> Values:
            if (fixed := self._fixings.get(segment.class_index)) is None:
                return solution.read(segment)
            x, y, z = values(segment, children.read(segment), segment_tables(self.source, segment))
            x = np.where(np.isnan(fixed.value), x, fixed.value)
            return Values(x, np.ascontiguousarray(y.T), np.ascontiguousarray(z.T))

        links = {k: ChildLink(f.states, f.inherited, f.has_state_rows) for k, f in self._fixings.items()}
        children = ChildSums(self.source, links, terms, self.conditional_duals)
        return DerivedSolution(read)

    def forward(self, solution: Solution) -> Solution:
        def terms(segment: Segment, _: Floats) -> Floats:
            tables = segment_tables(self.source, segment)
            return self._fixings[segment.class_index].T_transposed(tables, solution.read(segment).duals.T)

        def read(segment: Segment) -> Values:
            if (fixed := self._fixings.get(segment.class_index)) is None:
                return solution.read(segment)
            (x, y, z), tables = solution.read(segment), segment_tables(self.source, segment)
            z, singletons = z.T.copy(), fixed.bounded.singletons
            z[fixed.states] += children.read(segment)
            for bounds, W_transposed in fixed.rounds:
                z[bounds.columns] += W_transposed(tables, y.T)
            np.add.at(z, singletons.column, singletons.value[:, None] * y.T[singletons.row])
            return Values(x, np.where(fixed.dropped_rows, 0.0, y), z.T)

        links = {k: ChildLink(f.states, f.inherited, False) for k, f in self._fixings.items()}
        children = ChildSums(self.source, links, terms, self.conditional_duals)
        return DerivedSolution(read, partial(read_primal, solution))

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        """In batches, since a few bounds can depend on a wide table of T."""
        if field not in self._formulas[class_index]:
            return super().table(class_index, field, rows)
        table = np.empty((len(rows), len(self.classes[class_index].fields[field].varying)))
        step = batch_size(self.source.classes[class_index])
        for start in range(0, len(rows), step):
            table[start : start + step] = super().table(class_index, field, rows[start : start + step])
        return table


def fix_states(model: Problem, found: Survey, conditional_duals: bool) -> tuple[Problem, Survey]:
    """The model itself, if it has no fixed state."""
    classes, fixings = list(model.classes), dict[int, FixedColumns]()
    formulas: list[Mapping[str, FieldFormula]] = [{} for _ in classes]
    for class_index, own in enumerate(model.classes):
        parent = fixings.get(own.parent)
        inherits = parent is not None and not np.isnan(parent.value[own.T.columns]).all()
        may_fix = inherits or _may_fix_a_state(own, found.classes[class_index], model.states[class_index])
        if not (own.count and may_fix):
            continue
        above = parent.value if parent else np.full(len(classes[own.parent].columns), np.nan)
        propagation = Propagation(model, found, class_index, above)
        if inherits or not np.isnan(propagation.value[model.states[class_index]]).all():
            classes[class_index], formulas[class_index] = propagation.reduced()
            fixings[class_index] = propagation.fixed_columns()
    if not fixings:
        return model, found
    fixed = StatesFixed(model, classes, formulas, fixings, conditional_duals)
    with warnings.catch_warnings(action="ignore", category=ModelWarning):  # these are not the user's numbers
        return fixed, Survey(survey(fixed).classes, found.ranges, found.crossed)


def _may_fix_a_state(own: NodeClass, found: ClassSurvey, states: Ints) -> bool:
    """A screen that reads no node, for a class that sees no fixed state of its parent."""
    if not len(states):
        return False
    is_fixed = found.fixed & ~mask(len(own.columns), own.fields["lower"].varying)
    if is_fixed[states].any():
        return True
    is_steady = np.ones(len(own.rows), bool)  # rows with no entry in T and the same bounds in all nodes
    for rows in (own.T.rows, own.fields["row_lower"].varying, own.fields["row_upper"].varying):
        is_steady[rows] = False
    is_open = is_steady[own.W.rows] & ~is_fixed[own.W.columns]
    rows, columns = own.W.rows[is_open], own.W.columns[is_open]
    is_singleton = np.bincount(rows)[rows] == 1
    on_state = mask(len(own.columns), states)[columns]
    return bool(is_singleton.any() and (on_state & (is_singleton | found.equality[rows])).any())
