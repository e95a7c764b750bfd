"""Check a proof that a model has no solution, from the problem and the values alone, in one pass.

Infeasible: multipliers y of rows and z of bounds with A' y + z = 0, whose bounds add up to more than zero.
Unbounded: a direction d that no bound stops, with Q d = 0, along which the objective improves.

Every sum is measured against the sizes of its own terms and nothing else. So no choice of units changes
a figure, and a proof with an error of e is exact for a model whose entries are within a share e of these.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ooc_solver.arrays import Bools, Floats
from ooc_solver.model.extents import INFINITE_BOUND
from ooc_solver.model.problem import Problem
from ooc_solver.model.solution import Solution, Values
from ooc_solver.results.check import NodeProducts, sweep
from ooc_solver.runtime.sweep import Scheduler
from ooc_solver.runtime.visit import Nodes

LARGEST_ERROR = 1e-9
LEAST_MARGIN = 1e-7
FEASIBLE = 1e-7  # the primal residual of the point that a ray starts from

Progress = Callable[[int, int], None]


@dataclass(frozen=True)
class Proof:
    error: float  # the worst sum that should vanish
    margin: float  # the sum that should be positive

    @property
    def holds(self) -> bool:
        return self.error <= LARGEST_ERROR and self.margin >= LEAST_MARGIN


def check_infeasible(problem: Problem, proof: Solution, scheduler: Scheduler, progress: Progress) -> Proof:
    """y and z are the duals and reduced costs, in the extensive form's units. Bounds that cross need none."""
    totals = sweep(problem, _Farkas(problem, proof), scheduler, progress)
    if totals["crossing"] >= LEAST_MARGIN:
        return Proof(0.0, float(totals["crossing"]))
    return _proof(totals["error"], totals["value"], totals["size"])


def check_ray(problem: Problem, proof: Solution, scheduler: Scheduler, progress: Progress) -> Proof:
    """The direction is in the place of the reduced costs, which an unbounded model does not have."""
    totals = sweep(problem, _Ray(problem, proof), scheduler, progress)
    return _proof(totals["error"], totals["value"], totals["size"])


def crossing(lower: Floats, upper: Floats) -> Floats:
    """By what share each lower bound is above its upper one."""
    crosses = lower > upper
    shares = np.zeros(crosses.shape)
    shares[crosses] = _shares(lower[crosses] - upper[crosses], abs(lower[crosses]) + abs(upper[crosses]))
    return np.where((lower >= INFINITE_BOUND) | (upper <= -INFINITE_BOUND), 0.0, shares)


def _proof(error: float, value: float, size: float) -> Proof:
    if not math.isfinite(error + value + size):
        return Proof(math.inf, 0.0)
    return Proof(float(error), float(value / size) if size else 0.0)


def _shares(value: Floats, size: Floats) -> Floats:
    return np.abs(value) / np.where(size > 0, size, 1.0)


class _Farkas(NodeProducts):
    _has_weighted_duals = True

    def up(self, nodes: Nodes) -> None:
        values = self._values(nodes)
        _, rest, _ = self._products(nodes, values, np.ones(nodes.size), np.zeros(nodes.size))
        z = values.reduced_costs
        nodes.totals.raise_to(error=_shares(rest.value - z, rest.size + np.abs(z)).max(initial=0))
        for prefix, multipliers in (("row_", values.duals), ("", z)):
            lower, upper = self._bounds(nodes, prefix)
            bounds = np.where(multipliers > 0, lower, np.where(multipliers < 0, upper, 0.0))
            exists = np.abs(bounds) < INFINITE_BOUND
            terms = np.where(exists, bounds, 0.0) * multipliers
            nodes.totals.add(value=terms.sum(), size=np.abs(terms).sum())
            nodes.totals.raise_to(
                error=float(not exists.all()), crossing=crossing(lower, upper).max(initial=0)
            )
        nodes.forget()


class _Ray(NodeProducts):
    def _values(self, nodes: Nodes) -> Values:
        _, duals, ray = super()._values(nodes)
        return Values(ray, np.zeros_like(duals), ray)

    def up(self, nodes: Nodes) -> None:
        values, (branch_probability, path_probability, has_cost) = self._values(nodes), self._path(nodes)
        activity, curvature, _ = self._products(nodes, values, branch_probability, has_cost)
        ray = values.primal
        errors = (
            _shares(activity.value, activity.size)[self._is_stopped(nodes, "row_", activity.value)].max(
                initial=0
            ),
            self._is_stopped(nodes, "", ray).any(),
            _shares(curvature.value, curvature.size).max(initial=0),
        )
        gains = -self._sense * self._whole(nodes, "cost") * ray
        weights = path_probability * has_cost
        nodes.totals.add(value=weights @ gains.sum(axis=1), size=weights @ abs(gains).sum(axis=1))
        nodes.totals.raise_to(error=float(np.max(errors)))
        nodes.forget()

    def _is_stopped(self, nodes: Nodes, prefix: str, move: Floats) -> Bools:
        lower, upper = self._bounds(nodes, prefix)
        return ((move < 0) & (lower > -INFINITE_BOUND)) | ((move > 0) & (upper < INFINITE_BOUND))
