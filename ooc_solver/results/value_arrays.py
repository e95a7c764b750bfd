"""The arrays in which a stored result holds the values of each class."""

from ooc_solver.arrays import Floats
from ooc_solver.io.store.outline import ClassOutline
from ooc_solver.model.classes import NodeClass
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.solution import Values
from ooc_solver.results.costs import node_costs

ARRAYS = (*Values._fields, "costs")
FEW_CLASSES = 100
BUFFERED_CHUNKS = 8  # for all classes together; on a disk, under 16 MiB with Zarr's copies of one chunk


def widths_of(node_class: NodeClass | ClassOutline) -> tuple[int, int, int, int]:
    return len(node_class.columns), len(node_class.rows), len(node_class.columns), 1


def with_costs(problem: Problem, segment: Segment, values: Values) -> tuple[Floats, ...]:
    return (*values, node_costs(problem, segment, values.primal)[:, None])


def is_packed(node_class: NodeClass, classes: int) -> bool:
    """A long chain would otherwise take ten files for each node."""
    return classes > FEW_CLASSES and node_class.count == 1
