"""Many lines split into fields at once, so that a large file is read without a Python loop over its lines."""

import re
from collections.abc import Container, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.io.smps.syntax import LineError, number

_SPACES = re.compile(r"[^\S\n]")
_IS_SPACE = bytes(code < 128 and chr(code).isspace() for code in range(256))


@dataclass(frozen=True)
class Lines:
    """Line `numbers[i]` of the file has `counts[i]` fields, from `words[firsts[i]]` on."""

    words: NDArray[np.object_]
    firsts: Ints
    counts: Ints
    numbers: Ints

    @classmethod
    def single(cls, fields: list[str]) -> "Lines":
        return cls(np.array(fields, object), np.zeros(1, int), np.full(1, len(fields)), np.zeros(1, int))

    def __len__(self) -> int:
        return len(self.firsts)

    def take(self, chosen: Bools | Ints | slice) -> "Lines":
        return Lines(self.words, self.firsts[chosen], self.counts[chosen], self.numbers[chosen])

    def field(self, place: int | Ints) -> list[str]:
        words: list[str] = self.words[self.firsts + place].tolist()
        return words

    def fields(self, line: int) -> list[str]:
        words: list[str] = self.words[self.firsts[line] : self.firsts[line] + self.counts[line]].tolist()
        return words

    def is_among(self, place: int, choices: Container[str]) -> Bools:
        """Whether a field of each line, in upper case, is one of the choices."""
        words = self.field(place)
        chosen = {word for word in set(words) if word.upper() in choices}
        if not chosen:
            return np.zeros(len(words), bool)
        return np.fromiter(map(chosen.__contains__, words), bool, len(words))

    def values(self, place: int | Ints) -> Floats:
        words = self.field(place)
        try:
            values = np.fromiter(map(float, words), float, len(words))
        except ValueError:
            return np.fromiter(map(number, words), float, len(words))
        require(not np.isnan(values).any() and "_" not in "".join(words))
        return values

    def pairs(self) -> tuple["Lines", Ints]:
        """Of `name row value [row value]`: a line for each pair, and the place of its row."""
        require(((self.counts == 3) | (self.counts == 5)).all())
        lines = self.take(np.repeat(np.arange(len(self)), self.counts // 2))
        return lines, np.where(np.diff(lines.numbers, prepend=-1) == 0, 3, 1)


def require(holds: object) -> None:
    """Otherwise the lines are read one by one, which deals with rare forms and names any fault."""
    if not holds:
        raise LineError("the lines are not all of the usual form")


def data_runs(first: int, texts: list[str], keywords: Container[str], margin: int) -> Iterator[Lines]:
    """The runs of lines that can only be data. Blank lines and plain comments are left out."""
    text = "\n" + "\n".join(texts) + "\n"
    encoded = (text if text.isascii() else _SPACES.sub(" ", text)).encode("ascii", "replace")
    codes, is_space = np.frombuffer(encoded, np.uint8), np.frombuffer(encoded.translate(_IS_SPACE), bool)
    starts, breaks = np.flatnonzero(is_space[:-1] > is_space[1:]) + 1, np.flatnonzero(codes == ord("\n"))
    edges = np.searchsorted(starts, breaks)
    used = np.flatnonzero(np.diff(edges))
    words = np.fromiter(text.split(), object, len(starts))
    lines = Lines(words, edges[used], np.diff(edges)[used], first + used)

    indents = starts[lines.firsts] - breaks[used] - 1
    leads, last_leads = codes[starts[lines.firsts]], codes[starts[lines.firsts + lines.counts - 1]]
    is_comment = _is_one_of(leads, b"*#") & (indents < 4)
    is_doubtful = _is_one_of(leads, b"*#$")
    may_be_header = (indents < margin) | (lines.counts < 3) | ~_is_one_of(last_leads, b"0123456789+-.")
    is_doubtful[may_be_header] |= lines.take(may_be_header).is_among(0, keywords)
    lines, start = lines.take(~is_comment), 0
    for stop in [*np.flatnonzero(is_doubtful[~is_comment]).tolist(), len(lines)]:
        if start < stop:
            yield lines.take(slice(start, stop))
        start = stop + 1


def _is_one_of(codes: NDArray[np.uint8], characters: bytes) -> Bools:
    table = np.zeros(256, bool)
    table[list(characters)] = True
    return table[codes]
