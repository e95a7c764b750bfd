"""The distribution of a solution's costs in each chosen stage, and the values of its expectation rows."""

import tempfile
from typing import IO, Any

import numpy as np

from ooc_solver.model.problem import PassRunner, Problem, Segment
from ooc_solver.model.solution import Solution
from ooc_solver.results.check import NodeProducts
from ooc_solver.results.costs import node_costs
from ooc_solver.results.distribution import Distribution
from ooc_solver.risk.measures import RiskLayout, StageOutcomes
from ooc_solver.runtime import machine
from ooc_solver.runtime.visit import Nodes
from ooc_storage import StorageError

LEVELS = np.arange(101) / 100


def report(problem: Problem, layout: RiskLayout, solution: Solution, run_pass: PassRunner) -> dict[str, Any]:
    """One pass, which leaves each chosen stage's costs in a temporary file."""
    try:
        with tempfile.TemporaryFile(dir=machine.temporary_root()) as file:
            costs = _Costs(problem, layout, solution, file)
            totals = run_pass("risk", costs)
            stages = [_describe(layout, problem.maximize, *item) for item in costs.distributions.items()]
    except OSError as error:
        raise StorageError(f"cannot keep the scenarios' costs in a temporary file: {error}") from None
    expectations = {}
    if len(rows := problem.expectations):
        names, duals = problem.classes[0].rows, solution.read(Segment(0, 0, 1)).duals[0]
        expectations = {names[i]: {"value": float(totals[f"row {i}"]), "dual": float(duals[i])} for i in rows}
    for stage in stages:  # the surplus columns may lie above the true surplus where their row is slack
        if (row := expectations.get(f"expected surplus at stage {stage['stage']}")) is not None:
            row["value"] = stage["expected_surplus"]
    return {"expected_cost": float(totals["cost"]), "stages": stages, "expectations": expectations}


def _describe(layout: RiskLayout, maximize: bool, stage: int, costs: Distribution) -> dict[str, Any]:
    sense, beta = -1.0 if maximize else 1.0, layout.risk.beta
    total_probability = costs.expectation(np.ones_like)

    def surplus(threshold: float) -> float:
        return costs.expectation(lambda values: np.maximum(sense * (values - threshold), 0))

    var = sense * float(costs.quantiles(np.array([total_probability - beta]), sense)[0])
    threshold = var if layout.risk.measure == "ecvar" else layout.bounds[stage][0]
    quantiles = costs.quantiles(np.append(total_probability * LEVELS[:-1], np.inf))
    return {
        "stage": stage,
        "expected_cost": costs.expectation(lambda values: values),
        "var": var,
        "cvar": var + sense * surplus(var) / beta,
        "threshold": threshold,
        "expected_surplus": surplus(threshold),
        "quantiles": quantiles.tolist(),
    }


class _Costs(NodeProducts):
    def __init__(self, problem: Problem, layout: RiskLayout, solution: Solution, file: IO[bytes]) -> None:
        super().__init__(problem, solution)
        self.distributions = {}
        self._outcomes: dict[int, list[tuple[StageOutcomes, int]]] = {}
        counts = dict.fromkeys(layout.bounds, 0)
        for outcomes in layout.outcomes:
            self._outcomes.setdefault(outcomes.class_index, []).append((outcomes, counts[outcomes.stage]))
            counts[outcomes.stage] += problem.classes[outcomes.class_index].count
        first = 0
        for stage, count in counts.items():
            self.distributions[stage], first = Distribution(file, first, count), first + count

    def up(self, nodes: Nodes) -> None:
        problem, segment, x = self._problem, nodes.segment, self._values(nodes).primal
        _, path_probability, has_cost = self._path(nodes)
        probability, summed = path_probability * has_cost, problem.classes[nodes.class_index].summed
        nodes.totals.add(cost=float(probability @ node_costs(problem, segment, x)))
        for row, column in zip(summed.rows, summed.columns, strict=True):
            nodes.totals.add(**{f"row {row}": float(probability @ x[:, column])})
        for outcomes, first in self._outcomes.get(nodes.class_index, ()):
            counted = probability * outcomes.endings.variants(segment) if outcomes.endings else probability
            self.distributions[outcomes.stage].put(first + segment.start, x[:, outcomes.column], counted)
        nodes.forget()
