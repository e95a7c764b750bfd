"""What both backends do with each node's own block: store its factor, and solve with it."""

from collections.abc import Mapping, Sequence

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.jit import kernel
from ooc_solver.kkt.backend import SLOTS, Weights
from ooc_solver.linalg import factor, solve
from ooc_solver.linalg.analysis import Block, analyse, index_bytes
from ooc_solver.linalg.factor import Factors, SchurComplements, Terms
from ooc_solver.linalg.ordering import Ordering, choose_ordering
from ooc_solver.linalg.shape import Shape
from ooc_solver.linalg.solve import Reduced
from ooc_solver.runtime.declaration import Declaration
from ooc_solver.runtime.plan import Needs
from ooc_solver.runtime.visit import Nodes
from ooc_solver.runtime.workspace import Vector


class Blockwise:
    """Sizes are known at once; the index arrays are built by `prepare`, when the plan has room for them."""

    def __init__(self, shapes: Sequence[Shape], factored: Mapping[int, Shape] = {}) -> None:
        """For some classes, a subclass may give another shape to be `factored`, in a stable order."""
        self.shapes = shapes
        self._factored = [factored.get(index, shape) for index, shape in enumerate(shapes)]
        self._distinct = {
            shape: choose_ordering(shape, is_always_stable=shape in factored.values())
            for shape in dict.fromkeys(self._factored)
        }
        self.orderings = [self._distinct[shape] for shape in self._factored]
        self.blocks: list[Block] = []
        widths = [
            (o.head, o.head_entries * (not self.is_rebuilt(o)), o.sizes.entries, o.packed_entries)
            for o in self.orderings
        ]
        self._factor = Vector("factor", widths)
        self._slots = Vector.several("rhs", SLOTS, [(s.rows, len(s.augmented)) for s in shapes])
        self.vectors = [*self._slots, self._factor]

    def is_rebuilt(self, ordering: Ordering) -> bool:
        """A large diagonal head comes back from W and Theta more cheaply than from a disk."""
        return ordering.head_is_diagonal and ordering.head_entries > 1000

    def own_augmented(self, class_index: int) -> Ints:
        """The augmented columns that the iterate has too."""
        return self.shapes[class_index].augmented

    def needs(self) -> Needs:
        temporaries = np.array([self.temporary_bytes(index) for index in range(len(self.shapes))])
        return Needs(
            self.vectors,
            common=Declaration(writes=self.vectors, temporaries=temporaries),
            work=np.array([int(ordering.work) for ordering in self.orderings]),
            resident_bytes=sum(index_bytes(shape, ordering) for shape, ordering in self._distinct.items()),
            workspace_bytes=max(map(factor.workspace_bytes, self._distinct.values())),
        )

    def temporary_bytes(self, class_index: int) -> int:
        """For a node: a diagonal, solutions and a rebuilt head."""
        ordering = self.orderings[class_index]
        head = ordering.head_entries if self.is_rebuilt(ordering) else 0
        return 8 * (4 * self.shapes[class_index].unknowns + 2 + head)

    def prepare(self) -> None:
        blocks = {shape: analyse(shape, ordering) for shape, ordering in self._distinct.items()}
        self.blocks = [blocks[shape] for shape in self._factored]

    def factor(self, nodes: Nodes, terms: Terms, schur: SchurComplements) -> None:
        factors = nodes.cached("factors", lambda: self._with_entries(nodes, nodes.write(self._factor)))
        replaced = factor.factor(self.blocks[nodes.class_index], terms, schur, factors, nodes.temporary)
        nodes.totals.add(replaced_pivots=replaced)

    def _with_entries(self, nodes: Nodes, arrays: list[Floats]) -> Factors:
        ordering, stored = self.orderings[nodes.class_index], Factors(*arrays)
        if not self.is_rebuilt(ordering):
            return stored
        return stored._replace(entries=nodes.keep((nodes.size, ordering.head_entries)))

    def _load(self, nodes: Nodes, terms: Terms) -> Factors:
        factors = self._with_entries(nodes, nodes.read(self._factor))
        if self.is_rebuilt(self.orderings[nodes.class_index]):
            factor.assemble_head(factors.entries, self.blocks[nodes.class_index].head_assembly, terms)
        return factors

    def store(self, nodes: Nodes, slot: int, given: Reduced) -> Reduced:
        """Keep a right-hand side. Columns that only the block has get zeros."""
        rhs, own = Reduced(*nodes.write(self._slots[slot])), given.augmented.shape[1]
        rhs.rows[:], rhs.augmented[:, :own], rhs.augmented[:, own:] = given.rows, given.augmented, 0
        return rhs

    def mix(self, nodes: Nodes, weights: Weights) -> Reduced:
        total = self.new(nodes)
        for number, (slot, weight) in enumerate(weights.items()):
            add_scaled(total, number > 0, float(weight), Reduced(*nodes.read(self._slots[slot])))
        return total

    def new(self, nodes: Nodes) -> Reduced:
        shape = self.shapes[nodes.class_index]
        return Reduced(
            nodes.temporary((nodes.size, shape.rows)), nodes.temporary((nodes.size, len(shape.augmented)))
        )

    def solve(
        self, nodes: Nodes, terms: Terms, rhs: Reduced, out: Reduced, is_for_parent: bool = False
    ) -> Reduced:
        factors = nodes.cached("factors", lambda: self._load(nodes, terms))
        solve.solve(self.blocks[nodes.class_index], factors, rhs, out, nodes.temporary, is_for_parent)
        return out

    def copy_solution(self, nodes: Nodes, terms: Terms, solution: Reduced, out: Reduced) -> None:
        _copy_unfixed(out.augmented, solution.augmented, self.own_augmented(nodes.class_index), terms.theta)


@kernel
def _copy_unfixed(out: Floats, values: Floats, augmented: Ints, theta: Floats) -> None:
    for node in range(len(out)):
        for k in range(len(augmented)):
            out[node, k] = values[node, k] if theta[node, augmented[k]] > 0 else 0.0


@kernel
def add_scaled(total: Reduced, adds: bool, weight: float, part: Reduced) -> None:
    """total += weight part; unless `adds`, what it held is dropped first."""
    for target, source in ((total.rows, part.rows), (total.augmented, part.augmented)):
        for node in range(len(target)):
            for i in range(target.shape[1]):
                target[node, i] = (target[node, i] if adds else 0.0) + weight * source[node, i]
