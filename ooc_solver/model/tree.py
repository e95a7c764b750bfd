"""The shape of a scenario tree, which problems and results share, and ways through it."""

from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Container, Iterator, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ooc_solver.arrays import Floats, Ints

OPERATIONAL = "operational"  # the group of children that adds no stage
BLOCKS = "blocks"  # the group of children that were cut out of their parent
WINDOW = 2**16  # nodes read at a time


class Segment(NamedTuple):
    """Nodes `start` to `stop` (exclusive) of the class numbered `class_index`."""

    class_index: int
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    def pieces(self, step: int) -> Iterator["Segment"]:
        for start in range(self.start, self.stop, step):
            yield Segment(self.class_index, start, min(start + step, self.stop))


class Batch(NamedTuple):
    segment: Segment
    weights: Floats  # path probabilities
    tops: Ints  # each node's ancestor, counted within the batch where the walk began

    @classmethod
    def root(cls) -> "Batch":
        return cls(Segment(0, 0, 1), np.ones(1), np.zeros(1, int))


class Tree(ABC):
    """Nodes in classes. Class 0 holds the root alone, and a class comes after its parent class.

    Within a class, nodes are sorted by parent, so the descendants of a segment are one segment of each
    class below. Nodes are numbered class after class, the root being 0.
    """

    classes: Sequence[Any]

    @abstractmethod
    def parents(self, segment: Segment) -> Ints:
        """Each node's parent, as an int64 index into the parent class. The root has 0."""

    @abstractmethod
    def probabilities(self, segment: Segment) -> Floats:
        """Each node's probability, conditional on its parent. The root has 1."""

    def labels(self, segment: Segment) -> list[str] | None:
        """The user's own name for each node; None if the nodes of this tree have none."""
        return None

    @property
    def is_labelled(self) -> bool:
        return self.labels(Segment(0, 0, 1)) is not None

    def first_child(self, class_index: int, parent: int) -> int:
        """How many nodes of a class have a parent before the given one."""
        nodes = range(self.classes[class_index].count)
        return bisect_left(
            nodes, parent, key=lambda node: self.parents(Segment(class_index, node, node + 1))[0]
        )

    def whole(self, class_index: int) -> Segment:
        return Segment(class_index, 0, self.classes[class_index].count)

    def children(self, segment: Segment, class_index: int) -> Segment:
        """The children that the nodes of a segment have in one child class."""
        if segment.size == self.classes[segment.class_index].count:
            return self.whole(class_index)
        start, stop = (self.first_child(class_index, parent) for parent in (segment.start, segment.stop))
        return Segment(class_index, start, stop)

    @cached_property
    def child_classes(self) -> tuple[list[int], ...]:
        children: tuple[list[int], ...] = tuple([] for _ in self.classes)
        for class_index, node_class in enumerate(self.classes[1:], 1):
            children[node_class.parent].append(class_index)
        return children

    @cached_property
    def first_nodes(self) -> tuple[int, ...]:
        """The number of each class's first node, then the count of all nodes."""
        return (0, *accumulate(node_class.count for node_class in self.classes))

    @cached_property
    def is_operational(self) -> list[bool]:
        """For each class: whether it is operational, or lies below one that is."""
        found = [False]
        for node_class in self.classes[1:]:
            found.append(node_class.group == OPERATIONAL or found[node_class.parent])
        return found

    @cached_property
    def stages(self) -> list[int]:
        """For each class. The root is in stage 1, and an operational node in that of its parent."""
        found = [1]
        for node_class, is_operational in zip(self.classes[1:], self.is_operational[1:], strict=True):
            found.append(found[node_class.parent] + (not is_operational))
        return found

    def successors(self, class_index: int) -> list[int]:
        """The child classes that begin a new stage and have nodes."""
        return [
            k for k in self.child_classes[class_index] if self.classes[k].count and not self.is_operational[k]
        ]

    def lineage(self, class_index: int) -> list[int]:
        """The classes from the root's down to this one."""
        class_indices = [class_index]
        while class_indices[-1]:
            class_indices.append(self.classes[class_indices[-1]].parent)
        return class_indices[::-1]

    def above(self, class_indices: Sequence[int]) -> set[int]:
        """Some classes and all their ancestors."""
        found = {0}
        for class_index in class_indices:
            while class_index not in found:
                found.add(class_index)
                class_index = self.classes[class_index].parent
        return found

    def locate(self, node: int) -> Segment:
        """The segment that holds just the node with this number."""
        class_index = bisect_right(self.first_nodes, node) - 1
        index = node - self.first_nodes[class_index]
        return Segment(class_index, index, index + 1)

    def describe_node(self, class_index: int, index: int) -> str:
        label = "".join(f"{text!r} in " for text in self.labels(Segment(class_index, index, index + 1)) or ())
        return f"node {self.first_nodes[class_index] + index} ({label}{self.classes[class_index].name})"

    def walk(self, top: Batch, class_indices: Container[int], steps: Sequence[int]) -> Iterator[Batch]:
        """A batch and its descendants in the given classes, depth first, `steps[c]` of class c at a time.

        The parents of a batch are all in the last batch that their class has had.
        """
        batch = top._replace(tops=np.arange(top.segment.size))
        pending: list[tuple[Segment, Batch]] = []
        while True:
            yield batch
            for class_index in reversed(self.child_classes[batch.segment.class_index]):
                if class_index not in class_indices:
                    continue
                if (children := self.children(batch.segment, class_index)).size:
                    pending.append((children, batch))
            if not pending:
                return
            rest, above = pending.pop()
            segment = rest._replace(stop=min(rest.stop, rest.start + steps[rest.class_index]))
            if segment.stop < rest.stop:
                pending.append((rest._replace(start=segment.stop), above))
            parents = self.parents(segment) - above.segment.start
            batch = Batch(segment, above.weights[parents] * self.probabilities(segment), above.tops[parents])


def at_nodes(
    read: Callable[[Segment], Any], class_index: int, nodes: Ints, window: int = WINDOW
) -> NDArray[Any]:
    """What `read` gives for some nodes of a class, which may lie far apart, repeat and be in any order."""
    if len(nodes) and (first := int(nodes.min())) // window == (last := int(nodes.max())) // window:
        return np.asarray(read(Segment(class_index, first, last + 1)))[nodes - first]
    distinct, index = np.unique(nodes, return_inverse=True)
    if not len(distinct):
        return np.asarray(read(Segment(class_index, 0, 0)))
    runs = np.split(distinct, np.flatnonzero(np.diff(distinct // window)) + 1)
    parts = [read(Segment(class_index, int(run[0]), int(run[-1]) + 1))[run - run[0]] for run in runs]
    return np.concatenate(parts)[index]
