"""Sums over the children of nodes, for the maps in which a node's multipliers depend on its children's."""

import threading
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.solution import dual_weights
from ooc_solver.model.tree import Batch
from ooc_solver.sizes import MIB
from ooc_solver.transforms.presolve.formulas import BATCH_VALUES, batch_size

REMEMBERED_BYTES = MIB  # of sums, for each thread
ENTRY_BYTES = 256  # of Python objects, for each remembered segment


class ChildLink(NamedTuple):
    """The part that one class has in the sums."""

    received: Ints  # its columns that get a sum, ascending
    sent: Ints  # the parent's columns that it adds a term to
    is_recursive: bool  # whether its terms depend on its own sums


class ChildSums:
    """A read goes down the tree in batches, as far as the links are recursive.

    `terms(segment, sums)` has a row for each sent column and a column for each node. With `is_weighted`,
    each node's terms are multiplied by its dual weight.
    """

    def __init__(
        self,
        problem: Problem,
        links: Mapping[int, ChildLink],
        terms: Callable[[Segment, Floats], Floats],
        is_weighted: bool,
    ) -> None:
        self._problem, self._links, self._terms, self._is_weighted = problem, links, terms, is_weighted
        self._local = threading.local()
        depth = max(problem.stages) + 1  # a walk holds the sums of one batch in each stage
        self._steps = [batch_size(own) for own in problem.classes]
        for class_index, link in links.items():
            if link.is_recursive:
                most = BATCH_VALUES // (depth * (len(link.received) + 2))
                self._steps[class_index] = max(1, min(self._steps[class_index], most))

    def read(self, segment: Segment) -> Floats:
        """A row for each received column, and a column for each node."""
        if not segment.size or not len(self._links[segment.class_index].received):
            return self._zeros(segment)
        known, sums = self._known.get(segment.class_index, (None, np.zeros(0)))
        if known and known.start <= segment.start and segment.stop <= known.stop:
            return sums[:, segment.start - known.start : segment.stop - known.start]
        # A loop and no recursion, since a tree can be thousands of stages deep.
        path: list[tuple[Segment, Floats]] = []  # batches whose children are not all summed yet
        top = Batch(segment, np.ones(segment.size), np.zeros(segment.size, int))
        for part, _, _ in self._problem.walk(top, self._classes_below(segment.class_index), self._steps):
            while path and path[-1][0].class_index != self._problem.classes[part.class_index].parent:
                self._add_to_parents(*path.pop(), *path[-1])
            path.append((part, self._zeros(part)))
        while len(path) > 1:
            self._add_to_parents(*path.pop(), *path[-1])
        self._remember(*path[0])
        return path[0][1]

    def _zeros(self, segment: Segment) -> Floats:
        return np.zeros((len(self._links[segment.class_index].received), segment.size))

    def _classes_below(self, top: int) -> set[int]:
        """Those whose terms reach the sums of a class."""
        found, pending = set(), [top]
        while pending:
            for class_index in self._problem.child_classes[pending.pop()]:
                if (link := self._links.get(class_index)) and len(link.sent):
                    found.add(class_index)
                    if link.is_recursive:
                        pending.append(class_index)
        return found

    def _add_to_parents(self, segment: Segment, sums: Floats, above: Segment, above_sums: Floats) -> None:
        link = self._links[segment.class_index]
        if link.is_recursive:  # otherwise the walk has stopped here, and the sums were not made
            self._remember(segment, sums)
        terms = self._terms(segment, sums)
        if self._is_weighted:
            terms *= dual_weights(self._problem.probabilities(segment))
        parents, starts = np.unique(self._problem.parents(segment), return_index=True)
        rows = self._links[above.class_index].received.searchsorted(link.sent)
        above_sums[np.ix_(rows, parents - above.start)] += np.add.reduceat(terms, starts, axis=1)

    @property
    def _known(self) -> dict[int, tuple[Segment, Floats]]:
        return self._local.__dict__.setdefault("known", {})

    def _remember(self, segment: Segment, sums: Floats) -> None:
        """The last segment of each class, so that a chain is not walked again for each of its stages."""
        known, held = self._known, getattr(self._local, "held", 0) + sums.nbytes + ENTRY_BYTES
        if segment.class_index in known:
            held -= known.pop(segment.class_index)[1].nbytes + ENTRY_BYTES
        known[segment.class_index] = segment, sums
        while held > REMEMBERED_BYTES:
            held -= known.pop(next(iter(known)))[1].nbytes + ENTRY_BYTES
        self._local.held = held
