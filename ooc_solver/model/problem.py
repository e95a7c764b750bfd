"""A scenario tree that is read a range of nodes at a time, wherever it comes from."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.classes import NodeClass
from ooc_solver.model.solution import Solution
from ooc_solver.model.tree import Segment, Tree

if TYPE_CHECKING:
    from ooc_storage import Place

MOST_EXPECTATIONS = 32  # rows; each costs a pass in every iteration

PassRunner = Callable[[str, Any], Mapping[str, Any]]  # runs a pass under a label, and gives its totals
_Step = TypeVar("_Step")


class Vectors(NamedTuple):
    """A field over a segment: node i has the vector `table[variant[i]]`."""

    table: Floats
    variant: Ints


class Problem(Tree):
    """A scenario tree with its data, as the readers, the generators and `Model.build` give it.

    Subclasses make or read data on request, hold nothing in proportion to the tree, and are thread-safe.
    `written`, `model`, `find`, `has`, `to_model` and `from_model` serve the chain: see `model.transform`.

    Args:
        name: The problem's name.
        classes: The node classes. The nodes of a class share their sparsity pattern.
        maximize: Whether the objective is maximised.
    """

    classes: tuple[NodeClass, ...]
    is_extended = False  # whether this is `written` with more columns and rows, such as those of risk
    derivation = ""  # the settings that an extended problem was made with, for its fingerprint
    probabilities_checked = False  # if so, the survey does not test that siblings' sum to one
    is_validated = False  # if so, the survey neither checks the tree nor warns
    is_memory_needed_after = False  # if so, a solve moves its values to disk before it returns
    reading_bytes = 0  # the peak of reading its files, beyond the loaded libraries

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
    def written(self) -> "Problem":
        """The start of the chain: the problem as its author wrote it."""
        return self

    @property
    def model(self) -> "Problem":
        """The problem of the chain in whose terms a solution is judged and saved."""
        return self

    def find(self, step: type[_Step]) -> _Step | None:
        """The last transform of a class in the chain that ends here, if there is one."""
        return None

    def has(self, step: type) -> bool:
        return self.find(step) is not None

    def to_model(self, solution: Solution) -> Solution:
        """A solution of this problem as one of `model`."""
        return solution

    def from_model(self, solution: Solution) -> Solution:
        """A solution of `model` as one of this problem."""
        return solution

    def summary_entries(self) -> dict[str, Any]:
        """What this model adds to the summary of any result."""
        return {}

    def optimum_entries(self, solution: Solution, run_pass: PassRunner) -> dict[str, Any]:
        """What replaces those entries if the result is optimal."""
        return {}

    def explain_infeasibility(self, proof: Solution, segments: Iterable[Segment]) -> str:
        """What this model puts before the message of an infeasible result."""
        return ""

    @property
    def place(self) -> "Place | None":
        """The store that its data is read from."""
        return None

    @property
    def bytes_read(self) -> int:
        """How much has been read from a store so far."""
        return 0

    def expectation_weights(self, segment: Segment) -> Floats:
        """The conditional probabilities that expectation rows are weighted by."""
        return self.probabilities(segment)

    @property
    def resident_bytes(self) -> int:
        """The memory that this object holds, its caches included, for the plan to count."""
        arrays: dict[int, int] = {}
        for node_class in self.classes:
            for pattern in (node_class.W, node_class.T, node_class.Q):
                arrays[id(pattern.rows)] = pattern.rows.nbytes
                arrays[id(pattern.columns)] = pattern.columns.nbytes
            for field in node_class.fields.values():
                arrays[id(field.base)] = field.base.nbytes
                arrays[id(field.varying)] = field.varying.nbytes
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
