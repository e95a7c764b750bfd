"""Make a core of a file in the LP format. Columns are numbered as they are first mentioned."""

import math

import numpy as np

from ooc_solver.io.lp import LpBatch, LpParser, Role, Row
from ooc_solver.io.smps import entries as en
from ooc_solver.io.smps.census import Census
from ooc_solver.io.smps.core import Core
from ooc_solver.io.smps.entries import EntryList, KeyedEntries, key
from ooc_solver.io.smps.periods import Periods
from ooc_solver.io.smps.records import SectionReader
from ooc_solver.io.smps.syntax import LineError, quote
from ooc_solver.runtime.budget import current_budget

_SENSES = {"<=": "L", ">=": "G", "=": "E"}
_KINDS = {Role.COST: en.COST, Role.LOWER: en.LOWER, Role.UPPER: en.UPPER}


def read_lp_core(reader: SectionReader, relax: bool) -> Core:
    """`reader` only names the file in messages."""
    parser, builder = LpParser(reader.path), _CoreBuilder(Core(reader))
    for batch in parser.batches():
        builder.add(batch)
    return builder.finish(parser, relax)


def check_periods(core: Core, periods: Periods) -> None:
    """The format has no list of columns, so the order that an implicit time file relies on may be chance.

    A column that the objective leaves out comes after all that it has, and so falls in a late period.
    """
    keys = core.entries.keys
    is_doubtful = periods.of_columns > 0
    is_doubtful[en.indices(keys[en.of_kind(keys, en.COST)])[0]] = False
    for column in np.flatnonzero(is_doubtful)[:1].tolist() if periods.is_implicit else ():
        core.reader.warn(
            f"{quote(core.columns.name(column))} is not in the objective, and is put in "
            f"{periods.describe(periods.of_columns[column])} by where it is first mentioned; "
            "an explicit time file leaves no doubt",
            1,
        )


class _CoreBuilder:
    def __init__(self, core: Core) -> None:
        self.core, self.census = core, Census()
        self.summed = EntryList()  # all but the bounds
        self.bounds, self.integers, self.binaries = EntryList(), EntryList(), EntryList()

    def add(self, batch: LpBatch) -> None:
        core, census = self.core, self.census
        if batch.mentions:
            self.add_mentions(batch)
        self.add_rows(batch.rows)
        census.add_lp_numbers(batch)
        census.names = len(core.columns) + len(core.rows)
        census.name_text = core.columns.text_bytes + core.rows.text_bytes
        current_budget().claim("core", census.core_bytes())

    def add_mentions(self, batch: LpBatch) -> None:
        names, *others = zip(*batch.mentions, strict=True)
        roles, values, lines = map(np.array, others)
        distinct, index = np.array(list(dict.fromkeys(names)), object), self.core.columns
        index.extend(distinct[index.find(distinct.tolist()) < 0].tolist())
        columns = index.find(names)
        keys = key(en.MATRIX, columns, roles.clip(0))
        for role, kind in _KINDS.items():
            keys[roles == role] = key(kind, columns[roles == role])
        products = np.flatnonzero(roles == Role.FACTOR)
        first, second = columns[products], columns[products + 1]
        keys[products] = key(en.QUADRATIC, np.maximum(first, second), np.minimum(first, second))
        with np.errstate(over="ignore"):
            values[products[first == second]] *= 2  # the core holds Q of x'Qx / 2
        entries, marked = KeyedEntries(keys, values, lines), KeyedEntries(columns, values, lines)
        self.summed.add_arrays(*entries.take((roles >= 0) | np.isin(roles, (Role.COST, Role.FACTOR))))
        self.bounds.add_arrays(*entries.take(np.isin(roles, (Role.LOWER, Role.UPPER))))
        self.integers.add_arrays(*marked.take(np.isin(roles, (Role.GENERAL, Role.BINARY))))
        self.binaries.add_arrays(*marked.take(roles == Role.BINARY))

    def add_rows(self, rows: list[Row]) -> None:
        core = self.core
        for row in rows:
            try:
                number = core.rows.add(row.name or f"row {len(core.rows) + 1}")
            except LineError as error:
                raise core.reader.error(str(error), row.line) from None
            sense, limit, width = self.sides(row)
            core.senses.append(ord(sense))
            self.summed.append(key(en.RHS, number), limit, row.line)
            if width < math.inf:
                self.summed.append(key(en.RANGE, number), width, row.line)

    def sides(self, row: Row) -> tuple[str, float, float]:
        """The row's type, right-hand side and range, as MPS has them."""
        sense, limit, left = _SENSES[row.relation], row.limit, row.left_limit
        if left is None:
            return sense, limit, math.inf
        lower, upper = (left, limit) if sense == "L" else (limit, left)
        if lower > upper or lower >= en.INFINITY or upper <= -en.INFINITY:
            raise self.core.reader.error("no value lies between the limits of this range", row.line)
        if abs(limit) > 1e3 * max(abs(left), 1):  # the left limit would lose digits as a difference
            sense, limit = "G" if sense == "L" else "L", left
        return sense, limit, upper - lower if max(-lower, upper) < en.INFINITY else math.inf

    def final_bounds(self) -> KeyedEntries:
        """A later bound overrides an earlier one, and a binary column keeps what is left of [0, 1]."""
        columns, _, lines = self.binaries.arrays()
        given, self.bounds = self.bounds.arrays(), EntryList()
        unit = [
            KeyedEntries(key(en.LOWER, columns), np.zeros(len(columns)), lines),
            KeyedEntries(key(en.UPPER, columns), np.ones(len(columns)), lines),
        ]
        bounds = KeyedEntries.join([*unit, given])
        bounds.sort()
        keys, values, _ = bounds = bounds.take(en.last_of_runs(bounds.keys))
        for side, tighter in zip(unit, (np.maximum, np.minimum), strict=True):
            places = np.searchsorted(keys, side.keys)
            values[places] = tighter(values[places], side.values)
        self.core.check_negative_uppers(bounds, "a lower bound of -inf")
        return bounds

    def finish(self, parser: LpParser, relax: bool) -> Core:
        core, line = self.core, parser.objective_line
        if not core.columns:
            raise core.reader.error("the model has no columns", line)
        core.maximize, core.is_quadratic = parser.maximize, parser.divisor is not None
        name = parser.objective_name or "obj"
        core.objective = core.rows.add(f"objective {name}" if name in core.rows else name)
        core.senses.append(ord("N"))
        core.vector_names["RHS"] = {"rhs"}
        if parser.constant:
            self.summed.append(key(en.CONSTANT, 0), -parser.constant, line)
        self.summed.add_arrays(*self.final_bounds())
        entries, self.summed = self.summed.arrays(), EntryList()
        core.entries = _summed(entries)
        core.entries.values[en.of_kind(core.entries.keys, en.QUADRATIC)] /= parser.divisor or 1.0
        en.make_infinite(core.entries)
        core.check_finite(core.entries, core.reader)
        core.set_integers(self.integers.arrays(), relax)
        return core


def _summed(entries: KeyedEntries) -> KeyedEntries:
    """Terms of one column add up, unlike the repeated entries of an MPS file."""
    entries.sort()
    last = en.last_of_runs(entries.keys)
    if last.all():
        return entries
    with np.errstate(all="ignore"):  # what is not finite is refused later, by name
        sums = np.add.reduceat(entries.values, np.flatnonzero(np.roll(last, 1)))
    return KeyedEntries(entries.keys[last], sums, entries.lines[last])
