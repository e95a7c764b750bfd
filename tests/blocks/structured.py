"""Seeded matrices with the structures that cutting looks for, and ways to force a cut of small ones."""

import numpy as np
import scipy.sparse as sp

import ooc_solver as ooc
from ooc_solver import blocks
from ooc_solver.blocks import dissection, hierarchy

SHAPES = ("chain", "cycle", "arrow", "long rows", "everything")


def force_cuts(monkeypatch, size=40):
    monkeypatch.setattr(blocks, "LARGE", 60)
    monkeypatch.setattr(blocks, "SHARED_FACTOR", 1)
    monkeypatch.setattr(blocks, "FEW_NODES", 100)
    for name, value in dict(LEAST_SLICE=size, MOST_SLICE=size, LEAST_LEAF=10, LONG_LINE=12).items():
        monkeypatch.setattr(dissection, name, value)
    monkeypatch.setattr(hierarchy, "FEW_STATES", 8)


def matrix(rng, shape, periods):
    """Periods of 3 rows and 5 columns, and then the columns and rows that link them."""
    own = np.hstack([rng.uniform(0.5, 2, (3, 2)), np.eye(3)])
    own[1, 0] = 0
    A = sp.kron(sp.eye_array(periods), own).toarray() * rng.uniform(0.5, 2, (3 * periods, 5 * periods))
    if shape in ("chain", "cycle", "everything"):
        for period in range(shape == "chain", periods):
            A[3 * period, 5 * (period - 1)] = -rng.uniform(0.5, 1)
    if shape in ("arrow", "everything"):
        long = np.zeros((3 * periods, 2))
        long[1::3, 0], long[2::3, 1] = rng.uniform(0.5, 1, (2, periods)) * (rng.random((2, periods)) < 0.9)
        A = np.vstack([np.hstack([A, long]), [*np.zeros(5 * periods), 1, 1]])
    if shape in ("long rows", "everything"):
        long = np.zeros((2, A.shape[1]))
        long[0, 1 : 5 * periods : 5], long[1, 2 : 4 * periods : 5], long[1, -1] = 1, 2, -1
        A = np.vstack([A, long])
    return A


def arrays(rng, A, is_quadratic, extra=0.0):
    """A node's arguments, feasible and bounded. `extra` is what its parent adds to its rows."""
    rows, columns = A.shape
    x = rng.uniform(0, 2, columns)
    level, sort = A @ x + extra, np.arange(rows) % 3
    Q = None
    if is_quadratic:
        Q = np.diag(rng.uniform(0.5, 1, columns) * (np.arange(columns) % 5 < 2))
        for column in rng.choice(columns // 5 - 1, 3) * 5:  # within a period, and across two
            Q[column, column + 1] = Q[column + 1, column] = Q[column, column + 5] = Q[column + 5, column] = (
                0.1
            )
    return dict(
        W=sp.csr_array(A),
        Q=Q,
        cost=rng.normal(size=columns),
        lower=np.where(rng.random(columns) < 0.2, -1.0, 0.0),
        upper=x + rng.uniform(0.5, 3, columns),
        row_lower=np.where(sort == 1, -np.inf, level - (sort == 2) * rng.random(rows)),
        row_upper=level + (sort > 0) * rng.random(rows),
        constant=1.5,
    ), x


def flat(seed, shape, is_quadratic=False, fault=None):
    rng = np.random.default_rng([seed, SHAPES.index(shape)])
    node, _ = arrays(rng, matrix(rng, shape, int(rng.integers(25, 60))), is_quadratic)
    if fault == "infeasible":
        node["row_lower"][30] = node["row_upper"][30] = 100.0
    if fault == "unbounded":
        node["upper"][53], node["cost"][53], node["row_upper"][31] = np.inf, -1.0, np.inf
    if maximize := seed % 2 == 1 and not is_quadratic:
        node["cost"] = -node["cost"]
    return ooc.from_nodes([ooc.Node("root", **node)], maximize=maximize)


def tree(seed, shape, is_quadratic=False):
    """Three stages of such nodes. Children differ in their numbers, and one has probability zero."""
    rng = np.random.default_rng([seed, SHAPES.index(shape), 1])
    A = matrix(rng, shape, 20)
    T = np.zeros(A.shape)
    T[1:60:3, 6], T[0, 50] = 0.3, -0.5
    root, x = arrays(rng, A, is_quadratic)
    nodes = [ooc.Node("root", **root)]
    for number, probability in enumerate([0.6, 0.4, 0.0]):
        own_T = T * rng.uniform(0.5, 1, T.shape)
        middle, own_x = arrays(
            np.random.default_rng(seed), A * (1 + number * (A > 1.5)), is_quadratic, own_T @ x
        )
        nodes.append(ooc.Node(f"n{number}", "root", probability, T=own_T, **middle))
        for leaf in range(2):
            level = own_x[[0, 7]] + leaf
            own = dict(cost=[1.0, 2.0], W=np.eye(2), T=np.eye(A.shape[1])[[0, 7]], row_lower=level)
            nodes.append(ooc.Node(f"n{number}-{leaf}", f"n{number}", 0.5, **own))
    return ooc.from_nodes(nodes)
