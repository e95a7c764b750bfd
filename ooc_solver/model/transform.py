"""Problems that are derived from other problems, and the chain that they form.

    written --(risk)--> model --(cut)--(merged)--(fixed states)--(presolved)--(two stages)--> final

Each arrow is a `Transform`, and each may be absent.
`blocks.arrange` and `transforms.chain.prepare` have their order.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeVar

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.classes import NodeClass
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.solution import Solution

if TYPE_CHECKING:
    from ooc_storage import Place

_Step = TypeVar("_Step")


class View(Problem):
    """A problem in its own right that reads its tree, and any table it does not override, from `source`."""

    def __init__(self, source: Problem, classes: Sequence[NodeClass], maximize: bool | None = None) -> None:
        super().__init__(source.name, classes, source.maximize if maximize is None else maximize)
        self.source = source

    def parents(self, segment: Segment) -> Ints:
        return self.source.parents(segment)

    def probabilities(self, segment: Segment) -> Floats:
        return self.source.probabilities(segment)

    def variants(self, segment: Segment, field: str) -> Ints:
        return self.source.variants(segment, field)

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        return self.source.table(class_index, field, rows)

    def first_child(self, class_index: int, parent: int) -> int:
        return self.source.first_child(class_index, parent)

    def labels(self, segment: Segment) -> list[str] | None:
        return self.source.labels(segment)

    def describe_node(self, class_index: int, index: int) -> str:
        return self.source.describe_node(class_index, index)

    @property
    def place(self) -> "Place | None":
        return self.source.place

    @property
    def resident_bytes(self) -> int:
        return self.source.resident_bytes + super().resident_bytes


class Transform(View):
    """A problem that stands for its source. Both maps work on each segment when it is read."""

    @abstractmethod
    def backward(self, solution: Solution) -> Solution:
        """A solution of this problem as one of its source."""

    @abstractmethod
    def forward(self, solution: Solution) -> Solution:
        """A solution of the source as one of this problem."""

    @property
    def written(self) -> Problem:
        return self.source.written

    @property
    def model(self) -> Problem:
        return self if self.is_extended else self.source.model

    def find(self, step: type[_Step]) -> _Step | None:
        return self if isinstance(self, step) else self.source.find(step)

    def to_model(self, solution: Solution) -> Solution:
        return solution if self.is_extended else self.source.to_model(self.backward(solution))

    def from_model(self, solution: Solution) -> Solution:
        return solution if self.is_extended else self.forward(self.source.from_model(solution))

    @property
    def bytes_read(self) -> int:
        return self.source.bytes_read


class Regrouped(Transform):
    """The same rows and columns in other nodes, so that its tree is not that of its source.

    Whoever makes one sees to it that faults in the source's values are reported in the source's names.
    """

    is_validated = True
    labels, describe_node, first_child = Problem.labels, Problem.describe_node, Problem.first_child

    @abstractmethod
    def gathered(self, values: Solution) -> Solution:
        """The source's part of any values on the columns and rows, in its places and with no change of units.

        That is `backward` for a ray, and for the duals of the extensive form.
        """
