"""The rows of a node that couple its chains, such as a limit that many states share.

Once the short rows are eliminated, such a row reads H (u, x) + (other columns) = 0. It has entries in H for
its own copies and states, and for those of each short row with which it shares a column.
"""

from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.jit import kernel
from ooc_solver.kkt.pcg.short_rows import RowEntries, ShortRows, copy_entries, state_entries
from ooc_solver.linalg.factor import Terms
from ooc_solver.linalg.products import Matrix
from ooc_solver.linalg.shape import Shape

MOST_ENTRIES = 8  # of H, for each state and copy; a class with more has its long rows left out
CANCELLED = 1e-15  # a smaller share of a row's diagonal entry is rounding error


class Shared(NamedTuple):
    """Pairs of entries of W in one column: a long row's, and a short row's. Sorted by the short row."""

    long: Ints
    short: Ints
    row: Ints  # the long row, counted among the long rows


class Side(NamedTuple):
    """H on the copies or on the states, sorted by row, and how T or W fills it."""

    starts: Ints
    places: Ints
    source: Ints  # H[target] = values[source]
    target: Ints
    pair: Ints  # H[pair_target] -= values[pair_source] x ratios[pair]; see `normal_matrix`
    pair_source: Ints
    pair_target: Ints


class LongRows(NamedTuple):
    rows: Ints
    shared: Shared
    others: RowEntries  # of W, outside the states, with their long rows and columns; sorted by column
    on_copies: Side
    on_states: Side

    @property
    def nbytes(self) -> int:
        arrays = (self.rows, *self.shared, *self.others, *self.on_copies, *self.on_states)
        return sum(array.nbytes for array in arrays)


def long_rows(shape: Shape, short: ShortRows, wanted: bool) -> LongRows:
    is_short = _is_short(shape, short)
    if wanted:
        found = _long_rows(shape, short, is_short, ~is_short)
        entries = len(found.on_copies.places) + len(found.on_states.places)
        if entries <= MOST_ENTRIES * (len(shape.border) + len(shape.states)):
            return found
    return _long_rows(shape, short, is_short, np.zeros(shape.rows, bool))


def _long_rows(shape: Shape, short: ShortRows, is_short: Bools, may_be_long: Bools) -> LongRows:
    W, is_state = shape.W, short.is_state[shape.W.columns]
    in_short = np.flatnonzero(is_short[W.rows] & ~is_state)
    partner = np.full(shape.columns, -1)
    partner[W.columns[in_short]] = in_short
    long = np.flatnonzero(may_be_long[W.rows] & (partner[W.columns] >= 0))
    long = long[np.argsort(W.rows[partner[W.columns[long]]], kind="stable")]
    copies = copy_entries(shape, np.flatnonzero(may_be_long[shape.T.rows]))
    states = state_entries(shape, np.flatnonzero(may_be_long[W.rows] & is_state))
    rows = np.unique(np.concatenate([W.rows[long], copies.rows, states.rows])).astype(np.uint32)
    shared = Shared(*_indices(long, partner[W.columns[long]], np.searchsorted(rows, W.rows[long])))
    entries = np.flatnonzero(np.isin(W.rows, rows) & ~is_state)
    entries = entries[np.argsort(W.columns[entries], kind="stable")]
    others = RowEntries(*_indices(entries, np.searchsorted(rows, W.rows[entries]), W.columns[entries]))

    def side(own: RowEntries, *of_short_rows: RowEntries) -> Side:
        source, place = np.full((2, shape.rows), -1)
        for at in of_short_rows:
            source[at.rows], place[at.rows] = at.entries, at.places
        through = W.rows[shared.short]
        pair = np.flatnonzero(source[through] >= 0)
        cell_rows: Ints = np.append(np.searchsorted(rows, own.rows), shared.row[pair])
        cells, target = np.unique(
            cell_rows << 32 | np.append(own.places, place[through[pair]]), return_inverse=True
        )
        starts, count = np.searchsorted(cells >> 32, np.arange(len(rows) + 1)), len(own.entries)
        arrays = starts, cells, own.entries, target[:count], pair, source[through[pair]], target[count:]
        return Side(*_indices(*arrays))

    on_copies = side(copies, short.on_copies, short.from_copies)
    return LongRows(rows, shared, others, on_copies, side(states, short.on_states, short.to_states))


def leave_nothing_out(shape: Shape, short: ShortRows, long: LongRows) -> bool:
    """Whether these rows give the node's K exactly."""
    W, is_short = shape.W, _is_short(shape, short)
    is_held = is_short.copy()
    is_held[long.rows] = True
    is_used = short.is_state.copy()
    is_used[W.columns[is_held[W.rows]]] = True
    uses = np.bincount(W.columns[is_short[W.rows] & ~short.is_state[W.columns]])
    return bool(
        uses.max(initial=0) <= 1
        and is_held[shape.T.rows].all()
        and is_held[W.rows[is_used[W.columns]]].all()
        and (shape.Q.rows == shape.Q.columns).all()
    )


def _is_short(shape: Shape, short: ShortRows) -> Bools:
    is_short = np.zeros(shape.rows, bool)
    for at in short[1:]:
        is_short[at.rows] = True
    return is_short


def _indices(*arrays: Ints) -> list[Ints]:
    return [array.astype(np.uint32) for array in arrays]


@kernel
def normal_matrix(out: Floats, ratios: Floats, long: LongRows, terms: Terms, s: Floats) -> None:
    """The long rows' part of W Theta W' + delta over the columns that are not states, once the short rows are
    eliminated from it: a square for each node, or just its diagonal if `out` has room for no more.

    `ratios` gets, for each pair, the multiple of the short row that this subtracts from the long one.
    """
    W, shared, others, count = terms.W, long.shared, long.others, len(long.rows)
    stride = count if out.shape[1] > count else 0
    for node in range(len(out)):
        w, theta, own = W.table[W.variant[node]], terms.theta[node], out[node]
        for i in range(len(own)):
            own[i] = 0.0
        for left in range(len(others.entries) if stride else 0):
            column, i, right = others.places[left], others.rows[left], left + 1
            while right < len(others.entries) and others.places[right] == column:
                term = w[others.entries[left]] * theta[column] * w[others.entries[right]]
                own[i * stride + others.rows[right]] += term
                own[others.rows[right] * stride + i] += term
                right += 1
        first = 0  # of the pairs with this short row
        for pair in range(len(shared.long)):
            entry, i, row = shared.short[pair], shared.row[pair], W.rows[shared.short[pair]]
            product = w[shared.long[pair]] * theta[W.columns[entry]] * w[entry]
            ratios[node, pair] = product / s[node, row]
            first = first if W.rows[shared.short[first]] == row else pair
            own[i * stride + i] -= product * ratios[node, pair]
            for other in range(first, pair):
                if stride or shared.row[other] == i:
                    own[i * stride + shared.row[other]] -= product * ratios[node, other]
                    own[shared.row[other] * stride + i] -= product * ratios[node, other]
        for i in range(count):
            whole = s[node, long.rows[i]]
            own[i * stride + i] = max(whole + own[i * stride + i], CANCELLED * whole, terms.delta[node])


@kernel
def assemble(H: Floats, side: Side, A: Matrix, ratios: Floats) -> None:
    for node in range(len(H)):
        h, values = H[node], A.table[A.variant[node]]
        for i in range(len(h)):
            h[i] = 0.0
        for i in range(len(side.source)):
            h[side.target[i]] = values[side.source[i]]
        for i in range(len(side.pair)):
            h[side.pair_target[i]] -= values[side.pair_source[i]] * ratios[node, side.pair[i]]
