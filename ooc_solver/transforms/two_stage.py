"""Block-separable recourse, and the two-stage problem that it makes of a tree.

A node's aggregate columns are its states, and the others are its detail, which no child sees. The root of the
new problem has every node's aggregate columns, with the rows that touch no others. Each detail is a child.
The root's integer columns are aggregate too, so that they stay in the root.
"""

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.errors import BudgetError
from ooc_solver.model.classes import FIELDS, Field, Names, NodeClass, Pattern
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.solution import DerivedSolution, Solution, Values, dual_weights
from ooc_solver.model.transform import Transform
from ooc_solver.sizes import format_bytes
from ooc_solver.transforms.scaling import Scaling

CLASS_BYTES, VALUE_BYTES = 2**15, 64  # while the new problem is made


class _Aggregates(NamedTuple):
    """Which columns and rows of a class are aggregate."""

    columns: Bools
    rows: Bools


class _Coordinates(NamedTuple):
    rows: Ints
    columns: Ints
    values: Floats

    def where(self, is_kept: Bools, row: Ints) -> "_Coordinates":
        """`row` has each row's new number."""
        return _Coordinates(row[self.rows[is_kept]], self.columns[is_kept], self.values[is_kept])


def _inner_classes(problem: Problem) -> list[int]:
    """The root's class, and those with children."""
    return [k for k, below in enumerate(problem.child_classes) if below or k == 0]


def is_block_separable(problem: Problem) -> bool:
    """Whether some node between the root and the leaves has detail."""
    return any(len(problem.states[k]) < len(problem.classes[k].columns) for k in _inner_classes(problem)[1:])


def _two_stage_bytes(problem: Problem) -> int:
    """The new problem holds the data of every node that has children."""
    total = 0
    for class_index in _inner_classes(problem):
        own, classes = problem.classes[class_index], 1 + len(problem.child_classes[class_index])
        values = sum(len(field.base) for field in own.fields.values())
        total += own.count * (CLASS_BYTES * classes + VALUE_BYTES * values)
    return total


def in_two_stages(problem: Problem, budget: int, reserved_bytes: int) -> "TwoStage":
    if (needed := reserved_bytes + _two_stage_bytes(problem)) > budget:
        raise BudgetError(
            f"the first stage holds every node that has children, and needs over {format_bytes(needed)}; "
            "give more --memory, or leave out --two-stage",
            needed,
        )
    return TwoStage(problem)


class TwoStage(Transform):
    """A child's probability is that of its path, so they do not sum to one.

    There is a class for the detail of each inner node, and one for the leaves of each parent and class.
    """

    labels, describe_node = Problem.labels, Problem.describe_node  # the tree is not the source's

    def __init__(self, source: Problem) -> None:
        self.source = source
        self._splits = {class_index: _split(source, class_index) for class_index in _inner_classes(source)}
        self._starts: dict[int, tuple[int, int]] = {}  # of each inner class among the root's columns and rows
        self._paths: dict[int, tuple[Floats, Floats]] = {}  # `_path` of each inner class
        self._pieces: list[Segment] = [Segment(0, 0, 0)]  # the source's nodes that each new class stands for
        self._first_piece: dict[int, int] = {}
        columns = rows = 0
        for class_index, split in self._splits.items():
            count, self._starts[class_index] = source.classes[class_index].count, (columns, rows)
            columns, rows = columns + count * int(split.columns.sum()), rows + count * int(split.rows.sum())
            self._paths[class_index] = self._path(source.whole(class_index))
        aggregates, below = [], []
        for class_index, node_class in enumerate(source.classes):
            self._first_piece[class_index] = len(self._pieces)
            if class_index in self._splits:
                for segment in source.whole(class_index).pieces(1):
                    aggregate, detail = self._parted(segment)
                    aggregates.append(aggregate)
                    below.append(detail)
                    self._pieces.append(segment)
                continue
            for parent in range(source.classes[node_class.parent].count):
                leaves = source.children(Segment(node_class.parent, parent, parent + 1), class_index)
                T = Pattern(node_class.T.rows, self._placed(node_class.parent, parent, node_class.T.columns))
                below.append(replace(node_class, parent=0, count=leaves.size, T=T))
                self._pieces.append(leaves)
        fields = {name: np.concatenate([part[name] for part in aggregates]) for name in _LINE_FIELDS}
        W = _Coordinates(*map(np.concatenate, zip(*(part["W"] for part in aggregates), strict=True)))
        root = replace(
            _class(-1, fields, W, _NONE, 0.0), integers=self._placed(0, 0, source.classes[0].integers)
        )
        super().__init__(source, [root, *below])

    def _path(self, segment: Segment) -> tuple[Floats, Floats]:
        """For nodes of the source: the product of the dual weights along the path, and its probability."""
        probability = self.source.probabilities(segment)
        if not segment.class_index:
            return probability, probability
        weights, probabilities = self._paths[self.source.classes[segment.class_index].parent]
        parents = self.source.parents(segment)
        return weights[parents] * dual_weights(probability), probabilities[parents] * probability

    def _placed(self, class_index: int, node: int, columns: Ints) -> Ints:
        """Where some aggregate columns of a node lie in the new root."""
        aggregate = np.flatnonzero(self._splits[class_index].columns)
        first = self._starts[class_index][0] + node * len(aggregate)
        return (first + aggregate.searchsorted(columns)).astype(np.int32)

    def _parted(self, segment: Segment) -> tuple[dict, NodeClass]:
        """An inner node's aggregate part, as it goes into the new root, and the class of its detail."""
        (class_index, node, _), source = segment, self.source
        node_class, split = source.classes[class_index], self._splits[class_index]
        own = {name: source.vectors(segment, name).table[0] for name in FIELDS}
        W, T, is_shared = node_class.W, node_class.T, split.columns[node_class.W.columns]
        above = T.columns
        if class_index:
            above = self._placed(node_class.parent, int(source.parents(segment)[0]), T.columns)
        shared = _Coordinates(
            np.append(T.rows, W.rows[is_shared]),
            np.append(above, self._placed(class_index, node, W.columns[is_shared])),
            np.append(own["T"], own["W"][is_shared]),
        )
        row = np.where(split.rows, np.cumsum(split.rows), np.cumsum(~split.rows)) - 1
        first_row = self._starts[class_index][1] + node * int(split.rows.sum())
        on_top = split.rows[shared.rows]
        masks = {name: split.rows if name.startswith("row") else split.columns for name in _LINE_FIELDS}
        aggregate: dict = {name: own[name][mask] for name, mask in masks.items()}
        aggregate["cost"] *= self._paths[class_index][1][node]
        aggregate["W"] = shared.where(on_top, first_row + row)
        column = np.cumsum(~split.columns) - 1
        detail = _class(
            0,
            {name: own[name][~mask] for name, mask in masks.items()},
            _Coordinates(row[W.rows[~is_shared]], column[W.columns[~is_shared]], own["W"][~is_shared]),
            shared.where(~on_top, row),
            float(own["constant"][0]),
        )
        return aggregate, detail

    def _original(self, segment: Segment) -> Segment:
        class_index, first, _ = self._pieces[segment.class_index]
        return Segment(class_index, first + segment.start, first + segment.stop)

    def parents(self, segment: Segment) -> Ints:
        return np.zeros(segment.size, np.int64)

    def first_child(self, class_index: int, parent: int) -> int:
        return self.classes[class_index].count if parent else 0

    def probabilities(self, segment: Segment) -> Floats:
        return self._path(self._original(segment))[1] if segment.class_index else np.ones(segment.size)

    def variants(self, segment: Segment, field: str) -> Ints:
        return self.source.variants(self._original(segment), field)

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        return self.source.table(self._pieces[class_index].class_index, field, rows)

    @property
    def resident_bytes(self) -> int:
        return self.source.resident_bytes + _two_stage_bytes(self.source)

    def forward_scaling(self, scaling: Scaling) -> Scaling:
        """The source's factors in their new places."""

        def placed(factors: list[Floats], line: int) -> list[Floats]:
            masks = {class_index: split[line] for class_index, split in self._splits.items()}
            root = [np.tile(factors[k][mask], self.source.classes[k].count) for k, mask in masks.items()]
            owners = (piece.class_index for piece in self._pieces[1:])
            details = [factors[k][~masks[k]] if k in masks else factors[k] for k in owners]
            return [np.concatenate(root), *details]

        return Scaling(placed(scaling.columns, 0), placed(scaling.rows, 1), scaling.objective)

    def forward(self, solution: Solution) -> Solution:
        """The new root's multipliers are those of the extensive form. A child's are conditional on it."""

        def read(segment: Segment) -> Values:
            if segment.class_index == 0:
                parts = zip(*(self._aggregate_values(solution, k) for k in self._splits), strict=True)
                return Values(*(np.concatenate(part)[None] for part in parts))
            original = self._original(segment)
            x, y, z = solution.read(original)
            if split := self._splits.get(original.class_index):
                x, y, z = x[:, ~split.columns], y[:, ~split.rows], z[:, ~split.columns]
            weight, path_probability = self._path(original)
            factor = (weight / dual_weights(path_probability))[:, None]
            return Values(x, y * factor, z * factor)

        return DerivedSolution(read)

    def _aggregate_values(self, solution: Solution, class_index: int) -> list[Floats]:
        """The x, y and z that an inner class has in the new root."""
        x, y, z = solution.read(self.source.whole(class_index))
        (columns, rows), weight = self._splits[class_index], self._paths[class_index][0][:, None]
        return [part.ravel() for part in (x[:, columns], weight * y[:, rows], weight * z[:, columns])]

    def backward(self, solution: Solution) -> Solution:
        root = cache(partial(solution.read, Segment(0, 0, 1)))

        def read(segment: Segment) -> Values:
            weight, path_probability = (array[:, None] for array in self._path(segment))
            x, y, z = self._detail_values(solution, segment)
            factor = dual_weights(path_probability) / weight
            detail = Values(x, y * factor, z * factor)
            if segment.class_index not in self._splits:
                return detail
            whole, divisors = [], (np.ones_like(weight), weight, weight)
            for own, aggregate, line, divisor in zip(detail, root(), (0, 1, 0), divisors, strict=True):
                mask, first = self._splits[segment.class_index][line], self._starts[segment.class_index][line]
                width, values = int(mask.sum()), np.empty((segment.size, len(mask)))
                run = aggregate[0, first + segment.start * width : first + segment.stop * width]
                values[:, mask], values[:, ~mask] = run.reshape(segment.size, width) / divisor, own
                whole.append(values)
            return Values(*whole)

        return DerivedSolution(read)

    def _detail_values(self, solution: Solution, segment: Segment) -> Values:
        """The values of the new classes that stand for some nodes of the source."""
        class_index, start, stop = segment
        is_inner = class_index in self._splits
        owners = np.arange(start, stop) if is_inner else np.unique(self.source.parents(segment))
        parts = []
        for number in (self._first_piece[class_index] + owners).tolist():
            _, first, last = self._pieces[number]
            parts.append(solution.read(Segment(number, max(start, first) - first, min(stop, last) - first)))
        return Values(*map(np.concatenate, zip(*parts, strict=True)))


_LINE_FIELDS = ("cost", "lower", "upper", "row_lower", "row_upper")
_NONE = _Coordinates(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))


def _split(problem: Problem, class_index: int) -> _Aggregates:
    node_class = problem.classes[class_index]
    columns, rows = np.zeros(len(node_class.columns), bool), np.ones(len(node_class.rows), bool)
    columns[problem.states[class_index]] = columns[node_class.integers] = True
    rows[node_class.W.rows[~columns[node_class.W.columns]]] = False
    return _Aggregates(columns, rows)


def _class(
    parent: int, lines: dict[str, Floats], W: _Coordinates, T: _Coordinates, constant: float
) -> NodeClass:
    values, patterns = lines | {"Q": np.zeros(0), "constant": np.array([constant])}, []
    for name, entries in (("W", W), ("T", T)):
        order = np.lexsort((entries.rows, entries.columns))
        rows, columns = (ends[order].astype(np.int32) for ends in (entries.rows, entries.columns))
        patterns.append(Pattern(rows, columns))
        values[name] = entries.values[order]
    names = Names.numbered("x", len(lines["cost"])), Names.numbered("r", len(lines["row_lower"]))
    fields = {name: Field(base) for name, base in values.items()}
    return NodeClass("part", parent, 1, *names, patterns[0], patterns[1], Pattern(), fields)
