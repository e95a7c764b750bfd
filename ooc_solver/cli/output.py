"""Answers go to standard output, and all else to standard error."""

import json
from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum
from typing import Any

import click

from ooc_solver.jsonable import strict


class Exit(IntEnum):
    DONE = 0
    FAILED = 1
    REFUSED = 2
    NO_SOLUTION = 3
    STOPPED = 4

    @classmethod
    def of_status(cls, status: str) -> "Exit":
        if status in ("optimal", "feasible"):
            return cls.DONE
        return cls.NO_SOLUTION if status in ("infeasible", "unbounded") else cls.STOPPED


def print_line(text: str) -> None:
    click.echo(printable(text))


def print_json(answer: Mapping[str, Any]) -> None:
    click.echo(json.dumps(strict(answer), allow_nan=False))


def print_table(rows: Iterable[tuple[str, str]]) -> None:
    rows = list(rows)
    width = max(len(label) for label, _ in rows)
    click.echo("\n".join(printable(f"{label:<{width}}  {text}".rstrip()) for label, text in rows))


def print_json_rows(answer: Mapping[str, Any], key: str, batches: Iterable[list[Any]]) -> None:
    """One object, whose list under `key` is never held whole."""
    text, gap = json.dumps(strict({**answer, key: []}))[: -len("]}")], ""
    for rows in filter(None, batches):
        click.echo(text + gap + json.dumps(strict(rows))[1:-1], nl=False)
        text, gap = "", ", "
    click.echo(text + "]}")


def print_columns(rows: Sequence[Sequence[str]]) -> None:
    """The first column is aligned to the left, and the others to the right."""
    cells = [list(map(printable, row)) for row in rows]
    first, *others = (max(map(len, column)) for column in zip(*cells, strict=True))
    click.echo("\n".join("  ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]) for row in cells))


def say(text: str) -> None:
    click.echo("\n".join(map(printable, text.splitlines())), err=True)


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say("warning: " + " ".join(str(message).splitlines()))


def printable(text: str) -> str:
    """Escape control characters, since names come from users' files."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def figure(value: float | None) -> str:
    """Rounded, since an interior point has tiny values where a vertex has zeros."""
    return "" if value is None else f"{round(value, 6) + 0.0:.7g}"
