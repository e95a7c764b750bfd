"""The command that tries a first decision on a tree."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

import ooc_solver as ooc
from ooc_solver.cli import flags, output
from ooc_solver.cli.output import Exit

if TYPE_CHECKING:
    from ooc_solver.studies.evaluation.result import EvaluationResult

SHOWN_NAMES = 5


@click.command()
@flags.problem
@click.argument("decision")
@click.option("--beta", default=0.05, metavar="SHARE", help="The worst share of outcomes, for VaR and CVaR.")
@click.option(
    "--confidence", default=0.95, metavar="LEVEL", help="Of the interval, and the bound on the gap."
)
@flags.count("replications", 0, "Solve so many parts of a sample, to bound the optimality gap.")
@flags.option("out", help="Save the figures, and all nodes' values, here.")
@click.option("--table", metavar="FILE", help="Write each scenario's cost to a .csv or .parquet file.")
@flags.overwrite("a result or a table that is already there")
@flags.together(*map(flags.option, ("memory", "threads", "linking", "presolve")))
@flags.option("tol", help="The relative gap and residuals to reach in each scenario.")
@flags.option("scratch", help="Where the nodes' values go.  [default: temporary]")
@flags.option("max_iterations", help="For each solve.")
@flags.option("time_limit", help="For all solves together.")
@flags.as_json
def evaluate(
    problem: tuple[str, ...], decision: str, table: str | None, as_json: bool, **options: Any
) -> Exit:
    """Fix the root at a DECISION, solve the rest, and describe the cost.

    DECISION is a result, or a CSV file with the columns name and value.
    """
    if table is not None:
        from ooc_solver.io.output import check_new_file

        if not table.lower().endswith((".csv", ".parquet")):
            raise ooc.InputError(f"--table takes a file whose name ends in .csv or .parquet, not {table}")
        check_new_file(table, options["overwrite"])
    found = ooc.evaluate(problem, decision, verbose=True, **options)
    if table is not None:
        found.write_scenarios(table, overwrite=options["overwrite"])
    if as_json:
        output.print_json(found.to_dict())
    else:
        output.print_table(_rows(found))
    return Exit.of_status(found.status)


def _rows(found: "EvaluationResult") -> Iterator[tuple[str, str]]:
    def figure(value: float) -> str:
        return f"{round(value, 6) + 0.0:.6g}" if abs(value) < 1e5 else f"{value:,.0f}"

    yield "Status", ": ".join(filter(None, (found.status, found.message)))
    yield "Scenarios", f"{found.scenarios:,}"
    if found.infeasible_count:
        yield "Infeasible", f"{found.infeasible_count:,}, with probability {found.infeasible_probability:.4g}"
        names = found.infeasible_scenarios[:SHOWN_NAMES]
        yield "", ", ".join(names) + ", ..." * (found.infeasible_count > len(names))
    if found.unsolved_probability:
        yield "Unsolved", f"with probability {found.unsolved_probability:.4g}"
    if math.isnan(found.feasible_objective):
        return
    noun = "objective" if found.maximize else "cost"
    yield (
        f"Expected {noun}",
        figure(found.feasible_objective) + " in the others" * (found.status != "optimal"),
    )
    if found.interval:
        low, high, error = map(figure, (*found.interval, found.standard_error))
        yield (
            f"{100 * found.confidence:g}% interval",
            f"{low} to {high} (standard error {error}), if these are a sample",
        )
    yield "Standard deviation", figure(found.standard_deviation)
    yield "Least, median, most", ", ".join(map(figure, found.quantiles[::50]))
    yield f"Worst {100 * found.beta:g}%", f"VaR {figure(found.var)}, CVaR {figure(found.cvar)}"
    if gap := found.optimality_gap:
        level = f"{100 * found.confidence:g}% confidence, from {len(gap['gaps']):,} replications"
        yield "Optimality gap", f"at most {gap['bound']:.3g} with {level}"
