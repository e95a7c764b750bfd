"""Solve a linopy model or a PyPSA network in place."""

import warnings
from collections.abc import Callable, Mapping
from inspect import signature
from typing import TYPE_CHECKING, Any

from ooc_solver.api.arguments import options_of
from ooc_solver.api.solving import solve
from ooc_solver.errors import InputError, ModelWarning

if TYPE_CHECKING:
    from ooc_solver.model.problem import Problem
    from ooc_solver.results.result import Result
    from ooc_solver.runtime.budget import Budget


_SHARP_TOL, _SHARP_COLUMNS = 1e-8, 400_000


def solve_linopy(
    model: Any,
    *,
    scenarios: str | None = "scenario",
    probabilities: Mapping[Any, float] | None = None,
    relax: bool = False,
    **options: Any,
) -> "Result":
    """Solve a linopy model in place of `model.solve()`, and write its solution, duals and objective into it.

    Args:
        model, scenarios, probabilities, relax: As in `from_linopy`.
        **options: Those of `solve`, such as `memory`. The default `tol` is as in `optimize_network`.

    Returns:
        The result. If it has no optimum, the model gets only its status, and there is a warning.
    """
    from ooc_solver.io.linopy import answers, from_linopy
    from ooc_solver.runtime.budget import reading_within

    options, budget = _with_budget(options)
    with reading_within(budget):
        problem = from_linopy(model, scenarios=scenarios, probabilities=probabilities, relax=relax)
    result = _solve_for_tables(problem, options)
    if not answers.write_answer(model, scenarios, result):
        _warn_unsolved("model", result)
    return result


def optimize_network(
    network: Any,
    snapshots: Any = None,
    *,
    extra_functionality: Callable[..., Any] | None = None,
    assign_all_duals: bool = False,
    relax: bool = False,
    **options: Any,
) -> "Result":
    """Solve a PyPSA network in place of `network.optimize()`, and fill its tables in the same way.

    Args:
        network: A `pypsa.Network`. Its scenarios become nodes, and its risk preference is kept.
        snapshots: The snapshots to optimise over. By default, all.
        extra_functionality: Called as `extra_functionality(network, snapshots)` once the model is built.
        assign_all_duals: Write the duals of all constraints into the tables.
        relax: Solve the continuous relaxation of unit commitment and of modular expansion.
        **options: Those of `solve`, such as `memory` and `tol`, and those of PyPSA's `optimize` that shape
            the model, such as `multi_investment_periods` and `transmission_losses`. Without `tol`, a model
            of up to 400,000 columns is solved to 1e-8 unless that stalls, and any other to 1e-6.

    Returns:
        The result. If it has no optimum, the tables stay as they were, and there is a warning.
    """
    from ooc_solver.io.pypsa import NetworkSource
    from ooc_solver.runtime.budget import reading_within

    shaping = {name: options.pop(name) for name in list(options) if name not in signature(solve).parameters}
    options, budget = _with_budget(options)
    source = NetworkSource(network, shaping | {"snapshots": snapshots}, extra_functionality, relax)
    with reading_within(budget):
        problem = source.problem()
    result = _solve_for_tables(problem, options)
    if not source.write_answer(result, assign_all_duals):
        _warn_unsolved("network", result)
    return result


def _with_budget(options: dict[str, Any]) -> tuple[dict[str, Any], "Budget"]:
    """Checks the options of `solve` before a model is read, and fixes a default budget for both."""
    from ooc_solver.inputs import budget_of

    for name in (name for name in options if name not in signature(solve).parameters):
        raise InputError(f"{name} is not an option of this solver")
    if options.get("risk") is not None:
        raise InputError("risk would change the model whose answer is written back; state it in the model")
    checked = options_of(options)
    return options | {"memory": checked.memory}, budget_of(checked)


def _solve_for_tables(problem: "Problem", options: dict[str, Any]) -> "Result":
    """Users of linopy are used to prices as exact as HiGHS gives them, which costs a small model little."""
    columns = sum(node_class.count * len(node_class.columns) for node_class in problem.classes)
    if "tol" in options or columns > _SHARP_COLUMNS:
        return solve(problem, **options)
    result = solve(problem, tol=_SHARP_TOL, **options)
    if result.status == "stalled":
        options.update(resume=False, overwrite=True)
        result = solve(problem, **options)
    return result


def _warn_unsolved(subject: str, result: "Result") -> None:
    message = f"the {subject} has no solution, since the solve ended as {result.status}: {result.message}"
    warnings.warn(message, ModelWarning, stacklevel=3)
