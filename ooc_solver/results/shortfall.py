"""Say in the model's own names which rows or columns keep a point from meeting the tolerance."""

import threading
from collections.abc import Callable

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.model.extents import INFINITE_BOUND
from ooc_solver.model.problem import Problem
from ooc_solver.model.solution import Solution
from ooc_solver.results import largest
from ooc_solver.results.check import Check, NodeProducts, sweep
from ooc_solver.results.conditions import NEIGHBOURS, Sums
from ooc_solver.results.largest import LargestEntries
from ooc_solver.runtime.sweep import Scheduler
from ooc_solver.runtime.visit import Nodes

GAP, PRIMAL, DUAL = "gap", "primal residual", "dual residual"
NAMED_SHARE = 0.01  # of the worst residual, or of the gap: a row or a column below this is not named


def describe(
    problem: Problem,
    solution: Solution,
    check: Check,
    scheduler: Scheduler,
    progress: Callable[[int, int], None],
) -> str:
    """The accuracy that was reached, and where the worst of its three figures comes from."""
    figures = {GAP: check.net_gap, PRIMAL: check.primal_residual, DUAL: check.dual_residual}
    reached = "it reached a gap of {:.1e}, a primal residual of {:.1e} and a dual residual of {:.1e}"
    worst = max(figures, key=figures.__getitem__)
    least = NAMED_SHARE * (check.absolute_gap if worst == GAP else figures[worst])
    search = _Search(problem, solution, worst, least)
    sweep(problem, search, scheduler, progress)
    places = [largest.describe(problem, found, noun) for noun, found in search.found.items() if found.total]
    where = f"; the {worst} is largest in {', and in '.join(places)}" if places else ""
    return reached.format(*figures.values()) + where


class _Search(NodeProducts):
    """The terms of `conditions`, for each row and column by itself."""

    def __init__(self, problem: Problem, solution: Solution, figure: str, least: float) -> None:
        super().__init__(problem, solution)
        self._figure, self._least = figure, least
        self.found = {"row": LargestEntries([], 0), "column": LargestEntries([], 0)}
        self._merging = threading.Lock()

    def up(self, nodes: Nodes) -> None:
        values, (branch_probability, path_probability, has_cost) = self._values(nodes), self._path(nodes)
        activity, rest, _ = self._products(nodes, values, branch_probability, has_cost)
        x, y, z = values
        cost = has_cost[:, None] * self._whole(nodes, "cost")
        sides = {
            "row": ("row_", activity, y, abs(y)),
            "column": ("", Sums(x, abs(x)), z, rest.size + abs(cost)),
        }
        for noun, (prefix, own, multipliers, sizes) in sides.items():
            lower, upper = self._bounds(nodes, prefix)
            active = np.where(self._sense * multipliers > 0, lower, upper)
            exists = abs(active) < INFINITE_BOUND
            if self._figure == PRIMAL:
                weights = _relative(np.maximum(lower - own.value, own.value - upper), own.size)
            elif self._figure == GAP:
                distance = np.where(exists, own.value - active, 0.0)
                weights = path_probability[:, None] * abs(multipliers * distance)
            else:
                stationarity = abs(cost + rest.value - z) if noun == "column" else 0.0
                weights = _relative(np.maximum(stationarity, abs(multipliers) * ~exists), sizes)
            self._note(nodes, noun, np.where(weights >= self._least, weights, 0.0))
        nodes.forget()

    def _note(self, nodes: Nodes, noun: str, weights: Floats) -> None:
        found = largest.find([nodes.segment], lambda _: weights)
        with self._merging:
            self.found[noun] = largest.merged(self.found[noun], found)


def _relative(residuals: Floats, sizes: Floats) -> Floats:
    return residuals / (1 + sizes + NEIGHBOURS * sizes.max(axis=1, keepdims=True, initial=0))
