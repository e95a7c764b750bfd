"""Tree presolve: reductions made once for each class, and applied as data streams by.

Fixed states go first, from the root down. All other reductions then go from the leaves up.
"""

import numpy as np

from ooc_solver.arrays import Ints
from ooc_solver.model.extents import node_batches
from ooc_solver.model.problem import Problem
from ooc_solver.model.solution import Solution
from ooc_solver.model.validation import Survey
from ooc_solver.transforms.presolve import simple
from ooc_solver.transforms.presolve.accumulators import substitute_accumulators
from ooc_solver.transforms.presolve.draft import Draft, matrix_terms, widest_bounds
from ooc_solver.transforms.presolve.fixed_states import StatesFixed, fix_states
from ooc_solver.transforms.presolve.formulas import FormulaView
from ooc_solver.transforms.presolve.narrowing import narrow
from ooc_solver.transforms.presolve.postsolve import Postsolved
from ooc_solver.transforms.presolve.reduction import Reduction
from ooc_solver.transforms.presolve.terms import Terms

ROUNDS = 6
RULES = (
    simple.remove_settled_columns,
    simple.remove_redundant_rows,
    simple.bound_by_singleton_rows,
    substitute_accumulators,
)


class Presolved(FormulaView):
    """The same tree with smaller classes."""

    def __init__(self, inner: Problem, reductions: list[Reduction]) -> None:
        super().__init__(inner, [r.node_class for r in reductions], [r.formulas for r in reductions])
        self._undos = [reduction.undo for reduction in reductions]

    def postsolve(self, solution: Solution) -> Solution:
        return self.inner.postsolve(Postsolved(self.inner, self._undos, solution))


def presolve(
    model: Problem, found: Survey, fixes_states: bool = True, conditional_duals: bool = True
) -> tuple[Problem, Survey]:
    """The reduced problem and its survey, or the model itself if nothing can be reduced.

    Without `fixes_states` the result is that of release 0.1.0, whose checkpoints hold a point of it.
    Without `conditional_duals`, postsolve takes and gives the duals of the extensive form, as a proof has.
    """
    with np.errstate(invalid="ignore", over="ignore"):  # a NaN from two infinite limits fails every test
        if fixes_states and found.crossed is None:
            model, found = fix_states(model, found, conditional_duals)
        return _reduce_classes(model, found)


def has_fixed_states(reduced: Problem) -> bool:
    """Whether `fixes_states` made a difference to a problem that `presolve` returned."""
    return isinstance(reduced.inner if isinstance(reduced, Presolved) else reduced, StatesFixed)


def _reduce_classes(model: Problem, found: Survey) -> tuple[Problem, Survey]:
    """From the leaves up."""
    reductions = [Reduction(*pair) for pair in zip(model.classes, found.classes, strict=True)]
    is_priced = _priced_classes(model)
    changed_T: dict[int, Terms] = {}  # with their own class's new rows, until their parent class is done
    for class_index in reversed(range(len(model.classes))):
        node_class, children = model.classes[class_index], model.child_classes[class_index]
        parent = node_class.parent
        above = (
            widest_bounds(model.classes[parent], found.classes[parent]) if class_index else np.zeros((2, 0))
        )
        draft = Draft(node_class, found.classes[class_index], above, model.maximize, is_priced[class_index])
        if class_index == 0:
            draft.expectations = model.expectations
        below = [changed_T.get(child) or matrix_terms(model.classes[child], "T") for child in children]
        below = _reduce(draft, below)
        columns: Ints = np.arange(draft.columns)
        if draft.changes:
            rows, columns = reductions[class_index].adopt(draft)
            changed_T[class_index] = draft.T._replace(row=rows[draft.T.row])
            if class_index == 0 and len(model.expectations):
                for reduction in reductions:
                    reduction.renumber_expectations(rows)
        for child, T in zip(children, below, strict=True):
            if changed_T.pop(child, None) or draft.changes:
                reductions[child].set_matrix("T", T._replace(column=columns[T.column]))
    if not any(reduction.undo for reduction in reductions):
        return model, found.without_spans()
    return Presolved(model, reductions), Survey([r.survey for r in reductions], found.ranges, found.crossed)


def _reduce(draft: Draft, below: list[Terms]) -> list[Terms]:
    if below:
        below = narrow(draft, below)
        draft.is_loose[np.concatenate([T.column for T in below])] = False
    idle = 0
    for rule in RULES * ROUNDS:
        before = draft.changes
        rule(draft)
        idle = 0 if draft.changes > before else idle + 1
        if idle == len(RULES):
            break
    return below


def _priced_classes(model: Problem) -> list[bool]:
    is_priced: list[bool] = []
    for class_index, node_class in enumerate(model.classes):
        is_likely = all(model.probabilities(batch).all() for batch in node_batches(model, class_index))
        is_priced.append(is_likely and (class_index == 0 or is_priced[node_class.parent]))
    return is_priced
