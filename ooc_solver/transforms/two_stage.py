"""Block-separable recourse, and the two-stage problem that it makes of a tree.

A node's aggregate columns are its states, and the others are its detail, which no child sees. The root of the
new problem has every node's aggregate columns, with the rows that touch no others. Each detail is a child.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.model.classes import FIELDS, Field, Names, NodeClass, Pattern
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.solution import Solution, Values, dual_units
from ooc_solver.transforms.scaling import Scaling

CLASS_BYTES, VALUE_BYTES = 2**15, 64  # while the new problem is made


class _Split(NamedTuple):
    """Which columns and rows of a class are aggregate."""

    columns: Bools
    rows: Bools


class _Entries(NamedTuple):
    rows: Ints
    columns: Ints
    values: Floats

    def where(self, is_kept: Bools, row: Ints) -> "_Entries":
        """`row` has each row's new number."""
        return _Entries(row[self.rows[is_kept]], self.columns[is_kept], self.values[is_kept])


def _inner_classes(problem: Problem) -> list[int]:
    return [
        class_index for class_index, below in enumerate(problem.child_classes) if below or not class_index
    ]


def is_block_separable(problem: Problem) -> bool:
    """Whether some node between the root and the leaves has detail."""
    return any(len(problem.states[k]) < len(problem.classes[k].columns) for k in _inner_classes(problem)[1:])


def two_stage_bytes(problem: Problem) -> int:
    """The new problem holds the data of every node that has children."""
    return sum(
        problem.classes[class_index].count
        * (
            CLASS_BYTES * (1 + len(problem.child_classes[class_index]))
            + VALUE_BYTES * sum(len(field.base) for field in problem.classes[class_index].fields.values())
        )
        for class_index in _inner_classes(problem)
    )


class TwoStage(Problem):
    """A child's probability is that of its path, so they do not sum to one.

    There is a class for the detail of each inner node, and one for the leaves of each parent and class.
    """

    def __init__(self, inner: Problem) -> None:
        self.inner = inner
        self.splits = {class_index: _split(inner, class_index) for class_index in _inner_classes(inner)}
        self.starts: dict[int, tuple[int, int]] = {}  # of each inner class among the root's columns and rows
        self.paths: dict[
            int, tuple[Floats, Floats]
        ] = {}  # each node's product of dual units, and probability
        self.pieces: list[Segment] = [Segment(0, 0, 0)]  # what each new class stands for
        self.first_piece: dict[int, int] = {}
        columns = rows = 0
        for class_index, split in self.splits.items():
            count, self.starts[class_index] = inner.classes[class_index].count, (columns, rows)
            columns, rows = columns + count * int(split.columns.sum()), rows + count * int(split.rows.sum())
            self.paths[class_index] = self.path(inner.whole(class_index))
        aggregates, below = [], []
        for class_index, node_class in enumerate(inner.classes):
            self.first_piece[class_index] = len(self.pieces)
            if class_index in self.splits:
                for segment in inner.whole(class_index).pieces(1):
                    aggregate, detail = self._parted(segment)
                    aggregates.append(aggregate)
                    below.append(detail)
                    self.pieces.append(segment)
                continue
            for parent in range(inner.classes[node_class.parent].count):
                self.pieces.append(
                    Segment(class_index, *(inner.first_child(class_index, parent + n) for n in (0, 1)))
                )
                T = Pattern(node_class.T.rows, self._placed(node_class.parent, parent, node_class.T.columns))
                below.append(replace(node_class, parent=0, count=self.pieces[-1].size, T=T))
        fields = {name: np.concatenate([part[name] for part in aggregates]) for name in _LINE_FIELDS}
        W = _Entries(*map(np.concatenate, zip(*(part["W"] for part in aggregates), strict=True)))
        super().__init__(inner.name, [_class(-1, fields, W, _NONE, 0.0), *below], inner.maximize)

    def path(self, segment: Segment) -> tuple[Floats, Floats]:
        probability = self.inner.probabilities(segment)
        if not segment.class_index:
            return probability, probability
        mass, reach = (
            a[self.inner.parents(segment)] for a in self.paths[self.inner.classes[segment.class_index].parent]
        )
        return mass * dual_units(probability), reach * probability

    def _placed(self, class_index: int, node: int, columns: Ints) -> Ints:
        """Where some states of a node lie in the new root."""
        states = self.inner.states[class_index]
        return (self.starts[class_index][0] + node * len(states) + states.searchsorted(columns)).astype(
            np.int32
        )

    def _parted(self, segment: Segment) -> tuple[dict, NodeClass]:
        (class_index, node, _), inner = segment, self.inner
        node_class, split = inner.classes[class_index], self.splits[class_index]
        own = {name: inner.vectors(segment, name).table[0] for name in FIELDS}
        W, T, is_shared = node_class.W, node_class.T, split.columns[node_class.W.columns]
        above = (
            self._placed(node_class.parent, int(inner.parents(segment)[0]), T.columns)
            if class_index
            else T.columns
        )
        shared = _Entries(
            np.append(T.rows, W.rows[is_shared]),
            np.append(above, self._placed(class_index, node, W.columns[is_shared])),
            np.append(own["T"], own["W"][is_shared]),
        )
        row = np.where(split.rows, np.cumsum(split.rows), np.cumsum(~split.rows)) - 1
        first_row, on_top = (
            self.starts[class_index][1] + node * int(split.rows.sum()),
            split.rows[shared.rows],
        )
        masks = {name: split.rows if name.startswith("row") else split.columns for name in _LINE_FIELDS}
        aggregate: dict = {name: own[name][mask] for name, mask in masks.items()}
        aggregate["cost"] *= self.paths[class_index][1][node]
        aggregate["W"] = shared.where(on_top, first_row + row)
        column = np.cumsum(~split.columns) - 1
        detail = _class(
            0,
            {name: own[name][~mask] for name, mask in masks.items()},
            _Entries(row[W.rows[~is_shared]], column[W.columns[~is_shared]], own["W"][~is_shared]),
            shared.where(~on_top, row),
            float(own["constant"][0]),
        )
        return aggregate, detail

    def _original(self, segment: Segment) -> Segment:
        class_index, first, _ = self.pieces[segment.class_index]
        return Segment(class_index, first + segment.start, first + segment.stop)

    def parents(self, segment: Segment) -> Ints:
        return np.zeros(segment.size, np.int64)

    def first_child(self, class_index: int, parent: int) -> int:
        return self.classes[class_index].count if parent else 0

    def probabilities(self, segment: Segment) -> Floats:
        return self.path(self._original(segment))[1] if segment.class_index else np.ones(segment.size)

    def variants(self, segment: Segment, field: str) -> Ints:
        return self.inner.variants(self._original(segment), field)

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        return self.inner.table(self.pieces[class_index].class_index, field, rows)

    @property
    def model(self) -> Problem:
        return self.inner.model

    @property
    def resident_bytes(self) -> int:
        return self.inner.resident_bytes + two_stage_bytes(self.inner)

    def postsolve(self, solution: Solution) -> Solution:
        return self.inner.postsolve(_Gathered(self, solution))

    def scaling(self, inner: Scaling) -> Scaling:
        """The same factors in their new places."""

        def placed(factors: list[Floats], line: int) -> list[Floats]:
            masks = {class_index: split[line] for class_index, split in self.splits.items()}
            root = [np.tile(factors[k][mask], self.inner.classes[k].count) for k, mask in masks.items()]
            class_indices = (piece.class_index for piece in self.pieces[1:])
            return [
                np.concatenate(root),
                *(factors[k][~masks[k]] if k in masks else factors[k] for k in class_indices),
            ]

        return Scaling(placed(inner.columns, 0), placed(inner.rows, 1), inner.objective)


_LINE_FIELDS = ("cost", "lower", "upper", "row_lower", "row_upper")
_NONE = _Entries(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))


def _split(problem: Problem, class_index: int) -> _Split:
    node_class = problem.classes[class_index]
    columns, rows = np.zeros(len(node_class.columns), bool), np.ones(len(node_class.rows), bool)
    columns[problem.states[class_index]] = True
    rows[node_class.W.rows[~columns[node_class.W.columns]]] = False
    return _Split(columns, rows)


def _class(parent: int, lines: dict[str, Floats], W: _Entries, T: _Entries, constant: float) -> NodeClass:
    values, patterns = lines | {"Q": np.zeros(0), "constant": np.array([constant])}, []
    for name, entries in (("W", W), ("T", T)):
        order = np.lexsort((entries.rows, entries.columns))
        patterns.append(
            Pattern(entries.rows[order].astype(np.int32), entries.columns[order].astype(np.int32))
        )
        values[name] = entries.values[order]
    columns, rows = Names.numbered("x", len(lines["cost"])), Names.numbered("r", len(lines["row_lower"]))
    fields = {name: Field(base) for name, base in values.items()}
    return NodeClass("part", parent, 1, columns, rows, patterns[0], patterns[1], Pattern(), fields)


class _Gathered:
    """The tree's values from those of the two-stage problem."""

    def __init__(self, problem: TwoStage, solution: Solution) -> None:
        self._problem, self._solution = problem, solution

    @cached_property
    def _root(self) -> Values:
        return self._solution.read(Segment(0, 0, 1))

    def read(self, segment: Segment) -> Values:
        problem, (class_index, start, stop) = self._problem, segment
        owners = (
            np.arange(start, stop)
            if class_index in problem.splits
            else np.unique(problem.inner.parents(segment))
        )
        parts = []
        for number in (problem.first_piece[class_index] + owners).tolist():
            _, first, last = problem.pieces[number]
            parts.append(
                self._solution.read(Segment(number, max(start, first) - first, min(stop, last) - first))
            )
        x, y, z = map(np.concatenate, zip(*parts, strict=True))
        mass, reach = (array[:, None] for array in problem.path(segment))
        detail = Values(x, y * (dual_units(reach) / mass), z * (dual_units(reach) / mass))
        if class_index not in problem.splits:
            return detail
        whole, units = [], (np.ones_like(mass), mass, mass)
        for own, root, line, unit in zip(detail, self._root, (0, 1, 0), units, strict=True):
            mask, first = problem.splits[class_index][line], problem.starts[class_index][line]
            width, values = int(mask.sum()), np.empty((segment.size, len(mask)))
            values[:, mask] = (
                root[0, first + start * width : first + stop * width].reshape(len(own), width) / unit
            )
            values[:, ~mask] = own
            whole.append(values)
        return Values(*whole)
