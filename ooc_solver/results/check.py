"""Objectives, residuals and gap of a solution, from the problem and the values alone, in one pass.

The duals are judged with the root's integer columns fixed, so they give a bound only for those values.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.problem import Problem, Vectors
from ooc_solver.model.solution import Solution, Values, dual_weights
from ooc_solver.results import conditions
from ooc_solver.results.conditions import BoundVectors, MatrixEntries, Sums
from ooc_solver.results.root_scale import root_scale
from ooc_solver.runtime.sweep import Scheduler, Totals
from ooc_solver.runtime.visit import Nodes, Pass, PassVisitor
from ooc_solver.runtime.workspace import Workspace
from ooc_solver.sizes import MIB
from ooc_storage import Traffic

CHUNK_BYTES = 16 * MIB  # of a check that has no plan


@dataclass(frozen=True)
class Check:
    """The net objectives leave out the constant, so that a huge one takes no digits from their difference."""

    net_objective: float
    net_dual_objective: float
    primal_residual: float
    dual_residual: float
    constant: float = 0.0  # the expectation of the nodes' own
    root_scale: float = 0.0  # see `results.root_scale`

    @property
    def objective(self) -> float:
        return self.net_objective + self.constant

    @property
    def dual_objective(self) -> float:
        return self.net_dual_objective + self.constant

    @property
    def absolute_gap(self) -> float:
        return abs(self.net_objective - self.net_dual_objective)

    @property
    def net_gap(self) -> float:
        """The relative gap of the same model without its constant."""
        return self.absolute_gap / (1 + abs(self.net_objective))

    @property
    def gap(self) -> float:
        return self.absolute_gap / (1 + abs(self.objective))

    @property
    def error(self) -> float:
        """What a method must bring below the tolerance. No constant changes it."""
        errors = (self.net_gap, self.primal_residual, self.dual_residual)
        return max(errors) if all(map(math.isfinite, errors)) else math.inf


def node_bytes(problem: Problem, is_postsolved: bool = False) -> list[int]:
    """The memory that the check takes for one node of each class, reading its values included."""
    vectors = 11 + 5 * is_postsolved + 4 * problem.is_extended
    return [
        8 * (vectors * (len(c.columns) + len(c.rows)) + 32)
        + 8 * sum(len(field.base) + 2 * len(field.varying) for field in c.fields.values() if field.varies)
        for c in problem.classes
    ]


def regrouped_bytes(model: Problem) -> int:
    """For a model whose values are gathered from other blocks, and which is checked a chunk at a time.

    A node has its values, two sums on each row and column, and the sizes of its duals or of x.
    """
    sizes = [
        (1 + model.is_extended)
        * (32 * len(c.columns) + 24 * len(c.rows) + 8 * max(len(c.columns), len(c.rows)))
        + 8 * sum(len(field.base) + 2 * len(field.varying) for field in c.fields.values() if field.varies)
        for c in model.classes
    ]
    others = sum(size * int(c.count) for size, c in zip(sizes, model.classes, strict=True)) - max(sizes)
    return max(sizes) + min(others, CHUNK_BYTES)


def message_bytes(problem: Problem) -> list[int]:
    return [8 * (3 * (len(states) + len(problem.expectations)) + 2) for states in problem.states]


def check(
    problem: Problem, solution: Solution, scheduler: Scheduler, progress: Callable[[int, int], None]
) -> Check:
    return from_totals(sweep(problem, Conditions(problem, solution), scheduler, progress))


def from_totals(totals: Totals) -> Check:
    if not math.isfinite(totals["all_values"]):  # a maximum would pass over a NaN
        return Check(math.nan, math.nan, math.inf, math.inf)
    names = ("objective", "dual_objective", "primal", "dual", "constant", "root_scale")
    return Check(*(float(totals[name]) for name in names))


def sweep(problem: Problem, work: Pass, scheduler: Scheduler, progress: Callable[[int, int], None]) -> Totals:
    workspace = Workspace(problem, scheduler.chunks, None, {}, None, Traffic())
    return scheduler.run(PassVisitor(workspace, work, lambda nodes: problem.parents(nodes.segment)), progress)


class NodeProducts(Pass):
    """The base of passes that multiply a solution by the model's matrices. Subclasses give `up`."""

    _has_weighted_duals = False  # those of the extensive form, not conditional ones

    def __init__(self, problem: Problem, solution: Solution) -> None:
        self._problem, self._solution = problem, solution
        self._sense = -1.0 if problem.maximize else 1.0

    def _values(self, nodes: Nodes) -> Values:
        def read() -> Values:
            values = self._solution.read(nodes.segment)
            return Values(*(np.require(array, float, ["C", "W"]) for array in values))

        return nodes.cached("values", read)

    def _path(self, nodes: Nodes) -> tuple[Floats, Floats, Floats]:
        """Each node's branch and path probability as `dual_weights` has them, and whether its cost counts."""
        probability = self._problem.probabilities(nodes.segment)
        above, has_cost = nodes.from_parents("path")[nodes.parent].T if nodes.class_index else (1.0, 1.0)
        branch_probability = dual_weights(probability)
        return branch_probability, above * branch_probability, np.where(probability > 0, has_cost, 0.0)

    def down(self, nodes: Nodes) -> None:
        if self._problem.child_classes[nodes.class_index]:
            nodes.to_children("path", np.column_stack(self._path(nodes)[1:]))
            nodes.send_columns("x", self._values(nodes).primal, self._problem.states[nodes.class_index])
            if len(self._problem.expectations):
                nodes.to_children("multipliers", np.tile(self._multipliers(nodes), (nodes.size, 1)))

    def _multipliers(self, nodes: Nodes) -> Floats:
        """The duals of the expectation rows."""
        if nodes.class_index:
            return nodes.from_parents("multipliers")[0]
        return self._values(nodes).duals[0, self._problem.expectations]

    def _add_expectations(self, nodes: Nodes, x: Floats, activity: Sums, rest: Sums) -> None:
        """The sums are weighted by path probability, so any one parent can take them to the root."""
        expectations, summed = self._problem.expectations, self._problem.classes[nodes.class_index].summed
        _, path_probability, has_cost = self._path(nodes)
        rows, probability = expectations.searchsorted(summed.rows), path_probability * has_cost
        weights = probability if self._has_weighted_duals else has_cost
        duals = np.outer(weights, self._multipliers(nodes)[rows])
        np.subtract.at(rest.value.T, summed.columns, duals.T)
        np.add.at(rest.size.T, summed.columns, abs(duals.T))
        amounts = x[:, summed.columns]
        for array, name, terms in zip(activity, ("sums", "sum_sizes"), (amounts, abs(amounts)), strict=True):
            total = nodes.from_children(name, len(expectations)).sum(axis=0)
            total += np.bincount(rows, probability @ terms, len(expectations))
            if nodes.class_index:
                nodes.to_parents(name, len(expectations))[0] += total
            else:
                array[0, expectations] += total

    def _field(self, nodes: Nodes, name: str) -> Vectors:
        table, index = self._problem.vectors(nodes.segment, name)
        return Vectors(np.require(table, float, ["C", "W"]), np.require(index, np.int64, ["C", "W"]))

    def _whole(self, nodes: Nodes, name: str) -> Floats:
        """A field with a row for each node, or one row for all."""
        table, index = self._field(nodes, name)
        return table[index] if len(table) > 1 else table

    def _bounds(self, nodes: Nodes, prefix: str) -> tuple[Floats, Floats]:
        lower, upper = np.broadcast_arrays(*(self._whole(nodes, prefix + end) for end in ("lower", "upper")))
        return lower, upper

    def _entries(
        self, nodes: Nodes, name: str, columns: Ints | None = None
    ) -> tuple[MatrixEntries, MatrixEntries]:
        """A matrix and its transpose."""
        pattern, values = getattr(self._problem.classes[nodes.class_index], name), self._field(nodes, name)
        ends = (pattern.rows, pattern.columns if columns is None else columns)
        i, j = (np.require(end, np.int32, ["C", "W"]).view(np.uint32) for end in ends)
        return MatrixEntries(i, j, values), MatrixEntries(j, i, values)

    def _products(
        self, nodes: Nodes, values: Values, branch_probability: Floats, has_cost: Floats
    ) -> tuple[Sums, Sums, Floats]:
        """A x, Q x - A' y and x' Q x / 2. Hands T' y to the parents."""
        node_class, (x, y, _) = self._problem.classes[nodes.class_index], values
        activity, rest = Sums(*np.zeros((2, *y.shape))), Sums(*np.zeros((2, *x.shape)))
        own, ones = np.arange(nodes.size), np.ones(nodes.size)
        quadratic = np.zeros(nodes.size)
        if len(node_class.Q):
            Q, _ = self._entries(nodes, "Q")
            halved = Q.values._replace(table=Q.values.table * np.where(Q.rows == Q.columns, 0.5, 1.0))
            for triangle in (
                MatrixEntries(Q.rows, Q.columns, halved),
                MatrixEntries(Q.columns, Q.rows, halved),
            ):
                conditions.accumulate(rest, own, has_cost, triangle, x, own)
            quadratic = np.einsum("ij,ij->i", x, rest.value) / 2
        W, transposed = self._entries(nodes, "W")
        conditions.accumulate(activity, own, ones, W, x, own)
        conditions.accumulate(rest, own, -ones, transposed, y, own)
        states = self._problem.states[nodes.class_index]
        for array, name in zip(rest, Sums._fields, strict=True):
            array[:, states] += nodes.from_children(name, len(states))
        if len(node_class.T):
            states = self._problem.states[node_class.parent]
            T, transposed = self._entries(nodes, "T", np.searchsorted(states, node_class.T.columns))
            conditions.accumulate(activity, own, ones, T, nodes.from_parents("x"), nodes.parent)
            parents = Sums(*(nodes.to_parents(name, len(states)) for name in Sums._fields))
            conditions.accumulate(parents, nodes.parent, -branch_probability, transposed, y, own)
        if len(self._problem.expectations):
            self._add_expectations(nodes, x, activity, rest)
        return activity, rest, quadratic


def stationarity(cost: Vectors, has_cost: Floats, values: Values, rest: Sums) -> Floats:
    found = np.empty((2, len(has_cost)))
    conditions.check_stationarity(found, cost, has_cost, values, rest)
    return found


def bound_errors(
    bounds: BoundVectors, activity: Sums, multipliers: Floats, sizes: Floats, sense: float
) -> Floats:
    found = np.empty((3, len(multipliers)))
    conditions.check_bounds(found, bounds, activity, multipliers, sizes, sense)
    return found


class Conditions(NodeProducts):
    def __init__(self, problem: Problem, solution: Solution) -> None:
        super().__init__(problem, solution)
        self._model = problem

    def up(self, nodes: Nodes) -> None:
        values, (branch_probability, path_probability, has_cost) = self._values(nodes), self._path(nodes)
        activity, rest, quadratic = self._products(nodes, values, branch_probability, has_cost)
        linear, worst = self._stationarity(nodes, has_cost, values, rest)
        rows = self._bound_errors(nodes, "row_", activity, values.duals, np.abs(values.duals))
        own = Sums(values.primal, np.abs(values.primal))
        columns = self._bound_errors(nodes, "", own, values.reduced_costs, rest.size)
        if len(self._problem.classes[nodes.class_index].integers):
            columns = self._with_integers_fixed(nodes, values, own, rest.size, columns[0])
        written = self._model.written if self._model.is_extended else self._model
        if self._model.is_extended:
            for prefix, sums in (("row_", activity), ("", own)):
                nodes.totals.raise_to(primal=self._written_violation(nodes, prefix, sums))
        constants = self._field(nodes, "constant")
        nodes.totals.add(
            objective=path_probability @ (has_cost * linear + quadratic),
            dual_objective=path_probability @ (rows[2] + columns[2] - quadratic),
            constant=path_probability @ (has_cost * constants.table[constants.variant, 0]),
            root_scale=0.0 if nodes.class_index else root_scale(written, values.primal[0]),
            all_values=sum(array.sum() for array in values),
        )
        nodes.totals.raise_to(
            primal=max(rows[0].max(), columns[0].max()),
            dual=max(rows[1].max(), columns[1].max(), worst.max()),
        )
        nodes.forget()

    def _stationarity(self, nodes: Nodes, has_cost: Floats, values: Values, rest: Sums) -> Floats:
        return stationarity(self._field(nodes, "cost"), has_cost, values, rest)

    def _bound_errors(
        self, nodes: Nodes, prefix: str, activity: Sums, multipliers: Floats, sizes: Floats
    ) -> Floats:
        bounds = BoundVectors(*(self._field(nodes, prefix + end) for end in ("lower", "upper")))
        return bound_errors(bounds, activity, multipliers, sizes, self._sense)

    def _with_integers_fixed(
        self, nodes: Nodes, values: Values, own: Sums, sizes: Floats, violation: Floats
    ) -> Floats:
        """The root's bound errors, with each integer column fixed at the nearest whole number."""
        integers, ends = self._problem.classes[0].integers, []
        for end in ("lower", "upper"):
            table, variant = self._field(nodes, end)
            ends.append(Vectors(table.copy(), variant))
            ends[-1].table[:, integers] = np.rint(values.primal[0, integers])
        errors = bound_errors(BoundVectors(*ends), own, values.reduced_costs, sizes, self._sense)
        errors[0] = np.maximum(errors[0], violation)
        return errors

    def _written_count(self, class_index: int, prefix: str) -> int:
        node_class = self._model.written.classes[class_index]
        return len(node_class.rows if prefix else node_class.columns) - node_class.carried

    def _written_violation(self, nodes: Nodes, prefix: str, activity: Sums) -> float:
        """Of the written rows or columns alone, since a huge added one would loosen their tolerance."""
        count = self._written_count(nodes.class_index, prefix)
        ends = (self._field(nodes, prefix + end) for end in ("lower", "upper"))
        bounds = BoundVectors(*(end._replace(table=end.table[:, :count].copy()) for end in ends))
        activity = Sums(*(array[:, :count].copy() for array in activity))
        return bound_errors(bounds, activity, activity.size, activity.size, self._sense)[0].max()
