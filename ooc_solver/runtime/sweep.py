"""A pass down the tree and up again, as Dask graphs over its chunks.

Chunks run in waves, a graph for each, so neither the graph nor the messages in flight grow with the tree.
Messages and totals are added in the order of the chunks, whichever worker ends first.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple, Protocol

import dask.local
import numpy as np
from dask.task_spec import DataNode, List, Task, TaskRef

from ooc_solver.arrays import Floats
from ooc_solver.model.partition import Chunk
from ooc_solver.model.problem import Segment

Message = dict[str, Floats]  # arrays with a row for each node
TaskKey = tuple[str, int]  # "down" or "up", and a chunk
WAVE_TASKS = 16  # for each worker


@dataclass
class Totals:
    sums: dict[str, float] = field(default_factory=dict)
    maxima: dict[str, float] = field(default_factory=dict)
    arrays: dict[str, Floats] = field(default_factory=dict)  # sums too
    array_maxima: dict[str, Floats] = field(default_factory=dict)

    def add(self, **values: float) -> None:
        for name, value in values.items():
            self.sums[name] = self.sums.get(name, 0.0) + value

    def add_array(self, name: str, values: Floats) -> None:
        self.arrays[name] = self.arrays.get(name, 0.0) + values

    def raise_to(self, **values: float) -> None:
        for name, value in values.items():
            known = self.maxima.get(name, -np.inf)
            self.maxima[name] = value if value > known or value != value else known  # NaN stays

    def raise_array(self, name: str, values: Floats) -> None:
        self.array_maxima[name] = np.maximum(self.array_maxima.get(name, -np.inf), values)

    def merge(self, other: "Totals") -> None:
        self.add(**other.sums)
        self.raise_to(**other.maxima)
        for name, values in other.arrays.items():
            self.add_array(name, values)
        for name, values in other.array_maxima.items():
            self.raise_array(name, values)

    def __getitem__(self, name: str) -> float:
        return self.sums[name] if name in self.sums else self.maxima[name]


class TaskReport(NamedTuple):
    """What a task hands on. Going up, the message's rows are the nodes above, from `first` on."""

    message: Message
    totals: Totals
    first: int = 0


class Visitor(Protocol):
    """The work of one pass. `above` is the message from the top chunk that holds a chunk's parents."""

    def descend(self, chunk: int, above: Message) -> TaskReport:
        """The way down through a top chunk."""

    def ascend(self, chunk: int, above: Message, below: Message) -> TaskReport:
        """The way up through a top chunk, given the sum of its children's messages."""

    def traverse(self, chunk: int, above: Message) -> TaskReport:
        """Both ways through a chunk of whole subtrees."""


class Scheduler:
    """Runs passes over fixed chunks, with about `wave_bytes` of messages in flight."""

    def __init__(
        self,
        chunks: Sequence[Chunk],
        workers: int,
        message_bytes: Sequence[int],
        wave_bytes: int,
    ) -> None:
        self.chunks, longest = chunks, WAVE_TASKS * workers
        self.settings = workers, message_bytes, wave_bytes  # for a scheduler like it, over other chunks
        self._waves = [
            list(_waves(chunks, _steps(chunks, backwards), message_bytes, wave_bytes, longest))
            for backwards in (False, True)
        ]
        self.spares_caller = False  # even a single worker gets a thread of its own
        self._workers = workers if len(chunks) > 1 else 1
        self._pool: ThreadPoolExecutor | None = None

    def close(self) -> None:
        """Waits for the threads. A later pass starts new ones."""
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
            self._pool = None

    def segments(self) -> Iterator[Segment]:
        """All nodes, in the order of the chunks."""
        return (segment for chunk in self.chunks for segment in chunk.segments)

    def order(self, backwards: bool) -> dict[str, list[int]]:
        """The chunks that each of a visitor's methods will get, in the order in which their tasks start."""
        order: dict[str, list[int]] = {"descend": [], "ascend": [], "traverse": []}
        for way, number in chain.from_iterable(self._waves[backwards]):
            is_top = self.chunks[number].is_top
            order["descend" if way == "down" else "ascend" if is_top else "traverse"].append(number)
        return order

    def run(self, visitor: Visitor, on_wave: Callable[[int, int], None], backwards: bool = False) -> Totals:
        """`on_wave(done, total)` may raise to abandon the pass. `backwards` takes the last siblings first."""
        totals = Totals()
        sent_down: dict[int, TaskReport] = {-1: TaskReport({}, Totals())}
        gathered: dict[int, Message] = {}
        done, total = 0, sum(map(len, self._waves[backwards]))
        for steps in self._waves[backwards]:
            reports = self._compute(self._graph(visitor, steps, sent_down, gathered), steps)
            ended = {chunk for way, chunk in steps if way == "up"}
            for (way, chunk), report in zip(steps, reports, strict=True):
                totals.merge(report.totals)
                above = self.chunks[chunk].above
                if way == "down":
                    sent_down[chunk] = report
                    continue
                sent_down.pop(chunk, None)
                gathered.pop(chunk, None)
                if above >= 0 and above not in ended:
                    _gather(gathered.setdefault(above, {}), self.chunks[above], report)
            del reports, report
            done += len(steps)
            on_wave(done, total)
        return totals

    def _graph(
        self,
        visitor: Visitor,
        steps: list[TaskKey],
        sent_down: dict[int, TaskReport],
        gathered: dict[int, Message],
    ) -> dict[Any, Any]:
        graph: dict[Any, Any] = {}
        children: dict[int, list[TaskRef]] = {}
        for key in steps:
            way, number = key
            chunk = self.chunks[number]
            source = ("down", chunk.above)
            above = TaskRef(source) if source in graph else DataNode(None, sent_down[chunk.above])
            if way == "down":
                graph[key] = Task(key, _descend, visitor, number, above)
                continue
            if chunk.is_top:
                # Waiting for the way down matters where the chunk's children are all in other waves.
                down = [TaskRef(("down", number))] if ("down", number) in graph else []
                earlier, later = DataNode(None, gathered.get(number, {})), List(*children.get(number, []))
                graph[key] = Task(key, _ascend, visitor, number, chunk, above, earlier, later, *down)
            else:
                graph[key] = Task(key, _traverse, visitor, number, above)
            children.setdefault(chunk.above, []).append(TaskRef(key))
        return graph

    def _compute(self, graph: dict[Any, Any], keys: list[TaskKey]) -> Sequence[TaskReport]:
        """Each key comes after those that it depends on."""
        if self._workers == 1 and not self.spares_caller:
            reports: dict[Any, TaskReport] = {}
            for key in keys:
                reports[key] = graph[key](reports)
            return list(reports.values())
        self._pool = self._pool or ThreadPoolExecutor(self._workers, "ooc-worker")
        try:
            # Twice as many tasks are submitted as there are threads, so that none waits for this thread.
            return dask.local.get_async(
                self._pool.submit, 2 * self._workers, graph, keys, callbacks=[_in_order(keys)]
            )
        except Exception:
            self.close()  # Dask does not wait for the other tasks
            raise


def _in_order(keys: list[TaskKey]) -> tuple[Any, ...]:
    """Dask's callbacks for starting the tasks that are ready in this order, which reading ahead expects."""
    places = {key: place for place, key in enumerate(keys)}

    def sort(state: dict[str, Any]) -> None:
        state["ready"].sort(key=places.get, reverse=True)

    return None, lambda _, state: sort(state), None, lambda *arguments: sort(arguments[3]), None


def _waves(
    chunks: Sequence[Chunk],
    steps: list[TaskKey],
    message_bytes: Sequence[int],
    limit: int,
    longest: int,
) -> Iterator[list[TaskKey]]:
    wave: list[TaskKey] = []
    in_flight = 0
    for way, number in steps:
        sender = chunks[number].segments[0] if way == "down" else chunks[number].parents
        size = sender.size * message_bytes[sender.class_index] if sender.class_index >= 0 else 0
        if wave and (in_flight + size > limit or len(wave) == longest):
            yield wave
            wave, in_flight = [], 0
        wave.append((way, number))
        in_flight += size
    if wave:
        yield wave


def _steps(chunks: Sequence[Chunk], backwards: bool) -> list[TaskKey]:
    steps = list(_depth_first(chunks))
    if not backwards:
        return steps
    return [
        ("down" if chunks[number].is_top and way == "up" else "up", number) for way, number in steps[::-1]
    ]


def _depth_first(chunks: Sequence[Chunk]) -> Iterator[TaskKey]:
    path: list[int] = []
    for number, chunk in enumerate(chunks):
        while path and path[-1] != chunk.above:
            yield "up", path.pop()
        yield "down" if chunk.is_top else "up", number
        if chunk.is_top:
            path.append(number)
    while path:
        yield "up", path.pop()


def _gather(total: Message, parents: Chunk, report: TaskReport) -> None:
    for name, rows in report.message.items():
        if name not in total:
            total[name] = np.zeros((parents.segments[0].size, rows.shape[1]))
        total[name][report.first : report.first + len(rows)] += rows


def _descend(visitor: Visitor, number: int, above: TaskReport) -> TaskReport:
    return visitor.descend(number, above.message)


def _traverse(visitor: Visitor, number: int, above: TaskReport) -> TaskReport:
    return visitor.traverse(number, above.message)


def _ascend(
    visitor: Visitor,
    number: int,
    chunk: Chunk,
    above: TaskReport,
    earlier: Message,
    later: list[TaskReport],
    *_: TaskReport,
) -> TaskReport:
    below = {name: rows.copy() for name, rows in earlier.items()}
    for report in later:
        _gather(below, chunk, report)
    return visitor.ascend(number, above.message, below)
