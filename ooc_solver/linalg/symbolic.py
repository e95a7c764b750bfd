"""Where the sparse columns of a factor have entries, found by walking the elimination tree."""

import numpy as np
import scipy.sparse as sp

from ooc_solver.arrays import Ints
from ooc_solver.jit import kernel

MOST_ENTRIES = 2**31
_NO_ROWS = np.zeros(0, np.uint32)


@kernel
def _walk(
    starts: Ints, columns: Ints, group: Ints, parent: Ints, cursor: Ints, mark: Ints, rows: Ints
) -> bool:
    """Advance cursor[j] for each row i of L beneath group j < len(parent); note i in `rows`, if given."""
    total = 0
    for i in range(len(starts) - 1):
        for entry in range(starts[i], starts[i + 1]):
            j = np.int64(columns[entry])
            while j < min(group[i], len(parent)) and mark[j] != i:
                mark[j] = i
                if len(rows):
                    rows[cursor[j]] = i
                cursor[j] += 1
                total += 1
                if parent[j] < 0:
                    parent[j] = group[i]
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
    """The first `pivots` columns of the factor of a graph whose unknowns are taken in the given order.

    Supernodes with so many columns each may follow them, and each of those counts as one column.
    """

    def __init__(self, graph: sp.csr_array, order: Ints, pivots: int, supernodes: Ints | None = None) -> None:
        sizes = (
            np.ones(pivots, np.int64) if supernodes is None else np.append(np.ones(pivots, int), supernodes)
        )
        groups = len(sizes)
        self._group = np.append(
            np.repeat(np.arange(groups), sizes), groups + np.arange(len(order) - sizes.sum())
        )
        group_of = np.empty(len(order), np.int32)
        group_of[order] = self._group
        permuted = graph[order]
        self._starts, self._columns = permuted.indptr.astype(np.int64), group_of[permuted.indices]
        self.parent = np.full(groups, -1, np.int64)
        self.counts = np.zeros(groups, np.int64)
        self.fits = self._visit(self._starts, self.counts, _NO_ROWS)

    def _visit(self, starts: Ints, cursor: Ints, rows: Ints) -> bool:
        mark = np.full(len(cursor), -1, np.int64)
        return _walk(starts, self._columns, self._group, self.parent, cursor, mark, rows)

    def counts_above(self, row: int) -> Ints:
        self._visit(self._starts[: row + 1], counts := np.zeros_like(self.counts), _NO_ROWS)
        return counts

    def entries(self) -> tuple[Ints, Ints]:
        """Column starts and sorted row positions, without the diagonal."""
        starts = np.concatenate([[0], np.cumsum(self.counts)])
        rows = np.empty(starts[-1], np.uint32)
        if len(rows):
            self._visit(self._starts, starts[:-1].copy(), rows)
        return starts, rows
