"""Sparse products for a run of nodes. Every array has a row for each node."""

from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.jit import inlined, kernel, signed
from ooc_solver.linalg.loops import add_products, inner, subtract_scaled
from ooc_solver.linalg.runs import DIAGONAL, ROW, Pieces
from ooc_solver.model.problem import Vectors


class Matrix(NamedTuple):
    """Node i has the values `table[variant[i]]` at (rows, columns)."""

    rows: Ints
    columns: Ints
    table: Floats
    variant: Ints


class Tiled(NamedTuple):
    """A Matrix whose entries lie in pieces."""

    rows: Ints
    columns: Ints
    table: Floats
    variant: Ints
    pieces: Pieces


@inlined
def add_tile(out: Floats, sign: float, W: Tiled, values: Floats, tile: int, x: Floats, offset: int) -> None:
    """out += sign W x over a tile, where x starts at column `offset`."""
    table, rows, columns = W.pieces.table, W.rows, W.columns
    for piece in range(W.pieces.tile_start[tile], W.pieces.tile_start[tile + 1]):
        first, count, row, column = (
            table[piece, 0],
            table[piece, 1],
            table[piece, 2],
            table[piece, 3] - offset,
        )
        if table[piece, 4] == DIAGONAL:
            add_products(out, row, sign, values, first, x, column, count)
        elif table[piece, 4] == ROW:
            out[row] += sign * inner(values, first, x, column, count)
        else:
            for entry in range(np.uint32(first), np.uint32(first + count)):
                out[rows[entry]] += sign * values[entry] * x[np.uint64(columns[entry] - offset)]


@inlined
def add_transposed_tile(
    out: Floats, offset: int, sign: float, W: Tiled, values: Floats, tile: int, y: Floats
) -> None:
    """out += sign W' y over a tile, where out starts at column `offset`."""
    table, rows, columns = W.pieces.table, W.rows, W.columns
    for piece in range(W.pieces.tile_start[tile], W.pieces.tile_start[tile + 1]):
        first, count, row = table[piece, 0], table[piece, 1], table[piece, 2]
        if table[piece, 4] == DIAGONAL:
            add_products(out, table[piece, 3] - offset, sign, values, first, y, row, count)
        elif table[piece, 4] == ROW:
            subtract_scaled(out, table[piece, 3] - offset, -sign * y[row], values, first, count)
        else:
            for entry in range(np.uint32(first), np.uint32(first + count)):
                out[np.uint64(columns[entry] - offset)] += sign * values[entry] * y[rows[entry]]


@kernel
def subtract_product(out: Floats, W: Tiled, x: Floats) -> None:
    """out -= W x"""
    for node in range(len(out)):
        for tile in range(len(W.pieces.tile_start) - 1):
            add_tile(out[node], -1.0, W, W.table[W.variant[node]], tile, x[node], signed(0))


@kernel
def subtract_parent_product(out: Floats, T: Matrix, states: Floats, parent: Ints) -> None:
    """out -= T states[parent]"""
    rows, columns = T.rows, T.columns
    for node in range(len(out)):
        values, source, target = T.table[T.variant[node]], states[parent[node]], out[node]
        for entry in range(len(rows)):
            target[rows[entry]] -= values[entry] * source[columns[entry]]


@kernel
def add_to_parent(out: Floats, parent: Ints, branch_probability: Floats, T: Matrix, y: Floats) -> None:
    """out[parent] += branch_probability T' y"""
    rows, columns = T.rows, T.columns
    for node in range(len(y)):
        values, source, target = T.table[T.variant[node]], y[node], out[parent[node]]
        total = 0.0  # of a column, kept out of memory, where each entry would wait for the last
        for entry in range(len(rows)):
            total += values[entry] * source[rows[entry]]
            if entry + 1 == len(rows) or columns[entry + 1] != columns[entry]:
                target[columns[entry]] += branch_probability[node] * total
                total = 0.0


@kernel
def add_couplings(out: Floats, sign: float, scale: Floats, Q: Matrix, couplings: Ints, x: Floats) -> None:
    """out += sign scale Q x without the diagonal of Q, where out and x are on the augmented columns."""
    for node in range(len(out)):
        values, source, target = Q.table[Q.variant[node]], x[node], out[node]
        for at in range(len(couplings)):
            i, j, value = couplings[at, 1], couplings[at, 2], sign * scale[node] * values[couplings[at, 0]]
            target[i] += value * source[j]
            target[j] += value * source[i]


@kernel
def quadratic_form(path_probability: Floats, scale: Floats, Q: Matrix, x: Floats) -> float:
    """The sum over the nodes of path_probability scale x' Q x / 2."""
    rows, columns, total = Q.rows, Q.columns, 0.0
    for node in range(len(x)):
        values, source, form = Q.table[Q.variant[node]], x[node], 0.0
        for entry in range(len(rows)):
            i, j = rows[entry], columns[entry]
            form += (0.5 if i == j else 1.0) * values[entry] * source[i] * source[j]
        total += path_probability[node] * scale[node] * form
    return total


@kernel
def add_at(out: Floats, columns: Ints, scale: float, values: Floats) -> None:
    """out[:, columns] += scale values"""
    for node in range(len(out)):
        for j in range(len(columns)):
            out[node, columns[j]] += scale * values[node, j]


@kernel
def expand(out: Floats, base: Floats, positions: Ints, values: Floats) -> None:
    """Each row of `out` becomes the base with its own values at the positions."""
    for node in range(len(out)):
        target, source = out[node], values[node]
        for j in range(len(base)):
            target[j] = base[j]
        for j in range(len(positions)):
            target[positions[j]] = source[j]


@kernel
def gather(out: Floats, scale: Floats, vectors: Vectors) -> None:
    """out = each node's vector times its scale"""
    for node in range(len(out)):
        target, source, factor = out[node], vectors.table[vectors.variant[node]], scale[node]
        for j in range(len(target)):
            target[j] = factor * source[j]
