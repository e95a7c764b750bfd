"""The index arrays that let kernels factor any node of a class without searching."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.linalg.cholmod import Supernodal
from ooc_solver.linalg.ordering import PANEL_COLUMNS, PANEL_ROWS, Ordering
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
    """The sparse columns. Each lists positions in the head, then the front's pivots, then the border."""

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


class Leading(NamedTuple):
    """The head's own square as CHOLMOD wants it: `source` indexes the pivots followed by the entries."""

    cholesky: Supernodal
    source: Ints


@dataclass(frozen=True, eq=False)
class Block:
    unknowns: Unknowns
    head: Head
    front: Front
    head_assembly: Assembly
    front_assembly: Assembly
    leading: Leading | None


def index_bytes(shape: Shape, ordering: Ordering) -> int:
    """An upper bound on the memory of `analyse`'s result."""
    lengths = np.bincount(shape.W.columns, minlength=shape.columns)[~shape.is_augmented]
    pairs = int((lengths * (lengths - 1) // 2).sum())
    direct = len(shape.W) - int(lengths.sum()) + len(shape.T) + len(shape.Q)
    per_entry = 4 if ordering.head_is_diagonal else 24 if ordering.supernodal else 12
    return 16 * pairs + 8 * direct + per_entry * ordering.head_entries + 64 * shape.unknowns


def analyse(shape: Shape, ordering: Ordering) -> Block:
    size = ordering.head
    position = np.argsort(ordering.order)
    start, rows = Elimination(shape.graph(), ordering.order, size).entries()
    columns = np.repeat(np.arange(size), np.diff(start))
    keys = columns * len(position) + rows
    head = _head(shape, ordering, start, rows, columns)

    def place(first: Ints, second: Ints) -> tuple[Bools, Ints]:
        """Whether each entry lies in the head, and its index there or in the front."""
        column = np.minimum(position[first], position[second])
        row = np.maximum(position[first], position[second])
        in_head = column < size
        target = (column - size) * ordering.front + row - size
        target[in_head] = np.searchsorted(keys, column[in_head] * len(position) + row[in_head])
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
        _front(shape, ordering, position, head),
        head_assembly,
        front_assembly,
        _leading(head, target[in_head], columns) if ordering.supernodal else None,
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


def _front(shape: Shape, ordering: Ordering, position: Ints, head: Head) -> Front:
    bordered = head.front_start[head.border_start < head.start[1:]]
    meets_border = (head.position[bordered] < ordering.head + ordering.negative).any()
    return Front(
        ordering.negative,
        ordering.own,
        ordering.front,
        ordering.front if meets_border else ordering.own,
        bool((position[shape.T.rows] >= ordering.head).all()),
        _indices(position[shape.column_unknowns(shape.states)] - ordering.head),
        _indices(shape.border),
    )


def _leading(head: Head, targets: Ints, columns: Ints) -> Leading:
    size = len(head.sign)
    entries = np.unique(targets)
    entries = entries[head.position[entries] < size]
    column = np.concatenate([np.arange(size), columns[entries]])
    order = np.argsort(column, kind="stable")
    rows = np.concatenate([np.arange(size), head.position[entries]])[order]
    source = np.concatenate([np.arange(size), size + entries])[order]
    return Leading(Supernodal(np.searchsorted(column[order], np.arange(size + 1)), rows), source)
