"""A problem whose numbers are changed as they are read."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.classes import Field
from ooc_solver.model.extents import INFINITE_BOUND
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.transform import View
from ooc_solver.sizes import MIB

_BLOCK_VALUES = 2**15  # of a table, changed at a time
_WORKING_BYTES = 18 * MIB  # pydantic, and the blocks


class Affine(NamedTuple):
    """At each of some positions, x becomes `scale` x + `offset`.

    An absent bound becomes `if_absent` instead, or stays absent where that is NaN.
    """

    positions: Ints
    scale: Floats
    offset: Floats
    if_absent: Floats

    def of(self, values: Floats, field: str) -> Floats:
        """The last axis of `values` has the positions."""
        is_present = np.abs(values) < (np.inf if field == "cost" else INFINITE_BOUND)
        absent = np.where(np.isnan(self.if_absent), values, self.if_absent)
        return np.where(is_present, self.scale * np.where(is_present, values, 0.0) + self.offset, absent)


class ChangedField:
    """A field's base after the changes, and the one map that does them all to the columns of its table."""

    def __init__(self, name: str, field: Field, before: Affine | None = None) -> None:
        self._name, self.field = name, replace(field, base=field.base.astype(float))
        count = len(field.varying)
        identity = Affine(np.arange(count), np.ones(count), np.zeros(count), np.full(count, np.nan))
        self.of_table = deepcopy(before) if before else identity

    def apply(self, step: Affine) -> None:
        """Only while the problem is being made."""
        base, varying, whole = self.field.base, self.field.varying, self.of_table
        base[step.positions] = step.of(base[step.positions], self._name)
        if not len(varying):
            return
        columns = np.minimum(varying.searchsorted(step.positions), len(varying) - 1)
        varies = varying[columns] == step.positions
        step, columns = Affine(*(part[varies] for part in step)), columns[varies]
        whole.scale[columns] *= step.scale
        whole.offset[columns] = step.of(whole.offset[columns], self._name)
        whole.if_absent[columns] = step.of(whole.if_absent[columns], self._name)

    def table(self, rows: Floats) -> Floats:
        changed, step = np.empty(rows.shape), max(1, _BLOCK_VALUES // rows.shape[1])
        for start in range(0, len(rows), step):
            changed[start : start + step] = self.of_table.of(rows[start : start + step], self._name)
        return changed

    @property
    def nbytes(self) -> int:
        return self.field.base.nbytes + sum(part.nbytes for part in self.of_table)


class ChangedProblem(View):
    """A problem in its own right, with its own fingerprint.

    `changed` is by class and field. `cycles` has the probabilities that the nodes of a class take in turn.
    """

    def __init__(
        self, source: Problem, changed: Mapping[tuple[int, str], ChangedField], cycles: dict[int, Floats]
    ) -> None:
        classes = list(source.classes)
        for (class_index, name), new in changed.items():
            own = classes[class_index]
            classes[class_index] = replace(own, fields={**own.fields, name: new.field})
        super().__init__(source, classes)
        self.changed, self.cycles, self.reading_bytes = changed, cycles, source.reading_bytes
        self.probabilities_checked = source.probabilities_checked and not cycles
        self.is_memory_needed_after = source.is_memory_needed_after

    def __reduce__(self) -> tuple[Any, ...]:
        """So that the patterns of a store are not sent with its address."""
        return ChangedProblem, (self.source, self.changed, self.cycles)

    def probabilities(self, segment: Segment) -> Floats:
        if (cycle := self.cycles.get(segment.class_index)) is None:
            return self.source.probabilities(segment)
        return cycle[np.arange(segment.start, segment.stop) % len(cycle)]

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        table, new = self.source.table(class_index, field, rows), self.changed.get((class_index, field))
        return table if new is None else new.table(table)

    @property
    def bytes_read(self) -> int:
        return self.source.bytes_read

    @property
    def resident_bytes(self) -> int:
        held = sum(new.nbytes for new in {*self.changed.values()})
        held += sum(cycle.nbytes for cycle in self.cycles.values())
        return self.source.resident_bytes + held + _WORKING_BYTES
