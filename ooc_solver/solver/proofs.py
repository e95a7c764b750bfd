"""Proofs that a model has no solution, in the form that `results.certificates` checks."""

from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.linalg import products
from ooc_solver.method import Status
from ooc_solver.model.extents import INFINITE_BOUND, as_bounds
from ooc_solver.model.integers import describe_integers
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.model.solution import DerivedSolution, Solution, Values
from ooc_solver.results import certificates, largest, verification
from ooc_solver.transforms.elastic import Elastic


class Verdict(NamedTuple):
    status: Status
    message: str
    proof: Solution
    segments: list[Segment]  # in the order in which the proof is cheap to read


def zeros_but(problem: Problem, segment: Segment, **given: Floats) -> Values:
    node_class = problem.classes[segment.class_index]
    lines = (node_class.columns, node_class.rows, node_class.columns)
    return Values(*(np.zeros((segment.size, len(names))) for names in lines))._replace(**given)


def in_model_terms(elastic: Elastic, solution: Solution, cut: float = 0.0) -> Solution:
    """An elastic solution without its own columns, and without the multipliers below a cut."""

    def read(segment: Segment) -> Values:
        own = len(elastic.source.classes[segment.class_index].columns)
        rows, columns = (
            elastic.scaling.rows[segment.class_index],
            elastic.scaling.columns[segment.class_index][:own],
        )
        x, y, z = solution.read(segment)
        x, z = x[:, :own], z[:, :own]
        y, z = np.where(abs(y) > cut * rows, y, 0.0), np.where(abs(z) > cut / columns, z, 0.0)
        return Values(x, y, _balancing_reduced_costs(elastic.source, segment, y, z) if cut else z)

    return elastic.source.to_model(DerivedSolution(read))


def _balancing_reduced_costs(problem: Problem, segment: Segment, y: Floats, z: Floats) -> Floats:
    """z = -W' y exactly, for each column that has the bound for it and is in no other node's rows."""
    node_class, values = problem.classes[segment.class_index], problem.vectors(segment, "W")
    ends = (node_class.W.rows.astype(np.uint32), node_class.W.columns.astype(np.uint32))
    W = products.Matrix(*ends, np.array(values.table), values.variant.astype(np.int64))
    own, ones, (exact, sizes) = np.arange(segment.size), np.ones(segment.size), np.zeros((2, *z.shape))
    products.add_to_parent(exact, own, -ones, W, y)
    products.add_to_parent(sizes, own, ones, W._replace(table=abs(W.table)), abs(y))
    exact[abs(exact) <= certificates.LARGEST_ERROR / 10 * sizes] = 0  # the proof needs no such bound
    lower, upper = (
        table[index] for table, index in (problem.vectors(segment, end) for end in ("lower", "upper"))
    )
    is_exact = abs(np.where(exact > 0, lower, upper)) < INFINITE_BOUND
    is_exact[:, problem.states[segment.class_index]] = is_exact[:, node_class.summed.columns] = False
    return np.where(is_exact, exact, z)


def no_whole_point(problem: Problem) -> Verdict:
    """The finding of a branch and bound, which leaves no certificate."""
    message = (
        f"the relaxation is feasible, but branch and bound found that no whole values are, "
        f"for {describe_integers(problem)}"
    )
    return _without_certificate(problem, message)


def _without_certificate(problem: Problem, message: str) -> Verdict:
    zeros = DerivedSolution(lambda part: zeros_but(problem, part))
    return Verdict(Status.INFEASIBLE, message, zeros, _segments(problem))


def _segments(problem: Problem) -> list[Segment]:
    return [segment for chunk in verification.chunks(problem) for segment in chunk.segments]


def crossed_bounds(problem: Problem) -> Verdict | None:
    """Bounds that cross by no more than rounding count as equal."""
    segments = _segments(problem)
    for noun, prefix in (("column", ""), ("row", "row_")):

        def weigh(segment: Segment, prefix: str = prefix) -> Floats:
            ends = (problem.vectors(segment, prefix + end) for end in ("lower", "upper"))
            shares = certificates.crossing(*(as_bounds(table)[index] for table, index in ends))
            return shares * (shares >= certificates.LEAST_MARGIN)

        if (found := largest.find(segments, weigh)).total:
            message = f"the lower limit is above the upper one in {largest.describe(problem, found, noun)}"
            return _without_certificate(problem, message)
    return None
