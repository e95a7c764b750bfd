"""Loops over stretches of flat arrays, each given as an array and where it starts."""

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.jit import inlined
from ooc_solver.linalg.simd import load, minus_product, plus_product, splat, store, sum_of_both, times


@inlined
def subtract_scaled(out: Floats, at: int, factor: float, source: Floats, start: int, count: int) -> None:
    whole, factors = count & ~3, splat(factor)
    for i in range(0, whole, 4):
        store(out, at + i, minus_product(load(out, at + i), factors, load(source, start + i)))
    for i in range(count & 3):
        out[np.uint64(at + whole + i)] -= factor * source[np.uint64(start + whole + i)]


@inlined
def add_products(out: Floats, at: int, sign: float, a: Floats, i: int, b: Floats, j: int, count: int) -> None:
    whole, signs = count & ~3, splat(sign)
    for k in range(0, whole, 4):
        store(out, at + k, plus_product(load(out, at + k), times(signs, load(a, i + k)), load(b, j + k)))
    for k in range(count & 3):
        out[np.uint64(at + whole + k)] += sign * a[np.uint64(i + whole + k)] * b[np.uint64(j + whole + k)]


@inlined
def inner(a: Floats, i: int, b: Floats, j: int, count: int) -> float:
    whole, total = count & ~3, 0.0
    if whole:
        even = odd = splat(0.0)
        for k in range(0, whole, 4):
            even, odd = odd, plus_product(even, load(a, i + k), load(b, j + k))
        total = sum_of_both(even, odd)
    for k in range(count & 3):
        total += a[np.uint64(i + whole + k)] * b[np.uint64(j + whole + k)]
    return total
