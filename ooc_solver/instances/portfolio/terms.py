"""What trading each security costs, and the limits on its position."""

from typing import Any, NamedTuple

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.instances.portfolio.market import Market
from ooc_solver.io.tables.table import UserTable
from ooc_solver.model.naming import suggestion

COLUMNS = ("fee", "boundary", "slope", "slope_change", "initial", "min", "max")


class TradingTerms(NamedTuple):
    """A trade of x positions costs x (fee + slope x + slope_change max(x - boundary, 0))."""

    fee: Floats
    boundary: Floats
    slope: Floats
    slope_change: Floats
    initial: Floats
    least: Floats
    most: Floats


def trading_terms(market: Market, budget: float, source: Any, decimal: str | None) -> TradingTerms:
    """The terms in the table, if there is one, with defaults that scale with each security's deviation."""
    given, lines = np.full((len(COLUMNS), len(market.names)), np.nan), dict[int, int]()
    table = None if source is None else UserTable(source, ("security", *COLUMNS), COLUMNS, decimal)
    if table is not None:
        lines = _read(table, market.names, given)
    fee, boundary = 0.01 * market.deviation, budget / (20 * market.deviation)
    slope = np.where(np.isnan(given[2]), 2 * fee / boundary, given[2])
    defaults = np.broadcast_arrays(fee, boundary, slope, -slope / 2, 0.0, 0.0, np.inf)
    terms = TradingTerms(*np.where(np.isnan(given), defaults, given))
    faults = {
        "only max may be infinite": ~np.isfinite(terms[:-1]).all(axis=0),
        "fee, boundary and slope cannot be negative": (np.array(terms[:3]) < 0).any(axis=0),
        "slope_change must be above -slope": (terms.slope_change < 0)
        & (terms.slope + terms.slope_change <= 0),
        "min is above max": terms.least > terms.most,
    }
    for cause, is_faulty in faults.items():
        for security in np.flatnonzero(is_faulty).tolist():
            assert table is not None
            raise table.error(lines[security], cause)
    return terms


def _read(table: UserTable, names: list[str], given: Floats) -> dict[int, int]:
    """Fill `given`, and tell the line of each security."""
    key, places = table.require("security"), table.find_optional(COLUMNS)
    positions, lines = {name: position for position, name in enumerate(names)}, dict[int, int]()
    for rows in table.batches():
        securities = []
        for line, name in zip(rows.lines, table.texts(rows, key), strict=True):
            if name not in positions:
                raise table.error(line, f"the market has no security {name!r:.60}{suggestion(name, names)}")
            if lines.setdefault(positions[name], line) != line:
                raise table.error(line, f"{name!r} is also in {table.where(lines[positions[name]])}")
            securities.append(positions[name])
        for column, place in zip(given, places, strict=True):
            if place is not None:
                column[securities] = table.numbers(rows, place)
    return lines
