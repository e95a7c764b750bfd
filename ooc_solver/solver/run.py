"""The machinery of one interior-point run, built to a plan."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass

from threadpoolctl import threadpool_limits

from ooc_solver.ipm.newton import Newton
from ooc_solver.ipm.point import Point
from ooc_solver.ipm.solution import IterateReader, IterateSolution
from ooc_solver.model.partition import partition
from ooc_solver.model.problem import Segment
from ooc_solver.model.solution import Solution
from ooc_solver.results.check import Check, check
from ooc_solver.runtime import machine
from ooc_solver.runtime.data import Data
from ooc_solver.runtime.sweep import WAVE_TASKS, Scheduler, Totals
from ooc_solver.runtime.visit import Nodes, Pass, PassVisitor, label
from ooc_solver.runtime.workspace import Vector, Workspace
from ooc_solver.solver.setup import Setup
from ooc_solver.transforms.scaling import Scaling
from ooc_solver.transforms.standard import StandardForm
from ooc_storage import Place, Traffic

Progress = Callable[[str, int, int], None]


@dataclass(frozen=True)
class _Polled:
    work: Pass
    poll: Callable[[], None]

    def down(self, nodes: Nodes) -> None:
        self.poll()
        self.work.down(nodes)

    def up(self, nodes: Nodes) -> None:
        self.poll()
        self.work.up(nodes)


class Run(ExitStack):
    """`progress(label, done, total)` is called during each pass. Workers call `poll`, which may raise."""

    def __init__(
        self,
        setup: Setup,
        scaling: Scaling,
        scratch: Place | None,
        traffic: Traffic,
        progress: Progress,
        poll: Callable[[], None] = lambda: None,
    ) -> None:
        super().__init__()
        self.problem, self.setup, self._progress, self._poll = setup.problem, setup, progress, poll
        plan = setup.plan
        self.form = StandardForm(self.problem, setup.classes, scaling)
        self.chunks = list(partition(self.problem, plan.node_bytes, plan.chunk_bytes))
        setup.linking.prepare()
        machine.trim_heap()
        self.data = Data(self.form, setup.shared_tables)
        self.workspace = Workspace(
            self.problem, self.chunks, plan.arena_bytes, plan.resident, scratch, traffic
        )
        self.workspace.is_cache_short = plan.scratch_bytes + plan.projected_bytes > machine.free_memory()
        self.scheduler = self._new_scheduler()
        self.callback(lambda: self.scheduler.close())
        self.enter_context(threadpool_limits(1, "blas"))  # the workers are the parallelism
        self.newton = Newton(self._sweep, self.data, setup.linking, setup.vectors)

    @property
    def vectors(self) -> list[Vector]:
        needs = self.setup.linking.needs() + self.setup.vectors.needs()
        return [self.data.vector, *needs.vectors, *needs.spare_vectors]

    @property
    def parts(self) -> list[object]:
        """All that a pass may refer to, in an order that every process agrees on."""
        linking = self.setup.linking
        own = [self.data, self.workspace.traffic, self.newton.expectations]
        return [*own, linking, *linking.residents.parts, *self.vectors]

    def _new_scheduler(self) -> Scheduler:
        plan = self.setup.plan
        return Scheduler(self.chunks, plan.workers, plan.message_bytes, plan.wave_bytes)

    def load_data(self) -> None:
        self._sweep(self.data)
        self.release_buffers()

    def release_buffers(self) -> None:
        self.workspace.release_buffers()
        machine.trim_heap()

    def _sweep(self, work: Pass) -> Totals:
        # A streamed pass starts where the last one ended, among the chunks that the page cache still holds.
        plan = self.setup.plan
        backwards = self.workspace.lookahead > 0 and plan.scratch_bytes > 0
        self.workspace.lookahead = WAVE_TASKS * plan.workers * (-1 if backwards else 1)
        return self._visit(work, lambda *done: self._progress(label(work), *done), backwards)

    def _visit(self, work: Pass, on_wave: Callable[[int, int], None], backwards: bool) -> Totals:
        visitor = PassVisitor(self.workspace, _Polled(work, self._poll), self.data.parents)
        try:
            return self.scheduler.run(visitor, on_wave, backwards)
        except Exception:
            self.scheduler.close()  # waits for the other workers, which Dask does not
            self.scheduler = self._new_scheduler()
            raise

    def solution(self, point: Point | IterateReader) -> Solution:
        """In the terms of the user's model."""
        if isinstance(point, Point):
            chunks, records = [chunk.segments for chunk in self.chunks], self.workspace.records(point.iterate)
            point = IterateReader(chunks, point.iterate, records)
        return self.problem.postsolve(IterateSolution(self.form, point))

    def segments(self) -> Iterator[Segment]:
        """All nodes, in the order in which a solution is cheap to read."""
        return (segment for chunk in self.chunks for segment in chunk.segments)

    def check(self, point: Point | Solution, progress: Progress) -> Check:
        """The point as the user's model sees it."""
        self.release_buffers()
        solution = self.solution(point) if isinstance(point, Point) else point
        found = check(self.problem.model, solution, self.scheduler, lambda *done: progress("check", *done))
        machine.trim_heap()
        return found
