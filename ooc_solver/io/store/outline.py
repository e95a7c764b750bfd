"""The shape of a tree and its names, which stored problems and results both hold."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, starmap
from typing import Any

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.io.store.family_records import StoredFamilies, write_families
from ooc_solver.io.store.name_text import StoredNames, read_names, write_names
from ooc_solver.io.store.pool import JsonEntry, class_entries, root_entry
from ooc_solver.model.classes import Names, NodeClass
from ooc_solver.model.families import Family
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import Segment, Tree
from ooc_storage import ArrayWriter, Draft, Group

# A walk of the tree keeps a chunk of every class in the cache, so these chunks are small.
NODE_CHUNK_BYTES = 2**18

_LABELS = 2**14  # written at a time
_MOST_NAMES = 2**31 - 1  # patterns are int32


@dataclass(frozen=True, eq=False)
class ClassOutline:
    """A `NodeClass` without its matrices and vectors."""

    name: str
    parent: int
    count: int
    columns: Names
    rows: Names
    group: str
    carried: int


class OutlineWriter:
    """Takes all nodes in the order of their numbers."""

    def __init__(self, draft: Draft, problem: Problem) -> None:
        self._draft, self._problem = draft, problem
        self._classes = problem.classes
        nodes = problem.first_nodes[-1]
        self._parents = node_array(draft, "parents", np.int64, nodes)
        self._probabilities = node_array(draft, "probabilities", np.float64, nodes)
        self._index = ArrayWriter(draft.place("parent_index"), np.int64)

    def add_nodes(self, parents: Ints, probabilities: Floats) -> None:
        step = self._parents.chunk_rows
        self._index.append(parents[-self._parents.written % step :: step])
        self._parents.append(parents)
        self._probabilities.append(probabilities)

    def close(self) -> dict[str, Any]:
        """Write the names, and return the root's attributes `classes` and, if there are any, `families`."""
        distinct = dict.fromkeys(names for c in self._classes for names in (c.columns, c.rows))
        spans = write_names(self._draft, distinct)
        entries: dict[Names, dict[str, Any]] = {
            names: {"count": len(names), "names": span} for names, span in spans.items()
        }
        numbers, families = write_families(self._draft, distinct)
        for names, number in numbers.items():
            entries[names]["families"] = number
        for array in (self._parents, self._probabilities, self._index):
            array.close()
        if self._problem.is_labelled:
            self._write_labels()
        return {"classes": [_class_entry(node_class, entries) for node_class in self._classes], **families}

    def _write_labels(self) -> None:
        problem, place = self._problem, self._draft.place("labels")
        text = ArrayWriter(place, np.uint8, compressed=True, chunk_bytes=NODE_CHUNK_BYTES)
        ends = node_array(self._draft, "label_ends", np.int64, problem.first_nodes[-1] + 1)
        ends.append(np.zeros(1, np.int64))
        for class_index in range(len(self._classes)):
            for segment in problem.whole(class_index).pieces(_LABELS):
                encoded = [label.encode(errors="replace") for label in problem.labels(segment) or ()]
                ends.append(text.written + np.cumsum(list(map(len, encoded))))
                text.append(np.frombuffer(b"".join(encoded), np.uint8))
        text.close()
        ends.close()


class Outline(Tree):
    """The part of a `Problem` that places nodes in the tree, read from a group."""

    classes: tuple[ClassOutline, ...]

    def __init__(self, group: Group) -> None:
        self._group = group
        group.expect(["names", "parents", "probabilities", "parent_index"])
        self._text = group.array("names", np.uint8, (None,))
        self._names: dict[tuple[Any, ...], Names] = {}
        self._families = StoredFamilies(group) if "families" in root_entry(group) else None
        self.classes = tuple(starmap(self._read_class, enumerate(class_entries(group))))
        self._parents = group.array("parents", np.int64, (self.first_nodes[-1],), self._check_parents)
        self._probabilities = group.array("probabilities", np.float64, (self.first_nodes[-1],))
        self._index = group.array("parent_index", np.int64, (self._parents.chunks,)).read_all()
        self._starts = np.array(self.first_nodes)
        self._parent_counts = np.array([1, *(self.classes[c.parent].count for c in self.classes[1:])])
        self._labels = []
        if root_entry(group).get("labelled", bool):
            ends = group.array("label_ends", np.int64, (self.first_nodes[-1] + 1,))
            self._labels = [group.array("labels", np.uint8, (None,)), ends]
        self.arrays = [self._text, self._parents, self._probabilities, *self._labels]

    def parents(self, segment: Segment) -> Ints:
        return self._parents.read(*self._numbers(segment))

    def probabilities(self, segment: Segment) -> Floats:
        return self._probabilities.read(*self._numbers(segment))

    def labels(self, segment: Segment) -> list[str] | None:
        if not self._labels:
            return None
        (text, index), (start, stop) = self._labels, self._numbers(segment)
        ends = index.read(start, stop + 1)
        if ends[0] < 0 or ends[-1] > len(text) or (np.diff(ends) < 0).any():
            raise index.damage(start, "a label is out of range")
        encoded = text.read(int(ends[0]), int(ends[-1])).tobytes()
        return [encoded[a:b].decode(errors="replace") for a, b in pairwise((ends - ends[0]).tolist())]

    @property
    def is_labelled(self) -> bool:
        return bool(self._labels)

    def first_child(self, class_index: int, parent: int) -> int:
        """Bisect the index of chunks, and then one chunk."""
        start, stop = self.first_nodes[class_index : class_index + 2]
        step = self._parents.chunk_rows
        if start == stop:
            return 0
        number = bisect_left(self._index, parent, start // step + 1, (stop - 1) // step + 1) - 1
        first = max(start, number * step)
        parents = self._parents.chunk(number)[first - number * step : stop - number * step]
        return first - start + int(parents.searchsorted(parent))

    def _numbers(self, segment: Segment) -> tuple[int, int]:
        class_index, start, stop = segment
        if not 0 <= start <= stop <= self.classes[class_index].count:
            raise IndexError(f"class {class_index} has no nodes {start} to {stop}")
        return self.first_nodes[class_index] + start, self.first_nodes[class_index] + stop

    def _check_parents(self, first: int, parents: Ints) -> str | None:
        number = first // self._parents.chunk_rows
        if parents[0] != self._index[number]:
            return "it disagrees with parent_index"
        # With the next chunk's first parent, the order is checked across chunks too.
        parents = np.append(parents, self._index[number + 1 : number + 2])
        sizes = np.diff(self._starts.clip(first, first + len(parents)))
        class_indices = np.repeat(np.arange(len(sizes)), sizes)
        if parents.min() < 0 or (parents >= self._parent_counts[class_indices]).any():
            return "a parent is out of range"
        if ((parents[1:] < parents[:-1]) & (class_indices[1:] == class_indices[:-1])).any():
            return "nodes are not sorted by parent"
        return None

    def _read_class(self, class_index: int, entry: JsonEntry) -> ClassOutline:
        parent, count, carried = entry.get("parent", int), entry.count("count"), entry.count("carried")
        entry.require(0 <= parent < class_index if class_index else parent == -1, "has a parent out of range")
        entry.require(class_index or count == 1, "must hold the root alone")
        columns, rows = (self._read_names(entry.child(key), carried) for key in ("columns", "rows"))
        entry.require(carried <= min(len(columns), len(rows)), "carries more columns than it has")
        name, group = entry.get("name", str), entry.get("group", str)
        return ClassOutline(name, parent, count, columns, rows, group, carried)

    def _read_names(self, entry: JsonEntry, carried: int) -> Names:
        count, span = entry.count("count"), entry.span("names", len(self._text))
        entry.require(count <= min(span[1] - span[0] + 1, _MOST_NAMES), "has too few names")
        key: tuple[Any, ...] = count, span
        families: Callable[[], Sequence[Family]] = tuple
        if "families" in entry:
            number, stored = entry.count("families"), self._families
            entry.require(stored is not None and number < len(stored.lists), "has 'families' out of range")
            assert stored is not None
            key, families = (*key, number, carried), partial(stored.read, number, count - carried)
        if key not in self._names:
            self._names[key] = StoredNames(count, partial(read_names, self._text, count, span), families)
        return self._names[key]


def node_array(draft: Draft, name: str, dtype: type, nodes: int) -> ArrayWriter:
    return ArrayWriter(draft.place(name), dtype, nodes, compressed=True, chunk_bytes=NODE_CHUNK_BYTES)


def outline_bytes(problem: Problem) -> int:
    """An estimate from counts alone, before compression, at 16 bytes a name."""
    names = {names for node_class in problem.classes for names in (node_class.columns, node_class.rows)}
    nodes = sum(int(node_class.count) for node_class in problem.classes)
    node_bytes = 40 if problem.is_labelled else 16
    return node_bytes * nodes + 16 * sum(map(len, names)) + 1024 * len(problem.classes) + 2**17


def _class_entry(node_class: NodeClass, entries: dict[Names, Any]) -> dict[str, Any]:
    return {
        "name": node_class.name,
        "group": node_class.group,
        "parent": int(node_class.parent),
        "count": int(node_class.count),
        "carried": int(node_class.carried),
        "columns": entries[node_class.columns],
        "rows": entries[node_class.rows],
    }
