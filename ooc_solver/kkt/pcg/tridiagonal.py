"""The paper's preconditioner E = R Theta R', which sees the barrier of the states and copies alone."""

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.kkt.pcg.chains import Carried, Chains
from ooc_solver.kkt.pcg.links import Array, Links
from ooc_solver.linalg.factor import Terms
from ooc_solver.runtime.visit import Nodes


class Tridiagonal:
    description = "tridiagonal preconditioner"
    is_exact = False

    def __init__(self, links: Links) -> None:
        none = np.zeros(0, np.uint32)
        self._links, self._carried = links, [Carried(none, none)] * len(links.counts)
        self.resident_bytes = Chains.resident_bytes(links, self._carried)
        self.work = (links.copy_bytes + links.state_bytes) // 2

    def collected(self, class_index: int) -> int:
        return self._links.copies[class_index] + self._links.states[class_index]

    def buffer_bytes(self, class_index: int) -> int:
        return 0

    def prepare(self) -> None:
        self._chains = Chains(self._links, self._carried)

    def collect(self, nodes: Nodes, terms: Terms, copy_theta: Floats, state_theta: Floats) -> None:
        copies, states = self._chains.inverse_hessian
        nodes.rows(copies)[:], nodes.rows(states)[:] = copy_theta, state_theta

    def factor(self) -> None:
        self._chains.factor()

    def solve(self, residuals: Array, out: Array) -> None:
        self._chains.solve(residuals, out)
