"""Substitute away the carried columns inside a run, where a row can reach the original column itself.

A copy j is free and costs nothing, and its row r says x_j - x_source = 0. So x_j is the original's value, its
reduced cost is zero, and y_r = -sum of W_ij y_i over the other rows i.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.blocks.stacked import Stacked, class_bytes
from ooc_solver.model.classes import Field, Names, NodeClass, Pattern
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.solution import DerivedSolution, Solution, Values
from ooc_solver.model.transform import Regrouped

CANCELLED = 1e-10  # a proof's sum is zero if it is this small beside its terms

_OF_A_COPY = {"cost": 0.0, "lower": -np.inf, "upper": np.inf}
_OF_ITS_ROW = {"row_lower": 0.0, "row_upper": 0.0}


class Copies(NamedTuple):
    """What is substituted in one class. Positions are the source's, except in `places`."""

    columns: Ints
    rows: Ints
    sources: Ints  # the column that each copies, which may be a copy too
    levels: Sequence[Ints]  # the copies by their distance from the original, the farthest first
    kept_columns: Ints
    kept_rows: Ints
    places: Ints  # of each column, or of its original, among the kept columns
    entries: Ints  # of W that stay, in their new order
    uses: Ints  # the entries of W that a copy has in a kept row
    adder: sp.csr_array  # sums terms, one for each use, by their columns


def find_copies(stacked: Stacked) -> dict[int, Copies]:
    found = {number: _copies(stacked, number) for number in range(len(stacked.runs))}
    return {number: copies for number, copies in found.items() if copies is not None}


def _copies(stacked: Stacked, number: int) -> Copies | None:
    columns, rows, sources = _plain_copies(stacked, number)
    if not len(columns) or len(np.unique(sources)) < len(sources):  # `levels` needs one copy of each
        return None
    node_class = stacked.classes[number]
    W, width, height = node_class.W, len(node_class.columns), len(node_class.rows)
    is_copy, is_copy_row = _marked(width, columns), _marked(height, rows)
    originals, distances = np.arange(width), is_copy.astype(int)
    originals[columns] = sources
    while is_copy[originals].any():  # each round doubles the reach
        distances, originals = distances + distances[originals], originals[originals]
    places = (np.cumsum(~is_copy) - 1)[originals]
    entries = np.flatnonzero(~is_copy_row[W.rows])
    cells = places[W.columns[entries]] * height + W.rows[entries]
    order = np.argsort(cells)
    if (np.diff(cells[order]) == 0).any():  # a row has both a column and its copy
        return None
    farthest = np.argsort(-distances[columns], kind="stable")
    levels = np.split(farthest, np.flatnonzero(np.diff(distances[columns][farthest])) + 1)
    kept = np.flatnonzero(~is_copy), np.flatnonzero(~is_copy_row)
    uses = entries[is_copy[W.columns[entries]]]
    adder = sp.csr_array((np.ones(len(uses)), (W.columns[uses], np.arange(len(uses)))), (width, len(uses)))
    return Copies(columns, rows, sources, levels, *kept, places, entries[order], uses, adder)


def _plain_copies(stacked: Stacked, number: int) -> tuple[Ints, Ints, Ints]:
    """The columns, rows and sources of the copies that nothing but the run's own rows uses."""
    (members, column_starts, row_starts), node_class = stacked.runs[number], stacked.classes[number]
    counts = np.array([stacked.source.classes[member].carried for member in members[1:]], int)
    from_end = np.repeat(np.cumsum(counts), counts) - np.arange(counts.sum())
    columns, rows = (np.repeat(starts[2:], counts) - from_end for starts in (column_starts, row_starts))
    if not len(columns):
        return columns, rows, columns
    W, Q, fields, height = node_class.W, node_class.Q, node_class.fields, len(node_class.rows)
    needed = np.concatenate([Q.rows, Q.columns, node_class.summed.columns, stacked.states[number]])
    is_plain = ~_marked(len(node_class.columns), needed)[columns]
    for positions, values in ((columns, _OF_A_COPY), (rows, _OF_ITS_ROW)):
        for name, value in values.items():
            is_plain &= _is_always(fields[name], value)[positions]
    plus, minus = np.full((2, height), -1)
    for ends, value in ((plus, 1.0), (minus, -1.0)):
        entries = _is_always(fields["W"], value)
        ends[W.rows[entries]] = W.columns[entries]
    is_plain &= np.bincount(W.rows, minlength=height)[rows] == 2
    is_plain &= (plus[rows] == columns) & (minus[rows] >= 0) & (minus[rows] < columns)
    return columns[is_plain], rows[is_plain], minus[rows[is_plain]]


def _marked(count: int, positions: Ints) -> Bools:
    marks = np.zeros(count, bool)
    marks[positions] = True
    return marks


def _is_always(field: Field, value: float) -> Bools:
    return (field.base == value) & ~_marked(len(field.base), field.varying)


class WithoutCopies(Regrouped):
    """The runs with each use of a copy moved to the original column."""

    def __init__(self, source: Problem, copies: dict[int, Copies]) -> None:
        self._copies = copies
        self._table_orders: dict[int, Ints] = {}  # of the columns of W's table
        classes = []
        for number, node_class in enumerate(source.classes):
            if node_class.parent in copies:
                columns = copies[node_class.parent].places[node_class.T.columns].astype(np.int32)
                node_class = replace(node_class, T=Pattern(node_class.T.rows, columns))
            classes.append(self._reduced(number, node_class) if number in copies else node_class)
        super().__init__(source, classes)

    def _reduced(self, number: int, node_class: NodeClass) -> NodeClass:
        copies, fields = self._copies[number], dict(node_class.fields)
        kept = dict.fromkeys(_OF_A_COPY, copies.kept_columns) | dict.fromkeys(_OF_ITS_ROW, copies.kept_rows)
        for name, positions in (kept | {"W": copies.entries}).items():
            field = fields[name]
            varying = np.flatnonzero(_marked(len(field.base), field.varying)[positions])
            fields[name] = Field(field.base[positions], varying.astype(np.int32), field.variants)
            if name == "W":
                self._table_orders[number] = np.searchsorted(field.varying, positions[varying])
        columns = copies.places.astype(np.int32)
        rows = np.searchsorted(copies.kept_rows, np.arange(len(node_class.rows))).astype(np.int32)
        W, T, Q, summed = node_class.W, node_class.T, node_class.Q, node_class.summed
        return replace(
            node_class,
            columns=Names.numbered("x", len(copies.kept_columns)),
            rows=Names.numbered("r", len(copies.kept_rows)),
            W=Pattern(rows[W.rows[copies.entries]], columns[W.columns[copies.entries]]),
            T=Pattern(rows[T.rows], T.columns),
            Q=Pattern(columns[Q.rows], columns[Q.columns]),
            fields=fields,
            summed=Pattern(summed.rows, columns[summed.columns]),
            cost_rows=tuple(int(rows[row]) for row in node_class.cost_rows),
        )

    def first_child(self, class_index: int, parent: int) -> int:
        return self.source.first_child(class_index, parent)

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        table = self.source.table(class_index, field, rows)
        if field == "W" and class_index in self._copies:
            return np.take(table, self._table_orders[class_index], axis=1)
        return table

    def backward(self, solution: Solution) -> Solution:
        return DerivedSolution(lambda segment: self._restored(segment, solution.read(segment), 0.0))

    def gathered(self, values: Solution) -> Solution:
        return DerivedSolution(lambda segment: self._restored(segment, values.read(segment), CANCELLED))

    def _restored(self, segment: Segment, values: Values, cancelled: float) -> Values:
        if (copies := self._copies.get(segment.class_index)) is None:
            return values
        node_class = self.source.classes[segment.class_index]
        x, y = np.take(values.primal, copies.places, axis=1), np.zeros((segment.size, len(node_class.rows)))
        z = np.zeros(x.shape)
        y[:, copies.kept_rows], z[:, copies.kept_columns] = values.duals, values.reduced_costs
        table, variant = self.source.vectors(segment, "W")
        terms = (-table[:, copies.uses][variant] * y[:, node_class.W.rows[copies.uses]]).T
        sums, sizes = copies.adder @ terms, copies.adder @ abs(terms)
        for level in copies.levels:
            columns, sources = copies.columns[level], copies.sources[level]
            duals = sums[columns]
            duals[abs(duals) < cancelled * sizes[columns]] = 0
            y[:, copies.rows[level]] = duals.T
            sums[sources] += duals
            sizes[sources] += abs(duals)
        return Values(x, y, z)

    def forward(self, solution: Solution) -> Solution:
        def read(segment: Segment) -> Values:
            values = solution.read(segment)
            if (copies := self._copies.get(segment.class_index)) is None:
                return values
            kept = copies.kept_columns, copies.kept_rows, copies.kept_columns
            return Values(*(np.take(array, at, axis=1) for array, at in zip(values, kept, strict=True)))

        return DerivedSolution(read)

    @cached_property
    def resident_bytes(self) -> int:
        """The maps of a class are smaller than the class was."""
        own = (class_bytes(self.classes[k]) + class_bytes(self.source.classes[k]) for k in self._copies)
        return self.source.resident_bytes + sum(own)
