"""A model with risk: what is solved, saved and verified in place of the one that the user wrote."""

import json
from collections.abc import Iterable
from typing import Any

from ooc_solver.model.problem import PassRunner, Problem, Segment
from ooc_solver.model.solution import Solution
from ooc_solver.risk.expectations import add_expectations
from ooc_solver.risk.measures import RiskLayout, RiskMeasureBuilder
from ooc_solver.risk.settings import Settings
from ooc_solver.risk.stages import RiskStages
from ooc_solver.sizes import MIB
from ooc_solver.transforms.extended import Extended, Extension

LIBRARY_BYTES = 16 * MIB  # pydantic


class RiskAverseProblem(Extended):
    def __init__(self, problem: Problem, settings: Settings) -> None:
        stages = RiskStages(problem)
        classes = [Extension(problem, class_index) for class_index in range(len(problem.classes))]
        measure = settings.risk.measure and RiskMeasureBuilder(problem, settings, stages, classes)
        add_expectations(problem, settings, stages, classes)
        super().__init__(problem, classes)
        self._layout = measure.layout() if measure else RiskLayout(settings.risk, {}, [])
        self._settings = settings.to_dict()
        self.derivation = json.dumps(self._settings)

    def summary_entries(self) -> dict[str, Any]:
        return {"risk": {"settings": self._settings, "expected_cost": None, "stages": [], "expectations": {}}}

    def optimum_entries(self, solution: Solution, run_pass: PassRunner) -> dict[str, Any]:
        from ooc_solver.risk.report import report  # loads the check's kernels, which an export does not need

        return {"risk": {"settings": self._settings, **report(self, self._layout, solution, run_pass)}}

    def explain_infeasibility(self, proof: Solution, segments: Iterable[Segment]) -> str:
        """Names the stages whose ECSD rows have a nonzero multiplier in the proof."""
        if self._layout.risk.measure != "ecsd":
            return ""
        stages: set[int] = set()
        for segment in segments:
            own = [o for o in self._layout.outcomes if o.class_index == segment.class_index]
            if rows := {o.stage: o.row for o in own if o.stage not in stages}:
                duals = proof.read(segment).duals
                stages |= {stage for stage, row in rows.items() if duals[:, row].any()}
        named = " and ".join(f"stage {stage}" for stage in sorted(stages))
        return f"the bounds on the surplus at {named} cannot be met: " if stages else ""

    @property
    def resident_bytes(self) -> int:
        return super().resident_bytes + LIBRARY_BYTES
