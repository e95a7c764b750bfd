"""A problem whose fields are formulas in another's tables, worked out as the data streams by."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Protocol

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.classes import NodeClass
from ooc_solver.model.extents import as_bounds
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.transform import Transform
from ooc_solver.transforms.presolve.terms import Tables

BATCH_VALUES = 2**16  # of the data of the nodes that are worked on at once


class FieldFormula(Protocol):
    """The varying values of a field, with a column for each node."""

    @property
    def sources(self) -> list[str]:
        """The fields whose tables it reads."""

    def at(self, tables: Tables) -> Floats: ...


class PresolveStep(Transform):
    """A step of presolve. A field without a formula has the source's own table.

    Without `conditional_duals`, the maps take and give the duals of the extensive form, as a proof has.
    """

    def __init__(
        self,
        source: Problem,
        classes: list[NodeClass],
        formulas: Sequence[Mapping[str, FieldFormula]],
        conditional_duals: bool,
    ) -> None:
        super().__init__(source, classes)
        self._formulas, self.conditional_duals = formulas, conditional_duals

    def variants(self, segment: Segment, field: str) -> Ints:
        formula = self._formulas[segment.class_index].get(field)
        source, *others = formula.sources if formula else [field]
        return np.arange(segment.start, segment.stop) if others else self.source.variants(segment, source)

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        formula = self._formulas[class_index].get(field)
        if formula is None:
            return self.source.table(class_index, field, rows)
        tables = variant_tables(self.source, class_index, formula.sources, rows)
        return np.ascontiguousarray(formula.at(tables).T)

    @property
    def resident_bytes(self) -> int:
        """The formulas and the steps of postsolve are bounded by the size of their classes."""
        changed = [c for c, formulas in zip(self.source.classes, self._formulas, strict=True) if formulas]
        values = sum(len(field.base) + len(field.varying) for c in changed for field in c.fields.values())
        return super().resident_bytes + 40 * values + 2**15 * len(changed)


def variant_count(node_class: NodeClass, sources: list[str]) -> int:
    """A formula in one field has that field's variants, and one in several has a variant for each node."""
    if len(sources) > 1:
        return node_class.count
    return node_class.fields[sources[0]].variants if sources else 1


def batch_size(node_class: NodeClass) -> int:
    """How many nodes or variants to work on at once."""
    varying = sum(len(field.varying) for field in node_class.fields.values())
    return max(1, BATCH_VALUES // (1 + len(node_class.rows) + len(node_class.columns) + varying))


def table_columns(problem: Problem, class_index: int, field: str, variants: Ints) -> Floats:
    """The varying values of some variants, in any order, with a column for each."""
    rows, index = np.unique(variants, return_inverse=True)
    table = problem.table(class_index, field, rows)
    table = as_bounds(table) if field.endswith(("lower", "upper")) else table
    return np.ascontiguousarray((table if np.array_equal(rows, variants) else table[index]).T)


def segment_tables(problem: Problem, segment: Segment) -> Tables:
    return cache(
        lambda field: table_columns(problem, segment.class_index, field, problem.variants(segment, field))
    )


def variant_tables(problem: Problem, class_index: int, sources: list[str], rows: Ints) -> Tables:
    """For some variants, distinct and ascending, of a formula in these fields."""

    def columns(source: str) -> Floats:
        if len(sources) == 1:
            return table_columns(problem, class_index, source, rows)
        variants = problem.variants(Segment(class_index, int(rows[0]), int(rows[-1]) + 1), source)
        return table_columns(problem, class_index, source, variants[rows - rows[0]])

    return cache(columns)


def all_variants(problem: Problem, class_index: int, sources: list[str]) -> Iterator[Tables]:
    """Every variant of a formula in these fields, in batches."""
    own = problem.classes[class_index]
    count, step = variant_count(own, sources), batch_size(own)
    for start in range(0, count, step):
        yield variant_tables(problem, class_index, sources, np.arange(start, min(start + step, count)))
