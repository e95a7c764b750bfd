"""Write each bound, row and cost of the scenarios into the classes of the first stage that knows it."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.assembly.parts import Part
from ooc_solver.assembly.scalars import BOUNDS, LIMITS, TermList
from ooc_solver.assembly.terms import NONE, SHIFT
from ooc_solver.io.pyomo.nodes import Layout


class PartsWriter:
    """`stages` and `values` have, for each of `keys`, the stage that reveals the number, and one value.

    `revealed` lists, for each part, the numbers that are its random values.
    """

    def __init__(self, classes: Sequence[Layout], keys: list[Any], stages: Ints, values: Floats) -> None:
        self._classes, self._keys = classes, keys
        self._stages = dict(zip(keys, stages.tolist(), strict=True))
        self._values = dict(zip(keys, values.tolist(), strict=True))
        self._last = max(layout.stage for layout in classes)
        self._columns = [list(layout.columns) for layout in classes]
        self._ids: dict[Hashable, int] = {}
        for owner, own in (key[1] for key in keys if key[0] == "lower"):
            is_leaf = classes[owner].stage == self._last
            self._ids[owner, own] = (owner << SHIFT) + (len(self._columns[owner]) if is_leaf else own)
            self._columns[owner] += [own] * is_leaf
        self._row_stages: dict[str, int] = defaultdict(int)
        for key in keys:
            if key[0] in (*LIMITS, "body"):
                self._row_stages[key[1]] = max(self._row_stages[key[1]], self._needed(key, key[2:]))
        products = (key for key in keys if key[0] == "objective" and len(key) == 3)
        self._is_joined = any(self._needed(key, key[1:]) > classes[key[1][0]].stage for key in products)
        self.parts: list[Part] = []
        self.revealed: list[Ints] = []
        self._randoms: list[dict[Any, int]] = []  # of each part, by key
        for layout in classes:
            self._write_part(layout, stages)

    def _write_part(self, layout: Layout, stages: Ints) -> None:
        part, numbers = Part(len(self.parts), layout.name, layout.parent), np.array(sorted(layout.numbers))
        revealed = numbers[(stages[numbers] == layout.stage) & (layout.stage > 0)]
        ids = part.add_randoms(list(map(str, revealed))).tolist()
        self.parts.append(part)
        self.revealed.append(revealed)
        self._randoms.append({self._keys[at]: own for at, own in zip(revealed.tolist(), ids, strict=True)})
        keys, terms, rows = [self._keys[at] for at in numbers.tolist()], TermList(), list[str]()
        self._write_bounds(layout.stage, [key[1] for key in keys if key[0] == "lower"], terms, rows)
        self._write_rows(layout.stage, [key for key in keys if key[0] in (*LIMITS, "body")], terms, rows)
        self._write_objective(layout.stage, [key for key in keys if key[0] == "objective"], terms)
        terms.fill(part, self._columns[part.number], rows)

    def _number(self, key: Any) -> tuple[float, int]:
        """The value, and the random value that stands for it in the latest part, if there is one."""
        owner = len(self.parts) - 1
        while self._classes[owner].stage > self._stages[key]:
            owner = self._classes[owner].parent
        return self._values[key], self._randoms[owner].get(key, NONE)

    def _needed(self, key: Any, columns: Iterable[Any]) -> int:
        return max([self._stages[key], *(self._classes[owner].stage for owner, _ in columns)])

    def _write_bounds(self, stage: int, columns: list[Any], terms: TermList, rows: list[str]) -> None:
        """A bound that the scenarios of a node differ on holds in each of them, as a row."""
        for column in columns:
            owner, at = divmod(self._ids[column], 1 << SHIFT)
            first = self._classes[owner].stage
            is_row = first < stage == max(self._stages[field, column] for field in BOUNDS)
            for field, open_end in zip(BOUNDS, (-math.inf, math.inf), strict=True):
                is_known = self._stages[field, column] <= first
                if first == stage:
                    terms.add(field, at, (), *(self._number((field, column)) if is_known else (open_end,)))
                elif is_row:
                    limit = (open_end,) if is_known else self._number((field, column))
                    terms.add(f"row_{field}", len(rows), (), *limit)
            if is_row:
                terms.add("body", len(rows), [self._ids[column]], 1.0)
                rows.append(f"bounds of {self._columns[owner][at]}")

    def _write_rows(self, stage: int, keys: list[Any], terms: TermList, rows: list[str]) -> None:
        places: dict[str, int] = {}
        for key in keys:
            field, row, *columns = key
            if self._row_stages[row] == stage:
                at = places.setdefault(row, len(rows) + len(places))
                terms.add(field, at, [self._ids[column] for column in columns], *self._number(key))
        rows += places

    def _write_objective(self, stage: int, keys: list[Any], terms: TermList) -> None:
        """Products that join stages stay together in the leaves, since a part of them need not be convex."""
        for key in keys:
            if stage == (self._last if self._is_joined and len(key) == 3 else self._needed(key, key[1:])):
                terms.add("objective", 0, [self._ids[column] for column in key[1:]], *self._number(key))
