"""Tree presolve: reductions made once for each class, and applied as data streams by.

Fixed states go first, from the root down. All other reductions then go from the leaves up.
"""

import numpy as np

from ooc_solver.arrays import Ints
from ooc_solver.model.extents import node_batches
from ooc_solver.model.problem import Problem
from ooc_solver.model.solution import DerivedSolution, Solution
from ooc_solver.model.validation import Survey
from ooc_solver.transforms.presolve import simple
from ooc_solver.transforms.presolve.accumulators import substitute_accumulators
from ooc_solver.transforms.presolve.editable import EditableClass, matrix_terms, widest_bounds
from ooc_solver.transforms.presolve.fixed_states import StatesFixed, fix_states
from ooc_solver.transforms.presolve.formulas import PresolveStep
from ooc_solver.transforms.presolve.forward import ReducedValues
from ooc_solver.transforms.presolve.narrowing import narrow
from ooc_solver.transforms.presolve.postsolve import Postsolved
from ooc_solver.transforms.presolve.reduction import Reduction
from ooc_solver.transforms.presolve.terms import SparseTerms

__all__ = ["PresolveStep", "StatesFixed", "presolve"]

ROUNDS = 6
RULES = (
    simple.remove_fixed_columns,
    simple.remove_redundant_rows,
    simple.bound_by_singleton_rows,
    substitute_accumulators,
)


class Presolved(PresolveStep):
    """The same tree with smaller classes."""

    def __init__(self, source: Problem, reductions: list[Reduction], conditional_duals: bool) -> None:
        classes, formulas = [r.node_class for r in reductions], [r.formulas for r in reductions]
        super().__init__(source, classes, formulas, conditional_duals)
        self._stacks, self._T_on_sums = [r.stack for r in reductions], [r.T_on_sums for r in reductions]

    def backward(self, solution: Solution) -> Solution:
        return Postsolved(self.source, self._stacks, solution)

    def forward(self, solution: Solution) -> Solution:
        values = ReducedValues(self.source, self._stacks, self._T_on_sums, solution, self.conditional_duals)
        return DerivedSolution(values.read, values.primal)


def presolve(
    model: Problem, found: Survey, fixes_states: bool = True, conditional_duals: bool = True
) -> tuple[Problem, Survey]:
    """The reduced problem and its survey, or the model itself if nothing can be reduced.

    Without `fixes_states` the result is that of release 0.1.0, whose checkpoints hold a point of it.
    Without `conditional_duals`, the maps take and give the duals of the extensive form, as a proof has.
    """
    with np.errstate(invalid="ignore", over="ignore"):  # a NaN from two infinite bounds fails every test
        if fixes_states and found.crossed is None:
            model, found = fix_states(model, found, conditional_duals)
        return _reduce_classes(model, found, conditional_duals)


def _reduce_classes(model: Problem, found: Survey, conditional_duals: bool) -> tuple[Problem, Survey]:
    """From the leaves up."""
    reductions = [Reduction(*pair) for pair in zip(model.classes, found.classes, strict=True)]
    is_reached = _reached_classes(model)
    changed_T: dict[
        int, SparseTerms
    ] = {}  # with their own class's new rows, until their parent class is done
    for class_index in reversed(range(len(model.classes))):
        node_class, children = model.classes[class_index], model.child_classes[class_index]
        parent = node_class.parent
        above = (
            widest_bounds(model.classes[parent], found.classes[parent]) if class_index else np.zeros((2, 0))
        )
        work = EditableClass(
            node_class, found.classes[class_index], above, model.maximize, is_reached[class_index]
        )
        if class_index == 0:
            work.expectations = model.expectations
        below = [changed_T.get(child) or matrix_terms(model.classes[child], "T") for child in children]
        below = _reduce(work, below)
        columns: Ints = np.arange(work.columns)
        if work.changes:
            rows, columns = reductions[class_index].adopt(work)
            changed_T[class_index] = work.T._replace(row=rows[work.T.row])
            if class_index == 0 and len(model.expectations):
                for reduction in reductions:
                    reduction.renumber_expectations(rows)
        for child, T in zip(children, below, strict=True):
            if changed_T.pop(child, None) or work.changes:
                reductions[child].set_matrix("T", T._replace(column=columns[T.column]))
                if (is_on_sum := T.column >= len(node_class.columns)).any():
                    reductions[child].T_on_sums = T.where(is_on_sum)
    if not any(reduction.stack for reduction in reductions):
        return model, found.without_spans()
    reduced = Presolved(model, reductions, conditional_duals)
    return reduced, Survey([r.survey for r in reductions], found.ranges, found.crossed)


def _reduce(work: EditableClass, below: list[SparseTerms]) -> list[SparseTerms]:
    """Apply the rules until none changes the class. `below` has each child class's T."""
    if below:
        below = narrow(work, below)
        work.is_removable[np.concatenate([T.column for T in below])] = False
    idle = 0
    for rule in RULES * ROUNDS:
        before = work.changes
        rule(work)
        idle = 0 if work.changes > before else idle + 1
        if idle == len(RULES):
            break
    return below


def _reached_classes(model: Problem) -> list[bool]:
    """For each class, whether the paths of all its nodes have a positive probability."""
    is_reached: list[bool] = []
    for class_index, node_class in enumerate(model.classes):
        is_likely = all(model.probabilities(batch).all() for batch in node_batches(model, class_index))
        is_reached.append(is_likely and (class_index == 0 or is_reached[node_class.parent]))
    return is_reached
