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
_MASK_BLOCK = 2**12


@dataclass(frozen=True, eq=False)
class Dimension:
    """One index. Its labels are numbers, datetime64 values or strings.

    `levels` has one array of labels under the dimension's own name, or several for a pandas MultiIndex.
    `spelling` has each label as it stands in a name, where that is not the usual text.
    """

    name: str
    levels: Mapping[str, NDArray[Any]]
    spelling: NDArray[np.object_] | None = None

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
        return self._spell(slice(None))

    def texts(self, places: Ints) -> list[str]:
        """Some of `spelled`. A long index is never spelled whole."""
        return self._spell(places) if len(self) > NAMES_AT_A_TIME else self._texts[places].tolist()

    @cached_property
    def places(self) -> dict[str, int]:
        """By spelled label."""
        return {text: place for place, text in enumerate(self.spelled())}

    def equals(self, other: "Dimension") -> bool:
        """In its names, and in the sort and the text of its labels, as a store keeps them."""
        if (self.name, list(self.levels), len(self)) != (other.name, list(other.levels), len(other)):
            return False
        for own, theirs in zip(self.levels.values(), other.levels.values(), strict=True):
            if own.dtype == theirs.dtype != object:
                if own.tobytes() != theirs.tobytes():
                    return False
            elif list(map(str, own.tolist())) != theirs.tolist():
                return False
        return np.array_equal(self.spelling, other.spelling)  # type: ignore[arg-type]

    @cached_property
    def _texts(self) -> NDArray[np.object_]:
        return np.array(self.spelled(), object)

    @cached_property
    def _units(self) -> list[str | None]:
        return list(map(_time_unit, self.levels.values()))

    def _spell(self, places: Ints | slice) -> list[str]:
        if self.spelling is not None:
            return self.spelling[places].tolist()
        pairs = zip(self.levels.values(), self._units, strict=True)
        levels = [spell_labels(labels[places], unit) for labels, unit in pairs]
        return list(map(",".join, zip(*levels, strict=True)))


def default_name(place: int) -> str:
    """Of an index that has none."""
    return f"index_{place}"


def spell_labels(labels: NDArray[Any], unit: str | None = None) -> list[str]:
    if labels.dtype.kind == "M":
        return np.datetime_as_string(labels, unit or _time_unit(labels)).tolist()  # type: ignore[arg-type]
    return list(map(str, labels.tolist()))


def _time_unit(labels: NDArray[Any]) -> str | None:
    """The coarsest that loses nothing."""
    if labels.dtype.kind != "M":
        return None
    return next((unit for unit in ("D", "m", "s") if (labels == labels.astype(f"M8[{unit}]")).all()), "ns")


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

    def position(self, name: str) -> int | None:
        """Of the column or row with this name, found without spelling any."""
        if not self.dimensions:
            return self.start if name == self.name and self.size else None
        if not (name.startswith(f"{self.name}[") and name.endswith("]")):
            return None
        for element in _elements_named(name[len(self.name) + 1 : -1].split(","), self.dimensions, 0):
            if self.mask is None:
                return self.start + element
            if self.mask[element]:
                block, within = divmod(element, _MASK_BLOCK)
                before = self._counts[block] + np.count_nonzero(self.mask[element - within : element])
                return self.start + int(before)
        return None

    @cached_property
    def _counts(self) -> Ints:
        """How many elements are present before each block of the mask."""
        assert self.mask is not None
        starts = range(0, len(self.mask), _MASK_BLOCK)
        return np.cumsum([0, *(np.count_nonzero(self.mask[at : at + _MASK_BLOCK]) for at in starts)])

    def names(self, chosen: Ints | None = None) -> Iterator[list[str]]:
        """Like `soc[3,north]`, in pieces. `chosen` counts from `start`, and is by default all."""
        elements = self.elements(chosen)
        if not self.dimensions:
            yield [self.name] * len(elements)
            return
        for first in range(0, len(elements), NAMES_AT_A_TIME):
            places = np.unravel_index(elements[first : first + NAMES_AT_A_TIME], self.shape)
            labels = [own.texts(place) for own, place in zip(self.dimensions, places, strict=True)]
            yield [f"{self.name}[{text}]" for text in map(",".join, zip(*labels, strict=True))]


def _elements_named(parts: list[str], dimensions: tuple[Dimension, ...], element: int) -> Iterator[int]:
    """A label may hold commas itself, so it may take several of the parts between commas."""
    first, rest = dimensions[0], dimensions[1:]
    for count in range(1, len(parts) - len(rest) + 1) if rest else [len(parts)]:
        if (place := first.places.get(",".join(parts[:count]))) is not None:
            inner = element * len(first) + place
            yield from _elements_named(parts[count:], rest, inner) if rest else [inner]
