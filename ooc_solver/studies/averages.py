"""The expected-value problem, and the tree with that problem's first decisions imposed."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.classes import Field, NodeClass
from ooc_solver.model.extents import BATCH_VALUES, as_limits
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import Batch, Segment
from ooc_solver.studies.foresight import with_root_rows_freed
from ooc_solver.transforms.view import View


def unlike_stage(problem: Problem) -> int | None:
    """A stage whose nodes differ in their columns or rows, so that they have no mean."""
    seen = set()
    for class_index, own in enumerate(problem.classes):
        if own.count and (len(own.columns) or len(own.rows) or problem.child_classes[class_index]):
            if (layer := (problem.stages[class_index], problem.is_operational[class_index])) in seen:
                return layer[0]
            seen.add(layer)
    return None


class Averaged(Problem):
    """One node for each class, with the mean of each number and the probability of the whole class."""

    probabilities_checked = True  # those of a stage sum to less than one if scenarios end before it

    def __init__(self, inner: Problem) -> None:
        classes, masses = inner.classes, np.zeros(len(inner.classes))
        sums = [{name: np.zeros(len(f.varying)) for name, f in c.fields.items() if f.varies} for c in classes]
        steps = [max(1, BATCH_VALUES // (8 + max(map(len, own.values()), default=0))) for own in sums]
        for segment, weights, _ in inner.walk(Batch.root(), range(len(classes)), steps):
            masses[segment.class_index] += weights.sum()
            for name, total in sums[segment.class_index].items() if weights.any() else ():
                rows, index = np.unique(inner.variants(segment, name)[weights > 0], return_inverse=True)
                shares = np.bincount(index, weights[weights > 0])
                total += (shares[:, None] * as_limits(inner.table(segment.class_index, name, rows))).sum(
                    axis=0
                )
        class_indices = np.flatnonzero(masses > 0).tolist()
        numbers = {class_index: number for number, class_index in enumerate(class_indices)} | {-1: -1}
        self._chances = [
            masses[class_index] / masses[max(classes[class_index].parent, 0)] for class_index in class_indices
        ]
        means = [_mean(classes[k], numbers[classes[k].parent], sums[k], masses[k]) for k in class_indices]
        super().__init__(inner.name, means, inner.maximize)

    def parents(self, segment: Segment) -> Ints:
        return np.zeros(segment.size, np.int64)

    def probabilities(self, segment: Segment) -> Floats:
        return np.full(segment.size, self._chances[segment.class_index])

    def variants(self, segment: Segment, field: str) -> NoReturn:
        raise AssertionError("no field varies")

    def table(self, class_index: int, field: str, rows: Ints) -> NoReturn:
        raise AssertionError("no field varies")


def _mean(own: NodeClass, parent: int, sums: dict[str, Floats], mass: float) -> NodeClass:
    means = {name: Field(own.fields[name].expand(total[None] / mass)[0]) for name, total in sums.items()}
    return replace(own, parent=parent, count=1, fields={**own.fields, **means})


def rounded_to_bounds(problem: Problem, decisions: Floats, reduced_costs: Floats, tol: float) -> Floats:
    """The root's decisions, with those that an interior point leaves just short of a bound moved onto it.

    A decision moves if its distance is within the tolerance, and less than the bound's multiplier.
    """
    lower, upper = (problem.vectors(Segment(0, 0, 1), end).table[0] for end in ("lower", "upper"))
    bound = np.where((reduced_costs > 0) != problem.maximize, lower, upper)
    reach = np.minimum(tol * (1 + np.abs(decisions).max(initial=0)), np.abs(reduced_costs))
    return np.where(np.abs(decisions - bound) <= reach, bound, decisions)


def with_root_at(problem: Problem, decisions: Floats, leeway: float = 0.0) -> Problem:
    """The root's columns fixed, or held within a relative leeway.

    Once they are fixed the root's own rows can add nothing but their rounding, so those are freed.
    """
    root = problem.classes[0]
    rows = np.setdiff1d(np.arange(0 if leeway else len(root.rows)), problem.expectations)
    fields, reach = with_root_rows_freed(problem, rows), leeway * (1 + np.abs(decisions))
    lower, upper = fields["lower"].base, fields["upper"].base
    fields["lower"], fields["upper"] = (Field(np.clip(decisions + s * reach, lower, upper)) for s in (-1, 1))
    return View(problem, [replace(root, fields=fields), *problem.classes[1:]], problem.maximize)
