"""How a state's D is shared out between it and its copies, so that the split system has the same solution.

Each copy gets `share` times D, and the state keeps the rest: 1 - share (the sum of its copies' units).
The shares are equal, but a state that Q couples to other columns keeps its diagonal of Q to itself:
its block could otherwise be indefinite.
"""

from collections.abc import Sequence

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.kkt.pcg.links import Array, Links
from ooc_solver.linalg.factor import Terms
from ooc_solver.linalg.shape import Shape
from ooc_solver.model.classes import NodeClass
from ooc_solver.model.extents import INFINITE_BOUND
from ooc_solver.runtime.visit import Nodes

FIXED_THETA = 1e-80  # the Theta of a fixed state
LEAST_SHARE = 1e-12  # where Q leaves nothing but rounding error
FREE_DISTANCE = 10.0  # a free state's Theta is at most that of a state this far from a bound


class Sharing:
    def __init__(self, links: Links, classes: Sequence[NodeClass]) -> None:
        self._links, self.largest_free_theta = links, links.on_nodes([1] * len(links.counts))
        self.largest_free_theta.flat.fill(np.inf)
        self._is_free = [_is_free(c)[shape.states] for c, shape in zip(classes, links.shapes, strict=True)]
        self._units, self._share = links.on_states(), links.on_states()
        for _, above, siblings in links.downward():
            units = np.bincount(siblings.parent, siblings.branch_probability, links.counts[above])
            is_copied = np.zeros(links.states[above], bool)
            is_copied[siblings.copied] = True
            np.add(self._units[above], units[:, None], out=self._units[above], where=is_copied)
        self._coupled = [_coupled_states(shape) for shape in links.shapes]

    @staticmethod
    def resident_bytes(links: Links) -> int:
        return 2 * links.state_bytes + 8 * sum(links.counts) + sum(links.states)

    def regularise_free_states(self, mu: float) -> None:
        """From the next point on, give free states a proximal term that fades with mu.

        Their Theta is otherwise so large that an inexact preconditioner leaves S all but singular.
        """
        self.largest_free_theta.flat.fill(FREE_DISTANCE**2 / min(max(mu, 1e-100), 1))

    def announce(self, nodes: Nodes, terms: Terms) -> None:
        segment, (entries, places) = nodes.segment, self._coupled[nodes.class_index]
        share = nodes.rows(self._share)
        theta = self._own_theta(nodes, terms, nodes.keep(share.shape))
        np.reciprocal(np.add(self._units.at(segment), 1, out=share), out=share)
        if len(places):
            q = terms.q_scale[:, None] * terms.Q.table[terms.Q.variant[:, None], entries]
            share[:, places] *= np.clip(1 - theta[:, places] * q, LEAST_SHARE, 1)
        theta /= share
        nodes.to_children("copy_theta", theta)

    def thetas(self, nodes: Nodes, terms: Terms) -> tuple[Floats, Floats]:
        """Those of the nodes' copies and states, once the nodes and their parents are announced."""
        links, segment = self._links, nodes.segment
        copies = nodes.temporary((nodes.size, links.copies[nodes.class_index]))
        if copies.size:
            links.gather(copies, nodes.class_index, nodes.from_parents("copy_theta"), nodes.parent)
        states, rest = (nodes.temporary((nodes.size, links.states[nodes.class_index])) for _ in range(2))
        np.subtract(1, np.multiply(nodes.rows(self._share), self._units.at(segment), out=rest), out=rest)
        return copies, np.divide(self._own_theta(nodes, terms, states), rest, out=states)

    def shifts(self, residual: Array, out: Array) -> None:
        """out = the mean of each state and its copies, by their shares, less the state. Given x - u."""
        self._links.scatter(residual, out)
        out.flat *= self._share.flat

    def _own_theta(self, nodes: Nodes, terms: Terms, out: Floats) -> Floats:
        np.take(terms.theta, self._links.shapes[nodes.class_index].states, axis=1, out=out, mode="clip")
        np.minimum(out, nodes.rows(self.largest_free_theta), out=out, where=self._is_free[nodes.class_index])
        return np.maximum(out, FIXED_THETA, out=out)


def _is_free(node_class: NodeClass) -> Bools:
    lower, upper = node_class.fields["lower"], node_class.fields["upper"]
    is_free = (lower.base <= -INFINITE_BOUND) & (upper.base >= INFINITE_BOUND)
    is_free[lower.varying] = is_free[upper.varying] = False
    return is_free


def _coupled_states(shape: Shape) -> tuple[Ints, Ints]:
    """The diagonal entries in Q of the states that it couples, and the places of those states."""
    Q = shape.Q
    is_off_diagonal = Q.rows != Q.columns
    coupled = np.intersect1d(np.append(Q.rows[is_off_diagonal], Q.columns[is_off_diagonal]), shape.states)
    entries = np.flatnonzero(~is_off_diagonal & np.isin(Q.rows, coupled))
    return entries, np.searchsorted(shape.states, Q.rows[entries])
