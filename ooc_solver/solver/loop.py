"""The loop of every method: log, commit checkpoints, check the user's model, and give the status."""

import math
import operator
from contextlib import suppress

from ooc_solver.method import Candidate, Evaluation, Run, Status, Step
from ooc_solver.results.check import Check
from ooc_solver.solver.accuracy import Accuracy
from ooc_solver.solver.checkpoint import Checkpoint, Checkpoints
from ooc_solver.solver.session import Session
from ooc_solver.solver.stopping import Stopped
from ooc_solver.transforms.scaling import Scaling
from ooc_storage import StorageError

MARGIN = 0.999  # `verify` adds in another order, and must agree
ROUNDING = 4e-15  # the measures' own error: no tolerance below it can be shown to hold


class SolveLoop:
    """After `solve`, `evaluation` is that of the point to report, unless there was none."""

    def __init__(
        self, run: Run, session: Session, scaling: Scaling, checkpoints: Checkpoints | None, may_suspect: bool
    ) -> None:
        self._run, self._session, self._scaling, self.checkpoints = run, session, scaling, checkpoints
        self._may_suspect = may_suspect and not session.counters.is_diagnosed
        self._tol = self._target = session.options.tol
        self._residual_targets = [0.0, 0.0]
        self._accuracy = Accuracy(self._tol)
        self._accepted: Candidate = None  # the best that met the tolerance, while the iterations go on
        self._evaluated: Candidate = None
        self.evaluation: Evaluation | None = None

    def solve(self, saved: Checkpoint | None) -> Status:
        step = Step()
        try:
            for step in self._run.iterate(saved):
                self._session.count(step)
                is_saved = self._is_checkpoint_due and self.commit(is_final=False)
                self._session.show(step)
                if status := self._judge(step):
                    break
                if is_saved and step.is_iteration and self._accepted is None:
                    self._session.admit_workers()
        except Stopped as stopped:
            (status,) = stopped.args
        assert status is not None, "a run's steps end with one that says why"
        return self._conclude(status, step)

    @property
    def _is_checkpoint_due(self) -> bool:
        if self.checkpoints is None:
            return False
        return self._session.wants_checkpoint or self.checkpoints.is_due(self._run.copy_bytes)

    def _judge(self, step: Step) -> Status | None:
        is_new_best = self._accepts(step)
        if self._accuracy.is_finished(self._session.counters.iteration):
            return Status.OPTIMAL
        if not step.is_last:
            if is_new_best:
                self._accepted = self._run.keep(step.candidate)
            if reason := self._session.reason_to_stop:
                return reason
        if (
            self._may_suspect
            and self._accepted is None
            and (step.is_suspicious or self._violates_a_row(step))
        ):
            return Status.SUSPECT
        return step.ending

    def _accepts(self, step: Step) -> bool:
        """A check costs a pass, so it waits for a small error, and for a smaller one if it fails."""
        has_fallen = any(map(operator.lt, step.residuals, self._residual_targets))
        if not step.error <= (self._tol if has_fallen else self._target):
            return False
        if not self._meets_tolerance(found := self._check(step.candidate)):
            self._target = step.error / 3
            # The residual that fails in the model's units need not be the largest in the method's.
            pairs = zip(step.residuals, (found.primal_residual, found.dual_residual), strict=True)
            self._residual_targets = [own * self._needed_fall(checked) for own, checked in pairs]
            return False
        if not self._accuracy.accept(found, self._session.counters.iteration):
            return False
        self._accepted = step.candidate
        return True

    def _needed_fall(self, checked: float) -> float:
        """A residual that only just failed need not fall to a third, which it may never do."""
        return max(1 / 3, 0.9 * self._tol / checked) if checked > self._tol else 0.0

    def _violates_a_row(self, step: Step) -> bool:
        if step.ending != Status.STALLED or step.suspect_violation == math.inf:
            return False
        return self._check(self._run.best).primal_residual > max(self._tol, step.suspect_violation)

    def _conclude(self, status: Status, step: Step) -> Status:
        if self._accepted is not None:
            self._check(self._accepted)
            return Status.OPTIMAL
        if status == Status.SUSPECT:
            return status
        if status == Status.FEASIBLE:
            found = self._check(self._run.best)
            if max(found.primal_residual, found.dual_residual) <= self._tol:
                return status
            status = Status.STALLED
        self.commit()
        if (best := self._run.best) is None:
            return status
        is_met = self._meets_tolerance(self._check(best))
        return Status.OPTIMAL if is_met and status == Status.STALLED and step.is_trusted else status

    def _check(self, candidate: Candidate) -> Check:
        if self.evaluation is None or candidate is not self._evaluated:
            self.evaluation, self._evaluated = self._run.evaluate(candidate), candidate
        return self.evaluation.check

    def _meets_tolerance(self, found: Check) -> bool:
        return found.error + ROUNDING <= MARGIN * self._tol

    def commit(self, is_final: bool = True) -> bool:
        """Save the point to go on from, if there is a new one."""
        checkpoints, counters = self.checkpoints, self._session.counters
        if checkpoints is not None and (snapshot := self._run.snapshot(checkpoints.next_copy, is_final)):
            # After a commit that failed, nobody knows which iterate is named, so none may be written over.
            self.checkpoints = None
            checkpoints.commit(snapshot, self._scaling, self._run.executor.chunks, counters)
            self.checkpoints = checkpoints
            self._session.log.event("checkpoint", {"iteration": counters.iteration})
            return True
        return False

    def rescue(self) -> None:
        """After a failure, save what can be saved."""
        with suppress(StorageError, MemoryError):
            self.commit()
