"""The capacitance matrix of Woodbury's formula, on all long rows: C = (their normal matrix) + H G H'.

G is the inverse Hessian of all states and copies, subject to the short rows and the linking rows. It is
never formed, since it has a recursion down the tree, like the covariance of a Markov chain. A copy equals
its parent's state. A state is `gain` times the copy that it carries on, plus an independent part whose
inverse Hessian is `conditional`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.jit import kernel
from ooc_solver.kkt.pcg.chains import Carried
from ooc_solver.kkt.pcg.links import Array, Links, Sides
from ooc_solver.kkt.pcg.long_rows import LongRows, Side
from ooc_solver.linalg import dense

PANEL = 512  # states in one matrix product


class Inputs(NamedTuple):
    """What C is made from. Factoring may overwrite `normal`, `conditional` and `work`."""

    normal: Array  # for each node, a square on its long rows or that square's diagonal
    H: Sides
    conditional: Array  # on the states
    gain: Array  # on the states
    work: Array  # on the copies


class Diagonal:
    """Linear in the size of the tree. Any positive diagonal keeps the preconditioner positive definite."""

    def __init__(self, links: Links, long: Sequence[LongRows], carried: Sequence[Carried]) -> None:
        self._links, self._long, self._carried = links, long, carried
        self.resident_bytes = 8 * max(links.copies) + 4 * max(links.states)

    def prepare(self) -> None:
        pass

    def factor(self, inputs: Inputs) -> None:
        links, self._diagonal = self._links, inputs.normal
        for class_index in links.linked():
            u, x, gain, carried = (
                inputs.work[class_index],
                inputs.conditional[class_index],
                inputs.gain[class_index],
                self._carried[class_index],
            )
            if class_index:
                links.gather(u, class_index, inputs.conditional[links.above[class_index]])
            u *= links.siblings[class_index].branch_probability[:, None]
            copy = np.full(links.states[class_index], links.copies[class_index], np.uint32)
            copy[carried.states] = carried.copies
            H = inputs.H.copies[class_index], inputs.H.states[class_index]
            _add_diagonal(
                inputs.normal[class_index],
                self._long[class_index],
                *H,
                u,
                x,
                gain,
                copy,
                np.zeros(u.shape[1]),
            )

    def solve(self, rows: Array) -> None:
        rows.flat /= self._diagonal.flat


class Whole:
    """For a tree with few long rows. Each is followed up to the root, as a sum over one node's states."""

    def __init__(self, links: Links, long: Sequence[LongRows], carried: Sequence[Carried]) -> None:
        self._links, self._long, self._carried = links, long, carried
        self._first = np.cumsum([0, *(n * len(at.rows) for n, at in zip(links.counts, long, strict=True))])
        self._order = order = int(self._first[-1])
        self._width = max(links.states)
        # C, its packed factor, and two temporaries of its size; the sums, and panels of them; the paths.
        self.resident_bytes = 8 * order * (7 * order // 2 + self._width + 2 * PANEL + 4 * len(long))

    def prepare(self) -> None:
        links, order = self._links, self._order
        self._C, self._packed = np.empty((order, order)), np.empty(order * (order + 1) // 2)
        self._sums = np.empty((order, self._width))
        counts = [len(at.rows) for at in self._long]
        self._mass = np.concatenate(
            [np.repeat(m, n) for m, n in zip(links.path_probability, counts, strict=True)]
        )
        # For each class, the long rows at or below it, and the node of the class that each lies under.
        self._rows = [
            np.arange(*self._first[class_index : class_index + 2]) for class_index in range(len(counts))
        ]
        self._nodes = [
            np.arange(n * count) // max(count, 1) for n, count in zip(links.counts, counts, strict=True)
        ]
        for class_index, above, siblings in links.upward():
            self._rows[above] = np.append(self._rows[above], self._rows[class_index])
            self._nodes[above] = np.append(self._nodes[above], siblings.parent[self._nodes[class_index]])

    def factor(self, inputs: Inputs) -> None:
        links, C, sums = self._links, self._C, self._sums
        C.fill(0)
        sums.fill(0)
        for class_index in reversed(links.linked()):
            long, rows, nodes = self._long[class_index], self._rows[class_index], self._nodes[class_index]
            own, copied = sums[self._first[class_index] :], links.siblings[class_index].copied
            _add_squares(
                C,
                int(self._first[class_index]),
                len(long.rows),
                inputs.normal[class_index],
                links.path_probability[class_index],
            )
            _add_rows(own, long.on_states, long.on_states.places, inputs.H.states[class_index])
            for node in (
                np.unique(nodes) if links.states[class_index] else ()
            ):  # fewer than there are long rows
                self._add_gram(
                    rows[nodes == node],
                    inputs.conditional[class_index][node] / links.path_probability[class_index][node],
                )
            _move_to_parents(
                sums,
                rows,
                nodes,
                self._carried[class_index],
                inputs.gain[class_index],
                copied,
                np.empty(self._width),
            )
            _add_rows(own, long.on_copies, copied[long.on_copies.places], inputs.H.copies[class_index])
        order = self._order
        dense.eliminate(C.reshape(-1), order, 0, order, order, 1.0, np.zeros(order))
        dense.pack(C.reshape(-1), order, order, order, self._packed)

    def _add_gram(self, rows: Ints, inverse_hessian: Floats) -> None:
        total = np.zeros((len(rows), len(rows)))
        for first in range(0, len(inverse_hessian), PANEL):
            roots = np.sqrt(inverse_hessian[first : first + PANEL])
            panel = self._sums[rows, first : first + len(roots)]
            panel *= roots
            total += panel @ panel.T
        self._C[np.ix_(rows, rows)] += total

    def solve(self, rows: Array) -> None:
        dense.solve_packed(self._packed, self._order, 0, rows.flat)
        rows.flat /= self._mass


@kernel
def _add_diagonal(
    C: Floats,
    long: LongRows,
    on_copies: Floats,
    on_states: Floats,
    copies: Floats,
    states: Floats,
    gains: Floats,
    copy: Ints,
    total: Floats,
) -> None:
    """C += the diagonal of H G H'. Also turns `states` from the conditional values into G's diagonal.

    `copy` is past the end for a state that carries none.
    """
    left, right = long.on_copies, long.on_states
    for node in range(len(C)):
        u, x, gain = copies[node], states[node], gains[node]
        for row in range(C.shape[1]):
            value = 0.0
            for entry in range(left.starts[row], left.starts[row + 1]):
                total[left.places[entry]] = on_copies[node, entry]
            for entry in range(right.starts[row], right.starts[row + 1]):
                j, h = right.places[entry], on_states[node, entry]
                value += h * h * x[j]
                if copy[j] < len(u):
                    whole = total[copy[j]] + h * gain[j]
                    value += whole * whole * u[copy[j]]
                    total[copy[j]] = 0.0
            for entry in range(left.starts[row], left.starts[row + 1]):
                k = left.places[entry]
                value += total[k] * total[k] * u[k]
                total[k] = 0.0
            C[node, row] += value
        for j in range(len(x)):
            if copy[j] < len(u):
                x[j] += gain[j] * gain[j] * u[copy[j]]


@kernel
def _add_squares(C: Floats, first: int, count: int, squares: Floats, path_probability: Floats) -> None:
    for node in range(len(squares)):
        corner = first + node * count
        for i in range(count):
            for k in range(count):
                C[corner + i, corner + k] += squares[node, i * count + k] / path_probability[node]


@kernel
def _add_rows(sums: Floats, side: Side, places: Ints, H: Floats) -> None:
    count = len(side.starts) - 1
    for node in range(len(H)):
        for row in range(count):
            target = sums[node * count + row]
            for entry in range(side.starts[row], side.starts[row + 1]):
                target[places[entry]] += H[node, entry]


@kernel
def _move_to_parents(
    sums: Floats, rows: Ints, nodes: Ints, carried: Carried, gains: Floats, copied: Ints, work: Floats
) -> None:
    """From sums over the nodes' states to sums over their parents'."""
    for i in range(len(rows)):
        own, gain = sums[rows[i]], gains[nodes[i]]
        for j in range(len(gain)):
            work[j], own[j] = own[j] * gain[j], 0.0
        for pair in range(len(carried.states)):
            own[copied[carried.copies[pair]]] = work[carried.states[pair]]
