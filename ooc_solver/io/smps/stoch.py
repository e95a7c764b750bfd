"""The stoch file, read as a list of outcomes that each change some numbers of the core."""

from array import array
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.io.smps import entries as en
from ooc_solver.io.smps.core import BOUNDS, INTEGER_BOUNDS, Core, Items
from ooc_solver.io.smps.entries import EntryList, KeyedEntries, key
from ooc_solver.io.smps.periods import Periods
from ooc_solver.io.smps.records import LineError, NameIndex, SectionReader, is_number, number, quote

SAMPLE = "draw a tree from it with `import --sample N`"
CONTINUOUS = ("UNIFORM", "NORMAL", "LOGNORM", "GAMMA", "BETA")

_MODES = ("REPLACE", "ADD", "MULTIPLY")
_RANGE_NAMES = ("range", "ranges", "rng")


class Continuous(NamedTuple):
    distribution: str
    parameters: tuple[float, float]
    mode: str


@dataclass(frozen=True)
class Stoch:
    """Outcome 0 is the core itself. The others are scenarios, or realisations of independent laws."""

    reader: SectionReader
    names: list[str]  # of the laws or the scenarios, for messages
    is_scenarios: bool
    # For each entry, sorted by key and then outcome, with ADD and MULTIPLY applied:
    entries: KeyedEntries
    outcomes: Ints
    continuous: dict[int, Continuous]  # by law; each has one outcome, which only names its entries
    # For each outcome:
    subjects: Ints  # its place in `names`
    parents: Ints  # the earlier outcome whose values it inherits
    periods: Ints  # when it is revealed, or -1 if the file does not say
    probabilities: Floats
    lines: Ints


def no_stoch(reader: SectionReader, core: Core, periods: Periods) -> Stoch:
    return _StochParser(reader, core, periods).finish()


def read_stoch(reader: SectionReader, core: Core, periods: Periods, is_sampled: bool = False) -> Stoch:
    parser = _StochParser(reader, core, periods)
    handlers = {"INDEP": parser.independent, "BLOCKS": parser.block, "SCENARIOS": parser.scenario}
    for section, words in reader.sections("stoch"):
        if section in handlers:
            parser.open(section, [word.upper() for word in words], is_sampled)
            reader.read(handlers[section])
    if not reader.complete:
        parser.check_last_outcome()
    return parser.finish()


class _StochParser:
    def __init__(self, reader: SectionReader, core: Core, periods: Periods) -> None:
        self.reader, self.core, self.time = reader, core, periods
        self.sections: set[str] = set()
        self.mode, self.distribution = 0, ""
        self.continuous: dict[int, Continuous] = {}
        self.is_open = False  # whether a BL or SC line has come in this section
        self.names: list[str] = []
        self.laws: dict[tuple[object, int], int] = {}  # the first outcome, by identity and period
        self.scenarios = NameIndex("scenario")
        self.vector_kinds: dict[str, int] = {}
        self.known: dict[tuple[str, str], int] = {}  # keys by their two names, which most lines repeat
        self.subjects, self.parents, self.periods = array("i", [-1]), array("i", [0]), array("i", [0])
        self.lines, self.modes, self.starts = array("I", [0]), array("b", [0]), array("q", [0])
        self.probabilities = array("d", [0.0])
        self.entries = EntryList()

    def open(self, section: str, words: list[str], is_sampled: bool) -> None:
        self.distribution = next((word for word in words if word in CONTINUOUS and section == "INDEP"), "")
        if self.distribution and not is_sampled:
            raise self.reader.error(f"INDEP {quote(self.distribution)} is not discrete; {SAMPLE}")
        known = ("DISCRETE", self.distribution, *_MODES)
        for word in words:
            if word not in known and not word.isdigit():  # some files give a count
                raise self.reader.error(
                    f"{section} {quote(word)} is not supported: only DISCRETE distributions are, and in "
                    f"INDEP {', '.join(CONTINUOUS)}, with REPLACE, ADD or MULTIPLY"
                )
        self.sections.add(section)
        if "SCENARIOS" in self.sections and len(self.sections) > 1:
            raise self.reader.error("SCENARIOS cannot be mixed with INDEP or BLOCKS")
        self.mode = next((_MODES.index(word) for word in words if word in _MODES), 0)
        self.is_open = False

    def independent(self, fields: list[str]) -> None:
        if len(fields) < 4:
            raise LineError("expected a column or RHS, a row, a value, an optional period and a probability")
        probability, period, change = _probability(fields[-1]), -1, fields[:-1]
        is_bound = self.is_bound(fields)
        if len(fields) > 5 or (len(fields) == 5 and not (is_bound and self.core.columns.knows(fields[2]))):
            period, change = self.time.names[fields[-2]], fields[:-2]
        if len(change) > 3 + is_bound:
            raise LineError("too many fields: INDEP takes one value on a line")
        items = self.items(change)
        identity = tuple(item for item, _ in items) if items else tuple(change[:-1])
        name = "" if (identity, period) in self.laws else self.law_name(items, change)
        if not name and (self.distribution or self.subjects[self.laws[identity, period]] in self.continuous):
            raise LineError(f"{self.law_name(items, change)} already has a distribution")
        if self.distribution:
            parameters = _parameters(self.distribution, number(change[-1]), probability)
            self.continuous[len(self.names)] = Continuous(self.distribution, parameters, _MODES[self.mode])
            items, probability = [(item, 1.0) for item, _ in items], 1.0
        self.realisation(identity, name, period, probability)
        self.entries.extend(items, self.reader.line)

    def law_name(self, items: Items, fields: list[str]) -> str:
        return self.core.describe(items[0][0]) if items else quote(" ".join(fields[:-1]))

    def block(self, fields: list[str]) -> None:
        if not self.opens("BL", fields):
            return self.change(fields, "BL")
        if len(fields) not in (3, 4) or (len(fields) == 3 and not is_number(fields[2])):
            raise LineError("expected BL, the block's name, its period and a probability")
        period = self.time.names[fields[2]] if len(fields) == 4 else -1
        self.realisation(fields[1], f"block {quote(fields[1])}", period, _probability(fields[-1]))

    def scenario(self, fields: list[str]) -> None:
        if not self.opens("SC", fields):
            return self.change(fields, "SC")
        if len(fields) != 5:
            raise LineError("expected SC, the scenario's name, its parent, a probability and a period")
        name, above = fields[1].strip("'\""), fields[2].strip("'\"")
        is_root = above.upper() == "ROOT" and (above not in self.scenarios or above != fields[2])
        parent = 0 if is_root else self.scenarios[above] + 1
        probability, period = _probability(fields[3]), self.time.names[fields[4]]
        self.scenarios.add(name)
        self.names.append(f"scenario {quote(name)}")
        self.outcome(len(self.names) - 1, parent, period, probability)

    def opens(self, code: str, fields: list[str]) -> bool:
        """Whether this is a BL or SC line, rather than an entry of a column with that name."""
        if fields[0].upper() != code:
            return False
        if fields[0] in self.core.columns:
            with suppress(LineError):
                self.items(fields)
                return False
        return True

    def realisation(self, identity: object, name: str, period: int, probability: float) -> None:
        first = self.laws.get((identity, period), 0)
        if not first:
            self.laws[identity, period] = len(self.parents)
            self.names.append(name)
        self.outcome(self.subjects[first] if first else len(self.names) - 1, first, period, probability)

    def outcome(self, subject: int, parent: int, period: int, probability: float) -> None:
        self.subjects.append(subject)
        self.parents.append(parent)
        self.periods.append(period)
        self.probabilities.append(probability)
        self.lines.append(self.reader.line)
        self.modes.append(self.mode)
        self.starts.append(len(self.entries))
        self.is_open = True

    def change(self, fields: list[str], code: str) -> None:
        if not self.is_open:
            raise LineError(f"expected a line that starts with {code} before any values")
        if len(fields) == 3 and (item := self.known.get((fields[0], fields[1]))) is not None:
            return self.entries.append(item, number(fields[2]), self.reader.line)
        items = self.items(fields)
        if len(fields) == 3 and len(items) == 1 and not self.is_bound(fields):
            self.known[fields[0], fields[1]] = items[0][0]
        self.entries.extend(items, self.reader.line)

    def is_bound(self, fields: list[str]) -> bool:
        if fields[0].upper() not in BOUNDS or fields[0].upper() in INTEGER_BOUNDS:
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

    def check_last_outcome(self) -> None:
        """With no ENDATA, a last outcome that is shorter than all of its kind has lost lines."""
        sizes = np.diff(self.starts, append=len(self.entries))[1:]
        kinds = np.asarray(self.periods if self.scenarios else self.subjects)[1:]
        peers = sizes[:-1][kinds[:-1] == kinds[-1:]]
        if not len(sizes) or sizes[-1] < (peers.min() if len(peers) else 1):
            raise self.reader.error("the file is cut short: values are missing, and there is no ENDATA")

    def finish(self) -> Stoch:
        sizes = np.diff(self.starts, append=len(self.entries))
        outcomes = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        entries = self.entries.arrays()
        self.apply_modes(entries, np.repeat(self.modes, sizes))
        self.core.check_finite(entries, self.reader)
        self.time.check_order(self.core, entries, self.reader)
        order = np.argsort(entries.keys, kind="stable")
        for column in (*entries, outcomes):
            column[:] = column[order]  # in place, as the entries may be many
        last = en.last_of_runs(entries.keys, outcomes)
        if not last.all():
            self.report_repeats(entries, np.flatnonzero(~last))
            entries, outcomes = entries.take(last), outcomes[last]
        columns = (self.subjects, self.parents, self.periods, self.probabilities, self.lines)
        by_outcome: Any = map(np.asarray, columns)
        is_scenarios = bool(self.scenarios)
        return Stoch(self.reader, self.names, is_scenarios, entries, outcomes, self.continuous, *by_outcome)

    def apply_modes(self, entries: KeyedEntries, modes: Ints) -> None:
        keys, values, _ = entries
        for mode, operation in ((1, np.add), (2, np.multiply)):
            chosen = modes == mode
            with np.errstate(all="ignore"):
                values[chosen] = operation(self.core.values(keys[chosen], absent_range=0), values[chosen])
        en.make_infinite(entries)

    def report_repeats(self, entries: KeyedEntries, repeats: Ints) -> None:
        keys, values, lines = entries
        for at in repeats[values[repeats] != values[repeats + 1]][:1]:
            what = self.core.describe(keys[at])
            self.reader.warn(f"{what} has another value on line {lines[at]}; the last is used", lines[at + 1])


def _parameters(distribution: str, first: float, second: float) -> tuple[float, float]:
    is_valid, wanted = {
        "UNIFORM": (first <= second, "its lower end and then its upper one"),
        "GAMMA": (min(first, second) > 0, "a positive scale and shape"),
        "BETA": (min(first, second) > 0, "two positive shapes"),
    }.get(distribution, (second >= 0, "a mean, and a variance that is not negative"))
    if not is_valid or not np.isfinite(second - first):
        raise LineError(f"{distribution} needs {wanted}, not {first:g} and {second:g}")
    return first, second


def _probability(text: str) -> float:
    value = number(text)
    if np.isinf(value):
        raise LineError(f"the probability {quote(text)} is not finite")
    return value
