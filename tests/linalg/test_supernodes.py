"""A block's factor against dense algebra, on random patterns that have a head, supernodes and a front."""

import numpy as np
import pytest
import scipy.sparse as sp

from ooc_solver.linalg import factor, ordering, products, runs, solve
from ooc_solver.linalg.analysis import analyse
from ooc_solver.linalg.shape import Shape
from ooc_solver.model.classes import Pattern


def pattern(matrix):
    entries = sp.csc_array(matrix).tocoo()
    return Pattern(entries.row.astype(np.uint32), entries.col.astype(np.uint32))


def banded(rng, rows, columns, band):
    """Three entries in each column, near the diagonal."""
    centres = np.repeat(np.arange(columns) * rows // columns, 3)
    at = (centres + rng.integers(0, band, len(centres))) % rows, np.repeat(np.arange(columns), 3)
    return sp.csc_array((np.ones(len(centres)), at), (rows, columns))


@pytest.mark.parametrize("seed", range(8))
def test_the_solution_and_the_parents_share(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    rows, columns, border, states = 400, 600, 7 * (seed % 4 > 0), 5 * (seed % 3 > 0)
    W = pattern(sp.block_diag([banded(rng, rows // 2, columns // 2, band) for band in (25, 60)]))
    order, pieces = runs.in_runs(W, columns)
    W, T = Pattern(W.rows[order], W.columns[order]), pattern(sp.random(rows, border, 0.1, random_state=rng))
    Q = pattern(sp.eye(columns, k=-1) if seed % 2 else sp.csc_array((columns, columns)))
    monkeypatch.setattr(ordering, "MOST_FILL", 0 if seed % 4 == 1 else 2e7)  # columns among the rows
    shape = Shape(rows, columns, W, T, Q, np.sort(rng.choice(columns, states, False)).astype(np.uint32))
    chosen = ordering.choose_ordering(shape)
    assert chosen.head and len(chosen.supernodes) > 1

    def values(of, scale=1.0):
        return of.rows, of.columns, scale * rng.normal(size=(2, len(of))), np.arange(2)

    matrices = (
        products.Tiled(*values(W), pieces),
        products.Matrix(*values(T)),
        products.Matrix(*values(Q, 0.1)),
    )
    terms = factor.Terms(rng.uniform(0.1, 1, (2, columns)), np.full(2, 0.01), *matrices, np.ones(2))
    H, shares = (
        rng.uniform(0, 0.1, (2, states * (states + 1) // 2)),
        np.zeros((2, border * (border + 1) // 2)),
    )
    widths = chosen.head, chosen.head_entries, chosen.sizes.entries, chosen.packed_entries
    block, factors = analyse(shape, chosen), factor.Factors(*(np.empty((2, width)) for width in widths))
    schur = factor.SchurComplements(H, shares, border, np.arange(2), np.ones(2))
    assert factor.factor(block, terms, schur, factors, lambda size: np.full(size, np.nan)) == 0
    rhs = solve.Reduced(rng.normal(size=(2, rows)), rng.normal(size=(2, len(shape.augmented))))
    out = solve.Reduced(*map(np.empty_like, rhs))
    solve.solve(block, factors, rhs, out, np.empty)

    for node in range(2):
        A, B, hessian = (
            sp.coo_array((own.table[node], (own.rows, own.columns)), size).toarray()
            for own, size in zip(matrices, [(rows, columns), (rows, border), (columns, columns)], strict=True)
        )
        hessian[tuple(shape.states[at] for at in np.triu_indices(states))] += H[node]
        hessian += hessian.T - np.diag(hessian.diagonal() - 1 / terms.theta[node])
        K = np.block([[0.01 * np.eye(rows), A], [A.T, -hessian]])
        known, b = np.append(np.arange(rows), rows + shape.augmented), np.zeros((len(K), 1 + border))
        b[known, 0], b[:rows, 1:] = np.append(rhs.rows[node], rhs.augmented[node]), B
        x = np.linalg.solve(K, b)
        assert np.append(out.rows[node], out.augmented[node]) == pytest.approx(x[known, 0], abs=1e-9)
        assert shares[node] == pytest.approx((B.T @ x[:rows, 1:])[np.triu_indices(border)], abs=1e-9)
