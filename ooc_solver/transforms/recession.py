"""The best direction, within a box, along which a model stays feasible and Q d = 0.

Zero is such a direction, so there is always an optimum. A feasible model is unbounded if another
direction improves its objective.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.model.classes import Field, Names, NodeClass, Pattern
from ooc_solver.model.extents import INFINITE_BOUND
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.transform import View
from ooc_solver.transforms.scaling import Scaling


class _Stack(NamedTuple):
    """W with the nonzero rows of the whole Q below it. `source` indexes W's values followed by Q's."""

    pattern: Pattern
    source: Ints
    added_rows: int


class Recession(View):
    """The model's columns, as a direction d, with the rows Q d = 0 after its own. `curvatures` is |Q|."""

    def __init__(
        self, source: Problem, scaling: Scaling, equalities: Sequence[Bools], curvatures: Sequence[Floats]
    ) -> None:
        self.source, self._scaling = source, scaling
        self._stacks = [_stack(node_class) for node_class in source.classes]
        super().__init__(source, [self._class(class_index) for class_index in range(len(source.classes))])
        rows = [self._row_scale(class_index, sizes) for class_index, sizes in enumerate(curvatures)]
        self.scaling = Scaling(scaling.columns, rows, 1.0)
        self.equalities = [
            np.append(equality, np.ones(stack.added_rows, bool))
            for equality, stack in zip(equalities, self._stacks, strict=True)
        ]

    def _class(self, class_index: int) -> NodeClass:
        node_class, stack = self.source.classes[class_index], self._stacks[class_index]
        fields = dict(node_class.fields)
        for name in ("cost", "lower", "upper", "row_lower", "row_upper"):
            base = self._homogeneous(class_index, name, slice(None), fields[name].base)
            added = np.zeros(stack.added_rows * name.startswith("row"))
            fields[name] = replace(fields[name], base=np.append(base, added))
        W, Q = fields["W"], fields["Q"]
        fields["W"] = Field(
            np.append(W.base, Q.base)[stack.source],
            np.flatnonzero(np.isin(stack.source, _varying(node_class))).astype(np.int32),
            _variants(W) * _variants(Q),
        )
        fields["Q"], fields["constant"] = Field(np.zeros(0)), Field(np.zeros(1))
        rows = Names.numbered("r", len(node_class.rows) + stack.added_rows)
        return replace(
            node_class, rows=rows, W=stack.pattern, Q=Pattern(), fields=fields, carried=0, cost_rows=()
        )

    def _homogeneous(self, class_index: int, field: str, positions: Ints | slice, values: Floats) -> Floats:
        if field == "cost":
            return values / self._scaling.objective
        far = np.inf if field.startswith("row") else self._scaling.columns[class_index][positions]
        return np.where(np.abs(values) < INFINITE_BOUND, 0.0, np.copysign(far, values))

    def _row_scale(self, class_index: int, curvatures: Floats) -> Floats:
        stack, own = self._stacks[class_index], self._scaling.rows[class_index]
        sizes = np.append(np.zeros(len(self.source.classes[class_index].W)), curvatures)[stack.source]
        largest = np.zeros(len(own) + stack.added_rows)
        columns = self._scaling.columns[class_index][stack.pattern.columns]
        np.maximum.at(largest, stack.pattern.rows, sizes * columns)
        added = largest[len(own) :]
        return np.append(own, np.exp2(-np.rint(np.log2(np.where(added > 0, added, 1.0)))))

    def variants(self, segment: Segment, field: str) -> Ints:
        if field != "W":
            return self.source.variants(segment, field)
        fields = self.source.classes[segment.class_index].fields
        w, q = (
            self.source.variants(segment, name) if fields[name].varies else np.zeros(segment.size, np.int64)
            for name in "WQ"
        )
        return w * _variants(fields["Q"]) + q

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        if field == "W":
            return self._stacked_table(class_index, rows)
        values = self.source.table(class_index, field, rows)
        varying = self.classes[class_index].fields[field].varying
        return values if field == "T" else self._homogeneous(class_index, field, varying, values)

    def _stacked_table(self, class_index: int, rows: Ints) -> Floats:
        node_class, parts = self.source.classes[class_index], []
        for name, variants in zip("WQ", np.divmod(rows, _variants(node_class.fields["Q"])), strict=True):
            if node_class.fields[name].varies:
                distinct, index = np.unique(variants, return_inverse=True)
                parts.append(self.source.table(class_index, name, distinct)[index])
        sources = self._stacks[class_index].source[self.classes[class_index].fields["W"].varying]
        return np.hstack(parts)[:, np.searchsorted(_varying(node_class), sources)]


def _variants(field: Field) -> int:
    return field.variants if field.varies else 1


def _varying(node_class: NodeClass) -> Ints:
    return np.append(node_class.fields["W"].varying, len(node_class.W) + node_class.fields["Q"].varying)


def _stack(node_class: NodeClass) -> _Stack:
    W, Q = node_class.W, node_class.Q
    mirrored = np.flatnonzero(Q.rows != Q.columns)
    curved, added = np.unique(np.append(Q.rows, Q.columns[mirrored]), return_inverse=True)
    rows = np.append(W.rows, len(node_class.rows) + added).astype(np.int32)
    columns = np.concatenate([W.columns, Q.columns, Q.rows[mirrored]]).astype(np.int32)
    source = np.append(np.arange(len(W) + len(Q)), len(W) + mirrored)
    order = np.lexsort((rows, columns))
    return _Stack(Pattern(rows[order], columns[order]), source[order], len(curved))
