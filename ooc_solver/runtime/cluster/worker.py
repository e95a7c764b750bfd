"""A worker's side of a run. The driver's requests name the methods of `WorkerReplica`."""

import ctypes
import os
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from ooc_solver.arrays import Floats
from ooc_solver.model.partition import Chunk
from ooc_solver.model.problem import Segment
from ooc_solver.runtime.cluster.replica import Replica, ResidentRows
from ooc_solver.runtime.cluster.shares import ShareScheduler
from ooc_solver.runtime.executor import Environment
from ooc_solver.runtime.plan import EXCHANGE_BYTES
from ooc_solver.runtime.sweep import Message, Totals
from ooc_solver.runtime.visit import Pass, Resident
from ooc_solver.runtime.workspace import Vector
from ooc_solver.sizes import KIB, MIB
from ooc_storage import Place, Records

Borrow = Callable[[int, str, int], NDArray[Any]]  # a record, by its worker, its vector's name and its chunk


M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # of glibc's mallopt
REUSED_BYTES, USUAL_MMAP_BYTES = 16 * MIB, 128 * KIB


@contextmanager
def _reusing_heap() -> Iterator[None]:
    """Dask starts workers with a low limit for trimming the heap, so every temporary array gets new pages."""
    mallopt, given = getattr(ctypes.CDLL(None), "mallopt", None), os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if mallopt is None or not given.isdigit():
        yield
        return
    mallopt(M_MMAP_THRESHOLD, REUSED_BYTES)
    mallopt(M_TRIM_THRESHOLD, 2 * REUSED_BYTES)
    try:
        yield
    finally:
        mallopt(M_MMAP_THRESHOLD, USUAL_MMAP_BYTES)
        mallopt(M_TRIM_THRESHOLD, int(given))


class Reply(NamedTuple):
    """What is too large for one reply comes in `pieces`, of which the driver asks for more."""

    value: Any
    pieces: list[bytes]
    has_more: bool
    bytes_read: int
    bytes_written: int


class WorkerReplica(Replica[Any]):
    def __init__(
        self,
        pickled: bytes,
        warm_up: Callable[[], None] | None,
        count: int,
        place: int,
        root: str,
        poll: Callable[[], None],
        borrow: Borrow,
    ) -> None:
        if warm_up is not None:
            warm_up()
        super().__init__(Environment(poll=poll), pickle.loads(pickled), count, place, Path(root))
        self._place, self._borrow = place, borrow
        self.enter_context(_reusing_heap())
        self._scheduler = self.own.scheduler = ShareScheduler(self.share.chunks, *self.scheduler.settings)
        self.callback(self._scheduler.close)
        self._vectors = {vector.name: vector for vector in self.program.vectors}
        self._segments = self.share.segments
        self._tops = [number for number in self.division.run(place) if number not in self.places]
        self._copies: dict[str, Records] = {}
        self._pieces: Iterator[object] = iter(())
        self._reported = 0, 0

    def answer(self, request: bytes) -> bytes:
        common, own, room = pickle.loads(request)
        method, *arguments = self.parts.loads(common)
        value, pieces = method(self, *arguments, *self.parts.loads(own)), []
        while room > 0 and (piece := next(self._pieces, None)) is not None:
            pieces.append(self.parts.dumps(piece))
            room -= len(pieces[-1])
        traffic = self.environment.traffic
        (read, written), self._reported = self._reported, (traffic.bytes_read, traffic.bytes_written)
        moved = self._reported[0] - read, self._reported[1] - written
        return pickle.dumps(Reply(value, pieces, room <= 0, *moved), 5)

    def go_on(self) -> None:
        """For the sake of more pieces."""

    def take_rows(self, rows: Iterable[ResidentRows]) -> None:
        for piece in rows:
            piece.store()

    def run_pass(
        self, work: Pass, given: dict[int, Message], rows: list[ResidentRows]
    ) -> tuple[dict[int, Message], Totals]:
        """The pieces are the rows of resident arrays that the pass has filled."""
        self.take_rows(rows)
        used: dict[tuple[int, int], Resident] = {}

        def rows_of(array: Resident, segment: Segment) -> Floats:
            used[id(array), segment.class_index] = array
            return array.at(segment)

        self._scheduler.given, self.own.rows = given, rows_of
        totals, inputs = self.own.run(work), set(map(id, work.inputs))
        segments = {segment.class_index: segment for segment in self._segments}
        self._pieces = (
            piece
            for (identity, class_index), array in used.items()
            if identity not in inputs
            for piece in ResidentRows.of([array], [segments[class_index]], self.piece_bytes)
        )
        return self._scheduler.answers, totals

    @property
    def piece_bytes(self) -> int:
        return EXCHANGE_BYTES // self.division.workers

    def sweep(
        self, chunks: Sequence[Chunk], settings: Any, work: Callable[..., object], given: dict[int, Message]
    ) -> tuple[dict[int, Message], Totals]:
        share = self.divided(chunks).share(self._place)
        with closing(ShareScheduler(share.chunks, *settings)) as scheduler:
            scheduler.given = given
            work(self, scheduler)
        return scheduler.answers, scheduler.totals

    def collect(self, chunks: Sequence[Chunk], work: Callable[..., Iterable[object]]) -> None:
        run = self.divided(chunks).run(self._place)
        self._pieces = iter(
            list(work(self, [segment for number in run for segment in chunks[number].segments]))
        )

    def delegate(self, work: Callable[..., None]) -> None:
        work(self.own)

    def release_buffers(self) -> None:
        self.own.release_buffers()

    def save(self, vector: Vector, place: Place) -> None:
        self.copy_own(vector, target := self.shared_records(vector, place, is_first=False))
        target.persist()  # a sync on the driver's machine need not reach this one's cache

    def take_record(self, vector: Vector, number: int, record: NDArray[Any]) -> None:
        """One of its own, or a copy of one of the driver's, which it can then lend."""
        if number in self.places:
            self.own.records(vector).write(self.places[number], record)
            return
        if vector.name not in self._copies:
            lengths = [vector.starts(self.chunks[top].segments)[-1] for top in self._tops]
            place, traffic = self.folder / f"top-{vector.name}", self.environment.traffic
            self._copies[vector.name] = Records(lengths, vector.dtype, 0, place, traffic)
        self._copies[vector.name].write(self._tops.index(number), record)

    def lend(self, vector: str, number: int) -> NDArray[Any]:
        if number in self.places:
            return self.read_own(self._vectors[vector], number)
        return self._copies[vector].read(self._tops.index(number), np.empty)

    def records(self, vector: Vector) -> Records:
        return cast(Records, _BorrowedRecords(self, vector))

    def read_any(self, vector: Vector, number: int) -> NDArray[Any]:
        worker = self.division.worker_of(number)
        return (
            self.lend(vector.name, number)
            if worker == self._place
            else self._borrow(worker, vector.name, number)
        )


class _BorrowedRecords(NamedTuple):
    """As much of `Records` as a reader needs."""

    replica: WorkerReplica
    vector: Vector

    def read(self, record: int, allocate: object) -> NDArray[Any]:
        return self.replica.read_any(self.vector, record)
