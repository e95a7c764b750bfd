"""Where the children see many states only through a few sums u = B x, pass those sums instead."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.transforms.presolve.editable import EditableClass
from ooc_solver.transforms.presolve.terms import SparseTerms, mask

LEAST_SAVED = 4  # states, and at least a fifth of them all
MOST_DENSE = 500_000  # entries of a matrix whose rank is sought
ROUNDING = 1e-12


class RowFactors(NamedTuple):
    """A matrix as mix @ basis, where the basis has fewer rows."""

    mix: sp.csr_array
    basis: sp.csr_array


def narrow(work: EditableClass, children: list[SparseTerms]) -> list[SparseTerms]:
    """Add the columns u if they save enough states. Gives each child class's T, rewritten on them."""
    firsts = np.cumsum([0, *(T.row.max(initial=-1) + 1 for T in children)])
    seen = SparseTerms.joined(
        *(T._replace(row=T.row + first) for T, first in zip(children, firsts, strict=False))
    )
    is_alone = np.bincount(seen.row)[seen.row] == 1
    is_state = mask(work.columns, seen.column)
    is_summed = is_state & ~mask(work.columns, seen.column[seen.varies | is_alone])
    summed, states = int(is_summed.sum()), int(is_state.sum())
    most = min(summed // 2, summed - max(LEAST_SAVED, states // 5))
    if most < 1:
        return children
    matrix = _matrix(seen.where(is_summed[seen.column]), (firsts[-1], work.columns))
    factors = _distinct_rows(matrix)
    if factors.basis.shape[0] > most:
        factors = _independent_rows(factors)
    if factors.basis.shape[0] > most or not _reproduces(factors, matrix).all():
        return children

    # The class's own rows on the same sums become rows on u.
    is_own = is_summed[work.W.column] & ~work.W.varies
    own = _matrix(work.W.where(is_own), (work.rows, work.columns))
    multiples = _multiples(own, factors.basis)
    is_replaced = mask(work.rows, multiples.row)
    work.W = work.W.where(~(is_own & is_replaced[work.W.row]))
    sums = work.define(factors.basis.shape[0], _terms(factors.basis), 0.0, multiples)
    mixes = (_terms(factors.mix[firsts[child] : firsts[child + 1]]) for child in range(len(children)))
    return [
        T.where(~is_summed[T.column]).joined(mix._replace(column=sums[mix.column]))
        for T, mix in zip(children, mixes, strict=True)
    ]


def _matrix(terms: SparseTerms, shape: tuple[int, int]) -> sp.csr_array:
    matrix = sp.csr_array((terms.value, (terms.row, terms.column)), shape)
    matrix.sort_indices()
    return matrix


def _terms(matrix: sp.csr_array) -> SparseTerms:
    entries = matrix.tocoo()
    return SparseTerms.of(entries.row, entries.col, entries.data)


def _groups(matrix: sp.csr_array) -> tuple[Ints, Ints, Floats]:
    """The rows that have entries, each with the first row that seems a multiple of it, and the factor."""
    rows = np.flatnonzero(np.diff(matrix.indptr))
    starts, lengths = matrix.indptr[rows], np.diff(matrix.indptr)[rows]
    leading = matrix.data[starts]
    ratios = matrix.data / np.repeat(leading, lengths)
    weights = np.random.default_rng(0).uniform(1, 2, (2, matrix.shape[1]))[:, matrix.indices]
    keys = np.add.reduceat(weights[0] * (np.log(np.abs(ratios)) + np.sign(ratios) + 1e2 * weights[1]), starts)
    order = np.argsort(keys, kind="stable")
    begins = np.diff(keys[order], prepend=-np.inf) > ROUNDING * np.abs(keys[order])
    first = np.empty(len(rows), np.int64)
    first[order] = np.minimum.reduceat(order, np.flatnonzero(begins))[np.cumsum(begins) - 1]
    return rows, rows[first], leading / leading[first]


def _distinct_rows(matrix: sp.csr_array) -> RowFactors:
    rows, first, ratios = _groups(matrix)
    distinct, group = np.unique(first, return_inverse=True)
    return RowFactors(
        sp.csr_array((ratios, (rows, group)), (matrix.shape[0], len(distinct))), matrix[distinct]
    )


def _independent_rows(factors: RowFactors) -> RowFactors:
    from scipy.linalg import qr, solve_triangular

    columns = np.unique(factors.basis.indices)
    if factors.basis.shape[0] * len(columns) > MOST_DENSE:
        return factors
    dense = factors.basis[:, columns].toarray().T
    dense /= np.abs(dense).max(axis=1, keepdims=True)
    sizes = np.linalg.norm(dense, axis=0)
    R, order = qr(dense / sizes, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(R)) > 1e-10)
    mix = solve_triangular(R[:rank, :rank], R[:rank])[:, np.argsort(order)].T
    mix = np.where(np.abs(mix) > ROUNDING, mix, 0.0) * sizes[:, None] / sizes[order[:rank]]
    return RowFactors(factors.mix @ sp.csr_array(mix), factors.basis[order[:rank]])


def _reproduces(factors: RowFactors, matrix: sp.csr_array) -> Bools:
    """For each row, entry by entry, so that no choice of units can hide a difference."""
    excess = abs(factors.mix @ factors.basis - matrix) - ROUNDING * (abs(factors.mix) @ abs(factors.basis))
    return (excess > 0).sum(axis=1) == 0


def _multiples(matrix: sp.csr_array, basis: sp.csr_array) -> SparseTerms:
    """The rows of a matrix that are multiples of a row of the basis."""
    count = basis.shape[0]
    both = sp.vstack([basis, matrix], format="csr")
    both.sort_indices()
    rows, first, factors = _groups(both)
    found = SparseTerms.of(rows - count, first, factors).where((rows >= count) & (first < count))
    is_exact = _reproduces(RowFactors(_matrix(found, (matrix.shape[0], count)), basis), matrix)
    return found.where(is_exact[found.row])
