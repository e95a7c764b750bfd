"""A model's parts on a tree. A node's data is worked out from the random values when it is read."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.assembly.classes import ColumnLayout, RandomFormula
from ooc_solver.assembly.levels import BATCH_VALUES, Level
from ooc_solver.assembly.parts import Part
from ooc_solver.model.classes import Field, NodeClass
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import Segment, at_nodes

_FIRST = np.zeros(1, np.int64)
_WORKING_BYTES = 32 * BATCH_VALUES  # of `table`, in two threads


class BuiltProblem(Problem):
    """A field that varies with the listed outcomes of one class has a variant for each of them.

    Any other that varies has one for each node.
    """

    def __init__(self, name: str, parts: Sequence[Part], levels: Sequence[Level], maximize: bool) -> None:
        self._levels, layout = levels, ColumnLayout(parts)
        self._formulas: dict[tuple[int, str], tuple[RandomFormula, Level | None]] = {}
        self._is_labelled = any(level.has_names for level in levels)
        classes = [
            self._with_variants(k, *layout.node_class(k, level.count)) for k, level in enumerate(levels)
        ]
        super().__init__(name, classes, maximize)

    def _with_variants(
        self, class_index: int, node_class: NodeClass, formulas: dict[str, RandomFormula]
    ) -> NodeClass:
        fields = dict(node_class.fields)
        for name, formula in formulas.items():
            sources = [self._levels[part] for part in formula.parts if self._levels[part].varies]
            listed = sources[0].outcomes if len(sources) == 1 else None
            self._formulas[class_index, name] = formula, None if listed is None else sources[0]
            base = fields[name].expand(self.table(class_index, name, _FIRST))[0]
            variants = node_class.count if listed is None else len(listed)
            fields[name] = Field(base, fields[name].varying, variants) if sources else Field(base)
        return replace(node_class, fields=fields)

    def parents(self, segment: Segment) -> Ints:
        return self._levels[segment.class_index].parents(segment)

    def probabilities(self, segment: Segment) -> Floats:
        return self._levels[segment.class_index].probabilities(segment)

    def first_child(self, class_index: int, parent: int) -> int:
        return self._levels[class_index].first_child(parent)

    def variants(self, segment: Segment, field: str) -> Ints:
        level, (_, source) = self._levels[segment.class_index], self._formulas[segment.class_index, field]
        if source is level:
            return level.draws(segment)
        nodes = np.arange(segment.start, segment.stop, dtype=np.int64)
        return nodes if source is None else at_nodes(source.draws, 0, level.ancestors(nodes, source))

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        formula, source = self._formulas[class_index, field]
        width = len(formula.products) + sum(self._levels[part].width for part in formula.parts)
        table, step = np.empty((len(rows), len(formula.start))), max(1, BATCH_VALUES // width)
        for start in range(0, len(rows), step):
            table[start : start + step] = self._rows(class_index, formula, source, rows[start : start + step])
        return table

    def _rows(self, class_index: int, formula: RandomFormula, source: Level | None, rows: Ints) -> Floats:
        def values(part: int) -> Floats:
            level = self._levels[part]
            if level is source and level.outcomes is not None:
                return level.outcomes[rows]
            return level.values(self._levels[class_index].ancestors(rows, level) if level.varies else _FIRST)

        return formula.evaluate(len(rows), values)

    def labels(self, segment: Segment) -> list[str] | None:
        if not self._is_labelled:
            return None
        return self._labels(segment.class_index, np.arange(segment.start, segment.stop))

    def _labels(self, class_index: int, nodes: Ints) -> list[str]:
        """The names along each path, back to one that stands by itself."""
        steps: list[list[str]] = []
        while class_index or self._levels[0].has_whole_names or not steps:
            level, name = self._levels[class_index], self.classes[class_index].name
            if level.has_names:
                steps.append(at_nodes(level.names, 0, nodes).tolist())
            elif not class_index:
                steps.append(["root"] * len(nodes))
            elif level.above is not None and level.count == level.above.count and not level.varies:
                steps.append([name] * len(nodes))
            else:
                numbers = nodes if level.outcomes is None else at_nodes(level.draws, 0, nodes)
                steps.append([f"{name} {number + 1}" for number in numbers.tolist()])
            if level.has_whole_names or not class_index:
                break
            class_index, nodes = self.classes[class_index].parent, at_nodes(level.parents, 0, nodes)
        return ["/".join(path) for path in zip(*reversed(steps), strict=True)]

    @cached_property
    def resident_bytes(self) -> int:
        formulas = sum(formula.nbytes for formula, _ in self._formulas.values())
        names = sum(c.columns.nbytes + c.rows.nbytes for c in self.classes)
        levels = sum(level.resident_bytes for level in self._levels)
        return super().resident_bytes + formulas + names + levels + _WORKING_BYTES
