"""The Python entry points. Each imports what it needs when called, so that importing the package is quick."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from inspect import signature
from numbers import Real
from typing import TYPE_CHECKING, Any

from ooc_solver.errors import InputError, ModelWarning

if TYPE_CHECKING:
    from ooc_solver.inputs import Risk, Source
    from ooc_solver.model.problem import Problem
    from ooc_solver.options import Options
    from ooc_solver.results.result import Result
    from ooc_solver.results.verification import Verification
    from ooc_solver.runtime.budget import Budget
    from ooc_solver.runtime.log import Log
    from ooc_solver.studies.value import Value

Location = str | os.PathLike[str]

_SHARP_TOL, _SHARP_COLUMNS = 1e-8, 400_000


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

    options = _options(locals())
    log = EventLog(_log(verbose), events, callback)
    return solving.solve(_load(problem, normalize, relax, risk, options), options, log)


def solve_linopy(
    model: Any,
    *,
    scenarios: str | None = "scenario",
    probabilities: Mapping[Any, float] | None = None,
    relax: bool = False,
    **options: Any,
) -> "Result":
    """Solve a linopy model in place of `model.solve()`, and write its solution, duals and objective into it.

    Args:
        model, scenarios, probabilities, relax: As in `from_linopy`.
        **options: Those of `solve`, such as `memory`. The default `tol` is as in `optimize_network`.

    Returns:
        The result. If it has no optimum, the model gets only its status, and there is a warning.
    """
    from ooc_solver.io.linopy import answers, from_linopy
    from ooc_solver.runtime.budget import reading_within

    options, budget = _with_budget(options)
    with reading_within(budget):
        problem = from_linopy(model, scenarios=scenarios, probabilities=probabilities, relax=relax)
    result = _solve_for_tables(problem, options)
    if not answers.write_answer(model, scenarios, result):
        _warn_unsolved("model", result)
    return result


def optimize_network(
    network: Any,
    snapshots: Any = None,
    *,
    extra_functionality: Callable[..., Any] | None = None,
    assign_all_duals: bool = False,
    relax: bool = False,
    **options: Any,
) -> "Result":
    """Solve a PyPSA network in place of `network.optimize()`, and fill its tables in the same way.

    Args:
        network: A `pypsa.Network`. Its scenarios become nodes, and its risk preference is kept.
        snapshots: The snapshots to optimise over. By default, all.
        extra_functionality: Called as `extra_functionality(network, snapshots)` once the model is built.
        assign_all_duals: Write the duals of all constraints into the tables.
        relax: Solve the continuous relaxation of unit commitment and of modular expansion.
        **options: Those of `solve`, such as `memory` and `tol`, and those of PyPSA's `optimize` that shape
            the model, such as `multi_investment_periods` and `transmission_losses`. Without `tol`, a model
            of up to 400,000 columns is solved to 1e-8 unless that stalls, and any other to 1e-6.

    Returns:
        The result. If it has no optimum, the tables stay as they were, and there is a warning.
    """
    from ooc_solver.io.pypsa import NetworkSource
    from ooc_solver.runtime.budget import reading_within

    shaping = {name: options.pop(name) for name in list(options) if name not in signature(solve).parameters}
    options, budget = _with_budget(options)
    source = NetworkSource(network, shaping | {"snapshots": snapshots}, extra_functionality, relax)
    with reading_within(budget):
        problem = source.problem()
    result = _solve_for_tables(problem, options)
    if not source.write_answer(result, assign_all_duals):
        _warn_unsolved("network", result)
    return result


def _with_budget(options: dict[str, Any]) -> tuple[dict[str, Any], "Budget"]:
    """Checks the options of `solve` before a model is read, and fixes a default budget for both."""
    from ooc_solver.inputs import budget_of

    for name in (name for name in options if name not in signature(solve).parameters):
        raise InputError(f"{name} is not an option of this solver")
    if options.get("risk") is not None:
        raise InputError("risk would change the model whose answer is written back; state it in the model")
    checked = _options(options)
    return options | {"memory": checked.memory}, budget_of(checked)


def _solve_for_tables(problem: "Problem", options: dict[str, Any]) -> "Result":
    """Users of linopy are used to prices as exact as HiGHS gives them, which costs a small model little."""
    columns = sum(node_class.count * len(node_class.columns) for node_class in problem.classes)
    if "tol" in options or columns > _SHARP_COLUMNS:
        return solve(problem, **options)
    result = solve(problem, tol=_SHARP_TOL, **options)
    if result.status == "stalled":
        options.update(resume=False, overwrite=True)
        result = solve(problem, **options)
    return result


def _warn_unsolved(subject: str, result: "Result") -> None:
    message = f"the {subject} has no solution, since the solve ended as {result.status}: {result.message}"
    warnings.warn(message, ModelWarning, stacklevel=3)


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

    options = _options(locals())
    return planning.plan(_load(problem, normalize, relax, risk, options), options)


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

    return (split_sizes if split else sizes)(_load(problem, normalize, relax))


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
    result = _open(result)
    loaded = _load(problem, normalize, relax, result.risk and result.risk["settings"])
    return verification.verify(loaded, result, tol, _log(verbose))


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

    write_report(_open(result), path, _listed(names), overwrite)


def value(
    problem: "Source",
    *,
    memory: str | int | None = None,
    tol: float = 1e-8,
    threads: int | None = None,
    scratch: Location | None = None,
    max_iterations: int = 500,
    time_limit: float | None = None,
    linking: str = "auto",
    presolve: bool = True,
    normalize: bool = False,
    relax: bool = False,
    verbose: bool = False,
) -> "Value":
    """Find the value of perfect information (EVPI) and of the stochastic solution (VSS).

    Args:
        problem, normalize, relax, verbose: As in `solve`.
        memory, tol, threads, scratch, max_iterations, time_limit, linking, presolve: As in each `solve`.

    Returns:
        Both values and the optima behind them, as attributes named like the keys of `value --json`.
    """
    from ooc_solver.studies import value as study

    options = _options(locals())
    return study.value(_load(problem, normalize, relax, None, options), options, _log(verbose))


def footprint(
    problem: "Source",
    *,
    memory: str | int | Iterable[str | int] = (),
    chunk_size: str | int | Iterable[str | int] = (),
    codec: str | Iterable[str] = (),
    linking: str | Iterable[str] = (),
    out: Location | None = None,
    overwrite: bool = False,
    tol: float = 1e-6,
    threads: int | None = None,
    scratch: Location | None = None,
    max_iterations: int = 500,
    time_limit: float | None = None,
    presolve: bool = True,
    normalize: bool = False,
    relax: bool = False,
    verbose: bool = False,
) -> list[dict[str, Any]]:
    """Measure memory and time, with a solve in a fresh process for each combination of four lists.

    Args:
        problem, normalize, relax, verbose: As in `solve`.
        memory: Budgets. By default four, from the least to one that holds everything.
        chunk_size: Limits on a chunk. By default, the plan's own.
        codec: Of "none", "lz4" and "zstd", for the store's tables. By default, the store as it is.
        linking: Linking solvers. By default, "auto".
        out: A folder for the table and plots. It gets the finished runs even if the study is interrupted.
        overwrite: Replace the files of an earlier study.
        tol, threads, scratch, max_iterations, time_limit, presolve: As in each `solve`.

    Returns:
        A dict for each run, as in `footprint --json`.
    """
    from ooc_solver.sizes import parse_bytes
    from ooc_solver.studies import footprint as study
    from ooc_solver.studies.footprint_table import as_table, claim_files

    options = _options(locals(), without=("memory", "chunk_size", "linking", "out", "overwrite"))
    budgets, sizes = (list(map(parse_bytes, _listed(given))) for given in (memory, chunk_size))
    grid = study.Grid(budgets, sizes, _listed(codec), _listed(linking))
    grid.check(options)
    most = replace(options, memory=max(budgets, default=options.memory))
    loaded, rows = _load(problem, normalize, relax, None, most), []
    paths = None if out is None else claim_files(out, overwrite)
    try:
        for row in study.footprint(loaded, grid, options, _log(verbose)):
            rows.append(row)
    finally:
        if paths and rows:
            from ooc_solver.pages.footprint import write_footprint

            write_footprint(loaded.name, rows, as_table(rows), paths)
    return rows


def evaluate_portfolio(
    problem: "Problem", result: "Result | Location", *, samples: int = 1000
) -> dict[str, Any]:
    """Try a solved portfolio out of sample.

    Args:
        problem: A problem from `generate_portfolio`.
        result: Its `Result`, or the path of a saved one.
        samples: The number of fresh outcomes of the first period.

    Returns:
        A dict with the keys of `evaluate-portfolio --json`.
    """
    from ooc_solver.studies.portfolio import evaluate

    return evaluate(problem, _open(result), samples)


def _options(arguments: dict[str, Any], without: tuple[str, ...] = ()) -> "Options":
    """The solve options among a function's arguments."""
    from ooc_solver.options import SPECS, Options

    names = [name for name in SPECS if name in arguments and name not in without]
    return Options.of(**{name: arguments[name] for name in names})


def _listed(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _open(result: "Result | Location") -> "Result":
    from ooc_solver.results.result import Result
    from ooc_solver.results.store import open_result

    if isinstance(result, str | os.PathLike):
        return open_result(result)
    if not isinstance(result, Result):
        raise InputError(f"expected a result or its path, not {type(result).__name__}")
    return result


def _load(
    problem: "Source", normalize: bool, relax: bool, risk: Any = None, options: "Options | None" = None
) -> "Problem":
    from ooc_solver.inputs import budget_of, load_problem

    return load_problem(problem, normalize, relax, risk, budget_of(options) if options else None)


def _log(verbose: bool) -> "Log":
    from ooc_solver.runtime.log import ConsoleLog, Log

    return ConsoleLog() if verbose else Log()
