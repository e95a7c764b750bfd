"""Fix the root, solve the rest, and describe what it costs."""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.errors import InputError, ModelWarning
from ooc_solver.io.store import fingerprint
from ooc_solver.model.extents import BATCH_VALUES
from ooc_solver.model.info import sizes
from ooc_solver.model.problem import Problem
from ooc_solver.model.tree import WINDOW, Segment
from ooc_solver.model.validation import validate
from ooc_solver.options import Options
from ooc_solver.results.consistency import has_same_sizes
from ooc_solver.results.costs import node_costs
from ooc_solver.results.store import claim_result, write_result
from ooc_solver.runtime import machine
from ooc_solver.runtime.log import Log
from ooc_solver.solver.folders import Folders
from ooc_solver.studies.evaluation.branches import RootBranches, student
from ooc_solver.studies.evaluation.decision import METHOD, Decision, cleaned, read_decision, root_fault
from ooc_solver.studies.evaluation.node_file import NodeFile, NodeStatus
from ooc_solver.studies.evaluation.recourse import Recourse, Solves, SolveStopped
from ooc_solver.studies.evaluation.replications import optimality_gap
from ooc_solver.studies.evaluation.result import EvaluationResult
from ooc_solver.studies.evaluation.scenarios import ScenarioTable, node_names
from ooc_solver.studies.expected_value import with_root_at
from ooc_storage import Traffic

ALLOWANCE = 10  # times the tolerance: the share of its size by which a row may give way to the decision
MOST_NAMES = 100  # of infeasible scenarios, in the summary
_ROOT = Segment(0, 0, 1)


@dataclass(frozen=True)
class EvaluationSettings:
    beta: float
    confidence: float
    replications: int

    def __post_init__(self) -> None:
        for name in ("beta", "confidence"):
            if not (isinstance(value := getattr(self, name), Real) and 0 < float(value) < 1):
                raise InputError(f"{name} must be a number between 0 and 1, not {value!r}")
        if not isinstance(self.replications, Integral) or self.replications < 0 or self.replications == 1:
            raise InputError(f"replications must be a whole number, 2 or more, not {self.replications!r}")


def evaluate(
    problem: Problem, given: Any, settings: EvaluationSettings, options: Options, log: Log
) -> EvaluationResult:
    decision, folders = read_decision(problem, given), Folders(options, Traffic())
    with ExitStack() as stack:
        if options.out is not None:
            stack.enter_context(claim_result(options.out, overwrite=options.overwrite))
        folders.working.create()
        file = NodeFile(problem, folders.working.path)
        stack.enter_context(folders.mirror(problem, log))
        validate(problem)
        # Each solve may leave a checkpoint, which the next one replaces.
        scratch = None if options.scratch is None else stack.enter_context(folders.temporary()).path
        solves = Solves(replace(options, out=None, scratch=scratch, overwrite=True), log)
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # all solves would repeat them
            summary, table = _EvaluationRun(problem, decision, file, solves, settings).run()
        if options.out is not None:
            write_result(options.out, problem, file, _segments(problem), summary, locked=True)
    return EvaluationResult(summary | {"peak_memory_bytes": machine.peak_memory()}, problem, file, table)


def _segments(problem: Problem) -> Iterator[Segment]:
    for class_index, own in enumerate(problem.classes):
        width = 1 + len(own.columns) + len(own.rows) + len(own.Q)
        yield from problem.whole(class_index).pieces(max(1, BATCH_VALUES // 4 // width))


class _EvaluationRun:
    def __init__(
        self,
        problem: Problem,
        decision: Decision,
        file: NodeFile,
        solves: Solves,
        settings: EvaluationSettings,
    ) -> None:
        self._problem, self._decision, self._file = problem, decision, file
        self._solves, self._settings = solves, settings
        self._allowance = ALLOWANCE * max(solves.options.tol, decision.residual)
        self._notes: list[str] = []
        self._stop = ""  # the status, if the work was stopped
        self._fault = root_fault(problem, decision.values, self._allowance)  # that spoils all scenarios

    def run(self) -> tuple[dict[str, Any], ScenarioTable]:
        problem, file, settings, solves = self._problem, self._file, self._settings, self._solves
        if settings.replications:
            self._check_replications()
        try:
            self._solve()
        except SolveStopped as stopped:
            self._stop = stopped.args[0]
        strategic, operational = groups = [RootBranches(problem, file, kind) for kind in (False, True)]
        first_cost = float(file.costs(_ROOT)[0]) + operational.expected_cost
        table = ScenarioTable(problem, file, first_cost, self._first_verdict(operational))
        mean, sample = first_cost + strategic.expected_cost, strategic if strategic.count else operational
        summary = self._verdict(groups, math.nan if self._fault else mean)
        summary |= self._interval(sample, summary["feasible_objective"]) | table.spread(settings.beta)
        summary |= self._infeasible(table, operational)
        summary["optimality_gap"] = self._gap(sample, summary) if settings.replications else None
        if summary["interval"] and self._is_in_sample():
            self._notes.append("the decision was chosen on these scenarios, so on new ones it may do worse")
        counted = sizes(problem)
        return summary | {
            **dict.fromkeys(
                ("dual_objective", "gap", "absolute_gap", "primal_residual", "dual_residual"), math.nan
            ),
            **{key: counted[key] for key in ("nodes", "variables", "constraints")},
            **{key: getattr(solves, key) for key in ("iterations", "bytes_read", "bytes_written", "seconds")},
            "scenarios": len(table),
            "beta": float(settings.beta),
            "confidence": float(settings.confidence),
            "tol": float(solves.options.tol),
            "method": METHOD,
            "peak_memory_bytes": machine.peak_memory(),
            "message": "; ".join(self._notes),
        }, table

    def _check_replications(self) -> None:
        """Before any solve."""
        groups = (RootBranches(self._problem, self._file, kind) for kind in (False, True))
        sample, count = next((group for group in groups if group.count), None), self._settings.replications
        if len(self._problem.expectations):
            raise InputError(
                "replications need independent scenarios, and an expectation constraint ties them"
            )
        if sample is None or not sample.is_sample:
            raise InputError("replications need a sample: a root with several children, all equally likely")
        if count > sample.count:
            raise InputError(
                f"{count:,} replications need as many children of the root, which has {sample.count:,}"
            )

    def _solve(self) -> None:
        problem, file, given = self._problem, self._file, self._decision.values
        x = given if self._fault else cleaned(problem, given)
        nothing, cost = (
            dict.fromkeys(("duals", "reduced_costs"), math.nan),
            node_costs(problem, _ROOT, x[None]),
        )
        file.put(0, np.zeros(1, int), primal=x, cost=cost, **nothing, progress=NodeStatus.SOLVED)
        if self._fault:
            self._mark_all(NodeStatus.INFEASIBLE)
        elif len(problem.expectations):
            self._solve_whole(x)
        else:
            Recourse(problem, file, self._solves, self._allowance).run()

    def _solve_whole(self, x: Floats) -> None:
        """Expectation rows tie the scenarios, so they are solved apart only to find the infeasible ones."""
        problem, file = self._problem, self._file
        result = self._solves.solve(with_root_at(problem, x))
        if result.status in ("infeasible", "stalled"):
            del result  # so that the next solve has the whole budget
            result = self._solves.solve(with_root_at(problem, x, self._allowance))
        if (status := result.status) == "optimal":
            for segment in _segments(problem):
                values, nodes = result.solution.read(segment), np.arange(segment.start, segment.stop)
                costs = node_costs(problem, segment, values.primal)[:, None]
                file.put(
                    segment.class_index, nodes, **values._asdict(), cost=costs, progress=NodeStatus.SOLVED
                )
        elif status == "unbounded":
            self._mark_all(NodeStatus.UNBOUNDED)
        elif status == "infeasible":
            del result
            Recourse(problem, file, self._solves, self._allowance).run()
            if any(RootBranches(problem, file, kind).counts[NodeStatus.INFEASIBLE] for kind in (False, True)):
                self._notes.append("the other scenarios were solved without the expectation constraints")
            else:
                self._fault = "with this decision the expectation constraints cannot be met"
                self._mark_all(NodeStatus.INFEASIBLE)

    def _mark_all(self, verdict: NodeStatus) -> None:
        for class_index, own in enumerate(self._problem.classes[1:], 1):
            for _, start, stop in self._problem.whole(class_index).pieces(WINDOW):
                progress = NodeStatus.UNSOLVED if own.parent else verdict
                self._file.put(class_index, np.arange(start, stop), progress=progress)

    def _first_verdict(self, operational: RootBranches) -> NodeStatus:
        if self._fault:
            return NodeStatus.INFEASIBLE
        if math.isnan(operational.expected_cost):
            return NodeStatus(int(operational.probabilities.argmax()))
        return NodeStatus.SOLVED

    def _verdict(self, groups: list[RootBranches], mean: float) -> dict[str, Any]:
        """The root's strategic and operational children are independent of each other."""

        def probability(verdict: NodeStatus) -> float:
            first, second = (group.share(verdict) for group in groups)
            return first + second - first * second

        def occurs(verdict: NodeStatus) -> bool:
            return any(group.counts[verdict] for group in groups)

        worst = -math.inf if self._problem.maximize else math.inf
        is_infeasible = self._fault or occurs(NodeStatus.INFEASIBLE)
        status, objective = "optimal", mean
        if is_infeasible:
            status, objective = "infeasible", worst
            self._notes.insert(0, self._fault or "the decision leaves some scenarios infeasible")
        elif probability(NodeStatus.UNBOUNDED):
            status, objective = "unbounded", -worst
            self._notes.insert(0, "with this decision some scenarios are unbounded")
        if occurs(NodeStatus.UNSOLVED):
            status, objective = self._stop or self._solves.failure, worst if is_infeasible else math.nan
            self._notes.insert(0, "some scenarios were not solved")
        return {
            "status": self._stop or status,
            "objective": objective,
            "feasible_objective": mean,
            "infeasible_probability": 1.0 if self._fault else probability(NodeStatus.INFEASIBLE),
            "unsolved_probability": probability(NodeStatus.UNSOLVED),
        }

    def _interval(self, sample: RootBranches, mean: float) -> dict[str, Any]:
        error = sample.standard_error
        if math.isnan(error + mean) or len(self._problem.expectations):
            return {"standard_error": math.nan, "interval": None}
        if max(self._problem.stages) > 2:
            self._notes.append(
                "the interval covers the sampling of the root's children, and not of later stages"
            )
        reach = error * student(int(sample.counts[NodeStatus.SOLVED]), (1 + self._settings.confidence) / 2)
        return {"standard_error": error, "interval": [mean - reach, mean + reach]}

    def _infeasible(self, table: ScenarioTable, operational: RootBranches) -> dict[str, Any]:
        """The root's operational children end no scenario, so they are named beside the scenarios."""
        count, names = table.infeasible(MOST_NAMES)
        for class_index in () if self._fault else operational.classes:
            for segment in self._problem.whole(class_index).pieces(WINDOW):
                nodes = segment.start + np.flatnonzero(self._file.progress(segment) == NodeStatus.INFEASIBLE)
                count += len(nodes)
                if len(nodes := nodes[: MOST_NAMES - len(names)]):
                    names += node_names(self._problem, class_index, nodes)
        return {"infeasible_count": count, "infeasible_scenarios": names}

    def _gap(self, sample: RootBranches, summary: dict[str, Any]) -> dict[str, Any] | None:
        count, confidence = self._settings.replications, self._settings.confidence
        found: dict[str, Any] | str = "it needs a finite cost in every scenario"
        if summary["status"] == "optimal":
            try:
                found = optimality_gap(
                    self._problem, self._file, sample.classes, self._solves, count, confidence
                )
            except SolveStopped as stopped:
                summary["status"], found = stopped.args[0], "the replications were stopped"
        if isinstance(found, dict):
            return found
        self._notes.append(f"there is no bound on the gap, since {found}")
        return None

    def _is_in_sample(self) -> bool:
        source = self._decision.source
        if source is None or source.method == METHOD or not has_same_sizes(self._problem, source.tree):
            return False
        return source.tree is self._problem or source.fingerprint == fingerprint(self._problem)
