"""Gondzio's centrality correctors, weighted as by Colombo and Gondzio.

A few products of slack and multiplier that would end far from mu cut a step short. A corrector looks at a
longer trial step, and changes the targets tl and tu of just those products. Each takes one more solve with
the same factors, and the weight that gives the longest steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.ipm import barrier, columns, tiles
from ooc_solver.ipm.barrier import DX, IL, IU, TL, TU, ZL, ZU, R, Target, Tile
from ooc_solver.ipm.columns import DirectionArrays
from ooc_solver.ipm.state import IterationVectors, Linearisation, column_work
from ooc_solver.ipm.tiles import Equations
from ooc_solver.jit import inlined, kernel, larger, signed, vector_inlined
from ooc_solver.linalg.shape import Shape
from ooc_solver.linalg.solve import Reduced
from ooc_solver.runtime.declaration import Declaration
from ooc_solver.runtime.visit import Nodes, Pass
from ooc_solver.runtime.workspace import Vector

LOWEST, HIGHEST = 0.1, 10.0  # products between these multiples of the target are left alone
WEIGHTS = (1.0, 0.75, 0.5, 0.25)
SLOT = 1
# For each corrector, the least ratio of the time of a factorisation to that of an iteration's other work.
BREAK_EVEN = (5.0, 5.0, 10.0)
SMALL_ITERATION = 5e6  # nanoseconds
PASS_OVERHEAD = 4e5  # nanoseconds of Python in an iteration, for each class


def worthwhile(factor_work: Sequence[float], shapes: Sequence[Shape], counts: Sequence[int]) -> int:
    """How many correctors an iteration may try. Each takes two passes, and their sum one more."""
    factoring = sum(count * work for count, work in zip(counts, factor_work, strict=False))
    others = sum(
        PASS_OVERHEAD + count * column_work(shape) for count, shape in zip(counts, shapes, strict=True)
    )
    paid_for = sum(factoring >= ratio * others for ratio in BREAK_EVEN)
    # A small model loses no time to speak of, and a hard one converges more surely.
    return max(paid_for, 2) if factor_work and others < SMALL_ITERATION else paid_for


class Trial(NamedTuple):
    primal: float
    dual: float
    target: Target


@dataclass(frozen=True)
class EliminateCorrector(Pass):
    system: Linearisation
    direction: Vector
    trial: Trial

    @staticmethod
    def declare(vectors: IterationVectors) -> Declaration:
        return Declaration(writes=vectors.directions, temporaries=vectors.reduced_bytes)  # `AddCorrector` too

    def up(self, nodes: Nodes) -> None:
        here = self.system.at(nodes)
        rhs = here.zeros()
        _right_hand_side(rhs, here.equations, DirectionArrays(*nodes.read(self.direction)), self.trial)
        self.system.eliminate(nodes, SLOT, rhs)


@dataclass(frozen=True)
class WeighCorrector(Pass):
    """After its substitution, complete the corrector and take the ratio test for each weight."""

    system: Linearisation
    direction: Vector
    trial: Trial
    corrector: Vector

    @staticmethod
    def declare(vectors: IterationVectors) -> Declaration:
        return Declaration(vectors.directions[:1], vectors.directions[2:])

    def down(self, nodes: Nodes) -> None:
        direction, corrector = nodes.read(self.direction), nodes.write(self.corrector)
        found, equations = np.zeros((len(WEIGHTS), 2)), self.system.at(nodes).equations
        _weigh(found, DirectionArrays(*corrector), equations, DirectionArrays(*direction), self.trial)
        nodes.totals.raise_array("inverse_steps", found)


@dataclass(frozen=True)
class AddCorrector(Pass):
    """out = direction + weight corrector"""

    out: Vector
    direction: Vector
    weight: float
    corrector: Vector

    def down(self, nodes: Nodes) -> None:
        arrays: Sequence[list[Floats]] = (
            nodes.write(self.out),
            nodes.read(self.direction),
            nodes.read(self.corrector),
        )
        for out, direction, corrector in zip(*arrays, strict=True):
            np.add(np.multiply(corrector, self.weight, out=out), direction, out=out)


@inlined
def _change(product: float, mu: float) -> float:
    """What brings a product into the range around mu. A huge one is brought only part of the way."""
    return max(min(max(product, LOWEST * mu), HIGHEST * mu) - product, -HIGHEST * mu)


@inlined
def _load_corrector(
    equations: Equations, node: int, tile: int, direction: DirectionArrays, trial: Trial
) -> Tile:
    """TL and TU get the changes of the targets, and R the right-hand side for those."""
    own, work = tiles.scale(equations, node, tile), equations.work
    columns.load_explicit(work, direction, node, tile)
    x, lower, upper = own.x, own.lower, own.upper
    sigma, floor = trial.target.sigma, trial.target.floor * equations.columns.weight[node]
    for j in range(len(x)):
        dx, il, iu = work[DX + j], work[IL + j], work[IU + j]
        dzl, dzu = barrier.multiplier_steps(work, j, dx, work[TL + j], work[TU + j])
        cl, cu = barrier.centres(work, own, j, floor)
        tl = _change((x[j] - lower[j] + trial.primal * dx) * (work[ZL + j] + trial.dual * dzl), sigma * cl)
        tu = _change((upper[j] - x[j] - trial.primal * dx) * (work[ZU + j] + trial.dual * dzu), sigma * cu)
        work[TL + j], work[TU + j], work[R + j] = tl, tu, tu * iu - tl * il
    return own


@kernel
def _right_hand_side(rhs: Reduced, equations: Equations, direction: DirectionArrays, trial: Trial) -> None:
    for node in range(len(rhs.rows)):
        for tile in tiles.numbers(direction.dx):
            own = _load_corrector(equations, node, tile, direction, trial)
            tiles.reduce(rhs, equations, node, tile, len(own.x), signed(R))


@vector_inlined
def _inverse_steps(work: Floats, dx: Floats, tl: Floats, tu: Floats, weight: float) -> tuple[float, float]:
    """Of a direction plus a multiple of the corrector in the lanes."""
    primal = dual = 0.0
    for j in range(len(dx)):
        change = dx[j] + weight * work[DX + j]
        targets = tl[j] + weight * work[TL + j], tu[j] + weight * work[TU + j]
        dzl, dzu = barrier.multiplier_steps(work, j, change, targets[0], targets[1])
        own_primal, own_dual = barrier.inverse_steps(work, j, change, dzl, dzu)
        primal, dual = larger(primal, own_primal), larger(dual, own_dual)
    return primal, dual


@kernel
def _weigh(
    out: Floats, corrector: DirectionArrays, equations: Equations, direction: DirectionArrays, trial: Trial
) -> None:
    work, solution = equations.work, Reduced(corrector.rows, corrector.augmented)
    for node in range(len(direction.dx)):
        for tile in tiles.numbers(direction.dx):
            own, span = _load_corrector(equations, node, tile, direction, trial), tiles.span(tile)
            tiles.expand(equations, node, tile, len(own.x), signed(DX), solution)
            columns.store_explicit(corrector, work, node, tile)
            dx, tl, tu = direction.dx[node], direction.lower_targets[node], direction.upper_targets[node]
            for i, weight in enumerate(WEIGHTS):
                primal, dual = _inverse_steps(work, dx[span], tl[span], tu[span], weight)
                out[i, 0], out[i, 1] = larger(out[i, 0], primal), larger(out[i, 1], dual)
