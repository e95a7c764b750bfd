"""A problem from one linopy model."""

import math
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from ooc_solver.errors import InputError, ModelWarning
from ooc_solver.io.linopy import adapter
from ooc_solver.io.linopy.splitting import NoTreeError, Scenarios, SplitModel
from ooc_solver.io.linopy.tree import ScenarioProblem, TreeWriter
from ooc_solver.model.problem import Problem
from ooc_solver.runtime.budget import current_budget

SCENARIO = "scenario"


def from_linopy(
    model: Any,
    *,
    scenarios: str | None = SCENARIO,
    probabilities: Mapping[Any, float] | None = None,
    relax: bool = False,
    name: str = "linopy",
) -> Problem:
    """Make a problem from a linopy model, which is left as it is.

    Args:
        model: A `linopy.Model` of a linear or convex quadratic program.
        scenarios: The dimension whose labels become nodes. Variables without it are in the root.
        probabilities: By scenario, as a dict or Series. They are scaled to sum to one, and by default equal.
            The objective is solved as written, so they change only the units of each node's cost and duals.
        relax: Take integer variables as continuous.
        name: The problem's name.

    Returns:
        The problem.
    """
    return read_model(model, scenarios, probabilities, relax, name)


def read_model(
    model: Any, dimension: str | None, probabilities: Mapping[Any, float] | None, relax: bool, name: str
) -> ScenarioProblem:
    if not adapter.is_model(model):
        raise InputError(f"expected a linopy model, not {type(model).__name__}")
    if not len(model.variables):
        raise InputError("the model has no variables")
    adapter.check_continuous(model, relax)
    scenarios, budget = _scenarios(model, dimension, probabilities), current_budget()
    try:
        part = SplitModel(model, scenarios)
    except NoTreeError as error:
        warnings.warn(f"the model is taken as one node, since {error}", ModelWarning, stacklevel=3)
        part = SplitModel(model, Scenarios.none())
    writer = TreeWriter(budget.folder)
    writer.add(part)
    return writer.problem(name, budget.may_spill)


def _scenarios(model: Any, dimension: str | None, probabilities: Mapping[Any, float] | None) -> Scenarios:
    labels = adapter.scenario_labels(model, dimension)
    if not labels:
        if dimension not in (None, SCENARIO) or probabilities is not None:
            raise InputError(f"no variable has the dimension {dimension!r}")
        return Scenarios.none()
    if probabilities is None:
        return Scenarios(dimension, labels, np.full(len(labels), 1 / len(labels)))
    if not hasattr(probabilities, "items"):
        raise InputError("probabilities must be a dict or a Series, by scenario")
    given = dict(zip(adapter.spelled(list(probabilities.keys())), dict(probabilities).values(), strict=True))
    for label in (label for label in labels if label not in given):
        raise InputError(f"probabilities lacks the scenario {label!r}")
    shares = as_probabilities({label: given[label] for label in labels})
    return Scenarios(dimension, labels, np.array(list(shares.values())))


def as_probabilities(weights: Mapping[str, Any]) -> dict[str, float]:
    """Scaled to sum to one now, since the costs are divided by them, and a later change would alter those."""
    for label, weight in weights.items():
        if not (isinstance(weight, Real) and 0 <= float(weight) < math.inf):
            raise InputError(f"the scenario {label!r} cannot have a probability of {weight}")
    if not (total := math.fsum(weights.values())):
        raise InputError("the scenarios' probabilities are all zero")
    return {label: weight / total for label, weight in weights.items()}
