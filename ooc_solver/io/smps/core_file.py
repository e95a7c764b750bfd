"""Read the core file, which is in MPS format."""

from collections import defaultdict
from functools import partial

import numpy as np

from ooc_solver.io.smps import entries as en
from ooc_solver.io.smps.core import INTEGER_BOUNDS, Core
from ooc_solver.io.smps.entries import EntryList, KeyedEntries, key
from ooc_solver.io.smps.records import QUADRATIC_SECTIONS, Handler, LineError, SectionReader, number, quote


def read_core(reader: SectionReader, relax: bool) -> Core:
    return _CoreParser(reader, relax).parse()


class _CoreParser:
    def __init__(self, reader: SectionReader, relax: bool) -> None:
        self.reader, self.relax = reader, relax
        self.core = Core(reader)
        self.objective_name = ""
        self.matrix = EntryList()
        self.quadratic = {section: EntryList() for section in sorted(QUADRATIC_SECTIONS)}
        self.vectors: dict[str, dict[str, EntryList]] = defaultdict(lambda: defaultdict(EntryList))
        self.between_markers = False
        self.integers: dict[int, int] = {}  # column: line

    def parse(self) -> Core:
        core, reader = self.core, self.reader
        handlers: dict[str, Handler] = {
            "OBJSENSE": self.sense,
            "OBJSENS": self.sense,
            "OBJNAME": self.name_objective,
            "ROWS": self.row,
            "COLUMNS": self.column,
            "RHS": partial(self.limits, "RHS", en.RHS),
            "RANGES": partial(self.limits, "RANGES", en.RANGE),
            "BOUNDS": self.bound,
            **{section: partial(self.product, section) for section in QUADRATIC_SECTIONS},
        }
        section = ""
        for section, words in reader.sections("core", following="TIME"):
            try:
                self.open(section, words)
            except LineError as error:
                raise reader.error(str(error)) from None
            reader.read(handlers.get(section, reader.no_data))
        if not reader.complete and section in ("NAME", "ROWS", "COLUMNS"):
            raise reader.error(f"the file is cut short: it stops in {section}, with no ENDATA")
        if not core.columns:
            raise reader.error("the model has no columns")
        if self.objective_name and core.objective < 0:
            raise reader.error(f"OBJNAME names {quote(self.objective_name)}, which is not a row of type N")
        self.collect()
        self.report_integers()
        return core

    def open(self, section: str, words: list[str]) -> None:
        core = self.core
        if section == "NAME":
            core.name = " ".join(words)
        elif section in ("OBJSENSE", "OBJSENS") and words:
            self.sense(words)
        elif section == "OBJNAME" and words:
            self.name_objective(words)
        elif section == "QSECTION" and words and core.rows[" ".join(words)] != core.objective:
            raise LineError(f"QSECTION for row {quote(words[0])}: quadratic constraints are not supported")
        core.is_quadratic |= section in QUADRATIC_SECTIONS

    def sense(self, fields: list[str]) -> None:
        word = " ".join(fields).upper()
        if word not in ("MIN", "MINIMIZE", "MINIMISE", "MAX", "MAXIMIZE", "MAXIMISE"):
            raise LineError(f"expected MIN or MAX, found {quote(' '.join(fields))}")
        self.core.maximize = word.startswith("MAX")

    def name_objective(self, fields: list[str]) -> None:
        if self.core.rows:
            raise LineError("OBJNAME must come before ROWS")
        self.objective_name = " ".join(fields)

    def row(self, fields: list[str]) -> None:
        core, sense = self.core, fields[0].upper()
        if len(fields) != 2 or sense not in ("N", "L", "G", "E"):
            raise LineError("expected a row's type (N, L, G or E) and its name")
        row = core.rows.add(fields[1])
        core.senses.append(ord(sense))
        if sense == "N" and core.objective < 0 and self.objective_name in ("", fields[1]):
            core.objective = row

    def column(self, fields: list[str]) -> None:
        core = self.core
        if len(fields) > 1 and fields[-2] not in core.rows and fields[-2].strip("'\"").upper() == "MARKER":
            return self.marker(fields[-1].strip("'\"").upper())
        if len(fields) not in (3, 5):
            raise LineError("expected a column, then one or two pairs of a row and a number")
        name = fields[0]
        column = core.columns.get(name, len(core.columns))
        items = core.coefficient(column, core.rows[fields[1]], number(fields[2]))
        if len(fields) == 5:
            items += core.coefficient(column, core.rows[fields[3]], number(fields[4]))
        if column == len(core.columns):
            core.columns.add(name)
            if name[0] in "*#":
                self.reader.warn(f"{quote(name)} is read as a column; a comment starts at the margin")
        if self.between_markers:
            self.integers.setdefault(column, self.reader.line)
        self.matrix.extend(items, self.reader.line)

    def marker(self, word: str) -> None:
        if word not in ("INTORG", "INTEND"):
            raise LineError(f"the marker {quote(word)} is not supported")
        self.between_markers = word == "INTORG"

    def limits(self, section: str, kind: int, fields: list[str]) -> None:
        core, named = self.core, len(fields) % 2
        if not 2 <= len(fields) <= 5 or (not named and self.lacks_value(fields)):
            raise LineError("expected a vector's name, then one or two pairs of a row and a number")
        items = []
        for row, value in zip(fields[named::2], fields[named + 1 :: 2], strict=True):
            items += core.limit(kind, core.rows[row], number(value))
        self.vectors[section][fields[0].casefold() if named else ""].extend(items, self.reader.line)

    def lacks_value(self, fields: list[str]) -> bool:
        return not self.core.rows.knows(fields[0]) and self.core.rows.knows(fields[1])

    def bound(self, fields: list[str]) -> None:
        name, column, items = self.core.bound(fields)
        if fields[0].upper() in INTEGER_BOUNDS:
            self.integers.setdefault(column, self.reader.line)
        self.vectors["BOUNDS"][name.casefold()].extend(items, self.reader.line)

    def product(self, section: str, fields: list[str]) -> None:
        if len(fields) not in (3, 5):
            raise LineError("expected two columns and a number")
        columns = self.core.columns
        pairs = zip(fields[1::2], fields[2::2], strict=True)
        items = [(key(en.QUADRATIC, columns[fields[0]], columns[other]), number(v)) for other, v in pairs]
        self.quadratic[section].extend(items, self.reader.line)

    def collect(self) -> None:
        core = self.core
        parts = [self.matrix.arrays(), self.vector("RHS"), self.vector("RANGES")]
        parts += [self.triangle(section) for section in self.quadratic]
        bounds = self.vector("BOUNDS").sorted()
        bounds = bounds.take(en.last_of_runs(bounds.keys))  # a later bound overrides an earlier one
        self.check_negative_uppers(bounds)
        core.entries = self.without_repeats(KeyedEntries.join([*parts, bounds]))
        en.make_infinite(core.entries)
        core.check_finite(core.entries, self.reader)

    def without_repeats(self, entries: KeyedEntries) -> KeyedEntries:
        keys, values, lines = entries = entries.sorted()
        last = en.last_of_runs(keys)
        for at in np.flatnonzero(~last[:-1] & (values[:-1] != values[1:])):
            message = f"{self.core.describe(keys[at])} was given another value on line {lines[at]}"
            raise self.reader.error(message, lines[at + 1])
        for at in np.flatnonzero(~last & ~en.is_limit(keys))[:1]:
            message = f"{self.core.describe(keys[at])} repeats line {lines[at]}, and is counted once"
            self.reader.warn(message, lines[at + 1])
        return entries.take(last)

    def vector(self, section: str) -> KeyedEntries:
        """Vectors that overlap are alternatives, of which the first counts; others are parts of one."""
        self.core.vector_names[section] = set(self.vectors[section]) - {""}
        parts = [part.arrays() for part in self.vectors[section].values() if part]
        if len(parts) < 2:
            return parts[0] if parts else EntryList().arrays()
        whole = KeyedEntries.join(parts)
        overlap = sum(len(np.unique(part.keys)) for part in parts) > len(np.unique(whole.keys))
        outcome = "only the first is used" if overlap else "they do not overlap, so all are used"
        self.reader.warn(f"{section} holds {len(parts)} vectors; {outcome}", parts[1].lines[0])
        return parts[0] if overlap else whole

    def triangle(self, section: str) -> KeyedEntries:
        """The lower triangle. QMATRIX lists both, QUADOBJ one, and QSECTION either."""
        keys, values, lines = self.without_repeats(self.quadratic[section].arrays())
        first, second = en.indices(keys)
        lower = key(en.QUADRATIC, np.maximum(first, second), np.minimum(first, second))
        if section == "QUADOBJ" or not len(keys):
            return KeyedEntries(lower, values, lines)
        lower, one, inverse, counts = np.unique(lower, True, True, True)
        shares = counts[inverse] if section == "QSECTION" else np.where(first == second, 1, 2)
        with np.errstate(invalid="ignore"):
            means = np.bincount(inverse, values / shares).astype(float)
        for at in np.flatnonzero(~np.isclose(values, means[inverse], atol=0))[:1]:
            what = self.core.describe(keys[at])
            self.reader.warn(f"{section} is not symmetric in {what}; the mean is used", lines[at])
        return KeyedEntries(lower, means, lines[one])

    def check_negative_uppers(self, bounds: KeyedEntries) -> None:
        kinds, (columns, _) = en.kinds(bounds.keys), en.indices(bounds.keys)
        alone = (kinds == en.UPPER) & (bounds.values < 0) & ~np.isin(columns, columns[kinds == en.LOWER])
        for at in np.flatnonzero(alone)[:1]:
            self.reader.warn(
                f"{self.core.describe(bounds.keys[at])} is negative and its lower bound stays 0, so no value "
                "fits; add an MI bound if it has no lower bound",
                bounds.lines[at],
            )

    def report_integers(self) -> None:
        if not self.integers:
            return
        count, line = len(self.integers), min(self.integers.values())
        names = ", ".join(quote(self.core.columns.name(column)) for column in list(self.integers)[:5])
        what = f"{count} integer column{'s' * (count > 1)} ({names}{', ...' * (count > 5)})"
        if not self.relax:
            raise self.reader.error(f"the model has {what}; --relax solves the continuous relaxation", line)
        self.reader.warn(f"relaxed {what} to continuous, within the bounds that the file gives", line)
