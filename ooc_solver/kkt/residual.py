"""The residual of the true Newton system, without delta, and without rho on the augmented columns:

    rows                rp - T dx_parent - W dx
    augmented columns   r + (D + Q) dx - W' dy - sum over children c of p_c T_c' dy_c

A condensed column's equation holds by construction, but for rho dx, which `regularisation` keeps small.
A kernel forms a node's own terms. The two functions here add those that join it to other nodes.
"""

from collections.abc import Sequence

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.jit import kernel, larger, signed, vector_kernel
from ooc_solver.kkt.backend import NodeMatrix
from ooc_solver.linalg import products
from ooc_solver.linalg.products import Tiled, add_tile, add_transposed_tile
from ooc_solver.linalg.runs import TILE
from ooc_solver.linalg.shape import Shape
from ooc_solver.linalg.solve import Reduced
from ooc_solver.runtime.visit import Nodes


def messages(shapes: Sequence[Shape]) -> dict[str, Ints]:
    """What a pass that forms a residual must declare."""
    return dict.fromkeys(("dx", "dy"), np.array([len(shape.states) for shape in shapes]))


def add_parent_terms(nodes: Nodes, matrix: NodeMatrix, solution: Reduced, residual: Reduced) -> None:
    """On the way down. Q's entries off its diagonal are added here too."""
    data, shape = matrix.data, matrix.shape
    products.subtract_parent_product(residual.rows, data.T, nodes.from_parents("dx"), nodes.parent)
    nodes.send_columns("dx", solution.augmented, shape.augmented_states)
    matrix.border.send_multipliers(nodes, solution.rows)
    if len(shape.couplings):
        products.add_couplings(
            residual.augmented, 1.0, data.has_cost, data.Q, shape.couplings, solution.augmented
        )


def add_child_terms(nodes: Nodes, matrix: NodeMatrix, solution: Reduced, residual: Reduced) -> None:
    """On the way up. The residual is then whole."""
    data, shape, border = matrix.data, matrix.shape, matrix.border
    products.add_at(
        residual.augmented, shape.augmented_states, -1.0, nodes.from_children("dy", len(shape.states))
    )
    border.add_transposed(nodes, data, residual.augmented, -1.0, solution.rows)
    border.subtract_levels(nodes, data, residual.rows, solution.augmented, is_whole=False)
    parents = nodes.to_parents("dy", nodes.from_parents("dx").shape[1])
    products.add_to_parent(parents, nodes.parent, data.branch_probability, data.T, solution.rows)
    if len(shape.augmented):
        _clear_fixed(residual.augmented, matrix.terms.theta, shape.augmented)


def own_terms(nodes: Nodes, matrix: NodeMatrix, solution: Reduced, out: Reduced) -> None:
    """out = the nodes' own terms of the residual, for a right-hand side of zero."""
    theta, work = matrix.terms.theta, nodes.temporary((matrix.shape.columns,))
    out.rows.fill(0)
    _own_terms(out, solution, matrix.data.W, theta, matrix.rho, matrix.shape.augmented, work)


@kernel
def _own_terms(
    out: Reduced, solution: Reduced, W: Tiled, theta: Floats, rho: Floats, augmented: Ints, dx: Floats
) -> None:
    tiles = (len(dx) + TILE - 1) // TILE
    for node in range(len(theta)):
        values = W.table[W.variant[node]]
        for j in range(len(dx)):
            dx[j] = 0.0
        for tile in range(tiles):
            add_transposed_tile(dx, signed(0), 1.0, W, values, tile, solution.rows[node])
        for k in range(len(augmented)):
            diagonal = 1.0 / max(theta[node, augmented[k]], 1e-300) - rho[node]
            out.augmented[node, k] = diagonal * solution.augmented[node, k] - dx[augmented[k]]
        for j in range(len(dx)):
            dx[j] *= theta[node, j]
        for k in range(len(augmented)):
            dx[augmented[k]] = solution.augmented[node, k]
        for tile in range(tiles):
            add_tile(out.rows[node], -1.0, W, values, tile, dx, signed(0))


@kernel
def _clear_fixed(residual: Floats, theta: Floats, augmented: Ints) -> None:
    """A fixed column has no equation."""
    for node in range(len(residual)):
        for k in range(len(augmented)):
            if theta[node, augmented[k]] == 0:
                residual[node, k] = 0.0


def largest(values: Floats) -> Floats:
    """The largest absolute value in each row."""
    out = np.empty(len(values))
    _largest(out, values)
    return out


@vector_kernel
def _largest(out: Floats, values: Floats) -> None:
    for node in range(len(out)):
        source, size = values[node], 0.0
        for i in range(len(source)):
            size = larger(size, abs(source[i]))
        out[node] = size
