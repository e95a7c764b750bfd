"""The targets of the products s z: sigma max(s z, floor).

A slack that has cut a step short ends with a large product. Pulled back to the mean, it would cut the next
step short too. So products above the floor only fall in proportion, and the method follows a weighted path.

Where columns far outnumber rows, nearly all end at a bound, and those with low products would be slow to
leave it. The floor is then mu itself. It falls as the share of basic columns, rows / columns, grows.
"""

from ooc_solver.ipm.point import Point
from ooc_solver.ipm.termination import ROUNDING

LOWEST_FLOOR = 0.3  # of mu
MOST_SIGMA = 0.3  # with the floor at mu
SIGMA_RISE = 0.15  # for each mu by which the floor is lower
# A point whose residuals cost far more than its complementarity can jam at the boundary. Then mu must rise.
JAMMED_STEP, COST_SHARE, MOST_RISE = 0.02, 0.05, 10.0
ENOUGH = 0.1  # of the tolerance, as a gap
LEAD = 0.01  # of the gap, as a residual: a smaller one at the same mu would only send the duals up


def _floor_share(basic_share: float) -> float:
    return max(1 - basic_share, LOWEST_FLOOR)


def floor(point: Point, basic_share: float) -> float:
    return _floor_share(basic_share) * point.mu


def is_gap_ahead(point: Point, tol: float) -> bool:
    """Whether mu is low enough, and only the residuals have yet to fall."""
    return point.barrier_error <= ENOUGH * tol and _do_residuals_lag(point)


def tol_after_hold(point: Point, tol: float) -> float:
    """If the solve goes on once the residuals have caught up, then mu was not low enough after all."""
    return tol if _do_residuals_lag(point) else min(tol, ENOUGH * point.barrier_error)


def _do_residuals_lag(point: Point) -> bool:
    return max(point.primal_residual, point.dual_residual) > max(LEAD * point.barrier_gap, ROUNDING)


def sigma(point: Point, basic_share: float, affine_step: float, affine_change: float) -> float:
    """(mu after the affine step / mu)^3, given that step's change of the complementarity."""
    complementarity = max(point.totals["complementarity"], 1e-300)
    left = max(1 + affine_change / complementarity, 0.0)
    usual = min(left**3, MOST_SIGMA + SIGMA_RISE * (1 - _floor_share(basic_share)))
    if affine_step >= JAMMED_STEP:
        return usual
    return max(
        usual, min(COST_SHARE * point.infeasibility_cost, MOST_RISE * complementarity) / complementarity
    )
