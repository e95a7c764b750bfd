"""The command that makes a tree smaller."""

from typing import Any

import click

from ooc_solver.api import reducing
from ooc_solver.cli import flags, output
from ooc_solver.cli.problems import write_store


@click.command()
@flags.problem
@click.argument("store")
@click.option("--scenarios", type=int, required=True, metavar="N", help="How many to keep.")
@click.option(
    "--keep",
    multiple=True,
    metavar="NODE",
    help="Keep the scenario that ends in the node with this label or number. May be repeated.",
)
@flags.count("extremes", 0, "So many of the kept ones are the farthest from the mean and from each other.")
@click.option(
    "--scale",
    type=click.Choice(["std", "none"]),
    default="std",
    help="Measure each random number in its standard deviations, or in its own units.",
)
@click.option(
    "--candidates",
    type=int,
    metavar="N",
    help="Choose from a random sample of this size.  [default: from all, up to 10,000 scenarios]",
)
@flags.count("seed", 0, "The same seed gives the same sample.")
@flags.option("memory")
@flags.option("scratch", help="Where what does not fit goes.  [default: temporary]")
@flags.overwrite("a problem store that is already there")
@flags.as_json
def reduce(problem: tuple[str, ...], store: str, overwrite: bool, as_json: bool, **options: Any) -> None:
    """Keep some scenarios of a tree, move the others' probability to them, and write that as a store."""
    from ooc_solver.io.store import write_problem

    _refuse_if_taken(store, overwrite)
    reduced = reducing.reduce(problem, verbose=True, **options)
    if as_json:
        write_problem(reduced, store, overwrite=overwrite)
        output.print_json(reduced.to_dict())
        return
    write_store(reduced, store, overwrite)
    output.print_line(
        f"Kept {len(reduced.kept):,} scenario{'s' * (len(reduced.kept) > 1)} at a distance of "
        f"{reduced.distance:.4g}, which is {reduced.relative_distance:.1%} of the best single scenario's."
    )


def _refuse_if_taken(store: str, overwrite: bool) -> None:
    """As the writer would, but before the work, which may be long."""
    from ooc_solver.io.store.reading import PROBLEM
    from ooc_storage import claim, locate

    if (folder := locate(store)).exists() and folder.names():
        with claim(folder, PROBLEM, overwrite=overwrite):
            pass
