"""A model as a dict of single numbers, which is how other tools hand it over."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from ooc_solver.assembly.parts import Part
from ooc_solver.assembly.terms import NONE, Monomials

# ("lower", column), ("upper", column), ("row_lower", row), ("row_upper", row), ("body", row, column),
# or "objective" with up to two columns.
Key = tuple[Hashable, ...]
Numbers = dict[Key, float]

BOUNDS, LIMITS = ("lower", "upper"), ("row_lower", "row_upper")


def absent(key: Key) -> float:
    """In a node that lacks it, a column is fixed at zero and a row has no limits."""
    return {"row_lower": -math.inf, "row_upper": math.inf}.get(str(key[0]), 0.0)


class TermList:
    """Gathers all the terms of an empty part."""

    def __init__(self) -> None:
        self._terms: dict[str, list[tuple[int, ...]]] = defaultdict(list)
        self._coefficients: dict[str, list[float]] = defaultdict(list)

    def add(self, field: str, at: int, columns: Sequence[int], value: float, random: int = NONE) -> None:
        """A random value takes the place of `value`."""
        if value or random != NONE:
            self._terms[field].append((at, *sorted([*columns, NONE, NONE], reverse=True)[:2], random))
            self._coefficients[field].append(value if random == NONE else 1.0)

    def _of(self, field: str) -> Monomials:
        table = np.array(self._terms[field], np.int64).reshape(-1, 4)
        coefficients = np.array(self._coefficients[field], float)
        terms = Monomials(table[:, 0], coefficients, table[:, 1:3], table[:, 3:])
        return terms.moved(terms.at)

    def fill(self, part: Part, columns: Sequence[str], rows: Sequence[str]) -> None:
        part.add_columns(columns, *map(self._of, BOUNDS))
        part.add_rows(rows, self._of("body"), *map(self._of, LIMITS))
        part.add_objective(self._of("objective"))
