"""Polynomials in columns and random values, one for each element of an array, held as a list of terms.

A column or random value is known by one integer: its part of the model times 2^32, plus its position.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints

NONE = -1
SHIFT = 32


def identify(part: int, positions: Ints) -> Ints:
    return positions.astype(np.int64) + (part << SHIFT)


def parts_of(ids: Ints) -> Ints:
    """The part that each id belongs to, or NONE for NONE."""
    return ids >> SHIFT


def positions_of(ids: Ints) -> Ints:
    return ids & (1 << SHIFT) - 1


class Monomials(NamedTuple):
    """Term i adds `coefficients[i]` times the product of its factors to the element `at[i]`.

    `at` ascends. A term's factors descend along its row, which is filled up with NONE.
    """

    at: Ints
    coefficients: Floats
    columns: Ints
    randoms: Ints

    @classmethod
    def constant(cls, values: Floats) -> "Monomials":
        at = np.flatnonzero(values)
        return cls(at, values.ravel()[at], _no_factors(len(at)), _no_factors(len(at)))

    @classmethod
    def single(cls, ids: Ints, is_random: bool = False) -> "Monomials":
        """Each element is one column, or one random value."""
        own, other = ids[:, None], _no_factors(len(ids))
        return cls(np.arange(len(ids)), np.ones(len(ids)), *((other, own) if is_random else (own, other)))

    @classmethod
    def join(cls, listed: Sequence["Monomials"]) -> "Monomials":
        listed = listed or [cls.constant(np.zeros(0))]
        at, coefficients, columns, randoms = zip(*listed, strict=True)
        joined = cls(np.concatenate(at), np.concatenate(coefficients), _stacked(columns), _stacked(randoms))
        return joined.moved(joined.at)

    @property
    def degrees(self) -> Ints:
        """The degree of each term in the columns."""
        return np.count_nonzero(self.columns != NONE, axis=1)

    @property
    def is_random(self) -> Bools:
        return np.asarray((self.randoms != NONE).any(axis=1))

    def select(self, chosen: Bools | Ints) -> "Monomials":
        factors = self.columns[chosen], self.randoms[chosen]
        return Monomials(self.at[chosen], self.coefficients[chosen], *factors)

    def moved(self, at: Ints) -> "Monomials":
        """The terms with term i moved to the element `at[i]`."""
        return self._replace(at=at).select(np.argsort(at, kind="stable"))

    def scaled(self, factors: float | Floats) -> "Monomials":
        return self._replace(coefficients=self.coefficients * factors)

    def take(self, elements: Ints) -> "Monomials":
        """Element i of the result is `elements[i]` of these."""
        starts = self.at.searchsorted(elements)
        sizes = self.at.searchsorted(elements, side="right") - starts
        chosen = np.arange(sizes.sum()) + np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
        return self.select(chosen)._replace(at=np.repeat(np.arange(len(elements)), sizes))

    def times(self, other: "Monomials") -> "Monomials":
        """The product of two arrays of polynomials, element by element."""
        right = other.take(self.at)
        left = self.select(right.at)
        factors = (_merged(left.columns, right.columns), _merged(left.randoms, right.randoms))
        return Monomials(left.at, left.coefficients * right.coefficients, *factors)

    def factor(self, number: int) -> Ints:
        """Each term's first column, or its second."""
        return self.columns[:, number] if number < self.columns.shape[1] else np.full(len(self.at), NONE)


def _no_factors(count: int) -> Ints:
    return np.zeros((count, 0), np.int64)


def _stacked(factors: Sequence[Ints]) -> Ints:
    stack = np.full((sum(map(len, factors)), max(ids.shape[1] for ids in factors)), NONE, np.int64)
    first = 0
    for ids in factors:
        stack[first : first + len(ids), : ids.shape[1]] = ids
        first += len(ids)
    return stack


def _merged(left: Ints, right: Ints) -> Ints:
    factors = np.sort(np.hstack([left, right]), axis=1)[:, ::-1]
    return factors[:, (factors != NONE).any(axis=0)]
