"""The commands that read a saved result."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

import click

import ooc_solver as ooc
from ooc_solver.cli import flags, output

QUANTITIES = ("values", "reduced-costs", "duals", "costs")

_names = click.option(
    "--name",
    "names",
    multiple=True,
    metavar="NAME",
    help="Only this name, with its elements; * stands for any text. May be repeated.",
)


@click.command()
@click.argument("result")
@click.option(
    "--node", "nodes", multiple=True, metavar="NODE", help="A node's number or label. May be repeated."
)
@click.option("--path", metavar="NODE", help="The nodes from the root down to this one.")
@click.option(
    "--stage", "stages", multiple=True, metavar="STAGE", help="A stage's number or name. May be repeated."
)
@_names
@click.option("--what", type=click.Choice(QUANTITIES), default="values", help="The numbers to give.")
@click.option("--statistics", is_flag=True, help="The mean and spread in each stage, in place of the nodes.")
@click.option(
    "--to", metavar="FILE", help="Write a .csv or .parquet file; of all nodes, unless some are chosen."
)
@flags.overwrite("a file that is already there")
@flags.as_json
def show(
    result: str,
    nodes: tuple[str, ...],
    path: str | None,
    stages: tuple[str, ...],
    names: tuple[str, ...],
    what: str,
    statistics: bool,
    to: str | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Print the root's decisions, or those of other nodes, or write them as a table."""
    opened, what = ooc.open_result(result), what.replace("-", "_")
    if opened.status != "optimal" and opened.method == "evaluate":
        output.say(f"warning: the status is {opened.status}, so some nodes have no values")
    elif opened.status != "optimal":
        is_certificate = opened.status in ("infeasible", "unbounded")
        meaning = "its proof, not decisions" if is_certificate else "not optimal"
        output.say(f"warning: the status is {opened.status}, so the numbers are {meaning}")
    chosen = [*(_node(opened, path).path if path else ()), *(_node(opened, which).number for which in nodes)]
    if not (chosen or stages or statistics or to):
        chosen = [0]
        if 0 not in opened.select(what, names).chosen and names:
            chosen = []  # a name of later stages is shown where it is
    choice: dict[str, Any] = dict(
        names=names,
        stages=[int(s) if s.isdecimal() else s for s in stages] or None,
        nodes=chosen or None,
        statistics=statistics,
    )
    if to is not None:
        opened.write_table(to, what, overwrite=overwrite, **choice)
        if as_json:
            output.print_json({"file": to})
        else:
            output.print_line(f"Wrote {to}")
        return
    tables = opened.arrow(what, **choice)
    if as_json:
        output.print_json_rows({"status": opened.status}, "rows", (t.to_pylist() for t in tables))
    elif statistics:
        output.print_columns(_statistics(*tables))
    else:
        _print_nodes(tables, what)


def _node(result: "ooc.Result", which: str) -> Any:
    """A label comes first, and #7 is always a number."""
    try:
        try:
            return result.node(which)
        except KeyError:
            if not which.removeprefix("#").isdecimal():
                raise
            return result.node(int(which.removeprefix("#")))
    except LookupError as error:
        raise ooc.InputError(error.args[0]) from None


def _statistics(table: Any) -> list[Sequence[str]]:
    keys = ("mean", "std", "min", "max")
    lines: list[Sequence[str]] = [("Name", "Stage", *map(str.capitalize, keys))]
    for row in table.to_pylist():
        stage = f"{row['stage']}{' operational' * row['operational']}"
        lines.append((row["name"], stage, *(output.figure(row[key]) for key in keys)))
    return lines


def _by_node(tables: Iterable[Any]) -> Iterator[list[dict[str, Any]]]:
    for table in tables:
        yield from (list(rows) for _, rows in groupby(table.to_pylist(), key=lambda row: row["node"]))


def _print_nodes(tables: Iterable[Any], what: str) -> None:
    count = 0
    for count, rows in enumerate(_by_node(tables), 1):
        first = rows[0]
        label = "" if first["label"] is None else f" {first['label']}"
        sort = " operational" * first["operational"]
        place = f"stage {first['stage']}{sort}, probability {first['probability']:.6g}"
        click.echo("\n" * (count > 1) + output.printable(f"Node #{first['node']}{label} ({place})"))
        output.print_columns([(f"  {row['name']}", output.figure(row["value"])) for row in rows])
    if not count:
        output.say(f"The chosen nodes have no such {what.replace('_', ' ')}; try --stage or --statistics.")


@click.command()
@click.argument("result")
@click.argument("file", metavar="FILE.html")
@_names
@flags.overwrite("a file that is already there")
def report(result: str, file: str, names: tuple[str, ...], overwrite: bool) -> None:
    """Write one HTML page on a result, with a fan chart for each name."""
    ooc.report(result, file, names=names, overwrite=overwrite)
    output.print_line(f"Wrote {file}")
