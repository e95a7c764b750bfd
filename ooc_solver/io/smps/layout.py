"""Cut the core into one class for each period, and find where each random number goes."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.io.smps import entries as en
from ooc_solver.io.smps.core import Core
from ooc_solver.io.smps.periods import Periods
from ooc_solver.io.smps.quadratic import place_terms
from ooc_solver.model.classes import Pattern
from ooc_solver.transforms.carry import Carries

# A period's numbers come in parts. "limits" holds the right-hand sides, then the ranges.
PARTS = ("cost", "lower", "upper", "limits", "W", "T", "Q", "constant")
_PART_OF_KIND = np.array([0, 1, 2, 3, 3, 4, 6, 7])


class PeriodBlock(NamedTuple):
    """One period of the core, with its columns and rows as the core numbers them."""

    columns: Ints
    rows: Ints
    patterns: dict[str, Pattern]
    values: dict[str, Floats]


class PeriodLayout:
    """Random key i is at `positions[i]` in the part `parts[i]` of the period `periods[i]`."""

    def __init__(self, core: Core, time: Periods, random: Ints) -> None:
        self._count = len(time)
        constraints = np.flatnonzero(np.asarray(core.senses) != ord("N"))
        self._columns, self._column_edges = _by_period(np.arange(len(core.columns)), time.of_columns, time)
        self._rows, self._row_edges = _by_period(constraints, time.of_rows[constraints], time)
        keys, values, periods = _numbers(core, time, constraints, random)
        parts, major, minor = self._coordinates(time, keys, periods)

        order = np.lexsort((minor, major, parts, periods))
        cells = (periods * len(PARTS) + parts)[order]
        self._edges = np.searchsorted(cells, np.arange(len(time) * len(PARTS) + 1))
        self._values, self._major, self._minor = values[order], major[order], minor[order]
        places = np.empty(len(order), np.int64)
        places[order] = np.arange(len(order)) - self._edges[cells]
        chosen = np.flatnonzero(np.isin(keys, random))
        chosen = chosen[np.argsort(keys[chosen])]
        self.periods, self.parts, self.positions = periods[chosen], parts[chosen], places[chosen]
        self.column_numbers = self._columns  # the core's number of each column, in time order

    def _coordinates(self, time: Periods, keys: Ints, periods: Ints) -> tuple[Ints, Ints, Ints]:
        """Each number's part, and within that its column and row, or whatever else sorts it."""
        kinds, (major, minor) = en.kinds(keys), en.indices(keys)
        parts = _PART_OF_KIND[kinds]
        limits = (kinds == en.RHS) | (kinds == en.RANGE)
        major[limits], minor[limits] = kinds[limits], major[limits]

        rank = np.argsort(self._columns)
        matrix, terms = np.flatnonzero(kinds == en.MATRIX), np.flatnonzero(kinds == en.QUADRATIC)
        linking = time.of_columns[major[matrix]] < periods[matrix]
        parts[matrix[linking]] = PARTS.index("T")
        holders = np.concatenate([periods[matrix] - linking, periods[terms], periods[terms]])
        columns = rank[np.concatenate([major[matrix], major[terms], minor[terms]])]
        self.carries = Carries(range(-1, len(time) - 1), np.diff(self._column_edges), holders, columns)
        local = self.carries.positions(holders, columns)
        major[matrix], one, other = np.split(local, [len(matrix), len(matrix) + len(terms)])
        major[terms], minor[terms] = np.minimum(one, other), np.maximum(one, other)

        row_rank = np.zeros(len(time.of_rows), np.int64)
        row_rank[self._rows] = np.arange(len(self._rows))
        minor[matrix] = row_rank[minor[matrix]] - self._row_edges[periods[matrix]]
        return parts, major, minor

    def blocks(self) -> Iterator[PeriodBlock]:
        for period in range(self._count):
            edges = self._edges[period * len(PARTS) : (period + 1) * len(PARTS) + 1].tolist()
            spans = {part: slice(*span) for part, span in zip(PARTS, pairwise(edges), strict=True)}
            yield PeriodBlock(
                self._columns[self._column_edges[period] : self._column_edges[period + 1]],
                self._rows[self._row_edges[period] : self._row_edges[period + 1]],
                {part: self._pattern(spans[part]) for part in ("W", "T", "Q")},
                {part: self._values[span].copy() for part, span in spans.items()},
            )

    def _pattern(self, span: slice) -> Pattern:
        return Pattern(self._minor[span].astype(np.int32), self._major[span].astype(np.int32))


def _by_period(items: Ints, periods: Ints, time: Periods) -> tuple[Ints, Ints]:
    order = np.argsort(periods, kind="stable")
    return items[order], np.searchsorted(periods[order], np.arange(len(time) + 1))


def _numbers(core: Core, time: Periods, constraints: Ints, random: Ints) -> tuple[Ints, Floats, Ints]:
    """The key, core value and period of every number that some node has."""
    columns = np.arange(len(core.columns))
    vectors = [en.key(kind, columns) for kind in (en.COST, en.LOWER, en.UPPER)]
    vectors += [en.key(kind, constraints) for kind in (en.RHS, en.RANGE)]
    keys = np.union1d(core.entries.keys[core.entries.values != 0], random)
    terms = keys[en.kinds(keys) == en.QUADRATIC]
    keys = np.concatenate([*vectors, keys[en.kinds(keys) == en.MATRIX], [en.key(en.CONSTANT, 0)]])
    periods = time.of_keys(keys)
    if keys[-1] not in random:
        periods[-1] = 0
    placed = place_terms(terms, core.values(terms), np.isin(terms, random), time.of_columns)
    return (
        np.concatenate([keys, placed[0]]),
        np.concatenate([core.values(keys), placed[1]]),
        np.concatenate([periods, placed[2]]),
    )
