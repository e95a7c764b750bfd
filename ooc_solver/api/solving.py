"""Plan, solve and verify one problem."""

from collections.abc import Callable, Iterable
from numbers import Real
from typing import TYPE_CHECKING, Any

from ooc_solver.api.arguments import Location, as_result, console, listed, load, options_of
from ooc_solver.errors import InputError

if TYPE_CHECKING:
    from ooc_solver.inputs import Risk, Source
    from ooc_solver.results.result import Result
    from ooc_solver.results.verification import Verification


def solve(
    problem: "Source",
    *,
    memory: str | int | None = None,
    tol: float = 1e-6,
    threads: int | None = None,
    out: Location | None = None,
    scratch: Location | None = None,
    max_iterations: int = 500,
    time_limit: float | None = None,
    normalize: bool = False,
    relax: bool = False,
    resume: bool = False,
    overwrite: bool = False,
    warm_start: "Result | Location | None" = None,
    method: str = "ipm",
    cuts: int | str = 100,
    cut_age: int = 20,
    order: str = "fast",
    two_stage: bool = False,
    blocks: str = "auto",
    linking: str = "auto",
    preconditioner: str = "coupled",
    series_terms: int = 1,
    pcg_schedule: tuple[float, float, float] | None = None,
    presolve: bool = True,
    chunk_size: str | int | None = None,
    risk: "Risk | None" = None,
    scheduler: Any = None,
    events: Location | None = None,
    callback: Callable[[dict[str, Any]], object] | None = None,
    verbose: bool = False,
) -> "Result":
    """Solve a problem within a memory budget.

    Args:
        problem: A `Problem`, the path of a store or file, or three SMPS paths (core, time, stoch).
        memory: The bound on resident memory, in bytes or like "512MiB". By default, half of what is free.
        tol: The relative gap and residuals to reach.
        threads: The most threads to use. By default, all cores.
        out: A path or URL at which to save all primal and dual values.
        scratch: Where checkpoints go, and what does not fit in memory. By default `out`, or temporary.
        max_iterations: Stop after this many iterations.
        time_limit: Stop after this many seconds.
        normalize: Rescale each group of probabilities to sum to one.
        relax: Take integer columns as continuous.
        resume: Continue from the checkpoint, if there is one.
        overwrite: Replace a result or checkpoint that is already there.
        warm_start: A result, or its path, to start from. Its problem must have the same columns and rows,
            and may have other numbers, and more or fewer scenarios.
        method: "ipm" (interior point), "benders", "dantzig-wolfe" or "myopic".
        cuts: The most cuts that a node gets in a pass from one class of children, or "single" or "multi".
        cut_age: Drop a cut that has been slack this long.
        order: Of a decomposition's passes: "fast", "forward-first" or "backward-first".
        two_stage: Decompose block-separable recourse into two stages.
        blocks: "auto" lets the solver cut and merge nodes; "model" keeps them as they are written.
        linking: The solver of the Newton system, such as "tree" (direct) or "pcg" (iterative), or "auto".
        preconditioner: Of PCG: "coupled" or "tridiagonal".
        series_terms: Terms of the power series, for the tridiagonal preconditioner.
        pcg_schedule: PCG's relative tolerance as (first, factor per iteration, least). By default, adaptive.
        presolve: Reduce the nodes' problems first.
        chunk_size: The most data that one task works on, in bytes or like "64MiB".
        risk: The path of a risk file, or a dict with its keys.
        scheduler: The address of a Dask cluster, or a `Client`, to run the passes on.
        events: A file to which a line of JSON is appended for each event.
        callback: Called with each event as a dict. It stops the solve by returning True.
        verbose: Log to standard error.

    Returns:
        The result. Check its `status`, since stopping early or finding no solution raises nothing.
    """
    from ooc_solver.runtime.events import EventLog
    from ooc_solver.solver import solving

    options = options_of(locals())
    log = EventLog(console(verbose), events, callback)
    return solving.solve(load(problem, normalize, relax, risk, options), options, log)


def plan(
    problem: "Source",
    *,
    memory: str | int | None = None,
    threads: int | None = None,
    tol: float = 1e-6,
    method: str = "ipm",
    cuts: int | str = 100,
    cut_age: int = 20,
    order: str = "fast",
    two_stage: bool = False,
    blocks: str = "auto",
    linking: str = "auto",
    preconditioner: str = "coupled",
    series_terms: int = 1,
    presolve: bool = True,
    chunk_size: str | int | None = None,
    risk: "Risk | None" = None,
    normalize: bool = False,
    relax: bool = False,
) -> dict[str, Any]:
    """Tell the memory and disk that a solve would take, without solving.

    Args:
        problem, memory, threads, tol, method, cuts, cut_age, order, two_stage, linking: As in `solve`.
        blocks, preconditioner, series_terms, presolve, chunk_size, risk, normalize, relax: As in `solve`.

    Returns:
        A dict with the keys of `plan --json`.
    """
    from ooc_solver.solver import planning

    options = options_of(locals())
    return planning.plan(load(problem, normalize, relax, risk, options), options)


def info(
    problem: "Source", *, split: bool = False, normalize: bool = False, relax: bool = False
) -> dict[str, int]:
    """Count a problem's nodes, variables and constraints.

    Args:
        problem, normalize, relax: As in `solve`.
        split: Count the split-variable form, and its linking rows.

    Returns:
        A dict with the keys of `info --json`.
    """
    from ooc_solver.model.info import sizes
    from ooc_solver.transforms.split import split_sizes

    return (split_sizes if split else sizes)(load(problem, normalize, relax))


def verify(
    problem: "Source",
    result: "Result | Location",
    *,
    tol: float | None = None,
    normalize: bool = False,
    relax: bool = False,
    verbose: bool = False,
) -> "Verification":
    """Recompute a result's objective, gap and residuals, without the solver's kernels.

    Args:
        problem: The problem that was solved, in any form that `solve` takes.
        result: A `Result`, or the path of a saved one.
        tol: The relative errors to accept. By default, the tolerance of the solve.
        normalize, relax: The values that the solve was given.
        verbose: Show progress on standard error.

    Returns:
        The verdict `ok`, and the measured errors.
    """
    from ooc_solver.results import verification

    if tol is not None and not (isinstance(tol, Real) and 0 < tol < 1):
        raise InputError(f"tol must be a number between 0 and 1, not {tol!r}")
    result = as_result(result)
    loaded = load(problem, normalize, relax, result.risk and result.risk["settings"])
    return verification.verify(loaded, result, tol, console(verbose))


def report(
    result: "Result | Location", path: Location, *, names: str | Iterable[str] = (), overwrite: bool = False
) -> None:
    """Write one self-contained HTML page on a result.

    Args:
        result: A `Result`, or the path of a saved one.
        path: The file to write.
        names: The variables that get a fan chart. By default, a few are chosen.
        overwrite: Replace a file that is already there.
    """
    from ooc_solver.pages.report import write_report

    write_report(as_result(result), path, listed(names), overwrite)
