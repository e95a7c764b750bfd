"""Find the label that each cell of a table's column stands for."""

import re
from collections.abc import Hashable
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ooc_solver.arrays import Ints
from ooc_solver.builder.axes import Axis
from ooc_solver.builder.dimensions import as_time, dimension_of
from ooc_solver.errors import InputError
from ooc_solver.io.tables.characters import loose
from ooc_solver.io.tables.table import Rows, UserTable
from ooc_solver.model.naming import suggestion

_YEAR_FIRST = re.compile(r"^(\d{4})[/.](\d\d)[/.](\d\d)")


def distinct_cells(table: UserTable, rows: Rows, place: int) -> tuple[Ints, list[str], list[int]]:
    """Each cell's number among the distinct ones, and their texts and first lines. None may be empty."""
    column: Any = rows.columns[place]
    cells = column if hasattr(column, "iloc") else pd.Series(column, dtype=object)
    try:
        codes, _ = pd.factorize(cells, use_na_sentinel=False)
    except TypeError:
        raise InputError(f"{table.label}: the cells under {table.header[place]!r} are not labels") from None
    firsts = np.unique(codes, return_index=True)[1]
    lines = [rows.lines[row] for row in firsts.tolist()]
    texts = table.texts(Rows(lines, [cells.iloc[firsts]]), 0)
    if "" in texts:
        raise table.error(lines[texts.index("")], f"there is no label under {table.header[place]!r}")
    return codes, texts, lines


def column_names(axis: Axis) -> list[str]:
    names = axis.level_names or (axis.name,)
    if None in names:
        raise InputError(
            f"the index {axis} needs a name, to find its column in a table; "
            "write pandas.Index(labels, name=...), or name each level of a MultiIndex"
        )
    return [str(name) for name in names]


class AxisColumns:
    """The column of one index, or one for each level of a MultiIndex."""

    def __init__(self, table: UserTable, axis: Axis) -> None:
        self._table, self._axis, names = table, axis, column_names(axis)
        levels = dimension_of(axis, names[0]).levels.values()
        if len(levels) != len(names):
            raise InputError(
                f"the labels of {axis} are tuples; make it a MultiIndex with a name for each level"
            )
        self._levels = [_LevelColumn(table, name, labels) for name, labels in zip(names, levels, strict=True)]
        self._combinations = pd.MultiIndex.from_arrays([level.codes for level in self._levels])
        if self._combinations.has_duplicates:
            raise InputError(f"a table cannot tell the labels of {axis} apart")

    def positions(self, rows: Rows) -> Ints:
        cells = pd.MultiIndex.from_arrays([level.read(rows) for level in self._levels])
        positions = self._combinations.get_indexer(cells)
        for row in np.flatnonzero(positions < 0)[:1]:
            label = ",".join(self._table.texts(rows, level.place)[row] for level in self._levels)
            raise self._table.error(rows.lines[row], f"{label!r:.60} is not in the index {self._axis}")
        return positions


class _LevelColumn:
    """Numbers and times are compared as such, so 7.0 finds 7. `codes` numbers the distinct labels."""

    def __init__(self, table: UserTable, name: str, labels: NDArray[Any]) -> None:
        self._table, self.place, self._kind = table, table.require(name), labels.dtype.kind
        keys = [loose(str(label)) for label in labels] if self._kind in "Ob" else list(labels)
        self._known: dict[Hashable, int] = {key: code for code, key in enumerate(dict.fromkeys(keys))}
        self.codes = [self._known[key] for key in keys]
        self._seen: dict[str, int] = {}

    def read(self, rows: Rows) -> Ints:
        codes, texts, lines = distinct_cells(self._table, rows, self.place)
        for text, line in zip(texts, lines, strict=True):
            if text not in self._seen:
                self._seen[text] = self._find(text, line)
        return np.array([self._seen[text] for text in texts])[codes]

    def _find(self, text: str, line: int) -> int:
        key: Hashable = loose(text)
        hint = ""
        if self._kind == "M":
            try:
                key = as_time(datetime.fromisoformat(_YEAR_FIRST.sub(r"\1-\2-\3", loose(text))))
            except ValueError:  # 01/02/2030 could be either of two days
                hint = "; write a time like 2030-01-31 18:00"
        elif self._kind in "iuf":
            with suppress(ValueError):
                key = self._table.number(text)
        if key not in self._known:
            hint += suggestion(text, map(str, self._known)) if self._kind == "O" else ""
            cause = f"{text!r:.60} under {self._table.header[self.place]!r} is not in that index{hint}"
            raise self._table.error(line, cause)
        return self._known[key]
