"""A node's solution as one of its blocks.

The model's own columns and rows keep their values. The rest follow from the rows and columns that were added:
a share from its partial row, a partial row's dual from its share, and a tie's dual from its copy.
"""

from collections.abc import Sequence

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.blocks.classes import FREE, BlockClass
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.solution import Values


class BlockValues:
    """`segments` has the blocks of one node of the model in each of `parts`."""

    def __init__(self, problem: Problem, parts: Sequence[BlockClass], segments: Sequence[Segment]) -> None:
        self._problem, self._parts, self._segments = problem, parts, segments

    def of(self, whole: Values, above: Floats) -> list[Values]:
        """`above` has the values of the columns of the node's parent."""
        shares = max(int(self._map(part, "numbers").max(initial=0)) for part in self._parts) + 1
        x = np.concatenate([whole.primal[0], above, np.zeros(shares + 1)])  # by number; -1 finds a zero
        y, z = np.append(whole.duals[0], 0.0), np.append(whole.reduced_costs[0], [0.0, 0.0])
        found: list[tuple[Ints, Floats, Floats]] = []
        # The children's p T' y, for the class of each level.
        below = [np.zeros((part.count, len(part.node_class.columns))) for part in self._parts]
        for index in reversed(range(len(self._parts))):
            part, weights = self._parts[index], self._parts[index].path_probabilities[:, None]
            numbers, columns, own = self._map(part, "numbers"), self._map(part, "columns"), part.node_class
            sums, shares_of = self._map(part, "sums"), self._map(part, "shares")
            W, T = (self._entries(index, name) for name in ("W", "T"))
            # A share is still zero when its partial row is summed.
            activity = _sums(W * x[numbers][:, own.W.columns], own.W.rows, len(own.rows))
            x[shares_of[shares_of >= 0]] = activity[shares_of >= 0]
            duals = y[sums] / weights
            terms = _sums(W * duals[:, own.W.rows], own.W.columns, len(own.columns)) + below[index]
            if part.copies:
                duals[:, -part.copies :] = -terms[:, -part.copies :]
            if part.level:
                parents = below[part.level - 1]
                sent = _sums(T * duals[:, own.T.rows], own.T.columns, parents.shape[1])
                np.add.at(parents, part.parents, part.probabilities[:, None] * sent)
            found.insert(0, (numbers, duals, np.where(columns == FREE, 0.0, z[columns]) / weights))
        return [Values(x[numbers], duals, reduced_costs) for numbers, duals, reduced_costs in found]

    @staticmethod
    def _map(part: BlockClass, name: str) -> Ints:
        return part.map(name, 0, part.count)

    def _entries(self, index: int, name: str) -> Floats:
        table, variant = self._problem.vectors(self._segments[index], name)
        return table[variant]


def _sums(terms: Floats, places: Ints, width: int) -> Floats:
    """For each row of terms, their sums by place."""
    cells = (np.arange(len(terms))[:, None] * width + places).ravel()
    return np.bincount(cells, terms.ravel(), len(terms) * width).astype(float).reshape(len(terms), width)
