"""The functions that solve a problem several times."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ooc_solver.api.arguments import Location, as_result, console, listed, load, options_of

if TYPE_CHECKING:
    from ooc_solver.inputs import Source
    from ooc_solver.model.problem import Problem
    from ooc_solver.results.result import Result
    from ooc_solver.studies.value import Value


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

    options = options_of(locals())
    return study.value(load(problem, normalize, relax, None, options), options, console(verbose))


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

    options = options_of(locals(), without=("memory", "chunk_size", "linking", "out", "overwrite"))
    budgets, sizes = (list(map(parse_bytes, listed(given))) for given in (memory, chunk_size))
    grid = study.Grid(budgets, sizes, listed(codec), listed(linking))
    grid.check(options)
    most = replace(options, memory=max(budgets, default=options.memory))
    loaded, rows = load(problem, normalize, relax, None, most), []
    paths = None if out is None else claim_files(out, overwrite)
    try:
        for row in study.footprint(loaded, grid, options, console(verbose)):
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

    return evaluate(problem, as_result(result), samples)
