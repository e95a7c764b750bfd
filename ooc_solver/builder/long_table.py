"""Arrays from a long table: a column for each index, and a row for each combination of their labels."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ooc_solver.arrays import Floats, Ints
from ooc_solver.builder import axes as ax
from ooc_solver.builder.axes import Axes, Axis
from ooc_solver.builder.randoms import PROBABILITY, Randoms, refuse_unnamed_probabilities
from ooc_solver.builder.table_labels import AxisColumns, column_names, distinct_cells
from ooc_solver.errors import InputError, context
from ooc_solver.io.tables.characters import loose
from ooc_solver.io.tables.table import Rows, UserTable, is_table
from ooc_solver.model.naming import suggestion

VALUE = "value"


def read_data(source: Any, axes: Axes, column: str, default: Any, decimal: str | None) -> Floats:
    """An array over the axes."""
    table = UserTable(source, [*_words([axes]), column], [column], decimal)
    place = table.require(column)
    cells = LongTable(table, [axes], [place], None, {})
    return cells.array(place, axes, None if default is None else ax.values_on(default, axes))[0]


def read_outcomes(
    randoms: Randoms, given: Any, by: str, decimal: str | None, has_probabilities: bool
) -> tuple[Floats, dict[str, list[Any]]]:
    """A row of values for each scenario, in order of appearance, and the scenarios' names and probabilities.

    `given` is one table, or a dict of tables by the names of random values.
    """
    if is_table(given):
        sources = [(given, list(randoms))]
    elif isinstance(given, Mapping) and given and all(map(is_table, given.values())):
        for name in (name for name in given if name not in randoms):
            raise InputError(f"{name!r:.60} is no random value of this stage{suggestion(name, randoms)}")
        sources = [(source, [name]) for name, source in given.items()]
    else:
        raise InputError("with by=, expected a table, or a dict of tables by the names of random values")
    scenarios: dict[str, int] = {}
    columns: dict[str, tuple[LongTable, int]] = {}
    chances: list[tuple[LongTable, int]] = []
    for source, names in sources:
        numeric = [*names, VALUE, *PROBABILITY]
        named = [tuple(axis for axis in randoms[name].axes if axis.is_named) for name in names]
        table = UserTable(source, [by, *_words(named), *numeric], numeric, decimal)
        places, probability = _value_columns(table, randoms, names), table.find(*PROBABILITY)
        chance = [] if probability is None else [probability]
        cells = LongTable(
            table, [randoms[name].axes for name in places], [*places.values(), *chance], by, scenarios
        )
        columns |= {name: (cells, place) for name, place in places.items()}
        chances += [(cells, place) for place in chance]
    if not (chances or has_probabilities):
        for cells in dict.fromkeys(cells for cells, _ in columns.values()):
            refuse_unnamed_probabilities(cells.table)
    values = np.tile(randoms.defaults, (len(scenarios), 1))
    for name, (axes, span, default) in randoms.items():
        with context(repr(name)):
            if name in columns:
                cells, place = columns[name]
                values[:, span] = cells.array(place, axes, default).reshape(values[:, span].shape)
            elif default is None:
                raise InputError("it has no table, and no default")
    return values, {"name": list(scenarios), **_probabilities(chances)}


def _words(indexes: Sequence[Axes]) -> list[str]:
    return [name for axes in indexes for axis in axes for name in column_names(axis)]


def _value_columns(table: UserTable, randoms: Randoms, names: list[str]) -> dict[str, int]:
    """A column is named after its random value, or `value` if only one can be meant."""
    needed = [name for name in names if randoms[name].default is None]
    meant = needed if len(names) > 1 else names
    if len(meant) == 1 and table.find(*names) is None:
        return {meant[0]: table.require(meant[0], VALUE)}
    if len(names) > 1 and table.find(*names) is None and table.find(VALUE) is not None:
        raise InputError(
            f"{table.label}: its column {VALUE!r} could be any of {', '.join(names)}; "
            "name it after one, or give a dict of tables by those names"
        )
    for name in needed:
        table.require(name)
    places = dict(zip(names, table.find_optional(names), strict=True))
    return {name: place for name, place in places.items() if place is not None}


def _probabilities(chances: list[tuple["LongTable", int]]) -> dict[str, list[Any]]:
    found = [cells.array(place, (), None) for cells, place in chances]
    for (cells, _), other in zip(chances[1:], found[1:], strict=True):
        if not np.allclose(other, found[0], rtol=1e-9, atol=0):
            raise InputError(f"{cells.table.label} has other probabilities than {chances[0][0].table.label}")
    return {"probability": found[0].tolist()} if found else {}


class LongTable:
    """Holds each row's line, its position along each index, and its numbers in the columns `places`.

    `scenarios` numbers the labels under `by`, and grows as they are met. Several tables may share it.
    """

    def __init__(
        self,
        table: UserTable,
        indexes: Sequence[Axes],
        places: Sequence[int],
        by: str | None,
        scenarios: dict[str, int],
    ) -> None:
        self.table, self._by, self._scenarios = table, by, scenarios
        for axes in indexes:
            words = [*_words([axes]), *([] if by is None else [by])]
            for word in (word for word in words if words.count(word) > 1):
                raise InputError(f"two indexes are named {word!r}, so a table cannot tell them apart")
        axes_by_key = {_key(axis): axis for axes in indexes for axis in axes}
        readers = [AxisColumns(table, axis) for axis in axes_by_key.values()]
        by_place = None if by is None else table.require(by)
        keys, numbers = [np.zeros((2 + len(readers), 0), np.int64)], [np.zeros((0, len(places)))]
        for rows in table.batches():
            positions = (reader.positions(rows) for reader in readers)
            keys.append(np.array([rows.lines, self._scenario_numbers(rows, by_place), *positions]))
            numbers.append(table.matrix(rows, places))
        self._lines, self._scenario, *along = np.concatenate(keys, axis=1)
        self._positions = dict(zip(axes_by_key, along, strict=True))
        self._numbers = dict(zip(places, np.concatenate(numbers).T, strict=True))
        if not len(self._lines):
            raise InputError(f"{table.label}: it has no rows")
        self._refuse_repeats(tuple(axes_by_key.values()))

    def array(self, place: int, axes: Axes, default: Floats | None) -> Floats:
        """A column's numbers by scenario and the axes. Rows that differ only in other indexes must agree."""
        table, numbers = self.table, self._numbers[place]
        shape = (max(len(self._scenarios), 1), *ax.shape_of(axes))
        cells = np.ravel_multi_index(self._places(axes), shape)
        values, given = np.full(math.prod(shape), np.nan), np.flatnonzero(~np.isnan(numbers))
        distinct, firsts = np.unique(cells[given], return_index=True)
        values[distinct] = numbers[given[firsts]]
        for row in given[values[cells[given]] != numbers[given]][:1]:
            first = given[firsts[distinct.searchsorted(cells[row])]]
            raise table.error(
                self._lines[row],
                f"{table.header[place]!r} is {numbers[row]:.10g}{self._for(axes, row)}, "
                f"but {numbers[first]:.10g} on {table.where(self._lines[first])}",
            )
        if default is not None:
            return np.where(np.isnan(values.reshape(shape)), default, values.reshape(shape))
        for row in np.flatnonzero(np.isnan(values[cells]))[:1]:
            cause = f"there is no number under {table.header[place]!r}{self._for(axes, row)}"
            raise table.error(self._lines[row], cause)
        if len(absent := np.flatnonzero(np.isnan(values))):
            raise self._absence(axes, shape, absent, cells)
        return values.reshape(shape)

    def _scenario_numbers(self, rows: Rows, place: int | None) -> Ints:
        if place is None:
            return np.zeros(len(rows.lines), np.int64)
        codes, texts, _ = distinct_cells(self.table, rows, place)
        known = self._scenarios
        return np.array([known.setdefault(loose(text), len(known)) for text in texts])[codes]

    def _places(self, axes: Axes) -> tuple[Ints, ...]:
        return self._scenario, *(self._positions[_key(axis)] for axis in axes)

    def _refuse_repeats(self, axes: Axes) -> None:
        places = self._places(axes)
        for row in np.flatnonzero(pd.MultiIndex.from_arrays(places).duplicated())[:1]:
            first = np.argmax(np.all([own == own[row] for own in places], axis=0))
            cause = f"a second row{self._for(axes, row)}; the first is {self.table.where(self._lines[first])}"
            if unused := [repr(self.table.header[place]) for place in self.table.unused()[:3]]:
                cause += f", and no index is named {' or '.join(unused)}"
            raise self.table.error(self._lines[row], cause)

    def _absence(self, axes: Axes, shape: tuple[int, ...], absent: Ints, cells: Ints) -> InputError:
        """Names the line of the element before the gap, which is where a sorted table would have it."""
        entry = self._entry(axes, np.unravel_index(absent[0], shape))
        row = np.argmax(cells == absent[0] - 1) if absent[0] else np.argmin(cells)
        others = f", and {len(absent) - 1:,} more are missing" * (len(absent) > 1)
        side = "after" if absent[0] else "before"
        return self.table.error(
            self._lines[row], f"there is no row{entry}, which would come {side} this one{others}"
        )

    def _for(self, axes: Axes, row: Any) -> str:
        return self._entry(axes, [own[row] for own in self._places(axes)])

    def _entry(self, axes: Axes, places: Sequence[Any]) -> str:
        parts = [] if self._by is None else [f"{self._by} {list(self._scenarios)[places[0]]!r:.60}"]
        for axis, place in zip(axes, places[1:], strict=True):
            parts.append(f"{','.join(column_names(axis))} {axis.texts[place]!r:.60}")
        return f" for {', '.join(parts)}" if parts else ""


def _key(axis: Axis) -> tuple[Any, ...]:
    return axis.name, axis.level_names, axis.labels
