"""The problem that a command or a public function works on: a source, and risk settings if there are any."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ooc_solver.io.loading import Source, read_problem
from ooc_solver.model.problem import Problem
from ooc_solver.options import Options
from ooc_solver.runtime.budget import Budget
from ooc_storage import Location

Risk = Location | Mapping[str, Any]


@dataclass(frozen=True)
class ChangedSource:
    """A PROBLEM with --change."""

    source: Source
    files: tuple[str, ...]


def budget_of(options: Options) -> Budget:
    return Budget(options.memory, options.scratch, may_spill=options.scheduler is None)


def load_problem(
    source: Source | ChangedSource,
    normalize: bool = False,
    relax: bool = False,
    risk: Risk | None = None,
    budget: Budget | None = None,
    **sampling: Any,
) -> Problem:
    if risk is None:
        return _read_and_change(source, normalize, relax, budget, **sampling)
    from ooc_solver.risk.averse import RiskAverseProblem
    from ooc_solver.risk.settings import load_settings

    settings = load_settings(risk)  # first, so that a wrong key is refused at once
    return RiskAverseProblem(_read_and_change(source, normalize, relax, budget, **sampling), settings)


def _read_and_change(
    source: Source | ChangedSource, normalize: bool, relax: bool, budget: Budget | None, **sampling: Any
) -> Problem:
    if not isinstance(source, ChangedSource):
        return read_problem(source, normalize, relax, budget, **sampling)
    from ooc_solver.changes.applying import apply_changes
    from ooc_solver.changes.settings import read_changes

    steps = list(map(read_changes, source.files))
    problem = read_problem(source.source, normalize, relax, budget, **sampling)
    for changes in steps:
        problem = apply_changes(problem, changes, normalize)
    return problem
