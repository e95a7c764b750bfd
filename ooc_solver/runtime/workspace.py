"""The solver's vectors: a record for each chunk, in RAM or in scratch as the plan says."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ooc_solver.arrays import Ints
from ooc_solver.model.partition import Chunk
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.runtime.arena import Arena
from ooc_solver.runtime.streaming import RecordAccess, Streamer
from ooc_storage import Place, Records, Traffic

FEW_SEGMENTS = 128  # whose views, of about 10 KiB each, are worth keeping


@dataclass(frozen=True, eq=False)
class Vector:
    """Some arrays with a row for each node. A record has them one after another, segment by segment."""

    name: str
    widths: Sequence[tuple[int, ...]]  # for each class
    dtype: type = np.float64
    family: str = ""  # of vectors that take each other's place in a pass; by default its own name

    def __post_init__(self) -> None:
        object.__setattr__(self, "family", self.family or self.name)

    @classmethod
    def several(cls, family: str, count: int, widths: Sequence[tuple[int, ...]]) -> list["Vector"]:
        return [cls(f"{family}-{number}", widths, family=family) for number in range(count)]

    @cached_property
    def node_lengths(self) -> list[int]:
        return [sum(widths) for widths in self.widths]

    @cached_property
    def node_bytes(self) -> Ints:
        """For a node of each class."""
        return np.array(self.node_lengths, np.int64) * np.dtype(self.dtype).itemsize

    def starts(self, segments: Sequence[Segment]) -> list[int]:
        """Where each segment starts in the record, then the record's length."""
        lengths = self.node_lengths
        return [
            0,
            *accumulate([(stop - start) * lengths[class_index] for class_index, start, stop in segments]),
        ]

    def split(
        self, record: NDArray[Any], segments: Sequence[Segment], place: int, known: dict[str, list[int]]
    ) -> list[NDArray[Any]]:
        """The arrays of one segment. `known` remembers `starts` between calls."""
        if self.name not in known:
            known[self.name] = self.starts(segments)
        start, size, arrays = known[self.name][place], segments[place].size, []
        for width in self.widths[segments[place].class_index]:
            arrays.append(record[start : start + size * width].reshape(size, width))
            start += size * width
        return arrays


class Workspace:
    """`resident_bytes` says how much of each vector, by name, may stay in RAM; the rest goes to `scratch`.

    Vectors that it does not name share the room of their family, in the order in which they are first used.
    """

    def __init__(
        self,
        problem: Problem,
        chunks: Sequence[Chunk],
        arena_bytes: int | None,
        resident_bytes: Mapping[str, int],
        scratch: Place | None,
        traffic: Traffic,
    ) -> None:
        self.streamer: Streamer | None = None  # of the present pass, if the page cache is short
        self.direct: frozenset[str] = frozenset()  # the vectors that go past the page cache
        self.chunks, self.scratch = chunks, scratch
        self.parent_classes = [node_class.parent for node_class in problem.classes]
        self.arena, self.traffic = Arena(arena_bytes), traffic
        self._arena_bytes, self._resident_bytes = arena_bytes, dict(resident_bytes)
        self._records: dict[str, Records] = {}
        self._creating = threading.Lock()
        self._views: dict[Segment, dict[str, Any]] | None = None
        if sum(len(chunk.segments) for chunk in chunks) <= FEW_SEGMENTS:
            self._views = {segment: {} for chunk in chunks for segment in chunk.segments}

    def views(self, segment: Segment) -> dict[str, Any]:
        """A place for views of a segment's records. It outlasts the task while all vectors are in RAM."""
        return {} if (views := self._views) is None else views[segment]

    def open(self, kind: str, number: int) -> RecordAccess:
        """For one task, which closes it."""
        if self.streamer is None:
            return RecordAccess(number, self.arena.keep)
        return self.streamer.open(kind, number, self.arena)

    def retire(self, vector: Vector, number: int) -> None:
        if vector.name in self.direct:  # in case the file system has refused that
            self.records(vector).evict(number)

    def records(self, vector: Vector) -> Records:
        if (known := self._records.get(vector.name)) is not None:
            return known
        with self._creating:
            if vector.name not in self._records:
                lengths = [vector.starts(chunk.segments)[-1] for chunk in self.chunks]
                owner = vector.name if vector.name in self._resident_bytes else vector.family
                itemsize = np.dtype(vector.dtype).itemsize
                room = max(self._resident_bytes[owner], 0) // itemsize
                self._resident_bytes[owner] -= sum(lengths) * itemsize
                resident = int(np.searchsorted(np.cumsum(lengths), room, side="right"))
                path = None if self.scratch is None else self.scratch / vector.name
                records = Records(lengths, vector.dtype, resident, path, self.traffic)
                if owner == vector.name:  # a family may have more members than a process may have open files
                    records.keep_open(vector.name in self.direct)
                if resident < len(records) or owner != vector.name:
                    self._views = None
                self._records[vector.name] = records
            return self._records[vector.name]

    def release_buffers(self) -> None:
        """Each thread gets a new buffer when it next needs one."""
        self.arena = Arena(self._arena_bytes)

    def close(self) -> None:
        for records in self._records.values():
            records.close()
