"""Test whether the quadratic terms of a class are positive semidefinite, but for rounding.

Q is scaled to a unit diagonal first, S = D^-1/2 Q D^-1/2, so that the verdict does not depend on the columns'
units. Rounding a semidefinite matrix adds some E with |E_ij| <= ENTRY_ERROR |S_ij|. Then E + R is diagonally
dominant, where R = ENTRY_ERROR diag(sum_j |S_ij|), and so S + R is semidefinite. Any other S is refused.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.model.classes import NodeClass

ENTRY_ERROR = 5e-6  # of a number with six significant digits, as `%g` writes it; float32 keeps more
TOLERANCE = 1e-8  # how far below zero an eigenvalue of S may lie without a warning
ROUNDING = 1e-12  # a diagonal entry this small, beside the node's largest entry, may have either sign

_DENSE_SIZE = 200  # columns; a larger block is factored as a sparse matrix
_DENSE_VALUES = 2**18


class Violation(NamedTuple):
    """Some columns on which one matrix is indefinite."""

    matrix: int  # the row of the values that were tested
    position: int  # of an entry in those columns
    columns: int  # how many; the entry itself is at fault only if they are one or two
    eigenvalue: float  # the least of S on them; -inf if a diagonal entry is not positive
    is_rounding: bool = False


class _Blocks(NamedTuple):
    """Some sets of coupled columns, all of one size, and where Q's off-diagonal entries lie in them."""

    number: int
    size: int
    varies: bool
    positions: Ints
    blocks: Ints
    rows: Ints
    columns: Ints


class Curvature:
    def __init__(self, node_class: NodeClass) -> None:
        self._Q = node_class.Q
        is_diagonal = self._Q.rows == self._Q.columns
        self._diagonal = np.flatnonzero(is_diagonal)
        self._blocks = [] if is_diagonal.all() else list(_coupled(node_class, np.flatnonzero(~is_diagonal)))
        self._has_found_rounding = False

    def find_violation(self, values: Floats) -> Violation | None:
        """Of finite values of Q, one matrix to a row. A violation that rounding explains is given only once.

        Blocks that are the same in all nodes are tested in the first call only.
        """
        floor = np.maximum(ROUNDING * np.abs(values).max(axis=1, keepdims=True), 1e-300)
        for matrix, entry in np.argwhere(values[:, self._diagonal] < -floor)[:1]:
            return Violation(int(matrix), int(self._diagonal[entry]), 1, -math.inf)
        if not self._blocks:
            return None
        # Only columns with an entry are spread out, so that the work follows Q and not the node's width.
        used, places = np.unique([self._Q.rows, self._Q.columns], return_inverse=True)
        rows, columns = places.reshape(2, -1)
        diagonal = np.zeros((len(values), len(used)))
        diagonal[:, rows[self._diagonal]] = values[:, self._diagonal]
        roots = np.sqrt(np.maximum(diagonal, floor))
        scaled = values / roots[:, rows] / roots[:, columns]
        # Each pair of columns is also held to its own R, which is far smaller than that of a large block.
        sizes, pair = np.abs(scaled), None
        for matrix, entry in np.argwhere(sizes - 1 > ENTRY_ERROR * (sizes + 1))[:1]:
            if diagonal[matrix, [rows[entry], columns[entry]]].min() <= 0:
                return Violation(int(matrix), int(entry), 2, -math.inf)
            pair = Violation(int(matrix), int(entry), 2, 1 - float(sizes[matrix, entry]))
        found = self._test_blocks(scaled)
        self._blocks = [blocks for blocks in self._blocks if blocks.varies]
        return found if found and not found.is_rounding else pair or found

    def _test_blocks(self, scaled: Floats) -> Violation | None:
        rounding = None
        for blocks in self._blocks:
            entries = scaled[: None if blocks.varies else 1, blocks.positions]
            if not self._has_found_rounding:
                if (found := _first_violation(blocks, entries, allows_rounding=False)) is None:
                    continue
                rounding, self._has_found_rounding = found._replace(is_rounding=True), True
            if found := _first_violation(blocks, entries, allows_rounding=True):
                return found
        return rounding


def _coupled(node_class: NodeClass, off_diagonal: Ints) -> Iterator[_Blocks]:
    """The connected components of Q, in runs that are alike and small enough to be made dense together."""
    # Imported here, since it takes memory that linear and separable models need not spend.
    from scipy.sparse import coo_array, csgraph

    Q, width = node_class.Q, len(node_class.columns)
    rows, columns = Q.rows[off_diagonal], Q.columns[off_diagonal]
    graph = coo_array((np.ones(len(rows), bool), (rows, columns)), shape=(width, width))
    count, labels = csgraph.connected_components(graph, directed=False)
    sizes = np.bincount(labels)
    varies = np.zeros(count, bool)
    varies[labels[Q.rows[node_class.fields["Q"].varying]]] = True
    within = np.empty(width, np.int64)
    within[np.argsort(labels, kind="stable")] = np.arange(width) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    keys = (2 * sizes + varies)[labels[rows]]
    for key in np.unique(keys).tolist():
        size, alike = key // 2, np.flatnonzero(keys == key)
        _, blocks = np.unique(labels[rows[alike]], return_inverse=True)
        runs, blocks = np.divmod(blocks, _DENSE_VALUES // size**2 if size <= _DENSE_SIZE else 1)
        for run in np.split(np.argsort(runs, kind="stable"), np.cumsum(np.bincount(runs))[:-1]):
            entries = alike[run]
            places = off_diagonal[entries], blocks[run], within[rows[entries]], within[columns[entries]]
            yield _Blocks(int(blocks[run].max()) + 1, size, bool(key % 2), *places)


def _first_violation(blocks: _Blocks, scaled: Floats, allows_rounding: bool) -> Violation | None:
    is_small = blocks.size <= _DENSE_SIZE
    step = max(1, _DENSE_VALUES // (blocks.number * blocks.size**2)) if is_small else 1
    for start in range(0, len(scaled), step):
        part = scaled[start : start + step]
        shifts = ENTRY_ERROR * _row_sums(blocks, part) if allows_rounding else TOLERANCE
        for matrix, block in np.argwhere(_is_indefinite(blocks, part, shifts))[:1]:
            position = int(blocks.positions[blocks.blocks == block][0])
            eigenvalue = _least_eigenvalue(blocks, part[matrix, None], block)
            return Violation(start + int(matrix), position, blocks.size, eigenvalue)
    return None


def _row_sums(blocks: _Blocks, scaled: Floats) -> Floats:
    """sum_j |S_ij|, by matrix, block and row."""
    sums = np.ones((len(scaled), blocks.number, blocks.size))
    for ends in (blocks.rows, blocks.columns):
        np.add.at(sums.T, (ends, blocks.blocks), np.abs(scaled).T)
    return sums


def _least_eigenvalue(blocks: _Blocks, scaled: Floats, block: int) -> float:
    """Of an indefinite block of one matrix, to 1%. Unlike Lanczos, bisection is not slowed by a cluster."""
    low, high = TOLERANCE, float(_row_sums(blocks, scaled).max())
    while high > 1.01 * low:
        shift = math.sqrt(low * high)
        low, high = (shift, high) if _is_indefinite(blocks, scaled, shift)[0, block] else (low, shift)
    return -math.sqrt(low * high)


def _is_indefinite(blocks: _Blocks, scaled: Floats, shifts: Floats | float) -> Bools:
    """Of S + diag(shifts), by matrix and block."""
    diagonals = np.broadcast_to(1 + shifts, (len(scaled), blocks.number, blocks.size))
    if blocks.size <= _DENSE_SIZE:
        return _dense_test(blocks, scaled, diagonals)
    return np.array([[_sparse_test(blocks, scaled[0], diagonals[0, 0])]])


def _dense_test(blocks: _Blocks, scaled: Floats, diagonals: Floats) -> Bools:
    matrices, each = np.zeros((*diagonals.shape, blocks.size)), np.arange(blocks.size)
    matrices[:, blocks.blocks, blocks.rows, blocks.columns] = scaled
    matrices[..., each, each] = diagonals
    return np.linalg.eigvalsh(matrices, UPLO="L")[..., 0] < 0


def _sparse_test(blocks: _Blocks, scaled: Floats, diagonal: Floats) -> bool:
    """A symmetric matrix is positive definite if elimination down its diagonal meets only positive pivots."""
    from scipy.sparse import coo_array, diags_array, linalg

    triangle = coo_array((scaled, (blocks.rows, blocks.columns)), shape=(blocks.size, blocks.size))
    matrix = (triangle + triangle.T + diags_array(diagonal)).tocsc()
    try:
        factor = linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # a zero pivot
        return True
    return bool((factor.perm_r != factor.perm_c).any() or not (factor.U.diagonal() > 0).all())
