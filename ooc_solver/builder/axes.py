"""The indexes of variables and expressions: their labels, and how two arrays are lined up."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from numbers import Integral
from typing import Any, Literal

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.errors import InputError
from ooc_solver.model.naming import suggestion

Index = int | Iterable[Hashable]


@dataclass(frozen=True, eq=False)
class Axis:
    """One index of an expression. Its origin decides which other axes it can be combined with.

    A declared axis needs the same labels. A selection may also be matched by position, as in x[1:] - x[:-1].
    The axis of a plain array has no labels, and is broadcast as in NumPy.
    """

    labels: tuple[Hashable, ...]
    origin: Literal["declared", "selected", "plain"] = "declared"
    whole: tuple[Hashable, ...] | None = None  # the declared labels that it was selected from
    is_inserted: bool = False  # by x[:, None], which asks for NumPy's rule until the axis has labels
    name: str | None = None  # of a pandas Index
    level_names: tuple[str | None, ...] = ()  # of a MultiIndex
    is_movable: bool = False  # the rows of a labelled matrix, which take the order of what they meet

    @classmethod
    def of(cls, index: Index) -> "Axis":
        if isinstance(index, Integral) and not isinstance(index, bool):
            if int(index) < 1:
                raise InputError(
                    f"an index cannot have {index} elements; bounds are given as lower= and upper="
                )
            return cls(tuple(range(int(index))))
        if isinstance(index, str | set | frozenset) or not isinstance(index, Iterable):
            raise InputError(f"an index is a count or a list of labels in a fixed order, not {index!r:.60}")
        labels = tuple(label.item() if isinstance(label, np.generic) else label for label in index)
        for label in (label for label in labels if not is_hashable(label)):
            raise InputError(f"a label is a name, a number or a tuple, not {label!r:.60}")
        for label, count in Counter(map(spelled, labels)).most_common(1):
            if count > 1:
                raise InputError(f"the label {label!r} is in an index twice")
        if not hasattr(index, "nlevels"):
            return cls(labels)
        names = tuple(None if name is None else str(name) for name in getattr(index, "names", [None]))
        return cls(labels, level_names=names) if len(names) > 1 else cls(labels, name=names[0])

    @classmethod
    def plain(cls, length: int, is_inserted: bool = False) -> "Axis":
        return cls(tuple(range(length)), "plain", is_inserted=is_inserted)

    def __len__(self) -> int:
        return len(self.labels)

    def __str__(self) -> str:
        if self.origin == "plain":
            return f"{len(self)} values"
        return "[" + ", ".join([*map(spelled, self.labels[:3]), *["..."] * (len(self) > 3)]) + "]"

    @property
    def is_broadcast(self) -> bool:
        return self.origin == "plain" and len(self) == 1

    @cached_property
    def positions(self) -> dict[Hashable, int]:
        return {label: position for position, label in enumerate(self.labels)}

    @cached_property
    def texts(self) -> tuple[str, ...]:
        """Each label as it stands in a name."""
        return tuple(map(spelled, self.labels))

    @property
    def is_named(self) -> bool:
        return self.name is not None or any(self.level_names)

    def at(self, positions: Ints) -> "Axis":
        """A selection of its labels."""
        labels = tuple(self.labels[position] for position in positions)
        return Axis(labels, "selected", self.source, name=self.name, level_names=self.level_names)

    @cached_property
    def has_numbers(self) -> bool:
        return self.labels != tuple(range(len(self))) and any(isinstance(n, Integral) for n in self.labels)

    def find(self, key: Any) -> int:
        """A label's position. An integer is a position, unless it could be taken for a label."""
        if isinstance(key, Hashable) and key in self.positions:
            return self.positions[key]
        if isinstance(key, Integral) and -len(self) <= int(key) < len(self) and not self.has_numbers:
            return int(key) % len(self)
        is_number = isinstance(key, Integral) and self.has_numbers
        hint = ", whose integers are labels" if is_number else suggestion(key, map(str, self.labels))
        raise InputError(f"{key!r:.60} is not in the index {self}{hint}")

    def is_like(self, other: "Axis") -> bool:
        return "plain" not in (self.origin, other.origin) and self.labels == other.labels

    @property
    def source(self) -> tuple[Hashable, ...]:
        return self.labels if self.whole is None else self.whole

    def is_related(self, other: "Axis") -> bool:
        return "plain" not in (self.origin, other.origin) and self.source == other.source

    def fits(self, other: "Axis") -> bool:
        """Whether two axes can be combined. A reordered axis cannot: labels and positions would disagree."""
        origins = {self.origin, other.origin}
        is_reordered = origins == {"declared", "selected"} and set(self.labels) == set(other.labels)
        is_strict = origins == {"declared"} or is_reordered
        by_position = len(self) == len(other) and not is_strict
        return by_position or self.is_like(other) or self.is_broadcast or other.is_broadcast


Axes = tuple[Axis, ...]


def is_hashable(key: Any) -> bool:
    return all(map(is_hashable, key)) if isinstance(key, tuple) else isinstance(key, Hashable)


def shape_of(axes: Axes) -> tuple[int, ...]:
    return tuple(map(len, axes))


def numbering(axes: Axes) -> Ints:
    return np.arange(math.prod(shape_of(axes))).reshape(shape_of(axes))


def describe(axes: Axes) -> str:
    return " x ".join(map(str, axes)) or "no index"


def element_names(stem: str, axes: Axes) -> list[str]:
    if not axes:
        return [stem]
    return [f"{stem}[{','.join(index)}]" for index in product(*(axis.texts for axis in axes))]


def spelled(label: Any) -> str:
    return ",".join(map(spelled, label)) if isinstance(label, tuple) else str(label)


def align(left: Axes, right: Axes, may_grow: bool) -> tuple[Axes, Ints, Ints]:
    """The axes of a result, and for each of its elements that of either operand.

    With `may_grow`, as in a product, declared axes that only one of them has are all kept.
    """
    if len(right) > len(left):
        axes, of_right, of_left = align(right, left, may_grow)
        return axes, of_left, of_right
    result, places = list(left), list[int]()
    by_position = any(axis.is_inserted for axis in (*left, *right))
    for number, axis in enumerate(right):
        beneath = len(left) - len(right) + number
        place = beneath if by_position else _place(axis, left, beneath, places, len(left) == len(right))
        if place is not None and not axis.fits(left[place]):
            raise InputError(f"the indexes {describe(left)} and {describe(right)} do not match")
        if place is None:
            is_new = all(a.origin == "declared" and set(a.labels).isdisjoint(axis.labels) for a in left)
            is_shared = any(a.is_like(b) for a in left for b in right)
            if not (may_grow and axis.origin == "declared" and (is_new or is_shared)):
                raise InputError(f"the indexes {describe(left)} and {describe(right)} do not match")
            place = len(result)
            result.append(axis)
        elif result[place].origin == axis.origin == "plain":
            length = len(axis if result[place].is_broadcast else result[place])
            result[place] = Axis.plain(length, axis.is_inserted or result[place].is_inserted)
        elif result[place].is_broadcast or (result[place].origin == "plain" and not axis.is_broadcast):
            result[place] = axis
        elif axis.is_like(own := result[place]):
            named = own if own.is_named else axis
            is_movable = own.is_movable and axis.is_movable
            if (own.is_named, own.is_movable) != (named.is_named, is_movable):
                result[place] = replace(
                    own, name=named.name, level_names=named.level_names, is_movable=is_movable
                )
        places.append(place)
    axes = tuple(result)
    return axes, _spread(left, list(range(len(left))), axes), _spread(right, places, axes)


def _place(axis: Axis, among: Axes, beneath: int, taken: list[int], has_as_many: bool) -> int | None:
    """The axis in `among` to pair with: by common declaration, else by equal labels, else as in NumPy."""
    free = [place for place in range(len(among)) if place not in taken]
    related = [place for place in free if axis.is_related(among[place])]
    if related:
        alike = [place for place in related if len(among[place]) == len(axis)] or related[:1]
    else:
        alike = [place for place in free if axis.is_like(among[place])]
    if len(alike) == 1:
        return alike[0]
    if alike and not (has_as_many and beneath in alike):
        if axis.name is not None and len(named := [p for p in alike if among[p].name == axis.name]) == 1:
            return named[0]
        raise InputError(
            f"the index {axis} fits more than one of {describe(among)}; "
            "write x[:, None] for the first, or x[None, :] for the last"
        )
    return beneath if beneath in free and axis.fits(among[beneath]) else None


def _spread(own: Axes, places: list[int], axes: Axes) -> Ints:
    shape = [1] * len(axes)
    for axis, place in zip(own, places, strict=True):
        shape[place] = len(axis)
    ordered = numbering(own).transpose(np.argsort(places).astype(int)).reshape(shape)
    return np.broadcast_to(ordered, shape_of(axes)).ravel()


def is_keyed(value: Any) -> bool:
    """A mapping, or an object of pandas with labels of its own."""
    if hasattr(value, "iloc"):
        return any(map(has_labels, value.axes))
    return isinstance(value, Mapping)


def has_labels(index: Any) -> bool:
    """Of a pandas Index: whether it does more than count."""
    return type(index).__name__ != "RangeIndex" or bool(index.start)


def plain_values(value: Any) -> Floats:
    try:
        values = np.asarray(value.toarray() if hasattr(value, "toarray") else value, float)
    except (TypeError, ValueError):
        values = None
    if isinstance(value, list | tuple) and any(hasattr(row, "iloc") and is_keyed(row) for row in value):
        raise InputError("the labels of a list of Series would be lost; give a DataFrame, or a dict of them")
    if values is None or value is None or isinstance(value, str):
        raise InputError(f"expected numbers, not {value!r:.60}")
    if np.isnan(values).any():
        raise InputError(f"there is a NaN in {value!r:.60}")
    return values


def values_on(value: Any, axes: Axes) -> Floats:
    """A number for each element, from a number, an array, or a mapping by the labels of some of the axes."""
    if hasattr(value, "numbers_on"):  # an expression, from `Model.data`
        return np.asarray(value.numbers_on(axes))
    values = _by_labels(value, axes) if is_keyed(value) else plain_values(value)
    try:
        return np.broadcast_to(values, shape_of(axes))
    except ValueError:
        raise InputError(f"values of shape {values.shape} do not fit {describe(axes)}") from None


def _by_labels(value: Any, axes: Axes) -> Floats:
    items = dict(value.stack().items() if hasattr(value, "columns") else value.items())
    if all(is_keyed(inner) and not hasattr(inner, "columns") for inner in items.values()):
        items = {(outer, key): item for outer, inner in items.items() for key, item in inner.items()}
    if not axes or not items:
        raise InputError(f"values by label do not fit {describe(axes)}")
    places, is_nested = _key_places(list(items), axes)
    keys = product(*(axes[place].labels for place in places)) if is_nested else axes[places[0]].labels
    try:
        chosen = [items[key] for key in keys]
    except KeyError as error:
        raise InputError(f"there is no value for the label {error.args[0]!r}") from None
    if any(map(is_keyed, chosen)):
        raise InputError("values by label are nested unevenly, or too deeply; use tuples as keys")
    if (values := plain_values(chosen)).ndim > 1:  # each label has an array over the axes that follow
        places += range(len(axes) - values.ndim + 1, len(axes))
    own = tuple(axes[place] for place in places)
    if len(set(places)) < len(places) or min(places) < 0 or values.size != numbering(own).size:
        raise InputError(f"the values by label do not fit {describe(axes)}")
    return values.ravel()[_spread(own, places, axes)].reshape(shape_of(axes))


def _key_places(keys: list[Any], axes: Axes) -> tuple[list[int], bool]:
    """The axis that the keys are labels of, or one for each part of the keys."""

    def candidates(labels: Iterable[Hashable], taken: list[int]) -> list[int]:
        known = set(labels)
        shares = [len(known & set(a.labels)) / max(len(a), 1) * (p not in taken) for p, a in enumerate(axes)]
        return [place for place, share in enumerate(shares) if 0 < share == max(shares)]

    if len(found := candidates(keys, [])) == 1:
        return found, False
    places: list[int] = []
    if not found and all(isinstance(key, tuple) and len(key) == len(keys[0]) for key in keys):
        for labels in zip(*keys, strict=True):
            found = candidates(labels, places)
            places += found[:1] if len(found) == 1 or len(keys[0]) == len(axes) else []
        if len(places) == len(keys[0]):
            return places, True
    fault = "fit more than one index" if found else "are not in any index"
    raise InputError(f"labels such as {keys[0]!r} {fault} of {describe(axes)}")
