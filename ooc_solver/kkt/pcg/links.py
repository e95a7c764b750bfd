"""The links of a tree, and vectors on them. All of this is resident.

A link is the row u - x = 0 between a child's copy u and its parent's state x. Its multiplier is conditional
on the child, like every dual: it enters the copy's equation as it is, and the state's times -p, the child's
branch probability. So the linking matrix is symmetric in the inner product weighted by path probability.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.jit import kernel
from ooc_solver.linalg.dense import dot
from ooc_solver.linalg.shape import Shape
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.solution import dual_weights


class Array:
    """One flat array, which is also a matrix for each class with a row for each node."""

    def __init__(self, counts: Sequence[int], widths: Sequence[int]) -> None:
        ends = [0, *accumulate(count * width for count, width in zip(counts, widths, strict=True))]
        self.flat = np.zeros(ends[-1])
        self._classes = [
            self.flat[ends[class_index] : ends[class_index + 1]].reshape(shape)
            for class_index, shape in enumerate(zip(counts, widths, strict=True))
        ]

    def __getitem__(self, class_index: int) -> Floats:
        return self._classes[class_index]

    def at(self, segment: Segment) -> Floats:
        return self._classes[segment.class_index][segment.start : segment.stop]


class Sides(NamedTuple):
    """Values at both ends of the links."""

    copies: Array
    states: Array


class Siblings(NamedTuple):
    """The links from the nodes of a class to their parents."""

    parent: Ints
    branch_probability: Floats
    copied: Ints  # the parent's state behind each copy


class Links:
    """Sizes are known at once; the tree is read by `prepare`."""

    def __init__(self, problem: Problem, shapes: Sequence[Shape]) -> None:
        self._problem, self.shapes = problem, shapes
        self.counts = [int(node_class.count) for node_class in problem.classes]
        self.above = [node_class.parent for node_class in problem.classes]
        self.copies = [len(shape.border) for shape in shapes]
        self.states = [len(shape.states) for shape in shapes]
        self.copy_bytes, self.state_bytes = self.bytes_of(self.copies), self.bytes_of(self.states)
        self.siblings: list[Siblings] = []
        self.path_probability: list[Floats] = []
        self.arrays: list[Array] = []  # in the order in which they were made

    def bytes_of(self, widths: Sequence[int]) -> int:
        return 8 * sum(count * width for count, width in zip(self.counts, widths, strict=True))

    @property
    def resident_bytes(self) -> int:
        """With room for reading a class's parents and probabilities."""
        return 48 * sum(self.counts) + 4 * sum(self.copies)

    def prepare(self) -> None:
        problem, self.siblings, self.path_probability, self.arrays = self._problem, [], [], []
        for class_index, node_class in enumerate(problem.classes):
            whole = Segment(class_index, 0, node_class.count)
            parent, branch_probability = (
                np.array(problem.parents(whole), np.int64),
                dual_weights(problem.probabilities(whole)),
            )
            self.siblings.append(
                Siblings(parent, branch_probability, self.shapes[class_index].border.astype(np.uint32))
            )
            self.path_probability.append(
                branch_probability * self.path_probability[node_class.parent][parent]
                if class_index
                else branch_probability
            )

    def on_nodes(self, widths: Sequence[int]) -> Array:
        self.arrays.append(Array(self.counts, widths))
        return self.arrays[-1]

    def on_copies(self) -> Array:
        return self.on_nodes(self.copies)

    def on_states(self) -> Array:
        return self.on_nodes(self.states)

    def on_sides(self) -> Sides:
        return Sides(self.on_copies(), self.on_states())

    def linked(self) -> list[int]:
        """The classes that have copies or states, parents first."""
        return [
            class_index
            for class_index, copies in enumerate(self.copies)
            if copies or self.states[class_index]
        ]

    def downward(self) -> Iterator[tuple[int, int, Siblings]]:
        """The classes that have copies, each with its parent class."""
        for class_index, above in enumerate(self.above):
            if self.copies[class_index]:
                yield class_index, above, self.siblings[class_index]

    def upward(self) -> Iterator[tuple[int, int, Siblings]]:
        return reversed(list(self.downward()))

    def gather(self, out: Floats, class_index: int, states: Floats, parent: Ints | None = None) -> None:
        """Give the copies of a class's nodes, or of those with these parents, their states' values."""
        siblings = self.siblings[class_index]
        _gather(out, siblings.parent if parent is None else parent, siblings.copied, states)

    def scatter(self, multipliers: Array, out: Array) -> None:
        """out = the multipliers' terms in the states' equations: minus the sum of p times each."""
        out.flat.fill(0)
        for class_index, above, siblings in self.downward():
            _scatter(out[above], siblings, multipliers[class_index])

    def add_residuals(self, out: Array, scale: float, values: Sides) -> None:
        """out += scale (u - x)"""
        for class_index, above, siblings in self.downward():
            _add_residuals(
                out[class_index], scale, siblings, values.copies[class_index], values.states[above]
            )

    def subtract_states(self, out: Array, states: Array) -> None:
        for class_index, above, siblings in self.downward():
            _subtract_states(out[class_index], siblings, states[above])

    def inner(self, left: Array, right: Array) -> float:
        return sum(
            _inner(self.path_probability[class_index], left[class_index], right[class_index])
            for class_index, _, _ in self.downward()
        )


@kernel
def _gather(out: Floats, parent: Ints, copied: Ints, states: Floats) -> None:
    for node in range(len(out)):
        target, source = out[node], states[parent[node]]
        for k in range(len(target)):
            target[k] = source[copied[k]]


@kernel
def _scatter(states: Floats, siblings: Siblings, multipliers: Floats) -> None:
    for node in range(len(multipliers)):
        target, source, branch_probability = (
            states[siblings.parent[node]],
            multipliers[node],
            siblings.branch_probability[node],
        )
        for k in range(len(source)):
            target[siblings.copied[k]] -= branch_probability * source[k]


@kernel
def _add_residuals(out: Floats, scale: float, siblings: Siblings, copies: Floats, states: Floats) -> None:
    for node in range(len(out)):
        target, u, x = out[node], copies[node], states[siblings.parent[node]]
        for k in range(len(target)):
            target[k] += scale * (u[k] - x[siblings.copied[k]])


@kernel
def _subtract_states(out: Floats, siblings: Siblings, states: Floats) -> None:
    for node in range(len(out)):
        target, x = out[node], states[siblings.parent[node]]
        for k in range(len(target)):
            target[k] -= x[siblings.copied[k]]


@kernel
def _inner(path_probability: Floats, left: Floats, right: Floats) -> float:
    total = 0.0
    for node in range(len(path_probability)):
        total += path_probability[node] * dot(left[node], right[node], left.shape[1])
    return total
