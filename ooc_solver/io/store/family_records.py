"""A store's families: records in the root's attributes, with labels and masks in the array `families`."""

import json
import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ooc_solver.io.store.pool import JsonEntry, PoolWriter, Span, root_entry
from ooc_solver.model.families import Dimension, Family
from ooc_solver.model.names import Names
from ooc_storage import ArrayReader, Draft, Group

_TEXT = "text"
_TYPES = re.compile(r"\|[biu]1|<[iu][248]|<f[248]|<[Mm]8\[(Y|M|W|D|h|m|s|ms|us|ns)\]")
_MOST_DIMENSIONS = 32


def write_families(draft: Draft, distinct: Iterable[Names]) -> tuple[dict[Names, int], dict[str, Any]]:
    """The number of the list of each that has families, and what the root's attributes gain."""
    indexed = [names for names in distinct if names.families]
    if not indexed:
        return {}, {}
    writer = _FamilyWriter(draft)
    numbers = {names: writer.add(names.families) for names in indexed}
    return numbers, {"families": writer.close()}


class _FamilyWriter:
    """Records are numbered by their JSON text, so equal ones are stored once."""

    def __init__(self, draft: Draft) -> None:
        self._pool = PoolWriter(draft.place("families"), np.uint8)
        self._dimensions: dict[str, int] = {}
        self._lists: dict[str, int] = {}
        self._numbers: dict[Dimension, int] = {}

    def add(self, families: Iterable[Family]) -> int:
        record = {"members": [self._family(family) for family in families]}
        return self._lists.setdefault(json.dumps(record), len(self._lists))

    def close(self) -> dict[str, Any]:
        self._pool.close()
        return {"dimensions": [*map(json.loads, self._dimensions)], "lists": [*map(json.loads, self._lists)]}

    def _family(self, family: Family) -> dict[str, Any]:
        dimensions = [self._dimension(dimension) for dimension in family.dimensions]
        record = {"name": family.name, "start": int(family.start), "dimensions": dimensions}
        if family.mask is not None:
            record["mask"] = self._pool.add(np.packbits(family.mask))
        return record

    def _dimension(self, dimension: Dimension) -> int:
        if dimension not in self._numbers:
            levels = [{"name": str(name), **self._labels(own)} for name, own in dimension.levels.items()]
            record = {"name": str(dimension.name), "count": len(dimension), "levels": levels}
            if dimension.spelling is not None:
                record["spelling"] = self._labels(dimension.spelling)
            self._numbers[dimension] = self._dimensions.setdefault(json.dumps(record), len(self._dimensions))
        return self._numbers[dimension]

    def _labels(self, labels: NDArray[Any]) -> dict[str, Any]:
        if _TYPES.fullmatch(labels.dtype.str):
            kind, data = labels.dtype.str, labels.tobytes()
        else:
            kind, data = _TEXT, Names.SEPARATOR.join(map(str, labels.tolist())).encode()
        return {"type": kind, "labels": self._pool.add(np.frombuffer(data, np.uint8))}


class StoredFamilies:
    """Read and checked on request, as the names are."""

    def __init__(self, group: Group) -> None:
        self._entry = root_entry(group).child("families")
        self._pool: ArrayReader = group.array("families", np.uint8, (None,))
        self._records = self._entry.children("dimensions")
        self.lists = self._entry.children("lists")
        self._dimensions: dict[int, Dimension] = {}

    def read(self, number: int, count: int) -> list[Family]:
        """The families of a list, which must lie within the first `count` columns or rows."""
        families: list[Family] = []
        for entry in self.lists[number].children("members"):
            family = self._family(entry)
            is_in_order = not families or families[-1].stop <= family.start
            entry.require(is_in_order and family.stop <= count, "is out of range")
            families.append(family)
        return families

    def _family(self, entry: JsonEntry) -> Family:
        numbers = entry.get("dimensions", list)
        are_known = all(type(number) is int and 0 <= number < len(self._records) for number in numbers)
        entry.require(are_known and len(numbers) <= _MOST_DIMENSIONS, "has a dimension out of range")
        dimensions, mask = tuple(map(self._dimension, numbers)), None
        if "mask" in entry:
            (start, stop), size = self._span(entry, "mask"), math.prod(map(len, dimensions))
            entry.require(stop - start == (size + 7) // 8, "has a mask of the wrong length")
            mask = np.unpackbits(self._pool.read(start, stop), count=size).view(bool)
        return Family(entry.get("name", str), dimensions, entry.count("start"), mask)

    def _dimension(self, number: int) -> Dimension:
        if number not in self._dimensions:
            entry = self._records[number]
            count, listed = entry.count("count"), entry.children("levels")
            levels = {level.get("name", str): self._labels(level, count) for level in listed}
            entry.require(0 < len(levels) == len(listed), "has no level, or one twice")
            spelling = None
            if "spelling" in entry:
                spelling = self._labels(entry.child("spelling"), count)
                entry.require(spelling.dtype == object, "has a spelling that is not text")
            self._dimensions[number] = Dimension(entry.get("name", str), levels, spelling)
        return self._dimensions[number]

    def _labels(self, entry: JsonEntry, count: int) -> NDArray[Any]:
        kind, data = entry.get("type", str), self._pool.read(*self._span(entry, "labels"))
        fault = f"does not have {count} labels"
        if kind != _TEXT:
            entry.require(_TYPES.fullmatch(kind), "has no valid 'type'")
            entry.require(len(data) == count * np.dtype(kind).itemsize, fault)
            return data.view(kind)
        try:
            texts = data.tobytes().decode().split(Names.SEPARATOR) if count else []
        except UnicodeDecodeError:
            texts = []
        entry.require(len(texts) == count, fault)
        return np.array(texts, object)

    def _span(self, entry: JsonEntry, key: str) -> Span:
        return entry.span(key, len(self._pool))
