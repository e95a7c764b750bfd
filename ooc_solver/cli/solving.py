"""The commands that plan a solve, run it and check its result."""

import gc
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

import ooc_solver as ooc
from ooc_solver.cli import flags, output
from ooc_solver.cli.output import Exit
from ooc_solver.options import Options
from ooc_solver.sizes import format_bytes

if TYPE_CHECKING:
    from ooc_solver.io.pypsa import NetworkSource
    from ooc_solver.runtime.log import Log

SMALL_ROOT = 200  # columns; the summary shows no values of a larger root
SHOWN_VALUES = 10

Rows = Iterator[tuple[str, str]]


@click.command()
@flags.problem
@flags.plan_options
@flags.risk
@flags.as_json
def plan(problem: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Tell the memory and disk that a solve would take."""
    from ooc_solver.solver.planning import describe

    summary = ooc.plan(problem, **options)
    if as_json:
        output.print_json(summary)
    else:
        click.echo(describe(summary))


@click.command()
@flags.problem
@flags.solve_options
@flags.risk
@click.option("--events", metavar="FILE", help="Append a line of JSON to this file for each event.")
@click.option("--network", metavar="FILE.nc", help="If PROBLEM is a PyPSA network, write it here, solved.")
@flags.as_json
def solve(
    problem: tuple[str, ...],
    normalize: bool,
    relax: bool,
    risk: str | None,
    as_json: bool,
    events: str | None,
    network: str | None,
    **given: Any,
) -> Exit:
    """Solve a problem within a memory budget."""
    options = Options.of(**given)  # first, so that a wrong option is refused at once
    with _without_collecting():
        from ooc_solver.inputs import budget_of, load_problem
        from ooc_solver.runtime.events import EventLog
        from ooc_solver.runtime.log import ConsoleLog
        from ooc_solver.solver import solving

    log = EventLog(ConsoleLog(), events)
    if network is None:
        loaded = load_problem(problem, normalize, relax, risk, budget_of(options))
    else:
        source, loaded = _open_network(problem, relax, risk, network, options)
    warnings.filterwarnings("ignore", "the absolute gap", ooc.ModelWarning)  # the log has it already
    result = solving.solve(loaded, options, log, keep_values=network is not None)
    if network is not None:
        _write_network(source, result, network, options.overwrite, log)
    if as_json:
        output.print_json(result.to_dict())
    else:
        output.print_table([*_summary(result), *_risk(result), *_root_values(loaded, result)])
    return Exit.of_status(result.status)


def _open_network(
    problem: tuple[str, ...], relax: bool, risk: str | None, target: str, options: Options
) -> tuple["NetworkSource", "ooc.Problem"]:
    from ooc_solver.inputs import budget_of
    from ooc_solver.io.loading import is_network
    from ooc_solver.io.output import check_new_file
    from ooc_solver.io.pypsa import open_network

    if not is_network(problem):
        raise ooc.InputError("--network needs a PROBLEM that is a PyPSA network, in a file that ends in .nc")
    if risk is not None:
        raise ooc.InputError("--network does not go with --risk; set the network's own risk preference")
    check_new_file(target, options.overwrite)
    return open_network(problem[0], relax, budget_of(options))


def _write_network(
    source: "NetworkSource", result: "ooc.Result", path: str, overwrite: bool, log: "Log"
) -> None:
    from ooc_solver.io.pypsa import write_network

    if source.write_answer(result):
        write_network(source.network, path, overwrite)
        log.note(f"Wrote {path}.")
    else:
        log.note(f"There is no solution to write to {path}.")


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Searching the libraries' objects for garbage, as they load and ever after, would cost 0.3 s."""
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():
            gc.freeze()
        gc.enable()


def _summary(result: "ooc.Result") -> Rows:
    yield "Status", ": ".join(filter(None, (result.status, result.message)))
    yield from _accuracy(result.to_dict())
    resumed = "" if result.resumed_from is None else f" (resumed from {result.resumed_from})"
    yield "Iterations", f"{result.iterations}{resumed} in {result.seconds:.1f} s"
    peak, read, written = map(
        format_bytes, (result.peak_memory_bytes, result.bytes_read, result.bytes_written)
    )
    yield "Memory", f"{peak} at the peak; {read} read, {written} written"


def _risk(result: "ooc.Result") -> Rows:
    if not result.risk or result.status != "optimal":
        return
    yield "Expected cost", f"{result.risk['expected_cost']:.10g}"
    figures = (
        "mean {expected_cost:.7g}, VaR {var:.7g}, CVaR {cvar:.7g}, expected surplus {expected_surplus:.7g}"
    )
    for stage in result.risk["stages"]:
        yield f"To stage {stage['stage']}", figures.format(**stage)
    for name, row in result.risk["expectations"].items():
        yield "Expectation", f"{name} = {row['value']:.7g}, dual {row['dual']:.4g}"


def _accuracy(figures: dict[str, Any]) -> Rows:
    if figures["objective"] is not None and math.isfinite(figures["objective"]):
        yield "Objective", f"{figures['objective']:.10g}"
        if figures.get("status") == "feasible":
            yield "Bound", f"{figures['dual_objective']:.10g}"
        errors = (
            "gap {gap:.1e} (absolute {absolute_gap:.1e}), "
            "primal residual {primal_residual:.1e}, dual residual {dual_residual:.1e}"
        )
        yield "Accuracy", errors.format(**figures)


def _root_values(problem: "ooc.Problem", result: "ooc.Result") -> Rows:
    if result.status not in ("optimal", "feasible") or len(problem.classes[0].columns) > SMALL_ROOT:
        return
    try:
        values = list(result.root.values.items())
    except ooc.InputError:  # they were on scratch, which has gone
        yield "Root values", "not kept; --out saves all values"
        return
    shown = values[:SHOWN_VALUES]
    width = max((len(name) for name, _ in shown), default=0)
    lines = [f"{name:<{width}}  {output.figure(value)}" for name, value in shown]
    if len(values) > len(shown):
        lines.append(f"and {len(values) - len(shown)} more")
    yield from (("" if number else "Root values", line) for number, line in enumerate(lines))


@click.command()
@flags.problem
@click.argument("result")
@click.option("--tol", type=float, metavar="TOL", help="The errors to accept.  [default: that of the solve]")
@flags.as_json
def verify(problem: tuple[str, ...], result: str, as_json: bool, **options: Any) -> Exit:
    """Recompute a saved result's objective, gap and residuals."""
    found = ooc.verify(problem, result, verbose=True, **options)
    if as_json:
        output.print_json(found.to_dict())
    else:
        verdict = ": ".join(filter(None, (f"yes, to {found.tol:g}" if found.ok else "no", found.message)))
        output.print_table([("Verified", verdict), *_accuracy(found.to_dict())])
    return Exit.DONE if found.ok else Exit.FAILED
