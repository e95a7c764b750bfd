"""From the root down: move the terms of fixed states into their children's row limits."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.errors import ModelWarning
from ooc_solver.model.classes import NodeClass
from ooc_solver.model.problem import Problem
from ooc_solver.model.solution import Solution
from ooc_solver.model.validation import ClassSurvey, Survey, survey
from ooc_solver.transforms.presolve.fixed_postsolve import Fixing, WithFixedStates
from ooc_solver.transforms.presolve.formulas import FieldFormula, FormulaView, batch_size
from ooc_solver.transforms.presolve.propagation import Propagation
from ooc_solver.transforms.presolve.terms import mask


class StatesFixed(FormulaView):
    """The model's own rows and columns, with no entries on its fixed states."""

    probabilities_checked = True  # by the model's survey

    def __init__(
        self,
        model: Problem,
        classes: list[NodeClass],
        formulas: Sequence[Mapping[str, FieldFormula]],
        fixings: Mapping[int, Fixing],
        conditional_duals: bool,
    ) -> None:
        super().__init__(model, classes, formulas)
        self._fixings, self._conditional_duals = fixings, conditional_duals

    def postsolve(self, solution: Solution) -> Solution:
        return WithFixedStates(self.inner, self._fixings, solution, self._conditional_duals)

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        """In batches, since a few limits can depend on a wide table of T."""
        if field not in self._formulas[class_index]:
            return super().table(class_index, field, rows)
        table = np.empty((len(rows), len(self.classes[class_index].fields[field].varying)))
        step = batch_size(self.inner.classes[class_index])
        for start in range(0, len(rows), step):
            table[start : start + step] = super().table(class_index, field, rows[start : start + step])
        return table


def fix_states(model: Problem, found: Survey, conditional_duals: bool) -> tuple[Problem, Survey]:
    """The model itself, if it has no fixed state."""
    classes, fixings = list(model.classes), dict[int, Fixing]()
    formulas: list[Mapping[str, FieldFormula]] = [{} for _ in classes]
    for class_index, own in enumerate(model.classes):
        parent = fixings.get(own.parent)
        inherits = parent is not None and not np.isnan(parent.value[own.T.columns]).all()
        if not own.count or not (
            inherits or _may_fix_a_state(own, found.classes[class_index], model.states[class_index])
        ):
            continue
        above = parent.value if parent else np.full(len(classes[own.parent].columns), np.nan)
        propagation = Propagation(model, found, class_index, above)
        if inherits or not np.isnan(propagation.value[model.states[class_index]]).all():
            classes[class_index], formulas[class_index] = propagation.reduced()
            fixings[class_index] = propagation.fixing()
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
    is_steady = np.ones(len(own.rows), bool)  # rows with no entry in T and the same limits in all nodes
    for rows in (own.T.rows, own.fields["row_lower"].varying, own.fields["row_upper"].varying):
        is_steady[rows] = False
    is_open = is_steady[own.W.rows] & ~is_fixed[own.W.columns]
    rows, columns = own.W.rows[is_open], own.W.columns[is_open]
    is_singleton = np.bincount(rows)[rows] == 1
    on_state = mask(len(own.columns), states)[columns]
    return bool(is_singleton.any() and (on_state & (is_singleton | found.equality[rows])).any())
