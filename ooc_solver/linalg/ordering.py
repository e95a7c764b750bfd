"""Choose the order of a block's pivots, and where its sparse head gives way to its dense front."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.linalg import cholmod
from ooc_solver.linalg.shape import Shape
from ooc_solver.linalg.symbolic import Elimination, subtree_maxima

# A run of this many columns with this many front entries, all in the same rows, is worth a call to BLAS.
PANEL_COLUMNS, PANEL_ROWS = 6, 12
SUPERNODAL_WORK = 3e7  # a head of more work than this goes to CHOLMOD
SUPERNODAL_LENGTH = 200  # if its columns are this long
CHEAP_WORK = 2e6  # below this, stability always comes before speed
MOST_FILL = 2e7  # the largest pattern that is built just to be compared


@dataclass(frozen=True, eq=False)
class Ordering:
    order: Ints  # the unknown at each position: head, the front's columns, the front's rows, border
    head: int
    negative: int  # columns in the front
    own: int  # pivots in the front
    front: int  # those and the border
    head_entries: int
    head_is_diagonal: bool
    supernodal: bool
    work: float  # estimated nanoseconds for a factorisation and the solves that go with it
    scalar_work: float  # the part of that in the head's columns that form no panel

    @property
    def packed_entries(self) -> int:
        return self.own * (self.own + 1) // 2


def choose_ordering(shape: Shape) -> Ordering:
    """Columns before the rows that they touch, unless another order is far cheaper.

    That order only ever adds positive terms to the rows' matrix, as the normal equations do. Any other
    also works for a quasi-definite matrix, but leans harder on regularisation and refinement.
    """
    graph = shape.graph()
    is_row = np.arange(shape.unknowns) < shape.rows
    is_state = np.zeros(shape.unknowns, bool)
    is_state[shape.column_unknowns(shape.states)] = True
    cuts = [_cut(shape, graph, pivots) for pivots in _stable_orders(shape, graph, is_row, is_state)]
    best = min(cuts, key=lambda cut: cut.work, default=None)
    if best is not None and (best.work < CHEAP_WORK or not len(shape.augmented)):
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
    """Keep in the head as many of the pivots as make the least work."""
    tree = Elimination(graph, _completed(shape, pivots), len(pivots))
    # Sorting by the longest column in each subtree keeps the fill, and sends the dense columns last.
    longest = tree.counts.copy()
    subtree_maxima(tree.parent, longest)
    by_length = np.argsort(longest, kind="stable")
    counts, parent = tree.counts[by_length].astype(float), tree.parent[by_length]
    column_work, in_panel = _column_work(counts, parent)
    head_work = np.concatenate([[0], np.cumsum(column_work)])
    work = head_work + _front_work(shape.unknowns - np.arange(len(pivots) + 1.0), len(shape.border))
    head = int(np.argmin(work))
    chosen, least = by_length[:head], float(work[head])
    supernodal = bool(
        head_work[head] > SUPERNODAL_WORK
        and cholmod.available()
        and (pivots < shape.rows).all()
        and _has_long_columns(graph, pivots[chosen])
    )
    own = shape.unknowns - len(chosen)
    return Ordering(
        order=_completed(shape, pivots[chosen]),
        head=len(chosen),
        negative=len(shape.augmented) - int(np.count_nonzero(pivots[chosen] >= shape.rows)),
        own=own,
        front=own + len(shape.border),
        head_entries=int(tree.counts[chosen].sum()),
        head_is_diagonal=not np.isin(tree.parent[chosen], chosen).any(),
        supernodal=supernodal,
        work=least if tree.fits else np.inf,
        scalar_work=float(column_work[:head][~in_panel[:head]].sum()),
    )


def _has_long_columns(graph: sp.csr_array, head: Ints) -> bool:
    """Whether the head's own square has enough work for each entry to repay handing it over."""
    counts = Elimination(graph[head][:, head], np.arange(len(head)), len(head)).counts.astype(float)
    return bool(counts @ counts > SUPERNODAL_LENGTH * counts.sum())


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
    return 20 + counts * np.where(in_panel, 4 + 0.04 * counts, 10 + 0.45 * counts), in_panel


def _front_work(own: Floats, border: int) -> Floats:
    front = own + border
    return (front**3 - border**3) / 75 + 2 * own * own + front * front + 100 * own
