"""Join models that share their root into one problem. Each model has some of the scenarios."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.io.linopy.adapter import Coefficients
from ooc_solver.io.linopy.leaves import LeafClass, patterns
from ooc_solver.io.linopy.splitting import (
    EntryCollector,
    FamilyList,
    NoTreeError,
    RootRows,
    SplitModel,
    Table,
)
from ooc_solver.model.classes import FIELDS, Field, Names, NodeClass, Pattern
from ooc_solver.model.families import Dimension, Family
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.runtime.spool import Spool


class TreeWriter:
    """The models' costs of root columns are added up, but for the variables in `counted_once`."""

    def __init__(self, folder: Path | None, counted_once: Collection[str] = ()) -> None:
        self._folder, self._counted_once = folder, counted_once
        self._leaves: list[LeafClass] = []
        self._rows: dict[str, RootRows] = {}
        self._columns: list[Family] | None = None
        self._Q, self._constant = EntryCollector(), 0.0

    def add(self, part: SplitModel) -> None:
        self._add_root_columns(part)
        while part.root_rows:
            self._add_root_rows(part.root_rows.pop(0), part)
        if not part.scenarios.labels:
            return
        columns, rows = part.leaf_columns.families, part.leaf_rows.families
        leaves = next((c for c in self._leaves if _same(c.columns, columns) and _same(c.rows, rows)), None)
        if leaves is None:
            self._leaves.append(leaves := LeafClass(part, self._folder))
        leaves.add(part)

    def _add_root_columns(self, part: SplitModel) -> None:
        families, limits = part.root_columns.families, part.root_columns.take_limits(1)
        if self._columns is None:
            self._columns, self._limits, self._cost = families, limits, part.root_cost
            self._maximize = part.maximize
        elif _same(self._columns, families) and all(
            np.array_equal(known.values, new.values) for known, new in zip(self._limits, limits, strict=True)
        ):
            for family in families:
                if family.name not in self._counted_once:
                    self._cost[family.start : family.stop] += part.root_cost[family.start : family.stop]
        else:
            raise NoTreeError("its scenarios differ in their first-stage variables")
        self._Q.add(part.root_Q)
        self._constant += part.constant

    def _add_root_rows(self, rows: RootRows, part: SplitModel) -> None:
        name = rows.family.name
        if (known := self._rows.get(name)) is None:
            self._rows[name] = rows
        elif _extends(known.family, rows.family, part.scenarios.dimension):
            self._rows[name] = _joined(known, rows)
        elif not _same_rows(known, rows):
            if name in (part.scenarios.summed or ()):
                raise NoTreeError(f"its scenarios differ in {name!r}")
            name = own_name(name, part.scenarios.labels)
            self._rows[name] = rows._replace(family=replace(rows.family, name=name))

    def problem(self, name: str, may_spill: bool) -> "ScenarioProblem":
        root = self._root()
        starts = {family.name: family.start for family in root.rows.families}
        classes, tables = [root], {}
        for index, leaves in enumerate(self._leaves, 1):
            W, T, Q = patterns({key: field.keys for key, field in leaves.fields.items()})
            fields = {}
            for key in FIELDS:
                fields[key], tables[index, key] = leaves.fields.pop(key).finish()
            summed = [(starts[own.constraint] + own.rows, own.columns) for own in leaves.summed]
            ends = (np.concatenate(end).astype(np.int32) for end in zip(*summed, strict=True))
            names = Names.of_families(leaves.columns), Names.of_families(leaves.rows)
            title = "scenarios" if index == 1 else f"scenarios {index}"
            classes.append(
                NodeClass(title, 0, len(leaves.labels), *names, W, T, Q, fields, summed=Pattern(*ends))
            )
        for table in () if may_spill else tables.values():
            table.load()
        labels = [["root"], *(leaves.labels for leaves in self._leaves)]
        probabilities = [np.ones(1), *(np.array(leaves.probabilities) for leaves in self._leaves)]
        return ScenarioProblem(name, classes, self._maximize, labels, probabilities, tables)

    def _root(self) -> NodeClass:
        assert self._columns is not None
        rows, matrix = FamilyList(), EntryCollector()
        for name in list(self._rows):
            family, lower, upper, entries = self._rows.pop(name)
            matrix.add(entries._replace(rows=rows.add(family, lower[None], upper[None]) + entries.rows))
        tables = {"W": matrix.take_table(1), "T": Table(np.zeros((1, 0))), "Q": self._Q.take_table(1)}
        tables["lower"], tables["upper"] = self._limits
        tables["row_lower"], tables["row_upper"] = rows.take_limits(1)
        tables |= {"cost": Table(self._cost[None]), "constant": Table(np.full((1, 1), self._constant))}
        names = Names.of_families(self._columns), Names.of_families(rows.families)
        W, T, Q = patterns({key: table.keys for key, table in tables.items()})
        return NodeClass(
            "root", -1, 1, *names, W, T, Q, {key: Field(tables[key].values[0]) for key in FIELDS}
        )


def own_name(name: str, scenarios: Sequence[str]) -> str:
    """For rows of the root that an earlier model has under the same name, with other numbers."""
    return f"{name} for {scenarios[0]}"


def _same_dimensions(first: Sequence[Dimension], second: Sequence[Dimension]) -> bool:
    return len(first) == len(second) and all(
        (a.name, list(a.levels)) == (b.name, list(b.levels))
        and all(map(np.array_equal, a.levels.values(), b.levels.values()))
        for a, b in zip(first, second, strict=True)
    )


def _same(first: Sequence[Family], second: Sequence[Family]) -> bool:
    return len(first) == len(second) and all(
        a.name == b.name
        and _same_dimensions(a.dimensions, b.dimensions)
        and np.array_equal(_mask(a), _mask(b))
        for a, b in zip(first, second, strict=True)
    )


def _same_rows(first: RootRows, second: RootRows) -> bool:
    arrays = ((rows.lower, rows.upper, *rows.entries) for rows in (first, second))
    return _same([first.family], [second.family]) and all(map(np.array_equal, *arrays))


def _mask(family: Family) -> Bools:
    return np.ones(family.size, bool) if family.mask is None else family.mask


def _extends(known: Family, new: Family, dimension: str | None) -> bool:
    """Whether the two differ only in their scenarios."""
    has_scenarios = all(own.dimensions and own.dimensions[0].name == dimension for own in (known, new))
    return has_scenarios and _same_dimensions(known.dimensions[1:], new.dimensions[1:])


def _joined(known: RootRows, new: RootRows) -> RootRows:
    scenarios, *others = known.family.dimensions
    labels = np.array(scenarios.spelled() + new.family.dimensions[0].spelled(), object)
    mask = np.concatenate([_mask(known.family), _mask(new.family)])
    dimensions = (Dimension.of(scenarios.name, labels), *others)
    family = Family(known.family.name, dimensions, 0, None if mask.all() else mask)
    shifted = new.entries._replace(rows=known.family.size + new.entries.rows)
    entries = Coefficients(*(np.append(*pair) for pair in zip(known.entries, shifted, strict=True)))
    return RootRows(family, np.append(known.lower, new.lower), np.append(known.upper, new.upper), entries)


class ScenarioProblem(Problem):
    """A root and its children, each of which is a variant of its own.

    `other_bytes` is what the process holds for this problem's sake, such as the model that it was read from.
    """

    other_bytes = 0

    def __init__(
        self,
        name: str,
        classes: Sequence[NodeClass],
        maximize: bool,
        labels: list[list[str]],
        probabilities: list[Floats],
        tables: dict[tuple[int, str], Spool],
    ) -> None:
        super().__init__(name, classes, maximize)
        self._labels, self._probabilities, self._tables = labels, probabilities, tables

    def parents(self, segment: Segment) -> Ints:
        return np.zeros(segment.size, np.int64)

    def probabilities(self, segment: Segment) -> Floats:
        return self._probabilities[segment.class_index][segment.start : segment.stop].copy()

    def labels(self, segment: Segment) -> list[str] | None:
        if len(self.classes) == 1:
            return None
        return self._labels[segment.class_index][segment.start : segment.stop]

    def variants(self, segment: Segment, field: str) -> Ints:
        return np.arange(segment.start, segment.stop)

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        spool = self._tables[class_index, field]
        if not len(rows):
            return spool.read(0, 0)
        runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
        parts = [spool.read(int(run[0]), int(run[-1]) + 1) for run in runs]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    @property
    def resident_bytes(self) -> int:
        families = [family for c in self.classes for family in (*c.columns.families, *c.rows.families)]
        names = sum(
            sum(d.nbytes for d in f.dimensions) + (0 if f.mask is None else f.mask.nbytes) for f in families
        )
        tables = sum(table.resident_bytes for table in self._tables.values())
        return super().resident_bytes + names + tables + 100 * self.first_nodes[-1] + self.other_bytes
