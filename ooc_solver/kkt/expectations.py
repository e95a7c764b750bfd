"""Products with the expectation rows, for a run of nodes. With b_n = share_n E_n', these rows add

    b_n lambda                            to the equations of a node's augmented columns,
    sum over n of mass_n b_n' x_n         as their own left-hand side.

The multipliers lambda are among the root's duals, and the rows are empty in the root's W.
"""

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.runtime.data import NodeData
from ooc_solver.runtime.visit import Nodes
from ooc_solver.transforms.standard import StandardForm


class ExpectationRows:
    def __init__(self, form: StandardForm) -> None:
        self.rows, self.count = form.problem.expectations, len(form.problem.expectations)
        class_indices = range(len(form.classes) if self.count else 0)
        self._sums = [form.sums(class_index) for class_index in class_indices]
        self._places = [form.classes[class_index].shape.augmented_summed for class_index in class_indices]

    def _multipliers(self, nodes: Nodes, y: Floats) -> Floats:
        return nodes.from_parents("multipliers")[0] if nodes.class_index else y[0, self.rows]

    def send_multipliers(self, nodes: Nodes, y: Floats) -> None:
        """On the way down, before `add_transposed` on the way up."""
        if self.count:
            nodes.to_children("multipliers", np.tile(self._multipliers(nodes, y), (nodes.size, 1)))

    def add_transposed(self, nodes: Nodes, data: NodeData, augmented: Floats, sign: float, y: Floats) -> None:
        """augmented += sign b lambda"""
        terms = sign * self._multipliers(nodes, y) @ self._sums[nodes.class_index]
        augmented[:, self._places[nodes.class_index]] += np.outer(data.share, terms)

    def fill_column(self, nodes: Nodes, data: NodeData, augmented: Floats, row: int) -> None:
        """augmented = one row's b"""
        augmented.fill(0)
        augmented[:, self._places[nodes.class_index]] = np.outer(
            data.share, self._sums[nodes.class_index][row]
        )

    def levels(self, nodes: Nodes, data: NodeData, summed: Floats) -> Floats:
        """These nodes' part of each row's left-hand side, given their values of the summed columns."""
        return self._sums[nodes.class_index] @ ((data.path_probability * data.share) @ summed)

    def subtract_levels(self, nodes: Nodes, data: NodeData, rows: Floats, summed: Floats) -> None:
        """From the root's rows. The terms are weighted already, so any one parent can pass them on."""
        total = self.levels(nodes, data, summed) + nodes.from_children("sums", self.count).sum(axis=0)
        if nodes.class_index:
            nodes.to_parents("sums", self.count)[0] += total
        else:
            rows[0, self.rows] -= total
