"""Cut a connected set of rows into slices, by level sets that are thinned to minimum cuts.

The levels of a breadth-first search run across a chain, but each holds a whole period's columns. A maximum
flow between two levels finds the few columns that really link the periods. Of equal cuts it takes the
nearest, so a chain that repeats itself is cut into slices that repeat too.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from ooc_solver.arrays import Bools, Ints
from ooc_solver.blocks.graph import EXCLUDED, UNSEEN, Incidence, search

LEAST_WINDOW = 4  # levels between the two sides of a flow
PERIOD = (
    12  # a step between cuts is a multiple of this if it can be, since levels may repeat in twos or threes
)
UNBOUNDED = 2**30


def slices(graph: Incidence, rows: Ints, levels: Ints, is_long: Bools, size: int) -> Iterator[Ints]:
    """The rows of each slice of about `size` entries, in their order. `rows` come from a search.

    The first slice is taken out before the rest is searched again. That opens a cycle into a chain.
    """
    first = _LevelSets(graph, rows, levels, is_long)
    step = first.step_for(size // 2)
    if step is None:
        yield rows
        return
    is_near = first.near_side(step, step)[0]
    head = [rows[: first.starts[step]], first.window(step, step)[is_near]]
    levels[rows] = UNSEEN
    for part in head:
        levels[part] = EXCLUDED
    rest = search(graph, rows[levels[rows] == UNSEEN], levels, is_long)
    is_small = rest.entries < size // 8
    yield np.concatenate([*head, rest.rows[np.repeat(is_small, np.diff(rest.starts))]])
    for number in np.flatnonzero(~is_small):
        chain = rest.rows[rest.starts[number] : rest.starts[number + 1]]
        yield from _LevelSets(graph, chain, levels, is_long).slices(size)


class _LevelSets:
    def __init__(self, graph: Incidence, rows: Ints, levels: Ints, is_long: Bools) -> None:
        self._graph, self._rows, self._levels, self._is_long = graph, rows, levels, is_long
        self.count = int(levels[rows[-1]]) + 1
        self.starts = levels[rows].searchsorted(np.arange(self.count + 1, dtype=np.int32))

    def step_for(self, size: int) -> int | None:
        """How many levels have about so many entries. None if they are too few to cut."""
        step = round(size * self.count / int(self._graph.row_lengths(self._rows).sum()))
        step = max(PERIOD * round(step / PERIOD) if step >= 3 * PERIOD else step, 2)
        return step if 2 * step < self.count else None

    def window(self, level: int, width: int) -> Ints:
        return self._rows[self.starts[level] : self.starts[level + width]]

    def near_side(self, level: int, width: int) -> tuple[Bools, int]:
        """Which rows of a window go with its first level, and how many columns part them from its last."""
        graph, rows = self._graph, self.window(level, width)
        columns = graph.columns[graph.entries_of(rows)]
        is_short = ~self._is_long[columns]
        # The vertices: the source, the sink, the rows between, and a way into and a way out of each column.
        vertex = 2 + np.arange(len(rows), dtype=np.int32)
        vertex[self._levels[rows] == level], vertex[self._levels[rows] == level + width - 1] = 0, 1
        ends = np.repeat(vertex, graph.row_lengths(rows))[is_short]
        distinct, place = np.unique(columns[is_short], return_inverse=True)
        into = 2 + len(rows) + 2 * np.arange(len(distinct), dtype=np.int32)
        order = 2 + len(rows) + 2 * len(distinct)
        edges = np.concatenate([ends, into[place] + 1]), np.concatenate([into[place], ends])
        free = sp.csr_array((np.ones(len(edges[0]), bool), edges), (order, order))
        through = sp.csr_array((np.ones(len(into), np.int32), (into, into + 1)), (order, order))
        capacity = free.astype(np.int32) * (UNBOUNDED // 2) + through
        flow = maximum_flow(capacity, 0, 1)
        is_reached = np.zeros(order, bool)
        is_reached[breadth_first_order(capacity - flow.flow > 0, 0, return_predecessors=False)] = True
        return is_reached[vertex], int(flow.flow_value)

    def slices(self, size: int) -> Iterator[Ints]:
        if (step := self.step_for(size)) is None:
            yield self._rows
            return
        width = self._least_window(step)
        start, pending = 0, self._rows[:0]
        for level in range(step, self.count - max(width, step // 2) + 1, step):
            window, is_near = self.window(level, width), self.near_side(level, width)[0]
            yield np.concatenate([pending, self._rows[start : self.starts[level]], window[is_near]])
            start, pending = self.starts[level + width], window[~is_near]
        yield np.concatenate([pending, self._rows[start:]])

    def _least_window(self, step: int) -> int:
        """The narrowest that cuts the middle as well as a whole step does."""
        middle = (self.count - step) // 2
        best, width = self.near_side(middle, step)[1], LEAST_WINDOW
        while width < step and self.near_side(middle, width)[1] > best:
            width *= 2
        return min(width, step)
