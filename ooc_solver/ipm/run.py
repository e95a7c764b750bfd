"""The interior-point method's iterations, as the solve loop takes them."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from typing import Any

from ooc_solver.blocks.stacked import Stacked
from ooc_solver.ipm import loop, warm
from ooc_solver.ipm.loop import Iteration
from ooc_solver.ipm.newton import Newton
from ooc_solver.ipm.planning import InteriorPointProgram
from ooc_solver.ipm.point import Point
from ooc_solver.ipm.start import Restore
from ooc_solver.ipm.state import Iterate
from ooc_solver.ipm.termination import Monitor, merit
from ooc_solver.kkt.regularisation import Schedule
from ooc_solver.method import TRUSTED_ERROR, Evaluation, SavedSnapshot, Snapshot, Status, Step, WarmStart
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.solution import Solution, Values
from ooc_solver.model.transform import Regrouped, Transform
from ooc_solver.results import verification
from ooc_solver.results.check import Check, check
from ooc_solver.results.spread import SegmentWork, SpreadSolution
from ooc_solver.results.stacked_check import check_stacked
from ooc_solver.runtime import machine
from ooc_solver.runtime.executor import Executor
from ooc_solver.runtime.log import IterationRecord
from ooc_solver.runtime.reader import VectorReader
from ooc_solver.runtime.sweep import Scheduler
from ooc_solver.runtime.workspace import Vector

CLEAR_VIOLATION = 1e-3  # of a row, in the model's own units


@dataclass(frozen=True)
class IterateSolution:
    """An iterate as a solution of the standard form."""

    reader: VectorReader

    def read(self, segment: Segment) -> Values:
        iterate = Iterate(*self.reader.arrays(segment))
        return Values(iterate.x, iterate.y, iterate.z)


# These functions run in any process of a cluster, with that process's executor.
IterateSource = Vector | VectorReader
InteriorPointExecutor = Executor[InteriorPointProgram]


def _source(candidate: Point | VectorReader) -> IterateSource:
    return candidate.iterate if isinstance(candidate, Point) else candidate


def _own_solution(executor: InteriorPointExecutor, source: IterateSource) -> Solution:
    reader = executor.reader(source) if isinstance(source, Vector) else source
    return executor.program.form.backward(IterateSolution(reader))


def _model_solution(executor: InteriorPointExecutor, source: IterateSource) -> Solution:
    return executor.program.problem.to_model(_own_solution(executor, source))


def _stacked_model(problem: Problem) -> Stacked | None:
    stacked = problem.find(Stacked)
    return stacked if stacked is not None and stacked.source is problem.model else None


def _check(source: IterateSource, executor: InteriorPointExecutor, scheduler: Scheduler) -> Check:
    step, progress = executor.program.problem, partial(executor.environment.log.progress, "check")
    if (stacked := _stacked_model(step)) is None:
        return check(step.model, _model_solution(executor, source), scheduler, progress)
    solution = _own_solution(executor, source)
    while step is not stacked:
        assert isinstance(step, Transform)
        solution, step = step.backward(solution), step.source
    return check_stacked(stacked, solution, scheduler, progress)


def _read_with(
    work: SegmentWork, source: IterateSource, executor: InteriorPointExecutor, segments: list[Segment]
) -> Iterable[Any]:
    return work(executor.program.problem.model, _model_solution(executor, source), segments)


class InteriorPointRun:
    """A `method.Run`. Its candidates are points, or a checkpoint's iterate before it has been restored."""

    def __init__(
        self, executor: Executor[InteriorPointProgram], tol: float, warm_start: WarmStart | None = None
    ) -> None:
        self.executor, self._tol, self._warm_start = executor, tol, warm_start
        program = executor.program
        self.problem, self.setup, self.form = program.problem, program.setup, program.form
        self.newton = Newton(
            executor.run, program.data, self.setup.backend, program.border, self.setup.vectors
        )
        self.newton.tol = tol
        self._monitor: Monitor | None = None
        self._saved: VectorReader | None = None
        self._kept: Point | None = None
        self._committed: Point | None = None

    @cached_property
    def scheduler(self) -> Scheduler:
        """Over the model's own tree."""
        if self.problem.has(Regrouped):
            return verification.scheduler_for(self.problem.model, threads=1)
        return self.executor.scheduler

    def load_data(self) -> None:
        self.executor.run(self.executor.program.data)
        self.executor.release_buffers()

    def iterate(self, saved: SavedSnapshot | None) -> Iterator[Step]:
        self._saved = saved.reader(self.setup.vectors.iterates[0], saved.name) if saved else None
        if self._warm_start is not None:
            yield from self._warm_steps(self._warm_start)
        else:
            self.load_data()
        if saved is not None and "regularisation" in saved.state:
            self.newton.system.schedule = Schedule.of(saved.state["regularisation"])
        point = self.newton.start() if self._saved is None else self.newton.move(Restore(self._saved))
        yield from self._steps_from(point)

    def _warm_steps(self, start: WarmStart) -> Iterator[Step]:
        """These end if a cold start should take over, so that no status rests on a poor start."""
        warm.load(self.executor, self.newton.matrix.iterate, start.values)
        self.load_data()
        log = self.executor.environment.log
        if (point := self.newton.start_warm(start.has_grown)) is None:
            log.note("The warm start is too far from this problem's solution, so the start is cold.")
            return
        for step in self._steps_from(point):
            if (step.ending or step.is_suspicious) and self._kept is None:
                yield step._replace(ending=None, is_suspicious=False)
                log.note("The warm start has led nowhere, so the solve starts again cold.")
                self._monitor = self.newton.protected = None
                return
            yield step

    def _steps_from(self, point: Point) -> Iterator[Step]:
        first = Iteration(point, backend=self.setup.backend.take_statistics())
        self._monitor = monitor = Monitor(point)
        for iteration in chain([first], loop.iterate(self.newton, point)):
            if iteration is not first:
                monitor.observe(iteration.point)
            self.newton.protected = (self._kept or monitor.best).iterate
            yield self._step(iteration, monitor, is_iteration=iteration is not first)
            if self._is_own_checkpoint:
                self._reclaim_memory()

    def _reclaim_memory(self) -> None:
        """The next iterate takes the most RAM that any unused one has. A committed one has its file."""
        newton, records = self.newton, self.executor.records
        coming = records(newton.free_iterates[0])
        for vector in self.setup.vectors.iterates:
            is_used = vector in (newton.matrix.iterate, newton.protected)
            if not is_used and records(vector).resident > coming.resident:
                coming.trade_memory(records(vector))

    def _step(self, iteration: Iteration, monitor: Monitor, is_iteration: bool) -> Step:
        point, scale = iteration.point, self.form.objective_scale
        record = partial(
            IterationRecord,
            objective=scale * point.objective,
            dual_objective=scale * point.dual_objective,
            gap=point.gap,
            primal_residual=point.primal_residual,
            dual_residual=point.dual_residual,
            mu=point.mu,
            primal_step=iteration.lengths.primal,
            dual_step=iteration.lengths.dual,
            correctors=iteration.correctors,
            **iteration.system._asdict(),
            **iteration.backend,
        )
        return Step(
            point,
            max(merit(point), point.gap_with_constant),
            record,
            is_iteration,
            residuals=(point.primal_residual, point.dual_residual),
            pcg_iterations=iteration.backend.get("products", 0),
            ending=Status.STALLED if monitor.has_stalled else None,
            is_suspicious=monitor.is_suspicious,
            is_trusted=monitor.best.error <= max(self._tol, TRUSTED_ERROR),
            # Beside a huge row, the scaled residual of a small one can be tiny while the row is far from met.
            suspect_violation=TRUSTED_ERROR if monitor.has_run_off else CLEAR_VIOLATION,
        )

    @property
    def best(self) -> Point | VectorReader | None:
        return self._monitor.best if self._monitor else self._saved

    def keep(self, candidate: Point) -> Point:
        self._kept, self.newton.protected = candidate, candidate.iterate
        self.newton.tol = 0.0  # any further steps are for a smaller gap
        return candidate

    def solution(self, candidate: Point | VectorReader) -> Solution:
        """In the terms of the user's model."""
        return _model_solution(self.executor, _source(candidate))

    def _check(self, candidate: Point | VectorReader) -> Check:
        stacked, workers = _stacked_model(self.problem), self.executor.workers
        scheduler = self.scheduler if stacked is None else verification.scheduler_for(stacked, threads=1)
        work = partial(_check, _source(candidate))
        return work(self.executor, scheduler) if workers is None else workers.sweep(scheduler, work)

    def evaluate(self, candidate: Point | VectorReader) -> Evaluation:
        self.executor.release_buffers()
        solution, found, stacked = (
            self.solution(candidate),
            self._check(candidate),
            self.problem.find(Stacked),
        )
        machine.trim_heap()
        if (workers := self.executor.workers) is not None:

            def collect(work: SegmentWork) -> Iterator[Any]:
                return workers.collect(self.scheduler.chunks, partial(_read_with, work, _source(candidate)))

            return Evaluation(
                SpreadSolution(solution.read, workers.can_write, collect), found, is_on_disk=True
            )
        if not isinstance(candidate, Point) or (stacked and not stacked.is_read_in_any_order):
            return Evaluation(solution, found, is_on_disk=True)
        records = self.executor.records(candidate.iterate)
        return Evaluation(solution, found, is_on_disk=records.resident < len(records))

    @property
    def _is_own_checkpoint(self) -> bool:
        """Iterates that stream through the checkpoint's folder need no copy."""
        return self.executor.environment.is_durable and self.setup.plan.scratch_bytes > 0

    @property
    def copy_bytes(self) -> int | None:
        if self._is_own_checkpoint:
            return 0 if self.newton.free_iterates else None
        return 8 * int(self.executor.records(self.newton.matrix.iterate).lengths.sum())

    def snapshot(self, name: str, is_final: bool) -> Snapshot | None:
        if (monitor := self._monitor) is None:
            return None
        point = (self._kept or monitor.best) if is_final and monitor.has_stalled else monitor.last
        if point is self._committed or merit(point) == math.inf:
            return None
        self._committed = point
        if self._is_own_checkpoint:
            name, self.newton.committed = point.iterate.name, point.iterate
        state = {"regularisation": self.newton.system.schedule.numbers}
        return Snapshot(name, {name: self.executor.records(point.iterate)}, state)
