"""How far to go along a direction.

Among millions of columns, a handful would cut every step short. So a step may pass the ratio test's length,
and those few slacks and multipliers are clipped. Clipping adds infeasibility, which later steps must remove.
With a0 the ratio test's length and E the worst overshoot of a whole step, convexity bounds the overshoot at
a length a by

    E (a - a0) / (1 - a0),

and the step ends where that bound reaches an allowance. The allowance falls with the square of the gap, so
the last steps keep to the ratio test. A clipped value keeps a share of its old size, which shrinks to the
ratio test's own as a nears a0.
"""

from ooc_solver.ipm.barrier import StepLengths
from ooc_solver.ipm.direction import Direction
from ooc_solver.ipm.point import Point

TO_BOUNDARY = 0.99
MOST_EXTENSION = 4.0  # times the ratio test's length
# Shares of the way from there to a whole step: one that the extension never caps, and the most.
SHORT_SHARES, LONG_SHARES = (0.3, 0.5), (0.7, 0.7)
LAG = 2.0  # gaps, as the allowance of a long primal step; if the gap closes before the rows, the method jams
MOST_KEPT = 0.3
FEW_BARRIERS, MANY_BARRIERS = 100, 1e6
AFFORDABLE = 10.0  # gaps, as the cost of the residuals
MOST_PRODUCTS = 3.0  # complementarities, that clipping may add
ROUNDING = 1e-16


def ratio_test(
    longest: tuple[float, float], is_quadratic: bool, fraction: float = 1.0
) -> tuple[float, float]:
    """With Q, the dual residual falls only if both lengths are the same."""
    primal, dual = (min(1.0, fraction * length) for length in longest)
    return (min(primal, dual),) * 2 if is_quadratic else (primal, dual)


def choose(direction: Direction, point: Point, is_quadratic: bool, may_clip: bool = True) -> StepLengths:
    safe_primal, safe_dual = ratio_test(direction.longest_steps, is_quadratic, TO_BOUNDARY)
    allowance = _allowance(point) if may_clip else 0.0
    overshoot = direction.totals["primal_overshoot"]
    short, long = (_limited(shares, direction, point) for shares in (SHORT_SHARES, LONG_SHARES))
    primal = max(
        _extended(safe_primal, overshoot, allowance, short),
        _extended(safe_primal, overshoot, min(allowance, LAG * point.progress.gap), long),
    )
    dual = _extended(safe_dual, direction.totals["dual_overshoot"], allowance, long)
    if is_quadratic:
        primal = dual = min(primal, dual)
    longer = max(primal, dual)
    return StepLengths(primal, dual, _kept(safe_primal, primal, longer), _kept(safe_dual, dual, longer))


def _limited(shares: tuple[float, float], direction: Direction, point: Point) -> tuple[float, float]:
    """A multiplier that is clipped in a box raises its partner too, and could send mu far back up."""
    added = max(direction.totals["overshoot_products"], 1e-300)
    return shares[0], min(MOST_PRODUCTS * point.totals["complementarity"], shares[1] * added) / added


def _allowance(point: Point) -> float:
    """On the scale of the residuals."""
    # Among few columns, the clipped ones are no outliers.
    outliers = min(point.totals["barriers"], MANY_BARRIERS) / FEW_BARRIERS
    by_gap = (min(point.progress.gap, 1.0) * outliers) ** 2
    # In an ill-conditioned model a tiny residual moves the objectives by many gaps.
    residual = max(point.primal_residual, point.dual_residual, ROUNDING)
    return min(
        by_gap,
        residual * AFFORDABLE * point.totals["complementarity"] / max(point.infeasibility_cost, 1e-300),
    )


def _extended(safe: float, overshoot: float, allowance: float, shares: tuple[float, float]) -> float:
    least, most = shares
    share = min(most, allowance / max(overshoot, 1e-300))
    longest = max(MOST_EXTENSION * safe, safe + least * (1 - safe))
    return min(longest, safe + share * (1 - safe))


def _kept(safe: float, length: float, longer: float) -> float:
    """The share that is left of a clipped value. It is the ratio test's own if the step is no longer."""
    beyond = length / max(safe, 1e-300) - 1
    return min(MOST_KEPT, 1 - TO_BOUNDARY * longer, 1 - TO_BOUNDARY + beyond)
