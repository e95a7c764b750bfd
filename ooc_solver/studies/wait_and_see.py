"""The wait-and-see problem as a tree: under a root with no decision, a chain of its own for each scenario."""

from dataclasses import replace

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.assembly.levels import SpooledLevel
from ooc_solver.model.classes import FIELDS, Field, Names, NodeClass, Pattern
from ooc_solver.model.info import has_children
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import WINDOW, Batch, Segment, at_nodes
from ooc_storage import Place

_ROOT = Segment(0, 0, 1)
_COPIES = 2**9  # whose operational children are copied at a time


def root_vector(problem: Problem, field: str) -> Floats:
    return problem.vectors(_ROOT, field).table[0].copy()


def with_root_rows_freed(problem: Problem, rows: Ints) -> dict[str, Field]:
    """The root's fields, with no bounds on some of its rows."""
    fields = {name: Field(root_vector(problem, name)) for name in FIELDS}
    fields["row_lower"].base[rows], fields["row_upper"].base[rows] = -np.inf, np.inf
    return fields


def _copies() -> SpooledLevel:
    """An empty list of nodes. The data of each node is the index of the node that it copies."""
    return SpooledLevel(None, 0, np.zeros((0, 0)))


class WaitAndSeeProblem(Problem):
    """Each copy of a node keeps its operational children. Expectation rows move up to the new root.

    Scenarios of probability zero are left out. `total_probability` is the probability of the others.
    """

    probabilities_checked = True  # the scenarios' add up the rounding of every stage

    def __init__(self, source: Problem) -> None:
        self._source, self.total_probability = source, 0.0
        self._classes, self._source_classes, self._levels = [self._root()], [0], [_copies()]
        self._levels[0].add_nodes([0], [1.0])
        for class_index, leaves in self._scenarios().items():
            self._add_chain(class_index, leaves)
        super().__init__(source.name, self._classes, source.maximize)

    def _root(self) -> NodeClass:
        source, none = self._source, Pattern()
        rows, names = source.expectations, source.classes[0].rows
        fields = {name: Field(np.zeros(0)) for name in FIELDS} | {"constant": Field(np.zeros(1))}
        fields |= {name: Field(root_vector(source, name)[rows]) for name in ("row_lower", "row_upper")}
        return NodeClass(
            "foresight", -1, 1, Names.of([]), Names.of(names.take(rows)), none, none, none, fields
        )

    def _scenarios(self) -> dict[int, SpooledLevel]:
        """The last node and the probability of each scenario, by the class in which it ends."""
        source, found = self._source, dict[int, SpooledLevel]()
        strategic = {k for k, is_operational in enumerate(source.is_operational) if not is_operational}
        for segment, weights, _ in source.walk(Batch.root(), strategic, [WINDOW] * len(source.classes)):
            goes_on = has_children(source, segment, source.successors(segment.class_index))
            ends = np.flatnonzero(~goes_on & (weights > 0))
            if len(ends):
                leaves = found.setdefault(segment.class_index, _copies())
                leaves.add_nodes(np.zeros(len(ends)), weights[ends])
                leaves.add_data(segment.start + ends)
                self.total_probability += float(weights[ends].sum())
        return found

    def _add_chain(self, last: int, leaves: SpooledLevel) -> None:
        chain = {class_index: _copies() for class_index in self._source.lineage(last)}
        for piece in Segment(0, 0, leaves.count).pieces(WINDOW):
            nodes = leaves.draws(piece)
            for class_index, level in reversed(chain.items()):
                level.add_data(nodes)
                if class_index:
                    level.add_nodes(np.arange(piece.start, piece.stop), np.ones(piece.size))
                    nodes = at_nodes(self._source.parents, class_index, nodes)
                else:
                    level.add_nodes(leaves.parents(piece), leaves.probabilities(piece))
        parent = 0
        for class_index, level in chain.items():
            parent = self._add_class(class_index, parent, level)

    def _add_class(self, class_index: int, parent: int, level: SpooledLevel) -> int:
        source, number = self._source, len(self._classes)
        own = source.classes[class_index]
        rows = source.expectations.searchsorted(own.summed.rows).astype(np.int32)
        summed = Pattern(rows, own.summed.columns)
        fields = own.fields if class_index else with_root_rows_freed(source, source.expectations)
        self._classes.append(replace(own, parent=parent, count=level.count, summed=summed, fields=fields))
        self._source_classes.append(class_index)
        self._levels.append(level)
        for child in source.child_classes[class_index]:
            if source.is_operational[child] and (below := self._children(class_index, child, level)).count:
                self._add_class(child, number, below)
        return number

    def _children(self, class_index: int, child: int, above: SpooledLevel) -> SpooledLevel:
        source, level = self._source, _copies()
        for piece in Segment(0, 0, above.count).pieces(_COPIES):
            nodes = above.draws(piece)
            span = source.children(Segment(class_index, int(nodes.min()), int(nodes.max()) + 1), child)
            owners = source.parents(span)
            starts = owners.searchsorted(nodes)
            sizes = owners.searchsorted(nodes, side="right") - starts
            chosen = np.arange(sizes.sum()) + np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
            level.add_nodes(
                np.repeat(np.arange(piece.start, piece.stop), sizes), source.probabilities(span)[chosen]
            )
            level.add_data(span.start + chosen)
        return level

    def parents(self, segment: Segment) -> Ints:
        return self._levels[segment.class_index].parents(segment)

    def probabilities(self, segment: Segment) -> Floats:
        return self._levels[segment.class_index].probabilities(segment)

    def first_child(self, class_index: int, parent: int) -> int:
        return self._levels[class_index].first_child(parent)

    def variants(self, segment: Segment, field: str) -> Ints:
        nodes = self._levels[segment.class_index].draws(segment)
        return at_nodes(
            lambda own: self._source.variants(own, field), self._source_classes[segment.class_index], nodes
        )

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        return self._source.table(self._source_classes[class_index], field, rows)

    @property
    def place(self) -> Place | None:
        return self._source.place

    @property
    def resident_bytes(self) -> int:
        return self._source.resident_bytes + sum(level.resident_bytes for level in self._levels)
