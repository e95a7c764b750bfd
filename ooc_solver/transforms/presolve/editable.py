"""One class while the rules reduce it. Rows and columns keep their numbers, and new ones are appended."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.model.classes import NodeClass
from ooc_solver.model.extents import as_bounds
from ooc_solver.model.validation import ClassSurvey
from ooc_solver.transforms.presolve.terms import CONSTANT, AffineVector, RowProduct, SparseTerms, Tables, mask


class Multipliers(NamedTuple):
    """Duals y and reduced costs z, with a column for each node. `sense` is -1 for a maximum, else 1."""

    y: Floats
    z: Floats
    sense: float


class ForwardDuals(NamedTuple):
    """Multipliers on their way from the model to the reduced class, with a column for each node."""

    y: Floats
    z: Floats
    parent_columns: Ints  # ascending
    parent_z: Floats  # what each node adds to its parent's z in those columns
    has_cost: Floats | float  # zero in a node whose path has probability zero, and otherwise one


@dataclass
class SolutionMaps:
    """What the rules record. Postsolve takes the primal and dual steps last to first.

    The forward map takes the definitions and the forward steps first to last.
    """

    is_reached: bool  # the path of each node of the class has a positive probability
    primal_steps: list[Callable[[Tables, Floats, Floats], None]] = field(default_factory=list)
    dual_steps: list[Callable[[Tables, Multipliers], None]] = field(default_factory=list)
    needs_parent: bool = False  # whether a primal step reads the parent's x
    definitions: list[tuple[Ints, SparseTerms]] = field(default_factory=list)  # columns u, and B of u = B x
    forward_steps: list[Callable[[Tables, ForwardDuals], None]] = field(default_factory=list)
    parent_columns: Ints = field(default_factory=lambda: np.zeros(0, np.int32))  # those in removed rows


def transposed_product(name: str, terms: SparseTerms, tables: Tables, y: Floats) -> tuple[Ints, Floats]:
    """The columns of W or T that some terms lie in, and the transposed terms times y."""
    columns = np.unique(terms.column)
    return columns, RowProduct(name, terms.transposed, columns)(tables, y)


def matrix_terms(node_class: NodeClass, name: str) -> SparseTerms:
    pattern, values = getattr(node_class, name), node_class.fields[name]
    value, source = values.base.copy(), np.full(len(pattern), CONSTANT, np.int32)
    value[values.varying], source[values.varying] = 1.0, np.arange(len(values.varying))
    terms = SparseTerms(pattern.rows, pattern.columns, value, source)
    return terms if value.all() else terms.where(value != 0)


def vector(node_class: NodeClass, name: str) -> AffineVector:
    values = node_class.fields[name]
    return AffineVector.of(name, values.base if name == "cost" else as_bounds(values.base), values.varying)


def widest_bounds(node_class: NodeClass, found: ClassSurvey) -> Floats:
    """Two rows: the least lower bound and the greatest upper one."""
    lower, upper = (vector(node_class, name).span(found.spans[name]) for name in ("lower", "upper"))
    return np.array([lower[0], upper[1]])


class EditableClass:
    """A column's lower bound is the greatest in `lower`, and its upper one the least in `upper`."""

    def __init__(
        self, node_class: NodeClass, found: ClassSurvey, above: Floats, maximize: bool, is_reached: bool
    ) -> None:
        self.spans, self.parent_bounds = found.spans, above
        self.maps = SolutionMaps(is_reached)
        self.W, self.T = matrix_terms(node_class, "W"), matrix_terms(node_class, "T")
        self.cost, self.constant = vector(node_class, "cost"), 0.0
        self.lower, self.upper = [vector(node_class, "lower")], [vector(node_class, "upper")]
        self.row_lower, self.row_upper = vector(node_class, "row_lower"), vector(node_class, "row_upper")
        self.equality = found.equality
        self.has_row = np.ones(len(node_class.rows), bool)
        self.has_column = np.ones(len(node_class.columns), bool)
        self.is_removable = self.has_column.copy()  # still here, and not a state, in Q, summed or integer
        self.is_removable[node_class.Q.rows] = self.is_removable[node_class.Q.columns] = False
        self.is_removable[node_class.summed.columns] = self.is_removable[node_class.integers] = False
        self.integers = node_class.integers
        self.expectations: Ints = np.zeros(0, np.int32)  # rows that have entries in other nodes too
        self.changes, self.maximize = 0, maximize

    @property
    def rows(self) -> int:
        return len(self.has_row)

    @property
    def columns(self) -> int:
        return len(self.has_column)

    @property
    def is_local(self) -> Bools:
        """The rows that have all their entries in W and T. No other may be dropped or be a pivot."""
        return ~mask(self.rows, self.expectations)

    def span(self, values: AffineVector) -> Floats:
        return values.span(self.spans[values.field])

    def bound_spans(self) -> tuple[Floats, Floats]:
        """The lower bound's least and most, and the upper one's."""
        return np.max([*map(self.span, self.lower)], axis=0), np.min([*map(self.span, self.upper)], axis=0)

    def row_lengths(self) -> Ints:
        return np.bincount(self.W.row, minlength=self.rows) + np.bincount(self.T.row, minlength=self.rows)

    def term_spans(self) -> tuple[Ints, Floats]:
        """For the terms of W and then T: the row, and the least and most of coefficient times column."""
        lower, upper = self.bound_spans()
        parts = []
        for name, terms, bounds in (("W", self.W, (lower[0], upper[1])), ("T", self.T, self.parent_bounds)):
            span = np.array([np.full(len(terms.row), end) for end in (np.inf, -np.inf)])
            for coefficient in terms.coefficient_span(self.spans[name])[: 1 + terms.varies.any()]:
                for bound in bounds:
                    corner = np.where(coefficient == 0, 0.0, coefficient * bound[terms.column])
                    np.minimum(span[0], corner, out=span[0])
                    np.maximum(span[1], corner, out=span[1])
            parts.append(span)
        return np.concatenate([self.W.row, self.T.row]), np.hstack(parts)

    def remove_rows(self, rows: Ints) -> None:
        """Going forward, the rows' duals pass to the bounds that imply the rows: z += A' y."""
        self.has_row[rows] = False
        W, T = (terms.where(~self.has_row[terms.row]) for terms in (self.W, self.T))

        def forward(tables: Tables, duals: ForwardDuals) -> None:
            columns, product = transposed_product("W", W, tables, duals.y)
            duals.z[columns] += product
            columns, product = transposed_product("T", T, tables, duals.y)
            duals.parent_z[duals.parent_columns.searchsorted(columns)] += product

        self.maps.forward_steps.append(forward)
        self.maps.parent_columns = np.union1d(self.maps.parent_columns, T.column)
        self.W, self.T = (terms.where(self.has_row[terms.row]) for terms in (self.W, self.T))
        self.changes += 1

    def remove_columns(self, columns: Ints) -> None:
        self.has_column[columns] = self.is_removable[columns] = False
        self.W = self.W.where(self.has_column[self.W.column])
        self.changes += 1

    def define(self, count: int, sums: SparseTerms, cost: float, uses: SparseTerms | None = None) -> Ints:
        """New free columns u with the rows u - sums x = 0. `uses` has the entries of other rows on u."""
        rows, columns = self.rows + np.arange(count), self.columns + np.arange(count)
        negated = sums._replace(row=rows[sums.row], value=-sums.value)
        self.W = self.W.joined(negated, SparseTerms.of(rows, columns, 1.0))
        if uses is not None:
            self.W = self.W.joined(uses._replace(column=columns[uses.column]))

        def forward(tables: Tables, duals: ForwardDuals) -> None:
            """The new rows get the duals that leave u no reduced cost. So far z has the children's terms."""
            duals.y[rows] = duals.z[columns] + cost * duals.has_cost
            duals.z[columns] = 0
            if uses is not None:
                used, product = transposed_product("W", uses, tables, duals.y)
                duals.y[rows[used]] -= product

        self.maps.forward_steps.append(forward)
        self.maps.definitions.append((columns, sums))
        self.cost = self.cost.extended(count, cost)
        self.lower = [bound.extended(count, -np.inf) for bound in self.lower]
        self.upper = [bound.extended(count, np.inf) for bound in self.upper]
        self.row_lower, self.row_upper = self.row_lower.extended(count, 0), self.row_upper.extended(count, 0)
        self.equality, self.has_row, self.has_column = (
            np.append(mask, np.ones(count, bool)) for mask in (self.equality, self.has_row, self.has_column)
        )
        self.is_removable = np.append(self.is_removable, np.zeros(count, bool))
        self.changes += 1
        return columns
