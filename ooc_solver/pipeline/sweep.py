"""The points of a config's [sweep], and a table as it is at one of them."""

import math
from collections.abc import Collection, Iterator
from itertools import product
from typing import Any

from ooc_solver.io.toml import Document, nearest
from ooc_solver.pipeline import schema

MOST_RUNS = 10_000

KeyPath = tuple[str, ...]  # a table, and the keys that lead to a value in it
Point = dict[KeyPath, Any]


def points(document: Document) -> list[Point]:
    """Every combination, the last key changing fastest."""
    sweep: dict[KeyPath, list[Any]] = {}
    for name, entry in document.tables.get("sweep", {}).items():
        for path, values in flattened(tuple(name.split(".")), entry):  # a dotted key may be quoted or not
            _check(document, path, values)
            sweep[path] = values
    if (count := math.prod(map(len, sweep.values()))) > MOST_RUNS:
        document.refuse(f"the sweep has {count:,} runs, above the limit of {MOST_RUNS:,}", "sweep")
    return [dict(zip(sweep, values, strict=True)) for values in product(*sweep.values())]


def flattened(path: KeyPath, entry: Any) -> Iterator[tuple[KeyPath, Any]]:
    if type(entry) is not dict:
        yield path, entry
        return
    for key, inner in entry.items():
        yield from flattened((*path, key), inner)


def _check(document: Document, path: KeyPath, values: Any) -> None:
    table, key, dotted = path[0], path[-1], ".".join(path)
    if len(path) == 1:
        document.refuse(f"a swept key names its table too, as in {qualified(table)}", "sweep", table)
    if table not in schema.SWEPT:
        document.refuse(f"in [sweep], {unknown_table(table, schema.SWEPT)}", "sweep", table)
    if not isinstance(values, list) or not values:
        document.refuse(f"{dotted} in [sweep] must be a list of one value or more", "sweep", key)
    if len(set(map(repr, values))) < len(values):
        document.refuse(f"{dotted} in [sweep] repeats a value", "sweep", key)


def at_point(tables: dict[str, Any], point: Point) -> dict[str, Any]:
    """The tables with the swept values put in."""
    for path, value in point.items():
        tables = _with_value(tables, path, value)
    return tables


def _with_value(table: Any, path: KeyPath, value: Any) -> Any:
    if not path:
        return value
    table = table if isinstance(table, dict) else {}
    return table | {path[0]: _with_value(table.get(path[0]), path[1:], value)}


def unknown_table(table: str, known: Collection[str]) -> str:
    return f"there is no table [{table}]; the nearest is [{nearest(table, known)}]"


def qualified(key: str) -> str:
    """The nearest key of any table, as TABLE.KEY."""
    tables = [*schema.TABLES.items(), *(("generate", model) for model in schema.MODELS.values())]
    homes = {field: name for name, model in reversed(tables) for field in model.model_fields}
    known = nearest(key, homes)
    return f"{homes[known]}.{known}"
