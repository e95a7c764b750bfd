"""The expected value of perfect information, and the value of the stochastic solution."""

import gc
import math
import warnings
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ooc_solver.errors import BudgetError, ModelWarning
from ooc_solver.model.probabilities import normalized
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import Segment
from ooc_solver.model.validation import validate
from ooc_solver.options import Options
from ooc_solver.results.result import Result
from ooc_solver.runtime.log import Log
from ooc_solver.solver import planning, solving
from ooc_solver.studies.expected_value import (
    ExpectedValueProblem,
    stage_without_mean,
    with_root_at,
)
from ooc_solver.studies.wait_and_see import WaitAndSeeProblem

TITLES = {
    "recourse": "the recourse problem",
    "expected_value": "the expected-value problem",
    "expected_result": "the tree with the expected-value decisions",
    "wait_and_see": "the wait-and-see problem",
}


@dataclass(frozen=True)
class Value:
    """What `value` found. A figure is infinite if its problem has no optimum, and NaN if it is not known.

    Attributes:
        status: That of the recourse problem, or else of a later solve that stopped early.
        recourse: The optimum of the tree (RP).
        wait_and_see: The expected optimum if each scenario were known from the start (WS).
        evpi: The expected value of perfect information: RP - WS, reversed when maximising.
        expected_value: The optimum with each random number at its mean (EV).
        expected_value_decisions: That problem's first-stage values, by name.
        expected_result: The optimum of the tree with the root fixed at those values (EEV).
        vss: The value of the stochastic solution: EEV - RP, reversed when maximising.
        message: Why a figure is not finite, or a warning.
    """

    status: str
    recourse: float
    wait_and_see: float
    evpi: float
    expected_value: float
    expected_result: float
    vss: float
    expected_value_decisions: dict[str, float]
    message: str

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes, with the keys of `value --json`."""
        return asdict(self)


def value(problem: Problem, options: Options, log: Log) -> Value:
    study = _Study(problem, options, log)
    with warnings.catch_warnings(action="ignore", category=ModelWarning):  # all solves would repeat them
        study.run()
    figures, sense = study.figures, study.sense
    return Value(
        study.status,
        evpi=sense * (figures["recourse"] - figures["wait_and_see"]),
        vss=sense * (figures["expected_result"] - figures["recourse"]),
        expected_value_decisions=study.decisions,
        message="; ".join(study.notes),
        **figures,
    )


class _Study:
    def __init__(self, problem: Problem, options: Options, log: Log) -> None:
        self._options, self._log, self.sense = options, log, -1.0 if problem.maximize else 1.0
        self.figures, self.status = dict.fromkeys(TITLES, math.nan), "optimal"
        self.decisions: dict[str, float] = {}
        self.notes: list[str] = []
        solving.refuse_hopeless(problem, options)
        validate(problem)
        self._problem, self._wait_and_see = problem, WaitAndSeeProblem(problem)
        total = self._wait_and_see.total_probability
        if abs(total - 1) > options.tol / 10:
            # A scenario's weight would differ from that of its first stages, and the optima not compare.
            if abs(total - 1) > 1e-6:
                self.notes.append(f"the scenarios' probabilities sum to {total:.7g}, and were rescaled")
            self._problem = normalized(problem)
            self._wait_and_see = WaitAndSeeProblem(self._problem)

    def _refuse_if_any_is_too_large(self) -> None:
        """Before the first solve, and with a budget that does for all of them."""
        problem, refusals = self._problem, []
        problems = [problem, self._wait_and_see]
        if stage_without_mean(problem) is None:
            problems += [
                ExpectedValueProblem(problem),
                with_root_at(problem, np.zeros(len(problem.classes[0].columns))),
            ]
        for one in problems:
            try:
                planning.plan(one, self._options)
            except BudgetError as error:
                refusals.append(error.with_traceback(None))
        if refusals:
            raise max(refusals, key=lambda error: error.needed_bytes)

    def run(self) -> None:
        self._refuse_if_any_is_too_large()
        self._record("recourse", self._solve("recourse", self._problem))
        if self.status != "optimal":
            return
        if (stage := stage_without_mean(self._problem)) is None:
            self._try_the_mean()
        else:
            self.notes.append(
                f"the nodes of stage {stage} differ in their variables or rows, so they have no mean"
            )
        pairs = zip(self._problem.classes, self._problem.child_classes, strict=True)
        if any(own.count and not len(own.columns) and not below for own, below in pairs):
            self.notes.append("WS foresees ending in an empty node; if that is a discount, EVPI is too large")
        if self.status != "interrupted":
            self._record("wait_and_see", self._solve("wait_and_see", self._wait_and_see))

    def _try_the_mean(self) -> None:
        mean = self._solve("expected_value", ExpectedValueProblem(self._problem), keep_values=True)
        self._record("expected_value", mean)
        if mean.status != "optimal":
            return
        self.decisions = dict(mean.root.values)
        first = np.array(mean.solution.read(Segment(0, 0, 1)).primal[0])
        del mean
        result = self._solve("expected_result", with_root_at(self._problem, first))
        if result.status in ("infeasible", "stalled"):
            # Decisions that are right only to the tolerance may miss a tight constraint by as much.
            del result
            result = self._solve(
                "expected_result", with_root_at(self._problem, first, 10 * self._options.tol)
            )
        self._record("expected_result", result)

    def _solve(self, name: str, problem: Problem, keep_values: bool = False) -> Result:
        gc.collect()  # so that each has the whole budget
        self._log.note(f"Solving {TITLES[name]}.")
        return solving.solve(problem, self._options, self._log, keep_values)

    def _record(self, name: str, result: Result) -> None:
        infinite = {"infeasible": self.sense * math.inf, "unbounded": -self.sense * math.inf}
        if result.status == "optimal":
            self.figures[name] = result.objective
            return
        self.figures[name] = infinite.get(result.status, math.nan)
        fault = f"is {result.status}" if result.status in infinite else f"was not solved ({result.message})"
        self.notes.append(f"{TITLES[name]} {fault}")
        if name == "recourse" or result.status not in infinite:
            self.status = result.status
