"""From the parts of a model to classes of nodes, and to formulas for the values that are random."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ooc_solver.arrays import Floats, Ints
from ooc_solver.assembly.parts import Part
from ooc_solver.assembly.terms import NONE, SHIFT, Monomials, parts_of, positions_of
from ooc_solver.model.classes import FIELDS, Field, Names, NodeClass, Pattern
from ooc_solver.transforms.carry import Carries, add_copies


@dataclass(frozen=True)
class RandomFormula:
    """The varying positions of a field: `start` + `weights` @ the products of random values."""

    start: Floats
    products: Ints  # the factors of each, as in `Monomials`
    weights: sp.csr_array
    parts: tuple[int, ...]  # whose random values it takes

    def evaluate(self, count: int, values: Callable[[int], Floats]) -> Floats:
        """`values` gives a part's random values: a row for each of `count` nodes, or one for all."""
        products = np.ones((len(self.products), count))
        with np.errstate(all="ignore"):  # what is not finite is refused later, by name
            for part in self.parts:
                own = values(part)
                for factors in self.products.T:
                    chosen = parts_of(factors) == part
                    products[chosen] *= own[:, positions_of(factors[chosen])].T
            return np.ascontiguousarray((self.weights @ products).T + self.start)

    @property
    def nbytes(self) -> int:
        return self.start.nbytes + self.products.nbytes + 16 * self.weights.nnz + 8 * len(self.start) + 2048


class ColumnLayout:
    """Where each column lies in each class that needs it."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self._parts = parts
        self._terms = [{key: Monomials.join(listed) for key, listed in part.terms.items()} for part in parts]
        widths = np.array([len(part.names["variable"]) for part in parts])
        self._starts = np.cumsum(widths) - widths
        holders, columns = [], []
        for part, terms in zip(parts, self._terms, strict=True):
            used, objective = terms["body"].factor(0), terms["objective"]
            squared = objective.columns[objective.degrees == 2].ravel()
            for holder, ids in ((part.parent, used[parts_of(used) != part.number]), (part.number, squared)):
                columns.append(self._numbers(np.unique(ids)))
                holders.append(np.full(len(columns[-1]), holder))
        parents = [part.parent for part in parts]
        self._carries = Carries(parents, widths, np.concatenate(holders), np.concatenate(columns))
        self._names = [name for part in parts for name in part.names["variable"]]

    def _numbers(self, ids: Ints) -> Ints:
        return self._starts[parts_of(ids)] + positions_of(ids)

    def _positions(self, holder: int, ids: Ints) -> Ints:
        return self._carries.positions(np.full(len(ids), holder), self._numbers(ids))

    def node_class(self, class_index: int, count: int) -> tuple[NodeClass, dict[str, RandomFormula]]:
        """A class whose fields hold the deterministic values only, and formulas for the random values."""
        part, terms = self._parts[class_index], dict(self._terms[class_index])
        columns, rows = (
            Names.of(part.names[noun], part.families[noun]) for noun in ("variable", "constraint")
        )
        lengths = dict.fromkeys(("cost", "lower", "upper"), len(columns)) | {"constant": 1}
        lengths |= dict.fromkeys(("row_lower", "row_upper"), len(rows))
        body, objective = terms["body"], terms["objective"]
        constant, cost, square = (objective.select(objective.degrees == degree) for degree in range(3))
        terms["constant"] = constant._replace(at=0 * constant.at)
        terms["cost"] = cost._replace(at=positions_of(cost.factor(0)))
        patterns, is_own = {}, parts_of(body.factor(0)) == class_index
        for name, holder, is_in in (("W", class_index, is_own), ("T", part.parent, ~is_own)):
            own = body.select(is_in)
            patterns[name], terms[name] = _matrix(own, own.at, self._positions(holder, own.factor(0)))
        i, j = (self._positions(class_index, square.factor(number)) for number in (0, 1))
        patterns["Q"], terms["Q"] = _matrix(square.scaled(1.0 + (i == j)), np.maximum(i, j), np.minimum(i, j))
        lengths |= {name: len(pattern) for name, pattern in patterns.items()}
        fields, formulas = {}, dict[str, RandomFormula]()
        for name in FIELDS:
            fields[name], formula = _field(terms[name], lengths[name])
            formulas |= {} if formula is None else {name: formula}
        by_column = sorted(part.summed, key=lambda entry: entry[::-1])
        summed = np.array(by_column, np.int32).reshape(-1, 2).T.copy()
        W, T, Q = (patterns[name] for name in "WTQ")
        made = NodeClass(
            part.name, part.parent, count, columns, rows, W, T, Q, fields, part.group, summed=Pattern(*summed)
        )
        made = replace(made, integers=np.unique(np.array(part.integers, np.int32)))
        copied = add_copies(made, self._carries.sources(class_index), self._carried_names(class_index))
        return copied, formulas

    def _carried_names(self, class_index: int) -> list[str]:
        carried = self._carries.carried[class_index]
        owners = self._starts.searchsorted(carried, side="right") - 1
        pairs = zip(carried.tolist(), owners.tolist(), strict=True)
        return [f"{self._names[column]} of {self._parts[owner].name}" for column, owner in pairs]


def _matrix(terms: Monomials, rows: Ints, columns: Ints) -> tuple[Pattern, Monomials]:
    """The pattern, and the terms by their entry of it."""
    cells, entries = np.unique(columns.astype(np.int64) << SHIFT | rows, return_inverse=True)
    pattern = Pattern(positions_of(cells).astype(np.int32), parts_of(cells).astype(np.int32))
    return pattern, terms._replace(at=entries)


def _field(terms: Monomials, length: int) -> tuple[Field, RandomFormula | None]:
    certain, random = terms.select(~terms.is_random), terms.select(terms.is_random)
    base = np.bincount(certain.at, certain.coefficients, length).astype(float)
    if not len(random.at):
        return Field(base), None
    varying, rows = np.unique(random.at, return_inverse=True)
    products, columns = np.unique(random.randoms, axis=0, return_inverse=True)
    weights = sp.csr_array((random.coefficients, (rows, columns.ravel())), (len(varying), len(products)))
    parts = tuple(np.unique(parts_of(products[products != NONE])).tolist())
    return Field(base, varying.astype(np.int32)), RandomFormula(base[varying], products, weights, parts)
