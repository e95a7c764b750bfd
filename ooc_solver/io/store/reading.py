"""Open a stored problem. Compiled kernels trust every index, so each is checked on its way in."""

from functools import partial
from typing import Any

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.io.store.outline import Outline
from ooc_solver.io.store.pool import JsonEntry, Span, class_entries, root_entry
from ooc_solver.model.classes import FIELDS, Field, Names, NodeClass, Pattern
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.runtime.budget import ClassCounts, Counts, OverBudget, current_budget
from ooc_storage import ArrayReader, Format, Group, Location, Place, StorageError, locate

PROBLEM = Format("ooc-solver problem", version=2, noun="problem store", landmark="indices")
# Version 2 adds integer columns. A store without any keeps version 1, which release 0.1.0 reads.
CONTINUOUS_VERSION = 1

# Python's own cost of a class's objects and of an open array.
_CLASS_BYTES = 6144
_ARRAY_BYTES = 6144
_ZARR_BYTES = 2**22  # its threads, and what the allocator keeps for them
_OPENED_AHEAD = 16  # fields


def open_problem(path: Location | Place) -> "StoredProblem":
    """Open a problem store.

    Args:
        path: The store's path or URL.

    Returns:
        The problem. What its classes share is read now; nodes, tables and names are read on request.
    """
    return StoredProblem(Group(locate(path), PROBLEM))


def _reopen(location: str, fingerprint: str) -> "StoredProblem":
    problem = open_problem(location)
    _check_same(location, problem.fingerprint, fingerprint)
    return problem


def _check_same(location: str, found: str, fingerprint: str) -> None:
    if found != fingerprint:
        raise StorageError(f"{location} holds another problem here than where the solve began")


class _StoreAddress:
    """Unpickles as the problem's outline, which is opened once for all of its names."""

    def __init__(self, location: str, fingerprint: str) -> None:
        self._arguments = location, fingerprint

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen_outline, self._arguments


def _reopen_outline(location: str, fingerprint: str) -> Outline:
    group = Group(locate(location), PROBLEM)
    _check_same(location, root_entry(group).get("fingerprint", str), fingerprint)
    return _pickled_by_address(Outline(group), _StoreAddress(location, fingerprint))


def _pickled_by_address(outline: Outline, address: _StoreAddress) -> Outline:
    """The classes of a transformed problem hold the stored names, and are pickled with them."""
    for class_index, own in enumerate(outline.classes):
        for lines in ("columns", "rows"):
            getattr(own, lines).origin = _names_in, (address, class_index, lines)
    return outline


def _names_in(outline: Outline, class_index: int, lines: str) -> Names:
    return getattr(outline.classes[class_index], lines)


class StoredProblem(Problem):
    """`traffic` counts what has been read."""

    def __init__(self, group: Group) -> None:
        root = root_entry(group)
        group.expect(["indices", "values"])
        self._outline, self._place = Outline(group), group.folder
        _claim_memory(group, self._outline)
        shared = _PooledClasses(group, self._outline)
        classes = [shared.node_class(index, entry) for index, entry in enumerate(class_entries(group))]
        super().__init__(root.get("name", str), classes, root.get("maximize", bool))
        self.fingerprint: str = root.get("fingerprint", str)
        _pickled_by_address(self._outline, _StoreAddress(str(self._place), self.fingerprint))
        self.traffic = group.folder.traffic
        self._variants: dict[tuple[int, str], ArrayReader] = {}
        self._tables: dict[tuple[int, str], ArrayReader] = {}
        varying = [(at, name) for at, c in enumerate(classes) for name in FIELDS if c.fields[name].varies]
        for done, (class_index, name) in enumerate(varying):
            coming = varying[done : done + _OPENED_AHEAD]
            group.expect(f"classes/{k}/{n}_{part}" for k, n in coming for part in ("variants", "table"))
            self._open_field(group, class_index, name, classes[class_index].fields[name])
        arrays = [*self._outline.arrays, *self._variants.values(), *self._tables.values()]
        cached = min(group.cache.limit, sum(array.cacheable_bytes for array in arrays))
        loading = 2 * max(array.chunk_bytes for array in arrays if array.chunks)  # as stored and as decoded
        objects = _ZARR_BYTES + _CLASS_BYTES * len(classes) + _ARRAY_BYTES * len(arrays)
        self._resident = shared.nbytes + cached + loading + objects
        group.attributes.clear()  # large when the classes are many

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, (str(self._place), self.fingerprint)

    @property
    def bytes_read(self) -> int:
        return self.traffic.bytes_read

    @property
    def place(self) -> Place:
        return self._place

    def parents(self, segment: Segment) -> Ints:
        return self._outline.parents(segment)

    def probabilities(self, segment: Segment) -> Floats:
        return self._outline.probabilities(segment)

    def variants(self, segment: Segment, field: str) -> Ints:
        return self._variants[segment.class_index, field].read(segment.start, segment.stop)

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        return self._tables[class_index, field].take(rows)

    def labels(self, segment: Segment) -> list[str] | None:
        return self._outline.labels(segment)

    def first_child(self, class_index: int, parent: int) -> int:
        return self._outline.first_child(class_index, parent)

    @property
    def resident_bytes(self) -> int:
        return self._resident

    def _open_field(self, group: Group, class_index: int, name: str, field: Field) -> None:
        prefix, count = f"classes/{class_index}/{name}", self.classes[class_index].count
        check = partial(_check_variants, field.variants)
        self._variants[class_index, name] = group.array(f"{prefix}_variants", np.int64, (count,), check)
        shape = (field.variants, len(field.varying))
        self._tables[class_index, name] = group.array(f"{prefix}_table", np.float64, shape)


def _claim_memory(group: Group, outline: Outline) -> None:
    """Before the pools are read. They are then held, and their patterns checked."""
    indices, values = group.array("indices", np.int32, (None,)), group.array("values", np.float64, (None,))
    classes = []
    for entry, own in zip(class_entries(group), outline.classes, strict=True):
        spans = [entry.child("patterns").child(name).span("rows", len(indices)) for name in "WTQ"]
        classes.append(
            ClassCounts(sum(stop - start for start, stop in spans), len(own.columns), len(own.rows))
        )
    counts, budget = Counts(classes), current_budget()
    resident = 4 * len(indices) + 8 * len(values) + 2 * _CLASS_BYTES * len(classes)
    reading = resident + 6 * max(own.entries for own in classes)
    try:
        budget.claim("store", reading)
    except OverBudget:
        raise budget.refusal(str(group.folder), reading, resident, counts) from None


class _PooledClasses:
    """Builds classes from views of the two pools, with one object for each distinct pattern and field."""

    def __init__(self, group: Group, outline: Outline) -> None:
        self._outlines = outline.classes
        self._indices = group.array("indices", np.int32, (None,)).read_all()
        self._values = group.array("values", np.float64, (None,)).read_all()
        self.nbytes = self._indices.nbytes + self._values.nbytes
        self._patterns: dict[tuple[Span, Span], Pattern] = {}
        self._fields: dict[tuple[Span, Span, int], Field] = {}
        self._checked: set[tuple[Pattern, int, int, bool]] = set()

    def node_class(self, class_index: int, entry: JsonEntry) -> NodeClass:
        outline = self._outlines[class_index]
        columns, rows = len(outline.columns), len(outline.rows)
        states = len(self._outlines[outline.parent].columns) if class_index else 0
        patterns, fields = entry.child("patterns"), entry.child("fields")
        W = self._pattern(patterns.child("W"), rows, columns)
        T = self._pattern(patterns.child("T"), rows, states)
        Q = self._pattern(patterns.child("Q"), columns, columns, lower=True)
        lengths = {"cost": columns, "lower": columns, "upper": columns, "row_lower": rows, "row_upper": rows}
        lengths |= {"W": len(W), "T": len(T), "Q": len(Q), "constant": 1}
        vectors = {name: self._field(fields.child(name), lengths[name]) for name in FIELDS}
        summed = Pattern()
        if "summed" in patterns:
            summed = self._pattern(patterns.child("summed"), len(self._outlines[0].rows), columns)
        integers = self._indices[
            slice(*entry.span("integers", len(self._indices))) if "integers" in entry else slice(0)
        ]
        is_valid = _within(integers, 0 if class_index else columns) and (np.diff(integers) > 0).all()
        entry.require(is_valid, "has integer columns that are unsorted, out of range or not the root's")
        return NodeClass(**vars(outline), W=W, T=T, Q=Q, fields=vectors, summed=summed, integers=integers)

    def _pattern(self, entry: JsonEntry, rows: int, columns: int, lower: bool = False) -> Pattern:
        key = entry.span("rows", len(self._indices)), entry.span("columns", len(self._indices))
        if key not in self._patterns:
            self._patterns[key] = Pattern(self._indices[slice(*key[0])], self._indices[slice(*key[1])])
        pattern = self._patterns[key]
        if (pattern, rows, columns, lower) not in self._checked:
            i, j = pattern.rows, pattern.columns
            entry.require(len(i) == len(j), "has unequal numbers of rows and columns")
            entry.require(_within(i, rows) and _within(j, columns), "has an entry out of range")
            ascends = (j[1:] > j[:-1]) | ((j[1:] == j[:-1]) & (i[1:] > i[:-1]))
            entry.require(ascends.all(), "is not sorted")
            entry.require(not lower or (i >= j).all(), "has an entry above the diagonal")
            self._checked.add((pattern, rows, columns, lower))
        return pattern

    def _field(self, entry: JsonEntry, length: int) -> Field:
        base, varying = entry.span("base", len(self._values)), entry.span("varying", len(self._indices))
        entry.require(base[1] - base[0] == length, f"does not have {length} values")
        key = base, varying, entry.count("variants")
        if key not in self._fields:
            positions = self._indices[slice(*varying)]
            if len(positions):
                entry.require(_within(positions, length), "has a varying position out of range")
                entry.require((positions[1:] > positions[:-1]).all(), "has unsorted varying positions")
            self._fields[key] = Field(self._values[slice(*base)], positions, key[2])
        return self._fields[key]


def _within(indices: Ints, limit: int) -> bool:
    return not len(indices) or bool(indices.min() >= 0 and indices.max() < limit)


def _check_variants(limit: int, first: int, variants: Ints) -> str | None:
    return None if _within(variants, limit) else "a variant is out of range"
