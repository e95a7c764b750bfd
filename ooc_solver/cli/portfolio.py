"""The commands of the market investment model."""

from collections.abc import Callable
from typing import Any

import click

import ooc_solver as ooc
from ooc_solver.cli import flags, output
from ooc_solver.cli.problems import write_store

FIGURES = {
    "expected_return": "Expected return",
    "slippage": "Slippage",
    "net_return": "Net return",
    "budget_used": "Share of the risk budget used",
    "downside_in_sample": "Downside deviation, in the model's sample",
    "downside": "Downside deviation, out of sample",
    "downside_error": "  its standard error",
    "risk": "Risk: that times the share used",
    "sharpe_ratio": "Daily Sharpe ratio",
}


def _periods(
    name: str, number: Callable[[str], float], meaning: str, default: str | None = None
) -> flags.Decorator:
    def split(_: Any, __: Any, given: str | None) -> list[float] | None:
        try:
            return None if given is None else [number(word) for word in given.split(",")]
        except ValueError:
            raise click.BadParameter(f"expected numbers with commas between them, not {given!r}") from None

    return click.option(name, default=default, metavar="N,...", callback=split, help=meaning)


_model = flags.together(
    _periods("--outcomes", int, "The sample's size in each period.", "100,100"),
    _periods("--days", int, "The length of each period.  [default: the thesis's]"),
    click.option(
        "--returns", metavar="FILE", help="Daily returns of a position.  [default: a synthetic market]"
    ),
    click.option("--securities", type=int, metavar="N", help="Of the synthetic market.  [default: 68]"),
    click.option("--terms", metavar="FILE", help="Each security's trading costs, first position and limits."),
    click.option(
        "--decimal", type=click.Choice([".", ","]), help="The files' decimal mark, if it is in doubt."
    ),
    click.option(
        "--budget", default=2e6, metavar="X", help="The most that daily deviation x position may sum to."
    ),
    _periods("--risk-aversion", float, "The cost of downside deviation.  [default: the thesis's, by days]"),
    click.option("--discount", default=1.0, metavar="X", help="What a period counts beside the one before."),
    click.option(
        "--dependence", default=0.1, metavar="X", help="How far mean returns lean to past ones, 0 to 1."
    ),
    flags.count("trade-pieces", 4, "Of slippage, in each of its two regions."),
    flags.count("downside-pieces", 1, "With more than 1, the penalty is quadratic."),
    flags.seed,
)


@click.command()
@click.argument("store")
@_model
@flags.overwrite("a problem store that is already there")
def portfolio(store: str, overwrite: bool, **settings: Any) -> None:
    """Market investment: positions in securities, with slippage and downside risk."""
    write_store(ooc.generate_portfolio(**settings), store, overwrite)
    if settings["returns"] is None:
        click.echo("The market is synthetic; --returns FILE takes your own.")


@click.command("evaluate-portfolio")
@click.argument("result")
@_model
@flags.count("samples", 1000, "Fresh outcomes of the first period.")
@flags.as_json
def evaluate(result: str, samples: int, as_json: bool, **settings: Any) -> None:
    """Try a solved portfolio out of sample. Give the flags that it was generated with."""
    found = ooc.evaluate_portfolio(ooc.generate_portfolio(**settings), result, samples=samples)
    if as_json:
        output.print_json(found)
        return
    output.print_line(f"Market: {found['market']}")
    click.echo(f"\nThe first period, on {samples:,} fresh outcomes")
    output.print_columns([(title, f"{found['first_period'][key]:.6g}") for key, title in FIGURES.items()])
    click.echo(
        "\nSample effectiveness, in per cent: E1 to E3 are of all securities, and E4 to E6 of those held"
    )
    rows = [["Period", "Outcomes", "Held", *(f"E{number}" for number in range(1, 7))]]
    for period in found["periods"]:
        figures = (f"{figure:.1f}" for figure in (period["held"], *period["errors"]))
        rows.append([str(period["period"]), str(period["outcomes"]), *figures])
    output.print_columns(rows)
