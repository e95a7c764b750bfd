"""The extensive split-variable form, in which each copy is tied to the one before it.

A state's chain runs through the strategic children that copy it, and then through the operational ones.
"""

from collections.abc import Container, Iterator, Sequence

import numpy as np

from ooc_solver.arrays import Ints
from ooc_solver.io.mps.extensive import PIECE, ExtensiveForm, Triplets
from ooc_solver.model.problem import Segment
from ooc_solver.model.tree import Batch
from ooc_solver.transforms.split import Split


class ChainedForm(ExtensiveForm):
    def __init__(self, problem: Split) -> None:
        super().__init__(problem)
        # These entries replace T, which would tie every copy to the state itself.
        for class_index, uses in enumerate(self._linear):
            self._linear[class_index] = {class_index: uses[class_index]} if class_index in uses else {}
        self._chains = [
            sorted(children, key=lambda child: problem.classes[child].group == "operational")
            for children in problem.child_classes
        ]

    def _entries(self, top: Batch, span: range, below: Container[int]) -> Iterator[Triplets]:
        yield from super()._entries(top, span, below)
        for nodes, columns, row_nodes, rows in self._links(top.segment):
            columns = columns + self.first_columns[top.segment.class_index]
            if (chosen := (span.start <= columns) & (columns < span.stop)).any():
                ones = np.ones(chosen.sum())
                yield Triplets(nodes[chosen], columns[chosen], row_nodes[chosen], rows[chosen], ones)

    def _links(self, segment: Segment) -> Iterator[tuple[Ints, Ints, Ints, Ints]]:
        """The node and column of each state and copy here, and the node and linking row of the next copy."""
        problem, (class_index, start, stop) = self.problem, segment
        node_class, states = problem.classes[class_index], problem.states[class_index]
        nodes = self.numbers(segment)
        chain = self._chains[class_index]
        yield from self._links_to_first(nodes, states, np.arange(start, stop), states, chain)
        if not len(node_class.T):
            return
        copies = self.widths[class_index] - len(node_class.T) + np.arange(len(node_class.T))
        parents = problem.parents(Segment(class_index, start, min(stop + 1, node_class.count)))
        is_last = np.diff(parents, append=-1)[: segment.size] != 0
        node, copy = np.nonzero(np.broadcast_to(~is_last[:, None], (segment.size, len(copies))))
        link_rows = self.first_rows[class_index] + node_class.T.rows[copy]
        yield nodes[node], copies[copy], nodes[node] + 1, link_rows
        siblings = self._chains[node_class.parent]
        later = siblings[siblings.index(class_index) + 1 :]
        last_parents = parents[: segment.size][is_last]
        yield from self._links_to_first(nodes[is_last], copies, last_parents, node_class.T.columns, later)

    def _links_to_first(
        self, nodes: Ints, columns: Ints, parents: Ints, states: Ints, class_indices: Sequence[int]
    ) -> Iterator[tuple[Ints, Ints, Ints, Ints]]:
        """Tie columns that stand for states of these parents to the first copies among some child classes."""
        is_open = np.ones((len(nodes), len(columns)), bool)
        for class_index in class_indices:
            if not is_open.any():
                return
            T, first = self.problem.classes[class_index].T, self._first_children(class_index, parents)
            node, column = np.nonzero(is_open & (first >= 0)[:, None] & np.isin(states, T.columns))
            is_open[node, column] = False
            rows = self.first_rows[class_index] + T.rows[np.searchsorted(T.columns, states[column])]
            yield nodes[node], columns[column], self.problem.first_nodes[class_index] + first[node], rows

    def _first_children(self, class_index: int, parents: Ints) -> Ints:
        """The first child in one class of each of some ascending parents, or -1 for a parent with none."""
        problem, first = self.problem, np.full(len(parents), -1)
        above = Segment(problem.classes[class_index].parent, int(parents[0]), int(parents[-1]) + 1)
        _, start, stop = problem.children(above, class_index)
        for at in reversed(range(start, stop, PIECE)):
            found = problem.parents(Segment(class_index, at, min(at + PIECE, stop)))
            places = np.searchsorted(found, parents)
            first = np.where(found.take(places, mode="clip") == parents, at + places, first)
        return first
