"""Exact elimination from the leaves to the root: the multistage factorisation of Birge, Qi and Holmes.

H_n = sum over children c of p_c T_c' S_c^-1 T_c         the Schur complement: dense, on the states only
S_n = W_n (D_n + H_n)^-1 W_n' + delta I
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ooc_solver.kkt.backend import SLOTS, Backend, NodeMatrix, Solved
from ooc_solver.kkt.ties import TiedBlockwise
from ooc_solver.linalg import products
from ooc_solver.linalg.factor import SchurComplements
from ooc_solver.linalg.shape import Shape
from ooc_solver.linalg.solve import Reduced
from ooc_solver.model.problem import Problem
from ooc_solver.runtime.declaration import Declaration
from ooc_solver.runtime.plan import Needs
from ooc_solver.runtime.visit import Nodes

VECTOR_SHARE = 0.2  # of the estimate for panels and fronts; the rest of it is for their solves


class TreeBackend(Backend):
    name = "tree"

    def __init__(self, problem: Problem, shapes: Sequence[Shape]) -> None:
        self._blocks = TiedBlockwise(problem, shapes)
        self._states = [len(shape.states) for shape in shapes]
        self._parent_states = [0] + [self._states[node_class.parent] for node_class in problem.classes[1:]]
        self.factor_work = [
            o.sparse_work + VECTOR_SHARE * (o.work - o.sparse_work) for o in self._blocks.orderings
        ]

    @property
    def description(self) -> str:
        return "exact elimination from the leaves to the root"

    def needs(self) -> Needs:
        states = np.array(self._states)
        sends = {"H": _triangle(states), "tree": states} | {f"rhs {slot}": states for slot in range(SLOTS)}
        return self._blocks.needs() + Needs(common=Declaration(sends=sends))

    def prepare(self) -> None:
        self._blocks.prepare()

    def factor(self, nodes: Nodes, matrix: NodeMatrix) -> None:
        states = self._parent_states[nodes.class_index]
        own = nodes.from_children("H", _triangle(self._states[nodes.class_index]))
        parents = nodes.to_parents("H", _triangle(states))
        schur = SchurComplements(own, parents, states, nodes.parent, matrix.data.branch_probability)
        self._blocks.factor(nodes, matrix.terms, schur)

    def eliminate(self, nodes: Nodes, matrix: NodeMatrix, slot: int, rhs: Reduced) -> None:
        blocks, terms, message = self._blocks, matrix.terms, f"rhs {slot}"
        rhs = blocks.store(nodes, slot, rhs)
        shares = nodes.from_children(message, self._states[nodes.class_index])
        products.add_at(rhs.augmented, matrix.shape.augmented_states, -1.0, shares)
        if len(terms.T.rows):
            dy = blocks.solve(nodes, terms, rhs, blocks.new(nodes), is_for_parent=True).rows
            parents = nodes.to_parents(message, self._parent_states[nodes.class_index])
            products.add_to_parent(parents, nodes.parent, matrix.data.branch_probability, terms.T, dy)

    def substitute(self, nodes: Nodes, matrix: NodeMatrix, solved: Solved, out: Reduced) -> None:
        blocks, terms = self._blocks, matrix.terms
        rhs = blocks.mix(nodes, solved.weights)
        products.subtract_parent_product(rhs.rows, terms.T, nodes.from_parents("tree"), nodes.parent)
        blocks.copy_solution(nodes, terms, blocks.solve(nodes, terms, rhs, out), out)
        nodes.send_columns("tree", out.augmented, matrix.shape.augmented_states)


def _triangle(order: Any) -> Any:
    return order * (order + 1) // 2
