"""What every process of a cluster holds of a run: the program, and the vectors of its own chunks."""

import io
import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Generic, NamedTuple

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from ooc_solver.arrays import Floats
from ooc_solver.errors import BudgetError, InputError
from ooc_solver.model.partition import Chunk
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.transform import View
from ooc_solver.runtime import machine
from ooc_solver.runtime.cluster.shares import Division
from ooc_solver.runtime.executor import AnyProgram, Environment, Executor
from ooc_solver.runtime.spool import Spool
from ooc_solver.runtime.visit import Resident
from ooc_solver.runtime.workspace import Vector
from ooc_solver.sizes import format_bytes
from ooc_storage import Folder, Place, Records, temporary_folder


class ResidentRows(NamedTuple):
    """Some rows of a resident array, on their way to another process."""

    array: Resident
    segment: Segment
    values: Floats

    @classmethod
    def of(
        cls, arrays: Sequence[Resident], segments: Sequence[Segment], most: int
    ) -> Iterator["ResidentRows"]:
        """In pieces of at most so many bytes, or of one row."""
        for array in arrays:
            for segment in segments:
                if size := array.at(segment).nbytes:
                    for piece in segment.pieces(max(1, most * segment.size // size)):
                        yield cls(array, piece, array.at(piece))

    def store(self) -> None:
        self.array.at(self.segment)[:] = self.values


class Parts:
    """The large objects that every process has its own copy of. They travel as their numbers."""

    def __init__(self, parts: Sequence[object] = ()) -> None:
        self._parts = parts
        self._numbers = {id(part): number for number, part in enumerate(parts)}

    def dump(self, value: object, stream: Any) -> None:
        pickler = _PartsPickler(stream, 5)
        pickler.numbers = self._numbers
        pickler.dump(value)

    def dumps(self, value: object) -> bytes:
        self.dump(value, stream := io.BytesIO())
        return stream.getvalue()

    def loads(self, data: bytes) -> Any:
        unpickler = _PartsUnpickler(io.BytesIO(data))
        unpickler.parts = self._parts
        return unpickler.load()


class _PartsPickler(cloudpickle.Pickler):
    numbers: dict[int, int]

    def persistent_id(self, value: object) -> int | None:
        return self.numbers.get(id(value))

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Spool) and value.is_in_file:  # its pickle would hold all of it in memory
            raise InputError("this problem lies in temporary files; write it to a store to send it elsewhere")
        return super().reducer_override(value)


class _PartsUnpickler(pickle.Unpickler):
    parts: Sequence[object]

    def persistent_load(self, number: int) -> object:
        return self.parts[number]


class Replica(Executor[AnyProgram], Generic[AnyProgram]):
    """It stands for the whole tree, and `own` runs this process's chunks. The driver's `place` is None.

    What does not fit in memory goes to a temporary folder in `root`.
    """

    def __init__(
        self,
        environment: Environment,
        build: Callable[[], AnyProgram],
        count: int,
        place: int | None,
        root: Path,
    ) -> None:
        super().__init__(replace(environment, scratch=None, is_durable=False), build)
        program = self.program
        self.division = Division(self.chunks, program.plan.needs.work, count)
        self.share = self.division.share(place)
        self.places = self.share.places
        program.plan = program.plan.for_nodes(self.share.counts(len(program.problem.classes)))
        try:
            self.folder = Folder(self.enter_context(temporary_folder(_on_disk(root))), environment.traffic)
            self._require_disk(program.plan.scratch_bytes, "the driver" if place is None else "a worker")
            own = replace(self.environment, scratch=self.folder)
            self.own = self.enter_context(Executor(own, lambda: program, chunks=self.share.stored))
        except BaseException:
            self.close()
            raise
        chain = _chain(program.problem)
        self.parts = Parts([environment.traffic, self.chunks, *chain, *program.parts, *program.vectors])

    def _require_disk(self, needed: int, who: str) -> None:
        if needed > (free := self.folder.free_bytes()):
            raise BudgetError(
                f"{who} needs {format_bytes(needed)} of disk at {self.folder.path.parent}, where "
                f"{format_bytes(free)} is free; give it a larger local directory, or more --memory",
                needed,
            )

    def divided(self, chunks: Sequence[Chunk]) -> Division:
        """Other chunks are a check's, over the model's own tree. They are all of about one size."""
        return self.division if chunks is self.chunks else Division(chunks, 0, self.division.workers)

    def lengths(self, vector: Vector) -> list[int]:
        return [vector.starts(chunk.segments)[-1] for chunk in self.chunks]

    def read_own(self, vector: Vector, number: int) -> NDArray[Any]:
        return self.own.records(vector).read(self.places[number], np.empty)

    def copy_own(self, vector: Vector, target: Records) -> None:
        """Into the records of the whole tree."""
        if self.program.plan.scratch_bytes:
            self.own.release_buffers()  # which makes room for a record
        target.write_behind()
        for number in self.places:
            target.write(number, self.read_own(vector, number))

    def shared_records(self, vector: Vector, place: Place, is_first: bool) -> Records:
        records = Records(self.lengths(vector), vector.dtype, 0, place, self.environment.traffic)
        records.share(is_first)
        return records


def _on_disk(root: Path) -> Path:
    return machine.temporary_root() if machine.is_in_ram(root) else root


def _chain(problem: Problem) -> list[Problem]:
    chain = [problem]
    while isinstance(chain[-1], View):
        chain.append(chain[-1].source)
    return chain
