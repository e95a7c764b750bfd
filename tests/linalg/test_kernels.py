"""The kernels against NumPy and SciPy."""

import numba
import numpy as np
import pytest
import scipy.sparse as sp

from ooc_solver.linalg import dense, products, runs
from ooc_solver.model.classes import Pattern


@pytest.mark.parametrize(
    ("negative", "own", "order"),
    [(0, 1, 1), (2, 5, 7), (3, 9, 9), (0, 10, 52), (42, 126, 167), (140, 470, 501)],
)
def test_a_front_leaves_its_schur_complement_and_solves(negative, own, order):
    rng = np.random.default_rng(order)
    K = rng.normal(size=(order, order))
    K = K @ K.T / order + np.eye(order)
    K[:negative, :negative] *= -1
    F, diagonal = K.ravel().copy(), np.zeros(own)
    dense.eliminate(F, order, 0, negative, order, -1.0, diagonal)
    dense.eliminate(F, order, negative, own, order, 1.0, diagonal)
    schur = K[own:, own:] - K[own:, :own] @ np.linalg.solve(K[:own, :own], K[:own, own:])
    assert np.tril(F.reshape(order, order).T[own:, own:]) == pytest.approx(np.tril(schur), abs=1e-11)
    packed, b = np.empty(own * (own + 1) // 2), rng.normal(size=own)
    dense.pack(F, order, own, own, packed)
    dense.solve_packed(packed, own, negative, x := b.copy())
    assert K[:own, :own] @ x == pytest.approx(b, abs=1e-10)


@numba.njit
def subtract_transposed(out, W, y):
    for tile in range(len(W.pieces.tile_start) - 1):
        products.add_transposed_tile(out[tile * runs.TILE :], tile * runs.TILE, -1.0, W, W.table[0], tile, y)


def transport(sources, sinks):
    return sp.vstack([sp.kron(sp.eye(sources), np.ones((1, sinks))), sp.hstack([sp.eye(sinks)] * sources)])


MATRICES = {
    "empty": lambda rng: sp.csc_array((3, 5)),
    "scattered": lambda rng: sp.random(40, 5000, 0.05, random_state=rng),
    "transport": lambda rng: transport(90, 50),
    "both": lambda rng: transport(13, 400) + sp.random(413, 5200, 1e-4, random_state=rng),
    "stairs": lambda rng: sp.csc_array((np.ones(300), (np.cumsum(np.arange(300) // 14 % 2), np.arange(300)))),
}


@pytest.mark.parametrize("name", MATRICES)
def test_products_by_runs(name):
    rng = np.random.default_rng(0)
    matrix = sp.csc_array(MATRICES[name](rng))
    matrix.eliminate_zeros()
    matrix.data = rng.normal(size=matrix.nnz)
    entries, (height, width) = matrix.tocoo(), matrix.shape
    order, pieces = runs.in_runs(Pattern(entries.row, entries.col), width)
    if name == "transport":
        assert pieces.table[pieces.table[:, 4] != runs.LOOSE, 1].sum() > 0.99 * matrix.nnz
    rows, columns = (ends[order].astype(np.uint32) for ends in (entries.row, entries.col))
    W = products.Tiled(rows, columns, entries.data[None, order], np.zeros(2, np.int64), pieces)
    x, y, cost = rng.normal(size=(2, width)), rng.normal(size=(2, height)), rng.normal(size=width)
    products.subtract_product(rest := y.copy(), W, x)
    assert rest == pytest.approx(y - x @ matrix.T, abs=1e-11)
    subtract_transposed(z := cost.copy(), W, y[0])
    assert z == pytest.approx(cost - y[0] @ matrix, abs=1e-11)
