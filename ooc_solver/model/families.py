"""Indexed variables and constraints: a name and its indexes stand for the names of many columns or rows."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ooc_solver.arrays import Ints

NAMES_AT_A_TIME = 2**14


@dataclass(frozen=True, eq=False)
class Dimension:
    """One index. Its labels are numbers, datetime64 values or strings.

    `levels` has one array of labels under the dimension's own name, or several for a pandas MultiIndex.
    """

    name: str
    levels: Mapping[str, NDArray[Any]]

    @classmethod
    def of(cls, name: str, labels: NDArray[Any]) -> "Dimension":
        return cls(name, {name: labels})

    def __len__(self) -> int:
        return len(next(iter(self.levels.values())))

    @property
    def nbytes(self) -> int:
        return sum(len(labels) * (72 if labels.dtype == object else 8) for labels in self.levels.values())

    def spelled(self) -> list[str]:
        """Each label as it stands in a name."""
        return list(map(",".join, zip(*map(_spelled, self.levels.values()), strict=True)))


def _spelled(labels: NDArray[Any]) -> list[str]:
    if labels.dtype.kind == "M":
        unit = next(
            u for u in ("D", "m", "s", "ns") if u == "ns" or (labels == labels.astype(f"M8[{u}]")).all()
        )
        return np.datetime_as_string(labels, unit).tolist()  # type: ignore[call-overload]
    return list(map(str, labels.tolist()))


@dataclass(frozen=True, eq=False)
class Family:
    """The columns or rows of one indexed variable or constraint, which follow each other from `start`.

    They are the elements of an array in C order, and only those where `mask`, if there is one, is true.
    """

    name: str
    dimensions: tuple[Dimension, ...]
    start: int
    mask: NDArray[np.bool_] | None = None  # flat

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.dimensions))

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape) if self.mask is None else int(self.mask.sum())

    @property
    def stop(self) -> int:
        return self.start + self.size

    def elements(self, chosen: Ints | None = None) -> Ints:
        """The flat index in the array of each column or row. `chosen` counts from `start`."""
        if self.mask is None:
            return np.arange(self.size) if chosen is None else np.asarray(chosen)
        return np.flatnonzero(self.mask)[slice(None) if chosen is None else chosen]

    def names(self, chosen: Ints | None = None) -> Iterator[list[str]]:
        """Like `soc[3,north]`, in pieces. `chosen` counts from `start`, and is by default all."""
        elements = self.elements(chosen)
        if not self.dimensions:
            yield [self.name] * len(elements)
            return
        spelled = [np.array(dimension.spelled(), object) for dimension in self.dimensions]
        for first in range(0, len(elements), NAMES_AT_A_TIME):
            places = np.unravel_index(elements[first : first + NAMES_AT_A_TIME], self.shape)
            texts = spelled[0][places[0]]
            for labels, place in zip(spelled[1:], places[1:], strict=True):
                texts = texts + "," + labels[place]
            yield (f"{self.name}[" + texts + "]").tolist()
