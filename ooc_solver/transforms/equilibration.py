"""Row and column factors that bring the entries of [Q A'; A 0] near one, worked out in logarithms."""

from collections.abc import Iterator
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.problem import Problem
from ooc_solver.model.validation import Survey

MEAN_PASSES, RUIZ_PASSES = 12, 2
NEGLIGIBLE = 40.0  # entries this many powers of two below the largest of their row and column are noise
MOST_RUIZ_SHIFT = 10.0  # powers of two that one call of `equilibrate` may move a row or a column

Logarithms = NDArray[np.float32]


class LogEntries(NamedTuple):
    rows: Ints
    columns: Ints
    sizes: Logarithms


class Equilibration:
    """The matrices that have one node of every class, with log2 of the largest size of each entry.

    A scaled entry of A has the logarithm size + row_shift + column_shift.
    """

    def __init__(self, problem: Problem, survey: Survey) -> None:
        self.first_row = [0, *accumulate(len(c.rows) for c in problem.classes)]
        self.first_column = [0, *accumulate(len(c.columns) for c in problem.classes)]
        self.row_shift = np.zeros(self.first_row[-1], np.float32)
        self.column_shift = np.zeros(self.first_column[-1], np.float32)
        self._Q = _joined(self._entries_of_Q(problem, survey))
        self._A = A = _joined(self._entries_of_A(problem, survey))
        in_row = _largest(A.rows, A.sizes, len(self.row_shift))
        in_column = _largest(A.columns, A.sizes, len(self.column_shift))
        matters = A.sizes > np.minimum(in_row[A.rows], in_column[A.columns]) - NEGLIGIBLE
        if not matters.all():
            self._A = LogEntries(*(array[matters] for array in A))

    def _entries_of_A(self, problem: Problem, survey: Survey) -> Iterator[tuple[Ints, Ints, Logarithms]]:
        for class_index, node_class in enumerate(problem.classes):
            for name, pattern, owner in (
                ("W", node_class.W, class_index),
                ("T", node_class.T, node_class.parent),
            ):
                sizes = survey.classes[class_index].magnitudes[name]
                used = sizes > 0
                rows, columns = pattern.rows[used], pattern.columns[used]
                yield rows + self.first_row[class_index], columns + self.first_column[owner], sizes[used]
            summed = node_class.summed
            yield (
                summed.rows,
                summed.columns + self.first_column[class_index],
                np.ones(len(summed), np.float32),
            )

    def _entries_of_Q(self, problem: Problem, survey: Survey) -> Iterator[tuple[Ints, Ints, Logarithms]]:
        """The diagonal, which bounds all other entries of a convex Q."""
        for node_class, found, first in zip(problem.classes, survey.classes, self.first_column, strict=False):
            sizes = found.magnitudes["Q"]
            used = (sizes > 0) & (node_class.Q.rows == node_class.Q.columns)
            yield first + node_class.Q.rows[used], first + node_class.Q.columns[used], sizes[used]

    def _scaled(self) -> Floats:
        return self._A.sizes + self.row_shift[self._A.rows] + self.column_shift[self._A.columns]

    def centre(self) -> None:
        """Bring the geometric mean of each row and column to one, which undoes any rescaling by the user."""
        for _ in range(MEAN_PASSES):
            change = 0.0
            for lines, shift in ((self._A.rows, self.row_shift), (self._A.columns, self.column_shift)):
                counts = np.maximum(np.bincount(lines, minlength=len(shift)), 1)
                means = np.bincount(lines, self._scaled(), len(shift)) / counts
                shift -= means
                change = max(change, np.abs(means).max(initial=0))
            if change < 0.25:
                return

    def equilibrate(self, objective: float | None = None) -> None:
        """Ruiz's method: bring the largest entry of each row and column towards one.

        Given the objective's scale, an entry of Q that is above one counts too.
        """
        starts = self.row_shift.copy(), self.column_shift.copy()
        for _ in range(RUIZ_PASSES):
            scaled = self._scaled()
            in_row = _largest(self._A.rows, scaled, len(self.row_shift))
            in_column = _largest(self._A.columns, scaled, len(self.column_shift))
            if objective is not None:
                at = self._Q.columns
                curvatures = self._Q.sizes + 2 * self.column_shift[at] - np.log2(objective)
                in_column[at] = np.maximum(in_column[at], curvatures)
            self.row_shift -= in_row / 2
            self.column_shift -= in_column / 2
        for shift, start in zip((self.row_shift, self.column_shift), starts, strict=True):
            np.clip(shift, start - MOST_RUIZ_SHIFT, start + MOST_RUIZ_SHIFT, out=shift)

    def factors(self) -> tuple[Floats, Floats]:
        """Of the rows and of the columns, as powers of two."""
        return np.exp2(np.rint(self.row_shift), dtype=float), np.exp2(np.rint(self.column_shift), dtype=float)

    def curvatures(self, columns: Floats) -> Floats:
        """The diagonal of Q under some factors of the columns."""
        return np.exp2(self._Q.sizes, dtype=float) * columns[self._Q.columns] ** 2

    def components(self) -> tuple[Ints, Ints]:
        """A label for each row and column, the same for all that entries join. By pointer jumping."""
        first = len(self.row_shift)
        label = np.arange(first + len(self.column_shift), dtype=np.int32)
        ends = self._A.rows.astype(np.int32), (first + self._A.columns).astype(np.int32)
        while len(ends[0]):
            np.minimum.at(label, np.maximum(*ends), np.minimum(*ends))
            while ((jumped := label[label]) != label).any():
                label = jumped
            apart = label[ends[0]] != label[ends[1]]
            ends = label[ends[0][apart]], label[ends[1][apart]]
        return label[:first], label[first:]


def _joined(parts: Iterator[tuple[Ints, Ints, Logarithms]]) -> LogEntries:
    rows, columns, sizes = map(np.concatenate, zip(*parts, strict=True))
    return LogEntries(rows, columns, np.log2(sizes, dtype=np.float32))


def _largest(lines: Ints, sizes: NDArray[Any], count: int) -> NDArray[Any]:
    """For each row or column; zero for an empty one."""
    largest = np.full(count, -np.inf, np.float32)
    np.maximum.at(largest, lines, sizes)
    return np.where(np.isfinite(largest), largest, 0)
