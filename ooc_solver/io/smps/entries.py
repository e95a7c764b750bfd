"""Every number of a model has one integer key: its kind and up to two indices."""

from array import array
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints

# The first index is a column, but a row for RHS and RANGE. The second is the row of a MATRIX entry, or
# the lesser column of a QUADRATIC one.
COST, LOWER, UPPER, RHS, RANGE, MATRIX, QUADRATIC, CONSTANT = range(8)

INFINITY = 1e20  # a limit this large is no limit

BATCH = 2**16  # entries worked on at a time, to keep temporaries small

_BITS = 30  # the limit on a file's size keeps indices below 2^30
_MASK = (1 << _BITS) - 1

_Index = TypeVar("_Index", int, Ints)


def batches(count: int) -> Iterator[slice]:
    return (slice(start, min(start + BATCH, count)) for start in range(0, count, BATCH))


def key(kind: int, first: _Index, second: _Index | int = 0) -> _Index:
    return kind << 2 * _BITS | first << _BITS | second  # type: ignore[return-value]


def kinds(keys: Ints) -> Ints:
    return keys >> 2 * _BITS


def indices(keys: Ints) -> tuple[Ints, Ints]:
    return keys >> _BITS & _MASK, keys & _MASK


def of_kind(keys: Ints, kind: int) -> slice:
    """Among sorted keys."""
    return slice(*np.searchsorted(keys, [key(kind, 0), key(kind + 1, 0)]).tolist())


def is_limit(keys: Ints) -> Bools:
    return (key(LOWER, 0) <= keys) & (keys < key(MATRIX, 0))


def make_infinite(entries: "KeyedEntries") -> None:
    """Make huge limits infinite."""
    keys, values, _ = entries
    values[is_limit(keys) & ((values >= INFINITY) | (values <= -INFINITY))] *= np.inf


def last_of_runs(*columns: Ints) -> Bools:
    """Where sorted items differ from the next one in some column."""
    last = np.zeros(len(columns[0]), bool)
    last[-1:] = True
    for column in columns:
        last[:-1] |= column[1:] != column[:-1]
    return last


class KeyedEntries(NamedTuple):
    keys: Ints
    values: Floats
    lines: Ints

    def take(self, chosen: Ints | Bools | slice) -> "KeyedEntries":
        return KeyedEntries(self.keys[chosen], self.values[chosen], self.lines[chosen])

    def sort(self, *others: Ints) -> None:
        """In place, as the entries may be many. Other arrays are put in the same order."""
        order = np.argsort(self.keys, kind="stable")
        for column in (*self, *others):
            column[:] = column[order]

    @staticmethod
    def join(parts: "list[KeyedEntries]") -> "KeyedEntries":
        return KeyedEntries(*map(np.concatenate, zip(*parts, strict=True)))


def append_all(target: "array[Any]", values: Ints | Floats) -> None:
    target.frombytes(values.astype(target.typecode).tobytes())


class EntryList:
    """Entries as they are read, at 20 bytes each."""

    def __init__(self) -> None:
        self.keys, self.values, self.lines = array("q"), array("d"), array("I")

    def __len__(self) -> int:
        return len(self.keys)

    def append(self, item: int, value: float, line: int) -> None:
        self.keys.append(item)
        self.values.append(value)
        self.lines.append(line)

    def extend(self, items: list[tuple[int, float]], line: int) -> None:
        for item, value in items:
            self.append(item, value, line)

    def add_arrays(self, keys: Ints, values: Floats, lines: Ints) -> None:
        append_all(self.keys, keys)
        append_all(self.values, values)
        append_all(self.lines, lines)

    def arrays(self) -> KeyedEntries:
        return KeyedEntries(np.asarray(self.keys), np.asarray(self.values), np.asarray(self.lines))
