"""The folder that holds a solve's scratch vectors and its checkpoint.

checkpoint.json       names the committed iterate; replaced atomically, once that iterate is synced
run-N/                one for each start or resumption, since each may cut the tree differently
    scaling, chunks   what is needed to read its iterates
    iterate-K, ...    the vectors that do not fit in RAM; a committed iterate is never written to
    saved-K           copies of iterates that do fit; or a decomposition's cuts, bases and best point
    prices/K          the prices of each pass of a decomposition
"""

import re
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from ooc_solver.errors import InputError
from ooc_solver.ipm.solution import IterateReader
from ooc_solver.kkt.regularisation import Schedule
from ooc_solver.model.partition import Chunk
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.runtime.reader import VectorReader
from ooc_solver.runtime.workspace import Vector
from ooc_solver.solver.run import Run
from ooc_solver.transforms.scaling import Scaling
from ooc_storage import (
    DamageError,
    Place,
    Records,
    RefusedError,
    read_json,
    seal,
    unseal,
    write_json,
)

FORMAT, VERSION = "ooc-solver checkpoint", 2
MANIFEST = "checkpoint.json"
AFRESH = "use another folder, or --overwrite without --resume to start afresh"
COST_SHARE = 0.03  # of the time of a solve in RAM
SHORTEST_INTERVAL = 1.0  # seconds
GUESSED_RATE = 2e8  # bytes a second, until a save has been timed

_RUN = re.compile(r"run-\d+")
_ITERATE = re.compile(r"run-\d+/(iterate|saved)-\d")


@dataclass
class Tally:
    """What a solve has done since its very start."""

    iteration: int = 0
    pcg_iterations: int = 0
    is_presolved: bool = False
    is_diagnosed: bool = False  # no proof that the model has no solution was found
    fixes_states: bool = True  # presolve did not, before version 2


@dataclass(frozen=True)
class Saved:
    """A committed checkpoint."""

    tally: Tally
    run: Place
    iterate: str
    decomposition: dict[str, Any] | None
    schedule: Schedule  # of the regularisation, so that the method goes on as it would have

    @property
    def method(self) -> str:
        return self.decomposition["settings"]["method"] if self.decomposition else "ipm"

    def _records(self, name: str) -> list[Any]:
        records = Records.open(self.run / name, self.run.traffic)
        return [records.read(number, np.empty) for number in range(len(records))]

    def scaling(self, problem: Problem) -> Scaling:
        objective, columns, rows = self._records("scaling")
        widths = np.cumsum([(len(c.columns), len(c.rows)) for c in problem.classes], axis=0)
        if (len(objective), len(columns), len(rows)) != (1, *widths[-1]):
            raise DamageError(f"{self.run / 'scaling'} is damaged: it does not fit the problem")
        return Scaling(np.split(columns, widths[:-1, 0]), np.split(rows, widths[:-1, 1]), float(objective[0]))

    def _open(self, vector: Vector, name: str) -> tuple[list[list[Segment]], Vector, Records]:
        counts, table = self._records("chunks")
        chunks = [
            [Segment(*row) for row in rows.tolist()] for rows in np.split(table.reshape(-1, 3), counts[:-1])
        ]
        records = Records.open(self.run / name, self.run.traffic)
        if records.lengths.tolist() != [vector.starts(segments)[-1] for segments in chunks]:
            raise DamageError(f"{self.run / name} is damaged: it does not fit the problem")
        return chunks, vector, records

    def vector(self, vector: Vector, name: str) -> VectorReader:
        return VectorReader(*self._open(vector, name))

    def reader(self, vector: Vector) -> IterateReader:
        reader = _SavedReader(*self._open(vector, self.iterate))
        reader.saved = self
        return reader


class _SavedReader(IterateReader):
    saved: Saved

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process opens the checkpoint for itself."""
        return Saved.reader, (self.saved, self._vector)


class Checkpoints:
    """The caller holds the folder's lock."""

    def __init__(self, folder: Place, fingerprint: str) -> None:
        self._folder, self._fingerprint, self._traffic = folder, fingerprint, folder.traffic
        self._committed = ""
        self._run = "run-0"
        self._last_time, self._cost = time.monotonic(), 0.0

    @property
    def exists(self) -> bool:
        return self._folder.exists(MANIFEST)

    @property
    def scratch(self) -> Place:
        """Where this run's vectors go."""
        return self._folder / self._run

    def load(self) -> Saved:
        """The committed checkpoint. All else in the folder is dropped."""
        file = self._folder.where(MANIFEST)
        try:
            manifest = unseal(read_json(self._folder, MANIFEST), file)
        except DamageError as error:
            raise DamageError(f"{error}; {AFRESH}") from None
        version, name = manifest.get("version"), manifest.get("iterate")
        if version == 1:
            manifest["fixes_states"] = False
        counts: list[Any] = [manifest.get(entry.name) for entry in fields(Tally)]
        if isinstance(version, int) and version > VERSION:
            raise RefusedError(f"{file} has format version {version}; this release reads up to {VERSION}")
        if not (
            isinstance(name, str) and _ITERATE.fullmatch(name) and all(isinstance(n, int) for n in counts)
        ):
            raise DamageError(f"{file} is damaged: it names no iterate; {AFRESH}")
        if manifest.get("fingerprint") != self._fingerprint:
            raise InputError(f"the checkpoint in {self._folder} belongs to another problem; {AFRESH}")
        self._committed = name
        run, iterate = name.split("/")
        self._remove_runs(but=run)
        for entry in set((self._folder / run).names()) - {iterate, "scaling", "chunks", "prices"}:
            (self._folder / run).remove(entry)
        self._run = f"run-{int(run.removeprefix('run-')) + 1}"
        schedule = Schedule.of(manifest["regularisation"]) if "regularisation" in manifest else Schedule()
        return Saved(Tally(*counts), self._folder / run, iterate, manifest.get("decomposition"), schedule)

    def holds_scratch(self, run: Run) -> bool:
        """Whether the run's iterates on disk are their own checkpoints."""
        scratch = run.workspace.scratch
        return run.setup.plan.scratch_bytes > 0 and scratch is not None and scratch.is_same(self.scratch)

    def is_due(self, records: Records) -> bool:
        """For any other run, whose checkpoint is a copy that must cost little."""
        cost = self._cost or 8 * int(records.lengths.sum()) / GUESSED_RATE
        return time.monotonic() - self._last_time >= max(SHORTEST_INTERVAL, cost / COST_SHARE)

    @property
    def next_copy(self) -> str:
        return "saved-1" if self._committed.endswith("saved-0") else "saved-0"

    def commit(self, run: Run, vector: Vector, tally: Tally) -> None:
        """A run whose scratch is here must commit every iterate, so that none overwrites the one named."""
        name = vector.name if self.holds_scratch(run) else self.next_copy
        records, state = (
            {name: run.workspace.records(vector)},
            {"regularisation": run.newton.system.schedule.numbers},
        )
        self.commit_records(name, records, run.form.scaling, run.chunks, tally, state)

    def commit_records(
        self,
        name: str,
        records: Mapping[str, Records],
        scaling: Scaling,
        chunks: Sequence[Chunk],
        tally: Tally,
        state: Mapping[str, Any],
    ) -> None:
        """`state` has the method's own entries of the manifest."""
        started, is_first = time.monotonic(), not self._committed.startswith(f"{self._run}/")
        if is_first:
            self._describe(scaling, [chunk.segments for chunk in chunks])
        for place, vector in records.items():
            vector.persist(self.scratch / place)
        self.scratch.sync()
        self._folder.sync()
        iterate = f"{self._run}/{name}"
        manifest = dict(format=FORMAT, version=VERSION, fingerprint=self._fingerprint, iterate=iterate)
        write_json(self._folder, MANIFEST, seal(manifest | asdict(tally) | dict(state)))
        self._committed = iterate
        if is_first:
            self._remove_runs(but=self._run)
        self._last_time = time.monotonic()
        self._cost = self._last_time - started

    def _describe(self, scaling: Scaling, chunks: Sequence[Sequence[Segment]]) -> None:
        """Write how this run's iterates are laid out."""
        description: dict[str, list[Any]] = {
            "scaling": [[np.array([scaling.objective])], scaling.columns, scaling.rows],
            "chunks": [[np.cumsum([len(chunk) for chunk in chunks])], [np.ravel(chunk) for chunk in chunks]],
        }
        for name, parts in description.items():
            arrays = [np.concatenate(part) for part in parts]
            records = Records(
                [len(array) for array in arrays], arrays[0].dtype, 0, self.scratch / name, self._traffic
            )
            for number, array in enumerate(arrays):
                records.write(number, array)
            records.persist()

    def drop_scratch(self) -> None:
        """Leave only the committed checkpoint, if there is one."""
        if self.exists:
            self.load()
        else:
            self.clear()

    def clear(self) -> None:
        if self.exists:
            self._folder.remove(MANIFEST)
            self._folder.sync()  # or a crash could leave it naming an iterate that has gone
        self._folder.remove(MANIFEST + ".partial")
        self._remove_runs()
        self._committed = ""

    def _remove_runs(self, but: str = "") -> None:
        for name in self._folder.names():
            if _RUN.fullmatch(name) and name != but:
                self._folder.remove(name)
