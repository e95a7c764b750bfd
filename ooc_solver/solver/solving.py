"""A solve from the problem to the result."""

import gc
import warnings
from contextlib import ExitStack, suppress
from dataclasses import replace

from ooc_solver.blocks import Effort
from ooc_solver.errors import BudgetError, InputError, ModelWarning
from ooc_solver.method import AFRESH, Method, Status
from ooc_solver.model.problem import Problem
from ooc_solver.options import Options
from ooc_solver.results.result import Result
from ooc_solver.runtime import machine
from ooc_solver.runtime.log import Log
from ooc_solver.runtime.workers import WorkersChangedError
from ooc_solver.solver import planning, proofs, resume
from ooc_solver.solver.checkpoint import Checkpoints, Counters
from ooc_solver.solver.folders import Folders
from ooc_solver.solver.loop import SolveLoop
from ooc_solver.solver.sampled_start import sample_size, sampled_start
from ooc_solver.solver.session import Session
from ooc_solver.solver.stopping import Stopped
from ooc_solver.solver.summary import FINAL, ResultMaker
from ooc_solver.solver.warm_start import starting_values
from ooc_solver.transforms import chain
from ooc_solver.transforms.presolve import PresolveStep
from ooc_solver.transforms.scaling import Scaling, choose_scaling
from ooc_storage import DamageError, Folder, Place, RefusedError, StorageError, Traffic


def solve(problem: Problem, options: Options, log: Log, keep_values: bool = True) -> Result:
    """Without `keep_values` or `out`, a result that would have to stay on disk has only its summary."""
    try:
        with Session(options, log) as session:
            result = _Solve(problem, session).solve(keep_values)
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
        folders = Folders(options, Traffic())
        folders.check_least_disk(problem)
        if (method := planning.plan_unread(problem, options)) is not None:
            folders.check_disk(method)


class _Solve:
    """The order of work: plan, claim the folders, run, and if the model is suspect, diagnose and run on."""

    def __init__(self, problem: Problem, session: Session) -> None:
        self._problem, self._session, self._options = problem, session, session.options
        self._folders = Folders(session.options, session.traffic)
        self._resumption = resume.Resumption()

    def solve(self, keep_values: bool) -> Result:
        try:
            result = self._solve(keep_values)
        except BudgetError as error:
            raise self._session.explain(error) from None
        except DamageError as error:
            if (saved := self._resumption.saved) is not None and str(saved.run) in str(error):
                raise DamageError(f"{error}; {AFRESH}") from None
            raise
        if result.status in FINAL and self._resumption.checkpoints is not None:
            self._resumption.checkpoints.clear()
        return result

    def _solve(self, keep_values: bool) -> Result:
        problem, session, folders = self._problem, self._session, self._folders
        start = None
        if self._options.warm_start is not None:  # first, so that a wrong one is refused at once
            start = starting_values(problem, self._options.warm_start, session.log)
        method = self._plan()
        self._resumption = resumption = resume.claim(problem, session, folders)
        if resumption.finished is not None:
            return resumption.finished
        if (saved := resumption.saved) is not None:
            effort, version = Effort(saved.counters.block_effort), saved.counters.transforms_version
            if (effort, version) != (
                self._planned.effort,
                chain.VERSION,
            ) and saved.method == self._options.method:
                del method, self._planned  # the saved point belongs to other blocks or other rules
                method = self._adopt(*planning.plan_with(problem, self._options, effort, version))
                folders.check_disk(method)
            resume.adopt(saved, session, folders)
        elif start is not None:
            method.start_from(start)
        if session.cluster is not None:
            if resumption.checkpoints is None:  # a worker may be lost
                resumption.checkpoints = Checkpoints(session.enter_context(folders.temporary()), "")
            session.cluster.require_sharing(resumption.checkpoints.scratch, problem.place)
        plan = planning.summarise(
            method, self._options, self._planned.preparing_bytes, self._planned.arrangement.notes
        )
        session.log.plan(plan, planning.describe(plan))
        self._warn_of_scratch_in_ram(method)
        results = ResultMaker(problem, session, plan, folders.out, resumption.fingerprint, keep_values)
        if self._planned.prepared.model_survey.crossed and (verdict := proofs.crossed_bounds(problem)):
            return results.of_verdict(verdict, is_on_disk=False)
        session.enter_context(session.stop)
        with suppress(Stopped):  # the first pass will hear of it too
            method.compile(session.log, session.stop.raise_if_asked)
            if saved is None and start is None:
                self._start_from_sample(method)
        reduced, found = self._planned.prepared.reduced, self._planned.prepared.reduced_survey
        scaling = saved.scaling(reduced) if saved else choose_scaling(reduced, found)
        finding = ""
        while not isinstance(outcome := self._run(method, scaling, results, finding), Result):
            del method  # its factorisation's index arrays
            if outcome is not None:
                self._regroup(outcome)
            elif isinstance(diagnosis := self._diagnose(), proofs.Verdict):
                return results.of_verdict(diagnosis, is_on_disk=True)
            else:
                session.log.note(f"No verdict: {diagnosis}.")
                finding, start = diagnosis, None
                self._reload()
            method = self._plan_again()
            if start is not None and resumption.saved is None:
                method.start_from(start)
            elif resumption.saved is None and not finding:
                with suppress(Stopped):
                    self._start_from_sample(method)
        return outcome

    def _plan(self) -> Method:
        planning.method_type(self._options).refuse_unsuited(self._problem, self._options)
        refuse_hopeless(self._problem, self._options)
        mirror = self._session.enter_context(ExitStack())
        mirror.enter_context(self._folders.mirror(self._problem, self._session.log))
        method = self._adopt(*planning.plan_best(self._problem, self._options))
        try:
            self._folders.check_disk(method)
        except BudgetError:
            mirror.close()  # the problem can be streamed instead
            self._folders.check_disk(method)
        return method

    def _start_from_sample(self, method: Method) -> None:
        problem, session, checkpoints = self._problem, self._session, self._resumption.checkpoints
        if self._options.method != "ipm" or not sample_size(problem):
            return
        # The whole tree's classes stay in memory meanwhile. A cluster's workers must reach the sample.
        options = replace(session.options, memory=self._options.memory - self._planned.preparing_bytes)
        is_shared = session.cluster is not None and checkpoints is not None
        folder = (
            checkpoints.scratch
            if checkpoints and is_shared
            else session.enter_context(self._folders.temporary())
        )
        if start := sampled_start(problem, options, self._folders, folder / "sample", session):
            gc.collect()
            machine.trim_heap()
            method.start_from(start)
            method.compile(session.log, session.stop.raise_if_asked)

    def _warn_of_scratch_in_ram(self, method: Method) -> None:
        place, size = self._folders.scratch, method.plan.scratch_bytes
        if (size or self._options.scratch) and isinstance(place, Folder) and machine.is_in_ram(place.path):
            warnings.warn(
                f"the scratch at {place} is on a file system in RAM, so what is written there takes memory "
                "beyond the budget; give --scratch a folder on a disk",
                ModelWarning,
                stacklevel=1,
            )

    def _adopt(self, planned: planning.Planned, method: Method) -> Method:
        self._planned, counters = planned, self._session.counters
        counters.is_presolved = planned.prepared.reduced.has(PresolveStep)
        counters.block_effort = int(planned.effort)
        return method

    def _run(
        self, method: Method, scaling: Scaling, results: ResultMaker, finding: str
    ) -> Result | str | None:
        """Or else how a cluster's workers have changed."""
        try:
            return self._iterate(method, scaling, results, finding)
        except WorkersChangedError as change:
            return str(change)

    def _iterate(self, method: Method, scaling: Scaling, results: ResultMaker, finding: str) -> Result | None:
        """No result if the model is suspect. The point is then in a checkpoint, and the memory is free."""
        session, resumption = self._session, self._resumption
        with ExitStack() as stack:
            scratch = self._scratch(stack) if method.needs_scratch else None
            run = stack.enter_context(
                session.run(method, scaling, scratch, not self._folders.is_scratch_apart)
            )
            loop = SolveLoop(run, session, scaling, resumption.checkpoints, may_suspect=not finding)
            try:
                if (status := loop.solve(resumption.saved)) != Status.SUSPECT:
                    return results.of_run(status, loop.evaluation, run, finding)
            except WorkersChangedError:
                raise
            except (StorageError, MemoryError):
                loop.rescue()
                raise
            if resumption.checkpoints is None:
                folder = session.enter_context(self._folders.temporary())
                loop.checkpoints = resumption.checkpoints = Checkpoints(folder, "")
            loop.commit()
        return None

    def _diagnose(self) -> proofs.Verdict | str:
        from ooc_solver.solver.diagnosis import Diagnosis

        session, planned = self._session, self._planned
        while True:
            self._reload()
            scratch = self._scratch(session)
            try:
                return Diagnosis(
                    planned.arrangement.problem, planned.prepared.model_survey, scratch, session
                ).diagnose()
            except WorkersChangedError as change:
                cause = str(change)
            self._regroup(cause)

    def _reload(self) -> None:
        """Leave only the last checkpoint, and go on from it."""
        checkpoints = self._resumption.checkpoints
        assert checkpoints is not None
        checkpoints.drop_scratch()
        self._resumption.saved = checkpoints.load() if checkpoints.exists else None

    def _regroup(self, cause: str) -> None:
        self._reload()
        saved, session = self._resumption.saved, self._session
        session.regroup(cause, saved.counters if saved else Counters())

    def _plan_again(self) -> Method:
        gc.collect()  # the last run's vectors must go first
        session, prepared = self._session, self._planned.prepared
        if session.cluster is not None and session.options.processes > self._options.processes:
            with suppress(BudgetError):  # the driver holds messages for each worker
                return planning.plan_prepared(prepared, session.options)
            session.cluster.use_at_most(self._options.processes)
            session.options = self._options
        return planning.plan_prepared(prepared, session.options)

    def _scratch(self, stack: ExitStack) -> Place:
        checkpoints = self._resumption.checkpoints
        if checkpoints is None or self._folders.is_scratch_apart:
            return stack.enter_context(self._folders.temporary())
        return checkpoints.scratch
