"""The scaled standard form that the solver works on:

    minimise constant + cost' x + 1/2 x' Q x,   T x_parent + W x = rhs,   lower <= x <= upper

A row that is not an equality in every node of its class gets a slack column, which holds the row's value
and takes the row's bounds. A missing bound is +-FAR, so that kernels never meet an infinity.
An expectation row is empty in the root's W: all its entries, its slack's too, are among the `sums`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.linalg.runs import Pieces, in_runs
from ooc_solver.linalg.shape import Shape
from ooc_solver.model.classes import Pattern
from ooc_solver.model.extents import BATCH_VALUES, INFINITE_BOUND
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.solution import DerivedSolution, Solution, Values, read_primal
from ooc_solver.model.tree import Batch, at_nodes
from ooc_solver.transforms.scaling import Scaling

FAR = 1e100


class FieldSource(NamedTuple):
    """Where some varying positions of a standard field come from: columns of a model's table."""

    field: str
    columns: Ints
    positions: Ints


@dataclass(frozen=True, eq=False)
class StandardClass:
    shape: Shape
    entry_order: Ints  # for each entry of the shape's W, its place among the model's and then the slacks'
    pieces: Pieces
    slack_rows: Ints
    sources: dict[str, list[FieldSource]]  # for each standard field; empty where it does not vary

    def length(self, field: str) -> int:
        shape = self.shape
        lengths = dict(rhs=shape.rows, W=len(shape.W), T=len(shape.T), Q=len(shape.Q), constant=1)
        return lengths.get(field, shape.columns)

    @cached_property
    def positions(self) -> dict[str, Ints]:
        return {
            field: np.concatenate([source.positions for source in sources]).astype(np.uint32)
            for field, sources in self.sources.items()
            if sources
        }


def standard_classes(problem: Problem, equalities: Sequence[Bools]) -> list[StandardClass]:
    """The patterns of the standard form. Classes of equal shape share one Shape."""
    states = problem.states
    layouts: dict[bytes, tuple[Shape, Ints, Pieces]] = {}
    classes = []
    for class_index, node_class in enumerate(problem.classes):
        equality, own = equalities[class_index], len(node_class.columns)
        slack_rows = np.flatnonzero(~equality)
        slacks = own + np.arange(len(slack_rows))
        W, T = node_class.W, node_class.T
        rows, columns = np.append(W.rows, slack_rows), np.append(W.columns, slacks)
        is_summed = np.isin(rows, problem.expectations) if class_index == 0 else np.zeros(len(rows), bool)
        staying = np.flatnonzero(~is_summed) if is_summed.any() else slice(None)
        shape = Shape(
            len(equality),
            own + len(slacks),
            _pattern(rows[staying], columns[staying]),
            _pattern(T.rows, np.searchsorted(states[node_class.parent], T.columns)),
            _pattern(node_class.Q.rows, node_class.Q.columns),
            states[class_index].astype(np.uint32),
            summed=np.union1d(node_class.summed.columns, columns[is_summed]).astype(np.uint32),
        )
        del rows, columns
        sources = _sources(problem, class_index, equality, own + np.cumsum(~equality) - 1)
        if shape.key not in layouts:
            order, pieces = in_runs(shape.W, shape.columns)
            in_order = replace(shape, W=_pattern(shape.W.rows[order], shape.W.columns[order]))
            layouts[shape.key] = in_order, order.astype(np.uint32), pieces
        shape, order, pieces = layouts[shape.key]
        if isinstance(staying, np.ndarray):
            order = staying[order]
        if sources["W"]:
            place = np.full(len(is_summed), -1, np.int32)
            place[order] = np.arange(len(order))
            sources["W"] = _placed(sources["W"], place)
        classes.append(StandardClass(shape, order, pieces, slack_rows, sources))
    return classes


def _placed(sources: list[FieldSource], place: Ints) -> list[FieldSource]:
    """At their new positions, without those that have none."""
    found = ((source, place[source.positions]) for source in sources)
    return [FieldSource(s.field, s.columns[at >= 0], at[at >= 0]) for s, at in found if (at >= 0).any()]


def _pattern(rows: Ints, columns: Ints) -> Pattern:
    return Pattern(rows.astype(np.uint32), columns.astype(np.uint32))


def _sources(
    problem: Problem, class_index: int, equality: Bools, slack: Ints
) -> dict[str, list[FieldSource]]:
    fields = problem.classes[class_index].fields

    def whole(field: str) -> FieldSource:
        return FieldSource(
            field, np.arange(len(fields[field].varying), dtype=np.int32), fields[field].varying
        )

    def rows(field: str, wanted: Bools, position: Ints) -> FieldSource:
        columns = np.flatnonzero(wanted[fields[field].varying])
        return FieldSource(field, columns, position[fields[field].varying[columns]])

    sources = {field: [whole(field)] for field in ("cost", "lower", "upper", "W", "T", "Q", "constant")}
    sources["lower"].append(rows("row_lower", ~equality, slack))
    sources["upper"].append(rows("row_upper", ~equality, slack))
    sources["rhs"] = [rows("row_lower", equality, np.arange(len(equality)))]
    return {field: [source for source in found if len(source.columns)] for field, found in sources.items()}


class StandardForm:
    """The values of the standard form, and the maps between its solutions and those of `problem`.

    Its x and z have the slacks after the problem's own columns, in the order of `slack_rows`.
    """

    def __init__(self, problem: Problem, classes: list[StandardClass], scaling: Scaling) -> None:
        self.problem, self.classes, self.scaling = problem, classes, scaling
        self.objective_scale = -scaling.objective if problem.maximize else scaling.objective

    def _scaled(self, class_index: int, field: str, positions: Ints | slice, values: Floats) -> Floats:
        """Values of one of the model's fields, at some of its positions."""
        node_class = self.problem.classes[class_index]
        columns, rows = self.scaling.columns[class_index], self.scaling.rows[class_index]
        if field in ("lower", "upper", "row_lower", "row_upper"):
            scale = rows[positions] if field.startswith("row") else 1 / columns[positions]
            return np.where(np.abs(values) < INFINITE_BOUND, values * scale, np.copysign(FAR, values))
        if field == "constant":
            return values / self.objective_scale
        if field == "cost":
            return values * (columns[positions] / self.objective_scale)
        pattern = getattr(node_class, field)
        left = columns / self.objective_scale if field == "Q" else rows
        right = self.scaling.columns[node_class.parent] if field == "T" else columns
        return values * (left[pattern.rows[positions]] * right[pattern.columns[positions]])

    def base(self, class_index: int, field: str) -> Floats:
        def scaled(name: str) -> Floats:
            values = self.problem.classes[class_index].fields[name].base
            return self._scaled(class_index, name, slice(None), values)

        slack_rows = self.classes[class_index].slack_rows
        if field == "rhs":
            rhs = scaled("row_lower")
            rhs[slack_rows] = 0
            return rhs
        if field in ("lower", "upper"):
            return np.append(scaled(field), scaled(f"row_{field}")[slack_rows])
        if field == "cost":
            return np.append(scaled(field), np.zeros(len(slack_rows)))
        if field == "W":
            entries = np.append(scaled(field), np.full(len(slack_rows), -1.0))
            return entries[self.classes[class_index].entry_order]
        return scaled(field)

    def sums(self, class_index: int) -> Floats:
        """The coefficients of a class's summed columns, with a row for each expectation row."""
        problem, standard = self.problem, self.classes[class_index]
        node_class, expectations = problem.classes[class_index], problem.expectations
        rows, columns = node_class.summed.rows, node_class.summed.columns
        entries = [(rows, columns, self.scaling.rows[0][rows] * self.scaling.columns[class_index][columns])]
        if class_index == 0 and len(expectations):
            values = self._scaled(0, "W", slice(None), problem.vectors(Segment(0, 0, 1), "W").table[0])
            slacks = len(node_class.columns) + np.arange(len(standard.slack_rows))
            entries.append((node_class.W.rows, node_class.W.columns, values))
            entries.append((standard.slack_rows, slacks, -np.ones(len(slacks))))
        sums = np.zeros((len(expectations), len(standard.shape.summed)))
        for rows, columns, values in entries:
            at = np.isin(rows, expectations)
            cells = expectations.searchsorted(rows[at]), standard.shape.summed.searchsorted(columns[at])
            sums[cells] += values[at]
        return sums

    def table(self, class_index: int, source: FieldSource, variants: Ints) -> Floats:
        """A source's values for some variants, distinct and ascending."""
        varying = self.problem.classes[class_index].fields[source.field].varying[source.columns]
        values = self.problem.table(class_index, source.field, variants)[:, source.columns]
        return self._scaled(class_index, source.field, varying, values)

    def varying_values(self, segment: Segment, field: str) -> Floats:
        """Each node's values at the positions of a field that vary."""
        parts = []
        for source in self.classes[segment.class_index].sources[field]:
            variants, index = np.unique(self.problem.variants(segment, source.field), return_inverse=True)
            parts.append(self.table(segment.class_index, source, variants)[index])
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def backward(self, solution: Solution) -> Solution:
        """In the problem's units. An inequality takes its slack's multiplier, whose sign is always right."""

        def read(segment: Segment) -> Values:
            class_index, (x, y, z) = segment.class_index, solution.read(segment)
            columns, rows = self.scaling.columns[class_index], self.scaling.rows[class_index]
            own, duals = len(columns), y.copy()
            duals[:, self.classes[class_index].slack_rows] = z[:, own:]
            duals *= rows * self.objective_scale
            return Values(x[:, :own] * columns, duals, z[:, :own] * (self.objective_scale / columns))

        return DerivedSolution(read)

    def forward(self, solution: Solution) -> Solution:
        """In scaled units. A slack gets the activity of its row, and the row's dual for its multiplier."""

        def read(segment: Segment) -> Values:
            class_index, (x, y, z) = segment.class_index, solution.read(segment)
            columns, rows = self.scaling.columns[class_index], self.scaling.rows[class_index]
            slack_rows = self.classes[class_index].slack_rows
            slacks = (_activity(self.problem, solution, segment, x) * rows)[:, slack_rows]
            y, z = y / (rows * self.objective_scale), z * (columns / self.objective_scale)
            return Values(np.hstack([x / columns, slacks]), y, np.hstack([z, y[:, slack_rows]]))

        return DerivedSolution(read)


def _activity(problem: Problem, solution: Solution, segment: Segment, x: Floats) -> Floats:
    """T x_parent + W x for each node. The root's expectation rows take a walk over the tree."""
    own = problem.classes[segment.class_index]
    activity = _times(problem, segment, "W", x[:, own.W.columns])
    if len(own.T):
        # Windows keep far-apart parents from being read with all the nodes between them.
        window = max(1, BATCH_VALUES // len(problem.classes[own.parent].columns))
        seen = at_nodes(
            lambda above: read_primal(solution, above)[:, own.T.columns],
            own.parent,
            problem.parents(segment),
            window,
        )
        activity += _times(problem, segment, "T", seen)
    if segment.class_index == 0 and len(problem.expectations):
        summing = problem.above([k for k, other in enumerate(problem.classes) if len(other.summed)])
        steps = [max(1, BATCH_VALUES // (1 + len(c.columns) + len(c.rows))) for c in problem.classes]
        for part, path_probabilities, _ in problem.walk(Batch.root(), summing, steps):
            summed = problem.classes[part.class_index].summed
            amounts = path_probabilities @ read_primal(solution, part)[:, summed.columns]
            np.add.at(activity[0], summed.rows, amounts)
    return activity


def _times(problem: Problem, segment: Segment, matrix: str, values: Floats) -> Floats:
    """The sum in each row of W or T, given for each node and entry the value of the entry's column."""
    own = problem.classes[segment.class_index]
    rows, (table, variant) = getattr(own, matrix).rows, problem.vectors(segment, matrix)
    into_rows = sp.csr_array((np.ones(len(rows)), (np.arange(len(rows)), rows)), (len(rows), len(own.rows)))
    return (table[variant] * values) @ into_rows
