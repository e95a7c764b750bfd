"""The targets of the products s z: sigma max(s z, floor).

A slack that has cut a step short ends with a large product. Pulled back to the mean, it would cut the next
step short too. So products above the floor only fall in proportion, and the method follows a weighted path.

Where columns far outnumber rows, nearly all end at a bound, and those with low products would be slow to
leave it. The floor is then mu itself. It falls as the share of basic columns, rows / columns, grows.
"""

from ooc_solver.ipm.point import Point

LOWEST_FLOOR = 0.3  # of mu
MOST_SIGMA = 0.3  # with the floor at mu
SIGMA_RISE = 0.15  # for each mu by which the floor is lower
COST_SHARE = 0.3  # of the residuals' cost; with far less complementarity, the point jams at the boundary


def _floor_share(basic_share: float) -> float:
    return max(1 - basic_share, LOWEST_FLOOR)


def floor(point: Point, basic_share: float) -> float:
    cost = point.infeasibility_cost / max(point.totals["barriers"], 1e-300)
    return _floor_share(basic_share) * max(point.mu, COST_SHARE * cost)


def sigma(point: Point, basic_share: float, affine_change: float) -> float:
    """(mu after the affine step / mu)^3, given that step's change of the complementarity."""
    left = 1 + affine_change / max(point.totals["complementarity"], 1e-300)
    return min(max(left, 0.0) ** 3, MOST_SIGMA + SIGMA_RISE * (1 - _floor_share(basic_share)))
