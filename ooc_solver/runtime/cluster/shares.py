"""Which process takes which chunks. A worker gets a run of them, and the driver the top ones between runs."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from ooc_solver.model.partition import Chunk
from ooc_solver.model.problem import Segment
from ooc_solver.runtime.declaration import PerNode
from ooc_solver.runtime.sweep import Message, Scheduler, TaskReport, Totals, Visitor

SEGMENT_WORK = 1e6  # nanoseconds of Python for a segment in an iteration


@dataclass(frozen=True)
class Share:
    """One process's chunks as a tree of their own. `numbers` are theirs in the whole tree.

    A worker's list also has `borders`: the driver's chunks above its own, cut down to their parents.
    """

    numbers: list[int]
    chunks: list[Chunk]
    borders: list[int]  # places in the lists

    @property
    def places(self) -> dict[int, int]:
        """Of the process's own chunks, by their numbers."""
        borders = set(self.borders)
        return {number: place for place, number in enumerate(self.numbers) if place not in borders}

    @property
    def stored(self) -> list[Chunk]:
        """The chunks with their borders empty, so that those get no room in any vector."""
        chunks = list(self.chunks)
        for place in self.borders:
            (parents,) = chunks[place].segments
            chunks[place] = replace(chunks[place], segments=(parents._replace(stop=parents.start),))
        return chunks

    @property
    def segments(self) -> list[Segment]:
        """A worker's own nodes, which are one range in each class."""
        found: dict[int, Segment] = {}
        for place in self.places.values():
            for segment in self.chunks[place].segments:
                found[segment.class_index] = found.get(segment.class_index, segment)._replace(
                    stop=segment.stop
                )
        return list(found.values())

    def counts(self, classes: int) -> list[int]:
        counts = [0] * classes
        for chunk in self.stored:
            for segment in chunk.segments:
                counts[segment.class_index] += segment.size
        return counts


class Division:
    """Runs of about equal work, for at most so many workers. Every process works out the same ones."""

    def __init__(self, chunks: Sequence[Chunk], node_work: PerNode, workers: int) -> None:
        self.chunks = chunks
        each = np.ravel(node_work).tolist()  # one figure may stand for all classes
        self.work = [
            sum(SEGMENT_WORK + s.size * each[s.class_index % len(each)] for s in c.segments) for c in chunks
        ]
        self.tops: list[int] = []
        for _ in range(2):  # the second time without the work that the driver takes
            tops = set(self.tops)
            self._starts = _cut(chunks, [work * (n not in tops) for n, work in enumerate(self.work)], workers)
            self.tops = _ancestors(chunks, self._starts[1:-1])
        self.workers = len(self._starts) - 1

    def run(self, worker: int) -> range:
        """With the driver's chunks that fall in it."""
        return range(*self._starts[worker : worker + 2]) if worker < self.workers else range(0)

    def worker_of(self, number: int) -> int:
        return bisect_right(self._starts, number) - 1

    def share(self, worker: int | None) -> Share:
        """None stands for the driver."""
        own = self.tops if worker is None else sorted(set(self.run(worker)) - set(self.tops))
        share, places = Share([], [], []), {-1: -1}
        for number in own:
            chunk = self.chunks[number]
            if chunk.above not in places:
                places[chunk.above] = len(share.chunks)
                share.borders.append(len(share.chunks))
                share.numbers.append(chunk.above)
                share.chunks.append(Chunk((chunk.parents,), -1, Segment(-1, 0, 0), is_top=True))
            if (above := places[chunk.above]) in share.borders:
                (seen,), (_, start, stop) = share.chunks[above].segments, chunk.parents
                parents = seen._replace(start=min(seen.start, start), stop=max(seen.stop, stop))
                share.chunks[above] = replace(share.chunks[above], segments=(parents,))
            places[number] = len(share.chunks)
            share.numbers.append(number)
            share.chunks.append(replace(chunk, above=above))
        return share


def _cut(chunks: Sequence[Chunk], work: Sequence[float], most: int) -> list[int]:
    """The starts of the runs and their end, by bisection on the longest run. None ends in a top chunk."""
    ends = [0, *(number + 1 for number, chunk in enumerate(chunks) if not chunk.is_top)]
    totals = [0.0, *accumulate(work)]
    reached = [totals[end] for end in ends]

    def greedy(longest: float) -> list[int]:
        places = [0]
        while places[-1] < len(ends) - 1 and len(places) <= most:
            places.append(bisect_right(reached, reached[places[-1]] + longest) - 1)
        return [ends[place] for place in places]

    limits = range(int(totals[-1]) + 2)
    return greedy(bisect_left(limits, True, key=lambda longest: greedy(longest)[-1] == len(chunks)))


def _ancestors(chunks: Sequence[Chunk], numbers: Sequence[int]) -> list[int]:
    found = {-1}
    for number in numbers:
        while (number := chunks[number].above) not in found:
            found.add(number)
    return sorted(found)[1:]


class ShareScheduler(Scheduler):
    """A worker's part of a pass. Borders send down what is `given`, and leave what comes up in `answers`."""

    given: Mapping[int, Message]
    answers: dict[int, Message]
    totals: Totals

    def run(self, visitor: Visitor, on_wave: Callable[[int, int], None], backwards: bool = False) -> Totals:
        self.answers = {}
        self.totals = super().run(_Bordered(visitor, self.given, self.answers), on_wave, backwards)
        return self.totals


@dataclass(frozen=True)
class _Bordered:
    visitor: Visitor
    given: Mapping[int, Message]
    answers: dict[int, Message]

    def descend(self, chunk: int, above: Message) -> TaskReport:
        if chunk in self.given:
            return TaskReport(self.given[chunk], Totals())
        return self.visitor.descend(chunk, above)

    def ascend(self, chunk: int, above: Message, below: Message) -> TaskReport:
        if chunk in self.given:
            self.answers[chunk] = below
            return TaskReport({}, Totals())
        return self.visitor.ascend(chunk, above, below)

    def traverse(self, chunk: int, above: Message) -> TaskReport:
        return self.visitor.traverse(chunk, above)


# From the messages for each worker's borders, to each worker's answers and totals.
Exchange = Callable[[list[dict[int, Message]]], Sequence[tuple[dict[int, Message], Totals]]]


class TopScheduler(Scheduler):
    """The driver's part of a pass: down its chunks, one `exchange` with all workers, and up again."""

    exchange: Exchange

    def __init__(self, division: Division, like: Scheduler) -> None:
        own = division.share(None)
        super().__init__(own.chunks, *like.settings)
        places = own.places
        self._borders: list[list[tuple[int, int, slice]]] = []  # the worker's place, ours, and the rows
        for share in map(division.share, range(division.workers)):
            self._borders.append([])
            for border in share.borders:
                top = places[share.numbers[border]]
                (_, start, stop), first = share.chunks[border].segments[0], own.chunks[top].segments[0].start
                self._borders[-1].append((border, top, slice(start - first, stop - first)))

    def run(self, visitor: Visitor, on_wave: Callable[[int, int], None], backwards: bool = False) -> Totals:
        sent: dict[int, Message] = {}
        received: dict[int, Message] = {}
        totals = super().run(_OneWay(visitor, sent, None), lambda *_: None)
        given = [
            {
                border: {name: array[rows] for name, array in sent[top].items()}
                for border, top, rows in borders
            }
            for borders in self._borders
        ]
        for borders, (answers, own) in zip(self._borders, self.exchange(given), strict=True):
            totals.merge(own)
            for border, top, rows in borders:
                sums = received.setdefault(top, {})
                for name, array in answers[border].items():
                    if name not in sums:
                        sums[name] = np.zeros((self.chunks[top].segments[0].size, array.shape[1]))
                    sums[name][rows] += array
        totals.merge(super().run(_OneWay(visitor, sent, received), lambda *_: None))
        on_wave(1, 1)
        return totals


@dataclass(frozen=True)
class _OneWay:
    """The way down, or the way up once the workers' messages are `received`."""

    visitor: Visitor
    sent: dict[int, Message]
    received: dict[int, Message] | None

    def descend(self, chunk: int, above: Message) -> TaskReport:
        if self.received is not None:
            return TaskReport(self.sent[chunk], Totals())
        report = self.visitor.descend(chunk, above)
        self.sent[chunk] = report.message
        return report

    def ascend(self, chunk: int, above: Message, below: Message) -> TaskReport:
        if self.received is None:
            return TaskReport({}, Totals())
        own = self.received.pop(chunk, {})
        return self.visitor.ascend(chunk, above, below | {n: own[n] + below.get(n, 0.0) for n in own})

    def traverse(self, chunk: int, above: Message) -> TaskReport:
        raise AssertionError("the driver has only top chunks")
