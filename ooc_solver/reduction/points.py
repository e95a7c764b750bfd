"""Points in Euclidean space, in memory or in a file, and the distances between them."""

from collections.abc import Iterator

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.extents import BATCH_VALUES
from ooc_solver.model.tree import at_nodes
from ooc_solver.runtime.spool import Spool

TILE = 2**16  # distances that are worked on at a time, so that they stay in the cache
_ROUNDING = 1e-14  # of |x|² + |y|²; a smaller squared distance is the product's rounding, and counts as zero


def extended(coordinates: Floats) -> Floats:
    """The rows (x, |x|², 1), with which one matrix product gives all of |x|² + |y|² - 2 x'y."""
    squares = (1 - _ROUNDING) * np.einsum("ij,ij->i", coordinates, coordinates)
    return np.column_stack([coordinates, squares, np.ones(len(coordinates))])


class Points:
    """`rows` are from `extended`. The points should be centred, since rounding grows with |x|."""

    def __init__(self, rows: Floats | Spool) -> None:
        self._rows = rows
        self.width = self._read(0, 0).shape[1] - 2
        self.most_held = max(1, 4 * BATCH_VALUES // (self.width + 2))  # points that `distances` may be given

    def __len__(self) -> int:
        return len(self._rows)

    def _read(self, start: int, stop: int) -> Floats:
        return self._rows.read(start, stop) if isinstance(self._rows, Spool) else self._rows[start:stop]

    def _take(self, which: Ints) -> Floats:
        if not isinstance(self._rows, Spool):
            return self._rows[which]
        return at_nodes(lambda run: self._read(run.start, run.stop), 0, which, 1 + 2**12 // (self.width + 2))

    def _blocks(self, most: int) -> Iterator[tuple[slice, Floats]]:
        step = max(1, min(most, self.most_held))
        for start in range(0, len(self), step):
            stop = min(start + step, len(self))
            yield slice(start, stop), self._read(start, stop)

    def norms(self) -> Floats:
        """Each point's distance from the origin."""
        return np.concatenate([np.sqrt(rows[:, -2]) for _, rows in self._blocks(TILE)])

    def distances(self, which: Ints) -> Iterator[tuple[slice, Floats]]:
        """Runs of all points, each with a matrix of its distances: a row for each of the points `which`."""
        own = self._take(which)
        factors = np.column_stack([-2 * own[:, :-2], own[:, -1], own[:, -2]])
        for run, rows in self._blocks(TILE // len(which)):
            squares = factors @ rows.T
            yield run, np.sqrt(np.maximum(squares, 0, out=squares), out=squares)

    def distances_from(self, point: int) -> Floats:
        """From differences, so that they are right to the last digits."""
        own, found = self._read(point, point + 1)[0, :-2], np.empty(len(self))
        for run, rows in self._blocks(TILE // (self.width + 1)):
            differences = rows[:, :-2] - own
            found[run] = np.einsum("ij,ij->i", differences, differences)
        return np.sqrt(found, out=found)
