"""Whether a point that meets the tolerance also settles the root's decisions.

The tolerance is relative to the whole objective. Beside a huge cost that no decision avoids, it allows a gap
that is larger than all that the root decides.
"""

import math

from ooc_solver.results.check import Check

# The absolute gap is large above max(LEAST_SHARE, TOLERANCES tol) times the root's worth.
LEAST_SHARE, TOLERANCES = 1e-4, 100
EXTRA_SHARE, LEAST_EXTRA = 0.25, 10  # further iterations: beside those that met the tolerance, and at least
GAIN, PATIENCE = 0.9, 5  # the gap must fall to this share of its record within so many iterations


class Accuracy:
    """Once `best` is set the solve is optimal, however it ends, and `best` measures the point to report."""

    def __init__(self, tol: float) -> None:
        self._share = max(LEAST_SHARE, TOLERANCES * tol)
        self.best: Check | None = None
        self._record = math.inf
        self._last_gain = self._last_iteration = 0

    def accept(self, check: Check, iteration: int) -> bool:
        """Takes a point that meets the tolerance. True if it is the new best, which the caller must keep."""
        if self.best is None:
            self._last_iteration = iteration + max(LEAST_EXTRA, int(EXTRA_SHARE * iteration))
        elif self._is_large(check) and check.absolute_gap >= self.best.absolute_gap:
            return False
        if check.absolute_gap < GAIN * self._record:
            self._record, self._last_gain = check.absolute_gap, iteration
        self.best = check
        return True

    def is_finished(self, iteration: int) -> bool:
        """Ask after every iteration, whether or not its point was accepted."""
        if self.best is None:
            return False
        is_cheap = iteration < min(self._last_iteration, self._last_gain + PATIENCE)
        return not (self._is_large(self.best) and is_cheap)

    def warning(self, check: Check) -> str:
        """For the point that is reported; empty if its gap is small."""
        if not self._is_large(check):
            return ""
        return (
            f"the absolute gap, {check.absolute_gap:.3g}, is large beside the root's decisions, which are "
            f"worth about {check.root_scale:.3g}, so they may be far from optimal; give a smaller tolerance, "
            "or reduce the large costs that no decision avoids"
        )

    def _is_large(self, check: Check) -> bool:
        return check.root_scale > 0 and check.absolute_gap > self._share * check.root_scale
