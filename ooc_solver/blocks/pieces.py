"""What each block of a cut node holds, as places in the node.

A split row becomes a partial row in each block that has some of its columns, and in those between:

    the block's own terms + its children's shares - its own share = 0

A share is a free column of the parent. The row itself, with its bounds, stays in the block above them all.
A block's rows use its parent's columns directly. It has a free copy of each column from higher up that its
descendants use, and a row that ties the copy to its parent's.

Columns are numbered: the node's own, then its parent's, then the shares. Entries are numbered: W's, then T's.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Ints
from ooc_solver.blocks.dissection import Spans
from ooc_solver.blocks.graph import Incidence
from ooc_solver.blocks.hierarchy import Assignment
from ooc_solver.model.classes import NodeClass

# In place of a number: what is not the node's.
ABSENT = -1  # a column that is fixed at zero, a row that equals zero, or an entry of zero
PLUS_ONE, MINUS_ONE = -2, -3  # entries

MOST_STATES = 2500  # of a block; its dense algebra takes their square in memory


class NoCutError(Exception):
    """Its message says why the node is better left whole."""


class Triples(NamedTuple):
    rows: Ints
    columns: Ints
    entries: Ints

    @classmethod
    def joined(cls, parts: Sequence["Triples"]) -> "Triples":
        return cls(*(np.concatenate(arrays, dtype=np.int32) for arrays in zip(*parts, strict=True)))

    def where(self, is_kept: np.ndarray) -> "Triples":
        return Triples(*(array[is_kept] for array in self))


class BlockLayout(NamedTuple):
    """One block. The matrices' rows and columns are places in the block, or in its parent for T's."""

    columns: Ints  # the number of each
    is_copy: np.ndarray
    rows: Ints  # the number of each, which a partial row shares with its row
    shares: Ints  # for each row, the number of its share if it is a partial row, and otherwise ABSENT
    W: Triples
    T: Triples
    Q: Triples


class _Groups:
    """The members of each block, in ascending order."""

    def __init__(self, block: Ints, count: int) -> None:
        self._starts = np.zeros(count + 1, np.int64)
        self._members = np.empty(len(block), np.int32)
        windows = [slice(start, start + 2**18) for start in range(0, len(block), 2**18)]
        for window in windows:  # a window at a time, since a sort takes 16 bytes for each
            self._starts[1:] += np.bincount(block[window], minlength=count)
        free = np.cumsum(self._starts, out=self._starts)[:-1].copy()
        for window in windows:
            order, counts = (
                np.argsort(block[window], kind="stable"),
                np.bincount(block[window], minlength=count),
            )
            places = np.repeat(free - (np.cumsum(counts) - counts), counts) + np.arange(len(order))
            self._members[places] = window.start + order
            free += counts

    def __getitem__(self, block: int) -> Ints:
        return self._members[self._starts[block] : self._starts[block + 1]]


class BlockLayouts:
    """`above` is the number of columns of the node's parent."""

    def __init__(self, node_class: NodeClass, graph: Incidence, spans: Spans, above: int) -> None:
        self._class, self._W = node_class, graph
        self._T = Incidence.of(node_class.T, len(node_class.rows), above) if len(node_class.T) else None
        found = Assignment(
            graph, spans, linking=int(np.count_nonzero(np.diff(self._T.column_start))) if self._T else 0
        )
        self.tree, self._column_block, self._is_split = found.tree, found.column_block, found.is_split
        self._first_leaf, self._own = spans.first, len(node_class.columns)
        self.first_share = self._own + above
        blocks = len(self.tree)
        self._columns, self._rows = _Groups(found.column_block, blocks), _Groups(found.row_block, blocks)
        self._squares = _Groups(found.column_block[node_class.Q.columns], blocks)
        self._split_rows(found.row_block)
        self._lay_out()

    def _split_rows(self, row_block: Ints) -> None:
        """Share number k belongs to the partial row `share_row[k]` of the block `share_block[k]`."""
        graph, tree, rows = self._W, self.tree, len(row_block)
        self._split_entries = entries = graph.entries_of(np.flatnonzero(self._is_split).astype(np.int32))
        holders = self._column_block[graph.columns[entries]]
        self._split_groups = _Groups(holders, len(tree))
        found = [np.zeros(0, np.int64)]
        keys = np.unique(holders.astype(np.int64) * rows + graph.rows[entries])
        while len(keys := keys[keys // rows != row_block[keys % rows]]):
            found.append(keys)
            keys = np.unique(tree.parent[keys // rows].astype(np.int64) * rows + keys % rows)
        self.share_block, self.share_row = np.divmod(np.unique(np.concatenate(found)), max(rows, 1))
        self._shares = _Groups(self.share_block, len(tree))
        self._shares_below = _Groups(tree.parent[self.share_block], len(tree))

    def _terms(self, block: int) -> Triples:
        """Of the block's rows and partial rows, by their numbers in the node."""
        W, rows = self._W, self._rows[block]
        entries = np.append(
            W.entries_of(rows[~self._is_split[rows]]), self._split_entries[self._split_groups[block]]
        )
        parts = [Triples(W.rows[entries], W.columns[entries], entries)]
        if (T := self._T) is not None:
            entries = T.entries_of(rows)
            parts.append(Triples(T.rows[entries], self._own + T.columns[entries], len(W.rows) + entries))
        for shares, value in ((self._shares[block], MINUS_ONE), (self._shares_below[block], PLUS_ONE)):
            parts.append(
                Triples(self.share_row[shares], self.first_share + shares, np.full(len(shares), value))
            )
        return Triples.joined(parts)

    def _owned(self, block: int) -> list[Ints]:
        """The node's columns and the shares. Like parts of like blocks come in the same order."""
        return [self._in_chain_order(self._columns[block]), self.first_share + self._shares_below[block]]

    def _in_chain_order(self, columns: Ints) -> Ints:
        return columns[np.argsort(self._first_leaf[columns], kind="stable")]

    def _lay_out(self) -> None:
        """The columns and rows of the blocks above the leaves, padded to one size in each level."""
        tree = self.tree
        self.layouts: dict[int, tuple[Ints, np.ndarray, Ints]] = {}
        used: dict[int, list[Ints]] = {block: [] for block in range(tree.starts[-2])}
        for leaf in tree.blocks(tree.depth):
            columns = np.unique(self._terms(leaf).columns)
            foreign = columns[~np.isin(columns, self._columns[leaf], assume_unique=True)]
            used[tree.parent[leaf]] = [np.unique(np.concatenate([*used[tree.parent[leaf]], foreign]))]
            _refuse_if_wide(len(used[tree.parent[leaf]][0]))
        for level in reversed(range(tree.depth)):
            blocks = tree.blocks(level)
            owned = [self._owned(block) for block in blocks]
            mine = [np.concatenate(own) for own in owned]
            copied = [
                np.setdiff1d(np.concatenate(used.pop(b)), own) for b, own in zip(blocks, mine, strict=True)
            ]
            common = self._common(copied)
            copies = [[common, *self._sorted_copies(np.setdiff1d(columns, common))] for columns in copied]
            own_part, copy_part = _padded(owned), _padded(copies)
            rows = _padded([[self._rows[b], self.share_row[self._shares[b]]] for b in blocks])
            is_copy = np.arange(own_part.shape[1] + copy_part.shape[1]) >= own_part.shape[1]
            _refuse_if_wide(copy_part.shape[1] + (own_part.shape[1] if level else 0))
            for place, block in enumerate(blocks):
                self.layouts[block] = np.append(own_part[place], copy_part[place]), is_copy, rows[place]
                if level:
                    direct = np.setdiff1d(self._terms(block).columns, mine[place])
                    used[tree.parent[block]].append(np.concatenate([direct, *copies[place]]))

    def _common(self, copied: list[Ints]) -> Ints:
        """Columns of the top or above that most blocks of a level copy. All get them, in the same places."""
        columns, counts = np.unique(np.concatenate(copied), return_counts=True)
        columns = columns[(2 * counts > len(copied)) & (columns < self.first_share)]
        return columns[(columns >= self._own) | np.isin(columns, self._columns[0])]

    def _sorted_copies(self, columns: Ints) -> list[Ints]:
        return [self._in_chain_order(columns[columns < self._own]), columns[columns >= self._own]]

    def piece(self, block: int, parent_places: Ints) -> BlockLayout:
        """`parent_places` has the place of each column of the node's parent in the block that holds it."""
        terms, partial_rows = self._terms(block), self.share_row[self._shares[block]]
        if block in self.layouts:
            columns, is_copy, rows = self.layouts[block]
        else:
            columns, rows = self._columns[block], np.append(self._rows[block], partial_rows)
            is_copy = np.zeros(len(columns), bool)
        local = Triples(_places(rows, terms.rows), _places(columns, terms.columns), terms.entries)
        W, T = local.where(local.columns >= 0), local._replace(columns=terms.columns).where(local.columns < 0)
        copies = np.flatnonzero(is_copy)
        ties, ones = len(rows) + np.arange(len(copies)), np.ones(len(copies), np.int32)
        W = Triples.joined([W, Triples(ties, copies, PLUS_ONE * ones)])
        T = Triples.joined([T, Triples(ties, columns[copies], MINUS_ONE * ones).where(columns[copies] >= 0)])
        if block:
            T = T._replace(columns=_places(self.layouts[self.tree.parent[block]][0], T.columns))
        else:
            T = T._replace(columns=parent_places[T.columns - self._own])
        entries = self._squares[block]
        ends = [_places(columns, numbers[entries]) for numbers in (self._class.Q.rows, self._class.Q.columns)]
        Q = Triples(np.maximum(*ends), np.minimum(*ends), entries)
        shares = np.full(len(rows) + len(copies), ABSENT)
        shares[_places(rows, partial_rows)] = self.first_share + self._shares[block]
        return BlockLayout(columns, is_copy, np.append(rows, ABSENT * ones), shares, W, T, Q)


def _refuse_if_wide(states: int) -> None:
    if states > MOST_STATES:
        raise NoCutError(f"its blocks would be linked by more than {MOST_STATES:,} columns")


def _padded(blocks: list[list[Ints]]) -> Ints:
    """A row for each block, with its sections one after another, each as long as the longest of its kind."""
    sections = []
    for parts in zip(*blocks, strict=True):
        section = np.full((len(parts), max(map(len, parts))), ABSENT, np.int32)
        for row, part in zip(section, parts, strict=True):
            row[: len(part)] = part
        sections.append(section)
    return np.hstack(sections)


def _places(numbers: Ints, wanted: Ints) -> Ints:
    """Where each wanted number stands among the numbers, or -1."""
    if not len(numbers) or not len(wanted):
        return np.full(len(wanted), -1)
    first, last = int(numbers.min()), int(numbers.max())
    if last - first < 4 * len(wanted):  # a table is then quicker than a search
        table = np.full(last - first + 3, -1)
        table[numbers[::-1] - first + 1] = np.arange(len(numbers))[::-1]
        return table.take(wanted - first + 1, mode="clip")
    order = np.argsort(numbers, kind="stable")
    found = order[numbers[order].searchsorted(wanted).clip(max=len(order) - 1)]
    return np.where(numbers[found] == wanted, found, -1)
