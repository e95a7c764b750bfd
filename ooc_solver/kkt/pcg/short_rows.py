"""What a node's short rows do to its states and copies: the part of its K that chains can hold.

A row is short if it has at most one copy u and one state x. If it reads t u + w x + (other columns) = 0,
and s = W Theta W' + delta over those other columns, it adds (t, w)' (t, w) / s to the Hessian of u and x.
That is exact where no other row shares those columns, as with stock that is carried from stage to stage.
"""

from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.jit import kernel
from ooc_solver.kkt.pcg.chains import Carried
from ooc_solver.linalg.factor import Terms
from ooc_solver.linalg.products import Matrix
from ooc_solver.linalg.shape import Shape


class RowEntries(NamedTuple):
    """Some entries of W or T, with the row and the state or copy of each."""

    entries: Ints
    rows: Ints
    places: Ints


class ShortRows(NamedTuple):
    is_state: Bools
    on_copies: RowEntries  # of rows with a copy and no state
    on_states: RowEntries  # of rows with a state and no copy
    from_copies: RowEntries  # of rows with both; a copy or state is in at most one of these
    to_states: RowEntries

    @property
    def carried(self) -> Carried:
        return Carried(self.from_copies.places, self.to_states.places)

    @property
    def nbytes(self) -> int:
        return self.is_state.nbytes + sum(array.nbytes for at in self[1:] for array in at)


def copy_entries(shape: Shape, entries: Ints) -> RowEntries:
    places = np.searchsorted(shape.border, shape.T.columns[entries])
    return RowEntries(*(array.astype(np.uint32) for array in (entries, shape.T.rows[entries], places)))


def state_entries(shape: Shape, entries: Ints) -> RowEntries:
    places = np.searchsorted(shape.states, shape.W.columns[entries])
    return RowEntries(*(array.astype(np.uint32) for array in (entries, shape.W.rows[entries], places)))


def short_rows(shape: Shape) -> ShortRows:
    is_state = np.zeros(shape.columns, bool)
    is_state[shape.states] = True
    in_states = np.flatnonzero(is_state[shape.W.columns])
    states = np.bincount(shape.W.rows[in_states], minlength=shape.rows)
    copies = np.bincount(shape.T.rows, minlength=shape.rows)
    w, t = np.zeros((2, shape.rows), np.int64)
    w[shape.W.rows[in_states]], t[shape.T.rows] = in_states, np.arange(len(shape.T))
    both = np.flatnonzero((copies == 1) & (states == 1))
    both = both[np.unique(shape.T.columns[t[both]], return_index=True)[1]]
    both = both[np.unique(shape.W.columns[w[both]], return_index=True)[1]]
    return ShortRows(
        is_state,
        copy_entries(shape, t[(copies == 1) & (states == 0)]),
        state_entries(shape, w[(copies == 0) & (states == 1)]),
        copy_entries(shape, t[both]),
        state_entries(shape, w[both]),
    )


@kernel
def row_diagonals(out: Floats, is_state: Bools, terms: Terms) -> None:
    """The s of every row."""
    W = terms.W
    for node in range(len(out)):
        s, w, theta = out[node], W.table[W.variant[node]], terms.theta[node]
        for i in range(len(s)):
            s[i] = terms.delta[node]
        for entry in range(len(w)):
            if not is_state[W.columns[entry]]:
                s[W.rows[entry]] += theta[W.columns[entry]] * w[entry] * w[entry]


@kernel
def add_to_hessian(inverse_hessian: Floats, at: RowEntries, A: Matrix, s: Floats) -> None:
    """1 / h += a^2 / s, for the rows that have a state alone or a copy alone, with the entry a."""
    for node in range(len(inverse_hessian)):
        values, own = A.table[A.variant[node]], inverse_hessian[node]
        for i in range(len(at.entries)):
            value, j = values[at.entries[i]], at.places[i]
            own[j] /= 1.0 + own[j] * value * value / s[node, at.rows[i]]


@kernel
def add_carrying_rows(
    copies: Floats, states: Floats, slopes: Floats, rows: ShortRows, terms: Terms, s: Floats
) -> None:
    """The same for the rows that have both, which give the slopes of `chains`."""
    W, T, left, right = terms.W, terms.T, rows.from_copies, rows.to_states
    for node in range(len(copies)):
        w, t, u, x = W.table[W.variant[node]], T.table[T.variant[node]], copies[node], states[node]
        for i in range(len(left.entries)):
            a, b, k, j = t[left.entries[i]], w[right.entries[i]], left.places[i], right.places[i]
            total = s[node, left.rows[i]] + a * a * u[k]
            slopes[node, i] = -a * b * u[k] / total
            u[k] *= s[node, left.rows[i]] / total
            x[j] /= 1.0 + x[j] * b * b / total
