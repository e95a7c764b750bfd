"""Place the columns and rows of one linopy model in a root and in a leaf for each scenario.

A column goes by its dimensions, and a row by its columns. All leaves get the same columns and rows: where a
scenario lacks one, the column is fixed at zero and the row has no limits. A row with columns of several
scenarios becomes an expectation row of the root, over one more column in each leaf.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.io.linopy import adapter
from ooc_solver.io.linopy.adapter import Coefficients, IndexedLines
from ooc_solver.model.families import Dimension, Family
from ooc_solver.model.problem import MOST_EXPECTATIONS

ROOT = -1  # in place of a scenario's number
_MOST_PADDING, _FREE_PADDING = 4, 2**20  # as a multiple of the model's own numbers, and in numbers


class NoTreeError(Exception):
    """The model is not a root with scenarios below it. The message says why."""


class Scenarios(NamedTuple):
    dimension: str | None
    labels: Sequence[str]
    probabilities: Floats
    summed: Collection[str] | None = None  # if there are more scenarios: the constraints that span them all

    @classmethod
    def none(cls) -> "Scenarios":
        return cls(None, (), np.zeros(0))


class Table(NamedTuple):
    """A field, with a row for each node. A matrix has a sorted key for each entry: 2^32 column + row."""

    values: Floats
    keys: Ints | None = None


@dataclass
class FamilyList:
    """The columns or rows of a class, with their limits in each node."""

    families: list[Family] = field(default_factory=list)
    lower: list[Floats] = field(default_factory=list)
    upper: list[Floats] = field(default_factory=list)

    def __len__(self) -> int:
        return self.families[-1].stop if self.families else 0

    def add(self, family: Family, lower: Floats, upper: Floats) -> int:
        """Gives the family's start."""
        self.families.append(replace(family, start=(start := len(self))))
        self.lower.append(lower)
        self.upper.append(upper)
        return start

    def take_limits(self, nodes: int) -> tuple[Table, Table]:
        lower, upper = (Table(np.hstack([np.zeros((nodes, 0)), *end])) for end in (self.lower, self.upper))
        self.lower, self.upper = [], []
        return lower, upper


class EntryCollector:
    """The entries of one matrix in all nodes of a class. Those at one place are added up."""

    def __init__(self) -> None:
        self._nodes: list[Ints] = []
        self._keys: list[Ints] = []
        self._values: list[Floats] = []

    def add(self, entries: Coefficients, nodes: Ints | None = None) -> None:
        self._nodes.append(np.zeros(len(entries.rows), np.int32) if nodes is None else nodes)
        self._keys.append((entries.columns.astype(np.int64) << 32) + entries.rows)
        self._values.append(entries.values)

    def take_table(self, nodes: int) -> Table:
        keys = _drain(self._keys, np.int64)
        order = keys.argsort(kind="stable")
        keys = keys[order]
        is_new = np.ones(len(keys), bool)
        is_new[1:] = keys[1:] != keys[:-1]
        keys = keys[is_new]
        _check_padding(nodes * len(keys), len(order))
        places = np.cumsum(is_new) - 1
        places += _drain(self._nodes, np.int32)[order] * np.int64(len(keys))
        values = np.bincount(places, _drain(self._values, float)[order], nodes * len(keys))
        return Table(values.astype(float, copy=False).reshape(nodes, len(keys)), keys)


def _drain(parts: list[Any], dtype: type) -> Any:
    whole: Any = np.concatenate([np.zeros(0, dtype), *parts], dtype=dtype)
    parts.clear()
    return whole


def _check_padding(padded: int, own: int) -> None:
    if padded > _MOST_PADDING * own + _FREE_PADDING:
        raise NoTreeError("its scenarios have too few rows and entries in common")


class RootRows(NamedTuple):
    """One constraint's rows in the root, counted from 0."""

    family: Family
    lower: Floats
    upper: Floats
    entries: Coefficients


class SummedRows(NamedTuple):
    constraint: str
    rows: Ints  # among its `RootRows`
    columns: Ints  # of the leaves


class SplitModel:
    """`leaf_tables` has the leaves' fields, whose costs are conditional on reaching the leaf."""

    def __init__(self, model: Any, scenarios: Scenarios) -> None:
        self.scenarios, self.maximize = scenarios, adapter.is_maximised(model)
        self.root_columns, self.leaf_columns, self.leaf_rows = FamilyList(), FamilyList(), FamilyList()
        self.root_rows: list[RootRows] = []
        self.summed: list[SummedRows] = []
        self.leaf_tables: dict[str, Table] = {}
        self._numbers = {label: number for number, label in enumerate(scenarios.labels)}
        self._count, self._own_rows = len(scenarios.labels), 0
        self._constraints = adapter.constraint_names(model)
        self._W, self._T = EntryCollector(), EntryCollector()
        self._place_columns(adapter.variables(model, scenarios.dimension))
        for lines, entries in adapter.constraints(model, scenarios.dimension):
            self._place_rows(lines, entries)
        self._place_objective(adapter.objective(model))
        del self._owners, self._positions
        if count := self._count:
            tables = self.leaf_tables
            tables["lower"], tables["upper"] = self.leaf_columns.take_limits(count)
            tables["row_lower"], tables["row_upper"] = self.leaf_rows.take_limits(count)
            tables |= {"W": self._W.take_table(count), "T": self._T.take_table(count)}
            tables["constant"] = Table(np.zeros((count, 1)))

    def _scenario_numbers(self, lines: IndexedLines) -> Ints | None:
        """Those of the first dimension, if it is that of the scenarios."""
        if not lines.dimensions or lines.dimensions[0].name != self.scenarios.dimension:
            return None
        numbers = [self._numbers.get(label, ROOT) for label in lines.dimensions[0].spelled()]
        is_valid = numbers and ROOT not in numbers and len(set(numbers)) == len(numbers)
        return np.array(numbers, np.int32) if is_valid else None

    def _place_columns(self, variables: Iterable[IndexedLines]) -> None:
        """For each label: its scenario or ROOT, and its position there."""
        listed = [lines for lines in variables if (lines.labels >= 0).any()]
        count = max((int(lines.labels.max()) + 1 for lines in listed), default=0)
        self._owners, self._positions = np.full(count, ROOT, np.int32), np.zeros(count, np.int32)
        for lines in listed:
            is_present = lines.labels >= 0
            labels = lines.labels[is_present]
            if (numbers := self._scenario_numbers(lines)) is None:
                limits = (end[None, is_present] for end in (lines.lower, lines.upper))
                start = self.root_columns.add(_family(lines.name, lines.dimensions, is_present), *limits)
                self._positions[labels] = start + np.arange(len(labels))
            else:
                owners, positions = self._add_by_scenario(self.leaf_columns, lines, numbers, (0.0, 0.0))
                self._owners[labels], self._positions[labels] = owners[is_present], positions[is_present]

    def _add_by_scenario(
        self, target: FamilyList, lines: IndexedLines, numbers: Ints, absent: tuple[float, float]
    ) -> tuple[Ints, Ints]:
        """Gives the scenario and the position of each element."""
        is_present = (lines.labels >= 0).reshape(len(numbers), -1)
        mask = np.asarray(is_present.any(axis=0))
        limits = [np.full((self._count, mask.sum()), value) for value in absent]
        for table, given, value in zip(limits, (lines.lower, lines.upper), absent, strict=True):
            table[numbers] = np.where(is_present, given.reshape(is_present.shape), value)[:, mask]
        start = target.add(_family(lines.name, lines.dimensions[1:], mask), *limits)
        return np.repeat(numbers, len(mask)), np.tile(start + _ranks(mask), len(numbers))

    def _place_rows(self, lines: IndexedLines, entries: Coefficients) -> None:
        is_present = lines.labels >= 0
        self._own_rows += int(is_present.sum())
        owners = self._owners[entries.columns]
        entries = entries._replace(columns=self._positions[entries.columns])
        is_leaf_entry = owners != ROOT
        if not is_leaf_entry.any():
            self._add_to_root(lines, is_present, entries)
            return
        if (numbers := self._scenario_numbers(lines)) is not None:
            by_dimension = np.repeat(numbers, len(is_present) // len(numbers))
            if (owners == by_dimension[entries.rows])[is_leaf_entry].all():
                nodes, rows = self._add_by_scenario(self.leaf_rows, lines, numbers, (-np.inf, np.inf))
                self._add_entries(entries._replace(rows=rows[entries.rows]), nodes[entries.rows], owners)
                return
        self._place_each_row(lines, entries, owners)

    def _place_each_row(self, lines: IndexedLines, entries: Coefficients, owners: Ints) -> None:
        last = np.full(len(lines.labels), ROOT, np.int32)
        np.maximum.at(last, entries.rows, owners)
        summed = self.scenarios.summed
        is_own = not lines.dimensions and lines.name.endswith(f"-{self.scenarios.labels[last.max()]}")
        if summed is not None and lines.name not in summed and not is_own:
            raise NoTreeError(f"{lines.name!r} may span several scenarios")
        is_summed = (last != ROOT) & (lines.name in (summed or ()))
        is_summed[entries.rows[(owners != ROOT) & (owners != last[entries.rows])]] = True
        in_leaf = (last != ROOT) & ~is_summed
        in_root = (lines.labels >= 0) & ~in_leaf
        self._add_to_root(lines, in_root, entries.where(in_root[entries.rows] & (owners == ROOT)))
        if in_leaf.any():
            own = in_leaf[entries.rows]
            rows = self._add_leaf_rows(lines, in_leaf, last[in_leaf]) + _ranks(in_leaf)
            found = entries.where(own)
            self._add_entries(found._replace(rows=rows[found.rows]), last[found.rows], owners[own])
        if is_summed.any():
            own = is_summed[entries.rows] & (owners != ROOT)
            self._add_shares(lines, is_summed, _ranks(in_root)[is_summed], entries.where(own), owners[own])

    def _add_to_root(self, lines: IndexedLines, mask: Bools, entries: Coefficients) -> None:
        if mask.any():
            family, rows = _family(lines.name, lines.dimensions, mask), _ranks(mask)[entries.rows]
            self.root_rows.append(
                RootRows(family, lines.lower[mask], lines.upper[mask], entries._replace(rows=rows))
            )

    def _add_leaf_rows(self, lines: IndexedLines, mask: Bools, nodes: Ints) -> int:
        """Gives their start. Scalar constraints named like `excess-<scenario>` share the row `excess`."""
        family, rows = _family(lines.name, lines.dimensions, mask), self.leaf_rows
        stem = lines.name.removesuffix(f"-{self.scenarios.labels[nodes[0]]}")
        if not lines.dimensions and stem not in self._constraints:
            family = replace(family, name=stem)
        is_shared = (
            family.name != lines.name
            and bool(rows.families)
            and (rows.families[-1].name, rows.families[-1].dimensions) == (family.name, ())
            and np.isinf([rows.lower[-1][nodes[0], 0], rows.upper[-1][nodes[0], 0]]).all()
        )
        if not is_shared:
            if any(other.name == family.name for other in rows.families):
                family = replace(family, name=lines.name)
            _check_padding(self._count * (len(rows) + len(nodes)), self._own_rows)
            rows.add(family, *(np.full((self._count, len(nodes)), end) for end in (-np.inf, np.inf)))
        own = nodes, np.arange(len(nodes))
        rows.lower[-1][own], rows.upper[-1][own] = lines.lower[mask], lines.upper[mask]
        return rows.families[-1].start

    def _add_entries(self, entries: Coefficients, nodes: Ints, owners: Ints) -> None:
        for matrix, chosen in ((self._W, owners != ROOT), (self._T, owners == ROOT)):
            matrix.add(entries.where(chosen), nodes[chosen])

    def _add_shares(
        self, lines: IndexedLines, mask: Bools, root_rows: Ints, entries: Coefficients, owners: Ints
    ) -> None:
        """The root's row sums p share, where each leaf has the row: its terms / p - share = 0."""
        if len(root_rows) + sum(len(other.rows) for other in self.summed) > MOST_EXPECTATIONS:
            raise NoTreeError(f"over {MOST_EXPECTATIONS} rows, as in {lines.name!r}, span several scenarios")
        zeros = np.zeros((self._count, len(root_rows)))
        column = self.leaf_columns.add(
            _family(f"{lines.name} share", lines.dimensions, mask), zeros - np.inf, zeros + np.inf
        )
        row = self.leaf_rows.add(_family(f"{lines.name} here", lines.dimensions, mask), zeros, zeros)
        terms = self._conditional(entries, owners)
        self._W.add(terms._replace(rows=row + _ranks(mask)[terms.rows]), owners)
        nodes, shares = np.indices(zeros.shape).reshape(2, -1)
        self._W.add(Coefficients(row + shares, column + shares, np.full(len(shares), -1.0)), nodes)
        self.summed.append(SummedRows(lines.name, root_rows, column + np.arange(len(root_rows))))

    def _conditional(self, entries: Coefficients, owners: Ints) -> Coefficients:
        probabilities = self.scenarios.probabilities[owners]
        if not probabilities.all():
            raise NoTreeError("a scenario of probability zero has costs or terms in a sum")
        return entries._replace(values=entries.values / probabilities)

    def _place_objective(self, objective: adapter.LinopyObjective) -> None:
        cost, Q, self.constant = objective.cost, objective.Q, objective.constant
        owners = self._owners[cost.columns]
        cost = cost._replace(columns=self._positions[cost.columns])
        root, leaves = cost.where(owners == ROOT), cost.where(owners != ROOT)
        self.root_cost = np.bincount(root.columns, root.values, len(self.root_columns)).astype(float)
        owners, width = owners[owners != ROOT], len(self.leaf_columns)
        places, values = owners * np.int64(width) + leaves.columns, self._conditional(leaves, owners).values
        table = np.bincount(places, values, self._count * width).astype(float, copy=False)
        self.leaf_tables["cost"] = Table(table.reshape(self._count, width))

        owners, ends = self._owners[Q.rows], (self._positions[Q.rows], self._positions[Q.columns])
        if (owners != self._owners[Q.columns]).any():
            raise NoTreeError("its objective multiplies columns of different nodes")
        Q, in_leaves = Coefficients(np.maximum(*ends), np.minimum(*ends), Q.values), EntryCollector()
        self.root_Q = Q.where(owners == ROOT)
        owners, Q = owners[owners != ROOT], Q.where(owners != ROOT)
        in_leaves.add(self._conditional(Q, owners), owners)
        self.leaf_tables["Q"] = in_leaves.take_table(self._count)


def _family(name: str, dimensions: tuple[Dimension, ...], mask: Bools) -> Family:
    return Family(name, dimensions, 0, None if mask.all() else mask)


def _ranks(mask: Bools) -> Ints:
    """The position of each true element among them."""
    return np.cumsum(mask, dtype=np.int32) - 1
