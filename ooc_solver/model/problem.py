"""A scenario tree that is read a range of nodes at a time, wherever it comes from."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.classes import NodeClass
from ooc_solver.model.tree import Segment, Tree

if TYPE_CHECKING:
    from ooc_solver.model.solution import Solution
    from ooc_storage import Place

MOST_EXPECTATIONS = 32  # rows; each costs a pass in every iteration


class Vectors(NamedTuple):
    """A field over a segment: node i has the vector `table[variant[i]]`."""

    table: Floats
    variant: Ints


class Problem(Tree):
    """A scenario tree with its data, as the readers, the generators and `Model.build` give it.

    Subclasses make or read data on request, hold nothing in proportion to the tree, and are thread-safe.

    Args:
        name: The problem's name.
        classes: The node classes. The nodes of a class share their sparsity pattern.
        maximize: Whether the objective is maximised.
    """

    classes: tuple[NodeClass, ...]
    derivation = ""  # how it was made from `written`

    def __init__(self, name: str, classes: Sequence[NodeClass], maximize: bool = False) -> None:
        self.name = name
        self.classes = tuple(classes)
        self.maximize = maximize

    @abstractmethod
    def variants(self, segment: Segment, field: str) -> Ints:
        """Each node's row in the table of a field that varies, as int64."""

    @abstractmethod
    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        """Some rows, distinct and ascending, of the table of a field that varies."""

    @property
    def model(self) -> "Problem":
        """The problem that this one stands for, and in whose terms a solution is judged."""
        return self

    @property
    def written(self) -> "Problem":
        """The model as its author wrote it, before risk was added."""
        return self

    @property
    def place(self) -> "Place | None":
        """The store that its data is read from."""
        return None

    def postsolve(self, solution: "Solution") -> "Solution":
        """A solution of this problem as one of `model`."""
        return solution

    def expectation_weights(self, segment: Segment) -> Floats:
        """The conditional probabilities that expectation rows are weighted by."""
        return self.probabilities(segment)

    @property
    def resident_bytes(self) -> int:
        """The memory that this object holds, its caches included, for the plan to count."""
        arrays: dict[int, int] = {}
        for node_class in self.classes:
            for pattern in (node_class.W, node_class.T, node_class.Q):
                arrays |= {id(array): array.nbytes for array in (pattern.rows, pattern.columns)}
            for field in node_class.fields.values():
                arrays |= {id(array): array.nbytes for array in (field.base, field.varying)}
        return sum(arrays.values())

    def vectors(self, segment: Segment, field: str) -> Vectors:
        """The whole vectors of a field over a segment, each distinct one once. Not to be written to."""
        values = self.classes[segment.class_index].fields[field]
        if not values.varies:
            return Vectors(values.base[None], np.zeros(segment.size, np.int64))
        rows, index = np.unique(self.variants(segment, field), return_inverse=True)
        return Vectors(values.expand(self.table(segment.class_index, field, rows)), index)

    @cached_property
    def states(self) -> tuple[Ints, ...]:
        """For each class, the columns that its children's T touch."""
        touched = ([self.classes[child].T.columns for child in children] for children in self.child_classes)
        return tuple(np.unique(np.concatenate([np.zeros(0, np.int32), *columns])) for columns in touched)

    @cached_property
    def expectations(self) -> Ints:
        """The rows of the root that sum over the nodes."""
        return np.unique(np.concatenate([node_class.summed.rows for node_class in self.classes]))
