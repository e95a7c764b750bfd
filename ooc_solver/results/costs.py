"""What a solution costs, node by node and scenario by scenario."""

from collections.abc import Callable, Iterator

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.model.info import has_children
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import WINDOW, Batch, Segment, Tree

Costs = Callable[[Segment], Floats]


def node_costs(problem: Problem, segment: Segment, primal: Floats) -> Floats:
    """Each node's own part of the objective as it was written: without risk, and not weighted."""
    model = problem.written
    own = model.classes[segment.class_index]
    if added := primal.shape[1] - len(own.columns):  # risk puts its columns before the carried ones
        primal = np.delete(primal, len(own.columns) - own.carried + np.arange(added), axis=1)
    cost, constant = model.vectors(segment, "cost"), model.vectors(segment, "constant")
    with np.errstate(all="ignore"):  # a certificate's values may be anything
        rates = cost.table if len(cost.table) == 1 else cost.table[cost.variant]
        costs = np.einsum("ij,ij->i", primal, np.broadcast_to(rates, primal.shape))
        if len(own.Q):
            Q, halves = model.vectors(segment, "Q"), np.where(own.Q.rows == own.Q.columns, 0.5, 1.0)
            costs += (Q.table[Q.variant] * primal[:, own.Q.rows] * primal[:, own.Q.columns]) @ halves
        return costs + constant.table[constant.variant, 0]


def scenario_costs(tree: Tree, costs: Costs) -> Iterator[tuple[Floats, Floats]]:
    """The totals and probabilities of runs of scenarios. Operational nodes count by their expectation."""
    steps = [WINDOW // 8] * len(tree.classes)
    operational = {class_index for class_index, found in enumerate(tree.is_operational) if found}
    latest: dict[int, tuple[int, Floats]] = {}
    for batch in tree.walk(Batch.root(), set(range(len(steps))) - operational, steps):
        segment, totals = batch.segment, np.zeros(batch.segment.size)
        for own, weights, tops in tree.walk(batch._replace(weights=totals + 1), operational, steps):
            totals += np.bincount(tops, weights * costs(own), segment.size)
        if segment.class_index:
            start, above = latest[tree.classes[segment.class_index].parent]
            totals += above[tree.parents(segment) - start]
        latest[segment.class_index] = segment.start, totals
        ends = ~has_children(tree, segment, tree.successors(segment.class_index))
        if ends.any():
            yield totals[ends], batch.weights[ends]
