"""Many vectors in one flat array, so that files do not multiply with classes."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ooc_storage import ArrayWriter, Group, Place, is_count

Span = tuple[int, int]  # start and stop


class PoolWriter:
    """Equal vectors are stored once, and get the same span."""

    def __init__(self, folder: Place, dtype: DTypeLike) -> None:
        self._dtype = np.dtype(dtype)
        self._array = ArrayWriter(folder, dtype, compressed=True)
        self._spans: dict[bytes, Span] = {}

    def add(self, vector: NDArray[Any]) -> Span:
        if not len(vector):
            return 0, 0
        vector = np.ascontiguousarray(vector, self._dtype)
        key = hashlib.sha256(vector.data).digest()
        if key not in self._spans:
            self._spans[key] = self._array.written, self._array.written + len(vector)
            self._array.append(vector)
        return self._spans[key]

    def close(self) -> None:
        self._array.close()


class JsonEntry:
    """A JSON object in a store's attributes. Every value is checked as it is read."""

    def __init__(self, group: Group, label: str, content: Any) -> None:
        self._group = group
        self._label = label
        self.require(isinstance(content, dict), "is not a JSON object")
        self._content = content

    def __contains__(self, key: str) -> bool:
        return key in self._content

    def require(self, holds: object, fault: str) -> None:
        if not holds:
            raise self._group.damage(f"{self._label} {fault}")

    def get(self, key: str, kind: type) -> Any:
        value = self._content.get(key)
        self.require(type(value) is kind, f"has no valid {key!r}")
        return value

    def count(self, key: str) -> int:
        value = self._content.get(key)
        self.require(is_count(value), f"has no valid {key!r}")
        return int(value)

    def span(self, key: str, limit: int) -> Span:
        span = self.get(key, list)
        valid = len(span) == 2 and is_count(span[0]) and is_count(span[1]) and span[0] <= span[1] <= limit
        self.require(valid, f"has {key!r} out of range")
        return span[0], span[1]

    def child(self, key: str) -> "JsonEntry":
        return JsonEntry(self._group, f"{key} of {self._label}", self._content.get(key))

    def children(self, key: str) -> list["JsonEntry"]:
        listed = enumerate(self.get(key, list))
        return [JsonEntry(self._group, f"{key}[{at}] of {self._label}", content) for at, content in listed]


def root_entry(group: Group) -> JsonEntry:
    return JsonEntry(group, "the root", group.attributes)


def class_entries(group: Group) -> list[JsonEntry]:
    root = root_entry(group)
    classes = root.get("classes", list)
    root.require(classes, "lists no class")
    return [JsonEntry(group, f"class {index}", content) for index, content in enumerate(classes)]
