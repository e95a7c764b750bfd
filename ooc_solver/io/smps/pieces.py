"""The entries of a stoch file, which may be too many for memory: an external sort by key."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Bools, Ints
from ooc_solver.io.smps.entries import KeyedEntries, last_of_runs
from ooc_solver.runtime.budget import current_budget
from ooc_solver.runtime.spool import Spool

PIECE_ENTRIES = 2**18  # in memory at a time, unless one outcome or one key has more

_RECORD = np.dtype([("key", np.int64), ("value", np.float64), ("line", np.uint32), ("outcome", np.int32)])


class EntryPiece(NamedTuple):
    """All entries of some keys, sorted by key and then outcome."""

    span: slice  # of the distinct keys
    entries: KeyedEntries
    outcomes: Ints


class SortedEntries:
    """Takes runs of whole outcomes in order, each sorted by key, and gives pieces of whole keys."""

    def __init__(self) -> None:
        self.keys: Ints = np.zeros(0, np.int64)  # distinct
        self.counts: Ints = np.zeros(0, np.int64)
        self.lines: Ints = np.zeros(0, np.uint32)  # the last that sets each key
        self._only: tuple[KeyedEntries, Ints] | None = None
        self._spool, self._runs = Spool(_RECORD, folder=current_budget().folder), [0]

    @property
    def is_spilled(self) -> bool:
        return len(self._runs) > 1 and self._only is None

    def add(self, entries: KeyedEntries, outcomes: Ints, is_last: bool) -> None:
        ends = np.flatnonzero(last_of_runs(entries.keys))
        self._count(entries.keys[ends], np.diff(ends, prepend=-1), entries.lines[ends])
        if is_last and not self.is_spilled:
            self._only = entries, outcomes
            return
        self._spool.append(np.rec.fromarrays([*entries, outcomes], dtype=_RECORD))
        self._runs.append(len(self._spool))

    def gather(self) -> None:
        """Hold all entries in memory from now on."""
        self._only = self._merged(slice(0, len(self.keys)), [[0, len(self._spool)]])[1:]

    def pieces(self, wanted: Bools | None = None) -> Iterator[EntryPiece]:
        """In the order of the keys, leaving out any piece that has no wanted key."""
        if not len(self.keys) or (wanted is not None and not wanted.any()):
            return
        if self._only is not None:
            yield EntryPiece(slice(0, len(self.keys)), *self._only)
            return
        firsts = np.flatnonzero(np.diff(np.cumsum(self.counts) // PIECE_ENTRIES, prepend=-1))
        edges = np.array([self._edges(*run, self.keys[firsts]) for run in pairwise(self._runs)])
        for at, (first, stop) in enumerate(pairwise([*firsts.tolist(), len(self.keys)])):
            if wanted is None or wanted[first:stop].any():
                yield self._merged(slice(first, stop), edges[:, at : at + 2].tolist())

    def _count(self, keys: Ints, counts: Ints, lines: Ints) -> None:
        new = keys[~np.isin(keys, self.keys, assume_unique=True)]
        places = np.searchsorted(self.keys, new)
        self.keys = np.insert(self.keys, places, new)
        self.counts, self.lines = np.insert(self.counts, places, 0), np.insert(self.lines, places, 0)
        places = np.searchsorted(self.keys, keys)
        self.counts[places] += counts
        self.lines[places] = lines

    def _edges(self, start: int, stop: int, keys: Ints) -> Ints:
        return np.append(start + np.searchsorted(self._spool.read(start, stop)["key"], keys), stop)

    def _merged(self, span: slice, ranges: list[list[int]]) -> EntryPiece:
        data = b"".join(self._spool.read(start, stop).tobytes() for start, stop in ranges if start < stop)
        records = np.frombuffer(data, _RECORD)
        order = np.argsort(records["key"], kind="stable")
        entries = KeyedEntries(records["key"][order], records["value"][order], records["line"][order])
        return EntryPiece(span, entries, records["outcome"][order])
