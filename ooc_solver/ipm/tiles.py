"""The steps that kernels take on one tile of one node's columns, in the lanes of `barrier`.

Memory is slower than arithmetic, so g, Theta and dx = Theta (W' dy - r) are made afresh for each tile.
Every kernel makes them with this code, to the same bits: Theta would magnify a difference.
"""

from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.ipm import barrier
from ooc_solver.ipm.barrier import THETA, R, Tile
from ooc_solver.jit import inlined, signed
from ooc_solver.linalg.products import Matrix, Tiled, add_tile, add_transposed_tile
from ooc_solver.linalg.runs import TILE
from ooc_solver.linalg.shape import Irregular
from ooc_solver.linalg.solve import Reduced
from ooc_solver.model.problem import Vectors


class Columns(NamedTuple):
    """The values, bound multipliers and bounds of a run of nodes, and each node's barrier weight."""

    x: Floats
    z: Floats
    codes: Ints
    lower: Vectors
    upper: Vectors
    weight: Floats


class Equations(NamedTuple):
    """All that the columns' equations are made from."""

    columns: Columns
    y: Floats
    coupling: Floats  # what g lacks on the augmented columns
    rho: float
    free: float
    has_cost: Floats
    cost: Vectors
    W: Tiled
    Q: Matrix
    irregular: Irregular
    work: Floats


@inlined
def numbers(x: Floats) -> range:
    """Of the tiles."""
    return range((x.shape[1] + TILE - 1) // TILE)


@inlined
def span(tile: int) -> slice:
    return slice(tile * TILE, (tile + 1) * TILE)


@inlined
def select(columns: Columns, node: int, tile: int) -> Tile:
    lower = columns.lower.table[columns.lower.variant[node]]
    upper = columns.upper.table[columns.upper.variant[node]]
    part = span(tile)
    return Tile(
        columns.x[node][part], columns.z[node][part], columns.codes[node][part], lower[part], upper[part]
    )


@inlined
def augmented_in(equations: Equations, tile: int) -> range:
    return range(equations.irregular.augmented_start[tile], equations.irregular.augmented_start[tile + 1])


@inlined
def place(equations: Equations, k: int, tile: int, lane: int) -> int:
    """Where augmented column k is in `work`."""
    return np.uint64(equations.irregular.augmented[k] + (lane - tile * TILE))  # type: ignore[return-value]


@inlined
def _squares(equations: Equations, tile: int) -> range:
    return range(equations.irregular.square_start[tile], equations.irregular.square_start[tile + 1])


@inlined
def load(work: Floats, lane: int, values: Floats) -> None:
    target = work[lane:]
    for j in range(len(values)):
        target[j] = values[j]


@inlined
def store(values: Floats, work: Floats, lane: int) -> None:
    source = work[lane:]
    for j in range(len(values)):
        values[j] = source[j]


@inlined
def clear(work: Floats, lane: int, count: int) -> None:
    target = work[lane:]
    for j in range(count):
        target[j] = 0.0


@inlined
def scale(equations: Equations, node: int, tile: int) -> Tile:
    """Fill the lanes up to THETA, which takes in the diagonal of Q."""
    own, work, Q = select(equations.columns, node, tile), equations.work, equations.Q
    weight = equations.columns.weight[node]
    barrier.scale(work, own, equations.rho * weight, equations.free * weight)
    for square in _squares(equations, tile):
        entry = equations.irregular.squares[square]
        at = np.uint64(Q.rows[entry] + (THETA - tile * TILE))
        work[at] /= 1.0 + work[at] * equations.has_cost[node] * max(Q.table[Q.variant[node], entry], 0.0)
    return own


@inlined
def add_transposed(equations: Equations, node: int, tile: int, lane: int, sign: float, y: Floats) -> None:
    """lane += sign W' y"""
    W = equations.W
    add_transposed_tile(equations.work, tile * TILE - lane, sign, W, W.table[W.variant[node]], tile, y[node])


@inlined
def add_product(out: Floats, sign: float, equations: Equations, node: int, tile: int, lane: int) -> None:
    """out += sign W lane"""
    W = equations.W
    add_tile(out[node], sign, W, W.table[W.variant[node]], tile, equations.work, tile * TILE - lane)


@inlined
def linearise(equations: Equations, node: int, tile: int) -> Tile:
    """Fill the lanes up to R, which gets g."""
    own, work, Q, has_cost = (
        scale(equations, node, tile),
        equations.work,
        equations.Q,
        equations.has_cost[node],
    )
    cost = equations.cost.table[equations.cost.variant[node]][span(tile)]
    for j in range(len(cost)):
        work[R + j] = has_cost * cost[j]
    add_transposed(equations, node, tile, signed(R), -1.0, equations.y)
    for square in _squares(equations, tile):
        entry = equations.irregular.squares[square]
        j = Q.rows[entry]
        term = has_cost * Q.table[Q.variant[node], entry] * equations.columns.x[node, j]
        work[np.uint64(j + (R - tile * TILE))] += term
    for k in augmented_in(equations, tile):
        work[place(equations, k, tile, signed(R))] -= equations.coupling[node, k]
    return own


@inlined
def substitute(equations: Equations, node: int, tile: int, count: int, lane: int, dy: Floats) -> None:
    """lane = W' dy - R"""
    out, r = equations.work[lane:], equations.work[R:]
    for j in range(count):
        out[j] = -r[j]
    add_transposed(equations, node, tile, lane, 1.0, dy)


@inlined
def recover(equations: Equations, node: int, tile: int, count: int, lane: int, augmented: Floats) -> None:
    """Turn what `substitute` left into dx, given dx on the augmented columns."""
    work = equations.work
    out, theta = work[lane:], work[THETA:]
    for j in range(count):
        out[j] *= theta[j]
    for k in augmented_in(equations, tile):
        work[place(equations, k, tile, lane)] = augmented[node, k]


@inlined
def expand(equations: Equations, node: int, tile: int, count: int, lane: int, solution: Reduced) -> None:
    """lane = dx, for the right-hand side in R."""
    substitute(equations, node, tile, count, lane, solution.rows)
    recover(equations, node, tile, count, lane, solution.augmented)


@inlined
def reduce(out: Reduced, equations: Equations, node: int, tile: int, count: int, lane: int) -> None:
    """out.rows += W Theta r over the condensed columns, and out.augmented = r on the others.

    The lane holds r, and loses it.
    """
    work = equations.work
    for k in augmented_in(equations, tile):
        at = place(equations, k, tile, lane)
        out.augmented[node, k], work[at] = work[at], 0.0
    r, theta = work[lane:], work[THETA:]
    for j in range(count):
        r[j] *= theta[j]
    add_product(out.rows, 1.0, equations, node, tile, lane)
