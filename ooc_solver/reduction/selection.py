"""Forward selection (Heitsch and Römisch): keep, one at a time, the point that most lowers

    D = sum over points i of p_i min over kept points k of |x_i - x_k|,

which is the Kantorovich distance to the best distribution on the kept points.
"""

from collections.abc import Iterator

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.reduction.points import TILE, Points

TIE = 1e-9  # figures this close, relative to the points' spread, are equal, and the first point wins
_BATCH = 64  # candidates whose gains one pass over the points gives

MOST_PAIRS = 10**8  # of a candidate and a point; so up to 10,000 points, all are candidates
LEAST_CANDIDATES = 2000
CANDIDATES_PER_KEPT = 10


def usual_candidates(points: int, kept: int) -> int:
    return max(MOST_PAIRS // points, LEAST_CANDIDATES, CANDIDATES_PER_KEPT * kept)


def sample_candidates(probabilities: Floats, count: int, seed: int = 0) -> Ints:
    """Points drawn by their probabilities without replacement, in ascending order."""
    if count >= len(probabilities):
        return np.arange(len(probabilities))
    keys = np.log(probabilities) + np.random.default_rng(seed).gumbel(size=len(probabilities))
    return np.sort(np.argpartition(keys, -count)[-count:])


class ForwardSelection:
    """A candidate's gain, the fall of D if it is kept, only shrinks as others are kept. So an old gain is a
    bound, and only the candidates whose bounds reach the best gain are evaluated again.

    Args:
        points: They are centred on their mean.
        probabilities: One for each point, all positive.
        candidates: The points that `best` chooses from, in ascending order.
        hold_distances: Compute the distances from the candidates to all points once, and keep them.
    """

    def __init__(
        self, points: Points, probabilities: Floats, candidates: Ints, hold_distances: bool = False
    ) -> None:
        self._points, self._probabilities, self._candidates = points, probabilities, candidates
        self.kept: list[int] = []
        self.nearest = np.zeros(len(points), np.int64)  # each point's nearest, as a place in `kept`
        self._distances = np.full(len(points), np.inf)  # to that one
        self.tolerance = TIE * float(probabilities @ points.norms())  # of D
        self._bounds = np.full(len(candidates), np.inf)  # -inf for one that is kept
        self._is_fresh = np.zeros(len(candidates), bool)  # whether the bound is the gain itself
        self._batch = min(_BATCH, points.most_held)
        self._held = self._all_distances() if hold_distances else None

    @property
    def distance(self) -> float:
        return float(self._probabilities @ self._distances)

    def masses(self) -> Floats:
        """The probability that each kept point has, with that of the points nearest to it."""
        return np.bincount(self.nearest, self._probabilities, len(self.kept)).astype(float)

    def keep(self, point: int) -> None:
        distances = self._points.distances_from(point)
        is_nearer = distances < (1 - TIE) * self._distances
        is_nearer[point] = True  # even if a copy of it is kept
        self.nearest[is_nearer], self._distances[is_nearer] = len(self.kept), distances[is_nearer]
        self.kept.append(point)
        self._bounds[self._candidates == point] = -np.inf
        self._is_fresh[:] = False

    def keep_extreme(self) -> None:
        """Keep the point that is farthest from the mean and from all that are kept."""
        distances = np.minimum(self._distances, self._points.norms())
        distances[self.kept] = -np.inf
        self.keep(int(np.argmax(distances >= (1 - TIE) * distances.max())))

    def best_alone(self) -> tuple[int, float]:
        """The candidate that gives the least D if it is the only one kept, and that D."""
        sums = np.zeros(len(self._candidates))
        for batch in self._batches():
            for run, distances in self._tiles(batch):
                sums[batch] += distances @ self._probabilities[run]
        place = np.argmax(sums <= sums.min() + self.tolerance)
        return int(self._candidates[place]), float(sums[place])

    def best(self) -> tuple[int, float]:
        """The candidate to keep next, and its gain. Some point must be kept, and some candidate not."""
        bounds = self._bounds
        while (largest := bounds.max()) > self.tolerance:
            if self._is_fresh[bounds >= largest - self.tolerance].all():
                break
            stale = np.flatnonzero(~self._is_fresh & (bounds > -np.inf))
            if len(stale) > self._batch:
                stale = stale[np.argpartition(bounds[stale], -self._batch)[-self._batch :]]
            bounds[stale], self._is_fresh[stale] = self._gains(stale), True
        place = np.argmax(bounds >= largest - self.tolerance)
        return int(self._candidates[place]), float(bounds[place])

    def _gains(self, batch: Ints) -> Floats:
        left = np.zeros(len(batch))
        for run, distances in self._tiles(batch):
            left += np.minimum(distances, self._distances[run], out=distances) @ self._probabilities[run]
        return self.distance - left

    def _batches(self) -> Iterator[Ints]:
        for start in range(0, len(self._candidates), self._batch):
            yield np.arange(start, min(start + self._batch, len(self._candidates)))

    def _tiles(self, batch: Ints) -> Iterator[tuple[slice, Floats]]:
        """As `Points.distances`, for some places among the candidates."""
        if self._held is None:
            yield from self._points.distances(self._candidates[batch])
            return
        step = TILE // len(batch)
        for start in range(0, len(self._points), step):
            yield slice(start, start + step), self._held[batch, start : start + step]

    def _all_distances(self) -> Floats:
        held = np.empty((len(self._candidates), len(self._points)))
        for batch in self._batches():
            for run, distances in self._points.distances(self._candidates[batch]):
                held[batch, run] = distances
        return held
