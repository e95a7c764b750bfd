"""A node's block in the split form, where it has its own copy of the parent's states that it touches."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ooc_solver.arrays import Bools, Ints
from ooc_solver.linalg.shape import Shape


@dataclass(frozen=True, eq=False)
class SplitShape(Shape):
    """The copies are augmented columns after the node's own, with T for their entries. No border is left."""

    compact: Shape

    @cached_property
    def is_augmented(self) -> Bools:
        return np.append(self.compact.is_augmented, np.ones(len(self.compact.border), bool))

    @cached_property
    def border(self) -> Ints:
        return self.compact.border[:0]

    def border_unknowns(self, states: Ints) -> Ints:
        return self.compact.border_unknowns(states)


def split_shapes(shapes: Sequence[Shape], linked_last: bool) -> list[SplitShape]:
    """With `linked_last`, a node's states and copies are pivots of its dense front."""

    def split(shape: Shape) -> SplitShape:
        columns = shape.columns + len(shape.border)
        linked = np.append(shape.states, np.arange(shape.columns, columns)).astype(np.uint32)
        last = linked if linked_last else linked[:0]
        return SplitShape(shape.rows, columns, shape.W, shape.T, shape.Q, last, shape)

    distinct = {shape: split(shape) for shape in dict.fromkeys(shapes)}
    return [distinct[shape] for shape in shapes]
