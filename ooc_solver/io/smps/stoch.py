"""The stoch file, read as a list of outcomes that each change some numbers of the core."""

from array import array
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.io.smps import entries as en
from ooc_solver.io.smps import pieces
from ooc_solver.io.smps.census import Census
from ooc_solver.io.smps.core import Core, Items
from ooc_solver.io.smps.entries import EntryList, KeyedEntries
from ooc_solver.io.smps.lines import Lines, require
from ooc_solver.io.smps.names import NameIndex
from ooc_solver.io.smps.period_names import PeriodNames
from ooc_solver.io.smps.periods import Periods
from ooc_solver.io.smps.records import Handler, RunHandler, SectionReader
from ooc_solver.io.smps.syntax import LineError, is_number, number, quote
from ooc_solver.io.smps.targets import Targets
from ooc_solver.runtime.budget import current_budget

SAMPLE = "draw a tree from it with `import --sample N`"
CONTINUOUS = ("UNIFORM", "NORMAL", "LOGNORM", "GAMMA", "BETA")

_MODES = ("REPLACE", "ADD", "MULTIPLY")


class Continuous(NamedTuple):
    distribution: str
    parameters: tuple[float, float]
    mode: str


class _ScenarioNames(Sequence[str]):
    def __init__(self, index: NameIndex) -> None:
        self._index = index

    def __len__(self) -> int:
        return len(self._index)

    def __getitem__(self, position: Any) -> Any:
        return f"scenario {quote(self._index.name(position))}"


@dataclass(frozen=True)
class Stoch:
    """Outcome 0 is the core itself. The others are scenarios, or realisations of independent laws."""

    reader: SectionReader
    names: Sequence[str]  # of the laws or the scenarios, for messages
    is_scenarios: bool
    entries: pieces.SortedEntries  # with ADD and MULTIPLY applied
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
    handlers: dict[str, tuple[Handler, RunHandler]] = {
        "INDEP": (parser.independent, parser.independent_run),
        "BLOCKS": (parser.block, partial(parser.outcomes_run, "BL", parser.block)),
        "SCENARIOS": (parser.scenario, partial(parser.outcomes_run, "SC", parser.scenario)),
    }
    reader.before_block = parser.between_blocks
    for section, words in reader.sections("stoch"):
        if section in handlers:
            parser.open(section, [word.upper() for word in words], is_sampled)
            reader.read(*handlers[section])
    reader.before_block = lambda: None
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
        self.has_bounds = False  # on SC lines
        self.targets = Targets(reader, core)
        self.period_names = PeriodNames(reader, periods)
        self.subjects, self.parents, self.periods = array("i", [-1]), array("i", [0]), array("i", [0])
        self.lines, self.modes, self.starts = array("I", [0]), array("b", [0]), array("q", [0])
        self.probabilities = array("d", [0.0])
        self.entries = EntryList()  # of the outcomes from `self.stored` on
        self.sorted, self.has_repeats = pieces.SortedEntries(), False
        self.stored = self.stored_entries = 0
        self.nodes = self.counted = 0  # the nodes of the first scenarios

    @property
    def entry_count(self) -> int:
        return self.stored_entries + len(self.entries)

    def between_blocks(self) -> None:
        if self.starts[-1] - self.stored_entries >= pieces.PIECE_ENTRIES:
            self.store(len(self.starts) - 1)  # the last outcome may go on
        self.claim_memory()

    def claim_memory(self) -> None:
        if self.scenarios:
            periods = np.array(self.periods[self.counted + 1 :])
            branches = np.where(periods < len(self.time), periods.clip(min=1), 1)
            self.nodes += int((len(self.time) - branches).sum())
            self.counted = len(self.scenarios)
        census = Census(
            periods=len(self.time),
            outcomes=len(self.starts),
            outcome_text=self.scenarios.text_bytes,
            nodes=self.nodes,
            laws=len(self.names),
            keys=max(len(self.sorted.keys), self.entry_count - self.starts[-1]),
        )
        current_budget().claim("stoch", census.stoch_bytes())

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
        is_bound = self.targets.is_bound(fields)
        if len(fields) > 5 or (len(fields) == 5 and not (is_bound and self.core.columns.knows(fields[2]))):
            period, change = self.period_names.number(fields[-2]), fields[:-2]
        if len(change) > 3 + is_bound:
            raise LineError("too many fields: INDEP takes one value on a line")
        items = self.targets.items(change)
        identity = tuple(item for item, _ in items) if items else tuple(change[:-1])
        name = "" if (identity, period) in self.laws else self.law_name(items, change)
        if not name and (self.distribution or self.subjects[self.laws[identity, period]] in self.continuous):
            raise LineError(f"{self.law_name(items, change)} already has a distribution")
        if self.distribution:
            parameters = _parameters(self.distribution, number(change[-1]), probability)
            self.continuous[len(self.names)] = Continuous(self.distribution, parameters, _MODES[self.mode])
            items, probability = [(item, 1.0) for item, _ in items], 1.0
        self.period_names.keep(fields[-2], period)
        self.realisation(identity, name, period, probability)
        self.entries.extend(items, self.reader.line)

    def independent_run(self, lines: Lines) -> None:
        """Lines `column row value [period] probability` of laws that have been seen."""
        width = int(lines.counts[0])
        require(width in (4, 5) and (lines.counts == width).all() and not self.distribution)
        keys, values, probabilities = self.targets.keys(lines, 1), lines.values(2), lines.values(width - 1)
        periods = np.full(len(lines), -1)
        if width == 5:
            named = {name: self.period_names.number(name) for name in set(lines.field(3))}
            periods = np.fromiter(map(named.__getitem__, lines.field(3)), int, len(lines))
        laws = zip(zip(keys.tolist(), strict=True), periods.tolist(), strict=True)
        firsts = np.fromiter(map(self.laws.get, laws, repeat(0)), int, len(lines))
        subjects = np.asarray(self.subjects)[firsts]
        require(firsts.all() and np.isfinite(probabilities).all() and not self.continuous)
        starts, modes = self.entry_count + np.arange(len(lines)), np.full(len(lines), self.mode)
        en.append_all(self.subjects, subjects)
        en.append_all(self.parents, firsts)
        en.append_all(self.periods, periods)
        en.append_all(self.probabilities, probabilities)
        en.append_all(self.lines, lines.numbers)
        en.append_all(self.modes, modes)
        en.append_all(self.starts, starts)
        self.entries.add_arrays(keys, values, lines.numbers)

    def law_name(self, items: Items, fields: list[str]) -> str:
        return self.core.describe(items[0][0]) if items else quote(" ".join(fields[:-1]))

    def block(self, fields: list[str]) -> None:
        if not self.opens("BL", fields):
            return self.change(fields, "BL")
        if len(fields) not in (3, 4) or (len(fields) == 3 and not is_number(fields[2])):
            raise LineError("expected BL, the block's name, its period and a probability")
        period, probability = (
            self.period_names.number(fields[2]) if len(fields) == 4 else -1,
            _probability(fields[-1]),
        )
        self.period_names.keep(fields[2], period)
        self.realisation(fields[1], f"block {quote(fields[1])}", period, probability)

    def scenario(self, fields: list[str]) -> None:
        if not self.opens("SC", fields):
            return self.change(fields, "SC")
        # SCIP ends the line with a bound on the scenario's cost, which does not change the model.
        has_bound = len(fields) == 6 and is_number(fields[5]) and (self.has_bounds or self.reader.may_guess)
        if len(fields) != 5 and not has_bound:
            raise LineError("expected SC, the scenario's name, its parent, a probability and a period")
        name, above = fields[1].strip("'\""), fields[2].strip("'\"")
        is_root = above.upper() == "ROOT" and (above not in self.scenarios or above != fields[2])
        parent = 0 if is_root else self.scenarios[above] + 1
        probability, period = _probability(fields[3]), self.period_names.number(fields[4])
        self.scenarios.add(name)
        self.has_bounds |= has_bound
        self.period_names.keep(fields[4], period)
        self.outcome(len(self.scenarios) - 1, parent, period, probability)

    def outcomes_run(self, code: str, open_outcome: Handler, lines: Lines) -> None:
        """The values are read at once, and the BL or SC lines between them one by one."""
        require(self.is_open and not self.core.columns.knows(code))
        is_opening = lines.is_among(0, [code])
        entries, openings = self.targets.entries(lines.take(~is_opening)), lines.take(is_opening)
        first, starts = len(self.starts), self.entry_count + np.searchsorted(entries.lines, openings.numbers)
        self.reader.read_each(open_outcome, openings)
        self.starts[first:] = array("q", starts.tobytes())
        self.entries.add_arrays(*entries)

    def opens(self, code: str, fields: list[str]) -> bool:
        """Whether this is a BL or SC line, rather than an entry of a column with that name."""
        if fields[0].upper() != code:
            return False
        if fields[0] in self.core.columns:
            with suppress(LineError):
                self.targets.items(fields)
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
        self.starts.append(self.entry_count)
        self.is_open = True

    def change(self, fields: list[str], code: str) -> None:
        if not self.is_open:
            raise LineError(f"expected a line that starts with {code} before any values")
        self.entries.extend(self.targets.items(fields), self.reader.line)

    def check_last_outcome(self) -> None:
        """With no ENDATA, a last outcome that is shorter than all of its kind has lost lines."""
        sizes = np.diff(self.starts, append=self.entry_count)[1:]
        kinds = np.asarray(self.periods if self.scenarios else self.subjects)[1:]
        peers = sizes[:-1][kinds[:-1] == kinds[-1:]]
        if not len(sizes) or sizes[-1] < (peers.min() if len(peers) else 1):
            raise self.reader.error("the file is cut short: values are missing, and there is no ENDATA")

    def store(self, stop: int) -> None:
        """Check and sort the entries of the outcomes before `stop`."""
        is_last, first = stop == len(self.starts), self.stored
        sizes = np.diff(self.starts[first:stop], append=self.entry_count if is_last else self.starts[stop])
        outcomes = np.repeat(np.arange(first, stop, dtype=np.int32), sizes)
        held, self.entries = self.entries.arrays(), EntryList()
        self.entries.add_arrays(*held.take(slice(len(outcomes), None)))
        self.stored, self.stored_entries = stop, self.stored_entries + len(outcomes)
        entries = held.take(slice(len(outcomes)))
        self.apply_modes(entries, np.repeat(self.modes[first:stop], sizes))
        self.core.check_finite(entries, self.reader)
        self.time.check_order(self.core, entries, self.reader)
        self.period_names.note_needs(np.repeat(self.periods[first:stop], sizes), entries.keys)
        entries.sort(outcomes)
        last = en.last_of_runs(entries.keys, outcomes)
        if not last.all():
            self.report_repeats(entries, np.flatnonzero(~last))
            entries, outcomes = entries.take(last), outcomes[last]
        self.sorted.add(entries, outcomes, is_last)

    def finish(self) -> Stoch:
        self.claim_memory()
        self.store(len(self.starts))
        self.claim_memory()  # now that all keys are known
        periods = self.period_names.resolve(np.asarray(self.periods), bool(self.scenarios))
        columns = (self.subjects, self.parents, periods, self.probabilities, self.lines)
        by_outcome: Any = map(np.asarray, columns)
        names = _ScenarioNames(self.scenarios) if self.scenarios else self.names
        return Stoch(self.reader, names, bool(self.scenarios), self.sorted, self.continuous, *by_outcome)

    def apply_modes(self, entries: KeyedEntries, modes: Ints) -> None:
        keys, values, _ = entries
        for mode, operation in ((1, np.add), (2, np.multiply)):
            chosen = modes == mode
            with np.errstate(all="ignore"):
                values[chosen] = operation(self.core.values(keys[chosen], absent_range=0), values[chosen])
        en.make_infinite(entries)

    def report_repeats(self, entries: KeyedEntries, repeats: Ints) -> None:
        keys, values, lines = entries
        for at in repeats[values[repeats] != values[repeats + 1]][: 0 if self.has_repeats else 1]:
            self.has_repeats = True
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
