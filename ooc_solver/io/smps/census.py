"""What files will take in memory, from counts alone. A refusal counts them in a pass of its own."""

import zlib
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from ooc_solver.errors import BudgetError, InputError
from ooc_solver.io.lp import LpBatch, LpParser, Role, is_lp_file
from ooc_solver.io.smps.lines import Lines
from ooc_solver.io.smps.records import QUADRATIC_SECTIONS, SectionReader
from ooc_solver.runtime.budget import Budget, ClassCounts, Counts

_SAMPLED = 64  # the columns of an LP file are counted from one name in so many


@dataclass
class Census:
    """The bytes for each item are peaks, as measured."""

    names: int = 0  # of columns and rows
    name_text: int = 0
    entries: int = 0  # of the matrix
    others: int = 0  # costs, limits and bounds
    terms: int = 0  # quadratic
    periods: int = 0
    outcomes: int = 0
    outcome_text: int = 0
    nodes: int = 0
    laws: int = 0
    keys: int = 0  # numbers that are random

    def add_lp_numbers(self, batch: LpBatch) -> None:
        roles = [role for _, role, _, _ in batch.mentions]
        entries, terms = sum(role >= 0 for role in roles), roles.count(Role.FACTOR)
        self.entries += entries
        self.terms += terms
        self.others += len(roles) - entries - 2 * terms + 2 * roles.count(Role.BINARY)
        self.others += sum(1 + (row.left_limit is not None) for row in batch.rows)

    def core_bytes(self) -> int:
        numbers = 66 * self.entries + 34 * self.others + 200 * self.terms
        return 60 * self.names + 3 * self.name_text + numbers

    def stoch_bytes(self) -> int:
        tree = 220 * self.outcomes + self.outcome_text + 20 * self.nodes + 8000 * self.periods
        return tree + 2000 * self.laws + 200 * self.keys


def refusal(budget: Budget, paths: Sequence[Path]) -> BudgetError:
    counter = _Counter()
    for path in paths:
        (counter.count_lp if is_lp_file(path) else counter.count)(path)
    found = counter.census
    found.nodes = found.outcomes * max(found.periods - 1, 1) * counter.has_scenarios
    found.keys = min(counter.changes, found.entries + found.terms + 3 * found.names)
    resident = 16 * (found.entries + found.terms + found.outcomes + found.nodes + found.keys)
    resident += 24 * found.names + found.name_text + 1000 * found.laws
    whole = ClassCounts(found.entries + found.terms, found.names - counter.rows, counter.rows)
    counts = Counts([whole, *[ClassCounts(0, 0, 0)] * found.periods])
    return budget.refusal(str(paths[0]), found.core_bytes() + found.stoch_bytes(), resident, counts)


class _Counter:
    def __init__(self) -> None:
        self.census, self.changes, self.has_scenarios = Census(), 0, False
        self.rows = 0
        self._section, self._objective, self._last = "", "", ""

    def count(self, path: Path) -> None:
        """A fault in the file is left for the reader to name, once it has the memory."""
        with closing(SectionReader(path)) as reader, suppress(InputError):
            reader.read(reader.no_data)
            while reader.header:
                if not (self._section == "PERIODS" and reader.keyword in ("ROWS", "COLUMNS", "COLS")):
                    self._section = reader.keyword
                reader.read(lambda fields: self._add(Lines.single(fields)), self._add)

    def count_lp(self, path: Path) -> None:
        census, sample = self.census, set[str]()
        with suppress(InputError):
            for batch in LpParser(path).batches():
                census.add_lp_numbers(batch)
                census.names += len(batch.rows)
                self.rows += len(batch.rows)
                census.name_text += sum(1 + len(row.name or "row 1000000") for row in batch.rows)
                names = {mention[0] for mention in batch.mentions}
                sample.update(name for name in names if zlib.crc32(name.encode()) % _SAMPLED == 0)
        census.names += _SAMPLED * len(sample)
        census.name_text += _SAMPLED * sum(1 + len(name) for name in sample)

    def _add(self, lines: Lines) -> None:
        census, section = self.census, self._section
        pairs = int((lines.counts // 2).sum())
        if section == "ROWS":
            census.names, self.rows = census.names + len(lines), self.rows + len(lines)
            census.name_text += len(lines) + sum(map(len, lines.field(lines.counts - 1)))
            if not self._objective and len(free := lines.take(lines.is_among(0, ["N"]))):
                self._objective = free.fields(0)[-1].upper()
        elif section == "COLUMNS":
            names = self._new(lines.field(0))
            census.names += len(names)
            census.name_text += len(names) + sum(map(len, names))
            costs = sum(lines.take(lines.counts > at).is_among(at, [self._objective]).sum() for at in (1, 3))
            census.entries += pairs - int(costs)
            census.others += int(costs)
        elif section in ("RHS", "RANGES", "BOUNDS"):
            census.others += pairs
        elif section in QUADRATIC_SECTIONS:
            census.terms += pairs
        elif section == "PERIODS":
            census.periods += int((lines.counts != 2).sum())
        elif section == "INDEP":
            census.outcomes += len(lines)
            lines = lines.take(lines.counts > 2)
            targets = map(" ".join, zip(lines.field(0), lines.field(1), strict=True))
            census.laws += len(self._new(list(dict.fromkeys(targets))))
            self.changes = max(self.changes, census.laws)
        elif section in ("BLOCKS", "SCENARIOS"):
            names = lines.take(lines.is_among(0, ("BL", "SC")) & (lines.counts > 1)).field(1)
            census.outcomes += len(names)
            self.changes += pairs
            if section == "SCENARIOS":
                census.outcome_text += len(names) + sum(map(len, names))
                self.has_scenarios = True
            else:
                census.laws += len(self._new(list(dict.fromkeys(names))))

    def _new(self, names: list[str]) -> list[str]:
        """The names that differ from the one before."""
        changes = [name for name, _ in groupby([self._last, *names])]
        self._last = changes[-1]
        return changes[1:]
