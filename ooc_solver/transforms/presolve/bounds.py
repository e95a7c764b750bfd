"""Row bounds less the terms of fixed columns, and the column bounds that singleton rows then give."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.model.extents import INFINITE_BOUND
from ooc_solver.transforms.presolve.editable import Multipliers
from ooc_solver.transforms.presolve.terms import CANCELLED, AffineVector, SparseTerms, Tables, sources_of

# A row counts as met if it is missed by this share of its terms, as with values from an earlier solve.
# The verdict, which is taken on the model as written, still sees the miss.
NEARLY_MET = 1e-9


@dataclass(frozen=True)
class Activity:
    """What the fixed columns add to each row. There is a part for T and one for W."""

    parts: list[AffineVector]
    absolute_parts: list[AffineVector]

    @classmethod
    def of(cls, rows: int, products: dict[str, SparseTerms]) -> "Activity":
        """A term of `products` is an entry times its column's value."""
        parts: list[AffineVector] = []
        absolute_parts: list[AffineVector] = []
        for field, terms in products.items():
            constant, varying = terms.where(~terms.varies), terms.where(terms.varies & (terms.value != 0))
            for found, function in ((parts, np.positive), (absolute_parts, np.abs)):
                base = np.bincount(constant.row, function(constant.value), rows).astype(float)
                found.append(AffineVector(field, base, varying._replace(value=function(varying.value))))
        return cls(parts, absolute_parts)

    def take(self, rows: Ints) -> "Activity":
        return Activity([p.take(rows) for p in self.parts], [p.take(rows) for p in self.absolute_parts])

    def at(self, tables: Tables) -> tuple[Floats, Floats]:
        """The sum of the terms, and that of their absolute values."""
        activity = sum(part.at(tables) for part in self.parts)
        size = sum(part.at(lambda field: np.abs(tables(field))) for part in self.absolute_parts)
        return np.asarray(activity), np.asarray(size)


def _subtract(bound: Floats, activity: Floats, size: Floats) -> Floats:
    """bound - activity, or exactly zero where they cancel, so that rounding makes no row infeasible."""
    rest = bound - activity
    return np.where(np.abs(rest) <= CANCELLED * size, 0.0, rest)


@dataclass(frozen=True)
class RowBound:
    """The lower or the upper bounds of some rows, less the activity of the fixed columns."""

    bound: AffineVector
    activity: Activity

    @property
    def sources(self) -> list[str]:
        return sources_of([self.bound, *self.activity.parts])

    def take(self, rows: Ints) -> "RowBound":
        return RowBound(self.bound.take(rows), self.activity.take(rows))

    def at(self, tables: Tables) -> Floats:
        return _subtract(self.bound.at(tables), *self.activity.at(tables))


class Interval(NamedTuple):
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class TightenedBounds:
    """Some columns' own bounds, tightened by any number of singleton rows.

    Each column has a run of candidates for its bounds: its own, and then one for each of its rows.
    """

    columns: Ints  # ascending
    lower: AffineVector
    upper: AffineVector
    singletons: SparseTerms  # the one entry of each row
    row_lower: AffineVector
    row_upper: AffineVector
    activity: Activity

    @property
    def sources(self) -> list[str]:
        return sources_of([self.lower, self.upper, self.row_lower, self.row_upper, *self.activity.parts])

    def at(self, tables: Tables) -> tuple[Interval, Bools]:
        """The bounds, and where they may stand for the rows: they neither cross nor pass for infinite."""
        candidates, tolerance = self._candidates(tables)
        lower, upper = self._tightest(candidates)
        ends = np.abs(candidates)
        is_huge = ((ends >= INFINITE_BOUND / 10) & np.isfinite(ends)).any(axis=0)
        is_sound = ~np.logical_or.reduceat(is_huge, self._starts)
        is_tied = np.isfinite(lower) & (upper - lower <= CANCELLED * np.abs(lower)) & (lower != upper)
        if is_tied.any():
            # Bounds that meet but for rounding become one value, which keeps within the column's own.
            least, most = self._tightest(Interval(candidates.lower - tolerance, candidates.upper + tolerance))
            value = np.clip((lower + np.where(is_tied, upper, 0.0)) / 2, least, most)
            lower, upper = np.where(is_tied, value, lower), np.where(is_tied, value, upper)
            is_sound &= least <= most
        return Interval(lower, upper), is_sound

    def move_multipliers(self, tables: Tables, found: Multipliers) -> None:
        """A column's multiplier goes to the first candidate that gave the bound which is active."""
        (candidates, _), z = self._candidates(tables), found.z[self.columns]
        count, owners = len(self._order), self._owners[self._order]
        first_lower, first_upper = (
            np.minimum.reduceat(
                np.where(ends == bound[owners], self._order[:, None], count - 1), self._starts
            )
            for ends, bound in zip(candidates, self._tightest(candidates), strict=True)
        )
        moved = np.zeros((count, z.shape[1]))
        np.put_along_axis(moved, np.where(found.sense * z > 0, first_lower, first_upper), z, axis=0)
        found.z[self.columns] = moved[: len(z)]
        found.y[self.singletons.row] = moved[len(z) :] / self.singletons.value[:, None]

    @cached_property
    def _owners(self) -> Ints:
        """For the columns and then the rows, the place of the column."""
        return np.append(np.arange(len(self.columns)), self.columns.searchsorted(self.singletons.column))

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self._owners, kind="stable")

    @cached_property
    def _starts(self) -> Ints:
        return np.flatnonzero(self._order < len(self.columns))

    def _candidates(self, tables: Tables) -> tuple[Interval, Floats]:
        """The candidate bounds in runs, and by how much each may be violated."""
        entries, (activity, size) = self.singletons.value[:, None], self.activity.at(tables)
        low, high = (
            _subtract(end.at(tables), activity, size) / entries for end in (self.row_lower, self.row_upper)
        )
        low, high = np.where(entries > 0, low, high), np.where(entries > 0, high, low)
        nearest = np.nan_to_num(np.minimum(np.abs(low), np.abs(high)), posinf=0.0)
        tolerance = NEARLY_MET * (size / np.abs(entries) + nearest)
        own = self.lower.at(tables), self.upper.at(tables), 0.0
        runs = np.empty((3, len(self._order), max(np.shape(a)[1] for a in (*own[:2], tolerance))))
        for run, of_columns, of_rows in zip(runs, own, (low, high, tolerance), strict=True):
            run[: len(self.columns)], run[len(self.columns) :] = of_columns, of_rows
        lower, upper, tolerance = runs[:, self._order]
        return Interval(lower, upper), tolerance

    def _tightest(self, candidates: Interval) -> Interval:
        lower, upper = candidates
        return Interval(np.maximum.reduceat(lower, self._starts), np.minimum.reduceat(upper, self._starts))


@dataclass(frozen=True)
class ColumnBound:
    """The lower (side 0) or the upper (side 1) bounds of some columns."""

    bounds: TightenedBounds
    side: int

    @property
    def sources(self) -> list[str]:
        return self.bounds.sources

    def at(self, tables: Tables) -> Floats:
        return self.bounds.at(tables)[0][self.side]
