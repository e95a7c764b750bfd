"""The normal law of the securities' daily returns: estimated from a table, or drawn."""

import math
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.errors import InputError, ModelWarning
from ooc_solver.instances.draws import Draws
from ooc_solver.io.tables import numerals
from ooc_solver.io.tables.table import Rows, UserTable

FACTORS = 3
LEAST_OWN_VARIANCE = 1e-10  # the share of a security's variance that those before it leave unexplained
DAYS_TO_DETECT_PRICES = 20  # with no loss in so many, the numbers are hardly returns
_DAY = re.compile(
    r"|dates?|day|datum|time|timestamp|datetime|unnamed: ?\d+|__index_level_\d+__", re.IGNORECASE
)
_SUMMARY = re.compile(r"((grand|sub) ?)?totals?\b|sum(me)?\b|mean\b|average\b|gesamt", re.IGNORECASE)


@dataclass(frozen=True)
class Market:
    """Returns are those of one position in one day."""

    label: str
    names: list[str]
    mean: Floats
    deviation: Floats
    correlation: Floats


def synthetic_market(securities: int, seed: int) -> Market:
    draws = Draws(seed)
    deviation = draws.vector("deviation", 200, 1500, securities)
    loadings = draws.uniform("loadings", -0.4, 0.4, FACTORS, np.arange(securities))
    loadings[:, 0] = draws.vector("market loading", 0.2, 0.7, securities)
    correlation = np.einsum("ik,jk->ij", loadings, loadings)
    np.fill_diagonal(correlation, 1)
    names = [f"synthetic{number}" for number in range(securities)]
    mean = deviation * draws.vector("sharpe ratio", -0.02, 0.08, securities)
    return Market("synthetic", names, mean, deviation, correlation)


def read_market(source: Any, decimal: str | None) -> Market:
    """From a row for each day and a column for each security."""
    table = UserTable(source, None, None, decimal)
    if not table.header:
        raise InputError(f"{table.label}: no row names the securities")
    if not (batches := list(table.batches())):
        raise InputError(f"{table.label}: there are no returns under the header")
    dates = [place for place in range(len(table.header)) if _holds_dates(table, batches, place)]
    places = [place for place in range(len(table.header)) if place not in dates]
    places = [place for place in places if not _holds_remarks(table, batches, place)]
    names = _checked_names(table, places)
    returns = np.vstack([np.column_stack([table.numbers(rows, at) for at in places]) for rows in batches])
    is_day = ~np.isnan(returns).all(axis=1)  # not a holiday, or a remark
    returns, lines = returns[is_day], np.concatenate([rows.lines for rows in batches])[is_day]
    for day, security in np.argwhere(~np.isfinite(returns))[:1]:
        raise table.error(
            lines[day], f"{names[security]!r} has no finite return; fill it in, or drop the day"
        )
    if dates:
        cells = [zip(*(table.texts(rows, place) for place in dates), strict=True) for rows in batches]
        labels = [" ".join(filter(None, row)) for batch in cells for row in batch]
        _check_days(table, lines.tolist(), np.array(labels, object)[is_day].tolist())
    _check_returns(table, names, returns, int(lines[-1]) if len(lines) else 0)
    correlation = np.atleast_2d(np.corrcoef(returns, rowvar=False))
    _check_independence(table, names, correlation)
    return Market(table.label, names, returns.mean(axis=0), returns.std(axis=0, ddof=1), correlation)


def _holds_dates(table: UserTable, batches: list[Rows], place: int) -> bool:
    name = table.header[place]
    if _DAY.fullmatch(name) and (name or not place):
        return True
    cells = (cell for rows in batches for cell in table.texts(rows, place))
    if not name:
        return not any(cells)
    filled = [] if place else list(filter(None, cells))
    return bool(filled) and numerals.is_date(filled[0]) and not any(map(numerals.is_number, filled))


def _holds_remarks(table: UserTable, batches: list[Rows], place: int) -> bool:
    """Whether a column holds only words. A digit or a spreadsheet's error may be a damaged return."""
    cells = {cell.casefold() for rows in batches for cell in table.texts(rows, place)} - numerals.MISSING
    if not cells or any(re.search(r"[\d#\u221e]|\binf", cell) for cell in cells):
        return False
    message = f"{table.label}: the column {table.header[place]!r} holds no numbers, and is skipped"
    warnings.warn(message, ModelWarning, stacklevel=2)
    return True


def _checked_names(table: UserTable, places: list[int]) -> list[str]:
    names = [table.header[place] for place in places]
    if not names:
        raise InputError(f"{table.label}: no column holds a security's returns")
    for place, name in zip(places, names, strict=True):
        if not name or "\0" in name or (numerals.is_number(name) and not name.isdecimal()):
            raise InputError(f"{table.label}: column {place + 1} needs a security's name, not {name!r:.60}")
        if names.count(name) > 1:
            raise InputError(f"{table.label}: more than one column is named {name!r}")
    return names


def _check_days(table: UserTable, lines: list[int], labels: list[str]) -> None:
    first: dict[str, int] = {}
    for line, label in zip(lines, labels, strict=True):
        if _SUMMARY.match(label):
            raise table.error(line, f"{label!r:.60} is not a day; remove the row")
        if label and first.setdefault(label, line) != line:
            raise table.error(line, f"the day {label!r:.60} is also in {table.where(first[label])}")


def _check_returns(table: UserTable, names: list[str], returns: Floats, last_line: int) -> None:
    days, securities = returns.shape
    if days <= securities:
        raise InputError(
            f"{table.label}: the correlations of {securities} securities take {securities + 1} days or more, "
            f"and there are {days}"
        )
    if not np.abs(returns).max() < 1e100:
        raise InputError(f"{table.label}: a return of {np.abs(returns).max():g} is too large")
    for security in np.flatnonzero(np.ptp(returns, axis=0) == 0):
        raise InputError(f"{table.label}: the return of {names[security]!r} never varies; remove the column")
    spread = returns[:-1].std(axis=0)
    if securities > 2 and (abs(returns[:-1].sum(axis=0) - returns[-1]) < 1e-3 * spread).all():
        raise table.error(last_line, "this is the total of the rows above; remove it")
    if days >= DAYS_TO_DETECT_PRICES and (gains := np.flatnonzero((returns > 0).all(axis=0))).size:
        cause = "are all positive, as prices are; a return is the gain or loss of a position in a day"
        if len(gains) == securities:
            raise InputError(f"{table.label}: the numbers {cause}")
        warnings.warn(
            f"{table.label}: the numbers of {names[gains[0]]!r} {cause}", ModelWarning, stacklevel=2
        )


def _check_independence(table: UserTable, names: list[str], correlation: Floats) -> None:
    ridge = LEAST_OWN_VARIANCE / 100 * np.eye(len(names))
    own = np.diag(np.linalg.cholesky(correlation + ridge))
    for security in np.flatnonzero(own < math.sqrt(LEAST_OWN_VARIANCE)):
        raise InputError(
            f"{table.label}: the returns of {names[security]!r} follow from those before it; remove them"
        )
