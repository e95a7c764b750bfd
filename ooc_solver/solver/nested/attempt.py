"""Take rounds of cuts until the user's model meets the tolerance, or there is a reason to stop."""

import math
from dataclasses import replace

from ooc_solver.decomposition.loop import Round, Standing
from ooc_solver.decomposition.recourse import Trouble
from ooc_solver.model.solution import Solution
from ooc_solver.results.check import Check
from ooc_solver.runtime import machine
from ooc_solver.runtime.log import BoundsRecord
from ooc_solver.solver.accuracy import Accuracy
from ooc_solver.solver.attempt import MARGIN, ROUNDING, SUSPECT, TRUSTED_ERROR, Context
from ooc_solver.solver.checkpoint import Checkpoints, Saved
from ooc_solver.solver.nested.run import NestedRun
from ooc_solver.solver.stopping import Stopped


class NestedAttempt:
    """After `solve`, `solution` is the best point and `check` its measures, unless none was feasible."""

    def __init__(self, run: NestedRun, context: Context, checkpoints: Checkpoints | None, may_suspect: bool):
        self._run, self._context, self._checkpoints = run, context, checkpoints
        self._may_suspect = may_suspect and not context.tally.is_diagnosed
        self._tol = self._target = context.options.tol
        self._standing = Standing()
        self._is_whole = False  # no pass has been left half done since the last checkpoint
        self._checked: Standing | None = None
        self._accuracy = Accuracy(self._tol)
        self._kept = Standing()  # the best that met the tolerance, while the rounds go on
        self.solution: Solution | None = None
        self.check: Check | None = None

    def solve(self, saved: Saved | None = None) -> str:
        """The status, or SUSPECT."""
        self._standing = self._run.nested.start() if saved is None else self._run.restore(saved)
        try:
            status = self._context.reason_to_stop or self._iterate()
        except Stopped as stopped:
            (status,) = stopped.args
        except Trouble:
            status = "stalled"
        if self._accuracy.best is not None:
            # Unless the last round ended with the best point, later passes have written over it.
            if (
                status != "optimal"
                or self.check is not self._accuracy.best
                or self._standing != self._checked
            ):
                self.solution, self.check = self._run.solution(self._kept)
            return "optimal"
        if status == "stalled" and self._may_suspect and not math.isfinite(self._standing.difference):
            return SUSPECT
        if status not in ("optimal", "feasible", SUSPECT):
            self.save()
            self._measure()
        return status

    def _iterate(self) -> str:
        context, standing = self._context, self._standing
        rounds = self._run.nested.rounds(standing)
        while True:
            self._is_whole, before = False, standing.difference
            done = next(rounds)
            self._is_whole = True
            context.tally.iteration += 1
            memory = self._run.workspace.records(self._run.layout.memory)
            if self._checkpoints is not None and self._checkpoints.is_due(memory):
                self.save()
            self._show(done)
            if status := self._judge(done, before) or context.reason_to_stop:
                return status

    def _judge(self, done: Round, before: float) -> str | None:
        if done.is_suspect:
            return SUSPECT if self._may_suspect else "stalled"
        gap, scaled_gap = self._gaps()
        is_closed = (gap <= self._target or done.is_stuck) and scaled_gap <= max(self._tol, TRUSTED_ERROR)
        if self._context.options.method == "myopic":
            if not is_closed and not (math.isfinite(before) and self._standing.difference >= before):
                return "stalled" if done.is_stuck else None
            found = self._measure()
            is_sound = found is not None and max(found.primal_residual, found.dual_residual) <= self._tol
            return "feasible" if is_sound else "stalled"
        if is_closed:
            if (found := self._measure()) is not None and found.error + ROUNDING <= MARGIN * self._tol:
                return self._accept(found, done)
            self._target = gap / 3
        if self._accuracy.is_finished(self._context.tally.iteration):
            return "optimal"
        return "stalled" if done.is_stuck else None

    def _accept(self, found: Check, done: Round) -> str | None:
        iteration = self._context.tally.iteration
        is_best = self._accuracy.accept(found, iteration)
        if done.is_stuck or self._accuracy.is_finished(iteration):
            return "optimal"
        if is_best:
            self._kept = self._run.keep(self._standing)
        return None

    def _gaps(self) -> tuple[float, float]:
        """In the model's units, and scaled. The constant is left out, with what presolve has added to it."""
        standing, scale = self._standing, abs(self._run.data.objective_scale)
        size = abs(standing.upper or 0.0)
        return scale * standing.difference / (1 + scale * size), standing.difference / (1 + size)

    def _measure(self) -> Check | None:
        if self._standing.upper is not None and self._standing != self._checked:
            self.solution, self.check = self._run.solution(self._standing)
            self._checked = replace(self._standing)
            if self._standing.lower is None:
                self.check = replace(self.check, net_dual_objective=math.nan)
        return self.check

    def _show(self, done: Round) -> None:
        context, standing, scale = self._context, self._standing, self._run.data.objective_scale
        upper = math.inf if standing.upper is None else standing.upper + standing.constant
        lower = -math.inf if standing.lower is None else standing.lower + standing.constant
        record = BoundsRecord(
            *(context.tally.iteration, scale * upper, scale * lower, abs(self._gaps()[0])),
            *(done.cuts, done.solves, context.stop.seconds, machine.peak_memory()),
            *(context.traffic.bytes_read, context.traffic.bytes_written),
        )
        context.history.append(record)
        context.log.iteration(record)

    def save(self) -> None:
        """Cuts change in place, so only the end of a round can be committed."""
        if self._checkpoints is not None and self._is_whole:
            self._run.commit(self._checkpoints, self._standing)
            self._is_whole = False
            self._context.log.event("checkpoint", {"iteration": self._context.tally.iteration})
