"""Chosen subtrees of a problem as a problem of their own."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.classes import FIELDS, Field, Names, NodeClass, Pattern
from ooc_solver.model.extents import BATCH_VALUES, INFINITE_BOUND, as_bounds
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import WINDOW, Segment, at_nodes
from ooc_solver.runtime.spool import Spool
from ooc_solver.sizes import MIB
from ooc_solver.studies.evaluation.node_file import NodeFile

LIMITS = ("row_lower", "row_upper")
ROUNDING = 1e-14  # what is left of a limit that the parent's terms cancel
WORK_BYTES = 16 * MIB  # of the evaluation's own arrays, beside a solve


def _first_children(problem: Problem, class_index: int, parents: Ints) -> Ints:
    """`first_child` of ascending parents, from one pass over their children."""
    start, stop = (problem.first_child(class_index, int(parents[end])) for end in (0, -1))
    firsts = np.full(len(parents), start, np.int64)
    for piece in Segment(class_index, start, stop).pieces(WINDOW):
        firsts += problem.parents(piece).searchsorted(parents)
    return firsts


class Subtrees(Problem):
    """`tops` has, for some classes, ascending nodes and their probabilities as children of `root`.

    `origins` has each class's index in the source. Classes that would have no nodes are left out.
    """

    is_validated = probabilities_checked = True

    def __init__(self, source: Problem, root: NodeClass, tops: Mapping[int, tuple[Ints, Floats]]) -> None:
        self.source, self.origins, self._tops = source, [0], tops
        # For each class and subtree: the first node there, in the source and here.
        self._starts: list[Ints] = [np.zeros(1, np.int64)]
        self._firsts: list[Ints] = [np.arange(2)]
        classes, numbers = [root], dict[int, int]()
        for class_index, own in enumerate(source.classes):
            if class_index in tops:
                parent, starts = 0, tops[class_index][0]
                stops = starts + 1
            elif own.parent in numbers:
                parent = numbers[own.parent]
                above = self._starts[parent]
                ends = np.column_stack([above, above + np.diff(self._firsts[parent])]).ravel()
                starts, stops = _first_children(source, class_index, ends).reshape(-1, 2).T
            else:
                continue
            if count := int((stops - starts).sum()):
                numbers[class_index] = len(classes)
                self.origins.append(class_index)
                self._starts.append(starts)
                self._firsts.append(np.append(0, np.cumsum(stops - starts)))
                # A table with more rows than there are nodes here is cut down to theirs.
                fields = {n: replace(f, variants=min(f.variants, count)) for n, f in own.fields.items()}
                classes.append(replace(own, parent=parent, count=count, fields=fields, summed=Pattern()))
        super().__init__(source.name, classes, source.maximize)

    def subtree_of(self, class_index: int, nodes: Ints) -> Ints:
        """Each node's place among the tops that its class lies below."""
        return self._firsts[class_index].searchsorted(nodes, side="right") - 1

    def source_nodes(self, class_index: int, nodes: Ints) -> Ints:
        subtrees = self.subtree_of(class_index, nodes)
        return nodes + self._starts[class_index][subtrees] - self._firsts[class_index][subtrees]

    def _from_source(self, read: Callable[[Segment], Floats | Ints], class_index: int, nodes: Ints) -> Ints:
        return at_nodes(read, self.origins[class_index], self.source_nodes(class_index, nodes))

    def parents(self, segment: Segment) -> Ints:
        class_index, nodes = segment.class_index, np.arange(segment.start, segment.stop)
        if (above := self.classes[class_index].parent) <= 0:
            return np.zeros(segment.size, np.int64)
        subtrees = self.subtree_of(class_index, nodes)
        parents = self._from_source(self.source.parents, class_index, nodes)
        return parents - self._starts[above][subtrees] + self._firsts[above][subtrees]

    def probabilities(self, segment: Segment) -> Floats:
        class_index, start, stop = segment
        if self.classes[class_index].parent == 0:
            return self._tops[self.origins[class_index]][1][start:stop].copy()
        found = self._from_source(self.source.probabilities, class_index, np.arange(start, stop))
        return np.asarray(found, float)

    def first_child(self, class_index: int, parent: int) -> int:
        own = self.classes[class_index]
        if not parent or parent >= self.classes[own.parent].count:
            return own.count if parent else 0
        node = np.array([parent])
        subtree, above = self.subtree_of(own.parent, node)[0], self.source_nodes(own.parent, node)[0]
        first = self.source.first_child(self.origins[class_index], int(above))
        return int(first - self._starts[class_index][subtree] + self._firsts[class_index][subtree])

    def _is_cut_down(self, class_index: int, field: str) -> bool:
        whole = self.source.classes[self.origins[class_index]].fields[field]
        return whole.variants > self.classes[class_index].count

    def _source_variants(self, class_index: int, field: str, nodes: Ints) -> Ints:
        return self._from_source(partial(self.source.variants, field=field), class_index, nodes)

    def variants(self, segment: Segment, field: str) -> Ints:
        nodes = np.arange(segment.start, segment.stop)
        if self._is_cut_down(segment.class_index, field):
            return nodes
        return self._source_variants(segment.class_index, field, nodes)

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        if self._is_cut_down(class_index, field):
            return self._source_table(class_index, field, rows)
        return self.source.table(self.origins[class_index], field, rows)

    def _source_table(self, class_index: int, field: str, nodes: Ints) -> Floats:
        rows, index = np.unique(self._source_variants(class_index, field, nodes), return_inverse=True)
        return self.source.table(self.origins[class_index], field, rows)[index]

    @property
    def resident_bytes(self) -> int:
        return self.source.resident_bytes + 3 * sum(firsts.nbytes for firsts in self._firsts) + WORK_BYTES


def _empty_root() -> NodeClass:
    fields = {name: Field(np.zeros(0)) for name in FIELDS} | {"constant": Field(np.zeros(1))}
    return NodeClass("given", -1, 1, Names.of([]), Names.of([]), Pattern(), Pattern(), Pattern(), fields)


class GivenParents(Subtrees):
    """The subtrees of some nodes of one class, with their parents' values moved into the rows' limits.

    So they are independent. They lie below an empty root, as class 1, and weigh the same. `values` has
    the parents. With `is_shifted`, limits also move by their `shift`; `widening` is in units of a row's size.
    """

    def __init__(
        self,
        source: Problem,
        values: NodeFile,
        class_index: int,
        nodes: Ints,
        is_shifted: bool = False,
        widening: float = 0.0,
    ) -> None:
        super().__init__(source, _empty_root(), {class_index: (nodes, np.full(len(nodes), 1 / len(nodes)))})
        self._values, self._is_shifted, self._widening = values, is_shifted, widening
        self._limits: dict[tuple[int, str], Spool] = {}
        classes = list(self.classes)
        for moved in range(1, len(classes) if is_shifted or widening else 2):
            classes[moved] = replace(classes[moved], fields=self._with_limits_moved(moved))
        classes[1] = replace(
            classes[1],
            T=Pattern(),
            fields={**classes[1].fields, "T": Field(np.zeros(0))},
            group="strategic",
            carried=0,
        )
        self.classes = tuple(replace(own, cost_rows=()) for own in classes)

    def pieces(self, class_index: int) -> Iterator[Segment]:
        own = self.source.classes[self.origins[class_index]]
        width = 1 + len(own.rows) + len(own.columns) + len(own.T)
        width += len(self.source.classes[own.parent].columns) * (own.parent > 0)
        return self.whole(class_index).pieces(max(1, BATCH_VALUES // 4 // width))

    def _written(self, segment: Segment, name: str) -> Floats:
        """A field of the source, with a row for each node or one for all."""
        field = self.source.classes[self.origins[segment.class_index]].fields[name]
        if not field.varies:
            return field.base[None]
        nodes = np.arange(segment.start, segment.stop)
        return field.expand(self._source_table(segment.class_index, name, nodes))

    def _parent_terms(self, segment: Segment) -> tuple[Floats, Floats]:
        """T x and |T| |x|. Below class 1 the parents are not given."""
        own = self.source.classes[self.origins[segment.class_index]]
        shape = segment.size, len(own.rows)
        if segment.class_index > 1 or not len(own.T):
            return np.zeros(shape), np.zeros(shape)
        parents = self._from_source(self.source.parents, 1, np.arange(segment.start, segment.stop))
        parents, index = np.unique(parents, return_inverse=True)
        terms = self._values.at(own.parent, parents, "primal")[:, own.T.columns][index]
        terms *= self._written(segment, "T")
        cells = (len(own.rows) * np.arange(segment.size)[:, None] + own.T.rows).ravel()
        value, size = (
            np.bincount(cells, t.ravel(), np.prod(shape)).reshape(shape) for t in (terms, abs(terms))
        )
        return np.asarray(value, float), np.asarray(size, float)

    def row_sizes(self, segment: Segment) -> Floats:
        """1 + |limit| + |T| |x|, which a row's violation is measured against."""
        limits = [abs(self._written(segment, name)) for name in LIMITS]
        least = np.minimum(*limits)  # a far end of a range says nothing of the row's size
        return 1 + np.where(least < INFINITE_BOUND, least, 0.0) + self._parent_terms(segment)[1]

    def _with_limits_moved(self, class_index: int) -> dict[str, Field]:
        own, origin = self.classes[class_index], self.origins[class_index]
        fields, moves = dict(own.fields), np.full(len(own.rows), self._is_shifted or self._widening > 0)
        moves[own.T.rows] = True
        for name in LIMITS:
            field = fields[name]
            varying = np.union1d(np.flatnonzero(moves & (abs(field.base) < INFINITE_BOUND)), field.varying)
            if len(varying):
                fields[name] = Field(field.base, varying.astype(np.int32), own.count)
                self._limits[class_index, name] = Spool(np.float64, len(varying), self._values.folder)
        for segment in self.pieces(class_index):
            terms, sizes = self._parent_terms(segment)
            if self._is_shifted:
                nodes = self.source_nodes(class_index, np.arange(segment.start, segment.stop))
                terms = terms - self._values.at(origin, nodes, "shift")
            room = self._widening * self.row_sizes(segment) if self._widening else 0.0
            for name, side in zip(LIMITS, (-1, 1), strict=True):
                if (class_index, name) in self._limits:
                    limits = as_bounds(self._written(segment, name)) - terms + side * room
                    limits[abs(limits) <= ROUNDING * sizes] = 0
                    self._limits[class_index, name].append(limits[:, fields[name].varying])
        return fields

    def variants(self, segment: Segment, field: str) -> Ints:
        if (segment.class_index, field) in self._limits:
            return np.arange(segment.start, segment.stop)
        return super().variants(segment, field)

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        if (spool := self._limits.get((class_index, field))) is None:
            return super().table(class_index, field, rows)
        window = max(1, BATCH_VALUES // len(self.classes[class_index].fields[field].varying))
        return at_nodes(lambda segment: spool.read(segment.start, segment.stop), class_index, rows, window)

    @property
    def resident_bytes(self) -> int:
        return super().resident_bytes + sum(spool.resident_bytes for spool in self._limits.values())
