"""How much is added to the diagonal of the Newton system, from one factorisation to the next.

A step leaves the error rho dx in the columns' equations and delta dy in the rows. So a regularisation falls
when the iterates have far to go, and returns to its usual size afterwards. Rounding errors grow as rho and
delta shrink: in the rows as 1 / rho, and in the augmented columns as 1 / delta. So a usual size rises when
rounding has spoilt a factorisation.
"""

from collections.abc import Sequence
from typing import NamedTuple

SMALLEST, LARGEST = 1e-20, 1e-6
ERROR_SHARE = 0.1  # of the allowed error, since the next step may be longer than the last
MOST_RISE, MOST_FALL = 10, 100  # in an iteration
AFTER_FAILURE = 100
FREE_SHARE = 1e-4  # of mu


class Regularisation(NamedTuple):
    """For the root. All three follow each node's barrier weight, which keeps them in step with D.

    D is at least free / (1 + x^2). So a column with no bound, or only far ones, weighs in its rows much like
    one that is well inside its bounds, and does not swamp them.
    """

    primal: float = 1e-11  # rho
    dual: float = 1e-12  # delta
    free: float = 0.0


class Errors(NamedTuple):
    """In the equations of the rows and of the columns, on the scales of the primal and dual residuals."""

    rows: float
    columns: float


class Schedule(NamedTuple):
    current: Regularisation = Regularisation()
    usual: Regularisation = Regularisation()

    @property
    def numbers(self) -> list[float]:
        """For a checkpoint."""
        return [float(number) for number in (*self.current, *self.usual)]

    @classmethod
    def of(cls, numbers: Sequence[float]) -> "Schedule":
        return cls(Regularisation(*numbers[:3]), Regularisation(*numbers[3:]))

    @classmethod
    def at(cls, mu: float) -> "Schedule":
        """For a start on the central path."""
        return cls(Regularisation(free=FREE_SHARE * min(mu, 1.0)))

    def after_step(self, unit_errors: Errors, allowed: Errors, mu: float) -> "Schedule":
        """`unit_errors` are what the step would have left with a rho and a delta of one."""
        current, usual = self
        primal = _adapted(current.primal, usual.primal, unit_errors.columns, allowed.columns)
        dual = _adapted(current.dual, usual.dual, unit_errors.rows, allowed.rows)
        return Schedule(Regularisation(primal, dual, FREE_SHARE * min(mu, 1.0)), usual)

    def after_failure(self, in_rows: bool, in_columns: bool) -> "Schedule":
        current, usual = self
        if in_rows:
            current = current._replace(primal=min(AFTER_FAILURE * current.primal, LARGEST))
        if in_columns:
            current = current._replace(dual=min(AFTER_FAILURE * current.dual, LARGEST))
        return Schedule(
            current, Regularisation(max(usual.primal, current.primal), max(usual.dual, current.dual))
        )


def _adapted(last: float, usual: float, unit_error: float, allowed: float) -> float:
    harmless = ERROR_SHARE * allowed / unit_error if unit_error > 0 else usual  # NaN too
    return max(min(harmless, MOST_RISE * last, usual), last / MOST_FALL, SMALLEST)
