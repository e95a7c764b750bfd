"""The extensive form of a tree in pieces of bounded size, with carried columns traced to their owners."""

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.errors import InputError
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import Batch, Segment, at_nodes
from ooc_solver.transforms.carry import copied_columns

PIECE = 2**17  # entries held at a time
OBJECTIVE = -1  # the row of the costs


class Triplets(NamedTuple):
    """Entries of A or Q. A place is a node's number and the number of a name, counted over all classes."""

    column_nodes: Ints
    columns: Ints
    row_nodes: Ints
    rows: Ints
    values: Floats


class _ColumnUse(NamedTuple):
    """The entries of one matrix of a class that lie in the own columns of one class, at or above it."""

    field: str
    positions: Ints
    columns: Ints
    rows: Ints  # for Q, the earlier column of the two


class ExtensiveForm:
    """Own columns and rows are numbered class after class, from `first_columns` and `first_rows`."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        classes = problem.classes
        self.widths = [len(c.columns) - c.carried for c in classes]
        self.heights = [len(c.rows) - c.carried for c in classes]
        self.first_columns = np.array([0, *accumulate(self.widths)])
        self.first_rows = np.array([0, *accumulate(self.heights)])
        # By the owner of the columns, then by the class whose matrix it is.
        self._linear: list[dict[int, list[_ColumnUse]]] = [defaultdict(list) for _ in classes]
        self._quadratic: list[dict[int, list[_ColumnUse]]] = [defaultdict(list) for _ in classes]
        self._trace_columns()
        terms = [sum(len(use.rows) for uses in by.values() for use in uses) for by in self._quadratic]
        sizes = [1 + len(c.columns) + len(c.rows) + len(c.W) + len(c.T) + len(c.Q) for c in classes]
        self._steps = [max(1, PIECE // (size + more)) for size, more in zip(sizes, terms, strict=True)]

    def _trace_columns(self) -> None:
        origins: list[Ints] = []
        for class_index, c in enumerate(self.problem.classes):
            above = origins[c.parent] if class_index else np.zeros(0, int)
            first = self.first_columns[class_index]
            own = np.append(first + np.arange(self.widths[class_index]), above[copied_columns(c)])
            origins.append(own)
            for field, pattern, columns in (("W", c.W, own), ("T", c.T, above)):
                kept = np.flatnonzero(pattern.rows < self.heights[class_index])
                rows = self.first_rows[class_index] + pattern.rows[kept]
                use = _ColumnUse(field, kept, columns[pattern.columns[kept]], rows)
                self._add_use(self._linear, class_index, use)
            pair = own[c.Q.rows], own[c.Q.columns]
            terms = _ColumnUse("Q", np.arange(len(c.Q)), np.maximum(*pair), np.minimum(*pair))
            self._add_use(self._quadratic, class_index, terms)

    def _add_use(self, uses: list[dict[int, list[_ColumnUse]]], class_index: int, use: _ColumnUse) -> None:
        order = np.argsort(use.columns, kind="stable")
        owners, starts = np.unique(self._owners(use.columns[order]), return_index=True)
        for owner, part in zip(owners, np.split(order, starts[1:]), strict=False):
            owned = _ColumnUse(use.field, use.positions[part], use.columns[part], use.rows[part])
            uses[owner][class_index].append(owned)

    def _owners(self, columns: Ints) -> Ints:
        return np.searchsorted(self.first_columns, columns, side="right") - 1

    def segments(self) -> Iterator[Segment]:
        for class_index, step in enumerate(self._steps):
            yield from self.problem.whole(class_index).pieces(step)

    def batches(self) -> Iterator[Batch]:
        """All nodes, each after its parent."""
        return self._walk(Batch.root(), range(len(self.problem.classes)))

    def numbers(self, segment: Segment) -> Ints:
        return self.problem.first_nodes[segment.class_index] + np.arange(segment.start, segment.stop)

    def values(self, segment: Segment, name: str, positions: Ints) -> Floats:
        """Some positions of a field, with a row for each node."""
        field = self.problem.classes[segment.class_index].fields[name]
        values = np.tile(field.base[positions], (segment.size, 1))
        places = np.searchsorted(field.varying, positions)
        if field.varies and (found := field.varying.take(places, mode="clip") == positions).any():
            rows, index = np.unique(self.problem.variants(segment, name), return_inverse=True)
            values[:, found] = self.problem.table(segment.class_index, name, rows)[:, places[found]][index]
        is_limit = name.endswith(("lower", "upper"))
        for node in np.flatnonzero((np.isnan(values) if is_limit else ~np.isfinite(values)).any(axis=1)):
            where = self.problem.describe_node(segment.class_index, segment.start + int(node))
            raise InputError(f"{where}: its {name} holds a value that is not a finite number")
        return values

    def columns(self, batch: Batch) -> Iterator[Triplets]:
        """The weighted costs and the entries in the columns of some nodes, column by column."""
        class_index = batch.segment.class_index
        pending = [(batch, range(*self.first_columns[class_index : class_index + 2]))]
        below = self._between(class_index, self._linear[class_index])
        while pending:
            batch, span = pending.pop()
            pieces = self._entries(batch, span, below)
            if batch.segment.size == len(span) == 1:  # one column needs no sorting, however long
                yield from pieces
            elif (gathered := _gather(pieces)) is not None:
                yield gathered
            elif (half := batch.segment.size // 2) > 0:
                pending += [(_part(batch, half, batch.segment.size), span), (_part(batch, 0, half), span)]
            else:
                pending += [(batch, span[len(span) // 2 :]), (batch, span[: len(span) // 2])]

    def _entries(self, top: Batch, span: range, below: Container[int]) -> Iterator[Triplets]:
        class_index, nodes = top.segment.class_index, self.numbers(top.segment)
        columns: Ints = np.arange(span.start, span.stop)
        positions = columns - self.first_columns[class_index]
        costs = top.weights[:, None] * self.values(top.segment, "cost", positions)
        yield _triplets(nodes, columns, np.full(len(nodes), -1), np.full(len(span), OBJECTIVE), costs)
        summed = self.problem.classes[class_index].summed
        columns = self.first_columns[class_index] + summed.columns
        if (chosen := (span.start <= columns) & (columns < span.stop)).any():
            weights = np.outer(top.weights, np.ones(chosen.sum()))
            yield _triplets(nodes, columns[chosen], np.zeros_like(nodes), summed.rows[chosen], weights)
        for segment, _, tops in self._walk(top, below):
            if uses := self._linear[class_index].get(segment.class_index):
                columns, rows, values = self._block(segment, uses, span)
                yield _triplets(nodes[tops], columns, self.numbers(segment), rows, values)

    def _block(self, segment: Segment, uses: list[_ColumnUse], span: range) -> tuple[Ints, Ints, Floats]:
        """The columns, rows and values of the entries that some nodes have in a span of columns."""
        parts = [(use, slice(*np.searchsorted(use.columns, [span.start, span.stop]))) for use in uses]
        values = np.hstack([self.values(segment, use.field, use.positions[part]) for use, part in parts])
        height = self.first_rows[-1]
        cells = np.concatenate([use.columns[part] * height + use.rows[part] for use, part in parts])
        if len(uses) > 1:  # a row may use both a carried column and its source
            order = np.argsort(cells)
            cells, starts = np.unique(cells[order], return_index=True)
            values = np.add.reduceat(values[:, order], starts, axis=1)
        return cells // height, cells % height, values

    def quadratic(self, top: Batch) -> Iterator[Triplets]:
        """The weighted terms whose later column is in these nodes, summed over all that share them."""
        class_index, width = top.segment.class_index, self.first_columns[-1]
        uses = {user: use for user, (use,) in self._quadratic[class_index].items()}
        if not uses:
            return
        pairs = np.unique(np.concatenate([use.rows * width + use.columns for use in uses.values()]))
        sums = np.zeros((top.segment.size, len(pairs)))
        for segment, weights, tops in self._walk(top, self._between(class_index, uses)):
            if use := uses.get(segment.class_index):
                places = np.searchsorted(pairs, use.rows * width + use.columns)
                values = weights[:, None] * self.values(segment, "Q", use.positions)
                np.add.at(sums, (tops[:, None], places), values)
        earlier, later = np.divmod(pairs, width)
        owners = self._owners(earlier)
        nodes: Ints = np.arange(top.segment.start, top.segment.stop)
        while class_index >= owners[0]:
            if (chosen := owners == class_index).any():
                above, own = self.problem.first_nodes[class_index] + nodes, self.numbers(top.segment)
                yield _triplets(above, earlier[chosen], own, later[chosen], sums[:, chosen])
            nodes = at_nodes(self.problem.parents, class_index, nodes)
            class_index = self.problem.classes[class_index].parent

    def _between(self, top: int, users: Iterable[int]) -> set[int]:
        """The classes on the way from one class down to some others."""
        class_indices = {top}
        for class_index in users:
            while class_index not in class_indices:
                class_indices.add(class_index)
                class_index = self.problem.classes[class_index].parent
        return class_indices

    def _walk(self, top: Batch, class_indices: Container[int]) -> Iterator[Batch]:
        return self.problem.walk(top, class_indices, self._steps)


def _part(batch: Batch, start: int, stop: int) -> Batch:
    class_index, first, _ = batch.segment
    segment = Segment(class_index, first + start, first + stop)
    return Batch(segment, batch.weights[start:stop], batch.tops[start:stop])


def _triplets(column_nodes: Ints, columns: Ints, row_nodes: Ints, rows: Ints, values: Floats) -> Triplets:
    """The nonzeros of a block with a row for each node. Zero costs stay, as they may be all a column has."""
    nodes, entries = np.nonzero((values != 0) | (rows == OBJECTIVE))
    return Triplets(
        column_nodes[nodes], columns[entries], row_nodes[nodes], rows[entries], values[nodes, entries]
    )


def _gather(pieces: Iterator[Triplets]) -> Triplets | None:
    """The pieces sorted by column, or None if they are too many to hold."""
    held, count = [], 0
    for piece in pieces:
        held.append(piece)
        if (count := count + len(piece.values)) > PIECE:
            return None
    whole = Triplets(*map(np.concatenate, zip(*held, strict=True)))
    order = np.lexsort((whole.columns, whole.column_nodes))
    # A column starts with its cost, which can go if it is zero and other entries follow.
    is_cost = whole.rows[order] == OBJECTIVE
    order = order[(whole.values[order] != 0) | np.append(is_cost[1:], True)[: len(order)]]
    return Triplets(*(part[order] for part in whole))
