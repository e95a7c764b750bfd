"""The periods that a stoch file names. PySP, for one, does not use the time file's names there."""

import numpy as np

from ooc_solver.arrays import Ints
from ooc_solver.io.smps.periods import Periods
from ooc_solver.io.smps.records import SectionReader
from ooc_solver.io.smps.syntax import is_number, quote


class PeriodNames:
    """An unknown name gets a number beyond those of the periods, until the whole file tells which it is."""

    def __init__(self, reader: SectionReader, time: Periods) -> None:
        self._reader, self._time = reader, time
        self._unknown: dict[str, int] = {}
        self._lines: list[int] = []
        self._latest = np.full(
            2 * len(time), len(time) - 1
        )  # by number: the first period that needs its data

    def number(self, name: str) -> int:
        if name in self._unknown:
            return self._unknown[name]
        may_be_new = self._reader.may_guess and len(self._unknown) < len(self._time)
        if may_be_new and not self._time.names.knows(name) and (name.isdigit() or not is_number(name)):
            return len(self._time) + len(self._unknown)
        return self._time.names[name]

    def keep(self, name: str, number: int) -> None:
        """Once the line that has the name is accepted."""
        if number == len(self._time) + len(self._unknown):
            self._unknown[name] = number
            self._lines.append(self._reader.line)

    def note_needs(self, numbers: Ints, keys: Ints) -> None:
        """Each key is set by an outcome of the period with that number."""
        if self._unknown:
            chosen = numbers >= len(self._time)
            np.minimum.at(self._latest, numbers[chosen], self._time.of_keys(keys[chosen]))

    def resolve(self, numbers: Ints, is_scenarios: bool) -> Ints:
        """The outcomes' periods. Each name must be left with just one that is free and early enough."""
        if not self._unknown:
            return numbers
        count, named = len(self._time), set(np.unique(numbers[1:]).tolist())
        free, periods = sorted(set(range(1, count)) - named), np.arange(2 * count, dtype=numbers.dtype)
        if is_scenarios:
            self._latest = self._latest.clip(min=1)  # a scenario may repeat the root's values
            if numbers[1] >= count and len(self._unknown) > len(free) and 0 not in named:
                free.insert(0, 0)  # as is usual, the first scenario starts in the first period
                self._latest[numbers[1]] = 0
        for name, number in sorted(self._unknown.items(), key=lambda item: self._latest[item[1]]):
            latest = self._latest[number]
            fitting, line = [period for period in free[:2] if period <= latest], self._lines[number - count]
            if len(fitting) != 1:
                hint = "; it could be several of the time file's, so use their names" * bool(fitting)
                raise self._reader.error(f"unknown period {quote(name)}{hint}", line)
            periods[number] = free.pop(0)
        for (name, number), line in zip(self._unknown.items(), self._lines, strict=True):
            meant = self._time.describe(periods[number])
            self._reader.warn(f"the time file has no period {quote(name)}; it is taken for {meant}", line)
        return np.where(numbers < 0, numbers, periods[numbers])
