"""Blocks that pass most of their states on from their parent, as those above the leaves of a cut do.

A tie is a row w dx_c + T dx_parent = rp with no other entry, so it settles its copy c. The usual elimination
would invert H to reach the ties, and invert the result again for the parent, which squares its condition.
Here the copies are substituted, as dx_c = rp / w + P dx_parent with P = -T / w. Their entries of W join T,
and their part of D + H goes straight to the border of the front. A tie needs no regularisation.
The order must be the stable one: the rows that sum shares have no pivot but delta until the states are gone.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dspmv

from ooc_solver.arrays import Floats, Ints
from ooc_solver.kkt.blockwise import Blockwise
from ooc_solver.linalg.analysis import Block
from ooc_solver.linalg.factor import SchurComplements, Substitution, Terms
from ooc_solver.linalg.products import Matrix, Tiled
from ooc_solver.linalg.runs import LOOSE, Pieces
from ooc_solver.linalg.shape import Shape
from ooc_solver.linalg.solve import Reduced
from ooc_solver.model.classes import NodeClass, Pattern
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import BLOCKS
from ooc_solver.runtime.declaration import Declaration
from ooc_solver.runtime.plan import Needs
from ooc_solver.runtime.visit import Nodes
from ooc_solver.runtime.workspace import Vector


class Ties:
    """`entries` are those of the shape's W that tie. The `substituted` shape keeps all rows and columns."""

    def __init__(self, shape: Shape, entries: Ints) -> None:
        W, T = shape.W, shape.T
        self.shape, self._entries = shape, entries
        self._rows, self._copies = W.rows[entries], W.columns[entries]
        column_tie, row_tie = np.full(shape.columns, -1), np.full(shape.rows, -1)
        column_tie[self._copies] = row_tie[self._rows] = np.arange(len(entries))
        self._is_own_state = column_tie[shape.states] < 0
        self._copy_states = np.searchsorted(shape.states, self._copies)
        self._own_augmented = np.flatnonzero(column_tie[shape.augmented] < 0)
        self._copy_augmented = np.searchsorted(shape.augmented, self._copies)
        # The entries of T that make P, by the parent's state, and the copies' other entries of W.
        self._p = np.flatnonzero(row_tie[T.rows] >= 0)
        self._p = self._p[np.argsort(T.columns[self._p], kind="stable")]
        self._p_ties = row_tie[T.rows[self._p]]
        self._kept = np.flatnonzero(column_tie[W.columns] < 0)
        self._moved = np.setdiff1d(np.flatnonzero(column_tie[W.columns] >= 0), entries)
        self._moved_rows, self._moved_ties = W.rows[self._moved], column_tie[W.columns[self._moved]]
        # The terms of W P.
        pairs = _incidence(self._moved_ties, len(entries)) @ _incidence(self._p_ties, len(entries)).T
        left, self._right = pairs.nonzero()
        self._left = self._moved[left]
        self.substituted = replace(
            shape,
            W=Pattern(W.rows[self._kept], W.columns[self._kept]),
            T=Pattern(
                np.append(T.rows, W.rows[self._left]), np.append(T.columns, T.columns[self._p[self._right]])
            ),
            states=shape.states[self._is_own_state],
            summed=shape.augmented[self._own_augmented],
        )
        self._pieces = Pieces(np.array([[0, len(self._kept), 0, 0, LOOSE]], np.int32), np.zeros(1, np.uint32))

    @property
    def temporary_bytes(self) -> int:
        return 8 * 4 * (len(self.shape.W) + len(self.substituted.T) + 2 * self.shape.unknowns)

    def with_copies(self, block: Block) -> Block:
        """The substituted shape's block. Its front has places for the own states, then for P's entries."""
        front = block.front
        places = front.own + np.searchsorted(front.border, self.shape.T.columns[self._p])
        state = np.append(front.state, places).astype(np.uint32)
        return replace(block, front=front._replace(state=state, reach=front.size))

    def _w(self, terms: Terms) -> Floats:
        return terms.W.table[terms.W.variant[0], self._entries]

    def _P(self, terms: Terms) -> Floats:
        return -terms.T.table[np.ix_(terms.T.variant, self._p)] / self._w(terms)[self._p_ties]

    def terms(self, terms: Terms) -> Terms:
        """Of the substituted shape, where a tie's row has only zeros."""
        shape, variant = self.substituted, np.arange(len(terms.theta))
        W, T = terms.W.table[terms.W.variant], terms.T.table[terms.T.variant]
        T[:, self._p] = 0
        moved = W.take(self._left, 1) * self._P(terms).take(self._right, 1)
        return terms._replace(
            W=Tiled(shape.W.rows, shape.W.columns, W.take(self._kept, 1), variant, self._pieces),
            T=Matrix(shape.T.rows, shape.T.columns, np.concatenate([T, moved], 1), variant),
        )

    def schur(self, terms: Terms, schur: SchurComplements, H: Floats) -> SchurComplements:
        """Fills H with the children's, and with D on the copies."""
        states, at, own = len(self.shape.states), self._copy_states, np.flatnonzero(self._is_own_state)
        H[:] = schur.own
        H[:, at * states - at * (at - 1) // 2] += 1 / terms.theta[:, self._copies]
        scales = np.ones((len(H), len(own) + len(self._p)))
        scales[:, len(own) :] = self._P(terms)
        return schur._replace(
            own=H, substitution=Substitution(states, np.append(own, at[self._p_ties]), scales)
        )

    def reduce(self, terms: Terms, H: Floats, rhs: Reduced) -> tuple[Floats, Reduced]:
        """dx on the copies, and what it leaves of the right-hand side."""
        dx = rhs.rows[:, self._rows] / self._w(terms)
        rows, augmented = rhs.rows.copy(), np.zeros_like(rhs.augmented)
        rows[:, self._rows], augmented[:, self._copy_augmented] = 0, dx
        moved = terms.W.table[np.ix_(terms.W.variant, self._moved)]
        np.subtract.at(rows.T, self._moved_rows, (moved * dx[:, self._moved_ties]).T)
        rest = rhs.augmented + self._product(H, augmented)
        return dx, Reduced(rows, rest.take(self._own_augmented, 1))

    def expand(self, terms: Terms, H: Floats, rhs: Reduced, dx: Floats, rest: Reduced, out: Reduced) -> None:
        """From the other unknowns. The copies' equations give the ties' duals. `out` may be `rhs`."""
        duals = rhs.augmented[:, self._copy_augmented]
        out.augmented[:, self._copy_augmented], out.augmented[:, self._own_augmented] = dx, rest.augmented
        duals += self._product(H, out.augmented)[:, self._copy_augmented]
        moved = terms.W.table[np.ix_(terms.W.variant, self._moved)]
        np.subtract.at(duals.T, self._moved_ties, (moved * rest.rows[:, self._moved_rows]).T)
        out.rows[:] = rest.rows
        out.rows[:, self._rows] = duals / self._w(terms)

    def _product(self, H: Floats, augmented: Floats) -> Floats:
        """H dx. Such blocks are few and large, so BLAS takes them one at a time."""
        states, product = self.shape.augmented_states, np.zeros_like(augmented)
        for node, packed in enumerate(H):
            product[node, states] = dspmv(len(states), 1.0, packed, augmented[node, states], lower=True)
        return product


def _incidence(ties: Ints, count: int) -> sp.csr_array:
    return sp.csr_array((np.ones(len(ties)), (np.arange(len(ties)), ties)), (len(ties), count))


def _find_ties(node_class: NodeClass, shape: Shape) -> Ties | None:
    """Only an entry that is the same in all nodes can tie, and only a column that none of them fixes."""
    W, fields = node_class.W, node_class.fields
    is_alone = np.bincount(shape.W.rows, minlength=shape.rows) == 1
    is_open = fields["lower"].base < fields["upper"].base
    is_open[fields["lower"].varying] = is_open[fields["upper"].varying] = False
    is_open[shape.augmented[shape.couplings[:, 1:]]] = False
    can_tie = (
        is_alone[W.rows] & is_open[W.columns] & np.isin(W.columns, shape.states) & (fields["W"].base != 0)
    )
    can_tie[fields["W"].varying] = False
    rows = W.rows[can_tie][np.unique(W.columns[can_tie], return_index=True)[1]]
    return Ties(shape, np.flatnonzero(np.isin(shape.W.rows, rows))) if len(rows) else None


class TiedBlockwise(Blockwise):
    """Factors the blocks that have ties in this way, and all others as usual."""

    def __init__(self, problem: Problem, shapes: Sequence[Shape]) -> None:
        above = {node_class.parent for node_class in problem.classes if node_class.group == BLOCKS}
        found = {index: _find_ties(problem.classes[index], shapes[index]) for index in above}
        self._ties = {index: ties for index, ties in found.items() if ties is not None}
        super().__init__(shapes, {index: ties.substituted for index, ties in self._ties.items()})
        states = [len(shape.states) if index in self._ties else 0 for index, shape in enumerate(shapes)]
        self._schur = Vector("tied-schur", [(count * (count + 1) // 2,) for count in states])

    def needs(self) -> Needs:
        if not self._ties:
            return super().needs()
        return super().needs() + Needs([self._schur], common=Declaration(writes=[self._schur]))

    def temporary_bytes(self, class_index: int) -> int:
        ties = self._ties.get(class_index)
        return super().temporary_bytes(class_index) + (ties.temporary_bytes if ties else 0)

    def prepare(self) -> None:
        super().prepare()
        for index, ties in self._ties.items():
            self.blocks[index] = ties.with_copies(self.blocks[index])

    def factor(self, nodes: Nodes, terms: Terms, schur: SchurComplements) -> None:
        if (ties := self._ties.get(nodes.class_index)) is not None:
            schur = ties.schur(terms, schur, *nodes.write(self._schur))
            terms = _substituted_terms(nodes, ties, terms)
        super().factor(nodes, terms, schur)

    def solve(
        self, nodes: Nodes, terms: Terms, rhs: Reduced, out: Reduced, is_for_parent: bool = False
    ) -> Reduced:
        if (ties := self._ties.get(nodes.class_index)) is None:
            return super().solve(nodes, terms, rhs, out, is_for_parent)
        (H,) = nodes.read(self._schur)
        dx, rest = ties.reduce(terms, H, rhs)
        super().solve(nodes, _substituted_terms(nodes, ties, terms), rest, rest)
        ties.expand(terms, H, rhs, dx, rest, out)
        return out


def _substituted_terms(nodes: Nodes, ties: Ties, terms: Terms) -> Terms:
    return nodes.cached("substituted", lambda: ties.terms(terms))
