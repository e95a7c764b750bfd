"""The index arrays that let kernels factor any node of a class without searching."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.linalg.ordering import PANEL_COLUMNS, PANEL_ROWS, Ordering, SupernodeSizes
from ooc_solver.linalg.runs import NO_STEP, find_runs
from ooc_solver.linalg.shape import Shape
from ooc_solver.linalg.symbolic import Elimination

LONGEST_RUN = 128


class Assembly(NamedTuple):
    """Where the off-diagonal terms of the matrix go, in the head's entries or in the front."""

    runs: Ints  # of pairs: count, the target's stride, and the first target, column, left and right
    pair_target: Ints  # += theta[pair_column] W[pair_left] W[pair_right]
    pair_column: Ints
    pair_left: Ints
    pair_right: Ints
    w_target: Ints  # += W[w_source]
    w_source: Ints
    t_target: Ints  # += T[t_source]
    t_source: Ints
    q_target: Ints  # -= Q[q_source]
    q_source: Ints


class Head(NamedTuple):
    """The sparse columns. Each lists positions in the head, then the later pivots, then the border."""

    start: Ints
    front_start: Ints
    border_start: Ints
    position: Ints
    sign: Floats
    row_start: Ints  # the entries of each row of the head, for left-looking updates
    row_entry: Ints
    row_column: Ints
    run_start: Ints  # runs of columns; those of a panel have the same entries in the front
    run_is_panel: Bools


class Front(NamedTuple):
    negative: int
    own: int
    size: int
    reach: int  # the negative pivots touch nothing from here on
    holds_T: bool  # all the rows that T touches are in the front
    state: Ints  # the place of each state in the front
    border: Ints  # the parent's state behind each border column


class Unknowns(NamedTuple):
    row_position: Ints
    augmented: Ints
    augmented_position: Ints


class Supernodes(NamedTuple):
    """In postorder. Each `start` has one more item than there are supernodes."""

    start: Ints  # the position of the first pivot
    negative: Ints  # how many of the pivots are; they come first
    parent: Ints  # or the count of supernodes, for the front
    row_start: Ints
    rows: Ints  # the positions beneath the pivots
    stored_rows: Ints  # how many of those are not the border's
    column_start: Ints
    columns: Ints  # of the head, whose first entry beyond the head is in this supernode
    entry_start: Ints
    entry_target: Ints  # where each of the matrix's own entries goes in the supernode's front


@dataclass(frozen=True, eq=False)
class Block:
    unknowns: Unknowns
    head: Head
    supernodes: Supernodes
    front: Front
    head_assembly: Assembly
    front_assembly: Assembly  # its targets go on after the front, with the supernodes' own entries
    sizes: SupernodeSizes


def index_bytes(shape: Shape, ordering: Ordering) -> int:
    """An upper bound on the memory of `analyse`'s result."""
    lengths = np.bincount(shape.W.columns, minlength=shape.columns)[~shape.is_augmented]
    pairs = int((lengths * (lengths - 1) // 2).sum())
    direct = len(shape.W) - int(lengths.sum()) + len(shape.T) + len(shape.Q)
    per_entry, sizes = 4 if ordering.head_is_diagonal else 12, ordering.sizes
    supernodes = 4 * (sizes.rows + sizes.own_entries) + 32 * len(ordering.supernodes)
    return 16 * pairs + 8 * direct + per_entry * ordering.head_entries + supernodes + 64 * shape.unknowns


def analyse(shape: Shape, ordering: Ordering) -> Block:
    size, last, graph = ordering.head, ordering.front_start, shape.graph()
    position = np.argsort(ordering.order)
    tree = Elimination(graph, ordering.order, size, ordering.supernodes)
    starts, all_rows = tree.entries()
    start, rows = starts[: size + 1], all_rows[: starts[size]].copy()
    columns = np.repeat(np.arange(size), np.diff(start))
    keys = columns * len(position) + rows
    head = _head(shape, ordering, start, rows, columns)
    own_keys = _own_entries(graph, ordering, position)
    below = starts[size:] - starts[size], all_rows[starts[size] :]
    supernodes = _supernodes(shape, ordering, head, *below, own_keys)
    del graph, tree

    def place(first: Ints, second: Ints) -> tuple[Bools, Ints]:
        """Whether each entry lies in the head, and its index there, or in the front and what follows it."""
        column = np.minimum(position[first], position[second])
        row = np.maximum(position[first], position[second])
        in_head, between = column < size, (column >= size) & (column < last)
        target = (column - last) * ordering.front + row - last
        target[in_head] = np.searchsorted(keys, column[in_head] * len(position) + row[in_head])
        target[between] = ordering.front**2 + own_keys.searchsorted(
            column[between] * len(position) + row[between]
        )
        return in_head, target

    left, right = shape.pairs()
    in_head, target = place(shape.W.rows[left], shape.W.rows[right])
    pairs = np.array([target, shape.W.columns[left], left, right], np.uint32)
    direct = [(*place(first, second), entries) for entries, first, second in shape.direct_entries()]
    head_assembly, front_assembly = (
        Assembly(
            *_pairs_in_runs(pairs[:, in_head == wanted]),
            *(_indices(array[where == wanted]) for where, *arrays in direct for array in arrays),
        )
        for wanted in (True, False)
    )
    return Block(
        Unknowns(
            *map(_indices, (position[: shape.rows], shape.augmented, position[shape.rows : shape.unknowns]))
        ),
        head,
        supernodes,
        _front(shape, ordering, position, head),
        head_assembly,
        front_assembly,
        ordering.sizes,
    )


def _pairs_in_runs(pairs: Ints) -> list[Ints]:
    """The runs, by target so that their strided writes share lines of the cache, and then the other pairs."""
    steps, *moves = (np.diff(line.astype(np.int32), prepend=np.int32(-2)) for line in pairs)
    steps[np.not_equal(moves, 1).any(axis=0)] = NO_STEP
    begins, is_long = find_runs(steps)
    offset = np.arange(len(steps)) - np.flatnonzero(begins)[np.cumsum(begins) - 1]
    starts = np.flatnonzero(offset % LONGEST_RUN == 0)
    strides = steps[np.minimum(starts + 1, len(steps) - 1)]
    runs = np.column_stack([np.diff(starts, append=len(steps)), strides, *pairs[:, starts]])[is_long[starts]]
    return [runs[np.argsort(runs[:, 2], kind="stable")], *map(np.ascontiguousarray, pairs[:, ~is_long])]


def _indices(values: Ints) -> Ints:
    """Unsigned, so that kernels need no test for a negative index."""
    return values.astype(np.uint32)


def _head(shape: Shape, ordering: Ordering, start: Ints, rows: Ints, columns: Ints) -> Head:
    size = ordering.head
    inner = np.flatnonzero(rows < size)
    front_start = start[:-1] + np.bincount(columns[inner], minlength=size)
    border_start = start[:-1] + np.bincount(columns[rows < shape.unknowns], minlength=size)
    by_row = inner[np.argsort(rows[inner], kind="stable")]
    sign = np.where(ordering.order[:size] < shape.rows, 1.0, -1.0)
    run_start, run_is_panel = _runs(front_start, start[1:], rows, columns, sign)
    return Head(
        _indices(start),
        _indices(front_start),
        _indices(border_start),
        rows,
        sign,
        _indices(np.searchsorted(rows[by_row], np.arange(size + 1))),
        _indices(by_row),
        _indices(columns[by_row]),
        _indices(run_start),
        run_is_panel,
    )


def _runs(first: Ints, stop: Ints, rows: Ints, columns: Ints, sign: Floats) -> tuple[Ints, Bools]:
    lengths = stop - first
    repeats = (np.diff(lengths, prepend=-1) == 0) & (np.diff(sign, prepend=0) == 0) & (lengths >= PANEL_ROWS)
    compared = np.flatnonzero(repeats[columns] & (rows >= len(sign)))
    behind = np.diff(first, prepend=0)[columns[compared]]
    repeats[columns[compared[rows[compared] != rows[compared - behind]]]] = False
    starts = np.flatnonzero(~repeats)
    is_panel = np.diff(starts, append=len(sign)) >= PANEL_COLUMNS
    begins = is_panel | np.concatenate([[True], is_panel])[:-1]  # columns between panels form one run
    return np.append(starts[begins], len(sign)), is_panel[begins]


def _own_entries(graph: sp.csr_array, ordering: Ordering, position: Ints) -> Ints:
    """The matrix's entries in the supernodes' columns, each as its column times the order, plus its row."""
    part = graph[ordering.order[ordering.head : ordering.front_start]]
    columns = np.repeat(np.arange(ordering.head, ordering.front_start), np.diff(part.indptr))
    rows = position[part.indices]
    return np.sort((columns * len(position) + rows)[rows > columns])


def _supernodes(
    shape: Shape, ordering: Ordering, head: Head, row_start: Ints, rows: Ints, own_keys: Ints
) -> Supernodes:
    own, below, total = ordering.supernodes, np.diff(row_start), len(ordering.order)
    count, start = len(own), ordering.head + np.concatenate([[0], np.cumsum(own)])
    numbers = np.arange(count + 1)

    def owner(positions: Ints) -> Ints:
        return start.searchsorted(positions, "right") - 1

    parent = np.full(count, count)
    parent[below > 0] = owner(rows[row_start[:-1][below > 0]])
    row_owner = np.repeat(numbers[:-1], below)
    negative = owner(ordering.head + np.flatnonzero(ordering.order[start[0] : start[-1]] >= shape.rows))
    columns = np.flatnonzero(head.front_start < head.start[1:])
    column_owner = owner(head.position[head.front_start[columns]])
    by_owner = np.argsort(column_owner, kind="stable")[: np.count_nonzero(column_owner < count)]
    column, row = np.divmod(own_keys, total)
    s = owner(column)
    beneath = own[s] + (row_owner * total + rows).searchsorted(s * total + row) - row_start[s]
    target = (column - start[s]) * (own + below)[s] + np.where(row < start[s + 1], row - start[s], beneath)
    arrays = dict(
        start=start,
        negative=np.bincount(negative, minlength=count),
        parent=parent,
        row_start=row_start,
        rows=rows,
        stored_rows=np.bincount(row_owner[rows < shape.unknowns], minlength=count),
        column_start=column_owner[by_owner].searchsorted(numbers),
        columns=columns[by_owner],
        entry_start=s.searchsorted(numbers),
        entry_target=target,
    )
    return Supernodes(**{name: _indices(values) for name, values in arrays.items()})


def _front(shape: Shape, ordering: Ordering, position: Ints, head: Head) -> Front:
    bordered, first = head.front_start[head.border_start < head.start[1:]], ordering.front_start
    meets_border = first > ordering.head or (head.position[bordered] < first + ordering.negative).any()
    return Front(
        ordering.negative,
        ordering.own,
        ordering.front,
        ordering.front if meets_border else ordering.own,
        bool((position[shape.T.rows] >= first).all()),
        _indices(position[shape.column_unknowns(shape.states)] - first),
        _indices(shape.border),
    )
