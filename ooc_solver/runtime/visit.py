"""A pass as its author sees it: a step down and a step up for each segment, wherever the vectors live."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.problem import Segment
from ooc_solver.runtime.declaration import Binding
from ooc_solver.runtime.sweep import Message, TaskReport, Totals
from ooc_solver.runtime.workspace import Vector, Workspace

Value = TypeVar("Value")


class Resident(Protocol):
    """An array over the whole tree, in the memory of the process that drives the solve."""

    def at(self, segment: Segment) -> Floats: ...


def in_place(array: Resident, segment: Segment) -> Floats:
    return array.at(segment)


class Nodes:
    """One segment during one task. All arrays have a row for each node."""

    def __init__(self, visit: "_Visit", place: int, above: "Nodes | _Outside") -> None:
        self.segment = visit.segments[place]
        self.class_index, self.size = self.segment.class_index, self.segment.size
        self.is_root = self.class_index == 0
        self.totals, self.keep, self.temporary = visit.totals, visit.arena.keep, visit.arena.temporary
        self.drop_temporaries = visit.arena.drop_temporaries
        self.sent: Message = {}
        self.received: Message = {}
        self._visit, self._place, self._above = visit, place, above
        self._cache: dict[str, Any] = {}
        self.views = visit.views(self.segment)

    def read(self, vector: Vector) -> list[NDArray[Any]]:
        visit = self._visit
        record = visit.read(vector)
        if (arrays := self.views.get(vector.name)) is None:
            arrays = self.views[vector.name] = vector.split(
                record, visit.segments, self._place, visit.offsets
            )
        return arrays

    def write(self, vector: Vector) -> list[NDArray[Any]]:
        """Arrays to fill; they are stored when the task ends."""
        self._visit.write(vector)
        return self.read(vector)

    def update(self, vector: Vector) -> list[NDArray[Any]]:
        self._visit.read(vector)
        return self.write(vector)

    def rows(self, array: Resident) -> Floats:
        """To read if the array is among the pass's `inputs`, and otherwise to fill."""
        return self._visit.rows(array, self.segment)

    def retire(self, vector: Vector) -> None:
        """Say, after reading it, that later passes will not."""
        if not self._place:
            self._visit.retire(vector)

    def cached(self, name: str, make: Callable[[], Value]) -> Value:
        """A value made at most once in a task. The two ways through a top chunk are separate tasks."""
        if name not in self._cache:
            self._cache[name] = make()
        return self._cache[name]

    def shared(self, name: str, length: int) -> Floats:
        """A buffer that all segments of the task use in turn."""
        buffers = self._visit.buffers
        if name not in buffers:
            buffers[name] = self.keep(length)
        return buffers[name]

    def forget(self) -> None:
        self._cache.clear()

    @property
    def parent(self) -> Ints:
        """Each node's row in the arrays of `from_parents` and `to_parents`."""
        return self.cached("parent", lambda: self._visit.parents(self) - self._above.segment.start)

    def to_children(self, name: str, rows: Floats) -> None:
        self._visit.require("sends", name)
        self.sent[name] = rows

    def send_columns(self, name: str, rows: Floats, columns: Ints) -> None:
        if len(columns):
            self.to_children(name, rows.take(columns, 1, self.keep((self.size, len(columns))), "clip"))
        else:
            self.to_children(name, rows[:, :0].copy())

    def from_parents(self, name: str) -> Floats:
        return np.zeros((1, 0)) if self.is_root else self._above.sent[name]

    def to_parents(self, name: str, width: int) -> Floats:
        """The array to add this segment's share to."""
        return self._above.from_children(name, width)

    def from_children(self, name: str, width: int) -> Floats:
        if name not in self.received:
            self._visit.require("sends", name)
            self.received[name] = self.keep((self.size, width))
            self.received[name].fill(0)
        return self.received[name]


class Pass:
    """One sweep down the tree and up again. Each is listed, with its declaration, in a `Needs`."""

    @property
    def inputs(self) -> Sequence[Resident]:
        """The resident arrays that the pass reads, which a cluster must send to its workers."""
        return ()

    @property
    def declared_as(self) -> type["Pass"]:
        return type(self)

    def down(self, nodes: Nodes) -> None:
        """Called after the parents' `down`."""

    def up(self, nodes: Nodes) -> None:
        """Called after the children's `up`."""


class Fused(Pass):
    """Several passes as one, which reads each record once. The last one's declaration must cover them all."""

    def __init__(self, *passes: Pass) -> None:
        self._passes = passes

    @property
    def inputs(self) -> Sequence[Resident]:
        return [array for work in self._passes for array in work.inputs]

    @property
    def declared_as(self) -> type[Pass]:
        return self._passes[-1].declared_as

    def down(self, nodes: Nodes) -> None:
        for work in self._passes:
            work.down(nodes)
            nodes.drop_temporaries()

    def up(self, nodes: Nodes) -> None:
        for work in self._passes:
            work.up(nodes)
            nodes.drop_temporaries()


class _Outside:
    """The parents of a chunk's roots, which another task holds."""

    def __init__(self, segment: Segment, first: int, sent: Message) -> None:
        self.segment, self.first = segment, first
        self.sent = {name: rows[first : first + segment.size] for name, rows in sent.items()}
        self.received: Message = {}

    def from_children(self, name: str, width: int) -> Floats:
        if name not in self.received:
            self.received[name] = np.zeros((self.segment.size, width))
        return self.received[name]


class _Visit:
    """The records of one chunk that a task has open."""

    def __init__(self, visitor: "PassVisitor", kind: str, number: int) -> None:
        workspace, self.parents, self.rows = visitor.workspace, visitor.parents, visitor.rows
        self.segments = workspace.chunks[number].segments
        self.arena, self.totals = workspace.arena, Totals()
        self.views = workspace.views
        self.offsets: dict[str, list[int]] = {}
        self.buffers: dict[str, Floats] = {}
        self._workspace, self._number = workspace, number
        self._open: dict[str, NDArray[Any]] = {}
        self._written: dict[str, Vector] = {}
        self.require = visitor.binding.require if visitor.binding else lambda use, name: None
        self.arena.reset()
        self.access = workspace.open(kind, number)

    def read(self, vector: Vector) -> NDArray[Any]:
        if vector.name not in self._open:
            self.require("reads", vector.family)
            self._open[vector.name] = self.access.read(self._workspace.records(vector))
        return self._open[vector.name]

    def write(self, vector: Vector) -> None:
        self.require("writes", vector.family)
        if vector.name not in self._open:
            self._open[vector.name] = self.access.target(self._workspace.records(vector))
        self._written[vector.name] = vector

    def retire(self, vector: Vector) -> None:
        self._workspace.retire(vector, self._number)

    def flush(self) -> None:
        for name, vector in self._written.items():
            self.access.write(self._workspace.records(vector), self._open[name])


@dataclass(frozen=True)
class PassVisitor:
    """Runs a Pass on chunks. `parents` gives a segment's parents, as indices into their class."""

    workspace: Workspace
    work: Pass
    parents: Callable[[Nodes], Ints]
    binding: Binding | None = None  # a check of a solution has no vectors, and declares nothing
    rows: Callable[[Resident, Segment], Floats] = in_place

    def descend(self, chunk: int, above: Message) -> TaskReport:
        with self._open("descend", chunk, above) as (visit, _, (nodes,)):
            self._do(visit, [(self.work.down, nodes)])
            return TaskReport({name: rows.copy() for name, rows in nodes.sent.items()}, visit.totals)

    def ascend(self, chunk: int, above: Message, below: Message) -> TaskReport:
        with self._open("ascend", chunk, above) as (visit, outside, (nodes,)):
            nodes.received = below
            self._do(visit, [(self.work.up, nodes)])
            return TaskReport(outside.received, visit.totals, outside.first)

    def traverse(self, chunk: int, above: Message) -> TaskReport:
        with self._open("traverse", chunk, above) as (visit, outside, segments):
            steps = [(self.work.down, nodes) for nodes in segments]
            self._do(visit, steps + [(self.work.up, nodes) for nodes in reversed(segments)])
            return TaskReport(outside.received, visit.totals, outside.first)

    @contextmanager
    def _open(self, kind: str, number: int, above: Message) -> Iterator[tuple[_Visit, _Outside, list[Nodes]]]:
        """The records are stored at the end, after which their buffers may be another task's."""
        workspace, chunk = self.workspace, self.workspace.chunks[number]
        first = chunk.parents.start - workspace.chunks[chunk.above].segments[0].start if number else 0
        outside, visit = _Outside(chunk.parents, first, above), _Visit(self, kind, number)
        try:
            by_class: dict[int, Nodes] = {}
            for place, segment in enumerate(chunk.segments):
                parents = by_class[workspace.parent_classes[segment.class_index]] if place else outside
                by_class[segment.class_index] = Nodes(visit, place, parents)
            yield visit, outside, list(by_class.values())
            visit.flush()
        finally:
            visit.access.close()

    @staticmethod
    def _do(visit: _Visit, steps: Sequence[tuple[Callable[[Nodes], None], Nodes]]) -> None:
        with np.errstate(all="ignore"):  # a diverging iterate shows in the totals
            for step, nodes in steps:
                step(nodes)
                visit.arena.drop_temporaries()
        for _, nodes in steps:
            nodes.forget()  # what is cached may refer back to the nodes
