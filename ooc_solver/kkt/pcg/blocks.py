"""The blocks of the split form: their factors, and their inverse Hessians on the states and copies.

With N = [W T], a node's inverse Hessian subject to its own rows is

    Theta - Theta N' (N Theta N' + delta)^-1 N Theta

and K is its part on the node's states and copies. Multipliers on those columns change them by K times the
multipliers.
"""

from collections.abc import Sequence

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.jit import kernel
from ooc_solver.kkt.blockwise import Blockwise
from ooc_solver.kkt.pcg.links import Sides
from ooc_solver.kkt.pcg.shapes import split_shapes
from ooc_solver.linalg import products, solve
from ooc_solver.linalg.dense import solve_packed
from ooc_solver.linalg.factor import Factors, SchurComplements, Terms
from ooc_solver.linalg.ordering import Ordering
from ooc_solver.linalg.shape import Shape
from ooc_solver.linalg.solve import Reduced
from ooc_solver.runtime.visit import Nodes


class SplitBlocks(Blockwise):
    def __init__(self, shapes: Sequence[Shape], condenses: bool) -> None:
        self._compact, self._condenses = shapes, condenses
        super().__init__(split_shapes(shapes, linked_last=condenses))

    def is_rebuilt(self, ordering: Ordering) -> bool:
        """A product that streams reads the factors alone, so they must be whole."""
        return self._condenses and super().is_rebuilt(ordering)

    def own_augmented(self, class_index: int) -> Ints:
        return self._compact[class_index].augmented

    def temporary_bytes(self, class_index: int) -> int:
        shape = self.shapes[class_index]
        return super().temporary_bytes(class_index) + 8 * (
            shape.columns + len(shape.states) * (len(shape.states) + 1) // 2
        )

    def solve_work(self, counts: Sequence[int]) -> int:
        """Estimated nanoseconds for `multiply` on the whole tree."""
        works = (
            200 + 8 * len(o.order) + 3 * o.head_entries + o.sizes.entries + o.packed_entries
            for o in self.orderings
        )
        return sum(count * work for count, work in zip(counts, works, strict=True))

    def factor_split(self, nodes: Nodes, terms: Terms, copy_theta: Floats, state_theta: Floats) -> None:
        shape = self._compact[nodes.class_index]
        theta = nodes.temporary((nodes.size, self.shapes[nodes.class_index].columns))
        theta[:, : shape.columns], theta[:, shape.columns :] = terms.theta, copy_theta
        theta[:, shape.states] = state_theta
        in_front = len(self.shapes[nodes.class_index].states)
        none = nodes.temporary((nodes.size, in_front * (in_front + 1) // 2))
        none.fill(0)
        schur = SchurComplements(none, none, 0, np.zeros(nodes.size, np.int64), terms.delta)
        self.factor(nodes, terms._replace(theta=theta), schur)

    def condense(self, nodes: Nodes, out: Floats) -> None:
        """Each node's K, states before copies. They are all in the front, so the head takes no part."""
        front, packed = self.blocks[nodes.class_index].front, Factors(*nodes.read(self._factor)).packed
        _condense(out, front.state, front.own, front.negative, packed, nodes.temporary((front.own,)))

    def subtract_multipliers(self, nodes: Nodes, rhs: Reduced, multipliers: Sides) -> None:
        """Move the linking rows' terms to the right-hand side."""
        shape = self._compact[nodes.class_index]
        products.add_at(rhs.augmented, shape.augmented_states, -1.0, nodes.rows(multipliers.states))
        rhs.augmented[:, len(shape.augmented) :] -= nodes.rows(multipliers.copies)

    def copy_linked(self, nodes: Nodes, solution: Reduced, out: Sides) -> None:
        """out = the solution on the states and copies."""
        shape = self._compact[nodes.class_index]
        np.take(solution.augmented, shape.augmented_states, axis=1, out=nodes.rows(out.states), mode="clip")
        nodes.rows(out.copies)[:] = solution.augmented[:, len(shape.augmented) :]

    def multiply(self, nodes: Nodes, multipliers: Sides, out: Sides) -> None:
        """out = K multipliers, through the stored factors."""
        rhs = self.new(nodes)
        for array in rhs:
            array.fill(0)
        self.subtract_multipliers(nodes, rhs, multipliers)
        solve.solve(
            self.blocks[nodes.class_index], Factors(*nodes.read(self._factor)), rhs, rhs, nodes.temporary
        )
        self.copy_linked(nodes, rhs, out)


@kernel
def _condense(out: Floats, linked: Ints, own: int, negative: int, packed: Floats, b: Floats) -> None:
    size = len(linked)
    for node in range(len(out)):
        K = out[node]
        for j in range(size):
            for i in range(own):
                b[i] = 0.0
            b[linked[j]] = -1.0
            solve_packed(packed[node], own, negative, b)
            for i in range(j, size):
                K[j * size + i] = K[i * size + j] = b[linked[i]]
