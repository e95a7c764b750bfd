"""A balanced tree of blocks over the leaves of a dissection, and the block of each column and row.

A column goes to the lowest block that is above all its leaves. Blocks are numbered level after level.
"""

import math

import numpy as np

from ooc_solver.arrays import Ints
from ooc_solver.blocks.dissection import Spans
from ooc_solver.blocks.graph import Incidence, place_rows

FEW_STATES = 256  # a block's dense algebra on so many is cheap, so its children need not be grouped


class Hierarchy:
    def __init__(self, leaves: int, most_children: int) -> None:
        self.leaves = leaves
        self.depth = max(1, math.ceil(math.log(leaves) / math.log(most_children) - 1e-9))
        self.arity = math.ceil(leaves ** (1 / self.depth) - 1e-9)
        self.widths = [self.arity ** (self.depth - level) for level in range(self.depth + 1)]  # in leaves
        counts = [-(-leaves // width) for width in self.widths]
        self.starts = np.cumsum([0, *counts])
        self.level = np.repeat(np.arange(self.depth + 1), counts)
        place, width = np.arange(self.starts[-1]) - self.starts[self.level], np.array(self.widths)[self.level]
        self.parent = np.where(self.level, self.starts[self.level - 1] + place // self.arity, -1).astype(
            np.int32
        )
        self.leaves_below = np.minimum(width, leaves - place * width)

    def __len__(self) -> int:
        return len(self.parent)

    def blocks(self, level: int) -> range:
        return range(self.starts[level], self.starts[level + 1])

    def above(self, spans: Spans) -> Ints:
        """The lowest block that is above all of each span."""
        block = np.zeros(len(spans.first), np.int32)
        for start, width in zip(self.starts[1:].tolist(), self.widths[1:], strict=False):
            place = spans.first // width
            np.add(place, start, out=block, where=place == spans.last // width)
        return block


class Assignment:
    """`linking` is the number of columns above the node that its rows use."""

    def __init__(self, graph: Incidence, spans: Spans, linking: int) -> None:
        self._place(graph, spans, Hierarchy(spans.leaves, 2))
        # Each child adds its separator and its shares of split rows to the states that all of them see.
        is_shared = spans.last - spans.first == spans.leaves - 1
        separators = np.count_nonzero((spans.first != spans.last) & ~is_shared)
        split = np.flatnonzero(self.is_split).astype(np.int32)
        shares = np.minimum(graph.row_lengths(split), self.tree.leaves_below[self.row_block[split]]).sum()
        each, common = (separators + shares) / spans.leaves, np.count_nonzero(is_shared) + linking
        if each * spans.leaves <= FEW_STATES:
            children = spans.leaves
        else:
            children = 1 + max(1, int((common + FEW_STATES / 2) / (2 * each)))
        self._place(graph, spans, Hierarchy(spans.leaves, max(children, 2)))

    def _place(self, graph: Incidence, spans: Spans, tree: Hierarchy) -> None:
        rows = len(graph.row_start) - 1
        self.tree, self.column_block = tree, tree.above(spans)
        self.row_block, self.is_split = np.empty(rows, np.int32), np.empty(rows, bool)
        place_rows(graph, self.column_block, tree.parent, self.row_block, self.is_split)
