"""A base for problems that show another's tree with other classes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.classes import NodeClass
from ooc_solver.model.problem import Problem, Segment

if TYPE_CHECKING:
    from ooc_storage import Place


class View(Problem):
    def __init__(self, inner: Problem, classes: Sequence[NodeClass], maximize: bool = False) -> None:
        super().__init__(inner.name, classes, maximize)
        self.inner = inner

    def parents(self, segment: Segment) -> Ints:
        return self.inner.parents(segment)

    def probabilities(self, segment: Segment) -> Floats:
        return self.inner.probabilities(segment)

    def variants(self, segment: Segment, field: str) -> Ints:
        return self.inner.variants(segment, field)

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        return self.inner.table(class_index, field, rows)

    def first_child(self, class_index: int, parent: int) -> int:
        return self.inner.first_child(class_index, parent)

    def labels(self, segment: Segment) -> list[str] | None:
        return self.inner.labels(segment)

    def describe_node(self, class_index: int, index: int) -> str:
        return self.inner.describe_node(class_index, index)

    @property
    def place(self) -> "Place | None":
        return self.inner.place

    @property
    def resident_bytes(self) -> int:
        return self.inner.resident_bytes + super().resident_bytes
