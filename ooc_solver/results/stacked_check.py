"""The check of `results.check` on a model whose runs are stacked, with no Python loop over their members.

A residual is relative to the sizes in its own node of the model. So members of one width are laid out as
the nodes of a class, and the same kernels give the same figures.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.blocks.stacked import Stacked
from ooc_solver.model.problem import Vectors
from ooc_solver.model.solution import Solution, Values
from ooc_solver.results import check
from ooc_solver.results.check import Check, Conditions
from ooc_solver.results.conditions import BoundVectors, Sums
from ooc_solver.runtime.sweep import Scheduler
from ooc_solver.runtime.visit import Nodes


def check_stacked(
    stacked: Stacked, solution: Solution, scheduler: Scheduler, progress: Callable[[int, int], None]
) -> Check:
    """`solution` and `scheduler` are those of `stacked`, whose source is the model."""
    return check.from_totals(check.sweep(stacked, _StackedConditions(stacked, solution), scheduler, progress))


class _StackedConditions(Conditions):
    def __init__(self, stacked: Stacked, solution: Solution) -> None:
        super().__init__(stacked, solution)
        self._stacked, self._model = stacked, stacked.source

    def _is_merged(self, nodes: Nodes) -> bool:
        return len(self._stacked.runs[nodes.class_index].members) > 1

    def _members(self, nodes: Nodes, prefix: str, is_written: bool = False) -> Iterator[Ints]:
        """For each width, the rows or columns of the members that have it, a member to a row."""
        run = self._stacked.runs[nodes.class_index]
        starts = run.row_starts if prefix else run.column_starts
        widths = np.diff(starts)
        if is_written:
            widths = np.array([self._written_count(member, prefix) for member in run.members])
        for width in np.unique(widths[widths > 0]):
            yield starts[:-1][widths == width, None] + np.arange(width)

    def _stationarity(self, nodes: Nodes, has_cost: Floats, values: Values, rest: Sums) -> Floats:
        if not self._is_merged(nodes):
            return super()._stationarity(nodes, has_cost, values, rest)
        found, cost = np.zeros((2, nodes.size)), self._field(nodes, "cost")
        for lines in self._members(nodes, ""):
            x, z = _split(values.primal, lines), _split(values.reduced_costs, lines)
            own = Sums(_split(rest.value, lines), _split(rest.size, lines))
            linear, worst = check.stationarity(
                _split_vectors(cost, lines), np.repeat(has_cost, len(lines)), Values(x, z, z), own
            ).reshape(2, nodes.size, -1)
            rest.size[:, lines] = own.size.reshape(nodes.size, *lines.shape)  # now with the costs
            found[0] += linear.sum(axis=1)
            found[1] = np.maximum(found[1], worst.max(axis=1))
        return found

    def _bound_errors(
        self, nodes: Nodes, prefix: str, activity: Sums, multipliers: Floats, sizes: Floats
    ) -> Floats:
        if not self._is_merged(nodes):
            return super()._bound_errors(nodes, prefix, activity, multipliers, sizes)
        return self._by_member(nodes, prefix, activity, multipliers, sizes, is_written=False)

    def _written_violation(self, nodes: Nodes, prefix: str, activity: Sums) -> float:
        return self._by_member(nodes, prefix, activity, activity.size, activity.size, is_written=True)[
            0
        ].max()

    def _by_member(
        self, nodes: Nodes, prefix: str, activity: Sums, multipliers: Floats, sizes: Floats, is_written: bool
    ) -> Floats:
        found = np.zeros((3, nodes.size))
        lower, upper = (self._field(nodes, prefix + end) for end in ("lower", "upper"))
        for lines in self._members(nodes, prefix, is_written):
            errors = check.bound_errors(
                BoundVectors(_split_vectors(lower, lines), _split_vectors(upper, lines)),
                Sums(_split(activity.value, lines), _split(activity.size, lines)),
                _split(multipliers, lines),
                _split(sizes, lines),
                self._sense,
            ).reshape(3, nodes.size, -1)
            found[:2] = np.maximum(found[:2], errors[:2].max(axis=2))
            found[2] += errors[2].sum(axis=1)
        return found


def _split(array: Floats, lines: Ints) -> Floats:
    """From a row for each node to a row for each node and member."""
    return np.take(array, lines, axis=1).reshape(-1, lines.shape[1])


def _split_vectors(vectors: Vectors, lines: Ints) -> Vectors:
    variant = vectors.variant[:, None] * len(lines) + np.arange(len(lines))
    return Vectors(_split(vectors.table, lines), variant.ravel())
