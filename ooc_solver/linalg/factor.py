"""Factor the blocks of a run of nodes: a left-looking sparse head, supernodes, then a dense front."""

import math
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Allocate, Floats, Ints
from ooc_solver.jit import inlined, kernel, signed, vector_kernel
from ooc_solver.linalg import dense
from ooc_solver.linalg.analysis import Assembly, Block, Front, Head, Supernodes, Unknowns
from ooc_solver.linalg.blas import add_gram
from ooc_solver.linalg.multifrontal import Frontal, factor_supernodes
from ooc_solver.linalg.ordering import Ordering
from ooc_solver.linalg.products import Matrix, Tiled
from ooc_solver.linalg.runs import DIAGONAL, ROW

PANEL_WIDTH = 128
_NO_FRONTAL = Frontal(np.zeros(0), np.zeros(0), *np.zeros((3, 0), np.uint32))


class Terms(NamedTuple):
    """What the matrices of a run of nodes are made from."""

    theta: Floats  # 1 / D; zero for a fixed column
    delta: Floats  # each node's dual regularisation
    W: Tiled
    T: Matrix
    Q: Matrix
    q_scale: Floats


class Factors(NamedTuple):
    pivots: Floats  # the head's, inverted
    entries: Floats  # the head's columns, not divided by their pivots
    supernodes: Floats  # their packed columns, one after another
    packed: Floats  # the front's factor


class Substitution(NamedTuple):
    """The states as sums of the front's unknowns: each of the front's `state` places is one term."""

    order: int  # of H; zero if each state has a place of its own
    states: Ints
    scales: Floats  # for each node


class SchurComplements(NamedTuple):
    """Packed lower triangles on the states: each node's H, and the parents' that its share is added to."""

    own: Floats
    parents: Floats
    parent_states: int
    parent: Ints
    branch_probability: Floats
    substitution: Substitution = Substitution(0, np.zeros(0, np.int64), np.zeros((0, 0)))


def workspace_bytes(ordering: Ordering) -> int:
    """The memory that `factor` needs beside its arguments and a diagonal for each node."""
    sizes, front = ordering.sizes, ordering.front
    supernodes = sizes.order * (sizes.order + 1) + sizes.stack + sizes.own_entries + len(ordering.supernodes)
    return 8 * (front**2 + _panel_entries(front) + 3 * len(ordering.order) + supernodes + 64)


def _panel_entries(front: int) -> int:
    return front * (front + PANEL_WIDTH)


def factor(block: Block, terms: Terms, schur: SchurComplements, out: Factors, allocate: Allocate) -> int:
    """Gives the number of pivots that had to be replaced."""
    head, front = block.head, block.front
    first = int(block.supernodes.start[-1])
    diagonal = allocate((len(out.pivots), first + front.own))
    _assemble_diagonal(diagonal, block.unknowns, terms, allocate((first + front.own,)))
    assemble_head(out.entries, block.head_assembly, terms)
    replaced = _factor_heads(head, diagonal, out, allocate((first + front.size,)))
    panel = allocate((_panel_entries(front.size) if head.run_is_panel.any() else 0,))
    F = allocate((front.size**2 + len(block.supernodes.entry_target),))
    parts, work = (head, block.supernodes, front, block.front_assembly), _frontal(block, allocate)
    return replaced + _factor_fronts(*parts, terms, schur, diagonal, out, F, panel, work)


def _frontal(block: Block, allocate: Allocate) -> Frontal:
    if not (count := len(block.supernodes.parent)):
        return _NO_FRONTAL
    order, positions = block.sizes.order, int(block.supernodes.start[-1]) + block.front.size
    indices = (allocate((-(-length // 2),)).view(np.uint32) for length in (count, positions, order))
    return Frontal(allocate((order * order + 8,)), allocate((block.sizes.stack,)), *indices)


@inlined
def _add_squares(out: Floats, W: Tiled, values: Floats, theta: Floats) -> None:
    """out += the diagonal of W Theta W'"""
    table = W.pieces.table
    for piece in range(len(table)):
        first, count, row, column = table[piece, 0], table[piece, 1], table[piece, 2], table[piece, 3]
        if table[piece, 4] == DIAGONAL:
            target, w, scale = out[row:], values[first:], theta[column:]
            for i in range(count):
                target[i] += scale[i] * w[i] * w[i]
        elif table[piece, 4] == ROW:
            out[row] += _weighted_squares(values[first:], theta[column:], count)
        else:
            for entry in range(np.uint32(first), np.uint32(first + count)):
                out[W.rows[entry]] += theta[W.columns[entry]] * values[entry] * values[entry]


@vector_kernel
def _weighted_squares(values: Floats, weights: Floats, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += weights[i] * values[i] * values[i]
    return total


@kernel
def _assemble_diagonal(diagonal: Floats, unknowns: Unknowns, terms: Terms, work: Floats) -> None:
    W, augmented, rows = terms.W, unknowns.augmented, len(unknowns.row_position)
    for node in range(len(diagonal)):
        target, theta = diagonal[node], terms.theta[node]
        for i in range(rows):
            work[i] = terms.delta[node]
        for k in range(len(augmented)):  # an augmented column adds nothing to the rows
            work[rows + k], theta[augmented[k]] = theta[augmented[k]], 0.0
        _add_squares(work, W, W.table[W.variant[node]], theta)
        for i in range(rows):
            target[unknowns.row_position[i]] = work[i]
        for k in range(len(augmented)):
            theta[augmented[k]] = work[rows + k]
            target[unknowns.augmented_position[k]] = -1.0 / max(work[rows + k], 1e-80)


@inlined
def _assemble(target: Floats, at: Assembly, terms: Terms, node: int) -> None:
    theta = terms.theta[node]
    W, T = terms.W.table[terms.W.variant[node]], terms.T.table[terms.T.variant[node]]
    Q = terms.Q.table[terms.Q.variant[node]]
    for i in range(len(target)):
        target[i] = 0.0
    for run in range(len(at.runs)):
        count, stride, first = at.runs[run, 0], at.runs[run, 1], at.runs[run, 2]
        scale, left, right = theta[at.runs[run, 3] :], W[at.runs[run, 4] :], W[at.runs[run, 5] :]
        for i in range(count):
            target[np.uint64(first + i * stride)] += scale[i] * left[i] * right[i]
    for i in range(len(at.pair_target)):
        target[at.pair_target[i]] += theta[at.pair_column[i]] * W[at.pair_left[i]] * W[at.pair_right[i]]
    for i in range(len(at.w_target)):
        target[at.w_target[i]] += W[at.w_source[i]]
    for i in range(len(at.t_target)):
        target[at.t_target[i]] += T[at.t_source[i]]
    for i in range(len(at.q_target)):
        target[at.q_target[i]] -= terms.q_scale[node] * Q[at.q_source[i]]


@kernel
def assemble_head(entries: Floats, assembly: Assembly, terms: Terms) -> None:
    """If the head is diagonal these are also its factor's entries, which then need not be stored."""
    for node in range(len(entries)):
        _assemble(entries[node], assembly, terms, node)


@kernel
def _factor_heads(head: Head, diagonal: Floats, out: Factors, work: Floats) -> int:
    start, position, replaced = head.start, head.position, 0
    for i in range(len(work)):
        work[i] = 0.0
    for node in range(len(diagonal)):
        pivots, entries = out.pivots[node], out.entries[node]
        for j in range(len(pivots)):
            pivot, sign = diagonal[node, j], head.sign[j]
            size = abs(pivot)
            for i in range(head.row_start[j], head.row_start[j + 1]):
                first, k = head.row_entry[i], head.row_column[i]
                multiplier = entries[first] * pivots[k]
                pivot -= multiplier * entries[first]
                size = max(size, abs(pivot))
                for entry in range(np.uint32(first + 1), start[k + 1]):
                    work[position[entry]] += multiplier * entries[entry]
            if head.row_start[j] < head.row_start[j + 1]:
                for entry in range(start[j], start[j + 1]):
                    entries[entry] -= work[position[entry]]
                    work[position[entry]] = 0.0
            safe = dense.safe_pivot(sign * pivot, size)
            pivots[j] = sign / safe
            replaced += safe != sign * pivot
    return replaced


@kernel
def _subtract_columns(
    F: Floats, ld: int, size: int, head: Head, lo: int, hi: int, pivots: Floats, entries: Floats
) -> None:
    """The front starts at position `size`. A column that reaches a supernode has gone to that."""
    position = head.position
    for j in range(lo, hi):
        stop = head.start[j + 1]
        if head.front_start[j] == stop or position[head.front_start[j]] < size:
            continue
        for left in range(head.front_start[j], stop):
            multiplier = entries[left] * pivots[j]
            offset = (position[left] - size) * ld - size
            for right in range(left, stop):
                F[np.uint64(offset + position[right])] -= multiplier * entries[right]


@kernel
def _subtract_panel(
    F: Floats, ld: int, size: int, head: Head, lo: int, hi: int, pivots: Floats, entries: Floats, work: Floats
) -> None:
    position = head.position[head.front_start[lo] : head.start[lo + 1]]
    if position[0] < size:
        return
    count = len(position)
    gram, panel = work[: count * count], work[count * count :]
    for i in range(len(gram)):
        gram[i] = 0.0
    for first in range(lo, hi, PANEL_WIDTH):
        width = min(PANEL_WIDTH, hi - first)
        for j in range(width):
            root = math.sqrt(abs(pivots[first + j]))
            source, target = entries[head.front_start[first + j] :], panel[j * count :]
            for i in range(count):
                target[i] = root * source[i]
        add_gram(count, width, head.sign[lo], panel, count, gram, count)
    for j in range(count):
        offset = (position[j] - size) * ld - size
        for i in range(j, count):
            F[np.uint64(offset + position[i])] -= gram[j * count + i]


@kernel
def _subtract_schur(F: Floats, ld: int, state: Ints, H: Floats) -> None:
    at = 0
    for j in range(len(state)):
        column, source, below = F[state[j] * ld :], H[at:], state[j:]
        for i in range(len(below)):
            column[below[i]] -= source[i]
        at += len(below)


@kernel
def _subtract_substituted(F: Floats, ld: int, places: Ints, H: Floats, P: Substitution, node: int) -> None:
    """F -= P' H P, where the places do not descend."""
    scales = P.scales[node]
    for a in range(len(places)):
        if scales[a] == 0:
            continue
        column = F[places[a] * ld :]
        for b in range(a, len(places)):
            j, i = min(P.states[a], P.states[b]), max(P.states[a], P.states[b])
            term = scales[a] * scales[b] * H[np.uint64(j * P.order - j * (j + 1) // 2 + i)]
            column[places[b]] -= 2 * term if b > a and places[b] == places[a] else term


@kernel
def _add_share(H: Floats, states: int, branch_probability: float, F: Floats, front: Front) -> None:
    """The border's corner of the front now holds -T' S^-1 T."""
    for j in range(len(front.border)):
        state, below = np.int64(front.border[j]), front.border[j:]
        column = H[state * states - state * (state + 1) // 2 :]
        source = F[(front.own + j) * (front.size + 1) :]
        for i in range(len(below)):
            column[below[i]] -= branch_probability * source[i]


@kernel
def _factor_fronts(
    head: Head,
    supernodes: Supernodes,
    front: Front,
    assembly: Assembly,
    terms: Terms,
    schur: SchurComplements,
    diagonal: Floats,
    out: Factors,
    F: Floats,
    work: Floats,
    frontal: Frontal,
) -> int:
    ld, first, zero, replaced = front.size, signed(supernodes.start[-1]), signed(0), 0
    for node in range(len(diagonal)):
        pivots, entries = out.pivots[node], out.entries[node]
        own_diagonal = diagonal[node, first:]
        _assemble(F, assembly, terms, node)
        for j in range(front.own):
            F[j * ld + j] = own_diagonal[j]
        if schur.substitution.order:
            _subtract_substituted(F, ld, front.state, schur.own[node], schur.substitution, node)
        else:
            _subtract_schur(F, ld, front.state, schur.own[node])
        for run in range(len(head.run_is_panel)):
            lo, hi = signed(head.run_start[run]), signed(head.run_start[run + 1])
            if head.run_is_panel[run]:
                _subtract_panel(F, ld, first, head, lo, hi, pivots, entries, work)
            else:
                _subtract_columns(F, ld, first, head, lo, hi, pivots, entries)
        if len(supernodes.parent):
            stored = out.supernodes[node]
            replaced += factor_supernodes(
                supernodes, head, pivots, entries, diagonal[node], F, ld, stored, frontal
            )
        replaced += dense.eliminate(F, ld, zero, front.negative, front.reach, -1.0, own_diagonal)
        replaced += dense.eliminate(F, ld, front.negative, front.own, ld, 1.0, own_diagonal)
        dense.pack(F, ld, front.own, front.own, out.packed[node])
        H = schur.parents[schur.parent[node]]
        _add_share(H, schur.parent_states, schur.branch_probability[node], F, front)
    return replaced
