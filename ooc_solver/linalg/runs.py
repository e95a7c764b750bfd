"""An order of a matrix's entries in which products need few indices.

Indexed models have long runs of entries along a row or a diagonal. Runs vectorise, and the entries of a tile
of columns lie together, so that a kernel can do all its work on that tile while it is in the cache.
"""

from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Bools, Ints
from ooc_solver.model.classes import Pattern

TILE = 2048  # columns
SHORTEST_RUN = 12
ROW, DIAGONAL, LOOSE = 0, 1, 2  # how the row moves from one column to the next
NO_STEP = np.iinfo(np.int32).min


class Pieces(NamedTuple):
    """Each is a run, or the loose entries of a tile."""

    table: Ints  # first entry, count, first row, first column, and one of ROW, DIAGONAL and LOOSE
    tile_start: Ints


def find_runs(steps: Ints) -> tuple[Bools, Bools]:
    """Where runs of equal steps begin, and what lies in a long one. `steps[i]` leads to item i."""
    repeats = np.append(steps[1:] == steps[:-1], False)[: len(steps)]
    is_broken = (steps == NO_STEP) | ~(repeats | np.roll(repeats, 1))
    begins = is_broken | ~np.roll(repeats | is_broken, 1)
    lengths = np.diff(np.flatnonzero(begins), append=len(steps))
    return begins, np.repeat(lengths >= SHORTEST_RUN, lengths)


def in_runs(pattern: Pattern, columns: int) -> tuple[Ints, Pieces]:
    """The new order of entries that were sorted by column, and its pieces."""
    # The first entries of all columns, then the second: neighbours then seldom wait for each other's sum.
    place = np.arange(len(pattern)) - np.searchsorted(pattern.columns, np.arange(columns))[pattern.columns]
    order = np.argsort(place.astype(np.uint16), kind="stable")
    row, column = pattern.rows[order].astype(np.int32), pattern.columns[order].astype(np.int32)
    steps = np.diff(row, prepend=np.int32(0))
    steps[(np.diff(column, prepend=-1) != 1) | (column % TILE == 0) | (steps < 0) | (steps > 1)] = NO_STEP
    steps[:1] = NO_STEP
    begins, is_long = find_runs(steps)
    group = (2 * (column // TILE) + ~is_long).astype(np.int32)
    by_tile = np.argsort(group, kind="stable")
    starts = np.flatnonzero((begins & is_long)[by_tile] | (np.diff(group[by_tile], prepend=-1) != 0))
    first = by_tile[starts]
    kind = np.where(is_long[first], steps[np.minimum(first + 1, len(steps) - 1)], LOOSE)
    table = np.column_stack([starts, np.diff(starts, append=len(order)), row[first], column[first], kind])
    tile_start = np.searchsorted(column[first] // TILE, np.arange(-(-columns // TILE) + 1))
    return order[by_tile], Pieces(table.astype(np.int32), tile_start.astype(np.uint32))
