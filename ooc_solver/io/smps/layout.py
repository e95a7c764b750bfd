"""Cut the core into one class for each period, and find where each random number goes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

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
_COLUMN_KINDS = (en.COST, en.LOWER, en.UPPER)  # also their places in PARTS
_MATRICES = ("W", "T", "Q")


class PeriodBlock(NamedTuple):
    """One period of the core, with its columns and rows as the core numbers them."""

    columns: Ints
    rows: Ints
    patterns: dict[str, Pattern]
    values: dict[str, Floats]


class _Cells(NamedTuple):
    """Entries of the matrices. Matrix m of period t is number 3 t + m."""

    matrices: Ints
    columns: Ints
    rows: Ints
    values: Floats


class PeriodLayout:
    """Random key i is at `positions[i]` in the part `parts[i]` of the period `periods[i]`."""

    def __init__(self, core: Core, time: Periods, random: Ints) -> None:
        self._core, self._time = core, time
        constraints = np.flatnonzero(np.asarray(core.senses) != ord("N"))
        self._columns, self._column_edges = _by_period(np.arange(len(core.columns)), time.of_columns, time)
        self._rows, self._row_edges = _by_period(constraints, time.of_rows[constraints], time)
        self.column_numbers = self._columns  # the core's number of each column, in time order
        self._column_ranks = _ranks(self._columns, len(core.columns))
        self._row_ranks = _ranks(self._rows, len(core.rows))
        self.periods = time.of_keys(random)
        self.parts, self.positions = np.full(len(random), PARTS.index("constant")), np.zeros(len(random), int)
        self._constant_period = len(time) - 1 if en.key(en.CONSTANT, 0) in random else 0
        self._place_vectors(random)
        self._place_matrices(random)

    def blocks(self) -> Iterator[PeriodBlock]:
        core, cells = self._core, self._cells
        constant = core.values(np.array([en.key(en.CONSTANT, 0)]))
        for period in range(len(self._time)):
            columns = self._columns[self._column_edges[period] : self._column_edges[period + 1]]
            rows = self._rows[self._row_edges[period] : self._row_edges[period + 1]]
            values = {PARTS[kind]: core.vectors([kind], columns) for kind in _COLUMN_KINDS}
            values["limits"] = core.vectors((en.RHS, en.RANGE), rows)
            patterns = {}
            for matrix, name in enumerate(_MATRICES, 3 * period):
                span = slice(*self._edges[matrix : matrix + 2])
                is_whole = span.stop - span.start == len(cells.values)  # a part would keep the whole alive
                own: list[Any] = [np.array(array[span], copy=not is_whole) for array in cells[1:]]
                patterns[name], values[name] = Pattern(rows=own[1], columns=own[0]), own[2]
            values["constant"] = constant[: int(period == self._constant_period)].copy()
            yield PeriodBlock(columns, rows, patterns, values)

    def _place_vectors(self, random: Ints) -> None:
        indices, heights = en.indices(random)[0], np.diff(self._row_edges)
        for kind in _COLUMN_KINDS:
            own = en.of_kind(random, kind)
            self.parts[own] = kind
            self.positions[own] = self._column_ranks[indices[own]] - self._column_edges[self.periods[own]]
        for kind in (en.RHS, en.RANGE):
            own = en.of_kind(random, kind)
            firsts = self._row_edges[:-1] - (kind == en.RANGE) * heights
            self.parts[own] = PARTS.index("limits")
            self.positions[own] = self._row_ranks[indices[own]] - firsts[self.periods[own]]

    def _place_matrices(self, random: Ints) -> None:
        core, time = self._core, self._time
        keys, terms = (_present(core, random, kind) for kind in (en.MATRIX, en.QUADRATIC))
        own = slice(en.of_kind(random, en.MATRIX).start, en.of_kind(random, en.QUADRATIC).stop)
        chosen = np.searchsorted(keys, random[own]) + np.searchsorted(terms, random[own])
        placed = place_terms(terms, core.values(terms), np.isin(terms, random), time.of_columns)
        self._find_carries(keys, placed[0], placed[2])
        cells = self._unsorted(keys, *placed)
        del keys
        if len(time) > 1 or len(terms):  # else the order of the keys is right
            order = np.lexsort((cells.rows, cells.columns, cells.matrices))
            for array in cells:
                array[:] = array[order]
            chosen = _ranks(order, len(order))[chosen]
        self._edges = np.searchsorted(cells.matrices, np.arange(3 * len(time) + 1, dtype=np.int32))
        self.periods[own], matrices = np.divmod(cells.matrices[chosen], 3)
        self.parts[own] = PARTS.index("W") + matrices
        self.positions[own] = chosen - self._edges[cells.matrices[chosen]]
        self._cells = cells

    def _find_carries(self, keys: Ints, terms: Ints, term_periods: Ints) -> None:
        time = self._time
        holders, held = [term_periods, term_periods], list(en.indices(terms))
        for batch in en.batches(len(keys)):
            columns, rows = en.indices(keys[batch])
            is_far = time.of_columns[columns] < time.of_rows[rows] - 1
            pairs = np.unique(en.key(0, time.of_rows[rows[is_far]] - 1, columns[is_far]))
            for collected, found in zip((holders, held), en.indices(pairs), strict=True):
                collected.append(found)
        widths, ranks = np.diff(self._column_edges), self._column_ranks[np.concatenate(held)]
        self.carries = Carries(range(-1, len(time) - 1), widths, np.concatenate(holders), ranks)

    def _unsorted(self, keys: Ints, terms: Ints, term_values: Floats, term_periods: Ints) -> _Cells:
        """The entries of the keys and then those of the terms, with the columns and rows of their periods."""
        time, count = self._time, len(keys) + len(terms)
        indices = [np.empty(count, np.int32) for _ in range(3)]
        cells = _Cells(indices[0], indices[1], indices[2], np.empty(count))
        for batch in en.batches(len(keys)):
            columns, rows = en.indices(keys[batch])
            periods = time.of_rows[rows]
            is_linking = time.of_columns[columns] < periods
            cells.matrices[batch] = 3 * periods + is_linking
            cells.columns[batch] = self.carries.positions(periods - is_linking, self._column_ranks[columns])
            cells.rows[batch] = self._row_ranks[rows] - self._row_edges[periods]
            cells.values[batch] = self._core.values(keys[batch])
        one, other = (
            self.carries.positions(term_periods, self._column_ranks[at]) for at in en.indices(terms)
        )
        quadratic = 3 * term_periods + 2, np.minimum(one, other), np.maximum(one, other), term_values
        for array, values in zip(cells, quadratic, strict=True):
            array[len(keys) :] = values
        return cells


def _by_period(items: Ints, periods: Ints, time: Periods) -> tuple[Ints, Ints]:
    order = np.argsort(periods, kind="stable")
    return items[order], np.searchsorted(periods[order], np.arange(len(time) + 1))


def _ranks(order: Ints, count: int) -> Ints:
    ranks = np.zeros(count, np.int32)
    ranks[order] = np.arange(len(order), dtype=np.int32)
    return ranks


def _present(core: Core, random: Ints, kind: int) -> Ints:
    """The keys of a kind that are random, or not zero in the core."""
    own = en.of_kind(core.entries.keys, kind)
    keys, values, added = core.entries.keys[own], core.entries.values[own], random[en.of_kind(random, kind)]
    keys = keys if values.all() else keys[values != 0]
    added = added[core.values(added) == 0]
    return np.insert(keys, np.searchsorted(keys, added), added) if len(added) else keys
