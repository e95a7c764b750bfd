"""What a table of changes holds. `docs/guides/change-and-solve-again.md` has the meaning of each key."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NoReturn

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.errors import InputError
from ooc_solver.io.toml import Document, nearest
from ooc_solver.model.extents import INFINITE_BOUND
from ooc_storage import is_url, local_path

# The fields that each kind of change acts on, in the order in which the kinds are applied.
KINDS = {
    "costs": ("cost",),
    "lower": ("lower",),
    "upper": ("upper",),
    "limits": ("row_lower", "row_upper"),
    "row_lower": ("row_lower",),
    "row_upper": ("row_upper",),
    "probabilities": (),
}
OPERATIONS = ("set", "scale", "add")
_ABSENT = {"lower": -np.inf, "row_lower": -np.inf, "upper": np.inf, "row_upper": np.inf}


@dataclass(frozen=True, eq=False)
class Change:
    """One operation on all that a name matches. `values` is a number, or has one for each match."""

    kind: str
    name: str
    operation: str
    values: Floats
    stages: tuple[int | str, ...] | None = None

    @property
    def is_of_rows(self) -> bool:
        return KINDS[self.kind][0].startswith("row")


@dataclass(frozen=True)
class Changes:
    """Checked changes in their order, and where they stand, for the faults that only the model can show."""

    entries: list[Change]
    document: Document
    within: tuple[str, ...] = ()  # the keys that lead to them

    @property
    def of_fields(self) -> list[Change]:
        return [own for own in self.entries if KINDS[own.kind]]

    @property
    def of_probabilities(self) -> list[Change]:
        return [own for own in self.entries if not KINDS[own.kind]]

    def refuse(self, cause: str, kind: str, name: str) -> NoReturn:
        self.document.refuse(f"in {kind}, {cause}", *self.within, kind, name)

    def to_toml(self) -> str:
        """The text of a file that gives the same changes."""
        tables: dict[str, list[str]] = {}
        for own in self.entries:
            stages = f", stages = {_toml(own.stages)}" * bool(own.stages)
            table = f"{{ {own.operation} = {own.values.tolist()!r}{stages} }}"
            tables.setdefault(f"{own.kind}.{_toml(own.name)}", []).append(table)
        return "".join(f"{key} = [{', '.join(own)}]\n" for key, own in tables.items())


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def read_changes(path: object) -> Changes:
    """From a file that has the keys at its top, or in [change] as a config does."""
    if not isinstance(path, str | os.PathLike) or is_url(path):
        raise InputError(f"changes must be in a local TOML file, or be given by keyword, not {path!r:.80}")
    document = Document.read(local_path(path))
    if isinstance(table := document.tables.get("change"), dict):
        if stray := [key for key in document.tables if key in KINDS]:
            document.refuse(f"{stray[0]} stands outside [change]", stray[0])
        changes = check_changes(table, document, "change")
    else:
        changes = check_changes(document.tables, document)
    if not changes.entries:
        document.refuse(f"the file has no change; its keys may be {', '.join(KINDS)}")
    return changes


def check_changes(given: Mapping[str, Any], document: Document, *within: str) -> Changes:
    changes = Changes([], document, within)
    for kind, table in given.items():
        if kind not in KINDS:
            cause = f"there is no kind of change {kind!r}; the nearest is {nearest(kind, KINDS)!r}"
            document.refuse(cause, *within, kind)
        if not hasattr(table, "items"):
            document.refuse(f"{kind} should be a table of names and values, not {table!r:.60}", *within, kind)
    for kind in KINDS:
        for name, entry in given.get(kind, {}).items():
            try:
                changes.entries.extend(_entries(kind, name, entry))
            except InputError as error:
                changes.refuse(str(error), kind, str(name))
    return changes


def _entries(kind: str, name: object, entry: Any) -> Iterator[Change]:
    """An entry is the new value, a table with an operation, or a list of such tables."""
    if kind == "probabilities" and isinstance(name, Integral):
        name = str(name)
    if not isinstance(name, str):
        raise InputError(f"a name must be text, which {name!r:.60} is not")
    is_several = isinstance(entry, list | tuple) and any(isinstance(part, Mapping) for part in entry)
    for part in entry if is_several else [entry]:
        table = part if isinstance(part, Mapping) else {"set": part}
        for key in table:
            if key not in (*OPERATIONS, "stages"):
                raise InputError(
                    f"{name!r} has the key {key!r}, which is none of set, scale, add and stages; "
                    f'an element is named like "{name}[{key}]", and a name with a dot needs quotes'
                )
        if len(operations := [key for key in OPERATIONS if key in table]) != 1:
            raise InputError(f"{name!r} needs just one of set, scale and add")
        values = _values(kind, name, operations[0], table[operations[0]])
        if kind == "probabilities" and (list(table) != ["set"] or values.ndim != 1 or (values < 0).any()):
            raise InputError(f"{name!r} needs a plain list of numbers, none of them negative")
        yield Change(kind, name, operations[0], values, _stages(name, table.get("stages")))


def _values(kind: str, name: str, operation: str, given: Any) -> Floats:
    absent = _ABSENT.get(kind) if operation == "set" else None
    if hasattr(given, "iloc") or hasattr(given, "dims"):
        if given.ndim:
            raise InputError(f"the labels of the values of {name!r} would be ignored; give a plain array")
        given = given.item()
    try:
        values = np.array(absent if given is None else given)
    except ValueError:  # ragged
        values = np.array(None)
    if values.dtype.kind not in "iuf" or not values.size:
        raise InputError(f"{name!r} needs a number or an array of numbers, not {given!r:.60}")
    values = values.astype(float)
    is_usable = np.abs(values) < INFINITE_BOUND
    if absent is not None:
        is_usable |= np.sign(absent) * values > 0
    for value in values[~is_usable][:1]:
        hint = "; row_lower and row_upper can remove a limit" * (kind == "limits" and not np.isnan(value))
        raise InputError(f"{name!r} cannot take {'NaN' if np.isnan(value) else f'{value:+g}'}{hint}")
    return values


def _stages(name: str, given: Any) -> tuple[int | str, ...] | None:
    if given is None:
        return None
    listed = list(given) if isinstance(given, list | tuple | range | np.ndarray) else [given]
    if not listed or any(isinstance(own, bool) or not isinstance(own, Integral | str) for own in listed):
        raise InputError(f"the stages of {name!r} must be numbers or names of stages, not {given!r:.60}")
    return tuple(str(own) if isinstance(own, str) else int(own) for own in listed)
