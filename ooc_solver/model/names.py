"""The names of a class's columns or rows. A class may have millions, so they are read in pieces."""

import hashlib
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import SupportsIndex

import numpy as np
from numpy.typing import ArrayLike

from ooc_solver.arrays import Ints
from ooc_solver.model.families import NAMES_AT_A_TIME, Family

_PIECE_BYTES = 2**20


class Names:
    """Loaded only on request, since a solve needs none.

    `load` gives the UTF-8 text, with SEPARATOR between names: whole, or in pieces of whole names.
    `families` may be a function that gives them. Both functions must pickle.
    """

    SEPARATOR = "\0"

    def __init__(
        self,
        count: int,
        load: Callable[[], bytes | Iterator[bytes]],
        families: Sequence[Family] | Callable[[], Sequence[Family]] = (),
    ) -> None:
        self._count, self._load, self._families = count, load, families

    @classmethod
    def of(cls, names: Iterable[str], families: Sequence[Family] = ()) -> "Names":
        listed = list(names)
        return cls(len(listed), partial(bytes, _encode(listed)), families)

    @classmethod
    def of_families(cls, families: Sequence[Family]) -> "Names":
        """The families follow each other from 0, without gaps."""
        return cls(sum(family.size for family in families), partial(_of_families, tuple(families)), families)

    @classmethod
    def numbered(cls, prefix: str, count: int) -> "Names":
        return cls(count, partial(_numbered, prefix, count))

    def inserted(self, place: int, new: Sequence[str]) -> "Names":
        """With more names at a place that lies after all families."""
        return _Inserted(self, place, Names.of(new))

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, position: SupportsIndex) -> str:
        return self.take([operator.index(position)])[0]

    @cached_property
    def families(self) -> tuple[Family, ...]:
        """In order, of those columns or rows that belong to one."""
        return tuple(self._families() if callable(self._families) else self._families)

    def pieces(self) -> Iterator[bytes]:
        """The text, in pieces of one or more whole names. There is no SEPARATOR between pieces."""
        if self._count:
            loaded = self._load()
            yield from _cut(loaded) if isinstance(loaded, bytes) else loaded

    def text(self) -> Iterator[bytes]:
        """`encoded`, in pieces."""
        for number, piece in enumerate(self.pieces()):
            yield b"\0" + piece if number else piece

    def lists(self) -> Iterator[list[str]]:
        """`to_list`, in pieces."""
        return map(_decode, self.pieces())

    @property
    def nbytes(self) -> int:
        """Of the text. It takes a pass."""
        return sum(map(len, self.text()))

    def digest(self) -> bytes:
        """The SHA-256 of the text."""
        digest = hashlib.sha256()
        for piece in self.text():
            digest.update(piece)
        return digest.digest()

    def take(self, positions: ArrayLike) -> list[str]:
        """The names at some positions, in any order."""
        wanted, order = np.unique(np.asarray(positions, np.int64), return_inverse=True)
        if len(wanted) and not 0 <= wanted[0] <= wanted[-1] < self._count:
            raise IndexError(f"there are only {self._count} names")
        found, is_loose = np.empty(len(wanted), object), np.ones(len(wanted), bool)
        for family in self.families:
            low, high = wanted.searchsorted([family.start, family.stop])
            if low < high:
                pieces = family.names(wanted[low:high] - family.start)
                found[low:high], is_loose[low:high] = [name for piece in pieces for name in piece], False
        if is_loose.any():
            found[is_loose] = self._from_text(wanted[is_loose])
        return found[order].tolist()

    def loose(self, stop: int) -> Iterator[tuple[Ints, list[str]]]:
        """The positions and names, in pieces, of those before `stop` that belong to no family."""
        is_loose = np.ones(stop, bool)
        for family in self.families:
            is_loose[family.start : family.stop] = False
        positions = np.flatnonzero(is_loose)
        if len(positions) > NAMES_AT_A_TIME:
            yield from self.scan(positions)
        elif len(positions):
            yield positions, self._from_text(positions)

    def scan(self, positions: Ints) -> Iterator[tuple[Ints, list[str]]]:
        """Some ascending positions with their names, in pieces, from one pass over the text."""
        first = 0
        for piece in self.pieces():
            stop = first + piece.count(b"\0") + 1
            low, high = positions.searchsorted([first, stop])
            if low < high:
                names = _decode(piece)
                yield positions[low:high], [names[at] for at in (positions[low:high] - first).tolist()]
            if high == len(positions) and stop < self._count:  # a loader checks its text at the end
                return
            first = stop

    def _from_text(self, positions: Ints) -> list[str]:
        return [name for _, names in self.scan(positions) for name in names]

    # The last three hold all names at once.

    def encoded(self) -> bytes:
        return b"\0".join(self.pieces())

    def to_list(self) -> list[str]:
        return [name for names in self.lists() for name in names]

    @cached_property
    def positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.to_list())}


class _Inserted(Names):
    def __init__(self, old: Names, place: int, new: Names) -> None:
        load, families = partial(_with_more, old, place, new), partial(getattr, old, "families")
        super().__init__(len(old) + len(new), load, families)
        self._old, self._place, self._new = old, place, new

    def _from_text(self, positions: Ints) -> list[str]:
        """Without a pass over the old names, if only new ones are wanted."""
        low, high = positions.searchsorted([self._place, self._place + len(self._new)])
        old = self._old.take(np.append(positions[:low], positions[high:] - len(self._new)))
        return [*old[:low], *self._new.take(positions[low:high] - self._place), *old[low:]]


def _encode(names: Iterable[str]) -> bytes:
    return Names.SEPARATOR.join(names).encode()


def _decode(piece: bytes) -> list[str]:
    return piece.decode().split(Names.SEPARATOR)


def _cut(text: bytes) -> Iterator[bytes]:
    start = 0
    while (stop := text.find(b"\0", start + _PIECE_BYTES)) >= 0:
        yield text[start:stop]
        start = stop + 1
    yield text[start:]


def _of_families(families: Sequence[Family]) -> Iterator[bytes]:
    return (_encode(names) for family in families if family.size for names in family.names())


def _numbered(prefix: str, count: int) -> Iterator[bytes]:
    for first in range(0, count, NAMES_AT_A_TIME):
        yield _encode(f"{prefix}{number}" for number in range(first, min(first + NAMES_AT_A_TIME, count)))


def _with_more(old: Names, place: int, new: Names) -> Iterator[bytes]:
    first = 0
    for piece in old.pieces():
        stop = first + piece.count(b"\0") + 1
        if first <= place < stop:
            *before, after = piece.split(b"\0", place - first)
            yield from [b"\0".join(before)] if before else []
            yield from new.pieces()
            yield after
        else:
            yield piece
        first = stop
    if place == first:
        yield from new.pieces()
