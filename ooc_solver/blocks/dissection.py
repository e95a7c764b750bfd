"""Find the leaves of a node's matrix, and the span of leaves that each column is in.

Long rows and long columns are set aside. What is left falls into components. Large ones are sliced, and small
ones are packed together, like with like, so that the leaves repeat where the model does.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ooc_solver.arrays import Bools, Ints
from ooc_solver.blocks.graph import EXCLUDED, UNSEEN, Components, Incidence, column_spans, search
from ooc_solver.blocks.separators import slices
from ooc_solver.model.classes import NodeClass

# Entries of W in a leaf: the aim for a slice is the node's over USUAL_LEAVES, within these bounds.
LEAST_SLICE, MOST_SLICE, USUAL_LEAVES = 30_000, 110_000, 80
LEAST_LEAF, MOST_LEAVES = 1000, 4000  # smaller components are packed together; each leaf takes Python time
LONG_LINE = 24  # a row or column of fewer entries is never set aside
MOST_LONG_COLUMNS, MOST_LONG_ROWS = 1500, 200
LEAST_REPEATS = 4  # of a small leaf, for it to be worth a class


class Spans(NamedTuple):
    """For each column, the first and the last leaf that it is in. Leaves come in the chain's order."""

    first: Ints
    last: Ints
    leaves: int


def dissect(node_class: NodeClass, graph: Incidence, on_top: Ints) -> Spans:
    """The columns `on_top` span all leaves."""
    if node_class.blocks is not None:
        first, last = (node_class.blocks.astype(np.int32) for _ in range(2))
        spans, is_shared = Spans(first, last, int(first.max()) + 1), first < 0
    else:
        is_shared = _longest(np.diff(graph.column_start), MOST_LONG_COLUMNS)
        is_shared[on_top] = True
        spans = _from_matrix(graph, is_shared, len(node_class.W))
        is_shared &= spans.first != spans.last
    is_shared[on_top] = True
    spans.first[is_shared], spans.last[is_shared] = 0, spans.leaves - 1
    _keep_coupled_together(node_class, spans)
    return spans


def _longest(lengths: Ints, most: int) -> Bools:
    """The lines that are far longer than the rest. Those of one length go together, as one family would."""
    least = max(LONG_LINE, 4 * int(lengths.mean() if len(lengths) else 0))
    while np.count_nonzero(lengths >= least) > most:
        least *= 2
    return lengths >= least


def _from_matrix(graph: Incidence, is_long: Bools, entries: int) -> Spans:
    size = min(max(entries // USUAL_LEAVES, LEAST_SLICE), MOST_SLICE)
    is_long_row = _longest(np.diff(graph.row_start), MOST_LONG_ROWS)
    levels = np.where(is_long_row, np.int32(EXCLUDED), np.int32(UNSEEN))
    components = search(graph, np.arange(len(levels), dtype=np.int32), levels, is_long)
    row_leaf, leaves = np.full(len(levels), -1, np.int32), 0
    for rows in _leaves(graph, components, levels, is_long, size):
        row_leaf[rows] = leaves
        leaves += 1
    del components, levels
    first, last = np.full(len(is_long), leaves, np.int32), np.full(len(is_long), -1, np.int32)
    column_spans(graph, row_leaf, first, last)
    # A column in none but long rows goes to the top, unless there are enough of them to fill leaves.
    loose = np.flatnonzero((last < 0) & ~is_long)
    if len(loose) > size // 2:
        first[loose] = last[loose] = leaves + np.arange(len(loose)) // (size // 2)
        leaves = int(last[loose[-1]]) + 1
    first[last < 0], last[last < 0] = 0, leaves - 1
    return Spans(first, last, leaves)


def _leaves(
    graph: Incidence, components: Components, levels: Ints, is_long: Bools, size: int
) -> Iterator[Ints]:
    """The rows of each."""
    rows, starts, columns, entries = components
    # Several components are work enough for the threads, and are left whole up to a larger size.
    is_large = entries > size * (3 if len(entries) >= LEAST_REPEATS else 2)
    for number in np.flatnonzero(is_large):
        yield from slices(graph, rows[starts[number] : starts[number + 1]], levels, is_long, size)
    small = np.flatnonzero(~is_large)
    leaf = np.full(len(entries), -1, np.int32)
    leaf[small] = _packed(np.diff(starts)[small], columns[small], entries[small], size)
    of_rows = np.repeat(leaf, np.diff(starts))
    rows, of_rows = rows[of_rows >= 0], of_rows[of_rows >= 0]
    if len(rows):
        order = np.argsort(of_rows, kind="stable")
        yield from np.split(rows[order], np.flatnonzero(np.diff(of_rows[order])) + 1)


def _packed(rows: Ints, columns: Ints, entries: Ints, size: int) -> Ints:
    """A leaf for each component. Equal ones go together in equal numbers; the rest fill leaves in turn."""
    if not len(rows):
        return rows
    _, sort, counts = np.unique(
        rows.astype(np.int64) << 32 | columns, return_inverse=True, return_counts=True
    )
    least = max(LEAST_LEAF, int(entries.sum()) // MOST_LEAVES)
    together = np.ceil(least * counts / np.bincount(sort, entries)).astype(np.int64)
    leaves = counts // together
    leaves[leaves < LEAST_REPEATS] = 0
    order, rank = np.argsort(sort, kind="stable"), np.empty(len(sort), np.int64)
    rank[order] = np.arange(len(sort)) - np.repeat(np.cumsum(counts) - counts, counts)
    place = rank // together[sort]
    is_left = place >= leaves[sort]
    leaf = (np.cumsum(leaves) - leaves)[sort] + place
    leaf[is_left] = leaves.sum() + (np.cumsum(entries[is_left]) - entries[is_left]) // size
    return leaf


def _keep_coupled_together(node_class: NodeClass, spans: Spans) -> None:
    """Columns that Q couples share one span. A block with a part of their terms might not be convex."""
    Q = node_class.Q
    is_coupling = Q.rows != Q.columns
    if not is_coupling.any():
        return
    coupled, ends = np.unique([Q.rows[is_coupling], Q.columns[is_coupling]], return_inverse=True)
    ends = ends.reshape(2, -1)
    couplings = sp.csr_array((np.ones(ends.shape[1], bool), (ends[0], ends[1])), (len(coupled), len(coupled)))
    count, component = connected_components(couplings, directed=False)
    first, last = np.full(count, spans.leaves), np.full(count, -1)
    np.minimum.at(first, component, spans.first[coupled])
    np.maximum.at(last, component, spans.last[coupled])
    spans.first[coupled], spans.last[coupled] = first[component], last[component]
