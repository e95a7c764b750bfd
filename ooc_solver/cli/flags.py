"""The arguments and options that several commands share."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import click

from ooc_solver.errors import InputError
from ooc_solver.options import SPECS

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]


def together(*decorators: Decorator) -> Decorator:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def option(name: str, **changes: Any) -> Decorator:
    """The flag of a solve option. `changes` replace arguments of `click.option`, such as its default."""
    spec, dashed = SPECS[name], name.replace("_", "-")
    flag = f"--{dashed}"
    settings: dict[str, Any] = {"default": spec.default, "metavar": spec.metavar, "help": spec.help}
    if spec.type is bool:
        settings["is_flag"] = True
        if spec.default:
            flag += f"/--no-{dashed}"
    elif spec.choices:
        settings["type"] = click.Choice(spec.choices)
    elif spec.type == list[float]:
        settings |= {"type": float, "nargs": len(str(spec.metavar).split())}
    else:
        settings["type"] = spec.type if spec.type in (int, float) else str
    return click.option(flag, **settings | changes)


def count(name: str, default: int, meaning: str) -> Decorator:
    return click.option(f"--{name}", default=default, metavar="N", help=meaning)


def _with_changes(command: Command) -> Command:
    """The files of --change go with the PROBLEM, wherever that is read."""

    @wraps(command)
    def run(problem: Any, change: tuple[str, ...], **others: Any) -> Any:
        if change:
            from ooc_solver.inputs import ChangedSource

            if others.get("network") is not None:
                raise InputError("--network does not go with --change; change the network itself")
            problem = ChangedSource(problem, change)
        return command(problem=problem, **others)

    return run


problem = together(
    click.argument("problem", nargs=-1, required=True, metavar="PROBLEM"),
    click.option("--normalize", is_flag=True, help="Rescale each group of probabilities to sum to one."),
    click.option("--relax", is_flag=True, help="Take integer columns as continuous."),
    click.option("--change", multiple=True, metavar="CHANGES.toml", help="Change numbers by name first."),
    _with_changes,
)
solve_options = together(*map(option, SPECS))
plan_options = together(*(option(name) for name, spec in SPECS.items() if spec.in_plan))
seed = count("seed", 0, "The same seed gives the same problem.")
risk = click.option("--risk", metavar="RISK.toml", help="Add a risk measure or expectation constraints.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object on standard output.")


def overwrite(what: str) -> Decorator:
    return click.option("--overwrite", is_flag=True, help=f"Replace {what}.")
