"""From the end of a solve to its `Result`: the message, the summary and the values."""

import math
import weakref
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

from ooc_solver.errors import InputError
from ooc_solver.method import Evaluation, Run, Status
from ooc_solver.model.integers import has_integers
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.solution import Solution, Values
from ooc_solver.results import shortfall
from ooc_solver.results.check import Check, sweep
from ooc_solver.results.result import ADDED_ENTRIES, Result, SolveHistory
from ooc_solver.results.store import open_result, reopener, write_result
from ooc_solver.runtime import machine
from ooc_solver.solver.accuracy import Accuracy
from ooc_solver.solver.folders import temporary_folder
from ooc_solver.solver.loop import ROUNDING
from ooc_solver.solver.proofs import Verdict, no_whole_point
from ooc_solver.solver.session import Session
from ooc_storage import Place

FINAL = (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED, Status.FEASIBLE)
NO_CHECK = Check(math.nan, math.nan, math.nan, math.nan)
MESSAGES = {
    Status.FEASIBLE: "the myopic method finds a policy and a bound, and may stop short of the optimum",
    Status.STALLED: "the method stopped making progress before it met the tolerance",
    Status.ITERATION_LIMIT: "the limit on iterations was reached",
    Status.TIME_LIMIT: "the time limit was reached",
    Status.INTERRUPTED: "the solve was interrupted",
}


@dataclass(frozen=True)
class ResultMaker:
    """Without `keep_values` or `out`, a result that would have to stay on disk has only its summary."""

    problem: Problem
    session: Session
    plan: dict[str, Any]
    out: Place | None
    fingerprint: str | None
    keep_values: bool

    def of_run(self, status: Status, evaluation: Evaluation | None, run: Run, finding: str) -> Result:
        """`finding` is that of a diagnosis which gave no verdict."""
        if status == Status.INFEASIBLE:
            return self.of_verdict(no_whole_point(self.problem), is_on_disk=False)
        solution, check, is_on_disk = evaluation or (None, NO_CHECK, False)
        is_on_disk |= self.problem.written.is_memory_needed_after
        summary, progress = (
            self._summary(status, self._message(status, check, finding), check),
            self.session.log.progress,
        )
        if evaluation is None and has_integers(self.problem) and self.session.history:
            summary["dual_objective"] = self.session.history[-1].dual_objective
            summary["message"] += "; no feasible whole values had been found"
        if status == Status.STALLED and self.plan["blocks"]:
            summary["message"] += " (--blocks model, which keeps the nodes as written, may do better)"
        # The gap of a branch and bound lies in no row or column.
        is_located = not has_integers(self.problem) or check.error > check.net_gap
        if status == Status.STALLED and solution is not None and math.isfinite(check.error) and is_located:
            worst = shortfall.describe(
                self.problem, solution, check, run.scheduler, partial(progress, "check")
            )
            summary["message"] += f"; {worst}"
        if status == Status.OPTIMAL and solution is not None:

            def run_pass(label: str, work: Any) -> Any:
                return sweep(self.problem, work, run.scheduler, partial(progress, label))

            summary |= self.problem.optimum_entries(solution, run_pass)
        is_written = self.out is not None or is_on_disk  # a scheduler may be made only on request
        return self._result(summary, solution, run.scheduler.segments() if is_written else (), is_on_disk)

    def of_verdict(self, verdict: Verdict, is_on_disk: bool) -> Result:
        summary = self._summary(verdict.status, verdict.message, NO_CHECK)
        if verdict.status == Status.INFEASIBLE:
            cause = self.problem.explain_infeasibility(verdict.proof, verdict.segments)
            summary["message"] = cause + verdict.message
        return self._result(summary, verdict.proof, verdict.segments, is_on_disk)

    def _message(self, status: Status, check: Check, finding: str) -> str:
        tol = self.session.options.tol
        if status == Status.OPTIMAL:
            return Accuracy(tol).warning(check)
        if status == Status.STALLED and tol <= ROUNDING:
            return f"{MESSAGES[status]}; a tolerance of {tol:g} is lost in rounding"
        return f"{MESSAGES[status]}; {finding}" if finding else MESSAGES[status]

    def _summary(self, status: Status, message: str, check: Check) -> dict[str, Any]:
        session = self.session
        return {
            "status": status.value,
            "objective": check.objective,
            "dual_objective": check.dual_objective,
            "gap": check.gap,
            "absolute_gap": check.absolute_gap,
            "primal_residual": check.primal_residual,
            "dual_residual": check.dual_residual,
            "tol": float(session.options.tol),
            "iterations": session.counters.iteration,
            "resumed_from": session.resumed_from,
            "pcg_iterations": session.counters.pcg_iterations,
            "method": session.options.method,
            "linking": self.plan["linking"],
            "seconds": session.stop.seconds,
            "peak_memory_bytes": machine.peak_memory(),
            "bytes_read": session.traffic.bytes_read + self.problem.bytes_read,
            "bytes_written": session.traffic.bytes_written,
            **{key: self.plan[key] for key in ("nodes", "variables", "constraints")},
            "message": message,
            **ADDED_ENTRIES,
            **self.problem.summary_entries(),
        }

    def _result(
        self, summary: dict[str, Any], values: Solution | None, segments: Iterable[Segment], is_on_disk: bool
    ) -> Result:
        problem, out, known = self.problem, self.out, self.fingerprint
        history = SolveHistory(self.plan, [record._asdict() for record in self.session.history])
        if values is not None and out is not None:
            write_result(
                out, problem, values, segments, summary, locked=True, fingerprint=known, history=history
            )
            values = open_result(str(out)).solution
        elif values is not None and is_on_disk:
            values = _set_aside(problem, values, segments, summary) if self.keep_values else None
        summary |= {"seconds": self.session.stop.seconds, "peak_memory_bytes": machine.peak_memory()}
        return Result(
            summary,
            problem,
            values or _NoValues(),
            known,
            history,
            reopen=reopener(out) if out and values else None,
        )


class _NoValues:
    def read(self, segment: Segment) -> Values:
        raise InputError("this result has no values: the solve ended before it had a point")


def _set_aside(
    problem: Problem, solution: Solution, segments: Iterable[Segment], summary: dict[str, Any]
) -> Solution:
    """Scratch is about to go: move the values to a temporary folder that lasts as long as they are used."""
    with ExitStack() as stack:
        folder = stack.enter_context(temporary_folder()) / "result"
        write_result(folder, problem, solution, segments, summary)
        stored = open_result(folder).solution
        weakref.finalize(stored, stack.pop_all().close)
    return stored
