"""A model with risk: what is solved, saved and verified in place of the one that the user wrote."""

import json
from typing import Any

from ooc_solver.model.problem import Problem
from ooc_solver.risk.expectations import add_expectations
from ooc_solver.risk.measures import Measure
from ooc_solver.risk.settings import Settings
from ooc_solver.risk.stages import Stages
from ooc_solver.sizes import MIB
from ooc_solver.transforms.extended import Extended, Extension
from ooc_storage import Traffic

LIBRARY_BYTES = 16 * MIB  # pydantic


class Averse(Extended):
    """`bounds` has the chosen stages, and `outcomes` the nodes that count in each."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        stages, classes = (
            Stages(problem),
            [Extension(problem, class_index) for class_index in range(len(problem.classes))],
        )
        measure = settings.risk.measure and Measure(problem, settings, stages, classes)
        add_expectations(problem, settings, stages, classes)
        super().__init__(problem, classes)
        self.risk = settings.risk
        self.settings: dict[str, Any] = settings.to_dict()
        self.derivation = json.dumps(self.settings)
        self.bounds, self.outcomes = (measure.bounds, measure.outcomes()) if measure else ({}, [])

    @property
    def written(self) -> Problem:
        return self.inner

    @property
    def traffic(self) -> Traffic:
        return getattr(self.inner, "traffic", Traffic())

    @property
    def resident_bytes(self) -> int:
        return super().resident_bytes + LIBRARY_BYTES
