"""The nodes' data as a scaled minimisation, read when a pass first needs it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.decomposition.layout import CutLayout
from ooc_solver.model.extents import as_bounds
from ooc_solver.model.problem import Segment, Vectors
from ooc_solver.model.solution import dual_weights
from ooc_solver.runtime.visit import Nodes
from ooc_solver.transforms.scaling import Scaling


class _Patterns(NamedTuple):
    """W by rows, and T's columns as positions among those that it touches."""

    order: Ints
    starts: Ints
    columns: Ints
    seen: Ints


class ScaledData:
    def __init__(self, layout: CutLayout, scaling: Scaling) -> None:
        self.layout, self.problem, self.scaling = layout, layout.problem, scaling
        self.objective_scale = -scaling.objective if self.problem.maximize else scaling.objective
        self.integers = self.problem.classes[0].integers
        self.integer_scales = scaling.columns[0][self.integers]  # powers of two, so whole values stay exact
        self.patterns = []
        for node_class in self.problem.classes:
            W, order = node_class.W, np.argsort(node_class.W.rows, kind="stable")
            starts = W.rows[order].searchsorted(np.arange(len(node_class.rows) + 1))
            seen = np.unique(node_class.T.columns, return_inverse=True)[1]
            self.patterns.append(_Patterns(order, starts, W.columns[order], seen))

    def of(self, nodes: Nodes) -> "SegmentData":
        return nodes.cached("data", lambda: SegmentData(self, nodes))

    def scaled(self, segment: Segment, name: str) -> Vectors:
        table, variant = self.problem.vectors(segment, name)
        node_class = self.problem.classes[segment.class_index]
        rows, columns = self.scaling.rows[segment.class_index], self.scaling.columns[segment.class_index]
        if name == "W":
            table = table * (rows[node_class.W.rows] * columns[node_class.W.columns])
            table = table[:, self.patterns[segment.class_index].order]
        elif name == "T":
            above = self.scaling.columns[node_class.parent]
            table = table * (rows[node_class.T.rows] * above[node_class.T.columns])
        elif name in ("cost", "constant"):
            table = table * ((columns if name == "cost" else 1.0) / self.objective_scale)
        else:
            table = as_bounds(table) * (rows if name.startswith("row") else 1 / columns)
        return Vectors(table, variant)


class SegmentData:
    """The nodes of a segment during one task. `node` counts within it."""

    def __init__(self, data: ScaledData, nodes: Nodes) -> None:
        self._data, self._segment, self._fields = data, nodes.segment, dict[str, Vectors]()
        self.storage, self.patterns = (
            data.layout.storages[nodes.class_index],
            data.patterns[nodes.class_index],
        )
        self._T = data.problem.classes[nodes.class_index].T
        probability = data.problem.probabilities(nodes.segment)
        path_probability, has_cost = (
            nodes.from_parents("path")[nodes.parent].T if nodes.class_index else (1.0, 1.0)
        )
        self.branch_probability = dual_weights(probability)
        self.path_probability, self.has_cost = (
            path_probability * self.branch_probability,
            np.where(probability > 0, has_cost, 0.0),
        )

    def send_path(self, nodes: Nodes) -> None:
        nodes.to_children("path", np.column_stack([self.path_probability, self.has_cost]))

    @cached_property
    def group(self) -> Ints:
        """Among the parent's groups."""
        problem, segment, share = self._data.problem, self._segment, self.storage.share
        parents = problem.parents(segment)
        rank = np.arange(segment.size) - parents.searchsorted(parents)
        rank[parents == parents[0]] += segment.start - problem.first_child(
            segment.class_index, int(parents[0])
        )
        return share.start + rank % (share.stop - share.start)

    def field(self, name: str, node: int) -> Floats:
        if name not in self._fields:
            self._fields[name] = self._data.scaled(self._segment, name)
        table, variant = self._fields[name]
        return table[variant[node]]

    def cost(self, node: int) -> Floats:
        return self.has_cost[node] * self.field("cost", node)

    def parent_terms(self, node: int, seen: Floats) -> Floats:
        """T x of the parent."""
        return _sums(self._T.rows, self.field("T", node) * seen[self.patterns.seen], self.storage.rows)

    def slope(self, node: int, duals: Floats) -> Floats:
        """-T' y, on the states that the node sees."""
        return _sums(self.patterns.seen, -self.field("T", node) * duals[self._T.rows], len(self.storage.sees))

    def transposed_product(self, node: int, duals: Floats) -> Floats:
        """W' y"""
        terms = self.field("W", node) * np.repeat(duals, np.diff(self.patterns.starts))
        return _sums(self.patterns.columns, terms, self.storage.columns)


def _sums(places: Ints, terms: Floats, count: int) -> Floats:
    return np.bincount(places, terms, count).astype(float, copy=False)
