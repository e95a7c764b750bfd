"""Solve the factored blocks of a run of nodes, each on its own:

    -(D + H) dx + W' dy = r,    W dx + delta dy = rp

The right-hand side is first reduced to the rows and the augmented columns, which is all that need be stored.
"""

from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Allocate, Floats, Ints
from ooc_solver.jit import inlined, kernel, signed
from ooc_solver.linalg import dense
from ooc_solver.linalg.analysis import Block, Head, Supernodes, Unknowns
from ooc_solver.linalg.factor import Factors
from ooc_solver.linalg.loops import inner, subtract_scaled


class Reduced(NamedTuple):
    """A right-hand side or a solution on the unknowns that the factor has."""

    rows: Floats
    augmented: Floats


def solve(
    block: Block,
    factors: Factors,
    rhs: Reduced,
    out: Reduced,
    allocate: Allocate,
    is_for_parent: bool = False,
) -> None:
    """`out` may be `rhs`. A solve for the parent is right only on the rows that T touches."""
    front = block.front
    work = allocate((2 * (rhs.rows.shape[1] + rhs.augmented.shape[1]),))
    is_whole = not (is_for_parent and front.holds_T)
    parts = block.unknowns, block.head, block.supernodes
    _solve(*parts, front.own, front.negative, is_whole, factors, rhs, out, work)


@inlined
def _forward(head: Head, pivots: Floats, entries: Floats, b: Floats, work: Floats) -> None:
    position = head.position
    for run in range(len(head.run_is_panel)):
        lo, hi = head.run_start[run], head.run_start[run + 1]
        first, count = head.front_start[lo], signed(0)
        if head.run_is_panel[run]:
            count = signed(head.border_start[lo]) - signed(first)
        stop = head.front_start if count else head.border_start
        for i in range(count):
            work[i] = 0.0
        for j in range(lo, hi):
            value = b[j] * pivots[j]
            for entry in range(head.start[j], stop[j]):
                b[position[entry]] -= value * entries[entry]
            if count:
                subtract_scaled(work, signed(0), value, entries, signed(stop[j]), count)
        for i in range(count):
            b[position[first + i]] += work[i]


@inlined
def _backward(head: Head, pivots: Floats, entries: Floats, b: Floats, work: Floats) -> None:
    position = head.position
    for run in range(len(head.run_is_panel) - 1, -1, -1):
        lo, hi = signed(head.run_start[run]), head.run_start[run + 1]
        first, count = head.front_start[lo], signed(0)
        if head.run_is_panel[run]:
            count = signed(head.border_start[lo]) - signed(first)
        stop = head.front_start if count else head.border_start
        for i in range(count):
            work[i] = b[position[first + i]]
        for back in range(hi - lo):
            j = np.uint32(hi - 1 - back)
            value = b[j]
            for entry in range(head.start[j], stop[j]):
                value -= entries[entry] * b[position[entry]]
            if count:
                value -= inner(work, signed(0), entries, signed(stop[j]), count)
            b[j] = value * pivots[j]


@inlined
def _forward_supernodes(tree: Supernodes, stored: Floats, b: Floats, work: Floats) -> None:
    at = signed(0)
    for s in range(len(tree.parent)):
        own = b[tree.start[s] : tree.start[s + 1]]
        rows = tree.rows[tree.row_start[s] :][: tree.stored_rows[s]]
        _gather(work, own, b, rows)
        at = dense.forward(stored, at, len(own), len(own) + len(rows), signed(tree.negative[s]), work)
        for j in range(len(own)):
            own[j] = work[j]
        for i in range(len(rows)):
            b[rows[i]] = work[np.uint64(len(own) + i)]


@inlined
def _backward_supernodes(tree: Supernodes, stored: Floats, b: Floats, work: Floats) -> None:
    at = len(stored)
    for s in range(len(tree.parent) - 1, -1, -1):
        own = b[tree.start[s] : tree.start[s + 1]]
        rows = tree.rows[tree.row_start[s] :][: tree.stored_rows[s]]
        _gather(work, own, b, rows)
        at = dense.backward(stored, at, len(own), len(own) + len(rows), work)
        for j in range(len(own)):
            own[j] = work[j]


@inlined
def _gather(work: Floats, own: Floats, b: Floats, rows: Ints) -> None:
    below = work[len(own) :]
    for j in range(len(own)):
        work[j] = own[j]
    for i in range(len(rows)):
        below[i] = b[rows[i]]


@kernel
def _solve(
    unknowns: Unknowns,
    head: Head,
    supernodes: Supernodes,
    own: int,
    negative: int,
    is_whole: bool,
    factors: Factors,
    rhs: Reduced,
    out: Reduced,
    work: Floats,
) -> None:
    size = signed(supernodes.start[-1])
    b, spare = work[: size + own], work[size + own :]
    row_position, augmented_position = unknowns.row_position, unknowns.augmented_position
    for node in range(len(rhs.rows)):
        for i in range(len(row_position)):
            b[row_position[i]] = rhs.rows[node, i]
        for k in range(len(augmented_position)):
            b[augmented_position[k]] = rhs.augmented[node, k]
        _forward(head, factors.pivots[node], factors.entries[node], b, spare)
        _forward_supernodes(supernodes, factors.supernodes[node], b, spare)
        dense.solve_packed(factors.packed[node], own, negative, b[size:])
        if is_whole:
            _backward_supernodes(supernodes, factors.supernodes[node], b, spare)
            _backward(head, factors.pivots[node], factors.entries[node], b, spare)
        for i in range(len(row_position)):
            out.rows[node, i] = b[row_position[i]]
        for k in range(len(augmented_position)):
            out.augmented[node, k] = b[augmented_position[k]]
