"""The passes of an iteration. Each goes down the tree and up again, and reads the iterate once.

1. MoveAndFactor: take the last step, measure the new point, factor, and eliminate the affine right-hand side.
2. Predict: finish the affine direction; eliminate the corrector's two parts, since sigma is not yet chosen.
3. Correct: finish the direction, and Measure its step lengths and its residual.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.ipm import columns
from ooc_solver.ipm.barrier import StepLengths
from ooc_solver.ipm.direction import Direction
from ooc_solver.ipm.state import IterationVectors, Linearisation, Local
from ooc_solver.kkt import residual
from ooc_solver.kkt.backend import Solved
from ooc_solver.linalg import products
from ooc_solver.linalg.solve import Reduced
from ooc_solver.runtime.declaration import Declaration
from ooc_solver.runtime.visit import Nodes, Pass, Resident
from ooc_solver.runtime.workspace import Vector

AFFINE_SLOT, SECOND_ORDER_SLOT, CENTRING_SLOT = range(3)
LARGEST_SCALE = 100.0  # of an overshoot: values that have drifted far must not make it look small


class Move(Protocol):
    def __call__(self, nodes: Nodes, new: Local) -> None:
        """Fill x, the multipliers and y of a new point."""


@dataclass(frozen=True)
class TakeStep:
    start: Linearisation
    direction: Direction
    lengths: StepLengths

    def __call__(self, nodes: Nodes, new: Local) -> None:
        old = self.start.at(nodes)
        columns.step(new.columns, old.equations, self.direction.parts(nodes), self.lengths)
        y = np.multiply(self.direction.solution(nodes).rows, self.lengths.dual, out=new.iterate.y)
        np.add(y, old.iterate.y, out=y)
        nodes.retire(self.start.iterate)


@dataclass(frozen=True)
class Factor(Pass):
    """Measure a stored iterate, factor its system, and eliminate the affine right-hand side."""

    system: Linearisation

    @staticmethod
    def declare(vectors: IterationVectors) -> Declaration:
        return Declaration(temporaries=vectors.reduced_bytes)

    @property
    def inputs(self) -> Sequence[Resident]:
        return self.system.backend.residents.factor_inputs

    def down(self, nodes: Nodes) -> None:
        self.announce(nodes)

    def up(self, nodes: Nodes) -> None:
        self.factor(nodes)

    def announce(self, nodes: Nodes) -> None:
        self.system.backend.announce(nodes, self.system.at(nodes))

    def factor(self, nodes: Nodes) -> None:
        here = self.system.at(nodes)
        rhs, measures = here.zeros(), nodes.temporary((10, nodes.size))
        rhs.rows[:] = here.iterate.rp
        measures.fill(0)
        here.evaluate(measures, rhs)
        columns.measure_rows(measures[7:], here.data.rhs, here.iterate.y, here.iterate.rp)
        _add_measures(nodes, here, measures)
        self.system.backend.factor(nodes, here)
        self.system.eliminate(nodes, AFFINE_SLOT, rhs)


@dataclass(frozen=True)
class MoveAndFactor(Factor):
    """First move to the iterate, and form its primal residual and its terms that couple columns."""

    move: Move

    @staticmethod
    def declare(vectors: IterationVectors) -> Declaration:
        states = np.array([len(shape.states) for shape in vectors.shapes])
        return Declaration(
            reads=[vectors.affine, vectors.directions[0], *vectors.refinement.corrections],
            writes=[vectors.iterates[1]],
            sends={"x": states, "y": states},
            temporaries=4 * vectors.reduced_bytes,  # the direction's sum, a right-hand side, and work
        )

    def down(self, nodes: Nodes) -> None:
        nodes.write(self.system.iterate)
        here = self.system.at(nodes)
        self.move(nodes, here)
        x, rp, data = here.iterate.x, here.iterate.rp, here.data
        products.gather(rp, np.ones(nodes.size), data.rhs)
        products.subtract_product(rp, data.W, x)
        products.subtract_parent_product(rp, data.T, nodes.from_parents("x"), nodes.parent)
        nodes.send_columns("x", x, here.shape.states)
        here.border.send_multipliers(nodes, here.iterate.y)
        super().down(nodes)

    def up(self, nodes: Nodes) -> None:
        nodes.update(self.system.iterate)
        here = self.system.at(nodes)
        shape, data, iterate, coupling = here.shape, here.data, here.iterate, here.iterate.coupling
        coupling.fill(0)
        products.add_at(coupling, shape.augmented_states, 1.0, nodes.from_children("y", len(shape.states)))
        if len(shape.couplings):
            augmented = iterate.x.take(shape.augmented, 1, nodes.temporary(coupling.shape), "clip")
            products.add_couplings(coupling, -1.0, data.has_cost, data.Q, shape.couplings, augmented)
        here.border.add_transposed(nodes, data, coupling, 1.0, iterate.y)
        here.border.subtract_levels(nodes, data, iterate.rp, iterate.x, is_whole=True)
        parents = nodes.to_parents("y", nodes.from_parents("x").shape[1])
        products.add_to_parent(parents, nodes.parent, data.branch_probability, data.T, iterate.y)
        super().up(nodes)


def _add_measures(nodes: Nodes, here: Local, measures: Floats) -> None:
    data, iterate = here.data, here.iterate
    linear, bounds, complementarity, barriers, dual_residual, largest_x, largest_cost = measures[:7]
    row_bounds, primal_residual, largest_y = measures[7:]
    probability = data.path_probability * data.has_cost
    quadratic = products.quadratic_form(data.path_probability, data.has_cost, data.Q, iterate.x)
    nodes.totals.add(
        objective=probability @ linear + quadratic,
        dual_objective=data.path_probability @ (bounds + row_bounds) - quadratic,
        constant=probability @ data.constant.table[data.constant.variant, 0],
        complementarity=data.path_probability @ complementarity,
        barriers=data.path_probability @ (data.weight * barriers),
    )
    nodes.totals.raise_to(
        primal_residual=(primal_residual / (1 + largest_x)).max(),
        dual_residual=(dual_residual / (1 + np.maximum(largest_cost, largest_y))).max(),
        node_complementarity=(complementarity * data.has_cost / (1 + largest_y)).max(),
        largest_x=largest_x.max(),
        largest_y=(largest_y / data.weight).max(),
        largest_cost=largest_cost.max(),
    )


@dataclass(frozen=True)
class Substitute(Pass):
    """Store a solution on the rows and the augmented columns, in the first two arrays of a vector."""

    system: Linearisation
    solved: Solved
    out: Vector

    @staticmethod
    def declare(vectors: IterationVectors) -> Declaration:
        return Declaration(writes=[vectors.affine], temporaries=2 * vectors.reduced_bytes)

    @property
    def inputs(self) -> Sequence[Resident]:
        return self.system.backend.residents.substitute_inputs

    def down(self, nodes: Nodes) -> None:
        self.system.substitute(nodes, self.solved, Reduced(*nodes.write(self.out)[:2]))


@dataclass(frozen=True)
class Predict(Substitute):
    floor: float  # of `Target`

    def up(self, nodes: Nodes) -> None:
        here, affine, found = self.system.at(nodes), Reduced(*nodes.read(self.out)), np.zeros(5)
        second_order, centring = here.zeros(), here.zeros()
        probability = here.data.path_probability
        columns.predict(found, second_order, centring, here.equations, probability, affine, self.floor)
        primal, dual, ds_z, s_dz, ds_dz = found.tolist()
        nodes.totals.raise_to(inverse_primal_step=primal, inverse_dual_step=dual)
        nodes.totals.add(ds_z=ds_z, s_dz=s_dz, ds_dz=ds_dz)
        self.system.eliminate(nodes, SECOND_ORDER_SLOT, second_order)
        self.system.eliminate(nodes, CENTRING_SLOT, centring)


@dataclass(frozen=True)
class Measure(Pass):
    """A direction's longest steps, and its residual in the true system, which is stored."""

    system: Linearisation
    direction: Direction
    residual: Vector

    @staticmethod
    def declare(vectors: IterationVectors) -> Declaration:
        return Declaration(
            reads=[vectors.affine, *vectors.refinement.corrections],
            writes=[*vectors.directions, vectors.refinement.residual],
            sends=residual.messages(vectors.shapes),
            temporaries=2 * vectors.reduced_bytes,
        )

    def down(self, nodes: Nodes) -> None:
        here, out = self.system.at(nodes), Reduced(*nodes.write(self.residual))
        out.rows[:] = here.iterate.rp
        out.augmented.fill(0)
        found = nodes.temporary((6, nodes.size))
        found.fill(0)
        columns.measure(found, out, here.equations, self.direction.parts(nodes))
        residual.add_parent_terms(nodes, here, self.direction.solution(nodes), out)
        primal_scale, dual_scale = _scales(nodes, here)
        found[2] /= np.minimum(primal_scale, LARGEST_SCALE)
        found[3] /= np.minimum(dual_scale, LARGEST_SCALE)
        found[4] *= here.data.weight / dual_scale
        primal, dual, primal_overshoot, dual_overshoot, dx = found[:5].max(axis=1).tolist()
        nodes.totals.add(overshoot_products=here.data.path_probability @ found[5])
        nodes.totals.raise_to(
            inverse_primal_step=primal,
            inverse_dual_step=dual,
            primal_overshoot=primal_overshoot,
            dual_overshoot=dual_overshoot,
            relative_dx=dx,
        )

    def up(self, nodes: Nodes) -> None:
        here, out = self.system.at(nodes), Reduced(*nodes.update(self.residual))
        solution = self.direction.solution(nodes)
        residual.add_child_terms(nodes, here, solution, out)
        primal_scale, dual_scale = _scales(nodes, here)
        nodes.totals.raise_to(
            row_error=(residual.largest(out.rows) / primal_scale).max(),
            column_error=(residual.largest(out.augmented) / dual_scale).max(),
            relative_dy=(residual.largest(solution.rows) / (here.data.weight * primal_scale)).max(),
            primal_scale=primal_scale.max(),
            dual_scale=dual_scale.max(),
        )


def _scales(nodes: Nodes, here: Local) -> tuple[Floats, Floats]:
    """What each node's errors in the rows and in the columns are relative to."""
    iterate = here.iterate
    return nodes.cached("scales", lambda: (1 + residual.largest(iterate.x), 1 + residual.largest(iterate.y)))
