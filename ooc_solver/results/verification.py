"""Check a result against its problem."""

import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from ooc_solver.errors import InputError
from ooc_solver.io.store import fingerprint
from ooc_solver.model.integers import has_integers
from ooc_solver.model.partition import Chunk, partition
from ooc_solver.model.problem import Problem
from ooc_solver.results import certificates, check, consistency
from ooc_solver.results.check import CHUNK_BYTES
from ooc_solver.results.result import Result
from ooc_solver.runtime import machine
from ooc_solver.runtime.log import Log
from ooc_solver.runtime.sweep import Scheduler

DEFAULT_TOL = 1e-6
MOST_DIFFERENCES = 3  # that a message lists

WHOLE_OPTIMUM = (
    "the point is feasible, its integer columns are whole, and the rest is optimal for those values; "
    "that no other whole values do better rests on the solve's branch and bound, and is not checked"
)
NO_CERTIFICATE = (
    "the result has no certificate; that no whole values are feasible rests on the solve's branch and bound, "
    "and cannot be checked"
)

Progress = Callable[[int, int], None]


@dataclass(frozen=True)
class Verification:
    """What `verify` found.

    Attributes:
        ok: Whether the result passes.
        message: The reason, if the result fails. With integer columns, also what a pass does not prove.
        objective, dual_objective: Recomputed from the result's values. With integer columns, the dual
            objective is the bound that the result claims.
        gap, absolute_gap: The relative and the absolute duality gap.
        primal_residual, dual_residual: Relative infeasibilities.
        tol: The tolerance that the errors were compared with.
    """

    ok: bool
    objective: float
    dual_objective: float
    gap: float
    primal_residual: float
    dual_residual: float
    tol: float
    message: str
    absolute_gap: float = math.nan

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes, with the keys of `verify --json`."""
        return asdict(self)


def chunks(problem: Problem) -> list[Chunk]:
    """A partition of the tree for the check, made without a memory plan."""
    sizes = zip(check.node_bytes(problem), check.message_bytes(problem), strict=True)
    return list(partition(problem, [own + sent for own, sent in sizes], CHUNK_BYTES))


def scheduler_for(problem: Problem, threads: int) -> Scheduler:
    """One thread if a node is larger than a chunk should be."""
    threads = threads if max(check.node_bytes(problem)) <= 4 * CHUNK_BYTES else 1
    return Scheduler(chunks(problem), threads, check.message_bytes(problem), CHUNK_BYTES)


def verify(problem: Problem, result: Result, tol: float | None, log: Log) -> Verification:
    """`tol` defaults to the one that the solve was given."""
    if result.method == "evaluate":
        raise InputError("this result is an evaluation of a given decision, and claims no optimum to verify")
    if not consistency.has_same_sizes(problem, result.tree) or result.fingerprint != fingerprint(problem):
        raise InputError(
            "the result belongs to another problem (or to this one with other --normalize or --relax)"
        )
    faults, saved_tol = [], result.to_dict().get("tol", DEFAULT_TOL)
    if not (isinstance(saved_tol, float) and 0 < saved_tol < 1):
        faults, saved_tol = (
            [f"the saved tolerance, {saved_tol!r}, is not one that a solve takes"],
            DEFAULT_TOL,
        )
    scheduler = scheduler_for(problem, min(machine.cores(), 4))
    judge = {"infeasible": _infeasible, "unbounded": _unbounded}.get(result.status, _optimal)
    try:
        found = judge(problem, result, tol or saved_tol, scheduler, partial(log.progress, "verify"))
    finally:
        scheduler.close()
    faults += consistency.faults(problem, result, scheduler.segments())
    if result.status in ("infeasible", "unbounded"):
        faults += consistency.differences(
            dict.fromkeys(("objective", "dual_objective"), math.nan), result.to_dict()
        )
    if not faults:
        return found
    return replace(found, ok=False, message="; ".join(faults if found.ok else [found.message, *faults]))


def _infeasible(
    problem: Problem, result: Result, _: float, scheduler: Scheduler, progress: Progress
) -> Verification:
    proof = certificates.check_infeasible(problem, result.solution, scheduler, progress)
    found = _certified("infeasible", proof, [], math.nan, proof.error)
    is_empty = has_integers(problem) and proof == certificates.Proof(0.0, 0.0)
    return replace(found, message=NO_CERTIFICATE) if is_empty else found


def _unbounded(
    problem: Problem, result: Result, _: float, scheduler: Scheduler, progress: Progress
) -> Verification:
    residual = check.check(problem, result.solution, scheduler, progress).primal_residual
    faults = [f"the ray starts at a point with a primal residual of {residual:.2e}"]
    proof = certificates.check_ray(problem, result.solution, scheduler, progress)
    is_feasible = residual <= certificates.FEASIBLE
    faults = ([] if is_feasible else faults) + _fractions(problem, result)
    return _certified("unbounded", proof, faults, max(residual, proof.error), math.nan)


def _fractions(problem: Problem, result: Result) -> list[str]:
    """A solve gives exactly whole values, so these get no tolerance."""
    if not has_integers(problem):
        return []
    root, x = problem.classes[0], result.solution.read(problem.whole(0)).primal[0]
    wrong = root.integers[x[root.integers] != np.rint(x[root.integers])]
    return [f"the integer column {root.columns[at]!r} is {float(x[at])!r}" for at in wrong[:MOST_DIFFERENCES]]


def _with_claimed_bound(problem: Problem, found: check.Check, result: Result) -> check.Check:
    """From the saved gap, since a huge constant would take the digits of the saved bound."""
    gap = result.absolute_gap if isinstance(result.absolute_gap, float) else math.nan
    return replace(
        found, net_dual_objective=found.net_objective + (abs(gap) if problem.maximize else -abs(gap))
    )


def _certified(
    status: str, proof: certificates.Proof, faults: list[str], primal: float, dual: float
) -> Verification:
    """A proof has fixed standards, whatever the tolerance."""
    if not proof.error <= certificates.LARGEST_ERROR:
        faults.append(f"the certificate's error is {proof.error:.2e}, above {certificates.LARGEST_ERROR:g}")
    if not proof.margin >= certificates.LEAST_MARGIN:
        faults.append(f"the certificate's margin is {proof.margin:.2e}, below {certificates.LEAST_MARGIN:g}")
    message = "; ".join(faults) or f"the model is {status}, by a margin of {proof.margin:.1e}"
    nan = math.nan
    return Verification(not faults, nan, nan, nan, primal, dual, certificates.LARGEST_ERROR, message)


def _optimal(
    problem: Problem, result: Result, tol: float, scheduler: Scheduler, progress: Progress
) -> Verification:
    found = check.check(problem, result.solution, scheduler, progress)
    errors, remark = {}, ""
    if has_integers(problem):
        errors["gap with the integer columns fixed"] = min(found.gap, found.net_gap)
        found, remark = _with_claimed_bound(problem, found, result), WHOLE_OPTIMUM
    errors |= {
        "gap": min(found.gap, found.net_gap),  # the constant may cancel the objective
        "primal residual": found.primal_residual,
        "dual residual": found.dual_residual,
    }
    bound = "a bound" if result.status == "feasible" or has_integers(problem) else "a dual objective"
    claims = {
        "an objective": (found.objective, result.objective),
        bound: (found.dual_objective, result.dual_objective),
    }
    if result.status == "feasible" and not has_integers(problem):
        del errors["gap"]  # it claims a bound, and not that the gap is closed
        remark = "the policy is feasible and the bound holds; the optimum lies within the gap"
    faults = _fractions(problem, result) + [
        f"the {name} is {error:.2e}, above {tol:g}" for name, error in errors.items() if not error <= tol
    ]
    rounding = 1e-13 * abs(found.constant)  # all that is left of a sum that the constant cancels
    for name, (value, saved) in claims.items():
        if (
            not isinstance(saved, float)
            or not abs(value - saved) <= max(tol, 1e-11) * (1 + abs(value)) + rounding
        ):
            faults.append(f"the values give {name} of {value!r}, not the saved {saved!r}")
    if not faults:
        faults += islice(_summary_faults(problem, result, found, tol, scheduler, progress), MOST_DIFFERENCES)
    figures = (found.objective, found.dual_objective, found.gap, found.primal_residual, found.dual_residual)
    return Verification(not faults, *figures, tol, "; ".join(faults) or remark, found.absolute_gap)


def _summary_faults(
    problem: Problem, result: Result, found: check.Check, tol: float, scheduler: Scheduler, progress: Progress
) -> Iterator[str]:
    """The saved errors, which sums in another order may move by a little, and what the model's chain adds."""
    saved, room = result.to_dict(), max(tol, 1e-11)
    residuals = {"primal_residual": found.primal_residual, "dual_residual": found.dual_residual}
    yield from consistency.differences(residuals, saved, room)
    size = 1 + max(abs(found.objective), abs(found.net_objective))
    for key, scale in (("absolute_gap", 1.0), ("gap", 1 + abs(found.objective))):
        value = getattr(found, key)
        if not (isinstance(saved[key], float) and abs(saved[key] - value) * scale <= room * size):
            yield f"the saved {key} is {saved[key]!r}, not {value!r}"
    if result.status == "optimal":

        def run_pass(label: str, work: Any) -> Any:
            return check.sweep(problem, work, scheduler, progress)

        entries = problem.optimum_entries(result.solution, run_pass)
        yield from consistency.differences(entries, saved, max(tol, consistency.ROUNDING))
