"""Where the sparse columns of a factor have entries, found by walking the elimination tree."""

import numpy as np
import scipy.sparse as sp

from ooc_solver.arrays import Ints
from ooc_solver.jit import kernel

MOST_ENTRIES = 2**31


@kernel
def _walk(starts: Ints, columns: Ints, parent: Ints, cursor: Ints, mark: Ints, rows: Ints) -> bool:
    """Advance cursor[j] for each entry (i, j) of L with j < len(parent); note i in `rows`, if given."""
    total = 0
    for i in range(len(starts) - 1):
        for entry in range(starts[i], starts[i + 1]):
            j = np.int64(columns[entry])
            while j < min(i, len(parent)) and mark[j] != i:
                mark[j] = i
                if len(rows):
                    rows[cursor[j]] = i
                cursor[j] += 1
                total += 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
        if total > MOST_ENTRIES:
            return False
    return True


@kernel
def subtree_maxima(parent: Ints, values: Ints) -> None:
    """Replace each value by the largest in its subtree."""
    for j in range(len(parent)):
        if 0 <= parent[j] < len(parent):
            values[parent[j]] = max(values[parent[j]], values[j])


class Elimination:
    """The first `pivots` columns of the factor of a graph whose unknowns are taken in the given order."""

    def __init__(self, graph: sp.csr_array, order: Ints, pivots: int) -> None:
        position = np.empty(len(order), np.int32)
        position[order] = np.arange(len(order))
        permuted = graph[order]
        self._pattern = permuted.indptr.astype(np.int64), position[permuted.indices]
        self.parent = np.full(pivots, -1, np.int64)
        self.counts = np.zeros(pivots, np.int64)
        self.fits = self._visit(self.counts, np.zeros(0, np.uint32))

    def _visit(self, cursor: Ints, rows: Ints) -> bool:
        return _walk(*self._pattern, self.parent, cursor, np.full(len(cursor), -1, np.int64), rows)

    def entries(self) -> tuple[Ints, Ints]:
        """Column starts and sorted row positions, without the diagonal."""
        starts = np.concatenate([[0], np.cumsum(self.counts)])
        rows = np.empty(starts[-1], np.uint32)
        if len(rows):
            self._visit(starts[:-1].copy(), rows)
        return starts, rows
