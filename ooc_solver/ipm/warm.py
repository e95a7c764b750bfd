"""A starting point from an earlier solution.

An optimum lies on the boundary, where every step is cut short. So each slack s and its multiplier z move
onto the central path, and keep their difference in the units of two shifts p and d:

    s' / p - z' / d = s / p - z / d,    s' z' = p d = mu

The larger of the pair hardly changes, and a pair of zeros becomes (p, d). The shifts are the same share of a
typical slack and of a typical multiplier. That share grows with the point's residuals in the new problem.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.ipm import barrier, tiles
from ooc_solver.ipm.barrier import R, StepLengths
from ooc_solver.ipm.multipliers import packed
from ooc_solver.ipm.passes import MoveAndFactor
from ooc_solver.ipm.state import Iterate, Local
from ooc_solver.ipm.tiles import Columns, Equations
from ooc_solver.jit import inlined, kernel
from ooc_solver.model.extents import BATCH_VALUES
from ooc_solver.model.solution import Solution
from ooc_solver.runtime.executor import Executor
from ooc_solver.runtime.sweep import Totals
from ooc_solver.runtime.visit import Nodes, Pass
from ooc_solver.runtime.workspace import Vector
from ooc_solver.transforms.standard import FAR

SMALLEST = 1e-9  # of a value in a geometric mean
SUMS = ("basic", "log_slack", "nonbasic", "log_multiplier", "primal_error", "dual_error", "entries")
# mu, as a share of a typical slack times a typical multiplier: for each relative error, and at least.
PER_PRIMAL_ERROR, PER_DUAL_ERROR, LEAST_SHARE = 10.0, 0.5, 3e-5
USELESS_SHARE = 2.0  # beyond this, a cold start is better
SHORT_STEP, WIDENING = 0.1, 30.0
# In a tree that has grown, the errors do not show how far the decisions near the root must move.
GROWN_SHARE, GROWN_PRIMAL_ERROR = 0.5, 0.02


def load(executor: Executor[Any], vector: Vector, values: Solution) -> None:
    """Write a solution of the model into an iterate. A cluster's workers do so if it can be sent to them."""
    fill = partial(_fill, vector, values)
    if executor.workers is None or not executor.workers.delegate(fill):
        fill(executor)


def _fill(vector: Vector, values: Solution, executor: Executor[Any]) -> None:
    """This is no pass, so that reading the solution has the passes' buffers to work in."""
    solution = executor.program.form.forward(executor.program.problem.from_model(values))
    records = executor.records(vector)
    for number, chunk in enumerate(executor.chunks):
        executor.environment.poll()
        if not records.lengths[number]:
            continue
        record, starts = records.target(number, np.empty), dict[str, list[int]]()
        record.fill(0)
        for place, segment in enumerate(chunk.segments):
            own = Iterate(*vector.split(record, chunk.segments, place, starts))
            for piece in segment.pieces(
                max(1, BATCH_VALUES // (1 + vector.node_lengths[segment.class_index]))
            ):
                rows = slice(piece.start - segment.start, piece.stop - segment.start)
                own.x[rows], own.y[rows], own.z[rows] = solution.read(piece)
        records.write(number, record)


@dataclass(frozen=True)
class Clip:
    """The move to a loaded point, with x inside its bounds."""

    source: Vector

    def __call__(self, nodes: Nodes, new: Local) -> None:
        for target, values in zip(new.iterate, nodes.read(self.source), strict=True):
            target[:] = values
        _clip(new.columns)


class MoveAndMeasure(MoveAndFactor):
    """Measures the point, and factors nothing."""

    @property
    def declared_as(self) -> type[Pass]:
        return MoveAndFactor

    def announce(self, nodes: Nodes) -> None:
        pass

    def factor(self, nodes: Nodes) -> None:
        here, found = self.system.at(nodes), nodes.temporary((len(SUMS), nodes.size))
        found.fill(0)
        _measure(found, here.equations, here.iterate.rp)
        weights = here.data.path_probability * here.data.weight
        nodes.totals.add(**dict(zip(SUMS, (found @ weights).tolist(), strict=True)))


@dataclass(frozen=True)
class Centre:
    """The move from any point onto the central path."""

    source: Vector
    slack: float  # a typical one
    multiplier: float
    share: float  # of their product, as mu

    @classmethod
    def of(cls, source: Vector, totals: Totals, has_grown: bool) -> "Centre | None":
        """From the totals of `MoveAndMeasure`. None if the point is too far off to be of use."""
        if not all(math.isfinite(totals[name]) for name in SUMS):
            return None
        # Geometric means of the slacks and of the multipliers that are not zero.
        slack = math.exp(totals["log_slack"] / max(totals["basic"], 1e-300))
        multiplier = math.exp(totals["log_multiplier"] / max(totals["nonbasic"], 1e-300))
        primal, dual = (
            totals[name] / typical / max(totals["entries"], 1e-300)
            for name, typical in (("primal_error", slack), ("dual_error", multiplier))
        )
        share = PER_PRIMAL_ERROR * primal + PER_DUAL_ERROR * dual + LEAST_SHARE
        if not share <= USELESS_SHARE or (has_grown and primal > GROWN_PRIMAL_ERROR):
            return None
        return cls(source, slack, multiplier, min(max(share, GROWN_SHARE * has_grown), 1.0))

    @property
    def mu(self) -> float:
        return self.share * self.slack * self.multiplier

    def after(self, source: Vector, lengths: StepLengths) -> "Centre | None":
        """A move further inside, if the first step from this one's point is too short to be of use."""
        if min(lengths.primal, lengths.dual) >= SHORT_STEP or self.share >= 1:
            return None
        return replace(self, source=source, share=min(WIDENING * self.share, 1.0))

    def __call__(self, nodes: Nodes, new: Local) -> None:
        old = Iterate(*nodes.read(self.source))
        new.iterate.y[:] = old.y
        root = math.sqrt(self.share)
        _centre(new.columns, old.x, old.z, root * self.slack, root * self.multiplier)


@kernel
def _clip(new: Columns) -> None:
    for node in range(len(new.x)):
        lower, upper = new.lower.table[new.lower.variant[node]], new.upper.table[new.upper.variant[node]]
        for j in range(len(lower)):
            new.x[node, j] = barrier.inside(new.x[node, j], lower[j], upper[j])


@kernel
def _measure(out: Floats, equations: Equations, rp: Floats) -> None:
    """SUMS for each node. Of a slack and its multiplier one should be zero, so the lesser is an error."""
    for node in range(len(rp)):
        weight = equations.columns.weight[node]
        for tile in tiles.numbers(equations.columns.x):
            x, z, _, lower, upper = tiles.linearise(equations, node, tile)
            for j in range(len(x)):
                if not barrier.is_open(lower[j], upper[j]):
                    continue
                primal, dual = 0.0, abs(equations.work[R + j] - z[j]) / weight
                own = x[j] - lower[j] if z[j] > 0 else upper[j] - x[j]
                if own < abs(z[j]) / weight:
                    out[2, node] += 1.0
                    out[3, node] += math.log(max(abs(z[j]) / weight, SMALLEST))
                    primal = own
                else:
                    dual += abs(z[j]) / weight
                    if lower[j] > -FAR or upper[j] < FAR:
                        out[0, node] += 1.0
                        out[1, node] += math.log(max(min(x[j] - lower[j], upper[j] - x[j]), SMALLEST))
                out[4, node] += primal
                out[5, node] += dual
                out[6, node] += 1.0
        for residual in rp[node]:
            out[4, node] += abs(residual)


@inlined
def _smoothed(difference: float) -> float:
    """The positive s with s - 1 / s = difference, without cancellation."""
    larger = 0.5 * (abs(difference) + math.sqrt(difference * difference + 4.0))
    return larger if difference > 0 else 1.0 / larger


@kernel
def _centre(new: Columns, x: Floats, z: Floats, primal_shift: float, dual_shift: float) -> None:
    for node in range(len(x)):
        lower, upper = new.lower.table[new.lower.variant[node]], new.upper.table[new.upper.variant[node]]
        dual = dual_shift * new.weight[node]
        mu = primal_shift * dual
        for j in range(len(lower)):
            value, multiplier = x[node, j], z[node, j]
            below = (value - lower[j]) / primal_shift - multiplier / dual
            above = (upper[j] - value) / primal_shift + multiplier / dual
            difference, half = min(below, above), 0.5 * (upper[j] - lower[j])
            if difference < 1e8:  # or else the bounds are far, and adding to one would lose digits
                slack = min(primal_shift * _smoothed(difference), half)
                value = lower[j] + slack if below <= above else upper[j] - slack
            value = new.x[node, j] = barrier.inside(value, lower[j], upper[j])
            il, iu = barrier.inverse_slacks(value, lower[j], upper[j])
            zl, zu = mu * il, mu * iu
            if il > 0 and iu > 0:  # in a narrow box, the multipliers keep their difference
                zl, zu = max(zl, zu + multiplier), max(zu, zl - multiplier)
            new.z[node, j], new.codes[node, j] = packed(zl, zu)
