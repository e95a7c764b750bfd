"""What each pass of an iteration does to the columns of a run of nodes, in one sweep."""

from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.ipm import barrier, tiles
from ooc_solver.ipm.barrier import AFFINE, DX, THETA, TL, TU, R, StepLengths, Target
from ooc_solver.ipm.tiles import Columns, Equations
from ooc_solver.jit import inlined, kernel, larger, signed, vector_kernel
from ooc_solver.linalg.solve import Reduced
from ooc_solver.model.problem import Vectors

EMPTY: Floats = np.zeros((1, 0))


class DirectionArrays(NamedTuple):
    """A direction as it is stored. The last three are empty unless centrality correctors are in use."""

    rows: Floats
    augmented: Floats
    dx: Floats
    lower_targets: Floats
    upper_targets: Floats


class DirectionParts(NamedTuple):
    """All that dx, tl and tu are made from."""

    stored: DirectionArrays
    is_explicit: bool  # `stored` holds all three; otherwise they follow from the next two
    affine: Reduced
    target: Target
    # From refinement. They stay apart from dy, since they also remove the rounding error of Theta W' dy.
    corrections: tuple[Reduced, Reduced]
    corrections_count: int


@inlined
def _subtract_augmented(out: Floats, equations: Equations, node: int, tile: int, lane: int) -> None:
    if out.shape[1]:
        for k in tiles.augmented_in(equations, tile):
            out[node, k] -= equations.work[tiles.place(equations, k, tile, lane)]


@inlined
def load_explicit(work: Floats, stored: DirectionArrays, node: int, tile: int) -> None:
    tiles.load(work, signed(DX), stored.dx[node][tiles.span(tile)])
    tiles.load(work, signed(TL), stored.lower_targets[node][tiles.span(tile)])
    tiles.load(work, signed(TU), stored.upper_targets[node][tiles.span(tile)])


@inlined
def store_explicit(stored: DirectionArrays, work: Floats, node: int, tile: int) -> None:
    tiles.store(stored.dx[node][tiles.span(tile)], work, signed(DX))
    tiles.store(stored.lower_targets[node][tiles.span(tile)], work, signed(TL))
    tiles.store(stored.upper_targets[node][tiles.span(tile)], work, signed(TU))


@kernel
def scalings(theta: Floats, equations: Equations) -> None:
    """theta = 1 / (D + rho + the diagonal of Q), or zero for a fixed column."""
    for node in range(len(theta)):
        for tile in tiles.numbers(theta):
            tiles.scale(equations, node, tile)
            tiles.store(theta[node][tiles.span(tile)], equations.work, signed(THETA))


@kernel
def evaluate(measures: Floats, theta: Floats, rhs: Reduced, equations: Equations) -> None:
    """Add up `barrier.measure` for each node, fill theta, and add the affine step's right-hand side."""
    for node in range(len(theta)):
        for tile in tiles.numbers(theta):
            own = tiles.linearise(equations, node, tile)
            cost = equations.cost.table[equations.cost.variant[node]][tiles.span(tile)]
            found = barrier.measure(equations.work, own, cost)
            for i in range(4):
                measures[i, node] += found[i]
            for i in range(4, 7):
                measures[i, node] = larger(measures[i, node], found[i])
            tiles.store(theta[node][tiles.span(tile)], equations.work, signed(THETA))
            tiles.reduce(rhs, equations, node, tile, len(cost), signed(R))


@vector_kernel
def measure_rows(out: Floats, rhs: Vectors, y: Floats, rp: Floats) -> None:
    """For each node: rhs' y, and the largest primal residual and |y|."""
    for node in range(len(y)):
        b, duals, residuals = rhs.table[rhs.variant[node]], y[node], rp[node]
        linear = residual = largest_y = 0.0
        for i in range(len(b)):
            linear += b[i] * duals[i]
            residual = larger(residual, abs(residuals[i]))
            largest_y = larger(largest_y, abs(duals[i]))
        out[0, node], out[1, node], out[2, node] = linear, residual, largest_y


@kernel
def predict(
    out: Floats,
    second_order: Reduced,
    centring: Reduced,
    equations: Equations,
    path_probability: Floats,
    affine: Reduced,
    floor: float,
) -> None:
    """Gather `barrier.measure_affine` over the nodes, and add the corrector's two right-hand sides."""
    work = equations.work
    for node in range(len(path_probability)):
        for tile in tiles.numbers(equations.columns.x):
            own = tiles.linearise(equations, node, tile)
            count = len(own.x)
            tiles.expand(equations, node, tile, count, signed(AFFINE), affine)
            found = barrier.measure_affine(work, own)
            for i in range(2):
                out[i] = larger(out[i], found[i])
            for i in range(2, 5):
                out[i] += path_probability[node] * found[i]
            barrier.corrector_parts(work, own, floor * equations.columns.weight[node])
            tiles.reduce(second_order, equations, node, tile, count, signed(R))
            tiles.reduce(centring, equations, node, tile, count, signed(DX))


def measure(out: Floats, residual: Reduced, equations: Equations, parts: DirectionParts) -> None:
    """Take `barrier.measure_direction` for each node, and add its own terms to the direction's residual.

    A direction that has room for dx, tl and tu, and lacks them, gets them here.
    """
    _follow(equations, parts, False, equations.columns, StepLengths(0.0, 0.0), out, residual)


def step(new: Columns, equations: Equations, parts: DirectionParts, lengths: StepLengths) -> None:
    _follow(equations, parts, True, new, StepLengths(*map(float, lengths)), EMPTY, Reduced(EMPTY, EMPTY))


@kernel
def _follow(
    equations: Equations,
    parts: DirectionParts,
    is_step: bool,
    new: Columns,
    lengths: StepLengths,
    measures: Floats,
    residual: Reduced,
) -> None:
    """One kernel for `measure` and `step`, so that the step that is taken is the one that was measured."""
    work, stored, spare = equations.work, parts.stored, signed(AFFINE)
    for node in range(len(new.x)):
        weight = equations.columns.weight[node]
        for tile in tiles.numbers(new.x):
            own = tiles.linearise(equations, node, tile)
            count = len(own.x)
            if parts.is_explicit:
                load_explicit(work, stored, node, tile)
            else:
                tiles.expand(equations, node, tile, count, signed(AFFINE), parts.affine)
                barrier.set_mehrotra_targets(work, own, parts.target, weight)
            barrier.add_targets(work, count)

            # dx = Theta (W' dy - r). The residual of the augmented columns gets r - W' dy on the way.
            lane = spare if parts.is_explicit else signed(DX)
            tiles.substitute(equations, node, tile, count, lane, stored.rows)
            _subtract_augmented(residual.augmented, equations, node, tile, lane)
            tiles.recover(equations, node, tile, count, lane, stored.augmented)
            for number in range(parts.corrections_count):
                correction = parts.corrections[number]
                tiles.clear(work, spare, count)
                tiles.add_transposed(equations, node, tile, spare, 1.0, correction.rows)
                _subtract_augmented(residual.augmented, equations, node, tile, spare)
                tiles.recover(equations, node, tile, count, spare, correction.augmented)
                for j in range(count):
                    work[DX + j] += work[AFFINE + j]

            if is_step:
                moved = tiles.select(new, node, tile)
                barrier.take_step(moved, work, own, lengths)
                if lengths.rho_offset:
                    for k in tiles.augmented_in(equations, tile):  # refinement removes their error
                        work[tiles.place(equations, k, tile, signed(DX))] = 0.0
                    barrier.offset_rho(moved, work, lengths.rho_offset * equations.rho * weight)
                continue
            if stored.dx.shape[1] and not parts.is_explicit:
                store_explicit(stored, work, node, tile)
            for k in tiles.augmented_in(equations, tile):
                theta = work[tiles.place(equations, k, tile, signed(THETA))]
                dx = work[tiles.place(equations, k, tile, signed(DX))]
                residual.augmented[node, k] += (1.0 / max(theta, 1e-300) - equations.rho * weight) * dx
            tiles.add_product(residual.rows, -1.0, equations, node, tile, signed(DX))
            found = barrier.measure_direction(work, own)
            for i in range(5):
                measures[i, node] = larger(measures[i, node], found[i])
            measures[5, node] += found[5]
