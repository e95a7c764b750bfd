"""Read the core file, which is in MPS format."""

from collections import defaultdict
from functools import partial

import numpy as np

from ooc_solver.io.smps import entries as en
from ooc_solver.io.smps.census import Census
from ooc_solver.io.smps.core import INTEGER_BOUNDS, Core
from ooc_solver.io.smps.entries import EntryList, KeyedEntries, key
from ooc_solver.io.smps.lines import Lines, require
from ooc_solver.io.smps.records import QUADRATIC_SECTIONS, Handler, RunHandler, SectionReader
from ooc_solver.io.smps.syntax import LineError, number, quote
from ooc_solver.runtime.budget import current_budget

_VECTOR_ENTRIES = 20  # a vector's own objects take as much memory as so many entries


def read_core(reader: SectionReader, relax: bool) -> Core:
    return _CoreParser(reader, relax).parse()


class _CoreParser:
    def __init__(self, reader: SectionReader, relax: bool) -> None:
        self.reader, self.relax = reader, relax
        self.core = Core(reader)
        self.objective_name = ""
        self.matrix = EntryList()  # and the costs
        self.costs = self.counted = 0  # costs among its first entries
        self.quadratic = {section: EntryList() for section in sorted(QUADRATIC_SECTIONS)}
        self.vectors: dict[str, dict[str, EntryList]] = defaultdict(lambda: defaultdict(EntryList))
        self.between_markers = False
        self.integers = EntryList()  # their keys are columns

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
        run_handlers: dict[str, RunHandler] = {
            "ROWS": self.row_run,
            "COLUMNS": self.column_run,
            "RHS": partial(self.limits_run, "RHS", en.RHS),
            "RANGES": partial(self.limits_run, "RANGES", en.RANGE),
            "BOUNDS": self.bound_run,
            **{section: partial(self.product_run, section) for section in QUADRATIC_SECTIONS},
        }
        section, reader.before_block = "", self.claim_memory
        for section, words in reader.sections("core", following="TIME"):
            try:
                self.open(section, words)
            except LineError as error:
                raise reader.error(str(error)) from None
            reader.read(handlers.get(section, reader.no_data), run_handlers.get(section))
        self.claim_memory()
        reader.before_block = lambda: None
        if not reader.complete and section in ("NAME", "ROWS", "COLUMNS"):
            raise reader.error(f"the file is cut short: it stops in {section}, with no ENDATA")
        if not core.columns:
            raise reader.error("the model has no columns")
        if self.objective_name and core.objective < 0:
            raise reader.error(f"OBJNAME names {quote(self.objective_name)}, which is not a row of type N")
        self.collect()
        core.set_integers(self.integers.arrays(), self.relax)
        return core

    def claim_memory(self) -> None:
        """For all that the problem will need of what has been read so far."""
        core = self.core
        self.costs += int((self.matrix.arrays().keys[self.counted :] < key(en.LOWER, 0)).sum())
        self.counted = len(self.matrix)
        vectors = sum(
            len(part) + _VECTOR_ENTRIES for named in self.vectors.values() for part in named.values()
        )
        census = Census(
            names=len(core.columns) + len(core.rows),
            name_text=core.columns.text_bytes + core.rows.text_bytes,
            entries=len(self.matrix) - self.costs,
            others=self.costs + vectors + len(self.integers),
            terms=sum(map(len, self.quadratic.values())),
        )
        current_budget().claim("core", census.core_bytes())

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

    def row_run(self, lines: Lines) -> None:
        core = self.core
        require((lines.counts == 2).all())
        senses, names = lines.field(0), lines.field(1)
        require(set(senses) <= set("LGE" if core.objective < 0 else "NLGE"))
        require(len(set(names)) == len(names) and (core.rows.find(names) < 0).all())
        core.rows.extend(names)
        core.senses += "".join(senses).encode()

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
        if self.between_markers and column not in self.integers.keys[-1:]:
            self.integers.append(column, 0, self.reader.line)
        if column == len(core.columns):
            core.columns.add(name)
            if name[0] in "*#":
                self.reader.warn(f"{quote(name)} is read as a column; a comment starts at the margin")
        self.matrix.extend(items, self.reader.line)

    def column_run(self, lines: Lines) -> None:
        core, (lines, places) = self.core, lines.pairs()
        rows, values = core.rows.find_all(lines.field(places)), lines.values(places + 1)
        names = lines.field(0)
        distinct = np.array(list(dict.fromkeys(names)), object)
        core.columns.extend(distinct[core.columns.find(distinct.tolist()) < 0].tolist())
        columns = core.columns.find(names)
        if self.between_markers:
            firsts = np.flatnonzero(np.diff(columns, prepend=-1))
            self.integers.add_arrays(columns[firsts], values[firsts], lines.numbers[firsts])
        keys = core.coefficient_keys(columns, rows)
        self.matrix.add_arrays(*KeyedEntries(keys, values, lines.numbers).take(keys >= 0))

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

    def limits_run(self, section: str, kind: int, lines: Lines) -> None:
        lines, places = lines.pairs()
        keys = self.core.limit_keys(kind, self.core.rows.find_all(lines.field(places)))
        entries = KeyedEntries(keys, lines.values(places + 1), lines.numbers)
        self.vectors[section][_only(lines.field(0))].add_arrays(*entries.take(keys >= 0))

    def lacks_value(self, fields: list[str]) -> bool:
        return not self.core.rows.knows(fields[0]) and self.core.rows.knows(fields[1])

    def bound(self, fields: list[str]) -> None:
        name, column, items = self.core.bound(fields)
        if fields[0].upper() in INTEGER_BOUNDS:
            self.integers.append(column, 0, self.reader.line)
        self.vectors["BOUNDS"][name.casefold()].extend(items, self.reader.line)

    def bound_run(self, lines: Lines) -> None:
        entries = self.core.bounds(lines)
        self.vectors["BOUNDS"][_only(lines.field(1))].add_arrays(*entries)
        whole = lines.take(lines.is_among(0, INTEGER_BOUNDS))
        self.integers.add_arrays(self.core.columns.find(whole.field(2)), np.zeros(len(whole)), whole.numbers)

    def product(self, section: str, fields: list[str]) -> None:
        if len(fields) not in (3, 5):
            raise LineError("expected two columns and a number")
        columns = self.core.columns
        pairs = zip(fields[1::2], fields[2::2], strict=True)
        items = [(key(en.QUADRATIC, columns[fields[0]], columns[other]), number(v)) for other, v in pairs]
        self.quadratic[section].extend(items, self.reader.line)

    def product_run(self, section: str, lines: Lines) -> None:
        lines, places = lines.pairs()
        first, second = (self.core.columns.find_all(lines.field(place)) for place in (0, places))
        values = lines.values(places + 1)
        self.quadratic[section].add_arrays(key(en.QUADRATIC, first, second), values, lines.numbers)

    def collect(self) -> None:
        core, whole = self.core, self.matrix
        for section in ("RHS", "RANGES"):
            whole.add_arrays(*self.vector(section))
        for section in self.quadratic:
            whole.add_arrays(*self.triangle(section))
        whole.add_arrays(*self.final_bounds())
        self.matrix, self.quadratic = EntryList(), {}
        core.entries = self.without_repeats(whole.arrays())
        en.make_infinite(core.entries)
        core.check_finite(core.entries, self.reader)

    def final_bounds(self) -> KeyedEntries:
        bounds = self.vector("BOUNDS")
        bounds.sort()
        bounds = bounds.take(en.last_of_runs(bounds.keys))  # a later bound overrides an earlier one
        self.core.check_negative_uppers(bounds, "an MI bound")
        return bounds

    def without_repeats(self, entries: KeyedEntries) -> KeyedEntries:
        entries.sort()
        keys, values, lines = entries
        last = en.last_of_runs(keys)
        for at in np.flatnonzero(~last[:-1] & (values[:-1] != values[1:])):
            message = f"{self.core.describe(keys[at])} was given another value on line {lines[at]}"
            raise self.reader.error(message, lines[at + 1])
        for at in np.flatnonzero(~last & ~en.is_limit(keys))[:1]:
            message = f"{self.core.describe(keys[at])} repeats line {lines[at]}, and is counted once"
            self.reader.warn(message, lines[at + 1])
        return entries if last.all() else entries.take(last)

    def vector(self, section: str) -> KeyedEntries:
        """Vectors that overlap are alternatives, of which the first counts; others are parts of one."""
        self.core.vector_names[section] = set(self.vectors[section]) - {""}
        parts = [part.arrays() for part in self.vectors.pop(section).values() if part]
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


def _only(names: list[str]) -> str:
    """The one vector that a run of lines names."""
    require(len(set(names)) == 1)
    return names[0].casefold()
