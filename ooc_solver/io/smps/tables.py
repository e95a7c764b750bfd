"""The values that some numbers take in some outcomes, where an outcome lists only what it changes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.io.smps.entries import last_of_runs
from ooc_solver.runtime.spool import Spool

_BATCH_ENTRIES = 2**16  # entries placed at a time, to keep temporaries small
_READ_VALUES = 2**17  # at a time
_GAP = 2**11  # values that are sooner read than skipped


class Inheritance:
    """Outcomes in depth-first order: those that inherit from i, itself included, are `first[i]:last[i]`."""

    def __init__(self, parents: Ints) -> None:
        # Pointer jumping: after k rounds, each sum is over 2^k generations.
        sizes = np.ones(len(parents), np.int32)
        for pending, above in _jumps(parents):
            np.add.at(sizes, above, sizes[pending])
        sizes[0] = len(parents)
        order = np.argsort(parents[1:], kind="stable").astype(np.int32) + 1
        before = np.cumsum(sizes[order]) - sizes[order]
        is_eldest = np.diff(parents[order], prepend=-1) != 0
        self.first = np.zeros(len(parents), np.int32)
        self.first[order] = 1 + before - np.maximum.accumulate(np.where(is_eldest, before, 0))
        for pending, above in _jumps(parents):
            self.first[pending] += self.first[above]
        self.last = self.first + sizes


def _jumps(parents: Ints) -> Iterator[tuple[Ints, Ints]]:
    """For each k: the outcomes whose ancestor 2^k generations up is not the core, and that ancestor."""
    above = np.array(parents, np.int32)
    while len(pending := np.flatnonzero(above)):
        yield pending, above[pending]
        above[pending] = above[above[pending]]


class DenseTable(NamedTuple):
    values: Floats

    def take(self, rows: Ints) -> Floats:
        return self.values[rows]

    def varying(self) -> Bools:
        return np.asarray((self.values != self.values[0]).any(axis=0))

    def select(self, columns: Bools) -> "DenseTable":
        return self if columns.all() else DenseTable(np.ascontiguousarray(self.values[:, columns]))


class StepTable(NamedTuple):
    """Each column as a step function of the rows' ranks, so that memory follows the file's size."""

    ranks: Ints
    offsets: Ints  # column * rows
    starts: Ints  # offset + the first rank of each step
    values: Floats

    def take(self, rows: Ints) -> Floats:
        cells = self.offsets[:, None] + self.ranks[rows]
        return self.values[np.searchsorted(self.starts, cells, side="right") - 1].T

    def varying(self) -> Bools:
        ends = np.searchsorted(self.starts, self.offsets + len(self.ranks))
        return np.asarray(ends - np.searchsorted(self.starts, self.offsets) > 1)

    def select(self, columns: Bools) -> "StepTable":
        return self._replace(offsets=self.offsets[columns])


@dataclass(frozen=True)
class SpooledTable:
    """A table in a temporary file, as blocks of columns. Each block lies there row by row."""

    spool: Spool
    height: int
    starts: Ints  # of each block in the spool
    edges: Ints  # its first column, and then the count of all columns
    columns: Ints  # those that are selected
    varies: Bools  # of those

    @classmethod
    def of(cls, table: "DenseTable | StepTable", height: int, spool: Spool) -> "SpooledTable":
        start, varies = len(spool), table.varying()
        step = max(1, _READ_VALUES // len(varies))
        for first in range(0, height, step):
            spool.append(table.take(np.arange(first, min(first + step, height))).ravel())
        return cls(
            spool, height, np.array([start]), np.array([0, len(varies)]), np.arange(len(varies)), varies
        )

    @classmethod
    def side_by_side(cls, tables: "list[SpooledTable]") -> "SpooledTable":
        """Of tables that are one whole block each."""
        starts, varies = (np.concatenate([getattr(t, name) for t in tables]) for name in ("starts", "varies"))
        edges = np.cumsum([0, *(len(table.columns) for table in tables)])
        return cls(tables[0].spool, tables[0].height, starts, edges, np.arange(edges[-1]), varies)

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.starts, self.edges, self.columns, self.varies))

    def __reduce__(self) -> tuple[Any, ...]:
        """The file is this process's alone."""
        return DenseTable, (self.take(np.arange(self.height)),)

    def take(self, rows: Ints) -> Floats:
        values, order = np.empty((len(rows), len(self.columns))), np.argsort(rows, kind="stable")
        ascending, places = rows[order], np.searchsorted(self.columns, self.edges)
        for block in np.flatnonzero(np.diff(places)).tolist():
            start, width = int(self.starts[block]), int(self.edges[block + 1] - self.edges[block])
            own = slice(places[block], places[block + 1])
            # One read serves rows that lie close together.
            is_far = (np.diff(ascending) * width > _GAP) | (np.diff(ascending * width // _READ_VALUES) > 0)
            for first, stop in pairwise(
                [0, *(np.flatnonzero(is_far) + 1).tolist(), len(rows)][: len(rows) + 1]
            ):
                low, high = int(ascending[first]), int(ascending[stop - 1]) + 1
                read = self.spool.read(start + low * width, start + high * width).reshape(-1, width)
                chosen = read[ascending[first:stop] - low]
                values[order[first:stop], own] = chosen[:, self.columns[own] - self.edges[block]]
        return values

    def varying(self) -> Bools:
        return self.varies

    def select(self, columns: Bools) -> "SpooledTable":
        return replace(self, columns=self.columns[columns], varies=self.varies[columns])


OutcomeTable = DenseTable | StepTable | SpooledTable
# A source of randomness is a law, or the choice of scenario. This gives a source's outcomes in a period.
OutcomesOfSource = Callable[[int, int], Ints]


def tabulate(
    inheritance: Inheritance, rows: Ints, defaults: Floats, outcomes: Ints, columns: Ints, values: Floats
) -> DenseTable | StepTable:
    """A row for each outcome in `rows`, given that `outcomes[i]` sets `columns[i]` to `values[i]`."""
    height, width = len(rows), len(defaults)
    order = np.argsort(inheritance.first[rows])
    places = inheritance.first[rows[order]]
    if len(values) >= height * width:  # perhaps every row lists all its values
        cells = np.full((height, width), np.nan)
        for start in range(0, len(values), _BATCH_ENTRIES):
            batch = slice(start, start + _BATCH_ENTRIES)
            first = inheritance.first[outcomes[batch]]
            low = np.searchsorted(places, first).clip(max=height - 1)
            own = places[low] == first
            cells[order[low[own]], columns[batch][own]] = values[batch][own]
        if not np.isnan(cells).any():
            return DenseTable(cells)

    first = inheritance.first[outcomes]
    low = np.searchsorted(places, first)
    high = np.searchsorted(places, inheritance.last[outcomes])
    used = np.flatnonzero(low < high)
    used = used[np.argsort(first[used], kind="stable")]
    offsets = np.arange(width) * height
    starts, steps = _flatten(
        np.concatenate([offsets, offsets[columns[used]] + low[used]]),
        np.concatenate([offsets + height, offsets[columns[used]] + high[used]]),
        np.concatenate([defaults, values[used]]),
    )
    changes = (starts % height == 0) | (steps != np.roll(steps, 1))
    table = StepTable(np.argsort(order), offsets, starts[changes], steps[changes])
    if height * width <= height + 4 * len(table.starts):
        return DenseTable(np.ascontiguousarray(table.take(np.arange(height))))
    return table


def _flatten(opens: Ints, closes: Ints, values: Floats) -> tuple[Ints, Floats]:
    """Nested intervals, outer ones first, as the steps of the innermost one's value."""
    places = np.concatenate([closes, opens])
    order = np.argsort(places, kind="stable")
    places, intervals = places[order], order - len(closes)  # negative where one closes
    # After any event, the innermost interval is the last one opened at the present depth.
    by_depth = np.argsort(np.cumsum(np.where(intervals < 0, -1, 1)), kind="stable")
    latest = np.maximum.accumulate(np.where(intervals[by_depth] < 0, 0, np.arange(len(places))))
    intervals[by_depth] = intervals[by_depth[latest]]
    final = np.flatnonzero(last_of_runs(places))[:-1]
    return places[final], values[intervals[final]]
