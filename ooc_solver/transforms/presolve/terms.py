"""A class's data as formulas in the model's own tables, so that one reduction serves all its nodes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ooc_solver.arrays import Bools, Floats, Ints

CONSTANT = -1
CANCELLED = 1e-14  # a sum below this share of its terms is zero but for rounding

Tables = Callable[[str], Floats]  # a field's varying values, with a column for each node


def mask(length: int, positions: Ints) -> Bools:
    chosen = np.zeros(length, bool)
    chosen[positions] = True
    return chosen


def _by_rows(values: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> sp.csr_array:
    """In a third of the time that SciPy takes for a small matrix in triplets."""
    order = np.lexsort((columns, rows))
    starts = np.searchsorted(rows[order], np.arange(shape[0] + 1))
    return sp.csr_array((values[order], columns[order], starts), shape)


class SparseTerms(NamedTuple):
    """A sparse matrix. A term is its value, times the varying value numbered `source` unless CONSTANT."""

    row: Ints
    column: Ints
    value: Floats
    source: Ints

    @classmethod
    def of(cls, row: Ints, column: Ints, value: Floats | float) -> "SparseTerms":
        return cls(row, column, np.broadcast_to(value, row.shape), np.full(len(row), CONSTANT, np.int32))

    @property
    def varies(self) -> Bools:
        return self.source != CONSTANT

    @property
    def transposed(self) -> "SparseTerms":
        return self._replace(row=self.column, column=self.row)

    def where(self, chosen: Bools | Ints) -> "SparseTerms":
        return SparseTerms(self.row[chosen], self.column[chosen], self.value[chosen], self.source[chosen])

    def joined(self, *others: "SparseTerms") -> "SparseTerms":
        return SparseTerms(*map(np.concatenate, zip(self, *others, strict=True)))

    def rows_by(self, mix: "SparseTerms") -> "SparseTerms":
        """The product of a constant matrix and this one, with its like terms not yet added up."""
        order = np.argsort(self.row, kind="stable")
        first, stop = np.searchsorted(self.row[order], [mix.column, mix.column + 1])
        left = np.repeat(np.arange(len(first)), stop - first)
        right = self.where(order[np.arange(len(left)) + (stop - np.cumsum(stop - first))[left]])
        return right._replace(row=mix.row[left], value=mix.value[left] * right.value)

    def added_up(self) -> "SparseTerms":
        """Sorted by column and then row."""
        terms = self.where(np.lexsort((self.source, self.row, self.column)))
        keys = (terms.row, terms.column, terms.source)
        starts = np.flatnonzero(np.any([np.diff(key, prepend=-2) for key in keys], axis=0))
        total, size = (np.add.reduceat(values, starts) for values in (terms.value, np.abs(terms.value)))
        return terms.where(starts)._replace(value=total).where(np.abs(total) > CANCELLED * size)

    def coefficient_span(self, spans: Floats) -> Floats:
        """Two rows: each term's least and most over the nodes."""
        span, varies = np.array([self.value, self.value]), np.flatnonzero(self.varies)
        ends = self.value[varies] * spans[:, self.source[varies]]
        span[:, varies] = np.minimum(*ends), np.maximum(*ends)
        return span


@dataclass(frozen=True, eq=False)
class AffineVector:
    """A vector in each node: `base` plus terms that all vary with one field of the model."""

    field: str
    base: Floats
    terms: SparseTerms  # their rows are the positions; they have no columns

    @classmethod
    def of(cls, field: str, base: Floats, varying: Ints) -> "AffineVector":
        base, count = base.copy(), len(varying)
        base[varying] = 0
        sources = np.arange(count, dtype=np.int32)
        return cls(field, base, SparseTerms(varying, np.zeros(count, np.int8), np.ones(count), sources))

    @property
    def varies(self) -> Bools:
        return mask(len(self.base), self.terms.row)

    def span(self, spans: Floats) -> Floats:
        """Two rows: each position's least and most over the nodes."""
        if not len(self.terms.row):
            return np.array([self.base, self.base])
        ends = self.terms.coefficient_span(spans)
        return np.array([self.base + np.bincount(self.terms.row, end, len(self.base)) for end in ends])

    def extended(self, count: int, value: float) -> "AffineVector":
        return replace(self, base=np.append(self.base, np.full(count, value)))

    def moved(
        self, old: Ints, new: Ints, length: int, fill: float, scale: Floats | float = 1.0
    ) -> "AffineVector":
        """A vector with scale times the positions `old` at `new`, and `fill` elsewhere."""
        base = np.full(length, fill)
        base[new] = scale * self.base[old]
        if not len(self.terms.row):
            return AffineVector(self.field, base, self.terms)
        return AffineVector(self.field, base, self.terms.rows_by(SparseTerms.of(new, old, scale)))

    def take(self, positions: Ints, scale: Floats | float = 1.0) -> "AffineVector":
        return self.moved(positions, np.arange(len(positions)), len(positions), 0.0, scale)

    def plus_rows(self, mix: SparseTerms) -> "AffineVector":
        """v + mix v"""
        base = self.base + np.bincount(mix.row, mix.value * self.base[mix.column], len(self.base))
        return AffineVector(self.field, base, self.terms.joined(self.terms.rows_by(mix)).added_up())

    @cached_property
    def _weights(self) -> sp.csr_array:
        terms = self.terms
        return _by_rows(terms.value, terms.row, terms.source, (len(self.base), terms.source.max() + 1))

    def at(self, tables: Tables) -> Floats:
        """A column for each node, or one for all if nothing varies."""
        if not len(self.terms.row):
            return self.base[:, None]
        values = self._weights @ tables(self.field)[: self._weights.shape[1]]
        values += self.base[:, None]
        return values


def sources_of(parts: Iterable[AffineVector]) -> list[str]:
    return sorted({part.field for part in parts if len(part.terms.row)})


class RowProduct:
    """Multiplies some rows of W or T by vectors, with a column for each node."""

    def __init__(self, field: str, terms: SparseTerms, rows: Ints) -> None:
        terms = terms.rows_by(SparseTerms.of(np.arange(len(rows)), rows, 1.0))
        constant, self._varying = terms.where(~terms.varies), terms.where(terms.varies)
        self._field, self.width, count = field, terms.column.max(initial=-1) + 1, len(self._varying.row)
        self._constant = _by_rows(constant.value, constant.row, constant.column, (len(rows), self.width))
        self._sums = _by_rows(self._varying.value, self._varying.row, np.arange(count), (len(rows), count))

    def __call__(self, tables: Tables, vectors: Floats) -> Floats:
        total, varying = self._constant @ vectors[: self.width], self._varying
        if len(varying.row):
            total += self._sums @ (tables(self._field)[varying.source] * vectors[varying.column])
        return total
