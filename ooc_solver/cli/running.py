"""The command that runs a config."""

from dataclasses import replace
from typing import Any

import click

from ooc_solver.cli import flags, output
from ooc_solver.cli.output import Exit

# The exit code is the most severe among the runs.
SEVERITY = (Exit.DONE, Exit.NO_SOLUTION, Exit.STOPPED, Exit.REFUSED, Exit.FAILED)


@click.command()
@click.argument("config", metavar="CONFIG.toml")
@click.option("--output", "folder", metavar="FOLDER", help="A path or URL, instead of the config's.")
@click.option("--data", metavar="DIR", help="Where the paths in [import] start.  [default: beside CONFIG]")
@flags.option("scheduler")
@flags.as_json
def run(config: str, folder: str | None, data: str | None, scheduler: str | None, as_json: bool) -> Exit:
    """Make, solve, verify, evaluate and export what a TOML file describes.

    A second run skips what is finished, and resumes the rest.
    """
    from ooc_solver.pipeline.config import read_config

    read = read_config(config, data)  # first, so that a wrong key is refused at once
    read = replace(read, folder=folder or read.folder)

    from ooc_solver.pipeline import running
    from ooc_solver.runtime.log import ConsoleLog
    from ooc_storage import locate

    rows = list(running.run(read, ConsoleLog(), **({"scheduler": scheduler} if scheduler else {})))
    summary = locate(read.folder).where(read.summary)
    if as_json:
        output.print_json({"summary": summary, "runs": rows})
    else:
        lines = [(f"Run {number}", _outcome(row)) for number, row in enumerate(rows, 1)]
        output.print_table([*lines, ("Summary", summary)])
    return max(map(_exit, rows), key=SEVERITY.index)


def _outcome(row: dict[str, Any]) -> str:
    objective = None if row["objective"] is None else f"{row['objective']:.10g}"
    verdict = {True: "verified", False: "NOT VERIFIED", None: None}[row["verified"]]
    swept = [f"{key} = {value}" for key, value in row.items() if "." in key]
    return ", ".join(
        filter(None, (*swept, row["status"], objective, verdict, _evaluated(row), row["message"]))
    )


def _evaluated(row: dict[str, Any]) -> str | None:
    if row.get("evaluation_status") is None:
        return None
    found = row["evaluation_objective"]
    return f"evaluated: {row['evaluation_status'] if found is None else format(found, '.10g')}"


def _exit(row: dict[str, Any]) -> Exit:
    if row["status"] == "failed" or row["verified"] is False:
        return Exit.FAILED
    return Exit.REFUSED if row["status"] == "refused" else Exit.of_status(row["status"])
