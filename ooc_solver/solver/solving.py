"""A solve from the problem to the result."""

import gc
import math
import warnings
import weakref
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from ooc_solver.errors import BudgetError, InputError, ModelWarning
from ooc_solver.io.store import fingerprint
from ooc_solver.model.info import sizes
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.solution import Solution, Values
from ooc_solver.options import Options
from ooc_solver.results import shortfall, verification
from ooc_solver.results.check import Check
from ooc_solver.results.result import Result
from ooc_solver.results.store import claim_result, open_result, write_result
from ooc_solver.runtime import machine
from ooc_solver.runtime.log import Log
from ooc_solver.runtime.sweep import Scheduler
from ooc_solver.sizes import MIB
from ooc_solver.solver import folders, planning
from ooc_solver.solver.accuracy import Accuracy
from ooc_solver.solver.attempt import ROUNDING, SUSPECT, Attempt, Context
from ooc_solver.solver.checkpoint import AFRESH, Checkpoints, Saved
from ooc_solver.solver.diagnosis import Diagnosis, Verdict, crossed_limits
from ooc_solver.solver.setup import Planned, Setup
from ooc_solver.solver.stopping import Stop, Stopped
from ooc_solver.solver.warmup import CORRECTORS, compile_kernels
from ooc_solver.transforms.presolve import has_fixed_states
from ooc_solver.transforms.scaling import choose_scaling
from ooc_storage import DamageError, Place, RefusedError, StorageError, Traffic

UNDECIDED = "the model may be infeasible or unbounded"
FINAL = ("optimal", "infeasible", "unbounded", "feasible")
NO_CHECK = Check(math.nan, math.nan, math.nan, math.nan)
MESSAGES = {
    "feasible": "the myopic method finds a policy and a bound, and may stop short of the optimum",
    "stalled": "the method stopped making progress before it met the tolerance",
    "iteration_limit": "the limit on iterations was reached",
    "time_limit": "the time limit was reached",
    "interrupted": "the solve was interrupted",
}


def solve(problem: Problem, options: Options, log: Log, keep_values: bool = True) -> Result:
    """Without `keep_values` or `out`, a result that would have to stay on disk has only its summary."""
    try:
        with _Solve(problem, options, log, keep_values) as job:
            result = job.solve()
    except (InputError, RefusedError, StorageError, MemoryError) as error:
        log.event("error", {"message": str(error)})
        raise
    warning = result.message if result.status == "optimal" else ""
    if warning:
        log.note(f"warning: {warning}")
    log.event("result", result.to_dict())
    if warning:  # last, since the caller's filters may raise it
        warnings.warn(warning, ModelWarning, stacklevel=3)
    return result


def refuse_hopeless(problem: Problem, options: Options) -> None:
    """Before any node is read, which takes long in a huge tree."""
    if problem.first_nodes[-1] > planning.MOST_SURVEYED:
        places = folders.Folders(options, Traffic())
        places.check_least_disk(problem)
        if options.method == "ipm":
            places.check_disk(planning.outline_setup(problem, options))


def _risk() -> Any:
    """Only a solve with risk pays for loading its libraries."""
    from ooc_solver.risk import report

    return report


class _NoValues:
    def read(self, segment: Segment) -> Values:
        raise InputError("this result has no values: the solve ended before it had a point")


class _Solve(ExitStack):
    def __init__(self, problem: Problem, options: Options, log: Log, keep_values: bool) -> None:
        super().__init__()
        self._problem, self._options, self._log, self._keep_values = problem, options, log, keep_values
        self._context = Context(options, log, Stop(options.time_limit))
        self._folders = folders.Folders(options, self._context.traffic)
        self._fingerprint: str | None = None
        self._checkpoints: Checkpoints | None = None
        self._saved: Saved | None = None
        self._resumed_from: int | None = None
        self._planned: dict[str, Any] = {}
        self._finding = ""  # of a diagnosis that gave no verdict

    def solve(self) -> Result:
        try:
            self._join_cluster()
            result = self._begin() or self._diagnose() or self._attempt(self._set_up())
        except BudgetError as error:
            if (cluster := self._context.cluster) is None:
                raise
            raise cluster.explain(error) from None
        except DamageError as error:
            if self._saved is not None and str(self._saved.run) in str(error):
                raise DamageError(f"{error}; {AFRESH}") from None
            raise
        assert result is not None, "a model is suspected only once"
        if result.status in FINAL and self._checkpoints is not None:
            self._checkpoints.clear()
        return result

    def _join_cluster(self) -> None:
        if self._options.scheduler is not None:
            from ooc_solver.runtime.cluster.connection import Cluster

            self._context.cluster = cluster = self.enter_context(Cluster(self._options))
            self._context.options = self._options = cluster.options

    def _plan(self) -> Planned:
        problem, options = self._problem, self._options
        planning.refuse_unsuited(problem, options)
        refuse_hopeless(problem, options)
        mirror = self.enter_context(ExitStack())
        mirror.enter_context(self._folders.mirror(problem, self._log))
        setup = self._presolve()
        try:
            self._folders.check_disk(setup)
        except BudgetError:
            mirror.close()  # the problem can be streamed instead
            self._folders.check_disk(setup)
        return setup

    def _presolve(self, fixes_states: bool = True) -> Planned:
        problem = self._problem
        self._found, self._reduced, self._reduced_found = planning.prepare(
            problem, self._options, fixes_states
        )
        self._context.tally.is_presolved = self._reduced is not problem
        setup = self._set_up()
        self._linking = setup.linking_name
        return setup

    def _begin(self) -> Result | None:
        problem, setup = self._problem, self._plan()
        if (finished := self._claim_folders()) is not None:
            return finished
        if self._saved is not None:
            if not self._saved.tally.fixes_states and has_fixed_states(self._reduced):
                setup = self._presolve(fixes_states=False)  # the saved point has those columns
                self._folders.check_disk(setup)
            self._resume(self._saved)
        if (cluster := self._context.cluster) is not None:
            with ExitStack() as stack:
                cluster.require_sharing(self._scratch(stack), problem.place)
        summary = self._planned = planning.summarise(setup, self._options)
        self._log.plan(summary, planning.describe(summary))
        if self._found.crossed:
            segments = [segment for chunk in verification.chunks(problem) for segment in chunk.segments]
            if verdict := crossed_limits(problem, segments):
                return self._proven(verdict, is_on_disk=False)
        stop = self.enter_context(self._context.stop)
        if setup.linking_name is not None:
            with suppress(Stopped):  # the first pass will hear of it too
                compile_kernels(setup.linking_name, self._log, stop.raise_if_asked)
                if isinstance(setup, Setup) and setup.vectors.correctors:
                    compile_kernels(CORRECTORS, self._log, stop.raise_if_asked)
        saved, reduced = self._saved, self._reduced
        self._scaling = saved.scaling(reduced) if saved else choose_scaling(reduced, self._reduced_found)
        return self._attempt(setup)

    def _set_up(self) -> Planned:
        if self._finding:
            gc.collect()  # the last run's vectors must go first
        return planning.set_up_method(self._reduced, self._reduced_found.equalities, self._options)

    def _claim_folders(self) -> Result | None:
        """Lock the folders and find the checkpoint. Gives the saved result if nothing is left to resume."""
        options, path = self._options, self._folders.checkpoint
        if path is None:
            if options.resume:
                self._log.note("Nothing to resume: a checkpoint needs --out or --scratch.")
            return None
        self._fingerprint = fingerprint(self._problem)
        if (out := self._folders.out) is not None:
            self.enter_context(claim_result(out, overwrite=options.overwrite, resume=options.resume))
        self._checkpoints, self._saved = self.enter_context(
            self._folders.claim_checkpoints(self._fingerprint)
        )
        if options.resume and not options.overwrite and (finished := self._finished_result()) is not None:
            self._log.note(f"{options.out} already holds the answer.")
            summary = finished.to_dict() | {"resumed_from": finished.iterations}
            return Result(summary, self._problem, finished.solution, self._fingerprint, finished.course)
        if self._saved is None and options.resume:
            self._log.note(f"No checkpoint in {path}: starting afresh.")
        return None

    def _resume(self, saved: Saved) -> None:
        path = self._folders.checkpoint
        if saved.method != self._options.method:
            raise InputError(
                f"the checkpoint in {path} can only be resumed with --method {saved.method}; {AFRESH}"
            )
        if saved.tally.is_presolved != self._context.tally.is_presolved:
            flag = "without" if saved.tally.is_presolved else "with"
            raise InputError(f"the checkpoint in {path} can only be resumed {flag} --no-presolve")
        self._context.tally, self._resumed_from = replace(saved.tally), saved.tally.iteration
        self._log.note(f"Resuming from iteration {self._resumed_from}.")

    def _finished_result(self) -> Result | None:
        """Given a checkpoint of this problem, a result that is damaged or another's is being replaced."""
        out = self._options.out
        try:
            earlier = None if out is None else open_result(out)
        except RefusedError:  # unfinished
            return None
        except DamageError:
            if self._saved is None:
                raise
            return None
        if earlier is None or earlier.fingerprint != self._fingerprint:
            if earlier is not None and self._saved is None:
                raise InputError(f"the result in {out} belongs to another problem; {AFRESH}")
            return None
        is_rough = earlier.status == "optimal" and earlier.to_dict()["tol"] > self._options.tol
        is_rough |= earlier.status == "feasible" and self._options.method != "myopic"
        return earlier if earlier.status in FINAL and not is_rough else None

    def _attempt(self, setup: Planned) -> Result | None:
        """No result if the model is suspect. The point is then in a checkpoint, and the memory is free."""
        if not isinstance(setup, Setup):
            return self._decompose(setup)
        with ExitStack() as stack:
            scratch = self._scratch(stack) if setup.plan.scratch_bytes else None
            is_durable = not self._folders.is_scratch_apart
            run = stack.enter_context(self._context.run(setup, self._scaling, scratch, is_durable))
            attempt = Attempt(run, self._context, self._checkpoints, may_suspect=not self._finding)
            try:
                status = attempt.solve(self._saved)
                if status != SUSPECT:
                    summary = self._ending(status, attempt.check, attempt.solution, run.scheduler)
                    return self._result(summary, attempt.solution, run.segments(), attempt.is_on_disk)
            except (StorageError, MemoryError):
                attempt.rescue()
                raise
            self._checkpoints = self._checkpoints or self._temporary_checkpoints()
            attempt.save(self._checkpoints)
        return None

    def _decompose(self, setup: Planned) -> Result | None:
        from ooc_solver.solver.nested.attempt import NestedAttempt
        from ooc_solver.solver.nested.run import NestedRun
        from ooc_solver.solver.nested.setup import NestedSetup

        assert isinstance(setup, NestedSetup)
        with ExitStack() as stack:
            run = stack.enter_context(NestedRun(setup, self._scaling, self._scratch(stack), self._context))
            attempt = NestedAttempt(run, self._context, self._checkpoints, may_suspect=not self._finding)
            if (status := attempt.solve(self._saved)) != SUSPECT:
                summary = self._ending(status, attempt.check, attempt.solution, run.scheduler)
                return self._result(summary, attempt.solution, run.segments(), setup.plan.scratch_bytes > 0)
        self._checkpoints = self._checkpoints or self._temporary_checkpoints()
        return None

    def _ending(
        self, status: str, check: Check | None, solution: Solution | None, scheduler: Scheduler
    ) -> dict[str, Any]:
        check = check or NO_CHECK
        summary = self._summary(status, self._message(status, check), check)
        if status == "stalled" and solution is not None and math.isfinite(check.error):
            progress = partial(self._log.progress, "check")
            summary["message"] += "; " + shortfall.describe(
                self._problem, solution, check, scheduler, progress
            )
        if status == "optimal" and summary["risk"]:
            summary["risk"] = _risk().report(
                self._problem, solution, scheduler, partial(self._log.progress, "risk")
            )
        return summary

    def _scratch(self, stack: ExitStack) -> Place:
        if self._checkpoints is None or self._folders.is_scratch_apart:
            return stack.enter_context(self._folders.temporary())
        return self._checkpoints.scratch

    def _temporary_checkpoints(self) -> Checkpoints:
        return Checkpoints(self.enter_context(self._folders.temporary()), "")

    def _diagnose(self) -> Result | None:
        checkpoints = self._checkpoints
        assert checkpoints is not None
        checkpoints.drop_scratch()
        scaling = choose_scaling(self._problem, self._found)  # a proof is in the model's own terms
        diagnosis = Diagnosis(self._problem, self._found, scaling, self._scratch(self), self._context)
        try:
            if self._linking is None:  # a decomposition has not needed the kernels so far
                compile_kernels("tree", self._log, self._context.stop.raise_if_asked)
            if verdict := diagnosis.verdict():
                return self._proven(verdict, is_on_disk=True)
        except Stopped:
            self._finding = UNDECIDED  # the next attempt stops at once, and reports the point set aside
        except BudgetError as error:
            self._finding = f"{UNDECIDED}, and it takes --memory {error.needed_bytes // MIB}MiB to tell"
        else:
            self._finding = (
                "the model appears to be feasible and bounded" if diagnosis.is_sound else UNDECIDED
            )
            self._context.tally.is_diagnosed = True
        self._log.note(f"No verdict: {self._finding}.")
        checkpoints.drop_scratch()
        self._saved = checkpoints.load() if checkpoints.exists else None
        return None

    def _message(self, status: str, check: Check) -> str:
        if status == "optimal":
            return Accuracy(self._options.tol).warning(check)
        if status == "stalled" and self._options.tol <= ROUNDING:
            return f"{MESSAGES[status]}; a tolerance of {self._options.tol:g} is lost in rounding"
        return "; ".join(filter(None, (MESSAGES[status], self._finding)))

    def _proven(self, verdict: Verdict, is_on_disk: bool) -> Result:
        summary = self._summary(verdict.status, verdict.message, NO_CHECK)
        if verdict.status == "infeasible" and summary["risk"]:
            summary["message"] = (
                _risk().blame(self._problem, verdict.proof, verdict.segments) + verdict.message
            )
        return self._result(summary, verdict.proof, verdict.segments, is_on_disk)

    def _summary(self, status: str, message: str, check: Check) -> dict[str, Any]:
        context, counts = self._context, sizes(self._problem.written)
        problem_traffic = getattr(self._problem, "traffic", Traffic())
        return {
            "status": status,
            "objective": check.objective,
            "dual_objective": check.dual_objective,
            "gap": check.gap,
            "absolute_gap": check.absolute_gap,
            "primal_residual": check.primal_residual,
            "dual_residual": check.dual_residual,
            "tol": float(self._options.tol),
            "iterations": context.tally.iteration,
            "resumed_from": self._resumed_from,
            "pcg_iterations": context.tally.pcg_iterations,
            "method": self._options.method,
            "linking": self._linking,
            "seconds": context.stop.seconds,
            "peak_memory_bytes": machine.peak_memory(),
            "bytes_read": context.traffic.bytes_read + problem_traffic.bytes_read,
            "bytes_written": context.traffic.bytes_written,
            **{key: counts[key] for key in ("nodes", "variables", "constraints")},
            "message": message,
            "risk": None if self._problem.written is self._problem else _risk().empty_report(self._problem),
        }

    def _result(
        self, summary: dict[str, Any], values: Solution | None, segments: Iterable[Segment], is_on_disk: bool
    ) -> Result:
        problem, out, known = self._problem, self._folders.out, self._fingerprint
        course = {"plan": self._planned, "history": [record._asdict() for record in self._context.history]}
        if values is not None and out is not None:
            write_result(
                out, problem, values, segments, summary, locked=True, fingerprint=known, course=course
            )
            values = open_result(str(out)).solution
        elif values is not None and is_on_disk:
            values = _set_aside(problem, values, segments, summary) if self._keep_values else None
        summary |= {"seconds": self._context.stop.seconds, "peak_memory_bytes": machine.peak_memory()}
        return Result(summary, problem, values or _NoValues(), known, course)


def _set_aside(
    problem: Problem, solution: Solution, segments: Iterable[Segment], summary: dict[str, Any]
) -> Solution:
    """Scratch is about to go: move the values to a temporary folder that lasts as long as they are used."""
    with ExitStack() as stack:
        folder = stack.enter_context(folders.temporary_folder()) / "result"
        write_result(folder, problem, solution, segments, summary)
        stored = open_result(folder).solution
        weakref.finalize(stored, stack.pop_all().close)
    return stored
