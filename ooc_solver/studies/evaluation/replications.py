"""A confidence bound on a decision's optimality gap (Mak, Morton and Wood, 1999).

The sample is dealt into K parts. On each, the gap is the decision's cost less the part's own optimum.
A sample's optimum is biased low, so mean + t s / sqrt(K) bounds the true gap from above.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import WINDOW, Segment
from ooc_solver.studies.evaluation.branches import STEP, student, subtree_costs
from ooc_solver.studies.evaluation.node_file import NodeFile
from ooc_solver.studies.evaluation.recourse import Solves
from ooc_solver.studies.evaluation.subtrees import Subtrees


def optimality_gap(
    problem: Problem, file: NodeFile, sampled: list[int], solves: Solves, count: int, confidence: float
) -> dict[str, Any] | str:
    """`sampled` has the classes of the root's children that are a sample. A text says why it failed."""
    method, gaps = "benders" if len(problem.classes[0].integers) else "ipm", []
    for part in range(count):
        solves.log.progress("replications", part, count)
        tops = _replication(problem, sampled, part, count)
        result = solves.solve(Subtrees(problem, problem.classes[0], tops), keep_values=False, method=method)
        if result.status != "optimal":
            return f"replication {part + 1} ended as {result.status}"
        gap = _cost(problem, file, tops) - result.dual_objective
        gaps.append(max(0.0, -gap if problem.maximize else gap))
        del result
    solves.log.progress("replications", count, count)
    mean, error = float(np.mean(gaps)), float(np.std(gaps, ddof=1)) / math.sqrt(count)
    return {
        "bound": mean + student(count, confidence) * error,
        "mean": mean,
        "standard_error": error,
        "gaps": gaps,
    }


def _replication(
    problem: Problem, sampled: list[int], part: int, count: int
) -> dict[int, tuple[Ints, Floats]]:
    """One part of the sample, and all other children of the root."""
    dealt: dict[int, list[Ints]] = {class_index: [] for class_index in sampled}
    for segment, parts in _deal(problem, sampled, count):
        dealt[segment.class_index].append(segment.start + np.flatnonzero(parts == part))
    size = sum(len(nodes) for pieces in dealt.values() for nodes in pieces)
    tops: dict[int, tuple[Ints, Floats]] = {}
    for class_index in problem.child_classes[0]:
        if not (whole := problem.whole(class_index)).size:
            continue
        if class_index not in dealt:
            tops[class_index] = np.arange(whole.size), problem.probabilities(whole)
        elif len(nodes := np.concatenate(dealt[class_index])):
            tops[class_index] = nodes, np.full(len(nodes), 1 / size)
    return tops


def _deal(problem: Problem, sampled: list[int], count: int) -> Iterator[tuple[Segment, Ints]]:
    """Each node's part. They are shuffled, in the same way each time, since a sample may have been sorted."""
    before = 0
    for class_index in sampled:
        for segment in problem.whole(class_index).pieces(WINDOW):
            yield segment, (before + np.random.default_rng(before).permutation(segment.size)) % count
            before += segment.size


def _cost(problem: Problem, file: NodeFile, tops: dict[int, tuple[Ints, Floats]]) -> float:
    total = file.costs(Segment(0, 0, 1))[0]
    for class_index, (nodes, weights) in tops.items():
        for segment in problem.whole(class_index).pieces(STEP):
            own = slice(*nodes.searchsorted([segment.start, segment.stop]))
            totals = subtree_costs(problem, file, segment, range(len(problem.classes)))
            total += weights[own] @ np.where(weights[own] > 0, totals[nodes[own] - segment.start], 0.0)
    return float(total)
