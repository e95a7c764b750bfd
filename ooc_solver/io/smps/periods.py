"""The time file: which period each row and column belongs to."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ooc_solver.arrays import Ints
from ooc_solver.io.smps import entries as en
from ooc_solver.io.smps.core import Core
from ooc_solver.io.smps.entries import KeyedEntries
from ooc_solver.io.smps.records import LineError, NameIndex, SectionReader, quote

MAX_PERIODS = 100_000


@dataclass(frozen=True)
class Periods:
    names: NameIndex
    of_columns: Ints
    of_rows: Ints

    def __len__(self) -> int:
        return len(self.names)

    def describe(self, period: int) -> str:
        return f"period {quote(self.names.name(period))}"

    def of_keys(self, keys: Ints) -> Ints:
        """The period by which each number must be known."""
        kinds, (first, second) = en.kinds(keys), en.indices(keys)
        periods = np.full(len(keys), len(self) - 1)
        for chosen, source, index in (
            (kinds <= en.UPPER, self.of_columns, first),
            ((kinds == en.RHS) | (kinds == en.RANGE), self.of_rows, first),
            (kinds == en.MATRIX, self.of_rows, second),
        ):
            periods[chosen] = source[index[chosen]]
        chosen = kinds == en.QUADRATIC
        periods[chosen] = np.maximum(self.of_columns[first[chosen]], self.of_columns[second[chosen]])
        return periods

    def check_order(self, core: Core, entries: KeyedEntries, reader: SectionReader) -> None:
        """No row may use a decision that has not been taken yet."""
        used = np.flatnonzero((en.kinds(entries.keys) == en.MATRIX) & (entries.values != 0))
        columns, rows = en.indices(entries.keys[used])
        for at in np.flatnonzero(self.of_columns[columns] > self.of_rows[rows]):
            row, column = rows[at], columns[at]
            raise reader.error(
                f"row {quote(core.rows.name(row))} of {self.describe(self.of_rows[row])} uses column "
                f"{quote(core.columns.name(column))} of the later {self.describe(self.of_columns[column])}; "
                "check the time file",
                entries.lines[used[at]],
            )


def one_period(core: Core) -> Periods:
    names = NameIndex("period")
    names.add("root")
    return Periods(names, np.zeros(len(core.columns), int), np.zeros(len(core.rows), int))


def read_periods(reader: SectionReader, core: Core) -> Periods:
    parser = _TimeParser(reader, core)
    for section, _ in reader.sections("time", following="STOCH"):
        if section in ("ROWS", "COLUMNS"):
            reader.read(partial(parser.assign, core.rows if section == "ROWS" else core.columns))
        else:
            reader.read(parser.period)
    periods = parser.finish()
    periods.check_order(core, core.entries, core.reader)
    return periods


class _TimeParser:
    def __init__(self, reader: SectionReader, core: Core) -> None:
        self.reader, self.core = reader, core
        self.names = NameIndex("period")
        self.starts: list[tuple[int, int]] = []  # the first column and row of each period, if implicit
        self.assigned = {index.noun: np.full(len(index), -1) for index in (core.columns, core.rows)}

    def period(self, fields: list[str]) -> None:
        if len(self.names) == MAX_PERIODS:
            raise LineError(f"more periods than the limit of {MAX_PERIODS:,}")
        if len(fields) == 1 and not self.starts:
            self.names.add(fields[0])
            return
        if len(fields) != 3 or len(self.starts) < len(self.names):
            raise LineError("expected a period's first column, its first row and its name")
        column, row = self.core.columns[fields[0]], self.core.rows[fields[1]]
        if not self.starts:
            column = row = 0  # files often name the objective here, wherever it stands
        elif column < self.starts[-1][0] or row < self.starts[-1][1]:
            name = fields[0] if column < self.starts[-1][0] else fields[1]
            raise LineError(
                f"{quote(name)} comes before the start of the previous period in the core file; "
                "put the core in time order, or write an explicit time file"
            )
        self.names.add(fields[2])
        self.starts.append((column, row))

    def assign(self, index: NameIndex, fields: list[str]) -> None:
        if len(fields) != 2:
            raise LineError(f"expected a {index.noun} and its period")
        at, period = index[fields[0]], self.names[fields[1]]
        if self.assigned[index.noun][at] not in (-1, period):
            raise LineError(f"the {index.noun} {quote(fields[0])} is put in two periods")
        self.assigned[index.noun][at] = period

    def finish(self) -> Periods:
        core = self.core
        if not self.names:
            raise self.reader.error("the time file names no period")
        columns, rows = self.assigned["column"], self.assigned["row"]
        if self.starts:
            for periods, starts in zip((columns, rows), zip(*self.starts, strict=True), strict=True):
                unset = np.flatnonzero(periods < 0)
                periods[unset] = np.searchsorted(starts, unset, side="right") - 1
        rows[np.asarray(core.senses) == ord("N")] = 0
        for periods, index in ((columns, core.columns), (rows, core.rows)):
            for at in np.flatnonzero(periods < 0).tolist():
                raise self.reader.error(f"the {index.noun} {quote(index.name(at))} is given no period")
        return Periods(self.names, columns, rows)
