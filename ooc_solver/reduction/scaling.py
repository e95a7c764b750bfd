"""From random numbers in their own units to coordinates that are centred and can be compared."""

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.errors import InputError

SCALES = ("std", "none")
APART = 3.0  # standard deviations between the mean and a value that is infinite or absent
_SAME = 1e-12  # numbers that differ by less than this share of their size differ by rounding


def check_scale(scale: str) -> None:
    if scale not in SCALES:
        raise InputError(f"scale must be one of {', '.join(SCALES)}, not {scale!r:.60}")


class ColumnMoments:
    """The weighted mean and spread of the finite values in each column of a stream of rows.

    `pairs` are two rows of columns. Where those of a pair are equal throughout, the second is a repeat.
    """

    def __init__(self, width: int, pairs: Ints | None = None) -> None:
        self._pairs = np.zeros((2, 0), np.int64) if pairs is None else pairs
        self._weight, self.mean, self._squares = np.zeros((3, width))
        self._low, self._high = np.full(width, np.inf), np.full(width, -np.inf)
        self._has_infinite = np.zeros(width, bool)

    def add(self, values: Floats, weights: Floats) -> None:
        """Rows of weight zero do not count."""
        if not weights.all():
            values, weights = values[weights > 0], weights[weights > 0]
        self._pairs = self._pairs[:, (values[:, self._pairs[0]] == values[:, self._pairs[1]]).all(axis=0)]
        is_finite = np.isfinite(values)
        self._has_infinite |= ~is_finite.all(axis=0)
        self._low = np.minimum(self._low, values.min(axis=0, where=is_finite, initial=np.inf))
        self._high = np.maximum(self._high, values.max(axis=0, where=is_finite, initial=-np.inf))
        weight = weights @ is_finite
        mean = _ratio(weights @ np.where(is_finite, values, 0), weight)
        # The update of Chan, Golub and LeVeque, which loses no digits where the spread is small.
        shift, share = mean - self.mean, _ratio(weight, self._weight + weight)
        self._squares += (
            weights @ np.where(is_finite, values - mean, 0) ** 2 + shift**2 * self._weight * share
        )
        self.mean += shift * share
        self._weight += weight

    def deviations(self) -> Floats:
        """The standard deviations. That of a constant column, or of a repeat, is zero."""
        spread = np.maximum(self._high - self._low, 0)
        deviations = np.maximum(np.sqrt(_ratio(self._squares, self._weight)), _SAME * spread)
        deviations[spread <= _SAME * np.abs(self.mean)] = 0
        deviations[self._pairs[1]] = 0
        return deviations

    def sometimes_infinite(self) -> Ints:
        return np.flatnonzero(self._has_infinite & (self._weight > 0))


def _ratio(above: Floats, below: Floats) -> Floats:
    return above / np.where(below > 0, below, 1)


class ScaledCoordinates:
    """One for each column that varies, and one more for each that is sometimes infinite.

    An infinite value counts as the mean in the first, and as `APART` standard deviations in the second.
    `deviation` is that of a whole row: the root of the sum of its coordinates' variances.
    """

    def __init__(self, moments: ColumnMoments, scale: str) -> None:
        deviations = moments.deviations()
        self._varying, self._infinite = np.flatnonzero(deviations), moments.sometimes_infinite()
        self._mean = moments.mean[self._varying]
        self._units = deviations[self._varying] if scale == "std" else np.ones(len(self._varying))
        own = np.where(deviations > 0, deviations, np.maximum(np.abs(moments.mean), 1))[self._infinite]
        self._apart = APART * (np.ones(len(own)) if scale == "std" else own)
        self.width = len(self._varying) + len(self._infinite)
        self.deviation = float(np.linalg.norm(deviations[self._varying] / self._units))

    def of(self, values: Floats) -> Floats:
        scaled = (values[:, self._varying] - self._mean) / self._units
        if not len(self._infinite):
            return scaled
        return np.hstack(
            [np.where(np.isinf(scaled), 0, scaled), self._apart * np.isinf(values[:, self._infinite])]
        )
