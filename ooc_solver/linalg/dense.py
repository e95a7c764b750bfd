"""The dense front of a block: K = L diag(signs) L', with the negative pivots first.

The front is the lower triangle of a flat Fortran-order square. The stored factor is packed by columns,
with its diagonal inverted.
"""

import math
from typing import Any

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.jit import inlined, kernel, signed, vector_kernel
from ooc_solver.linalg.blas import add_gram, divide_by_transpose
from ooc_solver.linalg.loops import inner, subtract_scaled
from ooc_solver.linalg.simd import load, load_first, minus_product, plus_product, splat, store, store_first

PIVOT_NOISE = 1e-15  # a pivot below this share of its diagonal entry is rounding error
PIVOT_FLOOR = 1e-13  # and is replaced by at least this share
PIVOT_GROWTH = 1e3  # a wrong sign shows the error's size; a pivot near that would spread it to the next
TINY, SMALL = 8, 320  # the orders up to which plain loops, and then tiles in registers, beat BLAS
LARGE = 128


@kernel
def safe_pivot(pivot: float, diagonal: float) -> float:
    """The pivot, or a small positive one if cancellation has left nothing of it."""
    return (
        pivot
        if pivot > PIVOT_NOISE * diagonal
        else max(-PIVOT_GROWTH * pivot, PIVOT_FLOOR * diagonal, 1e-100)
    )


@kernel
def subtract_multiple(target: Floats, factor: float, source: Floats, count: int) -> None:
    for i in range(count):
        target[i] -= factor * source[i]


@vector_kernel
def dot(left: Floats, right: Floats, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += left[i] * right[i]
    return total


@inlined
def _pivot(F: Floats, ld: int, j: int, stop: int, end: int, sign: float, diagonal: float) -> bool:
    """Finish column j, and update the columns before `stop` with it. Says if its pivot was replaced."""
    at = j * ld + j
    column = F[at:]
    pivot = sign * column[0]
    safe = safe_pivot(pivot, diagonal)
    column[0] = math.sqrt(safe)
    scale, below = sign / column[0], column[1:]
    for i in range(end - j - 1):
        below[i] *= scale
    for i in range(1, stop - j):
        subtract_scaled(F, at + i * (ld + 1), sign * column[i], F, at + i, end - j - i)
    return safe != pivot


@inlined
def _subtract_eight(F: Floats, at: int, count: int, signs: Any, first: Any, second: Any) -> None:
    if count >= 8:
        store(F, at, minus_product(load(F, at), signs, first))
        store(F, at + 4, minus_product(load(F, at + 4), signs, second))
    else:
        store_first(F, at, count, minus_product(load_first(F, at, count), signs, first))
        store_first(F, at + 4, count - 4, minus_product(load_first(F, at + 4, count - 4), signs, second))


@kernel
def _update_four(F: Floats, ld: int, lo: int, hi: int, j: int, end: int, sign: float) -> None:
    """Update four columns from j on with the finished ones lo..hi. Reads on into the column after those."""
    signs = splat(sign)
    for i in range(j, end, 8):
        a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat(0.0)
        for k in range(lo, hi):
            upper, lower, at = load(F, k * ld + i), load(F, k * ld + i + 4), k * ld + j
            a, b = splat(F[np.uint64(at)]), splat(F[np.uint64(at + 1)])
            c, d = splat(F[np.uint64(at + 2)]), splat(F[np.uint64(at + 3)])
            a0, a1 = plus_product(a0, upper, a), plus_product(a1, lower, a)
            b0, b1 = plus_product(b0, upper, b), plus_product(b1, lower, b)
            c0, c1 = plus_product(c0, upper, c), plus_product(c1, lower, c)
            d0, d1 = plus_product(d0, upper, d), plus_product(d1, lower, d)
        _subtract_eight(F, j * ld + i, end - i, signs, a0, a1)
        if j + 1 < end:
            _subtract_eight(F, (j + 1) * ld + i, end - i, signs, b0, b1)
        if j + 2 < end:
            _subtract_eight(F, (j + 2) * ld + i, end - i, signs, c0, c1)
        if j + 3 < end:
            _subtract_eight(F, (j + 3) * ld + i, end - i, signs, d0, d1)


@kernel
def _eliminate_small(F: Floats, ld: int, lo: int, hi: int, end: int, sign: float, diagonal: Floats) -> int:
    """Left-looking, a strip of columns at a time."""
    width, replaced = 4 if end - lo > TINY else TINY, 0
    for first in range(lo, end if hi > lo else lo, width):
        if first > lo:
            _update_four(F, ld, lo, min(first, hi), first, end, sign)
        for j in range(first, min(first + width, hi)):
            replaced += _pivot(F, ld, j, min(first + width, end), end, sign, diagonal[j])
    return replaced


@kernel
def _update_trailing(F: Floats, ld: int, lo: int, hi: int, end: int, sign: float) -> None:
    """L21 = sign A21 L11'^-1, then A22 -= sign L21 L21'."""
    if end > hi:
        panel = F[lo * ld + hi :]
        divide_by_transpose(end - hi, hi - lo, sign, F[lo * ld + lo :], panel, ld)
        add_gram(end - hi, hi - lo, -sign, panel, ld, F[hi * ld + hi :], ld)


@kernel
def eliminate(F: Floats, ld: int, lo: int, hi: int, end: int, sign: float, diagonal: Floats) -> int:
    """Eliminate the pivots lo..hi, all of one sign, from the rows and columns before `end`.

    `diagonal` has the size of each diagonal entry before anything was subtracted from it.
    Gives the number of pivots that had to be replaced.
    """
    for j in range(lo, hi):
        diagonal[j] = max(abs(diagonal[j]), abs(F[j * ld + j]))
    if end - lo <= SMALL:
        return _eliminate_small(F, ld, lo, hi, end, sign, diagonal)
    replaced = 0
    for first in range(lo, hi, LARGE):
        stop = min(first + LARGE, hi)
        replaced += _eliminate_small(F, ld, first, stop, stop, sign, diagonal)
        _update_trailing(F, ld, first, stop, end, sign)
    return replaced


@kernel
def copy_lower(F: Floats, ld: int, columns: int, height: int, packed: Floats) -> int:
    """The first columns, each from the diagonal down to row `height`. Gives the number of entries."""
    at = 0
    for j in range(columns):
        column, target = F[j * ld + j :], packed[at:]
        for i in range(height - j):
            target[i] = column[i]
        at += height - j
    return at


@kernel
def pack(F: Floats, ld: int, columns: int, height: int, packed: Floats) -> int:
    for j in range(columns):
        F[j * ld + j] = 1.0 / F[j * ld + j]
    return copy_lower(F, ld, columns, height, packed)


@inlined
def forward(packed: Floats, at: int, columns: int, height: int, negative: int, b: Floats) -> int:
    """Solve with L diag(signs), whose columns start at `at`. Gives where they end."""
    for j in range(columns):
        value = b[j] * packed[at]
        subtract_scaled(b, j + 1, value, packed, at + 1, height - j - 1)
        b[j] = -value if j < negative else value
        at += height - j
    return at


@inlined
def backward(packed: Floats, at: int, columns: int, height: int, b: Floats) -> int:
    """Solve with L', whose columns end at `at`. Gives where they start."""
    for j in range(columns - 1, -1, -1):
        at -= height - j
        b[j] = (b[j] - inner(packed, at + 1, b, j + 1, height - j - 1)) * packed[at]
    return at


@kernel
def solve_packed(packed: Floats, order: int, negative: int, b: Floats) -> None:
    backward(packed, forward(packed, signed(0), order, order, negative, b), order, order, b)
