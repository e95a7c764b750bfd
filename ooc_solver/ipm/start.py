"""Mehrotra's starting point, with the bounds handled directly.

One factorisation, at a point near zero, gives two least-squares estimates: the least change of x that meets
the rows, and the y that leaves the least reduced costs z. Then x moves inside its bounds and z away from
zero, by more than either was out.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.blocks.solve import Reduced
from ooc_solver.ipm import barrier, tiles
from ooc_solver.ipm.barrier import AFFINE, DX, IL, IU, THETA, R
from ooc_solver.ipm.multipliers import packed
from ooc_solver.ipm.solution import IterateReader
from ooc_solver.ipm.state import Linearisation, Local
from ooc_solver.ipm.tiles import Columns, Equations
from ooc_solver.jit import inlined, kernel, signed
from ooc_solver.kkt.regularisation import Regularisation
from ooc_solver.runtime.sweep import Totals
from ooc_solver.runtime.visit import Nodes
from ooc_solver.runtime.workspace import Vector
from ooc_solver.transforms.standard import FAR

REGULARISATION = Regularisation(primal=1.0, dual=1e-8)  # rho makes the estimates least-squares ones
PRIMAL_SLOT, DUAL_SLOT = 1, 2
VIOLATIONS, MEANS, LEAST_SHIFT = 2.25, 0.5, 0.01  # a shift, in the worst violation and in the mean value
LOWEST, HIGHEST = 0.1, 100.0  # a product of slack and multiplier, in that of the two shifts
COST_ROOM = 5.0  # gaps


class Shifts(NamedTuple):
    primal: float
    dual: float  # for a barrier weight of one


def _shift_for(violation: float, total: float, count: float) -> float:
    """Mehrotra's two shifts in one: 1.5 violations, and then half the mean of the shifted values."""
    return float(max(VIOLATIONS * violation + MEANS * total / max(count, 1e-300), LEAST_SHIFT))


def origin(nodes: Nodes, new: Local) -> None:
    new.iterate.x.fill(0)
    new.iterate.y.fill(0)
    _centre(new.columns)


@dataclass(frozen=True)
class EliminateEstimates:
    """The two halves of the affine right-hand side, each by itself."""

    system: Linearisation

    def down(self, nodes: Nodes) -> None:
        pass

    def up(self, nodes: Nodes) -> None:
        here = self.system.at(nodes)
        rhs, measures = here.zeros(), nodes.temporary((7, nodes.size))
        measures.fill(0)
        here.evaluate(measures, rhs)
        self.system.eliminate(nodes, DUAL_SLOT, rhs)
        rhs.rows[:], rhs.augmented[:] = here.iterate.rp, 0
        self.system.eliminate(nodes, PRIMAL_SLOT, rhs)


@dataclass(frozen=True)
class Estimates:
    """As a pass, this measures the two solutions."""

    system: Linearisation
    primal: Vector
    dual: Vector

    def read(self, nodes: Nodes) -> tuple[Equations, Reduced, Reduced]:
        primal, dual = (Reduced(*nodes.read(vector)[:2]) for vector in (self.primal, self.dual))
        return self.system.at(nodes).equations, primal, dual

    def down(self, nodes: Nodes) -> None:
        data, found = self.system.at(nodes).data, nodes.temporary((5, nodes.size))
        found.fill(0)
        _measure(found, *self.read(nodes))
        primal_violation, dual_violation, count, sum_x, sum_z = found
        nodes.totals.raise_to(
            primal_violation=primal_violation.max(),
            dual_violation=(dual_violation / data.weight).max(),
        )
        weight = data.mass * data.weight
        nodes.totals.add(count=weight @ count, sum_x=weight @ sum_x, sum_z=data.mass @ sum_z)

    def up(self, nodes: Nodes) -> None:
        pass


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
        equations, primal, dual = self.estimates.read(nodes)
        _shift(new.columns, equations, primal, dual, shifts)
        np.copyto(new.iterate.y, dual.rows)
        self._relax_cost_rows(nodes, new, gap=shifts.primal * shifts.dual * totals["count"])

    def _relax_cost_rows(self, nodes: Nodes, new: Local, gap: float) -> None:
        """A limit on the cost that is met while the gap is still large holds the point on its face as mu
        falls. So its slack starts at a few gaps, and its residual then falls along with the gap."""
        form, x, z = self.estimates.system.data.form, new.iterate.x, new.iterate.z
        node_class, slack_rows = form.problem.classes[nodes.kind], form.classes[nodes.kind].slack_rows
        for row in (row for row in node_class.cost_rows if row in slack_rows):
            j = len(node_class.columns) + slack_rows.searchsorted(row)
            upper = new.data.upper.table[new.data.upper.variant, j]
            room = COST_ROOM * gap * form.scaling.objective * form.scaling.rows[nodes.kind][row]
            shift = np.where(upper < FAR, room, 0.0)
            z[:, j] /= 1 + shift / (upper - x[:, j])
            x[:, j] -= shift


@dataclass(frozen=True)
class Restore:
    """The point of a checkpoint."""

    saved: IterateReader

    def __call__(self, nodes: Nodes, new: Local) -> None:
        for target, source in zip(new.iterate, self.saved.read(nodes.segment), strict=True):
            target[:] = source


@inlined
def _pushed(x: float, lower: float, upper: float, distance: float) -> float:
    """At least so far from each bound, or in the middle."""
    margin = min(distance, 0.5 * (upper - lower))
    return barrier.inside(min(max(x, lower + margin), upper - margin), lower, upper)


@kernel
def _centre(columns: Columns) -> None:
    """Put x a unit inside its bounds, and every product of slack and multiplier at the node's weight."""
    for node in range(len(columns.x)):
        for tile in tiles.numbers(columns.x):
            (x, z, codes, lower, upper), mu = tiles.select(columns, node, tile), columns.weight[node]
            for j in range(len(x)):
                x[j] = _pushed(x[j], lower[j], upper[j], 1.0)
                il, iu = barrier.inverse_slacks(x[j], lower[j], upper[j])
                z[j], codes[j] = packed(mu * il, mu * iu)


@kernel
def _load_estimates(equations: Equations, node: int, tile: int, primal: Reduced, dual: Reduced) -> None:
    """DX gets x, and R gets z = g - A' y, which is -dx / Theta for the dual solution's dx."""
    x, work = tiles.linearise(equations, node, tile).x, equations.work
    tiles.expand(equations, node, tile, len(x), signed(AFFINE), dual)
    tiles.clear(work, signed(R), len(x))
    tiles.expand(equations, node, tile, len(x), signed(DX), primal)
    for j in range(len(x)):
        work[DX + j] += x[j]
        work[R + j] = -work[AFFINE + j] / max(work[THETA + j], 1e-300)


@kernel
def _measure(out: Floats, equations: Equations, primal: Reduced, dual: Reduced) -> None:
    """For each node: the worst violations of x and z, the number of columns with a barrier, and the sums
    of their |x| and |z|."""
    work = equations.work
    for node in range(out.shape[1]):
        for tile in tiles.numbers(equations.columns.x):
            _load_estimates(equations, node, tile, primal, dual)
            own = tiles.select(equations.columns, node, tile)
            for j in range(len(own.x)):
                x, z, has_lower, has_upper = work[DX + j], work[R + j], work[IL + j] > 0, work[IU + j] > 0
                if has_lower or has_upper:
                    out[0, node] = max(out[0, node], own.lower[j] - x, x - own.upper[j])
                    out[1, node] = max(out[1, node], 0.0 if has_upper else -z, 0.0 if has_lower else z)
                    out[2, node] += 1.0
                    out[3, node] += abs(x)
                    out[4, node] += abs(z)


@inlined
def _multiplier(estimate: float, inverse_slack: float, shifts: Shifts, weight: float) -> float:
    central = shifts.primal * shifts.dual * weight * inverse_slack
    return min(max(max(estimate, 0.0) + shifts.dual * weight, LOWEST * central), HIGHEST * central)


@kernel
def _shift(new: Columns, equations: Equations, primal: Reduced, dual: Reduced, shifts: Shifts) -> None:
    work = equations.work
    for node in range(len(new.x)):
        for tile in tiles.numbers(new.x):
            _load_estimates(equations, node, tile, primal, dual)
            (x, z, codes, lower, upper), weight = tiles.select(new, node, tile), new.weight[node]
            for j in range(len(x)):
                x[j] = _pushed(work[DX + j], lower[j], upper[j], shifts.primal)
                il, iu = barrier.inverse_slacks(x[j], lower[j], upper[j])
                zl, zu = (
                    _multiplier(work[R + j], il, shifts, weight),
                    _multiplier(-work[R + j], iu, shifts, weight),
                )
                z[j], codes[j] = packed(zl, zu)
