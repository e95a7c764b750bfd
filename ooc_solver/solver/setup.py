"""From a problem to a plan: look at the data once, analyse each class, and count."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Protocol

from ooc_solver.arrays import Bools
from ooc_solver.errors import BudgetError
from ooc_solver.ipm import correctors
from ooc_solver.ipm.state import Vectors
from ooc_solver.kkt.backend import Backend
from ooc_solver.kkt.bordered import BorderedBackend
from ooc_solver.model.problem import Problem
from ooc_solver.options import Options
from ooc_solver.results import check
from ooc_solver.runtime import data
from ooc_solver.runtime.plan import LARGEST_CHUNK, Needs, Plan, Planner
from ooc_solver.sizes import MIB
from ooc_solver.solver.choice import Chooser
from ooc_solver.transforms.standard import StandardClass, standard_classes
from ooc_storage import Records, is_url

CLASS_OVERHEAD = 24 * 1024  # Python objects for each class
SCALING_BYTES, ANALYSIS_BYTES = 48, 200  # the set-up's peak for each entry: of all classes, of the largest
CORRECTOR_BYTES = 16 * MIB  # what compiling their kernels adds to a first run
TRANSFER_BYTES = 80 * MIB  # obstore, its threads, and objects on their way to and from a bucket


class Planned(Protocol):
    """The set-up of any method."""

    @property
    def problem(self) -> Problem: ...
    @property
    def plan(self) -> Plan: ...
    @property
    def reason(self) -> str: ...
    @property
    def linking_name(self) -> str | None: ...
    @property
    def checkpoint_bytes(self) -> int: ...


@dataclass(frozen=True)
class Setup:
    problem: Problem
    classes: list[StandardClass]
    vectors: Vectors
    linking: Backend
    plan: Plan
    shared_tables: set[data.Table]
    reason: str  # for the choice of the linking solver

    @property
    def linking_name(self) -> str:
        return self.linking.name

    @property
    def checkpoint_bytes(self) -> int:
        """The parts of iterates that are in RAM are written too: of all three if streaming, else of two."""
        plan = self.plan
        held = [plan.resident[v.name] for v in self.vectors.iterates[: 3 if plan.scratch_bytes else 2]]
        return sum(Records.disk_bytes(size, 0) for size in held if size)


def set_up(problem: Problem, equalities: Sequence[Bools], options: Options) -> Setup:
    classes = standard_classes(problem, equalities)
    shapes, counts = [standard.shape for standard in classes], [c.count for c in problem.classes]
    model, expectations = _Model(problem, classes), len(problem.expectations)
    vectors = Vectors(shapes, expectations)

    def bordered(linking: Backend) -> Backend:
        return BorderedBackend(linking, shapes, expectations) if expectations else linking

    def planner_of(linking: Backend, vectors: Vectors = vectors) -> Planner:
        solver = bordered(linking).needs() + vectors.needs()
        if vectors.correctors:
            solver = replace(solver, components={**solver.components, "corrector_kernels": CORRECTOR_BYTES})
        if uses_buckets(problem, options):
            solver = replace(solver, components={**solver.components, "transfers": TRANSFER_BYTES})
        return Planner(
            counts,
            lambda room: model.needs(solver, room),
            SCALING_BYTES * sum(map(_entries, classes)) + ANALYSIS_BYTES * max(map(_entries, classes)),
            options.processes,
            options.chunk_size or LARGEST_CHUNK,
        )

    linking, plan, reason = Chooser(problem, shapes, options, planner_of).choose()
    if count := correctors.worthwhile(linking.factor_work, shapes, counts):
        # Their vectors are not worth a refusal, a thread, or the step from RAM to the disk.
        larger = Vectors(shapes, expectations, count)
        with suppress(BudgetError):
            roomy = planner_of(linking, larger).plan(options.memory, options.threads)
            if roomy.workers >= plan.workers and (plan.scratch_bytes or not roomy.scratch_bytes):
                vectors, plan = larger, replace(roomy, minimum_bytes=plan.minimum_bytes)
    return Setup(problem, classes, vectors, bordered(linking), plan, model.shared(plan.table_room), reason)


def uses_buckets(problem: Problem, options: Options) -> bool:
    locations = str(problem.place or ""), options.out, options.scratch
    return any(is_url(location) for location in locations if location is not None)


def _entries(standard: StandardClass) -> int:
    return len(standard.shape.W) + len(standard.shape.T) + len(standard.shape.Q)


class _Model:
    """The memory that the model's own data takes."""

    def __init__(self, problem: Problem, classes: list[StandardClass]) -> None:
        self._problem, self._classes = problem, classes
        self._tables = dict(sorted(data.shareable_tables(problem, classes), key=lambda item: item[1]))
        shapes = {standard.shape for standard in classes}
        self._fixed_bytes = (
            problem.resident_bytes
            + sum(8 * (len(s.W) + len(s.T)) + 20 * len(s.Q) + 2 * s.columns + 32 * s.unknowns for s in shapes)
            + sum(CLASS_OVERHEAD + self._class_bytes(standard) for standard in classes)
        )

    @staticmethod
    def _class_bytes(standard: StandardClass) -> int:
        """Scaled base vectors, the survey's magnitudes, scale factors and the varying positions."""
        shape = standard.shape
        values = sum(map(standard.length, standard.sources))
        return (
            12 * values + 16 * (shape.rows + shape.columns) + 12 * sum(map(len, standard.positions.values()))
        )

    def shared(self, room: int) -> set[data.Table]:
        """The smallest tables that fit."""
        chosen = set()
        for table, size in self._tables.items():
            room -= size
            if room >= 0:
                chosen.add(table)
        return chosen

    def needs(self, solver: Needs, room: int) -> Needs:
        shared, class_indices = self.shared(room), range(len(self._classes))
        vector = data.data_vector(self._classes, shared)
        passes = [vector.node_bytes(k) + data.expanded_bytes(self._classes, k, shared) for k in class_indices]
        # The final check uses the workers' memory once the passes have given it up.
        checks = check.node_bytes(self._problem.model, is_postsolved=self._problem.model is not self._problem)
        buffers = [max(own, c - s) for own, c, s in zip(passes, checks, solver.buffer_bytes, strict=True)]
        resident = self._fixed_bytes + sum(self._tables[table] for table in shared)
        return solver + Needs(
            [vector],
            buffers,
            [16 for _ in class_indices],
            [0 for _ in class_indices],
            resident_bytes=resident,
        )
