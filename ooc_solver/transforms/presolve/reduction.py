"""A reduced class: its patterns, the formulas of its fields, and the way back."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.classes import Field, Names, NodeClass, Pattern
from ooc_solver.model.validation import ClassSurvey
from ooc_solver.transforms.presolve.draft import Draft, DualStep, PrimalStep
from ooc_solver.transforms.presolve.formulas import variant_count
from ooc_solver.transforms.presolve.terms import Affine, Tables, Terms, sources_of


@dataclass(frozen=True)
class Formula:
    """A field's varying values: the greatest of some vectors, or for an upper bound the least."""

    parts: list[Affine]
    combine: np.ufunc

    @property
    def sources(self) -> list[str]:
        return sources_of(self.parts)

    def at(self, tables: Tables) -> Floats:
        return reduce(self.combine, (part.at(tables) for part in self.parts))


@dataclass(frozen=True)
class Undo:
    """`rows` and `columns` are what is left of the draft's, of which there were `size`."""

    rows: Ints
    columns: Ints
    size: tuple[int, int]
    primal_steps: list[PrimalStep]
    dual_steps: list[DualStep]
    needs_parent: bool


class Reduction:
    """Starts as the class itself. A field without a formula has the model's own table."""

    def __init__(self, node_class: NodeClass, found: ClassSurvey) -> None:
        self._original, self._found = node_class, found
        self.node_class, self.survey = node_class, replace(found, magnitudes=dict(found.magnitudes), spans={})
        self.formulas: dict[str, Formula] = {}
        self.undo: Undo | None = None

    def adopt(self, draft: Draft) -> tuple[Ints, Ints]:
        """Take all but T from a draft. Gives the new number of each of its rows and columns."""
        rows, columns = np.flatnonzero(draft.has_row), np.flatnonzero(draft.has_column)
        row_number, column_number = np.cumsum(draft.has_row) - 1, np.cumsum(draft.has_column) - 1
        size = draft.rows, draft.columns
        self.undo = Undo(rows, columns, size, draft.primal_steps, draft.dual_steps, draft.needs_parent)
        old = self._original
        self.node_class = replace(
            old,
            rows=_names(old.rows, rows, "definition"),
            columns=_names(old.columns, columns, "sum"),
            Q=Pattern(*(column_number[ends].astype(np.int32) for ends in (old.Q.rows, old.Q.columns))),
            carried=0,
            cost_rows=tuple(int(row_number[row]) for row in old.cost_rows if draft.has_row[row]),
            summed=Pattern(old.summed.rows, column_number[old.summed.columns].astype(np.int32)),
        )
        self.set_matrix(
            "W", draft.W._replace(row=row_number[draft.W.row], column=column_number[draft.W.column])
        )
        constant = Affine.of("constant", old.fields["constant"].base, old.fields["constant"].varying)
        self._set("constant", [replace(constant, base=constant.base + draft.constant)])
        for name, parts in dict(cost=[draft.cost], lower=draft.lower, upper=draft.upper).items():
            self._set(name, [part.take(columns) for part in parts])
        for name, limit in dict(row_lower=draft.row_lower, row_upper=draft.row_upper).items():
            self._set(name, [limit.take(rows)])
        lower, upper = draft.bound_spans()
        self.survey = replace(
            self.survey, equality=draft.equality[rows], fixed=(lower[0] == upper[1])[columns]
        )
        return row_number, column_number

    def renumber_expectations(self, rows: Ints) -> None:
        summed = self.node_class.summed
        summed = Pattern(rows[summed.rows].astype(np.int32), summed.columns)
        self.node_class = replace(self.node_class, summed=summed)

    def set_matrix(self, name: str, terms: Terms) -> None:
        height = max(len(self.node_class.rows), 1)
        cells, position = np.unique(terms.column.astype(np.int64) * height + terms.row, return_inverse=True)
        columns, rows = np.divmod(cells, height)
        pattern: dict[str, Any] = {name: Pattern(rows.astype(np.int32), columns.astype(np.int32))}
        self.node_class = replace(self.node_class, **pattern)
        base = np.bincount(position, terms.value * ~terms.varies, len(cells)).astype(float)
        self._set(name, [Affine(name, base, terms._replace(row=position).where(terms.varies))])

    def _set(self, name: str, parts: list[Affine]) -> None:
        original = self._original
        varying = np.flatnonzero(np.any([part.varies for part in parts], axis=0))
        whole = Formula(parts, np.minimum if name == "upper" else np.maximum)
        base = whole.at(lambda source: original.fields[source].base[original.fields[source].varying, None])
        count = variant_count(original, whole.sources)
        fields = {**self.node_class.fields, name: Field(base[:, 0], varying.astype(np.int32), count)}
        self.node_class = replace(self.node_class, fields=fields)
        self.formulas[name] = replace(whole, parts=[part.take(varying) for part in parts])
        span = reduce(whole.combine, (part.span(self._found.spans[part.field]) for part in parts))
        sizes = np.where(np.abs(span) < 1e30, np.abs(span), 0).max(axis=0)
        self.survey.magnitudes[name] = sizes.astype(np.float32)


def _names(old: Names, kept: Ints, new: str) -> Names:
    def load() -> bytes:
        names = old.to_list()
        names += [f"({new} {number})" for number in range(kept.max(initial=0) + 1 - len(names))]
        return Names.SEPARATOR.join(names[position] for position in kept).encode()

    return Names(len(kept), load)
