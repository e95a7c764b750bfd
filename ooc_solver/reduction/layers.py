"""The numbers that differ among the nodes of a stage, lined up by name over the stage's classes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.classes import FIELDS
from ooc_solver.model.extents import as_bounds
from ooc_solver.model.names import Names
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import Segment

# A class that lacks a row has one with no limits. Whatever else it lacks is zero.
_ABSENT = {"row_lower": -np.inf, "row_upper": np.inf}
_BOUNDS = (("lower", "upper"), ("row_lower", "row_upper"))


def layer_classes(problem: Problem) -> list[list[int]]:
    """The classes of each layer: the strategic nodes of a stage, or the operational ones at one depth."""
    depths, layers = [0] * len(problem.classes), dict[tuple[int, int], list[int]]()
    for class_index, own in enumerate(problem.classes):
        if problem.is_operational[class_index]:
            depths[class_index] = depths[own.parent] + 1
        if own.count:
            layers.setdefault((problem.stages[class_index], depths[class_index]), []).append(class_index)
    return list(layers.values())


class _Placement(NamedTuple):
    """Where one field of one class lies among a layer's entries."""

    certain: Ints  # the entries that all nodes of the class agree in
    values: Floats  # theirs
    varying: Ints  # the entry of each column of the field's table


class LayerEntries:
    """Has `width` entries. `pairs` are the entries of both bounds of a column or row, lower ones first."""

    def __init__(self, problem: Problem, class_indices: Sequence[int]) -> None:
        self._problem, self.class_indices = problem, class_indices
        self._placements: dict[int, dict[str, _Placement]] = {k: {} for k in class_indices}
        self._spans: dict[str, slice] = {}
        self.width = 0
        lines = _SharedNumbering(problem, class_indices) if len(class_indices) > 1 else None
        keys = {name: self._add_field(name, lines) for name in FIELDS}
        pairs = []
        for low, high in _BOUNDS:
            _, lower, upper = np.intersect1d(keys[low], keys[high], return_indices=True)
            pairs.append([self._spans[low].start + lower, self._spans[high].start + upper])
        self.pairs = np.hstack(pairs)

    def _add_field(self, name: str, lines: "_SharedNumbering | None") -> Ints:
        """Gives the keys of the field's entries, in ascending order."""
        fields = [self._problem.classes[k].fields[name] for k in self.class_indices]
        start = self.width
        if lines is None:
            chosen = fields[0].varying
            placements = [_Placement(chosen[:0], np.zeros(0), start + np.arange(len(chosen)))]
        else:
            keys = [lines.keys(k, name) for k in self.class_indices]
            chosen = _differing(keys, [field.base for field in fields], _ABSENT.get(name, 0.0))
            varying = (own[field.varying] for own, field in zip(keys, fields, strict=True))
            chosen = np.unique(np.concatenate([chosen, *varying]))
            placements = []
            for own, field in zip(keys, fields, strict=True):
                places, is_certain = start + chosen.searchsorted(own), np.isin(own, chosen)
                is_certain[field.varying] = False
                placements.append(
                    _Placement(places[is_certain], field.base[is_certain], places[field.varying])
                )
        for class_index, placement in zip(self.class_indices, placements, strict=True):
            if len(placement.certain) or len(placement.varying):
                self._placements[class_index][name] = placement
        self.width += len(chosen)
        self._spans[name] = slice(start, self.width)
        return chosen

    def values(self, segment: Segment) -> Floats:
        """A row of entries for each node. A bound that is absent is infinite."""
        problem, values = self._problem, np.zeros((segment.size, self.width))
        for name, absent in _ABSENT.items():
            values[:, self._spans[name]] = absent
        for name, placement in self._placements[segment.class_index].items():
            values[:, placement.certain] = placement.values
            if len(placement.varying):
                rows, index = np.unique(problem.variants(segment, name), return_inverse=True)
                values[:, placement.varying] = problem.table(segment.class_index, name, rows)[index]
        for span in (self._spans[name] for pair in _BOUNDS for name in pair):
            values[:, span] = as_bounds(values[:, span])
        return values


def _differing(keys: list[Ints], values: list[Floats], absent: float) -> Ints:
    """The keys whose value is not the same in all classes."""
    distinct, firsts, index, counts = np.unique(
        np.concatenate(keys), return_index=True, return_inverse=True, return_counts=True
    )
    joined = np.concatenate(values)
    usual = np.where(counts < len(keys), absent, joined[firsts])
    return distinct[np.unique(index[joined != usual[index]])]


class _SharedNumbering:
    """Numbers for the columns and rows of several classes, which are equal where the names are."""

    def __init__(self, problem: Problem, class_indices: Sequence[int]) -> None:
        self._classes = classes = problem.classes
        self._columns = _numbered({k: classes[k].columns for k in class_indices})
        self._rows = _numbered({k: classes[k].rows for k in class_indices})
        self._states = _numbered(
            {classes[k].parent: classes[classes[k].parent].columns for k in class_indices}
        )

    def keys(self, class_index: int, name: str) -> Ints:
        """One for each position of a field."""
        own, columns, rows = self._classes[class_index], self._columns[class_index], self._rows[class_index]
        if name == "W":
            return rows[own.W.rows] << 32 | columns[own.W.columns]
        if name == "T":
            return rows[own.T.rows] << 32 | self._states[own.parent][own.T.columns]
        if name == "Q":
            first, second = columns[own.Q.rows], columns[own.Q.columns]
            return np.maximum(first, second) << 32 | np.minimum(first, second)
        if name == "constant":
            return np.zeros(1, np.int64)
        return rows if name.startswith("row") else columns


def _numbered(names: dict[int, Names]) -> dict[int, Ints]:
    known: dict[str, int] = {}
    return {
        class_index: np.array([known.setdefault(name, len(known)) for name in own.to_list()], np.int64)
        for class_index, own in names.items()
    }
