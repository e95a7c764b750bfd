"""The arithmetic of the barrier, on one tile of one node's columns.

With the slacks sl = x - lower and su = upper - x, a step aims sl zl at tl and su zu at tu. Then

    D = zl / sl + zu / su,          r = g - tl / sl + tu / su,    g = cost + Q x - A' y
    dzl = (tl - zl dx) / sl - zl,   dzu = (tu + zu dx) / su - zu

The affine step has tl = tu = 0. Mehrotra's has the targets sigma max(s z, floor), less the affine step's
second-order term.
A fixed column takes no part; its z = zl - zu just holds its reduced cost.

What is derived from the point lies in the lanes of one small array, `work`, which stays in the cache.
"""

from typing import NamedTuple

from ooc_solver.arrays import Floats, Ints
from ooc_solver.ipm.multipliers import packed, unpacked
from ooc_solver.jit import inlined, larger, vector_inlined
from ooc_solver.linalg.runs import TILE
from ooc_solver.transforms.standard import FAR

ROUNDING = 4e-16  # a slack never falls below this share of its bound, where it would cancel to zero
MOST_GROWTH = 4.0  # of a slack in the second-order term, which beyond this grows only linearly
WIDE_BOX = 1e3  # a bound further off than this cannot take up a multiplier without swamping mu

_LANE = TILE + 24  # not a power of two, or the lanes would compete for the same lines of the cache
# IL = 1 / sl, IU = 1 / su, and THETA = 1 / (D + rho). R is g or r.
IL, IU, ZL, ZU, THETA, R, AFFINE, DX, TL, TU, WORK_LENGTH = range(0, 11 * _LANE, _LANE)


class Tile(NamedTuple):
    x: Floats
    z: Floats
    codes: Ints
    lower: Floats
    upper: Floats


class Target(NamedTuple):
    """Of Mehrotra's corrector. A product s z aims at sigma max(s z, floor), with the root's `floor`."""

    sigma: float
    floor: float


class StepLengths(NamedTuple):
    """A slack or a multiplier that the step would take below its `kept` share is clipped there."""

    primal: float
    dual: float
    primal_kept: float = 0.0
    dual_kept: float = 0.0
    rho_offset: float = 0.0  # the share of the error rho dx that the multipliers take up


@inlined
def is_open(lower: float, upper: float) -> bool:
    return upper - lower > 8 * ROUNDING * (abs(lower) + abs(upper)) + 1e-60


@inlined
def inverse_slacks(x: float, lower: float, upper: float) -> tuple[float, float]:
    """1 / sl and 1 / su; zero where there is no barrier."""
    has_room = is_open(lower, upper)
    has_lower, has_upper = has_room & (lower > -FAR), has_room & (upper < FAR)
    sl, su = x - lower if has_lower else 1.0, upper - x if has_upper else 1.0
    inverse = 1.0 / (sl * su)
    return su * inverse if has_lower else 0.0, sl * inverse if has_upper else 0.0


@inlined
def multiplier_steps(work: Floats, j: int, dx: float, tl: float, tu: float) -> tuple[float, float]:
    il, iu, zl, zu = work[IL + j], work[IU + j], work[ZL + j], work[ZU + j]
    return (tl - zl * dx) * il - zl, (tu + zu * dx) * iu - zu


@inlined
def inverse_steps(work: Floats, j: int, dx: float, dzl: float, dzu: float) -> tuple[float, float]:
    """One over the longest primal and dual steps that keep a column's slacks and multipliers positive."""
    primal = larger(-dx * work[IL + j], dx * work[IU + j])
    return primal, larger(-dzl / (work[ZL + j] + 1e-200), -dzu / (work[ZU + j] + 1e-200))


@inlined
def centres(work: Floats, tile: Tile, j: int, floor: float) -> tuple[float, float]:
    """The products on a weighted central path through the point, which the low ones are brought up to."""
    return (
        max((tile.x[j] - tile.lower[j]) * work[ZL + j], floor),
        max((tile.upper[j] - tile.x[j]) * work[ZU + j], floor),
    )


@inlined
def _second_order(work: Floats, j: int) -> tuple[float, float]:
    """-ds dz of the affine step, which is ds z (s + ds) / s."""
    da = work[AFFINE + j]
    return (
        da * work[ZL + j] * min(max(1.0 + da * work[IL + j], -MOST_GROWTH), MOST_GROWTH),
        -da * work[ZU + j] * min(max(1.0 - da * work[IU + j], -MOST_GROWTH), MOST_GROWTH),
    )


@inlined
def _is_boxed(work: Floats, j: int) -> bool:
    """Then clipping raises both multipliers alike, which leaves the dual residual as it was."""
    return min(work[IL + j], work[IU + j]) > 1 / WIDE_BOX


@inlined
def inside(x: float, lower: float, upper: float) -> float:
    x = max(x, lower + (ROUNDING * abs(lower) + 1e-70))
    return min(x, upper - (ROUNDING * abs(upper) + 1e-70)) if is_open(lower, upper) else lower


@inlined
def scale(work: Floats, tile: Tile, rho: float, free: float) -> None:
    """Fill IL, IU, ZL, ZU and THETA, with D at least free / (1 + x^2). All are zero for a fixed column."""
    x, z, codes, lower, upper = tile
    for j in range(len(x)):
        il, iu = inverse_slacks(x[j], lower[j], upper[j])
        has_room, size = is_open(lower[j], upper[j]), 1.0 + x[j] * x[j]
        zl, zu = unpacked(z[j] if has_room else 0.0, codes[j])
        theta = size / (max((zl * il + zu * iu) * size, free) + rho * size)
        work[IL + j], work[IU + j], work[ZL + j], work[ZU + j] = il, iu, zl, zu
        work[THETA + j] = theta if has_room else 0.0


@vector_inlined
def measure(work: Floats, tile: Tile, cost: Floats) -> tuple[float, ...]:
    """cost' x, the bounds' part of the dual objective, the complementarity, the number of barriers, and the
    largest dual residual, |x| and |cost|. Also notes the fixed columns' reduced costs."""
    x, z, _, lower, upper = tile
    linear = bounds = products = count = residual = largest_x = largest_cost = 0.0
    for j in range(len(x)):
        multiplier, reduced_cost = z[j], work[R + j]
        z[j] = multiplier if is_open(lower[j], upper[j]) else reduced_cost
    for j in range(len(x)):
        zl, zu = work[ZL + j], work[ZU + j]
        linear += cost[j] * x[j]
        bounds += lower[j] * zl - upper[j] * zu if is_open(lower[j], upper[j]) else lower[j] * z[j]
        products += (x[j] - lower[j]) * zl + (upper[j] - x[j]) * zu
        count += (1.0 if work[IL + j] > 0 else 0.0) + (1.0 if work[IU + j] > 0 else 0.0)
        residual = larger(residual, abs(work[R + j] - z[j]))
        largest_x = larger(largest_x, abs(x[j]))
        largest_cost = larger(largest_cost, abs(cost[j]))
    return linear, bounds, products, count, residual, largest_x, largest_cost


@vector_inlined
def measure_affine(work: Floats, tile: Tile) -> tuple[float, ...]:
    """The inverses of the longest primal and dual steps, and the sums of ds z, s dz and ds dz."""
    x, _, _, lower, upper = tile
    primal = dual = ds_z = s_dz = ds_dz = 0.0
    for j in range(len(x)):
        dx = work[AFFINE + j]
        dzl, dzu = multiplier_steps(work, j, dx, 0.0, 0.0)
        own_primal, own_dual = inverse_steps(work, j, dx, dzl, dzu)
        primal, dual = larger(primal, own_primal), larger(dual, own_dual)
        ds_z += dx * (work[ZL + j] - work[ZU + j])
        s_dz += (x[j] - lower[j]) * dzl + (upper[j] - x[j]) * dzu
        ds_dz += dx * (dzl - dzu)
    return primal, dual, ds_z, s_dz, ds_dz


@vector_inlined
def measure_direction(work: Floats, tile: Tile) -> tuple[float, ...]:
    """The inverses of the longest primal and dual steps; the most by which a whole step would take a slack
    and a multiplier below zero; the largest |dx|; and what clipping them all would add to the products."""
    x, _, _, lower, upper = tile
    primal = dual = primal_overshoot = dual_overshoot = largest_dx = products = 0.0
    for j in range(len(x)):
        dx = work[DX + j]
        dzl, dzu = multiplier_steps(work, j, dx, work[TL + j], work[TU + j])
        own_primal, own_dual = inverse_steps(work, j, dx, dzl, dzu)
        primal, dual = larger(primal, own_primal), larger(dual, own_dual)
        sl, su, zl, zu = x[j] - lower[j], upper[j] - x[j], work[ZL + j], work[ZU + j]
        primal_overshoot = larger(primal_overshoot, larger(-sl - dx, dx - su))
        dual_overshoot = larger(dual_overshoot, larger(-zl - dzl, -zu - dzu))
        width = sl + su if _is_boxed(work, j) else 0.0
        products += larger(larger(zl * (-sl - dx), larger(sl, width) * (-zl - dzl)), 0.0)
        products += larger(larger(zu * (dx - su), larger(su, width) * (-zu - dzu)), 0.0)
        largest_dx = larger(largest_dx, abs(dx))
    return primal, dual, primal_overshoot, dual_overshoot, largest_dx, products


@inlined
def set_mehrotra_targets(work: Floats, tile: Tile, target: Target, weight: float) -> None:
    sigma, floor = target
    for j in range(len(tile.x)):
        (cl, cu), (tl, tu) = centres(work, tile, j, floor * weight), _second_order(work, j)
        work[TL + j], work[TU + j] = sigma * cl + tl, sigma * cu + tu


@inlined
def add_targets(work: Floats, count: int) -> None:
    """Turn g into r."""
    for j in range(count):
        work[R + j] += work[TU + j] * work[IU + j] - work[TL + j] * work[IL + j]


@inlined
def corrector_parts(work: Floats, tile: Tile, floor: float) -> None:
    """What Mehrotra's targets add to r: in R for the second-order term, and in DX for a sigma of one."""
    for j in range(len(tile.x)):
        (cl, cu), (tl, tu) = centres(work, tile, j, floor), _second_order(work, j)
        il, iu = work[IL + j], work[IU + j]
        work[R + j], work[DX + j] = tu * iu - tl * il, cu * iu - cl * il


@inlined
def take_step(new: Tile, work: Floats, old: Tile, lengths: StepLengths) -> None:
    primal, dual, primal_kept, dual_kept, _ = lengths
    x, _, _, lower, upper = old
    for j in range(len(x)):
        dzl, dzu = multiplier_steps(work, j, work[DX + j], work[TL + j], work[TU + j])
        zl, zu = work[ZL + j] + dual * dzl, work[ZU + j] + dual * dzu
        least_zl, least_zu = dual_kept * work[ZL + j], dual_kept * work[ZU + j]
        both = max(least_zl - zl, least_zu - zu, 0.0) if _is_boxed(work, j) else 0.0
        new.z[j], new.codes[j] = packed(max(zl + both, least_zl), max(zu + both, least_zu))
    for j in range(len(x)):
        change = max(primal * work[DX + j], (primal_kept - 1) * (x[j] - lower[j]))
        new.x[j] = inside(x[j] + min(change, (1 - primal_kept) * (upper[j] - x[j])), lower[j], upper[j])


@inlined
def offset_rho(new: Tile, work: Floats, rho: float) -> None:
    """Add a step's error, rho |dx|, to the multiplier of the bound that x moves towards, if that is near.

    The error then counts in the complementarity, and not in the dual residual.
    """
    for j in range(len(new.x)):
        (zl, zu), error = unpacked(new.z[j], new.codes[j]), rho * work[DX + j]
        zl += max(-error, 0.0) if work[IL + j] > 1 / WIDE_BOX else 0.0
        zu += max(error, 0.0) if work[IU + j] > 1 / WIDE_BOX else 0.0
        new.z[j], new.codes[j] = packed(zl, zu)
