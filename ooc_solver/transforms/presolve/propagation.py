"""Within one class: fixed columns leave singleton rows, whose bounds may fix more columns.

Rows and columns keep their numbers. A fixed column is left without entries, and a row that became a bound
is left without entries or bounds, so the reductions that follow remove both.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.model.classes import Field, NodeClass, Pattern
from ooc_solver.model.extents import INFINITE_BOUND
from ooc_solver.model.problem import Problem
from ooc_solver.model.validation import Survey
from ooc_solver.transforms.presolve.bounds import NEARLY_MET, Activity, ColumnBound, RowBound, TightenedBounds
from ooc_solver.transforms.presolve.editable import matrix_terms, vector
from ooc_solver.transforms.presolve.formulas import FieldFormula, all_variants, variant_count
from ooc_solver.transforms.presolve.reduction import AffineFormula
from ooc_solver.transforms.presolve.terms import AffineVector, RowProduct, SparseTerms, mask

ROUNDS = 12  # each reads the class's data once
LARGEST_TERM = 1e-5 * INFINITE_BOUND  # a fixed column must not turn a bound into one that counts as absent


@dataclass(frozen=True)
class FixedColumns:
    """What was done to one class, as the maps of a solution need it."""

    bounded: TightenedBounds  # the columns that rows bound but do not fix
    rounds: list[tuple[TightenedBounds, RowProduct]]  # the columns fixed in each round, and their W'
    value: Floats  # NaN where a column is not fixed
    dropped_rows: Bools
    states: Ints  # the fixed ones
    has_state_rows: bool  # a row fixed a state, so that the class's duals depend on its children's
    inherited: Ints  # the parent's fixed states that the class sees
    T_transposed: RowProduct  # on those


class Propagation:
    """`above` has the values of the parent's fixed columns, `value` those of its own; NaN elsewhere."""

    def __init__(self, model: Problem, found: Survey, class_index: int, above: Floats) -> None:
        own = model.classes[class_index]
        self._model, self._class_index, self._class = model, class_index, own
        self._vectors = {name: vector(own, name) for name in ("lower", "upper", "row_lower", "row_upper")}
        spans = found.classes[class_index].spans
        self._bound_spans = np.array([self._vectors[name].span(spans[name]) for name in ("lower", "upper")])
        entries = [found.classes[child].magnitudes["T"] for child in model.child_classes[class_index]]
        entries.append(found.classes[class_index].magnitudes["W"])
        self._largest_entry = max(float(sizes.max(initial=0)) for sizes in entries)

        self._is_local = ~mask(len(own.rows), model.expectations if class_index == 0 else np.zeros(0, int))
        self._may_bound = self._is_local.copy()  # rows that have not been tried as bounds
        self._W, T = matrix_terms(own, "W"), matrix_terms(own, "T")
        self._is_open = np.ones(len(self._W.row), bool)  # entries that are still in W
        self._is_singleton = ~self._is_open  # entries whose rows have become bounds
        is_fixed = ~np.isnan(above[T.column])
        self._T, self._fixed_T, self._above = T.where(~is_fixed), T.where(is_fixed), above
        self.value = np.full(len(own.columns), np.nan)
        self._fixed: list[Ints] = []  # the columns of each round

        self._fix_columns()
        for _ in range(ROUNDS):
            if not (self._bound_by_singleton_rows() and self._fix_columns()):
                break
        self._is_dropped = mask(len(own.rows), self._W.row[self._is_singleton])
        self._is_dropped[self._empty_rows_that_hold()] = True

    def reduced(self) -> tuple[NodeClass, dict[str, FieldFormula]]:
        """The class that is left, and the formulas of its fields that have changed."""
        fields: dict[str, Field] = dict(self._class.fields)
        formulas: dict[str, FieldFormula] = {}
        patterns: dict[str, Any] = {}

        def put(name: str, base: Floats, varying: Ints, formula: FieldFormula) -> None:
            variants = variant_count(self._class, formula.sources)
            fields[name], formulas[name] = Field(base, varying.astype(np.int32), variants), formula

        for name, terms in (("W", self._W.where(self._is_open)), ("T", self._T)):
            patterns[name] = Pattern(terms.row, terms.column)
            old, varying = fields[name], np.flatnonzero(terms.varies)
            base, kept = terms.value.copy(), terms.where(varying)._replace(row=np.arange(len(varying)))
            base[varying] = old.base[old.varying[kept.source]]
            put(
                name,
                base,
                varying,
                AffineFormula([AffineVector(name, np.zeros(len(varying)), kept)], np.maximum),
            )
        activity = self._activity()
        for side, name in enumerate(("lower", "upper")):
            span = self._bound_spans[side]
            varying = np.flatnonzero(span[0] != span[1])
            put(name, span[side], varying, ColumnBound(self._bounds(varying, self._is_singleton), side))
        rows = np.flatnonzero(~self._is_dropped)
        for side, (name, absent) in enumerate((("row_lower", -np.inf), ("row_upper", np.inf))):
            bound, span = RowBound(self._vectors[name], activity), np.full((2, len(self._is_dropped)), absent)
            span[:, rows] = self._span(bound.take(rows))
            varying = np.flatnonzero(span[0] != span[1])
            put(name, span[side], varying, bound.take(varying))
        return replace(self._class, fields=fields, **patterns), formulas

    def fixed_columns(self) -> FixedColumns:
        is_fixed, transposed = ~np.isnan(self.value), self._W.transposed
        bounded = np.unique(self._W.column[self._is_singleton])
        states = self._model.states[self._class_index]
        states, inherited = states[is_fixed[states]], np.unique(self._fixed_T.column)
        return FixedColumns(
            self._bounds(bounded[~is_fixed[bounded]], self._is_singleton),
            [
                (self._bounds(columns, self._is_singleton), RowProduct("W", transposed, columns))
                for columns in self._fixed
            ],
            self.value,
            self._is_dropped,
            states,
            bool(np.isin(states, bounded).any()),
            inherited,
            RowProduct("T", self._fixed_T.transposed, inherited),
        )

    def _fix_columns(self) -> bool:
        """Those whose bounds are one and the same number in all nodes."""
        lower, upper = self._bound_spans[0, 0], self._bound_spans[1, 1]
        is_new = (lower == upper) & np.isnan(self.value) & (abs(lower) * self._largest_entry < LARGEST_TERM)
        if not is_new.any():
            return False
        self.value[is_new] = lower[is_new]
        self._is_open &= ~is_new[self._W.column]
        self._fixed.append(np.flatnonzero(is_new))
        return True

    def _bound_by_singleton_rows(self) -> bool:
        """A column's new rows stay rows if they would cross its bounds in some node."""
        W = self._W
        is_new = self._is_open & ~W.varies & ((self._row_lengths() == 1) & self._may_bound)[W.row]
        is_new &= ~np.isin(W.column, self._class.integers)  # as in `simple.bound_by_singleton_rows`
        if not is_new.any():
            return False
        self._may_bound[W.row[is_new]] = False
        columns = np.unique(W.column[is_new])
        bounds, is_sound = self._bounds(columns, self._is_singleton | is_new), np.ones(len(columns), bool)
        spans = np.array([_empty_span(len(columns))] * 2)
        for tables in all_variants(self._model, self._class_index, bounds.sources):
            ends, is_sound_here = bounds.at(tables)
            is_sound &= is_sound_here.all(axis=1)
            for span, values in zip(spans, ends, strict=True):
                _widen(span, values)
        self._bound_spans[:, :, columns[is_sound]] = spans[:, :, is_sound]
        is_new &= mask(len(self.value), columns[is_sound])[W.column]
        self._is_singleton |= is_new
        self._is_open &= ~is_new
        return True

    def _empty_rows_that_hold(self) -> Ints:
        """An empty row that fails in some node stays, so that the solve finds the model infeasible."""
        rows = np.flatnonzero(~self._is_dropped & self._is_local & (self._row_lengths() == 0))
        holds, activity = np.ones(len(rows), bool), self._activity()
        for name, sign in (("row_lower", 1), ("row_upper", -1)):
            bound = RowBound(self._vectors[name], activity).take(rows)
            for tables in all_variants(self._model, self._class_index, bound.sources):
                _, size = bound.activity.at(tables)
                holds &= (sign * bound.at(tables) <= NEARLY_MET * size).all(axis=1)
        return rows[holds]

    def _row_lengths(self) -> Ints:
        rows = np.append(self._W.row[self._is_open], self._T.row)
        return np.bincount(rows, minlength=len(self._class.rows))

    def _activity(self) -> Activity:
        W, T = self._W.where(~self._is_open & ~self._is_singleton), self._fixed_T
        products = {
            "T": T._replace(value=T.value * self._above[T.column]),
            "W": W._replace(value=W.value * self.value[W.column]),
        }
        return Activity.of(len(self._class.rows), products)

    def _bounds(self, columns: Ints, is_singleton: Bools) -> TightenedBounds:
        singletons: SparseTerms = self._W.where(is_singleton & mask(len(self.value), columns)[self._W.column])
        lower, upper = (self._vectors[name].take(columns) for name in ("lower", "upper"))
        row_lower, row_upper = (self._vectors[n].take(singletons.row) for n in ("row_lower", "row_upper"))
        activity = self._activity().take(singletons.row)
        return TightenedBounds(columns, lower, upper, singletons, row_lower, row_upper, activity)

    def _span(self, bound: RowBound) -> Floats:
        span = _empty_span(len(bound.bound.base))
        for tables in all_variants(self._model, self._class_index, bound.sources):
            _widen(span, bound.at(tables))
        return span


def _empty_span(length: int) -> Floats:
    """Two rows, for the least and the most at each position."""
    return np.array([np.full(length, np.inf), np.full(length, -np.inf)])


def _widen(span: Floats, values: Floats) -> None:
    np.minimum(span[0], values.min(axis=1), out=span[0])
    np.maximum(span[1], values.max(axis=1), out=span[1])
