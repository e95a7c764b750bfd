"""The indexes of chosen columns or rows: those of their families, or else what names like `x[a,b]` show."""

import re
from collections.abc import Container, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ooc_solver.arrays import Ints
from ooc_solver.model.families import Dimension, Family, default_name
from ooc_solver.model.names import Names

_INDEXED = r"(?s)^(?P<stem>.+)\[(?P<labels>[^\[\]]+)\]$"
_INTEGER = r"^(0|-?[1-9][0-9]{0,17})$"  # not 007, whose zeros would be lost
_LABEL = re.compile(r"'([^']*)'(?=,|$)|([^,]+)")  # Pyomo quotes a label that holds a comma
_MOST_DERIVED = 16  # indexes of a name


class Placed(NamedTuple):
    """Where some of the chosen lie along their dimensions. A place of -1 means that one lacks it."""

    which: Ints  # among the chosen
    dimensions: tuple[Dimension, ...]
    places: tuple[Ints, ...]


def by_family(names: Names, positions: Ints) -> Iterator[tuple[Family, Ints]]:
    """The families that hold any of the positions, and which of the positions those are."""
    order = np.argsort(positions, kind="stable")
    ascending = positions[order]
    for family in names.families:
        low, high = ascending.searchsorted([family.start, family.stop])
        if low < high:
            yield family, order[low:high]


def recorded(names: Names, positions: Ints) -> Iterator[Placed]:
    for family, which in by_family(names, positions):
        if family.dimensions:
            elements = family.elements(positions[which] - family.start)
            yield Placed(which, family.dimensions, np.unravel_index(elements, family.shape))


def derived(which: Ints, texts: pa.Array, is_whole: bool = False) -> Placed:
    """From names. With `is_whole`, all between the brackets is one label."""
    found = pc.extract_regex(texts, _INDEXED)
    is_indexed = found.is_valid()
    inner = found.filter(is_indexed).field("labels")
    lists = _split(inner)
    if is_whole or (pc.max(pc.list_value_length(lists)).as_py() or 0) > _MOST_DERIVED:
        lists = pa.ListArray.from_arrays(np.arange(len(inner) + 1, dtype=np.int32), inner)
    offsets = lists.offsets.to_numpy()
    lengths, dimensions, places = np.diff(offsets), [], []
    for number in range(lengths.max(initial=0)):
        has_it = lengths > number
        coded = lists.values.take(offsets[:-1][has_it] + number).dictionary_encode()
        labels = coded.dictionary
        if pc.all(pc.match_substring_regex(labels, _INTEGER)).as_py():
            labels = labels.cast(pa.int64())
        dimensions.append(Dimension.of(default_name(number), labels.to_numpy(zero_copy_only=False)))
        places.append(np.full(len(lengths), -1))
        places[-1][has_it] = coded.indices.to_numpy()
    return Placed(which[is_indexed.to_numpy(zero_copy_only=False)], tuple(dimensions), tuple(places))


def stems(texts: pa.Array) -> pa.Array:
    """Each name without its indexes."""
    return pc.replace_substring_regex(texts, _INDEXED, r"\1")


def _split(inner: pa.Array) -> pa.Array:
    if not pc.any(pc.match_substring_regex(inner, "(^|,)'")).as_py():
        return pc.split_pattern(inner, ",")
    lists = [[quoted or bare for quoted, bare in _LABEL.findall(text)] for text in inner.to_pylist()]
    return pa.array(lists, pa.list_(pa.string()))


def free_names(wanted: Iterable[str], reserved: Container[str]) -> list[str]:
    """Distinct names: `node_index` for a reserved `node`, and `bus_2` for a second `bus`."""
    names: list[str] = []
    for name in map(str, wanted):
        stem = free = f"{name}_index" if name.casefold() in reserved else name
        number = 1
        while free in names:
            number += 1
            free = f"{stem}_{number}"
        names.append(free)
    return names
