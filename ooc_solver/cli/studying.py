"""The commands that solve a problem several times."""

import math
from typing import Any

import click

import ooc_solver as ooc
from ooc_solver.cli import flags, output
from ooc_solver.cli.output import Exit
from ooc_solver.options import LINKINGS

FIGURES = {
    "recourse": "Recourse problem (RP)",
    "wait_and_see": "Wait and see (WS)",
    "evpi": "Perfect information (EVPI)",
    "expected_value": "Expected-value problem (EV)",
    "expected_result": "Its first decisions on the tree (EEV)",
    "vss": "Stochastic solution (VSS)",
}
SHOWN_DECISIONS = 10

_each_solve = flags.together(
    flags.option("threads"),
    flags.option("presolve"),
    flags.option("scratch", help="Where what does not fit goes.  [default: temporary]"),
    flags.option("max_iterations", help="For each solve."),
    flags.option("time_limit", help="For each solve."),
    flags.as_json,
)


@click.command()
@flags.problem
@flags.option("memory")
@flags.option("tol", default=1e-8)
@flags.option("linking")
@_each_solve
def value(problem: tuple[str, ...], as_json: bool, **options: Any) -> Exit:
    """Tell the value of perfect information (EVPI) and of the stochastic solution (VSS)."""
    found = ooc.value(problem, verbose=True, **options)
    if as_json:
        output.print_json(found.to_dict())
        return Exit.of_status(found.status)
    # Differences have no more digits than the tolerance leaves in the optima.
    size = abs(found.recourse) if math.isfinite(found.recourse) else 0.0
    places = max(0, -math.ceil(math.log10(options["tol"] * (1 + size))))
    figures = {title: getattr(found, key) for key, title in FIGURES.items()}
    rows = [
        (t, "unknown" if math.isnan(x) else f"{round(x, places) + 0.0:.{places}f}")
        for t, x in figures.items()
    ]
    if 0 < len(decisions := found.expected_value_decisions) <= SHOWN_DECISIONS:
        rows += [(f"  EV sets {name}", f"{round(x, 6) + 0.0:.6g}") for name, x in decisions.items()]
    output.print_columns(rows)
    if found.message:
        output.print_line(f"Note: {found.message}.")
    return Exit.of_status(found.status)


def _list(name: str, metavar: str, meaning: str) -> flags.Decorator:
    def split(_: Any, __: Any, given: tuple[str, ...]) -> list[str]:
        return [word.strip() for words in given for word in words.split(",")]

    return click.option(name, multiple=True, metavar=f"{metavar},...", callback=split, help=meaning)


@click.command()
@flags.problem
@_list("--memory", "SIZE", "Budgets.  [default: four, from the least to one that holds everything]")
@_list("--chunk-size", "SIZE", "Limits on a chunk.  [default: the plan's own]")
@_list("--codec", "NAME", "Of none, lz4 and zstd, for the store's tables.  [default: the store as it is]")
@_list("--linking", "NAME", f"Of {', '.join(LINKINGS[:-1])} and {LINKINGS[-1]}.  [default: auto]")
@click.option("--out", metavar="DIR", help="Write the table, the plots and a page here.")
@flags.overwrite("the files of an earlier study")
@flags.option("tol")
@_each_solve
def footprint(problem: tuple[str, ...], as_json: bool, **options: Any) -> Exit:
    """Measure memory and time over budgets, chunk sizes, codecs and linking solvers."""
    from ooc_solver.studies.footprint_table import as_table

    rows = ooc.footprint(problem, verbose=True, **options)
    if as_json:
        output.print_json({"runs": rows})
    else:
        output.print_columns(as_table(rows))
        for number, row in enumerate(rows, 1):
            if row["status"] in ("refused", "failed"):
                output.print_line(f"Run {number}: {row['message']}")
        output.print_line(f"Wrote {options['out']}" if options["out"] else "--out DIR adds the plots.")
    statuses = {row["status"] for row in rows}
    return Exit.FAILED if "failed" in statuses else Exit.REFUSED if statuses == {"refused"} else Exit.DONE
