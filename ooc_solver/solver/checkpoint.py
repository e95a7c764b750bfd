"""The folder that holds a solve's scratch vectors and its checkpoint.

checkpoint.json       names the committed iterate; replaced atomically, once that iterate is synced
run-N/                one for each start or resumption, since each may cut the tree differently
    scaling, chunks   what is needed to read its iterates
    iterate-K, ...    the vectors that do not fit in RAM; a committed iterate is never written to
    saved-K           copies of iterates that do fit; or a decomposition's cuts, bases and best point
    prices/K          the duals of each pass of a decomposition
"""

import re
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from ooc_solver.errors import InputError
from ooc_solver.method import AFRESH, Snapshot
from ooc_solver.model.partition import Chunk
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.runtime.reader import VectorReader
from ooc_solver.runtime.workspace import Vector
from ooc_solver.transforms import chain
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

FORMAT, VERSION = "ooc-solver checkpoint", 3
MANIFEST = "checkpoint.json"
COST_SHARE = 0.03  # of the time of a solve
FREE_SECONDS = 0.5  # that commits without a copy may take beyond that share
SHORTEST_INTERVAL = 1.0  # seconds
GUESSED_RATE = 2e8  # bytes a second, until a save has been timed

_RUN = re.compile(r"run-\d+")
_ITERATE = re.compile(r"run-\d+/(iterate|saved)-\d")


@dataclass
class Counters:
    """What a solve has done since its very start. Checkpoints store these fields."""

    iteration: int = 0
    pcg_iterations: int = 0
    is_presolved: bool = False
    is_diagnosed: bool = False  # no proof that the model has no solution was found
    transforms_version: int = chain.VERSION
    block_effort: int = 0  # see `blocks.Effort`


@dataclass(frozen=True)
class Checkpoint:
    """A committed checkpoint. `state` is its manifest, and `name` that of its snapshot in `run`."""

    counters: Counters
    run: Place
    name: str
    state: Mapping[str, Any]

    @property
    def method(self) -> str:
        decomposition = self.state.get("decomposition")
        return decomposition["settings"]["method"] if decomposition else "ipm"

    def records(self, name: str) -> list[Any]:
        records = Records.open(self.run / name, self.run.traffic)
        return [records.read(number, np.empty) for number in range(len(records))]

    def scaling(self, problem: Problem) -> Scaling:
        objective, columns, rows = self.records("scaling")
        widths = np.cumsum([(len(c.columns), len(c.rows)) for c in problem.classes], axis=0)
        if (len(objective), len(columns), len(rows)) != (1, *widths[-1]):
            raise DamageError(f"{self.run / 'scaling'} is damaged: it does not fit the problem")
        return Scaling(np.split(columns, widths[:-1, 0]), np.split(rows, widths[:-1, 1]), float(objective[0]))

    def reader(self, vector: Vector, path: str) -> VectorReader:
        return _CheckpointReader(self, vector, path)


class _CheckpointReader(VectorReader):
    def __init__(self, checkpoint: Checkpoint, vector: Vector, path: str) -> None:
        self._arguments = checkpoint, vector, path
        counts, table = checkpoint.records("chunks")
        chunks = [
            [Segment(*row) for row in rows.tolist()] for rows in np.split(table.reshape(-1, 3), counts[:-1])
        ]
        records = Records.open(checkpoint.run / path, checkpoint.run.traffic)
        if records.lengths.tolist() != [vector.starts(segments)[-1] for segments in chunks]:
            raise DamageError(f"{checkpoint.run / path} is damaged: it does not fit the problem")
        super().__init__(chunks, vector, records)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process opens the checkpoint for itself."""
        return _CheckpointReader, self._arguments


class Checkpoints:
    """The caller holds the folder's lock."""

    def __init__(self, folder: Place, fingerprint: str) -> None:
        self._folder, self._fingerprint, self._traffic = folder, fingerprint, folder.traffic
        self._committed = ""
        self._run = "run-0"
        self._last_time, self._cost = time.monotonic(), 0.0
        self._allowance = FREE_SECONDS  # what was left of the commits' share after the last one

    @property
    def exists(self) -> bool:
        return self._folder.exists(MANIFEST)

    @property
    def scratch(self) -> Place:
        """Where this run's vectors go."""
        return self._folder / self._run

    def load(self) -> Checkpoint:
        """The committed checkpoint. All else in the folder is dropped."""
        file = self._folder.where(MANIFEST)
        try:
            manifest = unseal(read_json(self._folder, MANIFEST), file)
        except DamageError as error:
            raise DamageError(f"{error}; {AFRESH}") from None
        version, name = manifest.get("version"), manifest.get("iterate")
        if version == 1:
            manifest["transforms_version"] = 1
        manifest.setdefault("block_effort", 0)
        counts: list[Any] = [manifest.get(entry.name) for entry in fields(Counters)]
        if isinstance(version, int) and version > VERSION:
            raise RefusedError(f"{file} has format version {version}; this release reads up to {VERSION}")
        if not (
            isinstance(name, str) and _ITERATE.fullmatch(name) and all(isinstance(n, int) for n in counts)
        ):
            raise DamageError(f"{file} is damaged: it names no iterate; {AFRESH}")
        if manifest["transforms_version"] > chain.VERSION:
            raise RefusedError(f"{file} was written by a later release, whose presolve differs; {AFRESH}")
        if manifest.get("fingerprint") != self._fingerprint:
            raise InputError(f"the checkpoint in {self._folder} belongs to another problem; {AFRESH}")
        self._committed = name
        run, iterate = name.split("/")
        self._remove_runs(but=run)
        for entry in set((self._folder / run).names()) - {iterate, "scaling", "chunks", "prices"}:
            (self._folder / run).remove(entry)
        self._run = f"run-{int(run.removeprefix('run-')) + 1}"
        return Checkpoint(Counters(*counts), self._folder / run, iterate, manifest)

    def is_due(self, copy_bytes: int | None) -> bool:
        """Commits keep to their share of the time, unless the run must have one to go on."""
        if copy_bytes is None:
            return True
        if not copy_bytes:
            return self._allowance + COST_SHARE * (time.monotonic() - self._last_time) >= self._cost
        cost = self._cost or copy_bytes / GUESSED_RATE
        return time.monotonic() - self._last_time >= max(SHORTEST_INTERVAL, cost / COST_SHARE)

    @property
    def next_copy(self) -> str:
        return "saved-1" if self._committed.endswith("saved-0") else "saved-0"

    def commit(
        self, snapshot: Snapshot, scaling: Scaling, chunks: Sequence[Chunk], counters: Counters
    ) -> None:
        started, is_first = time.monotonic(), not self._committed.startswith(f"{self._run}/")
        if is_first:
            self._describe(scaling, [chunk.segments for chunk in chunks])
        for place, vector in snapshot.records.items():
            vector.persist(self.scratch / place)
        self.scratch.sync()
        self._folder.sync()
        iterate = f"{self._run}/{snapshot.name}"
        manifest = dict(format=FORMAT, version=VERSION, fingerprint=self._fingerprint, iterate=iterate)
        write_json(self._folder, MANIFEST, seal(manifest | asdict(counters) | dict(snapshot.state)))
        self._committed = iterate
        if is_first:
            self._remove_runs(but=self._run)
        now = time.monotonic()
        self._cost = now - started
        # Commits that the run forced leave no debt, which would put off the next for long.
        self._allowance = max(self._allowance + COST_SHARE * (now - self._last_time) - self._cost, 0.0)
        self._last_time = now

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
