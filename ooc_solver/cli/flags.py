"""The arguments and options that several commands share."""

from collections.abc import Callable
from typing import Any

import click

from ooc_solver.options import (
    DEFAULT_MEMORY_SHARE,
    LINKINGS,
    METHODS,
    ORDERS,
    PRECONDITIONERS,
    Options,
)

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]


def together(*decorators: Decorator) -> Decorator:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def tol(default: float) -> Decorator:
    return click.option(
        "--tol", default=default, metavar="TOL", help="The relative gap and residuals to reach."
    )


problem = together(
    click.argument("problem", nargs=-1, required=True, metavar="PROBLEM"),
    click.option("--normalize", is_flag=True, help="Rescale each group of probabilities to sum to one."),
    click.option("--relax", is_flag=True, help="Take integer columns as continuous."),
)
memory = click.option(
    "--memory",
    metavar="SIZE",
    help="The most resident memory to use, such as 512MiB, 2GB or 1.5g.  "
    f"[default: {DEFAULT_MEMORY_SHARE:.0%} of what is free]",
)
threads = click.option(
    "--threads", type=int, metavar="N", help="The most threads to use.  [default: all cores]"
)
linking = click.option(
    "--linking", type=click.Choice(LINKINGS), default="auto", help="The solver of the Newton system."
)
presolve = click.option("--presolve/--no-presolve", default=True, help="Reduce the nodes' problems first.")
resources = together(
    memory,
    threads,
    tol(Options.tol),
    linking,
    click.option(
        "--preconditioner",
        type=click.Choice(PRECONDITIONERS),
        default=Options.preconditioner,
        help="For pcg; tridiagonal is the paper's E.",
    ),
    click.option(
        "--series-terms",
        default=Options.series_terms,
        metavar="N",
        help="Terms of the power series, for the tridiagonal preconditioner.",
    ),
    presolve,
    click.option(
        "--chunk-size", metavar="SIZE", help="The most that one task works on.  [default: by the plan]"
    ),
)
method = together(
    click.option("--method", type=click.Choice(METHODS), default=Options.method, help="How to solve it."),
    click.option(
        "--cuts",
        default=str(Options.cuts),
        metavar="single|multi|N",
        help="The most cuts that a node's children of one class give it in a pass.",
    ),
    click.option(
        "--cut-age", default=Options.cut_age, metavar="N", help="Drop a cut that is slack this long."
    ),
    click.option(
        "--order", type=click.Choice(ORDERS), default=Options.order, help="Of a decomposition's passes."
    ),
    click.option("--two-stage", is_flag=True, help="Decompose block-separable recourse into two stages."),
)
risk = click.option("--risk", metavar="RISK.toml", help="Add a risk measure or expectation constraints.")
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run the passes on this Dask cluster.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object on standard output.")


def overwrite(what: str) -> Decorator:
    return click.option("--overwrite", is_flag=True, help=f"Replace {what}.")
