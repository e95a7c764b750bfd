"""A result's values as the vectors of the extensive form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.model.solution import dual_weights
from ooc_solver.model.tree import Segment, Tree
from ooc_solver.results.selection import BATCH_VALUES


class FlatValues(NamedTuple):
    """What `Result.flat` gives.

    Attributes:
        values, reduced_costs: An array with an entry for each column.
        duals: An array with an entry for each row.
    """

    values: Floats
    duals: Floats
    reduced_costs: Floats


def flat_values(tree: Tree, read: Callable[[Segment, str], Floats], is_proof: bool) -> FlatValues:
    """The multipliers of a proof are in the extensive form's units already."""
    weights: list[Floats] = []
    for class_index, node_class in enumerate(tree.classes):
        nodes = tree.whole(class_index)
        above = weights[node_class.parent][tree.parents(nodes)] if class_index else 1.0
        weights.append(above * dual_weights(tree.probabilities(nodes)))

    def gather(what: str) -> Floats:
        widths = [len(c.rows if what == "duals" else c.columns) - c.carried for c in tree.classes]
        starts = np.cumsum([0, *(c.count * width for c, width in zip(tree.classes, widths, strict=True))])
        vector = np.empty(starts[-1])
        for class_index, width in enumerate(widths):
            for nodes in tree.whole(class_index).pieces(max(1, BATCH_VALUES // max(width, 1))):
                values = read(nodes, what)[:, :width]
                if what != "values" and not is_proof:
                    values = values * weights[class_index][nodes.start : nodes.stop, None]
                start = starts[class_index] + nodes.start * width
                vector[start : start + values.size] = values.ravel()
        return vector

    return FlatValues(*map(gather, FlatValues._fields))
