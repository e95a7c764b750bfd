"""A class of nodes: what all nodes of one sparsity pattern share."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.names import Names

FIELDS = ("cost", "lower", "upper", "row_lower", "row_upper", "W", "T", "Q", "constant")


@dataclass(frozen=True, eq=False)
class Pattern:
    """The entries of a sparse matrix as int32 coordinates, sorted by column and then row, none twice."""

    rows: Ints = field(default_factory=lambda: np.zeros(0, np.int32))
    columns: Ints = field(default_factory=lambda: np.zeros(0, np.int32))

    def __len__(self) -> int:
        return len(self.rows)


@dataclass(frozen=True, eq=False)
class Field:
    """One vector of a node's data: `base`, with the `varying` positions taken from a table.

    The table has `variants` rows of `len(varying)` values, and stays with the problem.
    `varying` is sorted. A field that is the same in all nodes has no varying position.
    """

    base: Floats
    varying: Ints = field(default_factory=lambda: np.zeros(0, np.int32))
    variants: int = 1

    @property
    def varies(self) -> bool:
        return len(self.varying) > 0

    def expand(self, table: Floats) -> Floats:
        """Whole vectors for some rows of the table."""
        vectors = np.tile(self.base, (len(table), 1))
        vectors[:, self.varying] = table
        return vectors


@dataclass(frozen=True, eq=False)
class NodeClass:
    """Nodes with one pattern, whose parents all lie in one earlier class. Each adds to the problem

        p (constant + cost' x + 1/2 x' Q x),  row_lower <= T x_parent + W x <= row_upper,  lower <= x <= upper

    where p is its path probability. T's columns are those of the parent class. Q is its lower triangle.

    The children of one node whose classes name the same `group` have conditional probabilities that sum
    to one. The last `carried` columns and rows are not the user's: column by column, they copy a value of
    the parent, so that a row can reach an earlier ancestor.

    An entry of `summed` adds p times one of the node's columns to a row of the root, an expectation row.
    `cost_rows` is a hint for the start: these rows put an upper limit on a scenario's whole cost.
    `blocks` is a hint for cutting: each column's block, numbered from 0, or -1 for a linking column.
    `integers` are the columns that must take whole values, in ascending order. Only the root may have any.
    """

    name: str
    parent: int  # -1 for the class of the root
    count: int
    columns: Names
    rows: Names
    W: Pattern
    T: Pattern
    Q: Pattern
    fields: Mapping[str, Field]  # one for each of FIELDS
    group: str = "strategic"
    carried: int = 0
    summed: Pattern = field(default_factory=Pattern)
    cost_rows: tuple[int, ...] = ()
    blocks: Ints | None = None
    integers: Ints = field(default_factory=lambda: np.zeros(0, np.int32))

    @property
    def entries(self) -> int:
        """Of W, T and Q."""
        return len(self.W.rows) + len(self.T.rows) + len(self.Q.rows)
