"""Claim a solve's folders, and find what an earlier solve left in them."""

from dataclasses import dataclass, replace

from ooc_solver.errors import InputError
from ooc_solver.io.store import fingerprint
from ooc_solver.method import AFRESH
from ooc_solver.model.problem import Problem
from ooc_solver.options import Options
from ooc_solver.results.result import Result
from ooc_solver.results.store import claim_result, open_result
from ooc_solver.solver.checkpoint import Checkpoint, Checkpoints
from ooc_solver.solver.folders import Folders
from ooc_solver.solver.session import Session
from ooc_solver.solver.summary import FINAL
from ooc_storage import DamageError, RefusedError


@dataclass
class Resumption:
    """A solve with no `out` and no `scratch` has none of these."""

    fingerprint: str | None = None
    checkpoints: Checkpoints | None = None
    saved: Checkpoint | None = None
    finished: Result | None = None  # nothing is left to do


def claim(problem: Problem, session: Session, folders: Folders) -> Resumption:
    """The folders stay locked until the session ends."""
    options, log = session.options, session.log
    if folders.checkpoint is None:
        if options.resume:
            log.note("Nothing to resume: a checkpoint needs --out or --scratch.")
        return Resumption()
    known = fingerprint(problem)
    if folders.out is not None:
        session.enter_context(claim_result(folders.out, overwrite=options.overwrite, resume=options.resume))
    found = Resumption(known, *session.enter_context(folders.claim_checkpoints(known)))
    if options.resume and not options.overwrite and (earlier := _finished_result(found, options)) is not None:
        log.note(f"{options.out} already holds the answer.")
        summary = earlier.to_dict() | {"resumed_from": earlier.iterations}
        found.finished = Result(summary, problem, earlier.solution, known, earlier.history)
    elif options.resume and found.saved is None:
        log.note(f"No checkpoint in {folders.checkpoint}: starting afresh.")
    return found


def _finished_result(found: Resumption, options: Options) -> Result | None:
    """Given a checkpoint of this problem, a result that is damaged or another's is being replaced."""
    try:
        earlier = None if options.out is None else open_result(options.out)
    except RefusedError:  # unfinished
        return None
    except DamageError:
        if found.saved is None:
            raise
        return None
    if earlier is None or earlier.fingerprint != found.fingerprint:
        if earlier is not None and found.saved is None:
            raise InputError(f"the result in {options.out} belongs to another problem; {AFRESH}")
        return None
    is_rough = earlier.status == "optimal" and earlier.to_dict()["tol"] > options.tol
    is_rough |= earlier.status == "feasible" and options.method != "myopic"
    return earlier if earlier.status in FINAL and not is_rough else None


def adopt(saved: Checkpoint, session: Session, folders: Folders) -> None:
    """Go on counting from a checkpoint, if the options suit it."""
    refusal = f"the checkpoint in {folders.checkpoint} can only be resumed"
    if saved.method != session.options.method:
        raise InputError(f"{refusal} with --method {saved.method}; {AFRESH}")
    if saved.counters.is_presolved != session.counters.is_presolved:
        raise InputError(f"{refusal} {'without' if saved.counters.is_presolved else 'with'} --no-presolve")
    session.counters, session.resumed_from = replace(saved.counters), saved.counters.iteration
    session.log.note(f"Resuming from iteration {session.resumed_from}.")
