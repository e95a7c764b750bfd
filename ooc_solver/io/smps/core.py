"""The core: the names and numbers of one path through the tree."""

import math
from collections.abc import Sequence

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.io.smps import entries as en
from ooc_solver.io.smps.entries import EntryList, KeyedEntries, key
from ooc_solver.io.smps.lines import Lines, require
from ooc_solver.io.smps.names import NameIndex
from ooc_solver.io.smps.records import SectionReader
from ooc_solver.io.smps.syntax import LineError, number, quote
from ooc_solver.model.integers import ONLY_THE_ROOT, RELAXING

Items = list[tuple[int, float]]

# The lower and upper bound that each type sets; NaN stands for the value on the line.
BOUNDS = {
    "LO": (math.nan, None),
    "UP": (None, math.nan),
    "FX": (math.nan, math.nan),
    "FR": (-math.inf, math.inf),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "BV": (0.0, 1.0),
    "LI": (math.nan, None),
    "UI": (None, math.nan),
}
INTEGER_BOUNDS = ("BV", "LI", "UI")
VALUED_BOUNDS = ("LO", "UP", "FX", "LI", "UI")


class Core:
    """The names, and the numbers sorted by key. Free rows keep their place in `rows`, with no numbers."""

    def __init__(self, reader: SectionReader) -> None:
        self.reader = reader
        self.name = ""
        self.maximize = False
        self.rows, self.columns = NameIndex("row"), NameIndex("column")
        self.senses = bytearray()  # N, L, G or E for each row
        self.objective = -1
        self.vector_names: dict[str, set[str]] = {"RHS": set(), "RANGES": set(), "BOUNDS": set()}
        self.is_quadratic = False
        self.entries = EntryList().arrays()
        self.integers = (
            EntryList().arrays()
        )  # their keys are columns; each is listed once, in the file's order

    def coefficient(self, column: int, row: int, value: float) -> Items:
        if self.senses[row] != ord("N"):
            return [(key(en.MATRIX, column, row), value)]
        return [(key(en.COST, column), value)] if row == self.objective else []

    def limit(self, kind: int, row: int, value: float) -> Items:
        if self.senses[row] != ord("N"):
            return [(key(kind, row), value)]
        return [(key(en.CONSTANT, 0), value)] if row == self.objective and kind == en.RHS else []

    def coefficient_keys(self, columns: Ints, rows: Ints) -> Ints:
        """The key of each `coefficient`, or -1 if it has none."""
        costs = np.where(rows == self.objective, key(en.COST, columns), -1)
        return np.where(np.asarray(self.senses)[rows] != ord("N"), key(en.MATRIX, columns, rows), costs)

    def limit_keys(self, kind: int, rows: Ints) -> Ints:
        """The key of each `limit`, or -1 if it has none."""
        constant = np.where((rows == self.objective) & (kind == en.RHS), key(en.CONSTANT, 0), -1)
        return np.where(np.asarray(self.senses)[rows] != ord("N"), key(kind, rows), constant)

    def bounds(self, lines: Lines) -> KeyedEntries:
        """The entries of lines `type vector column [value]`, in their order."""
        codes = np.array(lines.field(0), object)
        has_value = lines.is_among(0, VALUED_BOUNDS)
        require(set(codes) <= BOUNDS.keys() and ((3 + has_value <= lines.counts) & (lines.counts <= 4)).all())
        columns, values = self.columns.find_all(lines.field(2)), np.zeros(len(lines))
        values[has_value] = lines.take(has_value).values(3)
        parts = [EntryList().arrays()]
        for code in set(codes):
            for kind, at in zip((en.LOWER, en.UPPER), BOUNDS[code], strict=True):
                if at is not None:
                    given = values if math.isnan(at) else np.full(len(lines), at)
                    parts.append(KeyedEntries(key(kind, columns), given, lines.numbers).take(codes == code))
        entries = KeyedEntries.join(parts)
        return entries.take(np.argsort(entries.lines, kind="stable"))

    def only_bound(self, column: int, value: float) -> Items:
        """New entries for the one bound that the core gives a column."""
        keys, values, lines = self.entries
        wanted = (key(en.LOWER, column), key(en.UPPER, column))
        places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        given = [at for at, item in zip(places, wanted, strict=True) if len(keys) and keys[at] == item]
        if len({(lines[at], values[at]) for at in given}) != 1:
            raise LineError(
                f"the core gives {quote(self.columns.name(column))} {'two bounds' if given else 'no bound'}; "
                "say which is meant, as in: UP vector column value"
            )
        return [(int(keys[at]), value) for at in given]

    def bound(self, fields: list[str]) -> tuple[str, int, Items]:
        """The vector's name, the column and the entries of `type [vector] column [value]`."""
        code = fields[0].upper()
        if code in ("SC", "SI"):
            raise LineError(f"the bound type {code}: semi-continuous columns are not supported")
        if code not in BOUNDS:
            raise LineError(f"unknown bound type {quote(fields[0])}")
        needs_value = code in VALUED_BOUNDS
        if not 2 + needs_value <= len(fields) <= 4:
            raise LineError(f"expected {code}, a vector's name, a column{' and a value' * needs_value}")
        named = len(fields) == 4 or (len(fields) == 3 and not needs_value and self.columns.knows(fields[2]))
        if needs_value and not named and not self.columns.knows(fields[1]) and self.columns.knows(fields[2]):
            raise LineError(f"the bound on {quote(fields[2])} has no value")
        column = self.columns[fields[1 + named]]
        value = number(fields[-1]) if needs_value else 0.0
        sides = zip((en.LOWER, en.UPPER), BOUNDS[code], strict=True)
        items = [(key(kind, column), value if math.isnan(at) else at) for kind, at in sides if at is not None]
        return fields[1] if named else "", column, items

    def values(self, keys: Ints, absent_range: float | None = None) -> Floats:
        """The core's value for each key, or the default."""
        if len(keys) > en.BATCH:
            return np.concatenate([self.values(keys[batch], absent_range) for batch in en.batches(len(keys))])
        kinds, (first, _) = en.kinds(keys), en.indices(keys)
        values = np.where(kinds == en.UPPER, np.inf, 0.0)
        ranges = kinds == en.RANGE
        equal = np.asarray(self.senses)[first[ranges]] == ord("E")
        values[ranges] = np.where(equal, 0.0, np.inf) if absent_range is None else absent_range
        if len(self.entries.keys):
            at = np.searchsorted(self.entries.keys, keys).clip(max=len(self.entries.keys) - 1)
            found = self.entries.keys[at] == keys
            values[found] = self.entries.values[at[found]]
        return values

    def vectors(self, kinds: Sequence[int], lines: Ints) -> Floats:
        """The values of some columns or rows, for one kind of number after another."""
        values = np.empty((len(kinds), len(lines)))
        for own, kind in zip(values, kinds, strict=True):
            for batch in en.batches(len(lines)):
                own[batch] = self.values(en.key(kind, lines[batch]))
        return values.reshape(-1)

    def describe(self, item: int) -> str:
        keys = np.array([item])
        kind, first, second = (int(part[0]) for part in (en.kinds(keys), *en.indices(keys)))
        if kind == en.CONSTANT:
            return "the objective's constant"
        if kind in (en.RHS, en.RANGE):
            return f"the {'right-hand side' if kind == en.RHS else 'range'} of {quote(self.rows.name(first))}"
        column = quote(self.columns.name(first))
        if kind == en.MATRIX:
            return f"the entry of {column} in row {quote(self.rows.name(second))}"
        if kind == en.QUADRATIC:
            return f"the quadratic term of {column} and {quote(self.columns.name(second))}"
        return f"the {('cost', 'lower bound', 'upper bound')[kind]} of {column}"

    def check_finite(self, entries: KeyedEntries, reader: SectionReader) -> None:
        wrong = np.isnan(entries.values) | (np.isinf(entries.values) & ~en.is_limit(entries.keys))
        for item, _, line in zip(*entries.take(wrong), strict=True):
            raise reader.error(f"{self.describe(item)} is not finite", line)

    def check_negative_uppers(self, bounds: KeyedEntries, remedy: str) -> None:
        kinds, (columns, _) = en.kinds(bounds.keys), en.indices(bounds.keys)
        alone = (kinds == en.UPPER) & (bounds.values < 0) & ~np.isin(columns, columns[kinds == en.LOWER])
        for at in np.flatnonzero(alone)[:1]:
            self.reader.warn(
                f"{self.describe(bounds.keys[at])} is negative and its lower bound stays 0, so no value "
                f"fits; add {remedy} if it has no lower bound",
                bounds.lines[at],
            )

    def set_integers(self, marked: KeyedEntries, relax: bool) -> None:
        """The keys of `marked` are columns."""
        integers = marked.take(np.sort(np.unique(marked.keys, return_index=True)[1]))
        if not relax:
            self.integers = integers
        elif len(integers.keys):
            what, line = self._describe_integers(integers), integers.lines[0]
            self.reader.warn(f"relaxed {what} to continuous, within the bounds that the file gives", line)

    def check_integers(self, periods: Ints, is_lp: bool) -> None:
        """`periods` has that of each column. MPS readers disagree on an integer column that has no bounds."""
        integers = self.integers
        if len((late := integers.take(periods[integers.keys] > 0)).keys):
            fault = f"later periods have {self._describe_integers(late)}, but {ONLY_THE_ROOT}; {RELAXING}"
            raise self.reader.error(fault, late.lines[0])
        if is_lp or not len(integers.keys):
            return
        has_lower, has_upper = (
            np.isin(key(k, integers.keys), self.entries.keys) for k in (en.LOWER, en.UPPER)
        )
        if len((bare := integers.take(~has_lower & ~has_upper)).keys):
            self.reader.warn(
                f"no bounds are given for {self._describe_integers(bare)}, so any whole value from 0 up is "
                "allowed; some solvers assume 0 or 1, so add the bound BV for that, or else PL",
                bare.lines[0],
            )

    def _describe_integers(self, integers: KeyedEntries) -> str:
        count, names = len(integers.keys), ", ".join(quote(self.columns.name(at)) for at in integers.keys[:5])
        return f"{count} integer column{'s' * (count > 1)} ({names}{', ...' * (count > 5)})"
