"""A model in symbolic form: a part for each class of nodes, with its names and polynomials."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ooc_solver.arrays import Ints
from ooc_solver.assembly.terms import Monomials, identify, parts_of
from ooc_solver.errors import InputError
from ooc_solver.model.classes import Names
from ooc_solver.model.families import Dimension, Family

EARLIER = "cost of earlier decisions"


def filled(value: float, count: int = 1) -> Monomials:
    return Monomials.constant(np.full(count, float(value)))


class Part:
    """`terms` has the bounds and limits by position, the linear `body` of each row, and the `objective`.

    Terms may hold the columns and random values of this part and of those above it.
    """

    def __init__(self, number: int, name: str, parent: int, group: str = "strategic") -> None:
        self.number, self.name, self.parent, self.group = number, name, parent, group
        self.names: dict[str, dict[str, None]] = {"variable": {}, "constraint": {}, "random value": {}}
        self.families: dict[str, list[Family]] = {"variable": [], "constraint": []}
        keys = ("lower", "upper", "row_lower", "row_upper", "body", "objective")
        self.terms: dict[str, list[Monomials]] = {key: [] for key in keys}
        self.summed: list[tuple[int, int]] = []  # a row of the root, and a column here
        self.integers: list[int] = []  # positions of columns
        self._earlier_row: int | None = None

    def reserve(self, noun: str, names: Sequence[str]) -> Ints:
        """The positions of new names."""
        known, new = self.names[noun], dict.fromkeys(names)
        if len(new) < len(names) or any(name in known or Names.SEPARATOR in name for name in new):
            for name, count in Counter(names).items():
                if count > 1 or name in known:
                    raise InputError(f"there are two {noun}s named {name!r}")
            raise InputError(f"the name of a {noun} holds a null character")
        known |= new
        return np.arange(len(known) - len(new), len(known))

    def add_family(self, noun: str, name: str, dimensions: tuple[Dimension, ...]) -> None:
        """Of the variables or constraints that were added last. A single one needs none."""
        if dimensions and (size := math.prod(map(len, dimensions))):
            self.families[noun].append(Family(name, dimensions, len(self.names[noun]) - size))

    def add_randoms(self, names: Sequence[str]) -> Ints:
        return identify(self.number, self.reserve("random value", names))

    def add_columns(self, names: Sequence[str], lower: Monomials, upper: Monomials) -> Ints:
        positions = self.reserve("variable", names)
        self._put(positions, lower=lower, upper=upper)
        return identify(self.number, positions)

    def add_rows(self, names: Sequence[str], body: Monomials, lower: Monomials, upper: Monomials) -> Ints:
        """The terms of the body that have no column move to the limits."""
        positions, has_column = self.reserve("constraint", names), body.degrees > 0
        rest = body.select(~has_column).scaled(-1.0)
        lower, upper = (_shifted(limit, rest) for limit in (lower, upper))
        self._put(positions, body=body.select(has_column), row_lower=lower, row_upper=upper)
        return positions

    def add_amount(self, name: str, row_name: str, terms: Monomials) -> tuple[Ints, int]:
        """A free column that equals the sum of some linear terms, and the row that says so."""
        column = self.add_columns([name], filled(-np.inf), filled(np.inf))
        body = Monomials.join([terms._replace(at=0 * terms.at), Monomials.single(column).scaled(-1.0)])
        return column, int(self.add_rows([row_name], body, filled(0), filled(0))[0])

    def add_objective(self, terms: Monomials) -> None:
        """A cost belongs to a node's own column, so those on earlier ones are gathered in a new column."""
        is_earlier = (terms.degrees == 1) & (parts_of(terms.factor(0)) != self.number)
        self.terms["objective"].append(terms.select(~is_earlier))
        if is_earlier.any():
            if self._earlier_row is None:
                column, self._earlier_row = self.add_amount(EARLIER, EARLIER, filled(0))
                self.terms["objective"].append(Monomials.single(column))
            earlier = terms.select(is_earlier)
            self.terms["body"].append(earlier._replace(at=np.full(len(earlier.at), self._earlier_row)))

    def _put(self, positions: Ints, **given: Monomials) -> None:
        for key, terms in given.items():
            self.terms[key].append(terms._replace(at=positions[terms.at]))


def _shifted(limit: Monomials, shift: Monomials) -> Monomials:
    """An absent limit stays absent."""
    absent = limit.at[np.isinf(limit.coefficients)]
    return Monomials.join([limit, shift.select(~np.isin(shift.at, absent))])
