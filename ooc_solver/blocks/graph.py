"""A sparse pattern as a graph of rows and columns, in four bytes for each entry beside the pattern's own."""

from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Bools, Ints
from ooc_solver.jit import inlined, kernel
from ooc_solver.model.classes import Pattern

UNSEEN, EXCLUDED = -1, -2  # in place of a row's level


class Incidence(NamedTuple):
    rows: Ints  # of each entry; the entries are sorted by column
    columns: Ints
    column_start: Ints
    row_start: Ints
    by_row: Ints  # the entries, sorted by row

    @classmethod
    def of(cls, pattern: Pattern, row_count: int, column_count: int) -> "Incidence":
        rows, columns = (np.require(ends, np.int32, ["C", "W"]) for ends in (pattern.rows, pattern.columns))
        column_start = columns.searchsorted(np.arange(column_count + 1, dtype=np.int32)).astype(np.int32)
        row_start, by_row = np.zeros(row_count + 2, np.int32), np.empty(len(rows), np.int32)
        _sort_by_row(rows, row_start, by_row)
        return cls(rows, columns, column_start, row_start[:-1], by_row)

    def row_lengths(self, rows: Ints) -> Ints:
        return self.row_start[rows + 1] - self.row_start[rows]

    def entries_of(self, rows: Ints) -> Ints:
        """Row after row."""
        lengths = self.row_lengths(rows)
        ends = np.cumsum(lengths, dtype=np.int32)
        offsets = np.repeat(self.row_start[rows] - (ends - lengths), lengths)
        return self.by_row[offsets + np.arange(len(offsets), dtype=np.int32)]


class Components(NamedTuple):
    """Connected sets of rows, each in breadth-first order."""

    rows: Ints
    starts: Ints  # of each among `rows`, and then their end
    columns: Ints  # how many each has
    entries: Ints


def search(graph: Incidence, seeds: Ints, levels: Ints, is_long: Bools) -> Components:
    """From each seed in turn, through the unseen rows and the columns that are not long. Fills `levels`.

    The seeds must include every row that can be reached. A row with none but long columns is left out.
    """
    rows, table = np.empty(len(seeds), np.int32), np.zeros((len(seeds) + 1, 3), np.int32)
    count = _search(graph, seeds, levels, is_long.copy(), rows, table)
    starts, columns, entries = table[: count + 1].T.copy()
    return Components(rows[: starts[-1]], starts, columns[:-1], entries[:-1])


@kernel
def _sort_by_row(rows: Ints, start: Ints, by_row: Ints) -> None:
    for row in rows:
        start[row + 2] += 1
    for row in range(2, len(start)):
        start[row] += start[row - 1]
    for entry in range(len(rows)):
        by_row[start[rows[entry] + 1]] = entry
        start[rows[entry] + 1] += 1


@kernel
def _search(graph: Incidence, seeds: Ints, levels: Ints, is_seen: Bools, queue: Ints, table: Ints) -> int:
    count = end = 0
    for seed in seeds:
        if levels[seed] != UNSEEN:
            continue
        head, columns, entries = end, 0, 0
        levels[seed], queue[end] = 0, seed
        end += 1
        while head < end:
            row = queue[head]
            head += 1
            entries += graph.row_start[row + 1] - graph.row_start[row]
            for place in range(graph.row_start[row], graph.row_start[row + 1]):
                column = graph.columns[graph.by_row[place]]
                if is_seen[column]:
                    continue
                is_seen[column] = True
                columns += 1
                for entry in range(graph.column_start[column], graph.column_start[column + 1]):
                    other = graph.rows[entry]
                    if levels[other] == UNSEEN:
                        levels[other], queue[end] = levels[row] + 1, other
                        end += 1
        if columns == 0:
            end -= 1
        else:
            table[count, 1], table[count, 2], table[count + 1, 0] = columns, entries, end
            count += 1
    return count


@kernel
def column_spans(graph: Incidence, row_leaf: Ints, first: Ints, last: Ints) -> None:
    """Widen each column's span of leaves to hold those of its rows. A row without a leaf has -1."""
    for entry in range(len(graph.rows)):
        leaf, column = row_leaf[graph.rows[entry]], graph.columns[entry]
        if leaf >= 0:
            first[column], last[column] = min(first[column], leaf), max(last[column], leaf)


@kernel
def place_rows(graph: Incidence, column_block: Ints, parent: Ints, row_block: Ints, is_split: Bools) -> None:
    """A row whose columns lie on one path from the top goes to the deepest of their blocks.

    Any other is split, and goes to the lowest block that is above them all. Parents have lower numbers.
    """
    for row in range(len(row_block)):
        start, stop = graph.row_start[row], graph.row_start[row + 1]
        deepest = highest = column_block[graph.columns[graph.by_row[start]]] if start < stop else 0
        has_forked = False
        for place in range(start + 1, stop):
            block = column_block[graph.columns[graph.by_row[place]]]
            has_forked |= _common_ancestor(parent, deepest, block) != min(deepest, block)
            deepest, highest = max(deepest, block), _common_ancestor(parent, highest, block)
        row_block[row], is_split[row] = highest if has_forked else deepest, has_forked


@inlined
def _common_ancestor(parent: Ints, first: int, second: int) -> int:
    while first != second:
        if first > second:
            first = parent[first]
        else:
            second = parent[second]
    return first
