"""Fixed and empty columns, and singleton and redundant rows. Each must be so in every node of its class."""

from dataclasses import replace

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.extents import INFINITE_BOUND
from ooc_solver.transforms.presolve.editable import EditableClass, Multipliers
from ooc_solver.transforms.presolve.terms import AffineVector, RowProduct, Tables, mask


def remove_fixed_columns(work: EditableClass) -> None:
    """Fixed, empty and dominated columns. The cost and all rows of a dominated one favour the same bound."""
    (lower, highest_lower), (lowest_upper, upper) = work.bound_spans()
    cost, W = work.span(work.cost), work.W
    least, most = W.coefficient_span(work.spans["W"])
    has_lower = (work.span(work.row_lower)[1] > -np.inf)[W.row]
    has_upper = (work.span(work.row_upper)[0] < np.inf)[W.row]
    may_fall = ~mask(work.columns, W.column[(has_lower & (most > 0)) | (has_upper & (least < 0))])
    may_rise = ~mask(work.columns, W.column[(has_lower & (least < 0)) | (has_upper & (most > 0))])
    least_cost, most_cost = -cost[::-1] if work.maximize else cost
    falls, rises = may_fall & (least_cost >= 0), may_rise & (most_cost <= 0)
    value = np.select(
        [lower == upper, falls & rises, falls, rises],
        [lower, np.clip(0, highest_lower, lowest_upper), lower, upper],
        np.nan,
    )
    is_fixed = work.is_removable & np.isfinite(value) & (highest_lower <= value) & (value <= lowest_upper)
    varies = work.cost.varies | mask(work.columns, W.column[W.varies])
    is_fixed &= (value == 0) | ~varies
    is_fixed &= work.maps.is_reached | ~cost.any(axis=0)
    if is_fixed.any():
        _fix(work, np.flatnonzero(is_fixed), np.where(is_fixed, value, 0.0))


def _fix(work: EditableClass, columns: Ints, value: Floats) -> None:
    W, fixed = work.W, value[columns, None]
    cost, column_product = work.cost.take(columns), RowProduct("W", W.transposed, columns)

    def primal(tables: Tables, x: Floats, parent: Floats) -> None:
        x[columns] = fixed

    def dual(tables: Tables, found: Multipliers) -> None:
        found.z[columns] = cost.at(tables) - column_product(tables, found.y)

    activity = np.bincount(W.row, W.value * value[W.column], work.rows).astype(float)
    work.row_lower, work.row_upper = (
        replace(bound, base=_subtract(bound.base, activity)) for bound in (work.row_lower, work.row_upper)
    )
    work.constant += float(work.cost.base @ value)
    work.maps.primal_steps.append(primal)
    work.maps.dual_steps.append(dual)
    work.remove_columns(columns)


def _subtract(bound: Floats, activity: Floats) -> Floats:
    """bound - activity, or exactly zero where they cancel, so that rounding makes no row infeasible."""
    return np.where(np.abs(bound - activity) <= 1e-14 * np.abs(activity), 0.0, bound - activity)


def remove_redundant_rows(work: EditableClass) -> None:
    """Rows that hold anywhere within the bounds. Their duals are zero."""
    rows, (least, most) = work.term_spans()
    holds = np.bincount(rows, least, work.rows) >= work.span(work.row_lower)[1]
    holds &= np.bincount(rows, most, work.rows) <= work.span(work.row_upper)[0]
    if (holds := holds & work.has_row & work.is_local).any():
        work.remove_rows(np.flatnonzero(holds))


def bound_by_singleton_rows(work: EditableClass) -> None:
    """A row with one constant entry of W becomes a bound, unless that might cross the column's own.

    Not on an integer column: its reduced cost is no sign that a bound is active, so no row may take it over.
    """
    single = work.W.where(((work.row_lengths() == 1) & work.is_local)[work.W.row] & ~work.W.varies)
    single = single.where(~np.isin(single.column, work.integers))
    if not len(single.row):
        return
    lower, upper = work.bound_spans()
    ends = np.array([work.span(bound)[:, single.row] for bound in (work.row_lower, work.row_upper)])
    (_, most_lower), (least_upper, _) = np.where(single.value > 0, ends, ends[::-1, ::-1]) / single.value
    is_safe = (most_lower <= upper[0, single.column]) & (lower[1, single.column] <= least_upper)
    is_safe &= ~(np.isfinite(ends) & (np.abs(ends / single.value) >= INFINITE_BOUND / 10)).any(axis=(0, 1))
    single = single.where(is_safe)
    single = single.where(np.unique(single.column, return_index=True)[1])
    for is_positive in (True, False):
        rows, columns, entries, _ = single.where((single.value > 0) == is_positive)
        if len(rows):
            bounds = (work.row_lower, work.row_upper)[:: 1 if is_positive else -1]
            _bound(work, rows, columns, entries, *bounds)


def _bound(
    work: EditableClass,
    rows: Ints,
    columns: Ints,
    entries: Floats,
    from_lower: AffineVector,
    from_upper: AffineVector,
) -> None:
    old_lower, old_upper = ([bound.take(columns) for bound in side] for side in (work.lower, work.upper))
    lower, upper = from_lower.take(rows, 1 / entries), from_upper.take(rows, 1 / entries)

    def dual(tables: Tables, found: Multipliers) -> None:
        """The multiplier goes to the row where the row gave the bound that is active."""
        z = found.z[columns]
        at_lower, at_upper = found.sense * z > 0, found.sense * z < 0
        for bound in old_lower:
            at_lower &= lower.at(tables) > bound.at(tables)
        for bound in old_upper:
            at_upper &= upper.at(tables) < bound.at(tables)
        moved = np.where(at_lower | at_upper, z, 0.0)
        found.y[rows], found.z[columns] = moved / entries[:, None], z - moved

    for side, bound, absent in ((work.lower, lower, -np.inf), (work.upper, upper, np.inf)):
        side.append(bound.moved(np.arange(len(rows)), columns, work.columns, absent))
    work.maps.dual_steps.append(dual)
    work.remove_rows(rows)
