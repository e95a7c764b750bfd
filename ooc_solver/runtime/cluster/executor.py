"""The driver's side of a run. It takes the top of the tree, and makes one call to each worker in a pass."""

import io
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from ooc_solver.errors import InputError
from ooc_solver.model.partition import Chunk
from ooc_solver.model.problem import Segment
from ooc_solver.runtime import machine
from ooc_solver.runtime.cluster.actors import Actors
from ooc_solver.runtime.cluster.connection import Cluster
from ooc_solver.runtime.cluster.replica import Parts, Replica, ResidentRows
from ooc_solver.runtime.cluster.shares import TopScheduler
from ooc_solver.runtime.cluster.worker import Reply, WorkerReplica
from ooc_solver.runtime.executor import AnyProgram, Environment
from ooc_solver.runtime.plan import EXCHANGE_BYTES
from ooc_solver.runtime.reader import VectorReader
from ooc_solver.runtime.sweep import Message, Scheduler, Totals
from ooc_solver.runtime.visit import Pass
from ooc_solver.runtime.workers import Answer, WorkersChangedError
from ooc_solver.runtime.workspace import Vector
from ooc_storage import Place, Records, RefusedError, StorageError

Look = Callable[[int], None]  # is told how many workers have answered


class ClusterExecutor(Replica[AnyProgram]):
    """Also its own `Workers`."""

    def __init__(
        self,
        cluster: Cluster,
        environment: Environment,
        build: Callable[[], AnyProgram],
        warm_up: Callable[[], None] | None = None,
    ) -> None:
        # Before the program is built, which fills what `build` refers to with large arrays.
        count = len(cluster.workers)
        served = pickle.dumps(partial(WorkerReplica, Parts().dumps(build), warm_up, count))
        self._actors = Actors(cluster.client, cluster.workers, served)
        del served
        try:
            super().__init__(environment, build, count, None, machine.temporary_root())
        except BaseException:
            self._actors.close()
            raise
        self.enter_context(self._actors)
        self.workers, self._cluster = self, cluster
        self._top = self.own.scheduler = TopScheduler(self.division, self.scheduler)
        self.callback(self._top.close)
        self._everyone = range(self.division.workers)
        self._segments = [self.division.share(worker).segments for worker in self._everyone]
        self._handed_over: set[Vector] = set()

    def _ask(
        self, common: tuple[Any, ...], own: Mapping[int, tuple[Any, ...]], look: Look = lambda _: None
    ) -> dict[int, Reply]:
        """Call a method of `WorkerReplica`, with arguments for all and then some for each worker."""
        return self._send(self.parts.dumps(common), own, look)

    def _send(self, common: bytes, own: Mapping[int, tuple[Any, ...]], look: Look) -> dict[int, Reply]:
        room, dumps = EXCHANGE_BYTES // max(len(own), 1), self.parts.dumps
        requests = {worker: pickle.dumps((common, dumps(given), room)) for worker, given in own.items()}
        replies = {worker: pickle.loads(reply) for worker, reply in self._actors.ask(requests, look).items()}
        for reply in replies.values():
            self.environment.traffic.count(read=reply.bytes_read, written=reply.bytes_written)
        return replies

    def _ask_all(self, *common: Any) -> None:
        self._ask(common, dict.fromkeys(self._everyone, ()))

    def _pieces(self, worker: int, reply: Reply) -> Iterator[Any]:
        yield from map(self.parts.loads, reply.pieces)
        while reply.has_more:
            reply = self._ask((WorkerReplica.go_on,), {worker: ()})[worker]
            yield from map(self.parts.loads, reply.pieces)

    def run(self, work: Pass) -> Totals:
        self.environment.poll()
        self._handed_over.clear()
        self._top.exchange = partial(self._exchange, work)
        return self.own.run(work)

    def _exchange(self, work: Pass, given: list[dict[int, Message]]) -> list[Any]:
        def look(done: int) -> None:
            self.environment.poll()
            self.environment.log.progress(work.declared_as.__name__.strip("_").lower(), done, len(given) + 1)

        # Large inputs go ahead in several rounds, and the last round goes with the pass.
        room = EXCHANGE_BYTES // len(given)
        inputs = [ResidentRows.of(work.inputs, segments, room) for segments in self._segments]
        rows = [_take(pieces, room) for pieces in inputs]
        while any(more := [_take(pieces, room) for pieces in inputs]):
            self._ask((WorkerReplica.take_rows,), {worker: (own,) for worker, own in enumerate(rows)})
            rows = more
        replies = self._ask(
            (WorkerReplica.run_pass, work), dict(enumerate(zip(given, rows, strict=True))), look
        )
        for worker, reply in replies.items():
            for piece in self._pieces(worker, reply):
                piece.store()
        return [reply.value for reply in replies.values()]

    def records(self, vector: Vector) -> Records:
        return cast(Records, _SpreadRecords(self, vector))

    def read_any(self, vector: Vector, number: int) -> NDArray[Any]:
        if number in self.places:
            return self.read_own(vector, number)
        return self._actors.borrow(self.division.worker_of(number), vector.name, number)

    def write_any(self, vector: Vector, number: int, record: NDArray[Any]) -> None:
        self._handed_over.discard(vector)
        if number in self.places:
            self.own.records(vector).write(self.places[number], record)
        else:
            self._hand_over(vector, number, record)

    def _hand_over(self, vector: Vector, number: int, record: NDArray[Any]) -> None:
        self._ask((WorkerReplica.take_record, vector, number, record), {self.division.worker_of(number): ()})

    def reader(self, vector: Vector) -> VectorReader:
        """Workers may read the vector too, but cannot call the driver. So they get its records."""
        if vector not in self._handed_over:
            for number in self.places:
                self._hand_over(vector, number, self.read_own(vector, number))
            self._handed_over.add(vector)
        return super().reader(vector)

    def save(self, vector: Vector, place: Place) -> None:
        is_shared = self.can_write(place)
        target = self.shared_records(vector, place, is_first=True)
        self.copy_own(vector, target)
        if is_shared:
            self._ask_all(WorkerReplica.save, vector, place)
        else:
            for number in sorted(set(range(len(self.chunks))) - set(self.places)):
                target.write(number, self.read_any(vector, number))
        target.persist()

    def release_buffers(self) -> None:
        self._ask_all(WorkerReplica.release_buffers)
        self.own.release_buffers()

    def sweep(self, scheduler: Scheduler, work: Callable[[Any, Scheduler], Answer]) -> Answer:
        def exchange(given: list[dict[int, Message]]) -> list[Any]:
            common = WorkerReplica.sweep, scheduler.chunks, scheduler.settings, work
            replies = self._ask(common, {worker: (own,) for worker, own in enumerate(given)})
            return [reply.value for reply in replies.values()]

        with closing(TopScheduler(self.divided(scheduler.chunks), scheduler)) as top:
            top.exchange = exchange
            return work(self, top)

    def collect(
        self, chunks: Sequence[Chunk], work: Callable[[Any, list[Segment]], Iterable[Answer]]
    ) -> Iterator[Answer]:
        everyone = dict.fromkeys(range(self.divided(chunks).workers), ())
        for worker, reply in self._ask((WorkerReplica.collect, chunks, work), everyone).items():
            yield from self._pieces(worker, reply)

    def delegate(self, work: Callable[[Any], None]) -> bool:
        plan = self.program.plan
        # The pickle is held as it travels, as it is unpacked, and as objects. No vector is in use but one.
        others = sum(size for name, size in plan.components.items() if name != "vectors")
        stream = _BoundedStream(EXCHANGE_BYTES + (plan.budget - others) // 4)
        try:
            self.parts.dump((WorkerReplica.delegate, work), stream)
        except (pickle.PicklingError, TypeError, InputError, OverflowError):
            return False
        common, step = stream.getvalue(), max(1, stream.most // stream.tell())
        del stream
        try:
            for first in self._everyone[::step]:
                self._send(common, dict.fromkeys(self._everyone[first : first + step], ()), self._poll)
        except WorkersChangedError:
            raise
        except (RefusedError, StorageError):  # it reads a place that the workers cannot
            return False
        self._handed_over.clear()
        work(self.own)
        return True

    def _poll(self, _: int) -> None:
        self.environment.poll()

    def can_write(self, place: Place) -> bool:
        return self._cluster.shares(place)


def _take(pieces: Iterator[ResidentRows], room: int) -> list[ResidentRows]:
    taken = []
    while room > 0 and (piece := next(pieces, None)) is not None:
        taken.append(piece)
        room -= piece.values.nbytes
    return taken


class _BoundedStream(io.BytesIO):
    def __init__(self, most: int) -> None:
        super().__init__()
        self.most = most

    def write(self, data: Any) -> int:
        if self.tell() + memoryview(data).nbytes > self.most:
            raise OverflowError
        return super().write(data)


class _SpreadRecords:
    """As much of `Records` as a run needs, of a vector whose records lie in many processes."""

    resident = 0

    def __init__(self, executor: ClusterExecutor[Any], vector: Vector) -> None:
        self._executor, self._vector = executor, vector
        self.lengths = np.array(executor.lengths(vector), np.int64)

    def __len__(self) -> int:
        return len(self.lengths)

    def read(self, record: int, allocate: object) -> NDArray[Any]:
        return self._executor.read_any(self._vector, record)

    def target(self, record: int, allocate: Callable[..., NDArray[Any]]) -> NDArray[Any]:
        return allocate(int(self.lengths[record]), self._vector.dtype)

    def write(self, record: int, array: NDArray[Any]) -> None:
        self._executor.write_any(self._vector, record, array)

    def persist(self, path: Place) -> None:
        self._executor.save(self._vector, path)
