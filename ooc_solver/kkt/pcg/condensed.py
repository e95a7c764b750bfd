"""Where links are few, each node's K is a small dense matrix that stays in memory.

That is its condensed block: the node's whole system, reduced to its states and copies. The name has nothing
to do with condensed columns, which are the columns that every backend eliminates from a block by hand.

Products then read no disk, and the chains can be eliminated with whole blocks in place of numbers.
"""

from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.jit import kernel, signed
from ooc_solver.kkt.pcg.links import Array, Links, Siblings, Sides
from ooc_solver.linalg.dense import dot, eliminate, subtract_multiple
from ooc_solver.linalg.factor import Terms
from ooc_solver.runtime.visit import Nodes


def _orders(links: Links) -> list[int]:
    return [states + copies for states, copies in zip(links.states, links.copies, strict=True)]


class CondensedBlocks:
    """A row of `blocks` is a node's whole K, states before copies."""

    def __init__(self, links: Links) -> None:
        self._links, self._orders = links, _orders(links)
        self.resident_bytes = links.bytes_of([order**2 for order in self._orders]) + 8 * max(self._orders)
        self.work = self.resident_bytes // 8

    def prepare(self) -> None:
        self.blocks = self._links.on_nodes([order**2 for order in self._orders])
        self._work = np.empty(max(self._orders))

    def multiply(self, multipliers: Sides, out: Sides) -> None:
        for class_index, order in enumerate(self._orders):
            if order:
                own = (
                    multipliers.states[class_index],
                    multipliers.copies[class_index],
                    out.states[class_index],
                    out.copies[class_index],
                )
                _multiply(self.blocks[class_index], *own, self._work[:order])


class _Ends(NamedTuple):
    """Rows on the states and copies of a class's nodes, and of their parents."""

    own: Floats
    parents: Floats


class BlockChains:
    """Cholesky of the chains, from the leaves up. Each link has a panel: its pivot block L, and below it
    P, on the parent's states and copies, whose P P' the link subtracts from the parent's K."""

    description = "coupled preconditioner of whole blocks"
    is_exact = True

    def __init__(self, links: Links, condensed: CondensedBlocks) -> None:
        self._links, self._condensed, self._orders = links, condensed, _orders(links)
        orders = self._orders
        reduced = [order**2 if states else 0 for order, states in zip(orders, links.states, strict=True)]
        panels = [c * (c + orders[above]) for c, above in zip(links.copies, links.above, strict=True)]
        self._widths, largest = (reduced, panels, orders), max(orders)
        self.resident_bytes = sum(map(links.bytes_of, self._widths)) + 8 * (4 * largest**2 + largest)
        self.work = links.bytes_of(panels) // 4

    def collected(self, class_index: int) -> int:
        return 0

    def buffer_bytes(self, class_index: int) -> int:
        return 0

    def prepare(self) -> None:
        self._reduced, self._panels, self._work = (self._links.on_nodes(w) for w in self._widths)
        self._front, self._diagonal = np.empty(4 * max(self._orders) ** 2), np.empty(max(self._orders))

    def collect(self, nodes: Nodes, terms: Terms, copy_theta: Floats, state_theta: Floats) -> None:
        """Nothing: the condensed blocks are all that is needed."""

    def factor(self) -> None:
        blocks, states = self._condensed.blocks, self._links.states
        for class_index in np.flatnonzero(states).tolist():
            np.copyto(self._reduced[class_index], blocks[class_index])
        for class_index, above, siblings in self._links.upward():
            K = _Ends(
                self._reduced[class_index] if states[class_index] else blocks[class_index],
                self._reduced[above],
            )
            orders = self._orders[class_index], self._orders[above]
            _factor(self._panels[class_index], K, *orders, siblings, self._front, self._diagonal)

    def solve(self, residuals: Array, out: Array) -> None:
        work = self._work
        work.flat.fill(0)
        for class_index, above, siblings in self._links.upward():
            _forward(
                out[class_index],
                residuals[class_index],
                self._panels[class_index],
                siblings,
                _Ends(work[class_index], work[above]),
            )
        work.flat.fill(0)
        for class_index, above, siblings in self._links.downward():
            _backward(
                out[class_index], self._panels[class_index], siblings, _Ends(work[class_index], work[above])
            )


@kernel
def _multiply(
    K: Floats, on_states: Floats, on_copies: Floats, x: Floats, u: Floats, multiplier: Floats
) -> None:
    order, states = len(multiplier), x.shape[1]
    for node in range(len(K)):
        for i in range(order):
            multiplier[i] = on_states[node, i] if i < states else on_copies[node, i - states]
        for i in range(states):
            x[node, i] = dot(K[node, i * order :], multiplier, order)
        for i in range(states, order):
            u[node, i - states] = dot(K[node, i * order :], multiplier, order)


@kernel
def _factor(
    panels: Floats, K: _Ends, order: int, above: int, siblings: Siblings, F: Floats, diagonal: Floats
) -> None:
    copied = siblings.copied
    size = len(copied)
    ld, first = size + above, order - size
    for node in range(len(panels)):
        own, parent, branch_probability = (
            K.own[node],
            K.parents[siblings.parent[node]],
            siblings.branch_probability[node],
        )
        for j in range(size):
            column = parent[copied[j] * above :]
            for i in range(j, size):
                F[j * ld + i] = own[(first + j) * order + first + i] / branch_probability + column[copied[i]]
            for i in range(above):
                F[j * ld + size + i] = column[i]
            diagonal[j] = 0.0
        for j in range(above):
            for i in range(j, above):
                F[(size + j) * ld + size + i] = parent[j * above + i]
        eliminate(F, ld, signed(0), size, ld, 1.0, diagonal)
        for i in range(size * ld):
            panels[node, i] = F[i]
        for j in range(above):
            for i in range(j, above):
                parent[j * above + i] = parent[i * above + j] = F[(size + j) * ld + size + i]


@kernel
def _forward(out: Floats, residuals: Floats, panels: Floats, siblings: Siblings, dx: _Ends) -> None:
    size, above = len(siblings.copied), dx.parents.shape[1]
    for node in range(len(out)):
        w, own, parent = out[node], dx.own[node], dx.parents[siblings.parent[node]]
        for k in range(size):
            w[k] = residuals[node, k] - own[len(own) - size + k] + parent[siblings.copied[k]]
        for k in range(size):
            column = panels[node, k * (size + above) :]
            w[k] /= column[k]
            subtract_multiple(w[k + 1 :], w[k], column[k + 1 :], size - k - 1)
            subtract_multiple(parent, w[k], column[size:], above)


@kernel
def _backward(out: Floats, panels: Floats, siblings: Siblings, multipliers: _Ends) -> None:
    size, above = len(siblings.copied), multipliers.parents.shape[1]
    for node in range(len(out) - 1, -1, -1):
        w, own, parent = out[node], multipliers.own[node], multipliers.parents[siblings.parent[node]]
        for k in range(size - 1, -1, -1):
            column = panels[node, k * (size + above) :]
            later = dot(column[size:], parent, above) - dot(column[k + 1 :], w[k + 1 :], size - k - 1)
            w[k] = (w[k] + later) / column[k]
        for k in range(size):
            parent[siblings.copied[k]] -= w[k]
            w[k] /= siblings.branch_probability[node]
            own[len(own) - size + k] = w[k]
