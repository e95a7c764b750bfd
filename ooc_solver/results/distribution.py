"""Exact quantiles and means of more weighted values than memory holds."""

import os
from collections.abc import Callable, Iterator
from typing import IO

import numpy as np
from numpy.typing import NDArray

from ooc_solver.arrays import Floats

BLOCK = 2**16  # values read at a time
TIE = 1e-12  # of probability, so that rounding in a sum does not decide between two values


class Distribution:
    """`count` pairs of a value and its probability, at a place in a file. Threads may `put` at once."""

    PAIR_BYTES = 16

    def __init__(self, file: IO[bytes], first: int, count: int) -> None:
        self._file, self._first, self._count = file.fileno(), first, count

    def put(self, at: int, values: Floats, probabilities: Floats) -> None:
        data, offset = np.column_stack([values, probabilities]).tobytes(), self._offset(at)
        while data:
            written = os.pwrite(self._file, data, offset)
            data, offset = data[written:], offset + written

    def _offset(self, at: int) -> int:
        return self.PAIR_BYTES * (self._first + at)

    def blocks(self) -> Iterator[tuple[Floats, Floats]]:
        """Of the values that can occur."""
        for at in range(0, self._count, BLOCK):
            data = os.pread(self._file, self.PAIR_BYTES * min(BLOCK, self._count - at), self._offset(at))
            values, probabilities = np.frombuffer(data).reshape(-1, 2).T
            yield values[probabilities > 0], probabilities[probabilities > 0]

    def expectation(self, function: Callable[[Floats], Floats]) -> float:
        return float(sum(probabilities @ function(values) for values, probabilities in self.blocks()))

    def quantiles(self, levels: Floats, sign: float = 1.0) -> Floats:
        """For each level, the least of sign * values with that much probability at or below it.

        A radix selection: each of eight passes settles one more byte of every answer.
        """
        prefixes, left = np.zeros(len(levels), np.uint64), levels - TIE
        for shift in range(56, -8, -8):
            distinct, index = np.unique(prefixes, return_inverse=True)
            bins = np.zeros(256 * len(distinct))
            for values, probabilities in self.blocks():
                keys = _keys(sign * values) >> shift
                places = distinct.searchsorted(keys >> 8).clip(max=len(distinct) - 1)
                inside = distinct[places] == keys >> 8
                cells = 256 * places + (keys & 255).astype(np.int64)
                bins += np.bincount(cells[inside], probabilities[inside], len(bins))
            own = bins.reshape(-1, 256)[index]
            below = np.cumsum(own, axis=1)
            digits = ((below >= np.minimum(left, below[:, -1])[:, None]) & (own > 0)).argmax(axis=1)
            left = left - (below - own)[np.arange(len(digits)), digits]
            prefixes = prefixes << 8 | digits.astype(np.uint64)
        return np.where(prefixes >> 63, prefixes ^ _SIGN, ~prefixes).view(np.float64)


_SIGN = np.uint64(1 << 63)


def _keys(values: Floats) -> NDArray[np.uint64]:
    """Integers in the order of the values."""
    bits = (values + 0.0).view(np.uint64)
    return np.where(bits >> 63, ~bits, bits | _SIGN)
