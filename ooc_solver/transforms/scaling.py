"""One scale factor for each row and column of a class, and one for the objective. All are powers of two.

The solver's column is x / column_scale, its row is row_scale times the model's, and its objective is
the model's divided by `objective`.
"""

from dataclasses import dataclass

import numpy as np

from ooc_solver.arrays import Bools, Floats, Ints
from ooc_solver.model.problem import Problem
from ooc_solver.model.validation import Survey
from ooc_solver.transforms.equilibration import Equilibration

HUGE_BOUND, WIDE_GAP = 9e5, 1e3
NOISE = 1e-9  # a number below this as written, and below this share of the largest, is a rounded zero
EXPONENTS = 4096  # more than a double has


@dataclass(frozen=True)
class Scaling:
    columns: list[Floats]
    rows: list[Floats]
    objective: float


def choose_scaling(problem: Problem, survey: Survey) -> Scaling:
    """First the matrix A, then the bounds and the objective, and last Q, which depends on both."""
    matrix = Equilibration(problem, survey)
    matrix.centre()
    matrix.equilibrate()
    rows, columns = matrix.factors()
    row_labels, column_labels = matrix.components()

    # A leaves one factor free in each of its connected components. It brings their bounds near one.
    primal = _typical_bounds(survey, rows, columns, row_labels, column_labels)
    usual = _typical(primal[column_labels])
    is_known = (primal[column_labels] > 0) | (not primal.any())
    scales = columns * np.where(primal > 0, primal, usual)[column_labels] * is_known
    costs = _sizes(survey, "cost")
    objective = _objective_scale(costs, costs * scales, matrix.curvatures(scales))

    # A component with no bound but zero brings its costs near the others' instead.
    own_costs = _medians(costs * columns, column_labels, len(primal))
    primal = np.where(primal > 0, primal, objective / np.where(own_costs > 0, own_costs, objective / usual))
    matrix.row_shift[:] = np.log2(rows / primal[row_labels])
    matrix.column_shift[:] = np.log2(columns * primal[column_labels])

    if any(len(node_class.Q) for node_class in problem.classes):
        matrix.equilibrate(objective)
    rows, columns = matrix.factors()
    return Scaling(
        np.split(columns, matrix.first_column[1:-1]), np.split(rows, matrix.first_row[1:-1]), objective
    )


def _sizes(survey: Survey, field: str) -> Floats:
    return np.concatenate([found.magnitudes[field] for found in survey.classes])


def _typical_bounds(
    survey: Survey, rows: Floats, columns: Floats, row_labels: Ints, column_labels: Ints
) -> Floats:
    """For each component, the median of its rows' scaled bounds, or else of its columns', or else zero."""
    count = len(rows) + len(columns)
    written = [_sizes(survey, field) for field in ("row_lower", "row_upper", "lower", "upper")]
    scaled = [written[0] * rows, written[1] * rows, written[2] / columns, written[3] / columns]
    is_equality = np.concatenate([found.equality for found in survey.classes])
    is_fixed = np.concatenate([found.fixed for found in survey.classes])
    is_equal = [is_equality, is_equality, is_fixed, is_fixed]
    _drop_near_infinite(
        scaled, [(size >= HUGE_BOUND) & ~mask for size, mask in zip(written, is_equal, strict=True)]
    )
    largest = max(size.max(initial=0) for size in scaled)
    real = [_without_noise(*pair, largest) for pair in zip(written, scaled, strict=True)]

    of_rows = _medians(np.concatenate(real[:2]), np.tile(row_labels, 2), count)
    of_columns = _medians(np.concatenate(real[2:]), np.tile(column_labels, 2), count)
    typical = np.where(of_rows > 0, of_rows, of_columns)
    usual = _typical(typical[column_labels])
    # What rounding has left of a zero must not be blown up into a conflict, in an empty row least of all.
    is_empty = np.bincount(column_labels, minlength=count) == 0
    typical[(typical > 0) & (is_empty | (typical < NOISE * usual))] = usual
    return typical


def _objective_scale(written: Floats, costs: Floats, curvatures: Floats) -> float:
    """The larger of the median cost and curvature. Tiny costs beside a quadratic cost must not set it."""
    costs = _without_noise(written, costs, costs.max(initial=0))
    return max(_median(costs), _median(curvatures)) or 1.0


def _without_noise(written: Floats, scaled: Floats, largest: float) -> Floats:
    return np.where((written < NOISE) & (scaled < NOISE * largest), 0.0, scaled)


def _drop_near_infinite(sizes: list[Floats], doubtful: list[Bools]) -> None:
    """Zero the scaled bounds that stand for infinity, which may be most of them.

    A bound is doubtful if it is huge as written and not of an equality. Those above a wide gap in size go.
    """
    pairs = list(zip(sizes, doubtful, strict=True))
    if real := max(size[~mask].max(initial=0) for size, mask in pairs):
        ascending = np.sort(np.concatenate([[real], *(size[mask & (size > real)] for size, mask in pairs)]))
        for top in ascending[:-1][ascending[1:] > WIDE_GAP * ascending[:-1]][:1]:
            for size in sizes:
                size[size > top] = 0


def _medians(sizes: Floats, labels: Ints, count: int) -> Floats:
    """For each label, the power of two nearest the lower median of its nonzero sizes, or zero."""
    sizes, labels = sizes[sizes > 0], labels[sizes > 0]
    exponents = np.rint(np.log2(sizes)).astype(np.int64) + EXPONENTS // 2
    counts, medians = np.bincount(labels, minlength=count), np.zeros(count)
    middles = (np.cumsum(counts) - counts // 2 - 1)[counts > 0]
    found = np.sort(EXPONENTS * labels.astype(np.int64) + exponents)[middles] % EXPONENTS
    medians[counts > 0] = np.exp2(found - EXPONENTS // 2)
    return medians


def _median(sizes: Floats) -> float:
    return float(_medians(sizes, np.zeros(len(sizes), np.int32), 1)[0])


def _typical(sizes: Floats) -> float:
    return _median(sizes) or 1.0
