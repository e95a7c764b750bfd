"""What to make of a node's program, whether it has an optimum, no feasible point or no bound."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.decomposition.simplex import FEASIBILITY, Basis, LinearProgram, Simplex

ALLOWANCE = 5 * FEASIBILITY  # a cut that is violated by less might not move the parent


class SubproblemError(Exception):
    """HiGHS did not solve a program that has an optimum."""


class Outcome(IntEnum):
    UNSOLVED = 0
    BOUNDED = 1  # x is feasible, and the duals bound the cost of the whole subtree
    TENTATIVE = 2  # x is feasible, but some recourse has no cut yet
    BOXED = 3  # x is feasible, at the edge of an artificial box
    INFEASIBLE = 4  # the duals are a ray of the dual


FEASIBLE = (Outcome.BOUNDED, Outcome.TENTATIVE, Outcome.BOXED)


class SubproblemSolution(NamedTuple):
    outcome: Outcome
    x: Floats
    duals: Floats
    basis: Basis | None


def solve_subproblem(
    simplex: Simplex, program: LinearProgram, basis: Basis | None, own: int, reach: float
) -> SubproblemSolution:
    """The first `own` columns are the model's. Without a bound they are kept within `reach`."""
    if (vertex := simplex.solve(program, basis)) is not None:
        return SubproblemSolution(Outcome.BOUNDED, *vertex)
    count = len(program.cost)
    x, duals, stretch = _least_violation(simplex, program)
    sizes = np.abs(np.where(duals > 0, program.lower, np.where(duals < 0, program.upper, 0)))
    if stretch.sum() > ALLOWANCE + 1e-13 * sizes[np.isfinite(sizes)].sum():
        return SubproblemSolution(Outcome.INFEASIBLE, x, duals, None)
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[count:] -= stretch[0]
    upper[count:] += stretch[1]
    program = program._replace(lower=lower, upper=upper)
    if (vertex := simplex.solve(program)) is not None:
        return SubproblemSolution(Outcome.BOUNDED, *vertex)
    for bounds, edge in ((lower, np.minimum(x, 0) - reach), (upper, np.maximum(x, 0) + reach)):
        np.copyto(bounds[:own], edge[:own], where=np.isinf(bounds[:own]))
    if (vertex := simplex.solve(program)) is None:
        raise SubproblemError
    return SubproblemSolution(Outcome.BOXED, *vertex)


def _least_violation(simplex: Simplex, program: LinearProgram) -> tuple[Floats, Floats, Floats]:
    """x, its duals, and how far each row's lower and upper limit must give. A row's dual is at most 1."""
    count, rows, ends = len(program.cost), program.rows, np.repeat(program.starts[1:], 2)
    added = count + np.arange(2 * rows).reshape(2, rows).T.ravel()
    elastic = LinearProgram(
        np.append(np.zeros(count), np.ones(2 * rows)),
        np.insert(program.lower, count, np.zeros(2 * rows)),
        np.insert(program.upper, count, np.full(2 * rows, np.inf)),
        program.starts + 2 * np.arange(rows + 1),
        np.insert(program.columns, ends, added),
        np.insert(program.values, ends, np.tile([1.0, -1.0], rows)),
    )
    if (vertex := simplex.solve(elastic)) is None:
        raise SubproblemError
    duals = np.append(vertex.duals[:count], vertex.duals[count + 2 * rows :])
    return vertex.x[:count], duals, np.maximum(vertex.x[count:], 0).reshape(2, rows)
