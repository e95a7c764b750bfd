"""The Python entry points. Each imports what it needs when called, so that importing the package is quick."""

import os
from collections.abc import Callable, Iterable
from numbers import Real
from typing import TYPE_CHECKING, Any

from ooc_solver.errors import InputError

if TYPE_CHECKING:
    from ooc_solver.io.loading import Risk, Source
    from ooc_solver.model.problem import Problem
    from ooc_solver.options import Options
    from ooc_solver.results.result import Result
    from ooc_solver.results.verification import Verification
    from ooc_solver.runtime.log import Log
    from ooc_solver.studies.value import Value

Location = str | os.PathLike[str]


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
    """Solve a problem, or the store or files at a path, within a memory budget.

    The options are the command's flags; `verbose` logs to standard error. `scheduler` may also be a Dask
    `Client`. `callback` is given each event as a dict, and stops the solve by returning True.
    `risk` is the path of a risk file, or a dict with its keys.
    """
    from ooc_solver.runtime.events import EventLog
    from ooc_solver.solver import solving

    options = _options(locals())
    log = EventLog(_log(verbose), events, callback)
    return solving.solve(_load(problem, normalize, relax, risk), options, log)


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
    linking: str = "auto",
    preconditioner: str = "coupled",
    series_terms: int = 1,
    presolve: bool = True,
    chunk_size: str | int | None = None,
    risk: "Risk | None" = None,
    normalize: bool = False,
    relax: bool = False,
) -> dict[str, Any]:
    """What a solve would take, with the keys of `plan --json`."""
    from ooc_solver.solver import planning

    options = _options(locals())
    return planning.plan(_load(problem, normalize, relax, risk), options)


def info(
    problem: "Source", *, split: bool = False, normalize: bool = False, relax: bool = False
) -> dict[str, int]:
    """The size of a problem or of its split-variable form, with the keys of `info --json`."""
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
    """Recompute the objective, gap and residuals. `tol` defaults to the one that the solve was given."""
    from ooc_solver.results import verification
    from ooc_solver.runtime import machine

    if tol is not None and not (isinstance(tol, Real) and 0 < tol < 1):
        raise InputError(f"tol must be a number between 0 and 1, not {tol!r}")
    result = _open(result)
    threads = min(machine.cores(), 4)
    loaded = _load(problem, normalize, relax, result.risk and result.risk["settings"])
    return verification.verify(loaded, result, tol, threads, _log(verbose))


def report(
    result: "Result | Location", path: Location, *, names: str | Iterable[str] = (), overwrite: bool = False
) -> None:
    """Write one self-contained HTML page, with a fan chart for each of `names`, or for a few variables."""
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
    """EVPI, VSS and the optima behind them, as attributes named like the keys of `value --json`."""
    from ooc_solver.studies import value as study

    options = _options(locals())
    return study.value(_load(problem, normalize, relax), options, _log(verbose))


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
    """Solve in a fresh process for each combination of the four lists; give the runs of `footprint --json`.

    `out` is a folder for the table and plots. It gets the finished runs even if the study is interrupted.
    """
    from ooc_solver.sizes import parse_bytes
    from ooc_solver.studies import footprint as study
    from ooc_solver.studies.footprint_table import as_table, claim_files

    options = _options(locals(), without=("memory", "chunk_size", "linking", "out", "overwrite"))
    budgets, sizes = (list(map(parse_bytes, _listed(given))) for given in (memory, chunk_size))
    grid = study.Grid(budgets, sizes, _listed(codec), _listed(linking))
    grid.check(options)
    loaded, rows = _load(problem, normalize, relax), []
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
    """Try the solution of `generate_portfolio`'s problem out of sample; the keys are the command's."""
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


def _load(problem: "Source", normalize: bool, relax: bool, risk: Any = None) -> "Problem":
    from ooc_solver.io.loading import load_problem

    return load_problem(problem, normalize, relax, risk)


def _log(verbose: bool) -> "Log":
    from ooc_solver.runtime.log import ConsoleLog, Log

    return ConsoleLog() if verbose else Log()
