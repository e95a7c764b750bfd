"""Which number of the core a line of the stoch file means."""

import numpy as np

from ooc_solver.arrays import Ints
from ooc_solver.io.smps import entries as en
from ooc_solver.io.smps.core import BOUNDS, INTEGER_BOUNDS, Core, Items
from ooc_solver.io.smps.entries import KeyedEntries, key
from ooc_solver.io.smps.lines import Lines, require
from ooc_solver.io.smps.records import SectionReader
from ooc_solver.io.smps.syntax import LineError, is_number, number, quote

_RANGE_NAMES = ("range", "ranges", "rng")
_BOUND_TYPES = BOUNDS.keys() - INTEGER_BOUNDS


class Targets:
    def __init__(self, reader: SectionReader, core: Core) -> None:
        self.reader, self.core = reader, core
        self.vector_kinds: dict[str, int] = {}

    def entries(self, lines: Lines) -> KeyedEntries:
        """The `items` of many lines of the usual forms, in their order."""
        is_bound = lines.is_among(0, _BOUND_TYPES)
        require((self.core.columns.find(lines.take(is_bound).field(0)) < 0).all())
        pairs, places = lines.take(~is_bound).pairs()
        keys = self.keys(pairs, places)
        entries = KeyedEntries(keys, pairs.values(places + 1), pairs.numbers).take(keys >= 0)
        if not is_bound.any():
            return entries
        entries = KeyedEntries.join([entries, self.core.bounds(lines.take(is_bound))])
        return entries.take(np.argsort(entries.lines, kind="stable"))

    def keys(self, lines: Lines, places: Ints | int) -> Ints:
        """Of a column or a vector that has been seen, and a row. Free rows give -1."""
        core, firsts = self.core, lines.field(0)
        rows, names = core.rows.find_all(lines.field(places)), set(firsts)
        require(not any(name.upper() in _BOUND_TYPES for name in names))
        columns = core.columns.find(firsts)
        keys, is_known = core.coefficient_keys(columns.clip(min=0), rows), columns >= 0
        for name in names & self.vector_kinds.keys():
            if kind := self.vector_kinds[name]:
                chosen = lines.words[lines.firsts] == name
                keys[chosen], is_known[chosen] = core.limit_keys(kind, rows[chosen]), True
        require(is_known.all())
        return keys

    def is_bound(self, fields: list[str]) -> bool:
        if fields[0].upper() not in _BOUND_TYPES:
            return False
        return not (fields[0] in self.core.columns and len(fields) > 2 and fields[1] in self.core.rows)

    def items(self, fields: list[str]) -> Items:
        """The entries of `column row value [row value]`, the same for RHS or RANGES, or a bound."""
        if len(fields[0]) == 2 and self.is_bound(fields):
            return self.core.bound(fields)[2]
        if len(fields) in (2, 4) and self.core.rows.knows(fields[0]) and is_number(fields[1]):
            fields = ["", *fields]  # fixed format leaves the name of the right-hand side blank
        if len(fields) not in (3, 5):
            raise LineError("expected a column or RHS, then one or two pairs of a row and a number")
        items = self.pair(fields[0], fields[1], number(fields[2]))
        return items + self.pair(fields[0], fields[3], number(fields[4])) if len(fields) == 5 else items

    def pair(self, first: str, second: str, value: float) -> Items:
        core = self.core
        if first not in core.columns and (kind := self.vector_kind(first, second)):
            return core.limit(kind, core.rows[second], value)
        column = core.columns[first]
        if core.is_quadratic and second not in core.rows and core.columns.knows(second):
            other = core.columns[second]
            return [(key(en.QUADRATIC, max(column, other), min(column, other)), value)]
        if second.casefold() in core.vector_names["BOUNDS"] and not core.rows.knows(second):
            return core.only_bound(column, value)  # as mpi-sppy writes it
        return core.coefficient(column, core.rows[second], value)

    def vector_kind(self, name: str, row: str) -> int:
        """RHS or RANGE if the name stands for one of them, else 0."""
        if name not in self.vector_kinds:
            core, folded = self.core, name.casefold()
            if folded in core.vector_names["RHS"]:
                kind = en.RHS
            elif folded in core.vector_names["RANGES"]:
                kind = en.RANGE
            elif core.columns.knows(name):
                kind = 0
            elif folded in _RANGE_NAMES:
                kind = en.RANGE
            elif folded.rstrip("0123456789") in ("rhs", "right") or not name:
                kind = en.RHS
            elif not core.vector_names["RHS"] and core.rows.knows(row):
                self.reader.warn(f"{quote(name)} is not a column, and is taken for the right-hand side")
                kind = en.RHS
            else:
                return 0
            self.vector_kinds[name] = kind
        return self.vector_kinds[name]
