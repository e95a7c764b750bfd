"""The commands that write a generated problem."""

from typing import Any

import click

import ooc_solver as ooc
from ooc_solver.cli import flags
from ooc_solver.cli.portfolio import portfolio
from ooc_solver.cli.problems import write_store


def _tree(stages: int, branches: int) -> flags.Decorator:
    return flags.together(
        click.argument("store"),
        flags.count("stages", stages, "Stages, counting the root."),
        flags.count("branches", branches, "Children of each node before the last stage."),
    )


_overwrite = flags.overwrite("a problem store that is already there")


@click.group(commands=[portfolio])
def generate() -> None:
    """Write a test problem of any size as a store."""


@generate.command()
@_tree(stages=4, branches=4)
@flags.count("operational", 10, "Operational scenarios under each strategic node.")
@flags.count("plants", 40, "Plants whose capacity is chosen.")
@flags.count("suppliers", 2000, "Suppliers.")
@flags.count("customers", 4000, "Customers.")
@click.option("--quadratic", is_flag=True, help="Charge for the square of a shortfall.")
@click.option("--distinct", is_flag=True, help="Draw operational data afresh for every node.")
@click.option("--binary", is_flag=True, help="Let the root choose which plants to open, at a fixed cost.")
@flags.seed
@_overwrite
def snd(store: str, overwrite: bool, **shape: Any) -> None:
    """Supply network design: a multi-horizon tree with large nodes."""
    write_store(ooc.generate_snd(**shape), store, overwrite)


@generate.command()
@_tree(stages=5, branches=5)
@flags.count("products", 800, "Products: four fare classes on each itinerary.")
@flags.count("resources", 100, "Resources, such as flight legs.")
@click.option("--tight", is_flag=True, help="Impose capacity at every node, not only at the leaves.")
@flags.seed
@_overwrite
def rm(store: str, overwrite: bool, **shape: Any) -> None:
    """Network revenue management: a tree with a wide state."""
    write_store(ooc.generate_rm(**shape), store, overwrite)


@generate.command()
@_tree(stages=4, branches=4)
@flags.count("items", 20, "Items that are made and stocked.")
@flags.count("limits", 3, "Limits on hours and storage that the items share.")
@flags.seed
@_overwrite
def inventory(store: str, overwrite: bool, **shape: Any) -> None:
    """Production and inventory: every item's stock passes to the children."""
    write_store(ooc.generate_inventory(**shape), store, overwrite)
