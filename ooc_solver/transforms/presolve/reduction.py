"""A reduced class: its patterns, the formulas of its fields, and the way back."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.classes import Field, Names, NodeClass, Pattern
from ooc_solver.model.validation import ClassSurvey
from ooc_solver.transforms.presolve.editable import EditableClass, SolutionMaps
from ooc_solver.transforms.presolve.formulas import variant_count
from ooc_solver.transforms.presolve.terms import AffineVector, SparseTerms, Tables, sources_of


@dataclass(frozen=True)
class AffineFormula:
    """A field's varying values: the greatest of some vectors, or for an upper bound the least."""

    parts: list[AffineVector]
    combine: np.ufunc

    @property
    def sources(self) -> list[str]:
        return sources_of(self.parts)

    def at(self, tables: Tables) -> Floats:
        return reduce(self.combine, (part.at(tables) for part in self.parts))


@dataclass(frozen=True)
class PostsolveStack:
    """`rows` and `columns` are those left of an EditableClass, which had `size` of them with the new ones."""

    rows: Ints
    columns: Ints
    size: tuple[int, int]
    maps: SolutionMaps


class Reduction:
    """Starts as the class itself. A field without a formula has the model's own table."""

    def __init__(self, node_class: NodeClass, found: ClassSurvey) -> None:
        self._original, self._found = node_class, found
        self.node_class, self.survey = node_class, replace(found, magnitudes=dict(found.magnitudes), spans={})
        self.formulas: dict[str, AffineFormula] = {}
        self.stack: PostsolveStack | None = None
        self.T_on_sums: SparseTerms | None = None  # the entries of T on columns that the parent has gained

    def adopt(self, work: EditableClass) -> tuple[Ints, Ints]:
        """Take all but T from the edited class. Gives the new number of each of its rows and columns."""
        rows, columns = np.flatnonzero(work.has_row), np.flatnonzero(work.has_column)
        row_number, column_number = np.cumsum(work.has_row) - 1, np.cumsum(work.has_column) - 1
        self.stack = PostsolveStack(rows, columns, (work.rows, work.columns), work.maps)
        old = self._original
        self.node_class = replace(
            old,
            rows=_names(old.rows, rows, "definition"),
            columns=_names(old.columns, columns, "sum"),
            Q=Pattern(*(column_number[ends].astype(np.int32) for ends in (old.Q.rows, old.Q.columns))),
            carried=0,
            integers=column_number[old.integers].astype(np.int32),
            cost_rows=tuple(int(row_number[row]) for row in old.cost_rows if work.has_row[row]),
            summed=Pattern(old.summed.rows, column_number[old.summed.columns].astype(np.int32)),
        )
        self.set_matrix("W", work.W._replace(row=row_number[work.W.row], column=column_number[work.W.column]))
        constant = AffineVector.of("constant", old.fields["constant"].base, old.fields["constant"].varying)
        self._set("constant", [replace(constant, base=constant.base + work.constant)])
        for name, parts in dict(cost=[work.cost], lower=work.lower, upper=work.upper).items():
            self._set(name, [part.take(columns) for part in parts])
        for name, bound in dict(row_lower=work.row_lower, row_upper=work.row_upper).items():
            self._set(name, [bound.take(rows)])
        lower, upper = work.bound_spans()
        self.survey = replace(
            self.survey, equality=work.equality[rows], fixed=(lower[0] == upper[1])[columns]
        )
        return row_number, column_number

    def renumber_expectations(self, rows: Ints) -> None:
        summed = self.node_class.summed
        summed = Pattern(rows[summed.rows].astype(np.int32), summed.columns)
        self.node_class = replace(self.node_class, summed=summed)

    def set_matrix(self, name: str, terms: SparseTerms) -> None:
        height = max(len(self.node_class.rows), 1)
        cells, position = np.unique(terms.column.astype(np.int64) * height + terms.row, return_inverse=True)
        columns, rows = np.divmod(cells, height)
        pattern: dict[str, Any] = {name: Pattern(rows.astype(np.int32), columns.astype(np.int32))}
        self.node_class = replace(self.node_class, **pattern)
        base = np.bincount(position, terms.value * ~terms.varies, len(cells)).astype(float)
        self._set(name, [AffineVector(name, base, terms._replace(row=position).where(terms.varies))])

    def _set(self, name: str, parts: list[AffineVector]) -> None:
        original = self._original
        varying = np.flatnonzero(np.any([part.varies for part in parts], axis=0))
        whole = AffineFormula(parts, np.minimum if name == "upper" else np.maximum)
        base = whole.at(lambda source: original.fields[source].base[original.fields[source].varying, None])
        count = variant_count(original, whole.sources)
        fields = {**self.node_class.fields, name: Field(base[:, 0], varying.astype(np.int32), count)}
        self.node_class = replace(self.node_class, fields=fields)
        self.formulas[name] = replace(whole, parts=[part.take(varying) for part in parts])
        span = reduce(whole.combine, (part.span(self._found.spans[part.field]) for part in parts))
        sizes = np.where(np.abs(span) < 1e30, np.abs(span), 0).max(axis=0)
        self.survey.magnitudes[name] = sizes.astype(np.float32)


def _names(old: Names, kept: Ints, new: str) -> Names:
    def load() -> Iterator[bytes]:
        added = [f"({new} {number})" for number in range(kept.max(initial=0) + 1 - len(old))]
        for _, names in old.inserted(len(old), added).scan(kept):
            yield Names.SEPARATOR.join(names).encode()

    return Names(len(kept), load)
