"""The targets of the products s z: sigma max(s z, floor).

A slack that has cut a step short ends with a large product. Pulled back to the mean, it would cut the next
step short too. So products above the floor only fall in proportion, and the method follows a weighted path.
"""

from ooc_solver.ipm.point import Point

# While the rows keep up with the gap, and once they lag far behind it.
FLOORS = (0.3, 1.0)  # shares of mu
MOST_SIGMAS = (0.4, 0.3)
LAG = 3.0  # gaps: the primal residual that is halfway between the two
COST_SHARE = 0.3  # of the residuals' cost; with far less complementarity, the point jams at the boundary


def floor(point: Point) -> float:
    cost = point.infeasibility_cost / max(point.totals["barriers"], 1e-300)
    return _by_lag(FLOORS, point) * max(point.mu, COST_SHARE * cost)


def sigma(point: Point, affine_change: float) -> float:
    """(mu after the affine step / mu)^3, given that step's change of the complementarity."""
    left = 1 + affine_change / max(point.totals["complementarity"], 1e-300)
    return min(max(left, 0.0) ** 3, _by_lag(MOST_SIGMAS, point))


def _by_lag(values: tuple[float, float], point: Point) -> float:
    share = point.primal_residual / (point.primal_residual + LAG * point.progress.gap + 1e-300)
    return (1 - share) * values[0] + share * values[1]
