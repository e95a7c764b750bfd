"""A class of leaves that grows by a few scenarios at a time. What differs among them waits in files."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.io.linopy.splitting import SplitModel, Table
from ooc_solver.model.classes import FIELDS, Field, Pattern
from ooc_solver.runtime.spool import Spool

_ROUNDING = 1e-15  # of p c / p, which does not make a cost differ among scenarios


class GrowingField:
    """The first scenario is the base. A matrix has the union of all patterns."""

    def __init__(self, first: Table, is_cost: bool, folder: Path | None) -> None:
        self.keys, self._base, self._is_cost, self._folder = (
            first.keys,
            first.values[0].copy(),
            is_cost,
            folder,
        )
        self._varies = np.zeros(len(self._base), bool)
        self._shapes: list[tuple[int, int]] = []  # of each table of changes
        self._changed, self._changes = Spool(np.int64, folder=folder), Spool(np.float64, folder=folder)

    def add(self, table: Table) -> None:
        values = table.values if table.keys is None else self._aligned(table.values, table.keys)
        differs = values != self._base
        if self._is_cost:
            differs &= ~np.isclose(values, self._base, _ROUNDING, 0)
        changed = np.flatnonzero(differs.any(axis=0))
        self._varies[changed] = True
        self._changed.append(changed if self.keys is None else self.keys[changed])
        self._changes.append(values[:, changed].ravel())
        self._shapes.append((len(values), len(changed)))

    def _aligned(self, values: Floats, keys: Ints) -> Floats:
        assert self.keys is not None
        if np.array_equal(keys, self.keys):
            return values
        places = self.keys.searchsorted(keys)
        is_new = np.append(self.keys, -1)[places] != keys
        self._base = np.insert(self._base, places[is_new], 0.0)
        self._varies = np.insert(self._varies, places[is_new], False)
        self.keys = np.insert(self.keys, places[is_new], keys[is_new])
        aligned = np.zeros((len(values), len(self._base)))
        aligned[:, self.keys.searchsorted(keys)] = values
        return aligned

    def finish(self) -> tuple[Field, Spool]:
        varying = np.flatnonzero(self._varies)
        keys = varying if self.keys is None else self.keys[varying]
        table, first_key, first_value = Spool(np.float64, len(varying), self._folder), 0, 0
        for count, width in self._shapes if len(varying) else ():
            rows = np.tile(self._base[varying], (count, 1))
            changes = self._changes.read(first_value, first_value + count * width).reshape(count, width)
            rows[:, keys.searchsorted(self._changed.read(first_key, first_key + width))] = changes
            table.append(rows)
            first_key, first_value = first_key + width, first_value + count * width
        return Field(self._base, varying.astype(np.int32), max(len(table), 1)), table


class LeafClass:
    """Scenarios with the same columns and rows."""

    def __init__(self, first: SplitModel, folder: Path | None) -> None:
        self.columns, self.rows = first.leaf_columns.families, first.leaf_rows.families
        self.summed = first.summed
        self.labels: list[str] = []
        self.probabilities: list[float] = []
        self.fields = {name: GrowingField(first.leaf_tables[name], name == "cost", folder) for name in FIELDS}

    def add(self, part: SplitModel) -> None:
        self.labels += part.scenarios.labels
        self.probabilities += part.scenarios.probabilities.tolist()
        for name, field in self.fields.items():
            field.add(part.leaf_tables.pop(name))


def patterns(keys: Mapping[str, Ints | None]) -> list[Pattern]:
    """W, T and Q."""
    return [
        Pattern()
        if own is None
        else Pattern((own & 0xFFFFFFFF).astype(np.int32), (own >> 32).astype(np.int32))
        for own in map(keys.get, "WTQ")
    ]
