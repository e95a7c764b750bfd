"""Choose the order of a block's pivots, and part them into a sparse head, supernodes and a dense front."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.linalg import cholmod
from ooc_solver.linalg.amalgamation import IN_FRONT, IN_HEAD, amalgamate
from ooc_solver.linalg.shape import Shape
from ooc_solver.linalg.symbolic import Elimination, subtree_maxima

# A run of this many columns with this many front entries, all in the same rows, is worth a call to BLAS.
PANEL_COLUMNS, PANEL_ROWS = 6, 12
SUPERNODAL_WORK = 2e4  # a block of less work than this has no use for supernodes
CHEAP_WORK = 2e6  # below this, stability always comes before speed
MOST_FILL = 2e7  # the largest pattern that is built just to be compared


class SupernodeSizes(NamedTuple):
    """What all the supernodes of a block need."""

    entries: int = 0  # that are stored
    rows: int = 0  # beneath their pivots
    order: int = 0  # of the largest front
    stack: int = 0  # entries of update matrices at one time
    own_entries: int = 0  # of the matrix, at most


@dataclass(frozen=True, eq=False)
class Ordering:
    order: Ints  # the unknown at each position: head, supernodes, the front's columns, its rows, border
    head: int
    negative: int  # columns in the front
    own: int  # pivots in the front
    front: int  # those and the border
    head_entries: int
    head_is_diagonal: bool
    work: float  # estimated nanoseconds for a factorisation and the solves that go with it
    sparse_work: float  # the part of that outside the panels and the front
    supernodes: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # the pivots of each
    sizes: SupernodeSizes = field(default_factory=SupernodeSizes)

    @property
    def front_start(self) -> int:
        return len(self.order) - self.front

    @property
    def packed_entries(self) -> int:
        return self.own * (self.own + 1) // 2


def choose_ordering(shape: Shape, is_always_stable: bool = False) -> Ordering:
    """Columns before the rows that they touch, unless another order is far cheaper.

    That order only ever adds positive terms to the rows' matrix, as the normal equations do. Any other
    also works for a quasi-definite matrix, but leans harder on regularisation and refinement.
    """
    graph = shape.graph()
    chosen = _best_cut(shape, graph, is_always_stable)
    return replace(chosen, sizes=_supernode_sizes(shape, graph, chosen)) if len(chosen.supernodes) else chosen


def _best_cut(shape: Shape, graph: sp.csr_array, is_always_stable: bool) -> Ordering:
    is_row = np.arange(shape.unknowns) < shape.rows
    is_state = np.zeros(shape.unknowns, bool)
    is_state[shape.column_unknowns(shape.states)] = True
    cuts = [_cut(shape, graph, pivots) for pivots in _stable_orders(shape, graph, is_row, is_state)]
    best = min(cuts, key=lambda cut: cut.work, default=None)
    if best is not None and (is_always_stable or best.work < CHEAP_WORK or not len(shape.augmented)):
        return best
    free = _cut(shape, graph, _ordered(graph, np.flatnonzero(~is_state)))
    return free if best is None or 4 * free.work < best.work else best


def _ordered(graph: sp.csr_array, unknowns: Ints) -> Ints:
    if len(unknowns) < 3:
        return unknowns
    return unknowns[cholmod.minimum_degree(graph[unknowns][:, unknowns])]


def _stable_orders(shape: Shape, graph: sp.csr_array, is_row: Bools, is_state: Bools) -> Iterator[Ints]:
    """Orders of the unknowns that may be in the head; the states and the rows they touch may not."""
    early: Ints = np.flatnonzero(~is_row & ~is_state)
    filled = graph
    if len(early):
        from scipy.sparse.csgraph import connected_components

        count, component = connected_components(graph[early][:, early], directed=False)
        members = sp.csr_array((np.ones(len(early), bool), (component, early)), (count, graph.shape[0]))
        reach = members @ graph
        reach = reach[:, : shape.rows]
        if min(np.square(np.diff(reach.indptr), dtype=float).sum(), shape.rows**2) > MOST_FILL:
            return
        filled = graph[: shape.rows][:, : shape.rows] + reach.T @ reach
    early = _ordered(graph, early)
    may_lead = is_row.copy()
    may_lead[shape.W.rows[np.isin(shape.W.columns, shape.states)]] = False
    yield np.concatenate([early, _ordered(filled, np.flatnonzero(may_lead))])
    if may_lead[shape.T.rows].any():
        may_lead[shape.T.rows] = False  # with these last, the border fills no column of the head
        yield np.concatenate([early, _ordered(filled, np.flatnonzero(may_lead))])


def _cut(shape: Shape, graph: sp.csr_array, pivots: Ints) -> Ordering:
    """Keep in the head as many of the pivots as make the least work. Then see if supernodes make less."""
    tree = Elimination(graph, _completed(shape, pivots), len(pivots))
    # Sorting by the longest column in each subtree keeps the fill, and sends the dense columns last.
    longest = tree.counts.copy()
    subtree_maxima(tree.parent, longest)
    by_length = np.argsort(longest, kind="stable")
    column_work, in_panel = _column_work(tree.counts[by_length].astype(float), tree.parent[by_length])
    border = len(shape.border)

    def ordering(in_head: Bools, middle: Ints, middle_work: float) -> Ordering:
        head = by_length[in_head]
        chosen = pivots[np.append(head, middle)]
        own = shape.unknowns - len(chosen)
        work = column_work[in_head].sum() + middle_work + _front_work(np.array(float(own)), border)
        return Ordering(
            order=_completed(shape, chosen),
            head=len(head),
            negative=len(shape.augmented) - int(np.count_nonzero(chosen >= shape.rows)),
            own=own,
            front=own + border,
            head_entries=int(tree.counts[head].sum()),
            head_is_diagonal=not np.isin(tree.parent[head], head).any(),
            work=float(work) if tree.fits else np.inf,
            sparse_work=float(column_work[in_head & ~in_panel].sum() + middle_work),
        )

    head_work = np.concatenate([[0], np.cumsum(column_work)])
    work = head_work + _front_work(shape.unknowns - np.arange(len(pivots) + 1.0), border)
    plain = ordering(np.arange(len(pivots)) < np.argmin(work), by_length[:0], 0.0)
    if not SUPERNODAL_WORK < plain.work < np.inf:
        return plain
    own_work = _scalar_work(tree.counts.astype(float))
    groups = amalgamate(tree.parent, tree.counts, own_work, shape.unknowns - len(pivots), border)
    middle = np.flatnonzero((groups.rank != IN_HEAD) & (groups.rank != IN_FRONT))
    middle = middle[np.lexsort((pivots[middle] < shape.rows, groups.rank[middle]))]  # columns before rows
    in_panel &= not len(middle)  # only the last front takes panels
    column_work = np.where(in_panel, column_work, own_work[by_length])
    grouped = ordering(groups.rank[by_length] == IN_HEAD, middle, groups.work)
    if grouped.work >= plain.work:
        return plain
    return replace(grouped, supernodes=np.unique(groups.rank[middle], return_counts=True)[1])


def _supernode_sizes(shape: Shape, graph: sp.csr_array, ordering: Ordering) -> SupernodeSizes:
    head, own = ordering.head, ordering.supernodes
    tree = Elimination(graph, ordering.order, head, own)
    below, stored, parent = (
        tree.counts[head:],
        tree.counts_above(shape.unknowns)[head:],
        tree.parent[head:] - head,
    )
    waits = (parent >= 0) & (parent < len(own))
    pushed = waits * below * (below + 1) // 2
    popped = np.bincount(parent[waits], pushed[waits], len(own)).astype(np.int64)
    return SupernodeSizes(
        entries=int((own * (own + 1) // 2 + own * stored).sum()),
        rows=int(below.sum()),
        order=int((own + below).max()),
        stack=int(np.cumsum(pushed - popped).max()),
        own_entries=int(np.diff(graph.indptr)[ordering.order[head : ordering.front_start]].sum()),
    )


def _completed(shape: Shape, head: Ints) -> Ints:
    in_front = np.ones(shape.unknowns, bool)
    in_front[head] = False
    front = np.flatnonzero(in_front)
    border = shape.unknowns + np.arange(len(shape.border))
    return np.concatenate([head, front[front >= shape.rows], front[front < shape.rows], border])


def _column_work(counts: Floats, parent: Ints) -> tuple[Floats, Bools]:
    """And which are in a panel. Columns of one length and parent are taken to form one."""
    run = np.cumsum((np.diff(counts, prepend=-1) != 0) | (np.diff(parent, prepend=-2) != 0))
    in_panel = (np.bincount(run)[run] >= PANEL_COLUMNS) & (counts >= PANEL_ROWS)
    return np.where(in_panel, 20 + counts * (4 + 0.04 * counts), _scalar_work(counts)), in_panel


def _scalar_work(counts: Floats) -> Floats:
    return 20 + counts * (10 + 0.45 * counts)


def _front_work(own: Floats, border: int) -> Floats:
    front = own + border
    return (front**3 - border**3) / 75 + 2 * own * own + front * front + 100 * own
