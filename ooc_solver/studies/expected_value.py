"""The expected-value problem, and the tree with that problem's first decisions imposed."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.classes import Field, NodeClass
from ooc_solver.model.extents import BATCH_VALUES, as_bounds
from ooc_solver.model.problem import Problem
from ooc_solver.model.transform import View
from ooc_solver.model.tree import Batch, Segment
from ooc_solver.studies.wait_and_see import with_root_rows_freed


def stage_without_mean(problem: Problem) -> int | None:
    """A stage whose nodes differ in their columns or rows, so that they have no mean."""
    seen = set()
    for class_index, own in enumerate(problem.classes):
        if own.count and (len(own.columns) or len(own.rows) or problem.child_classes[class_index]):
            if (layer := (problem.stages[class_index], problem.is_operational[class_index])) in seen:
                return layer[0]
            seen.add(layer)
    return None


class ExpectedValueProblem(Problem):
    """One node for each class, with the mean of each number and the probability of the whole class."""

    probabilities_checked = True  # those of a stage sum to less than one if scenarios end before it

    def __init__(self, source: Problem) -> None:
        classes, totals = source.classes, np.zeros(len(source.classes))  # the probability of each class
        sums = [{name: np.zeros(len(f.varying)) for name, f in c.fields.items() if f.varies} for c in classes]
        steps = [max(1, BATCH_VALUES // (8 + max(map(len, own.values()), default=0))) for own in sums]
        for segment, weights, _ in source.walk(Batch.root(), range(len(classes)), steps):
            totals[segment.class_index] += weights.sum()
            for name, total in sums[segment.class_index].items() if weights.any() else ():
                rows, index = np.unique(source.variants(segment, name)[weights > 0], return_inverse=True)
                table = as_bounds(source.table(segment.class_index, name, rows))
                total += (np.bincount(index, weights[weights > 0])[:, None] * table).sum(axis=0)
        kept = np.flatnonzero(totals > 0).tolist()
        numbers = {class_index: number for number, class_index in enumerate(kept)} | {-1: -1}
        self._branch_probabilities = [totals[k] / totals[max(classes[k].parent, 0)] for k in kept]
        means = [_mean(classes[k], numbers[classes[k].parent], sums[k], totals[k]) for k in kept]
        super().__init__(source.name, means, source.maximize)

    def parents(self, segment: Segment) -> Ints:
        return np.zeros(segment.size, np.int64)

    def probabilities(self, segment: Segment) -> Floats:
        return np.full(segment.size, self._branch_probabilities[segment.class_index])

    def variants(self, segment: Segment, field: str) -> NoReturn:
        raise AssertionError("no field varies")

    def table(self, class_index: int, field: str, rows: Ints) -> NoReturn:
        raise AssertionError("no field varies")


def _mean(own: NodeClass, parent: int, sums: dict[str, Floats], probability: float) -> NodeClass:
    means = {
        name: Field(own.fields[name].expand(total[None] / probability)[0]) for name, total in sums.items()
    }
    return replace(own, parent=parent, count=1, fields={**own.fields, **means})


def with_root_at(problem: Problem, decisions: Floats, leeway: float = 0.0) -> Problem:
    """The root's columns fixed, or held within a relative leeway.

    Once they are fixed the root's own rows can add nothing but their rounding, so those are freed.
    """
    root = problem.classes[0]
    rows = np.setdiff1d(np.arange(0 if leeway else len(root.rows)), problem.expectations)
    fields, reach = with_root_rows_freed(problem, rows), leeway * (1 + np.abs(decisions))
    lower, upper = fields["lower"].base, fields["upper"].base
    fields["lower"], fields["upper"] = (Field(np.clip(decisions + s * reach, lower, upper)) for s in (-1, 1))
    return View(problem, [replace(root, fields=fields), *problem.classes[1:]])
