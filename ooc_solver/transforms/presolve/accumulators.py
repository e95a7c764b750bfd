"""Substitute out a column that an equality defines and whose bounds that row implies.

A running total, total = the parent's total + this stage's amount, is the usual case.
"""

from dataclasses import replace

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.transforms.presolve.editable import EditableClass, ForwardDuals, Multipliers
from ooc_solver.transforms.presolve.terms import RowProduct, SparseTerms, Tables, mask

SHORT_ROW = 3  # substituting with such a row at most doubles the column's entries
LEAST_PIVOT = 1e-3  # of its column's largest entry, with each row brought to a largest entry of one
MANY_COSTS = 8  # columns with costs are worth one dense row from this many on
TIE = 1e-13


def substitute_accumulators(work: EditableClass) -> None:
    candidates = _candidates(work)
    if not len(candidates):
        return
    # The screen subtracts each term from its row's sum, which can cancel. The chosen are judged without it.
    rows, spans = work.term_spans()
    is_implied = _is_implied(work, candidates, _others(work, rows, spans, candidates))
    chosen = _independent(work, candidates[is_implied])
    spans[:, chosen] = 0
    pivots = work.W.where(chosen[_is_implied(work, chosen, _others(work, rows, spans, chosen))])
    has_cost = work.cost.base[pivots.column] != 0
    if np.count_nonzero(has_cost) >= MANY_COSTS:
        _move_costs_to_a_row(work, pivots.column[has_cost])
    else:
        pivots = pivots.where(~has_cost)
    if len(pivots.row):
        _substitute(work, pivots)


def _candidates(work: EditableClass) -> Ints:
    """The terms of W that are large enough to be pivots, and would cause little fill."""
    W = work.W
    may_go = work.is_removable & ~work.cost.varies & ~mask(work.columns, W.column[W.varies])
    is_inherited = mask(work.rows, work.T.row)
    terms = np.flatnonzero(may_go[W.column] & (work.equality & work.is_local)[W.row])
    row, column = W.row[terms], W.column[terms]
    across, down = work.row_lengths()[row], np.bincount(W.column, minlength=work.columns)[column]
    is_cheap = (across <= SHORT_ROW) | ((across - 1) * (down - 1) <= across + down)
    terms = terms[is_cheap & (is_inherited[row] | (work.cost.base[column] == 0))]
    if not len(terms):
        return terms
    size, row_size, column_size = np.abs(W.value) * ~W.varies, np.zeros(work.rows), np.zeros(work.columns)
    np.maximum.at(row_size, W.row, size)
    size = size / np.maximum(row_size, 1e-300)[W.row]
    np.maximum.at(column_size, W.column, size)
    return terms[size[terms] >= LEAST_PIVOT * column_size[W.column[terms]]]


def _others(work: EditableClass, rows: Ints, spans: Floats, terms: Ints) -> Floats:
    """The range of the activity of each term's row without that term, narrowed by a rounding error."""
    ends = []
    for span, infinity in zip(spans, (-np.inf, np.inf), strict=True):
        is_infinite = ~np.isfinite(span)
        finite = np.where(is_infinite, 0.0, span)
        count, total, size = (
            np.bincount(rows, values, work.rows)[rows[terms]] - values[terms]
            for values in (1.0 * is_infinite, finite, np.abs(finite))
        )
        ends.append(np.where(count > 0, infinity, total - np.sign(infinity) * TIE * size))
    return np.array(ends)


def _is_implied(work: EditableClass, terms: Ints, others: Floats) -> Bools:
    row, column, value, _ = work.W.where(terms)
    implied = (work.span(work.row_lower)[:, row] - others[::-1]) / value
    least, most = np.where(value > 0, implied, implied[::-1])
    lower, upper = work.bound_spans()
    return (least >= lower[1, column]) & (most <= upper[0, column])


def _independent(work: EditableClass, terms: Ints) -> Ints:
    """Pivots, the sparsest first, such that none of their rows holds another's column."""
    W = work.W
    fill = work.row_lengths()[W.row[terms]] * np.bincount(W.column)[W.column[terms]]
    terms = terms[np.argsort(fill, kind="stable")]
    for lines in (W.column, W.row):
        terms = terms[np.sort(np.unique(lines[terms], return_index=True)[1])]
    of_row, of_column = np.full(work.rows, -1), np.full(work.columns, -1)
    of_row[W.row[terms]] = of_column[W.column[terms]] = np.arange(len(terms))
    first, second = of_row[W.row], of_column[W.column]
    return np.delete(terms, np.maximum(first, second)[(first >= 0) & (second >= 0) & (first != second)])


def _move_costs_to_a_row(work: EditableClass, columns: Ints) -> None:
    """One new column takes these costs, which substitution would otherwise pass to the parent's columns."""
    base = work.cost.base.copy()
    costs, base[columns] = base[columns], 0
    work.cost = replace(work.cost, base=base)
    size = np.exp2(np.rint(np.log2(np.abs(costs).max())))
    work.define(1, SparseTerms.of(np.zeros(len(columns), np.int32), columns, costs / size), size)


def _substitute(work: EditableClass, pivots: SparseTerms) -> None:
    rows, columns, entries = pivots.row, pivots.column, pivots.value[:, None]
    rhs = work.row_lower.take(rows)
    own, inherited = RowProduct("W", work.W, rows), RowProduct("T", work.T, rows)
    column_product = RowProduct("W", work.W.transposed, columns)

    # Until a step has run, the entries that it fills are zero.
    def primal(tables: Tables, x: Floats, parent: Floats) -> None:
        x[columns] = (rhs.at(tables) - own(tables, x) - inherited(tables, parent)) / entries

    def dual(tables: Tables, found: Multipliers) -> None:
        found.y[rows] = -column_product(tables, found.y) / entries

    def forward(tables: Tables, duals: ForwardDuals) -> None:
        """With these multipliers, removing the rows cancels the z of the pivot columns."""
        duals.y[rows] = -duals.z[columns] / entries

    is_other = ~mask(work.rows, rows)
    users = work.W.where(is_other[work.W.row]).transposed
    mix = users.rows_by(pivots._replace(value=-1 / pivots.value)).transposed
    work.W, work.T = (terms.joined(terms.rows_by(mix)).added_up() for terms in (work.W, work.T))
    work.row_lower, work.row_upper = work.row_lower.plus_rows(mix), work.row_upper.plus_rows(mix)
    work.maps.primal_steps.append(primal)
    work.maps.dual_steps.append(dual)
    work.maps.forward_steps.append(forward)
    work.maps.needs_parent |= inherited.width > 0
    work.remove_rows(rows)
    work.remove_columns(columns)
