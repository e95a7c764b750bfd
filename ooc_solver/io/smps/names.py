"""Names and their numbers, in flat arrays: about 30 bytes for a name beside its text."""

from array import array
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from ooc_solver.arrays import Ints
from ooc_solver.io.smps.syntax import LineError, quote
from ooc_solver.model.classes import Names

_RECENT = 2**13  # names that are also kept in a dict, for lines that are read one by one
_BATCH = 2**14


class NameIndex:
    """Numbers by name. A name that is missing may match just one other in letter case.

    The hash table has linear probing, and hashes the name in one case, so that such names lie together.
    """

    def __init__(self, noun: str) -> None:
        self.noun = noun
        self._text = bytearray()  # UTF-8, with a separator after each name
        self._starts, self._hashes = array("q", [0]), array("q")
        self._slots = array("i", [-1]) * 64
        self._recent: dict[str, int] = {}

    def __len__(self) -> int:
        return len(self._hashes)

    def __iter__(self) -> Iterator[str]:
        return map(self.name, range(len(self)))

    def __contains__(self, name: str) -> bool:
        return self.get(name, -1) >= 0

    def __getitem__(self, name: str) -> int:
        if (position := self.get(name, -1)) >= 0:
            return position
        matches = self._like(name)
        if len(matches) == 1:
            return matches[0]
        raise self.unknown(name)

    def unknown(self, name: str) -> LineError:
        hint = "" if name.isascii() else "; if the files differ in encoding, save them all as UTF-8"
        if matches := sorted(self._like(name)):
            one, other = (quote(self.name(match)) for match in matches[:2])
            hint = f"; in another letter case it could be {one} or {other}"
        return LineError(f"unknown {self.noun} {quote(name)}{hint}")

    @property
    def text_bytes(self) -> int:
        return len(self._text)

    def get(self, name: str, default: int) -> int:
        if (position := self._recent.get(name)) is not None:
            return position
        for position in self._like(name):
            if self.name(position) == name:
                self._remember(name, position)
                return position
        return default

    def knows(self, name: str) -> bool:
        return name in self._recent or bool(self._like(name))

    def name(self, position: int) -> str:
        return self._text[self._starts[position] : self._starts[position + 1] - 1].decode()

    def add(self, name: str) -> int:
        if name in self:
            raise LineError(f"the {self.noun} {quote(name)} is defined twice")
        position, code, slots = len(self._hashes), hash(name.casefold()), self._slots
        self._text += (name + Names.SEPARATOR).encode()
        self._starts.append(len(self._text))
        self._hashes.append(code)
        slot = code % len(slots)
        while slots[slot] >= 0:
            slot = (slot + 1) % len(slots)
        slots[slot] = position
        if 2 * position >= len(slots):
            self._place(position + 1)
        self._remember(name, position)
        return position

    def extend(self, names: Sequence[str]) -> None:
        """Add names that are known to be new and distinct."""
        if not len(names):
            return
        first, text = len(self), (Names.SEPARATOR.join(names) + Names.SEPARATOR).encode()
        ends = np.flatnonzero(np.frombuffer(text, np.uint8) == 0) + (len(self._text) + 1)
        self._text += text
        self._starts.frombytes(ends.astype(np.int64).tobytes())
        self._hashes.frombytes(_hashes(names).tobytes())
        self._place(first)

    def find(self, names: Sequence[str]) -> Ints:
        """The number of each name as it is spelt, or -1."""
        distinct = np.array(list(dict.fromkeys(names)), object)
        found, pending = np.full(len(distinct), -1), np.arange(len(distinct))
        slots, known, codes = np.asarray(self._slots), np.asarray(self._hashes), _hashes(distinct.tolist())
        probe = 0
        while len(pending):
            held = slots[(codes[pending] % len(slots) + probe) % len(slots)]
            pending, held = pending[held >= 0], held[held >= 0]
            is_same = known[held] == codes[pending]
            texts = self._joined(held[is_same]).decode().split(Names.SEPARATOR)[:-1]
            is_same[is_same] = np.array(texts, object) == distinct[pending[is_same]]
            found[pending[is_same]] = held[is_same]
            pending, probe = pending[~is_same], probe + 1
        numbers = dict(zip(distinct.tolist(), found.tolist(), strict=True))
        return np.fromiter(map(numbers.__getitem__, names), np.int64, len(names))

    def find_all(self, names: Sequence[str]) -> Ints:
        found = self.find(names)
        if (found < 0).any():
            raise LineError(f"a {self.noun} is unknown, or spelt in another letter case")
        return found

    def select(self, positions: Ints) -> Names:
        edges = range(0, len(positions) + _BATCH, _BATCH)
        encoded = b"".join(self._joined(positions[start:stop]) for start, stop in pairwise(edges))[:-1]
        return Names(len(positions), partial(bytes, encoded))

    def _joined(self, positions: Ints) -> bytes:
        starts = np.asarray(self._starts)
        sizes = starts[positions + 1] - starts[positions]
        shifts = starts[positions + 1] - np.cumsum(sizes)
        return np.asarray(self._text)[np.arange(sizes.sum()) + np.repeat(shifts, sizes)].tobytes()

    def _like(self, name: str) -> list[int]:
        folded, slots, matches = name.casefold(), self._slots, []
        code = hash(folded)
        slot = code % len(slots)
        while (position := slots[slot]) >= 0:
            if self._hashes[position] == code and self.name(position).casefold() == folded:
                matches.append(position)
            slot = (slot + 1) % len(slots)
        return matches

    def _remember(self, name: str, position: int) -> None:
        if len(self._recent) == _RECENT:
            self._recent.clear()
        self._recent[name] = position

    def _place(self, first: int) -> None:
        """Give a slot to each name from `first` on, or to all in a larger table if this one is half full."""
        if 2 * len(self) > len(self._slots):
            self._slots, first = array("i", [-1]) * 2 ** (2 * len(self)).bit_length(), 0
        slots, codes = np.asarray(self._slots), np.asarray(self._hashes)
        for start in range(first, len(self), _BATCH):
            pending = np.arange(start, min(start + _BATCH, len(self)))
            places = codes[pending] % len(slots)
            while len(pending):
                is_free = slots[places] < 0
                slots[places[is_free]] = pending[is_free]
                is_left = slots[places] != pending
                pending, places = pending[is_left], (places[is_left] + 1) % len(slots)


def _hashes(names: Sequence[str]) -> Ints:
    return np.fromiter(map(hash, map(str.casefold, names)), np.int64, len(names))
