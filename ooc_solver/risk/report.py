"""What a solution's costs are like in each chosen stage, and which stages a proof of infeasibility blames."""

import tempfile
from collections.abc import Callable, Iterable
from typing import IO, Any

import numpy as np

from ooc_solver.model.problem import Segment
from ooc_solver.model.solution import Solution
from ooc_solver.results.check import NodeProducts, sweep
from ooc_solver.results.costs import node_costs
from ooc_solver.results.distribution import Distribution
from ooc_solver.risk.averse import Averse
from ooc_solver.risk.measures import Outcomes
from ooc_solver.runtime import machine
from ooc_solver.runtime.sweep import Scheduler
from ooc_solver.runtime.visit import Nodes
from ooc_storage import StorageError

LEVELS = np.arange(101) / 100


def empty_report(problem: Averse) -> dict[str, Any]:
    return {"settings": problem.settings, "expected_cost": None, "stages": [], "expectations": {}}


def report(
    problem: Averse, solution: Solution, scheduler: Scheduler, progress: Callable[[int, int], None]
) -> dict[str, Any]:
    """One pass, which leaves each chosen stage's costs in a temporary file."""
    try:
        with tempfile.TemporaryFile(dir=machine.temporary_root()) as file:
            costs = _Costs(problem, solution, file)
            totals = sweep(problem, costs, scheduler, progress)
            stages = [_describe(problem, *item) for item in costs.distributions.items()]
    except OSError as error:
        raise StorageError(f"cannot keep the scenarios' costs in a temporary file: {error}") from None
    expectations = {}
    if len(rows := problem.expectations):
        names, duals = problem.classes[0].rows.to_list(), solution.read(Segment(0, 0, 1)).duals[0]
        expectations = {names[i]: {"value": float(totals[f"row {i}"]), "dual": float(duals[i])} for i in rows}
    found = {"expected_cost": float(totals["cost"]), "stages": stages, "expectations": expectations}
    for stage in stages:  # the surplus columns may lie above the true surplus where their row is slack
        if (row := expectations.get(f"expected surplus at stage {stage['stage']}")) is not None:
            row["value"] = stage["expected_surplus"]
    return empty_report(problem) | found


def _describe(problem: Averse, stage: int, costs: Distribution) -> dict[str, Any]:
    sense, beta, mass = -1.0 if problem.maximize else 1.0, problem.risk.beta, costs.expectation(np.ones_like)

    def surplus(threshold: float) -> float:
        return costs.expectation(lambda values: np.maximum(sense * (values - threshold), 0))

    var = sense * float(costs.quantiles(np.array([mass - beta]), sense)[0])
    threshold = var if problem.risk.measure == "ecvar" else problem.bounds[stage][0]
    quantiles = costs.quantiles(np.append(mass * LEVELS[:-1], np.inf))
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
    def __init__(self, problem: Averse, solution: Solution, file: IO[bytes]) -> None:
        super().__init__(problem, solution)
        self._averse, self.distributions = problem, {}
        self._outcomes: dict[int, list[tuple[Outcomes, int]]] = {}
        counts = dict.fromkeys(problem.bounds, 0)
        for outcomes in problem.outcomes:
            self._outcomes.setdefault(outcomes.class_index, []).append((outcomes, counts[outcomes.stage]))
            counts[outcomes.stage] += problem.classes[outcomes.class_index].count
        first = 0
        for stage, count in counts.items():
            self.distributions[stage], first = Distribution(file, first, count), first + count

    def up(self, nodes: Nodes) -> None:
        problem, segment, x = self._averse, nodes.segment, self._values(nodes).primal
        _, mass, priced = self._path(nodes)
        probability, summed = mass * priced, problem.classes[nodes.class_index].summed
        nodes.totals.add(cost=float(probability @ node_costs(problem, segment, x)))
        for row, column in zip(summed.rows, summed.columns, strict=True):
            nodes.totals.add(**{f"row {row}": float(probability @ x[:, column])})
        for outcomes, first in self._outcomes.get(nodes.class_index, ()):
            counted = probability * outcomes.endings.variants(segment) if outcomes.endings else probability
            self.distributions[outcomes.stage].put(first + segment.start, x[:, outcomes.column], counted)
        nodes.forget()


def blame(problem: Averse, proof: Solution, segments: Iterable[Segment]) -> str:
    """The start of a message, if the bounds of ECSD have a part in a proof of infeasibility."""
    stages: set[int] = set()
    for segment in segments if problem.risk.measure == "ecsd" else ():
        rows = {
            o.stage: o.row
            for o in problem.outcomes
            if o.class_index == segment.class_index and o.stage not in stages
        }
        if rows:
            duals = proof.read(segment).duals
            stages |= {stage for stage, row in rows.items() if duals[:, row].any()}
    named = " and ".join(f"stage {stage}" for stage in sorted(stages))
    return f"the bounds on the surplus at {named} cannot be met: " * bool(stages)
