"""A scenario as a point: the coordinates of the nodes along its path, side by side."""

from collections.abc import Iterator
from functools import partial
from itertools import accumulate

import numpy as np
import scipy.sparse as sp

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.extents import BATCH_VALUES
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import Batch, Segment, at_nodes
from ooc_solver.reduction.layers import LayerEntries, layer_classes
from ooc_solver.reduction.scaling import APART, ColumnMoments, ScaledCoordinates
from ooc_solver.reduction.scenarios import by_class

_LEAST_STEP = 64  # nodes of a class that a walk takes at a time


class ScenarioFeatures:
    """A layer of strategic nodes gives the coordinates of the scenario's node in it. An operational layer
    gives their mean and their standard deviation over the nodes below the scenario's node.

    Each layer has one more coordinate, which is zero unless the scenario has no node there.
    """

    def __init__(self, problem: Problem, scale: str) -> None:
        self._problem = problem
        self._layers = [LayerEntries(problem, class_indices) for class_indices in layer_classes(problem)]
        self._layer_of = {k: at for at, layer in enumerate(self._layers) for k in layer.class_indices}
        self._coordinates = [ScaledCoordinates(moments, scale) for moments in self._measure()]
        pairs = zip(self._layers, self._coordinates, strict=True)
        widths = [
            own.width * (1 + problem.is_operational[layer.class_indices[0]]) + 1 for layer, own in pairs
        ]
        self._starts = [0, *accumulate(widths)]
        self.width = self._starts[-1]
        deviations = np.array([own.deviation for own in self._coordinates])
        self.deviation = float(deviations.max()) or 1.0  # the largest of any layer
        self._absent = np.zeros(self.width)
        self._absent[np.array(self._starts[1:]) - 1] = APART * np.where(
            deviations, deviations, self.deviation
        )
        self._operational: dict[int, list[int]] = {}  # the classes below each strategic class
        for class_index in (k for k in self._layer_of if problem.is_operational[k]):
            owner = next(k for k in reversed(problem.lineage(class_index)) if not problem.is_operational[k])
            self._operational.setdefault(owner, []).append(class_index)

    def _step(self, class_index: int) -> int:
        return max(1, BATCH_VALUES // (8 + self._layers[self._layer_of[class_index]].width))

    def _walk(self, top: Batch, class_indices: list[int]) -> Iterator[tuple[int, Batch, Floats]]:
        """The descendants of a batch in some classes, each batch with its layer and its values."""
        most = max(_LEAST_STEP, BATCH_VALUES // len(class_indices or [0]))  # a walk holds a batch of each
        steps = [most] * len(self._problem.classes)
        for class_index in class_indices:
            steps[class_index] = min(most, self._step(class_index))
        below = self._problem.walk(top, set(class_indices), steps)
        next(below)
        for batch in below:
            at = self._layer_of[batch.segment.class_index]
            yield at, batch, self._layers[at].values(batch.segment)

    def _measure(self) -> list[ColumnMoments]:
        moments = [ColumnMoments(layer.width, layer.pairs) for layer in self._layers]
        for at, batch, values in self._walk(Batch.root(), list(self._layer_of)):
            moments[at].add(values, batch.weights)
        return moments

    def blocks(self, numbers: Ints) -> Iterator[tuple[slice, Floats]]:
        """Runs of the scenarios that end in some nodes, which ascend, each with a row for each scenario."""
        step = max(1, 4 * BATCH_VALUES // (8 + self.width))
        for class_index, run, nodes in by_class(self._problem, numbers):
            for start in range(0, len(nodes), step):
                rows = self._paths(class_index, nodes[start : start + step])
                yield slice(run.start + start, run.start + start + len(rows)), rows

    def _paths(self, class_index: int, nodes: Ints) -> Floats:
        problem, rows = self._problem, np.tile(self._absent, (len(nodes), 1))
        while class_index:  # all scenarios share the root
            at = self._layer_of[class_index]
            rows[:, self._columns([at])] = at_nodes(self._own, class_index, nodes, self._step(class_index))
            if class_index in self._operational:
                layers = sorted({self._layer_of[k] for k in self._operational[class_index]})
                columns = self._columns(layers)
                window = max(1, BATCH_VALUES // (8 + len(columns)))
                rows[:, columns] = at_nodes(partial(self._below, layers), class_index, nodes, window)
            class_index, nodes = (
                problem.classes[class_index].parent,
                at_nodes(problem.parents, class_index, nodes),
            )
        return rows

    def _columns(self, layers: list[int]) -> Ints:
        return np.concatenate([np.arange(self._starts[at], self._starts[at + 1]) for at in layers])

    def _own(self, segment: Segment) -> Floats:
        at = self._layer_of[segment.class_index]
        return np.column_stack(
            [self._coordinates[at].of(self._layers[at].values(segment)), np.zeros(segment.size)]
        )

    def _below(self, layers: list[int], owners: Segment) -> Floats:
        """The columns of some operational layers, for each of a segment of strategic nodes."""
        totals = {at: np.zeros((owners.size, 1)) for at in layers}
        sums = {at: np.zeros((2, owners.size, self._coordinates[at].width)) for at in layers}
        top = Batch(owners, np.ones(owners.size), np.arange(owners.size))
        for at, (segment, weights, tops), values in self._walk(top, self._operational[owners.class_index]):
            shares = sp.csr_array((weights, (tops, np.arange(segment.size))), (owners.size, segment.size))
            coordinates = self._coordinates[at].of(values)
            totals[at][:, 0] += np.bincount(tops, weights, owners.size)
            sums[at][0] += shares @ coordinates
            sums[at][1] += shares @ coordinates**2
        parts = []
        for at in layers:
            mean, squares = sums[at] / np.where(totals[at] > 0, totals[at], 1)
            variance = np.where(squares - mean**2 > 1e-13 * squares, squares - mean**2, 0)
            parts += [mean, np.sqrt(variance), self._absent[self._starts[at + 1] - 1] * (totals[at] == 0)]
        return np.hstack(parts)
