"""The cost of a trade as a convex, piecewise-linear function: appendix C of the thesis."""

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.instances.portfolio.terms import TradingTerms

RELATIVE_ERROR, USUAL_PIECES = 0.1, 4  # the most in a piece beyond the boundary, with so many pieces


def slippage(terms: TradingTerms, trade: Floats) -> Floats:
    return trade * (
        terms.fee + terms.slope * trade + terms.slope_change * np.maximum(trade - terms.boundary, 0)
    )


def pieces(terms: TradingTerms, count: int) -> tuple[Floats, Floats]:
    """The widths and slopes of `count` chords on each side of the boundary, with a row for each security."""
    near = terms.boundary * np.linspace(0, 1, count + 1)[:, None]  # equal pieces have the least mean error
    a, b = terms.slope + terms.slope_change, terms.fee - terms.slope_change * terms.boundary  # x (a x + b)
    far, curved = [terms.boundary], np.where(a > 0, a, 1.0)
    error = RELATIVE_ERROR * min(1, USUAL_PIECES / count) ** 2  # more pieces are finer, and reach no further
    for _ in range(count):
        start = far[-1]
        # The chord from `start` is tangent to (1 + error) times the cost.
        tangent = start + np.sqrt(error * slippage(terms, start) / ((1 + error) * curved))
        end = ((1 + error) * (2 * curved * tangent + b) - b) / curved - start
        end = np.where(end > start, end, start + 2 * np.sqrt(error / curved))  # no cost to relate to
        far.append(np.maximum(end, 1.01 * terms.slope / curved * near[-2]))  # the slopes must rise
    ends = np.array(far)
    slopes = np.vstack([terms.slope * (near[:-1] + near[1:]) + terms.fee, a * (ends[:-1] + ends[1:]) + b])
    widths = np.vstack([np.diff(near, axis=0), np.diff(ends, axis=0)])
    widths[-1] = np.inf
    return widths.T, slopes.T
