"""The expected cost below the root, from the verdict on each of its children."""

import math
from collections.abc import Container

import numpy as np
from scipy import special

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import WINDOW, Batch, Segment
from ooc_solver.studies.evaluation.node_file import NodeFile, NodeStatus

STEP = WINDOW // 8  # nodes read at a time


def subtree_costs(problem: Problem, file: NodeFile, segment: Segment, classes: Container[int]) -> Floats:
    """Each node's cost, plus that expected of its descendants in some classes. NaN if one has no values."""
    totals, top = np.zeros(segment.size), Batch(segment, np.ones(segment.size), np.arange(segment.size))
    for own, weights, tops in problem.walk(top, classes, [STEP] * len(problem.classes)):
        totals += np.bincount(tops, np.where(weights > 0, weights * file.costs(own), 0.0), segment.size)
    return totals


def verdicts(file: NodeFile, segment: Segment, totals: Floats) -> Ints:
    progress = file.progress(segment)
    of_subtree = np.where(np.isnan(totals), NodeStatus.UNSOLVED, NodeStatus.SOLVED)
    return np.where(progress >= NodeStatus.ROUGH, of_subtree, progress)


def student(count: int, level: float) -> float:
    """The quantile of Student's t for a sample of this size."""
    return float(special.stdtrit(count - 1, level))


class RootBranches:
    """One group of the root's children. `counts` and `probabilities` have an entry for each verdict."""

    def __init__(self, problem: Problem, file: NodeFile, is_operational: bool) -> None:
        self.classes = [k for k in problem.child_classes[0] if problem.is_operational[k] == is_operational]
        self.counts, self.probabilities = np.zeros(len(NodeStatus), np.int64), np.zeros(len(NodeStatus))
        self._least, self._most = math.inf, 0.0
        self._mean = self._squares = 0.0
        for class_index in self.classes:
            for segment in problem.whole(class_index).pieces(STEP):
                totals = subtree_costs(problem, file, segment, range(len(problem.classes)))
                self._add(totals, problem.probabilities(segment), verdicts(file, segment, totals))

    def _add(self, totals: Floats, weights: Floats, found: Ints) -> None:
        self._least, self._most = min(self._least, weights.min()), max(self._most, weights.max())
        before, is_solved = self.probabilities[NodeStatus.SOLVED], found == NodeStatus.SOLVED
        self.counts += np.bincount(found, minlength=len(NodeStatus))
        self.probabilities += np.bincount(found, weights, len(NodeStatus))
        totals, weights = totals[is_solved], weights[is_solved]
        if weight := weights.sum():  # Chan's update, which does not subtract large sums
            mean, share = weights @ totals / weight, weight / (before + weight)
            self._squares += weights @ (totals - mean) ** 2 + (mean - self._mean) ** 2 * before * share
            self._mean += (mean - self._mean) * share

    @property
    def count(self) -> int:
        return int(self.counts.sum())

    def share(self, verdict: NodeStatus) -> float:
        return float(self.probabilities[verdict] / self.probabilities.sum()) if self.count else 0.0

    @property
    def expected_cost(self) -> float:
        """Given that the child is a solved one. Probabilities count as written, even if their sum is off."""
        if self.count and not self.probabilities[NodeStatus.SOLVED]:
            return math.nan
        return float(self._mean * self.probabilities.sum())

    @property
    def is_sample(self) -> bool:
        """Whether they are equally likely, as independent draws are."""
        return self.count > 1 and bool(self._most - self._least <= 1e-6 * self._most)

    @property
    def standard_error(self) -> float:
        if not self.is_sample or (count := self.counts[NodeStatus.SOLVED]) < 2:
            return math.nan
        variance = self._squares / self.probabilities[NodeStatus.SOLVED] * count / (count - 1)
        return float(math.sqrt(variance / count) * self.probabilities.sum())
