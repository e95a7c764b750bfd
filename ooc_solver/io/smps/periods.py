"""The time file: which period each row and column belongs to."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ooc_solver.arrays import Ints
from ooc_solver.io.smps import entries as en
from ooc_solver.io.smps.core import Core
from ooc_solver.io.smps.entries import KeyedEntries
from ooc_solver.io.smps.names import NameIndex
from ooc_solver.io.smps.records import SectionReader
from ooc_solver.io.smps.syntax import LineError, quote

MAX_PERIODS = 100_000


@dataclass(frozen=True)
class Periods:
    names: NameIndex
    of_columns: Ints
    of_rows: Ints
    is_implicit: bool = False  # the order of the core decided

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

    def too_early(self, entries: KeyedEntries) -> Iterator[tuple[int, int, int]]:
        """The column, row and line of each entry whose row comes in an earlier period than its column."""
        for batch in en.batches(len(entries.keys)):
            keys, values, lines = entries.take(batch)
            used = np.flatnonzero((en.kinds(keys) == en.MATRIX) & (values != 0))
            columns, rows = en.indices(keys[used])
            for at in np.flatnonzero(self.of_columns[columns] > self.of_rows[rows]):
                yield columns[at], rows[at], lines[used[at]]

    def check_order(self, core: Core, entries: KeyedEntries, reader: SectionReader) -> None:
        """No row may use a decision that has not been taken yet."""
        for column, row, line in self.too_early(entries):
            raise reader.error(
                f"row {quote(core.rows.name(row))} of {self.describe(self.of_rows[row])} uses column "
                f"{quote(core.columns.name(column))} of the later {self.describe(self.of_columns[column])}; "
                "check the time file",
                line,
            )


def one_period(core: Core) -> Periods:
    names = NameIndex("period")
    names.add("root")
    return Periods(names, np.zeros(len(core.columns), int), np.zeros(len(core.rows), int))


def read_periods(reader: SectionReader, core: Core) -> Periods:
    parser = _TimeParser(reader, core)
    for section, _ in reader.sections("time", following="STOCH"):
        if section in ("ROWS", "COLUMNS", "COLS"):
            reader.read(partial(parser.assign, core.rows if section == "ROWS" else core.columns))
        else:
            reader.read(parser.period)
    periods = parser.finish()
    parser.check_unknown_rows(periods)
    periods.check_order(core, core.entries, core.reader)
    return periods


class _TimeParser:
    def __init__(self, reader: SectionReader, core: Core) -> None:
        self.reader, self.core = reader, core
        self.names = NameIndex("period")
        self.starts: list[tuple[int, int]] = []  # the first column and row of each period, if implicit
        self.unknown_rows: dict[
            int, tuple[str, int]
        ] = {}  # by period: the name of its first row, and the line
        self.assigned = {index.noun: np.full(len(index), -1) for index in (core.columns, core.rows)}

    def period(self, fields: list[str]) -> None:
        if len(self.names) == MAX_PERIODS:
            raise LineError(f"more periods than the limit of {MAX_PERIODS:,}")
        if len(fields) == 1 and not self.starts:
            self.names.add(fields[0])
            return
        if len(fields) != 3 or len(self.starts) < len(self.names):
            raise LineError("expected a period's first column, its first row and its name")
        column, rows = self.core.columns[fields[0]], self.core.rows
        is_unknown = self.reader.may_guess and not rows.knows(fields[1])
        previous = self.starts[-1][1] if self.starts else 0
        row = previous if is_unknown else rows[fields[1]]
        if not self.starts:
            column = row = 0  # files often name the objective here, wherever it stands
        elif column < self.starts[-1][0] or row < self.starts[-1][1]:
            name = fields[0] if column < self.starts[-1][0] else fields[1]
            raise LineError(
                f"{quote(name)} comes before the start of the previous period in the core file; "
                "put the core in time order, or write an explicit time file"
            )
        self.names.add(fields[2])
        if is_unknown:
            self.unknown_rows[len(self.starts)] = fields[1], self.reader.line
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
        for period in sorted(self.unknown_rows.keys() - {0}, reverse=True):
            following = self.starts[period + 1][1] if period + 1 < len(self.starts) else len(rows)
            self.starts[period] = self.starts[period][0], following
        if self.starts:
            for periods, starts in zip((columns, rows), zip(*self.starts, strict=True), strict=True):
                unset = np.flatnonzero(periods < 0)
                periods[unset] = np.searchsorted(starts, unset, side="right") - 1
        rows[np.asarray(core.senses) == ord("N")] = 0
        for periods, index in ((columns, core.columns), (rows, core.rows)):
            for at in np.flatnonzero(periods < 0).tolist():
                raise self.reader.error(f"the {index.noun} {quote(index.name(at))} is given no period")
        return Periods(self.names, columns, rows, bool(self.starts))

    def check_unknown_rows(self, periods: Periods) -> None:
        """AMPL names a first row even for a period that has none. Any other unknown row is a mistake."""
        if not self.unknown_rows:
            return
        has_rows = set(periods.of_rows[np.asarray(self.core.senses) != ord("N")].tolist())
        has_rows |= {periods.of_columns[column] for column, _, _ in periods.too_early(self.core.entries)}
        for period, (name, line) in self.unknown_rows.items():
            if period in has_rows:
                raise self.reader.error(str(self.core.rows.unknown(name)), line)
        for period, (name, line) in self.unknown_rows.items():
            message = (
                f"the core has no row {quote(name)}, so {periods.describe(period)} is taken to have none"
            )
            self.reader.warn(message, line)
