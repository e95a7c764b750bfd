"""The fields of a class, whose tables are computed from the outcomes of the sources of randomness."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.io.smps.tables import OutcomeTable
from ooc_solver.model.classes import Field

_BATCH_CELLS = 2**18


class RandomFactor(NamedTuple):
    """The values that one source gives to some positions, a row for each of its `size` outcomes."""

    source: int
    size: int
    positions: Ints
    table: OutcomeTable

    def select(self, chosen: Bools) -> "RandomFactor":
        return RandomFactor(self.source, self.size, self.positions[chosen], self.table.select(chosen))


@dataclass(frozen=True, slots=True)
class Variation:
    """A variant is the mixed-radix number of the factors' outcomes. They overwrite parts of `start`.

    For row limits, `start` holds the right-hand sides and then the ranges, and `senses` is not empty.
    """

    factors: tuple[RandomFactor, ...]
    start: Floats
    name: str
    senses: Ints | None = None

    def variants(self, draws: Callable[[int], Ints]) -> Ints:
        number = draws(self.factors[0].source)
        for factor in self.factors[1:]:
            number = number * factor.size + draws(factor.source)
        return number

    def table(self, rows: Ints) -> Floats:
        values, rest = np.tile(self.start, (len(rows), 1)), np.asarray(rows, np.int64)
        for factor in reversed(self.factors):
            rest, outcomes = np.divmod(rest, factor.size)
            values[:, factor.positions] = factor.table.take(outcomes)
        if self.senses is not None:
            return row_limit(self.name, self.senses, values)
        return -values if self.name == "constant" else values

    def arrays(self) -> list[np.ndarray]:
        own = [self.start] if self.senses is None else [self.start, self.senses]
        return own + [array for factor in self.factors for array in (factor.positions, *factor.table)]


def row_limit(name: str, senses: Ints, limits: Floats) -> Floats:
    """`row_lower` or `row_upper`, from right-hand sides and ranges side by side."""
    rhs, ranges = limits[..., : len(senses)], limits[..., len(senses) :]
    below = (senses == ord("L")) | ((senses == ord("E")) & (ranges < 0))
    sign, ranged = (-1, below) if name == "row_lower" else (1, ~below)
    limit = np.where(ranged, ranges, 0.0)  # worked out in place, since a flat model's rows are many
    np.multiply(np.abs(limit, out=limit), sign, out=limit)
    return np.add(limit, rhs, out=limit, where=~np.isinf(limit))


def drop_constant(values: Floats, factors: list[RandomFactor]) -> list[RandomFactor]:
    """Write the first outcome into `values`, and keep only what differs in some other outcome."""
    for factor in factors:
        values[factor.positions] = factor.table.take(np.zeros(1, int))[0]
    return _touching([factor.select(factor.table.varying()) for factor in factors])


def plain_field(name: str, values: Floats, factors: list[RandomFactor]) -> tuple[Field, Variation | None]:
    # MPS puts minus the constant on the right-hand side of the objective.
    base = values if name != "constant" else 0.0 - values if len(values) else np.zeros(1)
    if not factors:
        return Field(base, _NOWHERE), None
    varying = np.sort(np.concatenate([factor.positions for factor in factors]))
    return _field(base, varying, Variation(_within(factors, varying), values[varying], name))


def limit_field(
    name: str, senses: Ints, limits: Floats, factors: list[RandomFactor]
) -> tuple[Field, Variation | None]:
    base, count = row_limit(name, senses, limits), len(senses)
    if not factors:
        return Field(base, _NOWHERE), None

    def variation(chosen: Bools) -> Variation:
        used = np.concatenate([chosen, chosen & ranged])
        kept = _touching([factor.select(used[factor.positions]) for factor in factors])
        inputs = np.flatnonzero(np.tile(chosen, 2))
        return Variation(_within(kept, inputs), limits[inputs], name, senses[chosen])

    random = np.zeros(2 * count, bool)
    random[np.concatenate([factor.positions for factor in factors])] = True
    ranged = senses != ord("G" if name == "row_lower" else "L")
    finite = np.isfinite(row_limit(name, senses, np.concatenate([np.zeros(count), limits[count:]])))
    varies = random[:count] & finite
    # A random range may leave one side as it is, or cancel a random right-hand side.
    if (unsure := random[count:] & ranged).any():
        varies[unsure] = _changing_outputs(variation(unsure))
    if not varies.any():
        return Field(base, _NOWHERE), None
    return _field(base, np.flatnonzero(varies), variation(varies))


_NOWHERE = np.zeros(0, np.int32)


def _touching(factors: list[RandomFactor]) -> list[RandomFactor]:
    return [factor for factor in factors if len(factor.positions)]


def _within(factors: list[RandomFactor], positions: Ints) -> tuple[RandomFactor, ...]:
    return tuple(f._replace(positions=np.searchsorted(positions, f.positions)) for f in factors)


def _field(base: Floats, varying: Ints, variation: Variation) -> tuple[Field, Variation]:
    variants = math.prod(factor.size for factor in variation.factors)
    return Field(base, varying.astype(np.int32), variants), variation


def _changing_outputs(variation: Variation) -> Bools:
    """Which outputs change when any one factor leaves its first outcome."""
    first = variation.table(np.zeros(1, int))
    changed = np.zeros(first.shape[1], bool)
    step = max(1, _BATCH_CELLS // len(variation.start))
    for factor in variation.factors:
        alone = Variation((factor,), variation.start, variation.name, variation.senses)
        for start in range(0, factor.size, step):
            changed |= (alone.table(np.arange(start, min(start + step, factor.size))) != first).any(axis=0)
    return changed
