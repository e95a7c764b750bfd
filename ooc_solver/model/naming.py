"""Find columns and rows by what a user calls them."""

import re
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from functools import cached_property
from itertools import chain, islice

import numpy as np

from ooc_solver.arrays import Ints
from ooc_solver.model.families import NAMES_AT_A_TIME, Family
from ooc_solver.model.names import Names

_MOST_SAMPLED = 2**16  # names of one family, or outside all families


class NameSearch:
    """Among the first `count` names. A family is spelled only if its name does not settle the matter."""

    def __init__(self, names: Names, count: int) -> None:
        self._names, self._count = names, count
        # One piece is kept, since there may be many patterns.
        self._loose = list(names.loose(count)) if count <= _MOST_SAMPLED else None

    def position(self, name: str) -> int | None:
        for family in self._names.families:
            if (position := family.position(name)) is not None:
                return position
        for positions, names in self._pieces([]):
            if name in names:
                return int(positions[names.index(name)])
        return None

    def matching(self, pattern: str) -> Ints:
        """The name itself, or else its elements `pattern[...]` and all that fit with any text for `*`."""
        if (position := self.position(pattern)) is not None:
            return np.array([position])
        parts = re.split(r"\*+", pattern)
        fits = re.compile(".*".join(map(re.escape, parts)) + r"(\[.*\])?", re.DOTALL).fullmatch
        found: list[Ints] = [np.zeros(0, np.int64)]
        doubtful = []
        for family in self._names.families:
            opening = f"{family.name}["
            if fits(family.name):
                found.append(np.arange(family.start, family.stop))
            elif parts[0].startswith(opening) or (len(parts) > 1 and opening.startswith(parts[0])):
                doubtful.append(family)
        for positions, names in self._pieces(doubtful):
            found.append(positions[[fits(name) is not None for name in names]])
        return np.sort(np.concatenate(found))

    def candidates(self, wanted: str) -> Iterator[str]:
        """A bounded number of names to suggest in place of one that is absent."""
        for family in self._names.families:
            if "[" not in wanted:
                yield family.name
            elif family.size:
                count = _MOST_SAMPLED if wanted.startswith(f"{family.name}[") else 100
                yield from next(family.names(np.arange(min(family.size, count))))
        yield from islice((name for _, names in self._pieces([]) for name in names), 16 * _MOST_SAMPLED)

    def _pieces(self, families: Iterable[Family]) -> Iterator[tuple[Ints, list[str]]]:
        """The positions and names of some families, and of all that belong to none."""
        for family in (family for family in families if family.size):
            first = family.start
            for names in family.names():
                yield np.arange(first, first + len(names)), names
                first += len(names)
        yield from self._names.loose(self._count) if self._loose is None else self._loose


class NamePositions:
    """Many searches among the first `count` names. Those of large families are never held."""

    def __init__(self, names: Names, count: int) -> None:
        self._names, self._count = names, count

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[str]:
        if self._count <= _MOST_SAMPLED:
            return iter(self._held)
        return islice(chain.from_iterable(self._names.lists()), self._count)

    def find(self, name: object) -> int | None:
        if not isinstance(name, str):
            return None
        if name in self._held:
            return self._held[name]
        found = (family.position(name) for family in self._large)
        return next((position for position in found if position is not None), None)

    def candidates(self, wanted: object) -> Iterable[str]:
        if not self._large:
            return self._held
        return NameSearch(self._names, self._count).candidates(f"{wanted}[")

    @cached_property
    def _large(self) -> list[Family]:
        return [family for family in self._names.families if family.size > NAMES_AT_A_TIME]

    @cached_property
    def _held(self) -> dict[str, int]:
        is_held = np.ones(self._count, bool)
        for family in self._large if self._count > _MOST_SAMPLED else ():
            is_held[family.start : family.stop] = False
        positions = np.flatnonzero(is_held)
        return dict(zip(self._names.take(positions), positions.tolist(), strict=True))


def suggestion(name: object, names: Iterable[str]) -> str:
    """The end of a message. Comparing is slow, so of many names only the neighbours in order are tried."""
    folded, wanted = {known.casefold(): known for known in names}, str(name).casefold()
    ordered = sorted(folded)
    place = bisect_left(ordered, wanted)
    matches = get_close_matches(wanted, ordered[max(place - 2000, 0) : place + 2000], 1, cutoff=0)
    return f"; the nearest name is {folded[matches[0]]!r}" if matches else ""
