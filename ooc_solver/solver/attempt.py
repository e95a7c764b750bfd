"""Iterate until the user's model meets the tolerance, or there is a reason to stop."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain
from typing import TYPE_CHECKING

from ooc_solver.ipm import loop
from ooc_solver.ipm.loop import Iteration
from ooc_solver.ipm.point import Point
from ooc_solver.ipm.start import Restore
from ooc_solver.ipm.termination import Monitor, merit
from ooc_solver.model.solution import Solution
from ooc_solver.options import Options
from ooc_solver.results.check import Check
from ooc_solver.runtime import machine
from ooc_solver.runtime.log import BoundsRecord, IterationRecord, Log
from ooc_solver.solver.accuracy import Accuracy
from ooc_solver.solver.checkpoint import Checkpoints, Saved, Tally
from ooc_solver.solver.run import Run
from ooc_solver.solver.setup import Setup
from ooc_solver.solver.stopping import Stop, Stopped
from ooc_solver.transforms.scaling import Scaling
from ooc_storage import Place, StorageError, Traffic

if TYPE_CHECKING:
    from ooc_solver.runtime.cluster.connection import Cluster

MARGIN = 0.999  # `verify` adds in another order, and must agree
ROUNDING = 4e-15  # the measures' own error: no tolerance below it can be shown to hold
# The model's own measures prove little if its numbers are tiny: the scaled ones count too.
TRUSTED_ERROR = 1e-6
CLEAR_VIOLATION = 1e-3  # of a row, in the model's own units
SUSPECT = "suspect"  # in place of a status: the model may have no solution


@dataclass
class Context:
    """What all runs of one solve share."""

    options: Options
    log: Log
    stop: Stop
    traffic: Traffic = field(default_factory=Traffic)
    tally: Tally = field(default_factory=Tally)
    cluster: "Cluster | None" = None
    history: list[IterationRecord | BoundsRecord] = field(default_factory=list)

    @property
    def reason_to_stop(self) -> str | None:
        if self.log.asks_to_stop:
            return "interrupted"
        return "iteration_limit" if self.tally.iteration >= self.options.max_iterations else self.stop.reason

    def run(self, setup: Setup, scaling: Scaling, scratch: Place | None, is_durable: bool = False) -> Run:
        """`is_durable` says that the iterates in scratch will be committed."""
        hooks = self.traffic, self.log.progress, self.stop.raise_if_asked
        if self.cluster is None:
            return Run(setup, scaling, scratch, *hooks)
        from ooc_solver.runtime.cluster.run import ClusterRun

        assert scratch is not None
        return ClusterRun(self.cluster.client, is_durable, setup, scaling, scratch, *hooks)

    def show(self, run: Run, iteration: Iteration) -> None:
        point, scale, traffic = iteration.point, run.form.objective_scale, self.traffic
        record = IterationRecord(
            self.tally.iteration,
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
            seconds=self.stop.seconds,
            peak_memory_bytes=machine.peak_memory(),
            bytes_read=traffic.bytes_read,
            bytes_written=traffic.bytes_written,
            **iteration.backend,
        )
        self.history.append(record)
        self.log.iteration(record)


def points(run: Run, saved: Saved | None, context: Context) -> Iterator[Iteration]:
    """The start or the saved point, and then the method's own, which are counted."""
    run.load_data()
    newton, tally = run.newton, context.tally
    if saved is None:
        point = newton.start()
    else:
        newton.system.schedule = saved.schedule
        point = newton.move(Restore(saved.reader(run.setup.vectors.iterates[0])))
    first = Iteration(point, backend=run.setup.linking.take_statistics())
    for iteration in chain([first], loop.iterate(newton, point)):
        tally.iteration += iteration is not first
        tally.pcg_iterations += iteration.backend.get("products", 0)
        yield iteration


class Attempt:
    """After `solve`, `solution` is the point to report and `check` its measures, unless there was none."""

    def __init__(
        self, run: Run, context: Context, checkpoints: Checkpoints | None, may_suspect: bool
    ) -> None:
        self._may_suspect = may_suspect and not context.tally.is_diagnosed
        self._run, self._context, self._checkpoints = run, context, checkpoints
        self._is_streaming = checkpoints is not None and checkpoints.holds_scratch(run)
        self._tol = self._target = context.options.tol
        self._monitor: Monitor | None = None
        self._committed: Point | None = None
        self._checked: Point | None = None
        self._accuracy = Accuracy(self._tol)
        self._accepted: Point | None = None  # the best that met the tolerance, while the iterations go on
        self.solution: Solution | None = None
        self.check: Check | None = None

    def solve(self, saved: Saved | None = None) -> str:
        """The status, or SUSPECT."""
        try:
            status = next(filter(None, map(self._judge, points(self._run, saved, self._context))))
        except Stopped as stopped:
            (status,) = stopped.args
        if self._accepted is not None:
            self._meets_tolerance(self._accepted)
            return "optimal"
        if status == SUSPECT:
            return status
        if self._monitor is not None:
            return self._wind_up(status, self._monitor)
        if saved is not None:
            self._measure(self._run.solution(saved.reader(self._run.setup.vectors.iterates[0])))
        return status

    def save(self, checkpoints: Checkpoints | None = None) -> None:
        """Commit the point to go on from, here or in another folder."""
        if self._monitor is not None:
            self._checkpoints = checkpoints or self._checkpoints
            best = self._accepted or self._monitor.best
            self._commit(best if self._monitor.has_stalled else self._monitor.last)

    def rescue(self) -> None:
        """After a failure, save what can be saved."""
        with suppress(StorageError, MemoryError):
            self.save()

    def _judge(self, iteration: Iteration) -> str | None:
        point = iteration.point
        if self._monitor is None:
            self._monitor = Monitor(point)
        else:
            self._monitor.observe(point)
        monitor, checkpoints = self._monitor, self._checkpoints
        self._run.newton.keep = (self._accepted or monitor.best).iterate
        if checkpoints and (
            self._is_streaming or checkpoints.is_due(self._run.workspace.records(point.iterate))
        ):
            self._commit(point)
        self._context.show(self._run, iteration)
        self._try_to_accept(point)
        if self._accuracy.is_finished(self._context.tally.iteration):
            return "optimal"
        if reason := self._context.reason_to_stop:
            return reason
        if (
            self._may_suspect
            and not self._accepted
            and (monitor.is_suspicious or self._hides_a_fault(monitor))
        ):
            return SUSPECT
        return "stalled" if monitor.has_stalled else None

    def _try_to_accept(self, point: Point) -> None:
        """The check costs a pass, so it waits for small scaled figures, and for smaller if it fails."""
        if (error := max(merit(point), point.gap_with_constant)) > self._target:
            return
        if not self._meets_tolerance(point):
            self._target = error / 3
        elif self.check is not None and self._accuracy.accept(self.check, self._context.tally.iteration):
            self._accepted, self._run.newton.keep = point, point.iterate

    def _hides_a_fault(self, monitor: Monitor) -> bool:
        """Beside a huge row, the scaled residual of a small one can be tiny while the row is far from met."""
        if not monitor.has_stalled or self._meets_tolerance(monitor.best):
            return False
        least = TRUSTED_ERROR if monitor.has_run_off else CLEAR_VIOLATION
        return self.check is not None and self.check.primal_residual > max(self._tol, least)

    def _measure(self, solution: Solution) -> None:
        self.solution, self.check = solution, self._run.check(solution, self._context.log.progress)

    def _meets_tolerance(self, point: Point) -> bool:
        if point is not self._checked:
            self._measure(self._run.solution(point))
            self._checked = point
        assert self.check is not None
        return self.check.error + ROUNDING <= MARGIN * self._tol

    def _wind_up(self, status: str, monitor: Monitor) -> str:
        self.save()
        is_trusted = status == "stalled" and monitor.best.error <= max(self._tol, TRUSTED_ERROR)
        return "optimal" if self._meets_tolerance(monitor.best) and is_trusted else status

    def _commit(self, point: Point) -> None:
        if self._checkpoints is not None and point is not self._committed and merit(point) < float("inf"):
            # After a commit that failed, nobody knows which iterate is named, so none may be written over.
            checkpoints, self._checkpoints = self._checkpoints, None
            checkpoints.commit(self._run, point.iterate, self._context.tally)
            self._checkpoints, self._committed = checkpoints, point
            self._context.log.event("checkpoint", {"iteration": self._context.tally.iteration})

    @property
    def is_on_disk(self) -> bool:
        """Whether `solution` goes when the scratch does."""
        if self._checked is None:
            return True
        records = self._run.workspace.records(self._checked.iterate)
        return records.resident < len(records)
