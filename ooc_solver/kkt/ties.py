"""Blocks that pass most of their states on from their parent, as those above the leaves of a cut do.

A tie is a row w dx_c + T dx_parent = rp with no other entry, so it settles its copy c. The usual elimination
would invert H to reach the ties, and invert the result again for the parent, which squares its condition.
Here the copies are substituted. With K the block's matrix, o its other unknowns, and dx_c = P dx_parent + ...

    E = K_oc P + T_o,    the share of the parent's H = E' K_oo^-1 E - P' K_cc P

Such blocks are few and dense, so LAPACK takes them one at a time. A tie needs no regularisation.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgetrf, dgetrs

from ooc_solver.arrays import Floats, Ints
from ooc_solver.kkt.blockwise import Blockwise
from ooc_solver.linalg.factor import SchurComplements, Terms
from ooc_solver.linalg.shape import Shape
from ooc_solver.linalg.solve import Reduced
from ooc_solver.model.classes import NodeClass
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import BLOCKS
from ooc_solver.runtime.declaration import Declaration
from ooc_solver.runtime.plan import Needs
from ooc_solver.runtime.visit import Nodes
from ooc_solver.runtime.workspace import Vector

MOST_UNKNOWNS = 3000  # beside the ties and their copies; more are better factored as a sparse matrix
NODE_WORK = 1e6  # estimated nanoseconds of Python


class Ties:
    """`entries` are those of the shape's W that tie. K leaves out their rows, and has the copies last."""

    def __init__(self, shape: Shape, entries: Ints) -> None:
        self.shape, self.entries = shape, entries
        self.rows, self.copies = shape.W.rows[entries], shape.column_unknowns(shape.W.columns[entries])
        self.others = np.setdiff1d(np.arange(shape.unknowns), np.append(self.rows, self.copies))
        self.size = len(self.others) + len(entries)

    @property
    def widths(self) -> tuple[int, int, int]:
        """Of what is stored: the LU factors of K_oo, their pivots, and the copies' rows of K."""
        return len(self.others) ** 2, len(self.others), len(self.entries) * self.size

    @property
    def work(self) -> float:
        others, border = len(self.others), len(self.shape.border)
        return NODE_WORK + others * (others**2 / 3 + border * (others + border)) / 10 + 20 * self.size**2

    @cached_property
    def _place(self) -> Ints:
        place = np.full(self.shape.unknowns, -1)
        place[np.append(self.others, self.copies)] = np.arange(self.size)
        return place

    def matrix(self, terms: Terms, node: int, H: Floats) -> Floats:
        """A fixed column gets a row and a column of its own, so that it takes no part."""
        shape, place, theta = self.shape, self._place, terms.theta[node]
        values, Q = terms.W.table[terms.W.variant[node]], terms.Q.table[terms.Q.variant[node]]
        K, row, augmented = np.zeros((self.size, self.size)), place[shape.W.rows], place[shape.rows :]
        states = augmented[shape.augmented_states]
        K[np.ix_(states, states)] = -_unpacked(H, len(states))
        entry, first, second = shape.couplings.T
        for i, j in ((first, second), (second, first)):
            K[augmented[i], augmented[j]] -= terms.q_scale[node] * Q[entry]
        is_direct, is_condensed = (
            shape.is_augmented[shape.W.columns] & (row >= 0),
            ~shape.is_augmented[shape.W.columns],
        )
        column = place[shape.column_unknowns(shape.W.columns[is_direct])]
        K[row[is_direct], column] = K[column, row[is_direct]] = values[is_direct]
        ends = row[is_condensed], shape.W.columns[is_condensed]
        scaled = sp.csr_array(
            (values[is_condensed] * np.sqrt(theta[ends[1]]), ends), (self.size, shape.columns)
        )
        normal = (scaled @ scaled.T).tocoo()
        K[normal.row, normal.col] += normal.data
        rows, is_fixed = place[self.others[self.others < shape.rows]], theta[shape.augmented] == 0
        K[rows, rows] += terms.delta[node]
        K[augmented[is_fixed]] = K[:, augmented[is_fixed]] = 0
        K[augmented, augmented] -= 1 / np.where(is_fixed, 1.0, theta[shape.augmented])
        return K

    def factor(
        self, terms: Terms, node: int, H: Floats, stored: Sequence[Floats], parent_states: int
    ) -> Floats:
        """Fills `stored`, and gives the node's share of its parent's H as a packed triangle."""
        K, others, T = self.matrix(terms, node, H), len(self.others), self.shape.T
        lu, pivots, _ = dgetrf(K[:others, :others]) if others else (K[:0, :0], np.zeros(0, np.int32), 0)
        stored[0][:], stored[1][:], stored[2][:] = lu.ravel("F"), pivots, K[others:].ravel()
        entries = terms.T.table[terms.T.variant[node]], (T.rows, T.columns)
        whole = sp.csr_array(entries, (self.shape.unknowns, parent_states))
        P_transposed = (sp.diags_array(-1 / self._weights(terms, node)) @ whole[self.rows]).T
        product = P_transposed @ K[others:]
        share = -(P_transposed @ product[:, others:].T)
        if others and parent_states:
            E_transposed = product[:, :others] + whole[self.others].T.toarray()
            share += E_transposed @ dgetrs(lu, pivots, E_transposed.T)[0]
        return share[_upper(parent_states)]

    def solve(self, terms: Terms, node: int, stored: Sequence[Floats], rhs: Floats) -> Floats:
        """Both vectors have the rows first, and then the augmented columns."""
        others, weights, solution = len(self.others), self._weights(terms, node), np.empty(len(rhs))
        lu, of_copies = stored[0].reshape(others, others, order="F"), stored[2].reshape(-1, self.size)
        solution[self.copies] = dx = rhs[self.rows] / weights
        rest = rhs[self.others] - dx @ of_copies[:, :others]
        solution[self.others] = rest = dgetrs(lu, stored[1].astype(np.int32), rest)[0] if others else rest
        solution[self.rows] = (rhs[self.copies] - of_copies @ np.append(rest, dx)) / weights
        return solution

    def _weights(self, terms: Terms, node: int) -> Floats:
        return terms.W.table[terms.W.variant[node], self.entries]


def _upper(order: int) -> np.ndarray:
    """A mask that reads a symmetric matrix in the order of a packed triangle."""
    return ~np.tri(order, k=-1, dtype=bool)


def _unpacked(packed: Floats, order: int) -> Floats:
    matrix, mask = np.empty((order, order)), _upper(order)
    matrix[mask] = matrix.T[mask] = packed
    return matrix


def _find_ties(node_class: NodeClass, shape: Shape) -> Ties | None:
    """Only an entry that is the same in all nodes can tie, and only a column that none of them fixes."""
    W, fields = node_class.W, node_class.fields
    is_alone = np.bincount(shape.W.rows, minlength=shape.rows) == 1
    is_open = fields["lower"].base < fields["upper"].base
    is_open[fields["lower"].varying] = is_open[fields["upper"].varying] = False
    can_tie = (
        is_alone[W.rows] & is_open[W.columns] & np.isin(W.columns, shape.states) & (fields["W"].base != 0)
    )
    can_tie[fields["W"].varying] = False
    rows = W.rows[can_tie][np.unique(W.columns[can_tie], return_index=True)[1]]
    if not len(rows) or shape.unknowns - 2 * len(rows) > MOST_UNKNOWNS or shape.columns > 10 * MOST_UNKNOWNS:
        return None
    return Ties(shape, np.flatnonzero(np.isin(shape.W.rows, rows)))


class TiedBlockwise(Blockwise):
    """Factors the blocks that have ties in this way, and all others as usual."""

    def __init__(self, problem: Problem, shapes: Sequence[Shape]) -> None:
        above = {node_class.parent for node_class in problem.classes if node_class.group == BLOCKS}
        found = {index: _find_ties(problem.classes[index], shapes[index]) for index in above}
        self._ties = {index: ties for index, ties in found.items() if ties is not None}
        super().__init__(shapes, skipped=self._ties)
        widths = [self._ties[index].widths if index in self._ties else () for index in range(len(shapes))]
        self._dense = Vector("tied-factor", widths)

    def needs(self) -> Needs:
        if not self._ties:
            return super().needs()
        work = np.zeros(len(self.shapes), np.int64)
        work[list(self._ties)] = [ties.work for ties in self._ties.values()]
        states = max(len(shape.states) for shape in self.shapes)
        workspace = max(24 * max(ties.size, states) ** 2 for ties in self._ties.values())
        return super().needs() + Needs(
            [self._dense], common=Declaration(writes=[self._dense]), work=work, workspace_bytes=workspace
        )

    def factor(self, nodes: Nodes, terms: Terms, schur: SchurComplements) -> None:
        if (ties := self._ties.get(nodes.class_index)) is None:
            return super().factor(nodes, terms, schur)
        stored = nodes.write(self._dense)
        for node in range(nodes.size):
            share = ties.factor(terms, node, schur.own[node], _of(stored, node), schur.parent_states)
            schur.parents[schur.parent[node]] += schur.branch_probability[node] * share
        nodes.totals.add(replaced_pivots=0)

    def solve(
        self, nodes: Nodes, terms: Terms, rhs: Reduced, out: Reduced, is_for_parent: bool = False
    ) -> Reduced:
        if (ties := self._ties.get(nodes.class_index)) is None:
            return super().solve(nodes, terms, rhs, out, is_for_parent)
        stored, rows = nodes.read(self._dense), ties.shape.rows
        for node in range(nodes.size):
            solution = ties.solve(terms, node, _of(stored, node), np.concatenate(_of(rhs, node)))
            out.rows[node], out.augmented[node] = solution[:rows], solution[rows:]
        return out


def _of(arrays: Sequence[Any], node: int) -> list[Floats]:
    return [array[node] for array in arrays]
