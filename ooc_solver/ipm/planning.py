"""From a problem to a plan: analyse each class, choose the linking solver, and count. Then the program."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ooc_solver.arrays import Bools, Ints
from ooc_solver.errors import BudgetError
from ooc_solver.ipm import correctors, newton
from ooc_solver.ipm.state import IterationVectors
from ooc_solver.kkt.backend import Backend
from ooc_solver.kkt.bordered import BorderedBackend
from ooc_solver.kkt.choice import Chooser
from ooc_solver.kkt.expectations import border_of
from ooc_solver.method import transfer_needs
from ooc_solver.model.problem import Problem
from ooc_solver.model.transform import Regrouped
from ooc_solver.options import Options
from ooc_solver.results import check
from ooc_solver.runtime import machine
from ooc_solver.runtime.data import VECTOR_NAME, Data, DataSizes, Table
from ooc_solver.runtime.executor import Program
from ooc_solver.runtime.plan import LARGEST_CHUNK, SCALING_BYTES, Needs, Plan, Planner
from ooc_solver.runtime.visit import Nodes
from ooc_solver.sizes import MIB
from ooc_solver.transforms.scaling import Scaling
from ooc_solver.transforms.standard import StandardClass, StandardForm, standard_classes

ANALYSIS_BYTES = 200  # the peak for each entry of the largest class while it is analysed
CORRECTOR_BYTES = 16 * MIB  # what compiling their kernels adds to a first run


@dataclass(frozen=True)
class Setup:
    problem: Problem
    classes: list[StandardClass]
    vectors: IterationVectors
    backend: Backend
    plan: Plan
    shared_tables: set[Table]
    reason: str  # for the choice of the linking solver
    with_idle_compiler: "Setup | None" = None  # the same choices, for a process that compiles nothing


def set_up(problem: Problem, equalities: Sequence[Bools], options: Options) -> Setup:
    classes = standard_classes(problem, equalities)
    shapes, counts = [standard.shape for standard in classes], [c.count for c in problem.classes]
    entries = [len(shape.W) + len(shape.T) + len(shape.Q) for shape in shapes]
    setup_bytes = SCALING_BYTES * sum(entries) + ANALYSIS_BYTES * max(entries)
    data, vectors = DataSizes(problem, classes), IterationVectors(shapes)
    others = transfer_needs(problem, options) + _check_needs(problem)

    def bordered(backend: Backend) -> Backend:
        rows = len(problem.expectations)
        return BorderedBackend(backend, shapes, rows) if rows else backend

    def planner_of(backend: Backend, vectors: IterationVectors = vectors) -> Planner:
        kernels = Needs(components={"corrector_kernels": CORRECTOR_BYTES} if vectors.correctors else {})
        solver = bordered(backend).needs() + newton.needs(vectors) + kernels + others
        largest_chunk = options.chunk_size or LARGEST_CHUNK
        return Planner(
            counts, lambda room: data.needs(room) + solver, setup_bytes, options.processes, largest_chunk
        )

    backend, plan, reason = Chooser(problem, shapes, options, planner_of).choose()
    if count := correctors.worthwhile(backend.factor_work, shapes, counts):
        # Their vectors are not worth a refusal, a thread, or the step from RAM to the disk.
        larger = IterationVectors(shapes, count)
        with suppress(BudgetError):
            roomy = planner_of(backend, larger).plan(options.memory, options.threads)
            if roomy.threads >= plan.threads and (plan.scratch_bytes or not roomy.scratch_bytes):
                vectors, plan = larger, replace(roomy, minimum_bytes=plan.minimum_bytes)

    def setup(is_compiler_idle: bool) -> Setup:
        own = planner.for_this_process(plan, options.threads, is_compiler_idle)
        return Setup(problem, classes, vectors, linking, own, data.shared(own.table_room), reason)

    planner, linking = planner_of(backend, vectors), bordered(backend)
    return replace(setup(False), with_idle_compiler=setup(True))


def _check_needs(problem: Problem) -> Needs:
    if not problem.has(Regrouped):
        return Needs(check_bytes=np.array(check.node_bytes(problem.model, problem.model is not problem)))
    block = max(check.node_bytes(problem, is_postsolved=True))
    return Needs(least_buffer_bytes=check.regrouped_bytes(problem.model) + block)


class InteriorPointProgram(Program):
    calls_highs = False

    def __init__(self, setup: Setup, scaling: Scaling) -> None:
        super().__init__(setup.problem, setup.plan)
        self.setup, self.form = setup, StandardForm(setup.problem, setup.classes, scaling)
        setup.backend.prepare()
        machine.trim_heap()
        vector = next(vector for vector in self.vectors if vector.name == VECTOR_NAME)
        self.data, self.border = Data(self.form, setup.shared_tables, vector), border_of(self.form)
        self.parts = [self.data, self.border, setup.backend, *setup.backend.residents.parts]

    def parents(self, nodes: Nodes) -> Ints:
        return self.data.parents(nodes)
