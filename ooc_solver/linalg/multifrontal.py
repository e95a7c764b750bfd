"""The supernodes between a block's sparse head and its front, factored by the multifrontal method.

Each has a small dense front. That gathers the matrix's own entries, the updates of the head's columns, and
the children's update matrices, which wait on a stack. The rows of the border are eliminated with the others,
but no solve needs them, so they are not stored.
"""

from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.jit import inlined, kernel, signed
from ooc_solver.linalg import dense
from ooc_solver.linalg.analysis import Head, Supernodes
from ooc_solver.linalg.loops import subtract_scaled


class Frontal(NamedTuple):
    """The working arrays."""

    F: Floats
    stack: Floats
    waiting: Ints  # the supernodes on the stack
    local: Ints  # each position's place in the present front
    places: Ints  # those of the rows that are being added


@inlined
def _look_up(work: Frontal, positions: Ints) -> None:
    for i in range(len(positions)):
        work.places[i] = work.local[positions[i]]


@kernel
def _extend_add(F: Floats, ld: int, places: Ints, count: int, source: Floats, at: int, lds: int) -> None:
    """Add a lower triangle with the leading dimension `lds`, or a packed one if that is zero."""
    tail = count - 1  # from here on the places are consecutive
    while tail > 0 and places[tail - 1] + 1 == places[tail]:
        tail -= 1
    for j in range(count):
        column, rest = signed(places[j]) * ld, max(j, tail)
        for i in range(j, tail):
            F[np.uint64(column + places[np.uint64(i)])] += source[np.uint64(at + i - j)]
        subtract_scaled(F, column + places[rest], -1.0, source, at + rest - j, count - rest)
        at += lds + 1 if lds else count - j


@inlined
def _subtract_column(F: Floats, ld: int, places: Ints, column: Floats, inverse_pivot: float) -> None:
    for j in range(len(column)):
        offset, multiplier = signed(places[j]) * ld, column[j] * inverse_pivot
        for i in range(np.uint64(j), np.uint64(len(column))):
            F[np.uint64(offset + places[i])] -= multiplier * column[i]


@kernel
def factor_supernodes(
    tree: Supernodes,
    head: Head,
    pivots: Floats,
    entries: Floats,
    diagonal: Floats,
    last: Floats,
    last_order: int,
    out: Floats,
    work: Frontal,
) -> int:
    """`last` is the block's front, and then the supernodes' own entries. Gives the replaced pivots."""
    F, stack, count, own_entries = work.F, work.stack, len(tree.parent), last[last_order * last_order :]
    replaced, top, waiting, at, zero = 0, signed(0), 0, 0, signed(0)
    for s in range(count):
        first, rows = signed(tree.start[s]), tree.rows[tree.row_start[s] : tree.row_start[s + 1]]
        own = signed(tree.start[s + 1]) - first
        order, own_diagonal = own + len(rows), diagonal[first:]
        for i in range(order * order):
            F[i] = 0.0
        for j in range(own):
            work.local[first + j], F[j * order + j] = j, own_diagonal[j]
        for i in range(len(rows)):
            work.local[rows[i]] = own + i
        for i in range(tree.entry_start[s], tree.entry_start[s + 1]):
            F[tree.entry_target[i]] = own_entries[i]
        for column in tree.columns[tree.column_start[s] : tree.column_start[s + 1]]:
            lo, hi = head.front_start[column], head.start[column + 1]
            _look_up(work, head.position[lo:hi])
            _subtract_column(F, order, work.places, entries[lo:hi], pivots[column])
        while waiting and tree.parent[work.waiting[waiting - 1]] == s:
            waiting -= 1
            child = work.waiting[waiting]
            below = tree.rows[tree.row_start[child] : tree.row_start[child + 1]]
            top -= len(below) * (len(below) + 1) // 2
            _look_up(work, below)
            _extend_add(F, order, work.places, len(below), stack, top, zero)

        negative, height = signed(tree.negative[s]), own + signed(tree.stored_rows[s])
        replaced += dense.eliminate(F, order, zero, negative, order, -1.0, own_diagonal)
        replaced += dense.eliminate(F, order, negative, own, order, 1.0, own_diagonal)
        at += dense.pack(F, order, own, height, out[at:])

        corner = own * (order + 1)
        if tree.parent[s] < count:
            top += dense.copy_lower(F[corner:], order, len(rows), len(rows), stack[top:])
            work.waiting[waiting] = s
            waiting += 1
        else:
            for i in range(len(rows)):
                work.places[i] = rows[i] - tree.start[count]
            _extend_add(last, last_order, work.places, len(rows), F, corner, order)
    return replaced
