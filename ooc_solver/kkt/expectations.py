"""The border of the Newton system: rows that span the tree. Most models have none.

With b_n = share_n E_n' and the path probabilities P_n, expectation rows add

    b_n lambda                     to the equations of a node's augmented columns,
    sum over n of P_n b_n' x_n     as their own left-hand side.

The multipliers lambda are among the root's duals, and the rows are empty in the root's W.
"""

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.runtime.data import NodeData
from ooc_solver.runtime.visit import Nodes
from ooc_solver.transforms.standard import StandardForm


class Border:
    """No rows. A product with the matrix calls the first method going down, and the others going up."""

    def send_multipliers(self, nodes: Nodes, y: Floats) -> None:
        pass

    def add_transposed(self, nodes: Nodes, data: NodeData, augmented: Floats, sign: float, y: Floats) -> None:
        """augmented += sign b lambda"""

    def subtract_levels(self, nodes: Nodes, data: NodeData, rows: Floats, x: Floats, is_whole: bool) -> None:
        """From the root's rows. x has all columns if `is_whole`, and otherwise the augmented ones."""


def border_of(form: StandardForm) -> Border:
    return ExpectationRows(form) if len(form.problem.expectations) else Border()


class ExpectationRows(Border):
    def __init__(self, form: StandardForm) -> None:
        self.rows = form.problem.expectations
        self._sums = [form.sums(class_index) for class_index in range(len(form.classes))]
        self._shapes = [standard.shape for standard in form.classes]

    def _multipliers(self, nodes: Nodes, y: Floats) -> Floats:
        return y[0, self.rows] if nodes.is_root else nodes.from_parents("multipliers")[0]

    def send_multipliers(self, nodes: Nodes, y: Floats) -> None:
        nodes.to_children("multipliers", np.tile(self._multipliers(nodes, y), (nodes.size, 1)))

    def add_transposed(self, nodes: Nodes, data: NodeData, augmented: Floats, sign: float, y: Floats) -> None:
        terms = sign * self._multipliers(nodes, y) @ self._sums[nodes.class_index]
        augmented[:, self._shapes[nodes.class_index].augmented_summed] += np.outer(data.share, terms)

    def fill_column(self, nodes: Nodes, data: NodeData, augmented: Floats, row: int) -> None:
        """augmented = one row's b"""
        augmented.fill(0)
        column = np.outer(data.share, self._sums[nodes.class_index][row])
        augmented[:, self._shapes[nodes.class_index].augmented_summed] = column

    def levels(self, nodes: Nodes, data: NodeData, x: Floats, is_whole: bool) -> Floats:
        """These nodes' part of each row's left-hand side."""
        shape = self._shapes[nodes.class_index]
        summed = x[:, shape.summed if is_whole else shape.augmented_summed]
        return self._sums[nodes.class_index] @ ((data.path_probability * data.share) @ summed)

    def subtract_levels(self, nodes: Nodes, data: NodeData, rows: Floats, x: Floats, is_whole: bool) -> None:
        below = nodes.from_children("sums", len(self.rows)).sum(axis=0)
        total = self.levels(nodes, data, x, is_whole) + below
        if nodes.is_root:
            rows[0, self.rows] -= total
        else:  # the terms are weighted already, so any one parent can pass them on
            nodes.to_parents("sums", len(self.rows))[0] += total
