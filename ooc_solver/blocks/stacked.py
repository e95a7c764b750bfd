"""Runs of classes as single classes: the members' columns and rows, one member after another.

Node i of each member is the only child of node i of the member before, and has probability one. So the
members' T become part of the run's W, and neither values nor duals change their units.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.classes import FIELDS, Field, Names, NodeClass, Pattern
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.solution import DerivedSolution, Solution, Values
from ooc_solver.model.transform import Regrouped
from ooc_solver.model.tree import at_nodes
from ooc_solver.sizes import MIB

TABLE_BYTES = 4 * MIB  # of tables that are kept, since to join one takes a call for each member
WINDOW_BYTES, WINDOWS_KEPT = MIB, 16  # of a solution, which is read once for all members


class RunLayout(NamedTuple):
    members: Sequence[int]  # classes of the source
    column_starts: Ints  # of each member, then the count of all
    row_starts: Ints


class _TableSources(NamedTuple):
    """The tables that lie side by side in that of a run's field, and the order of their columns there."""

    fields: list[tuple[int, str]]
    order: Ints
    shared_constant: float = 0.0  # the sum of the members' constants that do not vary


class Stacked(Regrouped):
    """`runs` divides the source's classes, in the order of their first members.

    Only the last member of a run may have children outside the run. A field that varies in one member has
    that member's variants, and one that varies in several has a variant for each node.
    """

    def __init__(self, source: Problem, runs: Sequence[Sequence[int]]) -> None:
        self.source = source
        self.runs = [self._run(members) for members in runs]
        self._places = {
            k: (number, at) for number, members in enumerate(runs) for at, k in enumerate(members)
        }
        self._sources: dict[tuple[int, str], _TableSources] = {}
        super().__init__(source, [self._stack(number) for number in range(len(runs))])
        self.probabilities_checked = source.probabilities_checked
        self._kept: dict[tuple[int, str], Floats | None] = {}
        self._kept_bytes = 0
        for number, name in self._sources:
            field = self.classes[number].fields[name]
            size = 8 * field.variants * len(field.varying)
            if len(runs[number]) > 1 and self._kept_bytes + size <= TABLE_BYTES:
                self._kept[number, name] = None
                self._kept_bytes += size

    def _run(self, members: Sequence[int]) -> RunLayout:
        classes = [self.source.classes[k] for k in members]
        return RunLayout(
            members, _starts(len(c.columns) for c in classes), _starts(len(c.rows) for c in classes)
        )

    def _stack(self, number: int) -> NodeClass:
        members, columns, rows = self.runs[number]
        classes = [self.source.classes[k] for k in members]
        head, parent, T = classes[0], -1, classes[0].T
        if number:
            parent, at = self._places[head.parent]
            T = Pattern(T.rows, T.columns + np.int32(self.runs[parent].column_starts[at]))
        if len(members) == 1:
            for name, field in head.fields.items():
                if field.varies:
                    self._sources[number, name] = _TableSources([(members[0], name)], np.zeros(0, int))
            return replace(head, parent=parent, T=T)
        W = _joined(
            [c.W for c in classes] + [c.T for c in classes[1:]],
            np.concatenate([rows[:-1], rows[1:-1]]),
            np.concatenate([columns[:-1], columns[:-2]]),
        )
        order = np.lexsort((W.rows, W.columns))
        parts = {name: [(k, name) for k in members] for name in FIELDS}
        parts["W"] += parts["T"][1:]
        del parts["T"][1:]
        fields = {name: self._field(number, name, parts[name], order) for name in FIELDS}
        return NodeClass(
            f"{head.name} to {classes[-1].name}",
            parent,
            head.count,
            Names.numbered("x", int(columns[-1])),
            Names.numbered("r", int(rows[-1])),
            Pattern(W.rows[order], W.columns[order]),
            T,
            _joined([c.Q for c in classes], columns[:-1], columns[:-1]),
            fields,
            head.group,
            summed=_joined([c.summed for c in classes], 0 * rows[:-1], columns[:-1]),
            cost_rows=tuple(int(rows[at] + row) for at, c in enumerate(classes) for row in c.cost_rows),
        )

    def _field(self, number: int, name: str, parts: list[tuple[int, str]], order_of_W: Ints) -> Field:
        fields = [self.source.classes[k].fields[own] for k, own in parts]
        base = np.concatenate([field.base for field in fields])
        varied = [at for at, field in enumerate(fields) if len(field.varying)]
        varying, shared_constant = np.zeros(0, int), 0.0
        if varied:
            starts = _starts(len(field.base) for field in fields)
            varying = np.concatenate([fields[at].varying + starts[at] for at in varied])
        if name == "W":
            base, varying = base[order_of_W], np.argsort(order_of_W)[varying]
        elif name == "constant":
            with np.errstate(all="ignore"):  # what is not finite is refused later, by name
                shared_constant = float(np.delete(base, varying).sum())
                base, varying = base.sum(keepdims=True), 0 * varying[:1]
        if not varied:
            return Field(base)
        order = np.argsort(varying)
        self._sources[number, name] = _TableSources([parts[at] for at in varied], order, shared_constant)
        variants = fields[varied[0]].variants if len(varied) == 1 else self.source.classes[parts[0][0]].count
        return Field(base, varying[order].astype(np.int32), variants)

    def _head(self, segment: Segment) -> Segment:
        return segment._replace(class_index=self.runs[segment.class_index].members[0])

    def parents(self, segment: Segment) -> Ints:
        return self.source.parents(self._head(segment))

    def probabilities(self, segment: Segment) -> Floats:
        return self.source.probabilities(self._head(segment))

    def first_child(self, class_index: int, parent: int) -> int:
        return self.source.first_child(self.runs[class_index].members[0], parent)

    def variants(self, segment: Segment, field: str) -> Ints:
        (member, name), *others = self._sources[segment.class_index, field].fields
        if others:
            return np.arange(segment.start, segment.stop, dtype=np.int64)
        return self.source.variants(segment._replace(class_index=member), name)

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        if len(self.runs[class_index].members) == 1:
            return self.source.table(self.runs[class_index].members[0], field, rows)
        if (class_index, field) not in self._kept:
            return self._joined_table(class_index, field, rows)
        if (whole := self._kept[class_index, field]) is None:
            variants = np.arange(self.classes[class_index].fields[field].variants)
            whole = self._kept[class_index, field] = self._joined_table(class_index, field, variants)
        return whole[rows]

    def _joined_table(self, class_index: int, field: str, rows: Ints) -> Floats:
        fields, order, shared_constant = self._sources[class_index, field]
        if len(fields) == 1:
            tables: Iterable[Floats] = [self.source.table(*fields[0], rows)]
        else:
            tables = (self._at_nodes(member, name, rows) for member, name in fields)
        if field != "constant":
            return np.take(np.hstack(list(tables)), order, axis=1)
        with np.errstate(all="ignore"):
            return sum(tables, np.full((len(rows), 1), shared_constant))

    def _at_nodes(self, member: int, name: str, nodes: Ints) -> Floats:
        """The row of a member's table for each of some nodes, which are distinct and ascending."""
        if len(nodes) and nodes[-1] - nodes[0] == len(nodes) - 1:
            variants = self.source.variants(Segment(member, int(nodes[0]), int(nodes[-1]) + 1), name)
        else:
            variants = at_nodes(partial(self.source.variants, field=name), member, nodes)
        if (variants[1:] > variants[:-1]).all():
            return self.source.table(member, name, variants)
        rows, index = np.unique(variants, return_inverse=True)
        return self.source.table(member, name, rows)[index]

    def backward(self, solution: Solution) -> Solution:
        @lru_cache(None if self.is_read_in_any_order else WINDOWS_KEPT)
        def read_window(number: int, start: int) -> Values:
            stop = min(start + self._window_nodes(number), self.classes[number].count)
            return solution.read(Segment(number, start, stop))

        def read(segment: Segment) -> Values:
            number, at = self._places[segment.class_index]
            members, column_starts, row_starts = self.runs[number]
            if len(members) == 1:
                return solution.read(segment._replace(class_index=number))
            columns, rows = (slice(*starts[at : at + 2]) for starts in (column_starts, row_starts))
            lines, step = (columns, rows, columns), self._window_nodes(number)
            values = Values(*(np.empty((segment.size, line.stop - line.start)) for line in lines))
            for start in range(segment.start - segment.start % step, segment.stop, step):
                first, last = max(start, segment.start), min(start + step, segment.stop)
                for own, whole, line in zip(values, read_window(number, start), lines, strict=True):
                    own[first - segment.start : last - segment.start] = whole[
                        first - start : last - start, line
                    ]
            return values

        return DerivedSolution(read)

    def gathered(self, values: Solution) -> Solution:
        return self.backward(values)

    def forward(self, solution: Solution) -> Solution:
        def read(segment: Segment) -> Values:
            members = self.runs[segment.class_index].members
            parts = [solution.read(segment._replace(class_index=member)) for member in members]
            return Values(*(np.hstack(arrays) for arrays in zip(*parts, strict=True)))

        return DerivedSolution(read)

    def _node_bytes(self, number: int) -> int:
        return 8 * (2 * len(self.classes[number].columns) + len(self.classes[number].rows))

    def _window_nodes(self, number: int) -> int:
        return max(1, WINDOW_BYTES // max(self._node_bytes(number), 8))

    @property
    def _merged(self) -> list[int]:
        return [number for number, run in enumerate(self.runs) if len(run.members) > 1]

    @property
    def _solution_bytes(self) -> int:
        return sum(self.classes[number].count * self._node_bytes(number) for number in self._merged)

    @property
    def is_read_in_any_order(self) -> bool:
        """Whether `backward` keeps a whole solution. Otherwise only depth-first order reads it quickly."""
        return self._solution_bytes <= WINDOWS_KEPT * WINDOW_BYTES

    @cached_property
    def resident_bytes(self) -> int:
        windows = min(self._solution_bytes, WINDOWS_KEPT * WINDOW_BYTES)
        maps = 400 * len(self.source.classes) + sum(s.order.nbytes for s in self._sources.values())
        own = sum(class_bytes(self.classes[number]) for number in self._merged)
        return self.source.resident_bytes + own + maps + self._kept_bytes + windows


def class_bytes(node_class: NodeClass) -> int:
    return 8 * node_class.entries + sum(
        field.base.nbytes + field.varying.nbytes for field in node_class.fields.values()
    )


def _starts(counts: Iterable[int]) -> Ints:
    return np.cumsum([0, *counts])


def _joined(patterns: Sequence[Pattern], row_starts: Ints, column_starts: Ints) -> Pattern:
    counts = [len(pattern.rows) for pattern in patterns]
    if not any(counts):
        return Pattern()
    rows = np.concatenate([pattern.rows for pattern in patterns]) + np.repeat(row_starts, counts)
    columns = np.concatenate([pattern.columns for pattern in patterns]) + np.repeat(column_starts, counts)
    return Pattern(rows.astype(np.int32), columns.astype(np.int32))
