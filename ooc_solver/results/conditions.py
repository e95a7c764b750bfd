"""The optimality conditions of the user's model, node by node. Shares no arithmetic with the solver.

Each residual is divided by 1 + the sizes of the terms that make it up + a millionth of the largest such
size in its node. So a small row cannot hide behind a large one, and a row of zeros is not held to a
standard that rounding in the rest of the node would deny it.
"""

from typing import NamedTuple

from ooc_solver.arrays import Floats, Ints
from ooc_solver.jit import kernel
from ooc_solver.model.extents import INFINITE_BOUND
from ooc_solver.model.problem import Vectors
from ooc_solver.model.solution import Values

NEIGHBOURS = 1e-6


class MatrixEntries(NamedTuple):
    rows: Ints
    columns: Ints
    values: Vectors


class BoundVectors(NamedTuple):
    lower: Vectors
    upper: Vectors


class Sums(NamedTuple):
    """Sums of products, and of their absolute values, with a row for each node."""

    value: Floats
    size: Floats


@kernel
def accumulate(out: Sums, out_row: Ints, weight: Floats, A: MatrixEntries, x: Floats, x_row: Ints) -> None:
    """out[out_row] += weight A x[x_row]"""
    for node in range(len(weight)):
        values, source = A.values.table[A.values.variant[node]], x[x_row[node]]
        value, size = out.value[out_row[node]], out.size[out_row[node]]
        for entry in range(len(values)):
            term = weight[node] * values[entry] * source[A.columns[entry]]
            value[A.rows[entry]] += term
            size[A.rows[entry]] += abs(term)


@kernel
def _floor(size: Floats) -> float:
    largest = 0.0
    for value in size:
        largest = max(largest, value)
    return 1.0 + NEIGHBOURS * largest


@kernel
def check_bounds(
    out: Floats, bounds: BoundVectors, activity: Sums, multiplier: Floats, dual_size: Floats, sense: float
) -> None:
    """For each node: the worst violation of a bound, the worst multiplier on a bound that does not exist,
    and the sum of bounds times multipliers."""
    for node in range(len(multiplier)):
        lower = bounds.lower.table[bounds.lower.variant[node]]
        upper = bounds.upper.table[bounds.upper.variant[node]]
        floor, dual_floor = _floor(activity.size[node]), _floor(dual_size[node])
        violation = wrong_sign = total = 0.0
        for i in range(len(lower)):
            value, dual = activity.value[node, i], multiplier[node, i]
            violation = max(
                violation, max(lower[i] - value, value - upper[i]) / (floor + activity.size[node, i])
            )
            bound = lower[i] if sense * dual > 0 else upper[i]
            if abs(bound) < INFINITE_BOUND:
                total += bound * dual
            else:
                wrong_sign = max(wrong_sign, abs(dual) / (dual_floor + dual_size[node, i]))
        out[0, node], out[1, node], out[2, node] = violation, wrong_sign, total


@kernel
def check_stationarity(out: Floats, cost: Vectors, has_cost: Floats, values: Values, rest: Sums) -> None:
    """For each node: cost' x, and the worst entry of cost + rest - reduced cost. Adds |cost| to the sizes."""
    for node in range(len(has_cost)):
        c, size = cost.table[cost.variant[node]], rest.size[node]
        linear = worst = 0.0
        for j in range(len(c)):
            size[j] += has_cost[node] * abs(c[j])
            linear += c[j] * values.primal[node, j]
        floor = _floor(size)
        for j in range(len(c)):
            residual = has_cost[node] * c[j] + rest.value[node, j] - values.reduced_costs[node, j]
            worst = max(worst, abs(residual) / (floor + size[j]))
        out[0, node], out[1, node] = linear, worst
