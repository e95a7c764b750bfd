"""Mehrotra's starting point, with the bounds handled directly.

One factorisation, at a point near zero, gives two least-squares estimates: the least change of x that meets
the rows, and the y that leaves the least reduced costs z. Then x moves inside its bounds and z away from
zero, by more than either was out.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.ipm import barrier, columns, tiles
from ooc_solver.ipm.barrier import AFFINE, DX, THETA, R
from ooc_solver.ipm.multipliers import packed
from ooc_solver.ipm.state import IterationVectors, Linearisation, Local
from ooc_solver.ipm.tiles import Columns, Equations
from ooc_solver.jit import inlined, kernel, signed
from ooc_solver.kkt.regularisation import Regularisation
from ooc_solver.linalg import products
from ooc_solver.linalg.solve import Reduced
from ooc_solver.model.problem import Vectors
from ooc_solver.runtime.declaration import Declaration
from ooc_solver.runtime.reader import VectorReader
from ooc_solver.runtime.sweep import Totals
from ooc_solver.runtime.visit import Nodes, Pass
from ooc_solver.runtime.workspace import Vector
from ooc_solver.transforms.standard import FAR

REGULARISATION = Regularisation(primal=1.0, dual=1e-8)  # rho makes the estimates least-squares ones
PRIMAL_SLOT, DUAL_SLOT = 1, 2
VIOLATIONS, MEANS, LEAST_SHIFT = 2.25, 0.5, 0.01  # a shift, in the worst violation and in the mean value
# A scaled cost above this is a penalty. Were mu to start as high, the duals that no optimum bounds would
# run off to that size and never come back.
PENALTY_COST = 1e5
COST_ROOM = 5.0  # gaps


class Shifts(NamedTuple):
    primal: float
    dual: float  # for a barrier weight of one
    lowest: float = 0.1  # a product of slack and multiplier, in that of the two shifts
    highest: float = 100.0


def _shift_for(violation: float, total: float, count: float) -> float:
    """Mehrotra's two shifts in one: 1.5 violations, and then half the mean of the shifted values."""
    return float(max(VIOLATIONS * violation + MEANS * total / max(count, 1e-300), LEAST_SHIFT))


def origin(nodes: Nodes, new: Local) -> None:
    """x is as near zero as a unit inside its bounds, and every product is the barrier's weight."""
    new.iterate.x.fill(0)
    new.iterate.y.fill(0)
    new.iterate.z.fill(0)
    _shift(new.columns, new.data.cost, np.zeros(nodes.size), Shifts(1.0, 1.0, 1.0, 1.0))


def _without_penalties(nodes: Nodes, here: Local, costs: Floats) -> Equations:
    """The equations with their costs clipped, which are kept in the given array."""
    products.gather(costs, np.ones(nodes.size), here.data.cost)
    return here.equations._replace(
        cost=Vectors(costs.clip(-PENALTY_COST, PENALTY_COST, out=costs), np.arange(nodes.size))
    )


@dataclass(frozen=True)
class EliminateEstimates(Pass):
    """The two halves of the affine right-hand side, each by itself."""

    system: Linearisation

    @staticmethod
    def declare(vectors: IterationVectors) -> Declaration:
        return Declaration(temporaries=vectors.column_bytes + vectors.reduced_bytes)

    def up(self, nodes: Nodes) -> None:
        here = self.system.at(nodes)
        rhs, measures = here.zeros(), nodes.temporary((7, nodes.size))
        measures.fill(0)
        equations = _without_penalties(nodes, here, nodes.temporary(here.iterate.x.shape))
        columns.evaluate(measures, here.terms.theta, rhs, equations)
        self.system.eliminate(nodes, DUAL_SLOT, rhs)
        rhs.rows[:], rhs.augmented[:] = here.iterate.rp, 0
        self.system.eliminate(nodes, PRIMAL_SLOT, rhs)


@dataclass(frozen=True)
class Estimates(Pass):
    """As a pass, this measures the two solutions."""

    system: Linearisation
    primal: Vector
    dual: Vector

    @staticmethod
    def declare(vectors: IterationVectors) -> Declaration:
        return Declaration(
            writes=[vectors.affine, vectors.directions[0]], temporaries=2 * vectors.column_bytes
        )

    def fill(self, nodes: Nodes, x: Floats, z: Floats) -> Floats:
        """Gives y."""
        primal, dual = (Reduced(*nodes.read(vector)[:2]) for vector in (self.primal, self.dual))
        _expand(x, z, _without_penalties(nodes, self.system.at(nodes), z), primal, dual)
        return dual.rows

    def down(self, nodes: Nodes) -> None:
        here, found = self.system.at(nodes), nodes.temporary((5, nodes.size))
        data, (x, z) = here.data, nodes.temporary((2, *here.iterate.x.shape))
        self.fill(nodes, x, z)
        found.fill(0)
        _measure(found, x, z, data.lower, data.upper)
        primal_violation, dual_violation, count, sum_x, sum_z = found
        nodes.totals.raise_to(
            primal_violation=primal_violation.max(),
            dual_violation=(dual_violation / data.weight).max(),
        )
        weight = data.path_probability * data.weight
        nodes.totals.add(count=weight @ count, sum_x=weight @ sum_x, sum_z=data.path_probability @ sum_z)


@dataclass(frozen=True)
class Shift:
    """The move from the estimates to the starting point. `totals` are those of their pass."""

    estimates: Estimates
    totals: Totals

    def __call__(self, nodes: Nodes, new: Local) -> None:
        totals = self.totals
        shifts = Shifts(
            _shift_for(totals["primal_violation"], totals["sum_x"], totals["count"]),
            _shift_for(totals["dual_violation"], totals["sum_z"], totals["count"]),
        )
        new.iterate.y[:] = self.estimates.fill(nodes, new.iterate.x, new.iterate.z)
        _shift(new.columns, new.data.cost, new.data.has_cost, shifts)
        self._relax_cost_rows(nodes, new, gap=shifts.primal * shifts.dual * totals["count"])

    def _relax_cost_rows(self, nodes: Nodes, new: Local, gap: float) -> None:
        """A limit on the cost that is met while the gap is still large holds the point on its face as mu
        falls. So its slack starts at a few gaps, and its residual then falls along with the gap."""
        form, x, z = self.estimates.system.data.form, new.iterate.x, new.iterate.z
        node_class, slack_rows = (
            form.problem.classes[nodes.class_index],
            form.classes[nodes.class_index].slack_rows,
        )
        for row in (row for row in node_class.cost_rows if row in slack_rows):
            j = len(node_class.columns) + slack_rows.searchsorted(row)
            upper = new.data.upper.table[new.data.upper.variant, j]
            room = COST_ROOM * gap * form.scaling.objective * form.scaling.rows[nodes.class_index][row]
            shift = np.where(upper < FAR, room, 0.0)
            z[:, j] /= 1 + shift / (upper - x[:, j])
            x[:, j] -= shift


@dataclass(frozen=True)
class Restore:
    """The point of a checkpoint."""

    saved: VectorReader

    def __call__(self, nodes: Nodes, new: Local) -> None:
        for target, source in zip(new.iterate, self.saved.arrays(nodes.segment), strict=True):
            target[:] = source


@inlined
def _pushed(x: float, lower: float, upper: float, distance: float) -> float:
    """At least so far from each bound, or in the middle."""
    margin = min(distance, 0.5 * (upper - lower))
    return barrier.inside(min(max(x, lower + margin), upper - margin), lower, upper)


@kernel
def _expand(x: Floats, z: Floats, equations: Equations, primal: Reduced, dual: Reduced) -> None:
    """The estimates on all columns. z = g - A' y is -dx / Theta for the dual solution's dx.

    `z` may hold the costs of `equations`: a tile of them is read before it is written.
    """
    work = equations.work
    for node in range(len(x)):
        for tile in tiles.numbers(x):
            origin, span = tiles.linearise(equations, node, tile).x, tiles.span(tile)
            for solution, lane in ((dual, signed(AFFINE)), (primal, signed(DX))):
                tiles.expand(equations, node, tile, len(origin), lane, solution)
                tiles.clear(work, signed(R), len(origin))
            own_x, own_z = x[node][span], z[node][span]
            for j in range(len(origin)):
                own_x[j] = origin[j] + work[DX + j]
                own_z[j] = -work[AFFINE + j] / max(work[THETA + j], 1e-300)


@kernel
def _measure(out: Floats, x: Floats, z: Floats, lowers: Vectors, uppers: Vectors) -> None:
    """For each node: the worst violations of x and z, the columns with a barrier, and their |x| and |z|."""
    for node in range(len(x)):
        lower, upper = lowers.table[lowers.variant[node]], uppers.table[uppers.variant[node]]
        for j in range(len(lower)):
            has_lower, has_upper = lower[j] > -FAR, upper[j] < FAR
            if (has_lower or has_upper) and barrier.is_open(lower[j], upper[j]):
                out[0, node] = max(out[0, node], lower[j] - x[node, j], x[node, j] - upper[j])
                if not (has_lower and has_upper):
                    out[1, node] = max(out[1, node], -z[node, j] if has_lower else z[node, j])
                out[2, node] += 1.0
                out[3, node] += abs(x[node, j])
                out[4, node] += abs(z[node, j])


@inlined
def _multiplier(estimate: float, inverse_slack: float, shifts: Shifts, weight: float) -> float:
    central = shifts.primal * shifts.dual * weight * inverse_slack
    return min(
        max(max(estimate, 0.0) + shifts.dual * weight, shifts.lowest * central), shifts.highest * central
    )


@kernel
def _shift(new: Columns, costs: Vectors, has_cost: Floats, shifts: Shifts) -> None:
    """In place, from the estimates."""
    for node in range(len(new.x)):
        x, z, weight = new.x[node], new.z[node], new.weight[node]
        lower, upper = new.lower.table[new.lower.variant[node]], new.upper.table[new.upper.variant[node]]
        for j in range(len(x)):
            x[j] = _pushed(x[j], lower[j], upper[j], shifts.primal)
            il, iu = barrier.inverse_slacks(x[j], lower[j], upper[j])
            zl, zu = _multiplier(z[j], il, shifts, weight), _multiplier(-z[j], iu, shifts, weight)
            # The rest of a penalty goes to the multiplier, and x moves to that bound to keep their product.
            cost = has_cost[node] * costs.table[costs.variant[node], j]
            if cost > PENALTY_COST and il > 0:
                x[j], zl = lower[j] + zl / (il * (zl + cost - PENALTY_COST)), zl + cost - PENALTY_COST
            elif cost < -PENALTY_COST and iu > 0:
                x[j], zu = upper[j] - zu / (iu * (zu - cost - PENALTY_COST)), zu - cost - PENALTY_COST
            x[j] = barrier.inside(x[j], lower[j], upper[j])
            z[j], new.codes[node, j] = packed(zl, zu)
