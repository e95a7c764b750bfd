"""Which point is the best so far, whether the method still gets anywhere, and whether it diverges.

All figures are those of the scaled problem. Only a check of the user's model can call a point optimal.
"""

import math
from collections import deque

from ooc_solver.ipm.point import NODE_GAPS, Point

GAIN = 0.9  # a figure must fall below this share of its record to count as progress
PATIENCE, PATIENCE_NEAR_END = 25, 12  # iterations without progress
LAG = 1e-4  # a falling mu is progress only while the gap is at least this share of the worst error
ROUNDING = 1e-12  # a residual below this makes no more progress
GROWTH, LARGEST_SOLUTION = 1.25, 1e15  # values that grow by this factor make progress, up to this size
HUGE, STUCK, WINDOW = 1e6, 1e-7, 4  # of a diverging sequence: its values, its residual and its length
RUNAWAY = 1e9  # beyond this, its values need not grow
NEAR = 1e-6  # a model that comes this close to an optimum has one, or all but
CLOSE = 1e-3  # and a stall this close says nothing against that


def merit(point: Point) -> float:
    """What must fall to the tolerance."""
    errors = (point.gap, point.primal_residual, point.dual_residual, point.node_gap / NODE_GAPS)
    return max(errors) if math.isfinite(sum(errors)) else math.inf


class Monitor:
    def __init__(self, point: Point) -> None:
        self.best = self.last = point
        self._least_merit, self._least_mu, self._least_residual = merit(point), point.mu, _residual(point)
        self._largest_size = _size(point)
        self._idle = 0
        self._recent = deque([point], WINDOW)

    def observe(self, point: Point) -> None:
        self.last = point
        self._recent.append(point)
        # Far from the end the relative gap says little, and the newest point is as good as any.
        if merit(point) < merit(self.best) or 0.1 < merit(self.best) <= merit(point) < math.inf:
            self.best = point
        self._idle = 0 if self._sets_record(point) else self._idle + 1

    def _sets_record(self, point: Point) -> bool:
        records = self._least_merit, self._least_mu, self._least_residual, self._largest_size
        if merit(point) < GAIN * self._least_merit:
            self._least_merit = merit(point)
        if point.mu < GAIN * self._least_mu and point.barrier_gap > LAG * min(merit(point), 1):
            self._least_mu = point.mu
        if ROUNDING < _residual(point) < self._least_residual / 2:
            self._least_residual = _residual(point)
        # A start that was too small takes many short steps to grow to the size of the solution.
        if GROWTH * self._largest_size < _size(point) < LARGEST_SOLUTION:
            self._largest_size = _size(point)
        return records != (self._least_merit, self._least_mu, self._least_residual, self._largest_size)

    @property
    def has_stalled(self) -> bool:
        patience = PATIENCE if merit(self.best) > 1e-7 else PATIENCE_NEAR_END
        return self._idle >= patience or not math.isfinite(merit(self.last))

    @property
    def has_run_off(self) -> bool:
        """Whether the values have grown beyond those of any solution."""
        return not _size(self.last) < LARGEST_SOLUTION

    @property
    def is_suspicious(self) -> bool:
        """Whether the model may be infeasible or unbounded. A false alarm costs whole solves."""
        if self.best.error <= NEAR:
            return False
        if self.has_stalled and not self.best.error <= CLOSE:
            return True
        rays = (
            [(point.totals["largest_x"], point.dual_residual) for point in self._recent],
            [(_relative_duals(point), point.primal_residual) for point in self._recent],
        )
        return len(self._recent) == WINDOW and any(map(_diverges, rays))


def _residual(point: Point) -> float:
    return max(point.primal_residual, point.dual_residual)


def _size(point: Point) -> float:
    return max(1.0, point.totals["largest_x"], point.totals["largest_y"])


def _relative_duals(point: Point) -> float:
    return point.totals["largest_y"] / max(1.0, point.totals["largest_cost"])


def _diverges(history: list[tuple[float, float]]) -> bool:
    """Values are huge and still grow, and the residual on the other side does not go away."""
    values, residuals = zip(*history, strict=True)
    is_running_off = min(values) > HUGE and values[-1] > min(10 * values[0], RUNAWAY)
    return is_running_off and min(residuals) > STUCK and residuals[-1] > 0.1 * residuals[0]
