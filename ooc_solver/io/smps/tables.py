"""The values that some numbers take in some outcomes, where an outcome lists only what it changes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.io.smps.entries import last_of_runs

_BATCH_ENTRIES = 2**16  # entries placed at a time, to keep temporaries small


class Inheritance:
    """Outcomes in depth-first order: those that inherit from i, itself included, are `first[i]:last[i]`."""

    def __init__(self, parents: Ints) -> None:
        above, sizes = parents.tolist(), [1] * len(parents)
        for outcome in range(len(above) - 1, 0, -1):
            sizes[above[outcome]] += sizes[outcome]
        first, free = [0] * len(above), [1] * len(above)
        for outcome in range(1, len(above)):
            first[outcome] = free[above[outcome]]
            free[outcome] = first[outcome] + 1
            free[above[outcome]] += sizes[outcome]
        self.first = np.array(first, np.int32)
        self.last = self.first + np.array(sizes, np.int32)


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


OutcomeTable = DenseTable | StepTable
# A source of randomness is a law, or the choice of scenario. This gives a source's outcomes in a period.
OutcomesOfSource = Callable[[int, int], Ints]


def tabulate(
    inheritance: Inheritance, rows: Ints, defaults: Floats, outcomes: Ints, columns: Ints, values: Floats
) -> OutcomeTable:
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
