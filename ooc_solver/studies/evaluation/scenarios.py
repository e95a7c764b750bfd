"""The total and the verdict of each scenario, and the distribution of the totals."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.info import has_children
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import Batch, Segment, Tree, at_nodes
from ooc_solver.results.distribution import Distribution
from ooc_solver.results.statistics import distributions
from ooc_solver.runtime.spool import Spool
from ooc_solver.studies.evaluation.branches import STEP, subtree_costs, verdicts
from ooc_solver.studies.evaluation.node_file import NodeFile, NodeStatus

LEVELS = np.arange(101) / 100
BINS = 50
STATUSES = {
    NodeStatus.UNSOLVED: "unsolved",
    NodeStatus.INFEASIBLE: "infeasible",
    NodeStatus.UNBOUNDED: "unbounded",
    NodeStatus.SOLVED: "optimal",
}


def node_names(tree: Tree, class_index: int, nodes: Ints) -> list[str]:
    """The user's labels, or else like "node 17"."""
    if not tree.is_labelled:
        return [f"node {number}" for number in (tree.first_nodes[class_index] + nodes).tolist()]
    return at_nodes(lambda own: np.array(tree.labels(own), object), class_index, nodes, STEP).tolist()


class ScenarioTable:
    """A row for each scenario. `first_cost` and `first_verdict` cover the root and its operational nodes."""

    def __init__(
        self, problem: Problem, file: NodeFile, first_cost: float, first_verdict: NodeStatus
    ) -> None:
        self._problem, self._rows = problem, Spool(np.float64, 5, file.folder)
        operational = {k for k, is_operational in enumerate(problem.is_operational) if is_operational}
        strategic = set(range(len(problem.classes))) - operational
        latest = {0: (0, np.array([first_cost]), np.array([first_verdict]))}
        for segment, weights, _ in problem.walk(Batch.root(), strategic, [STEP] * len(problem.classes)):
            if class_index := segment.class_index:
                start, totals, found = latest[problem.classes[class_index].parent]
                parents, own = (
                    problem.parents(segment) - start,
                    subtree_costs(problem, file, segment, operational),
                )
                found = np.where(
                    found[parents] == NodeStatus.SOLVED, verdicts(file, segment, own), found[parents]
                )
                latest[class_index] = segment.start, totals[parents] + own, found
            nodes = np.arange(segment.start, segment.stop)
            rows = np.column_stack(
                [np.full(segment.size, class_index), nodes, weights, *latest[class_index][1:]]
            )
            self._rows.append(rows[~has_children(problem, segment, problem.successors(class_index))])

    def __len__(self) -> int:
        return len(self._rows)

    def _runs(self) -> Iterator[tuple[int, Ints, Floats, Floats, Ints]]:
        """A class, the scenarios' last nodes in it, and their probabilities, totals and verdicts."""
        for _, start, stop in Segment(0, 0, len(self)).pieces(STEP):
            rows = self._rows.read(start, stop)
            for run in np.split(rows, np.flatnonzero(np.diff(rows[:, 0])) + 1):
                classes, nodes, weights, totals, found = run.T
                yield int(classes[0]), nodes.astype(np.int64), weights, totals, found.astype(np.int64)

    def infeasible(self, most: int) -> tuple[int, list[str]]:
        """How many there are, and the names of the first."""
        count, names = 0, list[str]()
        for class_index, nodes, _, _, found in self._runs():
            chosen = nodes[found == NodeStatus.INFEASIBLE]
            count += len(chosen)
            if len(chosen := chosen[: most - len(names)]):
                names += node_names(self._problem, class_index, chosen)
        return count, names

    def arrow(self, spell: Callable[[str], str] = str) -> Iterator[Any]:
        import pyarrow as pa

        problem, worst = self._problem, -math.inf if self._problem.maximize else math.inf
        statuses = np.array([STATUSES.get(verdict, "") for verdict in NodeStatus])
        for class_index, nodes, weights, totals, found in self._runs():
            cases = [
                found == verdict
                for verdict in (NodeStatus.SOLVED, NodeStatus.INFEASIBLE, NodeStatus.UNBOUNDED)
            ]
            columns = {
                "node": problem.first_nodes[class_index] + nodes,
                "name": list(map(spell, node_names(problem, class_index, nodes))),
                "probability": weights,
                "status": statuses[found],
                "cost": np.select(cases, [totals, worst, -worst], math.nan),
            }
            yield pa.table(columns)

    def spread(self, beta: float) -> dict[str, Any]:
        """Of the scenarios that were solved."""
        with distributions([len(self)]) as (costs,):
            at = 0
            for _, nodes, weights, totals, found in self._runs():
                costs.put(at, totals, np.where(found == NodeStatus.SOLVED, weights, 0.0))
                at += len(nodes)
            if total := costs.expectation(np.ones_like):
                return _describe(costs, total, beta, -1.0 if self._problem.maximize else 1.0)
        figures = dict.fromkeys(("standard_deviation", "var", "cvar"), math.nan)
        return figures | {"quantiles": [], "histogram": {"edges": [], "probabilities": []}}


def _describe(costs: Distribution, total: float, beta: float, sense: float) -> dict[str, Any]:
    """CVaR = VaR + E[max(cost - VaR, 0)] / beta, with the signs reversed when maximising."""
    mean = costs.expectation(np.positive) / total
    var = sense * float(costs.quantiles(np.array([total * (1 - beta)]), sense)[0])
    surplus = costs.expectation(lambda values: np.maximum(sense * (values - var), 0)) / total
    quantiles = costs.quantiles(np.append(total * LEVELS[:-1], np.inf))
    room = max(0.0, 1e-6 * (1 + abs(mean)) - (quantiles[-1] - quantiles[0]))  # if all costs are the same
    edges = np.linspace(quantiles[0] - room, quantiles[-1] + room, BINS + 1)
    heights = np.zeros(BINS)
    for values, weights in costs.blocks():
        heights += np.bincount(edges[1:-1].searchsorted(values, side="right"), weights / total, BINS)
    return {
        "standard_deviation": math.sqrt(costs.expectation(lambda values: (values - mean) ** 2) / total),
        "var": var,
        "cvar": var + sense * surplus / beta,
        "quantiles": quantiles.tolist(),
        "histogram": {"edges": edges.tolist(), "probabilities": heights.tolist()},
    }
