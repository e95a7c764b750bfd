"""The evenly branching tree that the generators share."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.instances.blocks import NO_ENTRIES, NO_VALUES
from ooc_solver.model.classes import Field, NodeClass
from ooc_solver.model.problem import Problem, Segment


class RegularTree(Problem):
    """The nodes of a class are shared evenly among the parents, and siblings are equally likely.

    Node i has the variant i modulo the number of variants.
    """

    def __init__(self, name: str, classes: Sequence[NodeClass], maximize: bool = False) -> None:
        super().__init__(name, [self._simplified(*numbered) for numbered in enumerate(classes)], maximize)
        self._siblings = [1] + [below.count // classes[below.parent].count for below in classes[1:]]

    @abstractmethod
    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        """As in `Problem`, but already used while `classes` is being made."""

    def _simplified(self, class_index: int, node_class: NodeClass) -> NodeClass:
        """The class, with each field that has only one variant made constant."""
        fields = dict(node_class.fields)
        for name, field in fields.items():
            if field.varies and field.variants == 1:
                fields[name] = Field(field.expand(self.table(class_index, name, np.zeros(1, np.int64)))[0])
        return replace(node_class, fields=fields)

    def parents(self, segment: Segment) -> Ints:
        return np.arange(segment.start, segment.stop, dtype=np.int64) // self._siblings[segment.class_index]

    def probabilities(self, segment: Segment) -> Floats:
        return np.full(segment.size, 1 / self._siblings[segment.class_index])

    def variants(self, segment: Segment, field: str) -> Ints:
        nodes = np.arange(segment.start, segment.stop, dtype=np.int64)
        variants = self.classes[segment.class_index].fields[field].variants
        return nodes % variants if variants < segment.stop else nodes

    def first_child(self, class_index: int, parent: int) -> int:
        return int(parent) * self._siblings[class_index]


def stage_class(shared: NodeClass, stage: int, count: int) -> NodeClass:
    """A stage whose nodes each have their own variant of every varying field. The root has no T."""
    fields = with_variants(shared, count)
    own = replace(shared, name=f"stage{stage}", parent=stage - 1, count=count, fields=fields)
    return own if stage else replace(own, T=NO_ENTRIES, fields=fields | {"T": NO_VALUES})


def with_variants(shared: NodeClass, variants: int) -> dict[str, Field]:
    """The fields of a class, with this number of variants for each field that varies."""
    fields = shared.fields.items()
    return {name: replace(field, variants=variants) if field.varies else field for name, field in fields}
