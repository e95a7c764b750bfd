"""A plan for a problem, as users see it."""

import gc
import math
from typing import Any, NamedTuple

import numpy as np

from ooc_solver import blocks
from ooc_solver.arrays import Bools
from ooc_solver.blocks import Arrangement, Effort
from ooc_solver.errors import BudgetError
from ooc_solver.linalg import cholmod
from ooc_solver.method import Method
from ooc_solver.model.classes import NodeClass
from ooc_solver.model.info import sizes
from ooc_solver.model.integers import refuse_integers
from ooc_solver.model.problem import Problem
from ooc_solver.options import Options
from ooc_solver.runtime import budget, machine
from ooc_solver.runtime.plan import RESERVED
from ooc_solver.sizes import MIB, format_bytes
from ooc_solver.transforms.chain import VERSION, Prepared, prepare
from ooc_solver.transforms.presolve import PresolveStep

MOST_SURVEYED = 10**7  # nodes; a larger tree is first planned from its classes alone


def method_type(options: Options) -> type[Method]:
    """Each method is imported only if it is used: both take time and memory to load."""
    if options.method == "ipm":
        from ooc_solver.ipm.method import InteriorPoint

        return InteriorPoint
    from ooc_solver.decomposition.method import Decomposition

    return Decomposition


def _check_integers(problem: Problem, options: Options) -> None:
    if options.method != "benders":
        refuse_integers(problem, f"the method {options.method}")


def plan_unread(problem: Problem, options: Options) -> Method | None:
    """For a huge tree, a plan that reads no node.

    A row whose two bounds both vary is taken for an equality if their base values agree.
    """
    _check_integers(problem, options)
    if problem.first_nodes[-1] <= MOST_SURVEYED or not method_type(options).can_plan_unread:
        return None
    refuse_large_classes(problem, options)
    return method_type(options)(problem, list(map(_likely_equalities, problem.classes)), options)


def _likely_equalities(node_class: NodeClass) -> Bools:
    lower, upper = node_class.fields["row_lower"], node_class.fields["row_upper"]
    equality = lower.base == upper.base
    equality[np.setxor1d(lower.varying, upper.varying)] = False
    return equality


class Planned(NamedTuple):
    """All that a solve works out before it runs, but for the method, which is large."""

    effort: Effort
    arrangement: Arrangement
    prepared: Prepared
    preparing_bytes: int  # the peak on the way, beyond the loaded libraries


def _preparation_bytes(problem: Problem) -> int:
    preparing = problem.resident_bytes + budget.Counts.of(problem).preparation_bytes()
    return max(preparing, problem.written.reading_bytes)


def refuse_large_classes(problem: Problem, options: Options) -> None:
    """From counts, before the survey, presolve or ordering would pass the budget."""
    if not budget.fits(needed := _preparation_bytes(problem), options.memory):
        solving = budget.Counts.of(problem).solve_bytes(problem.resident_bytes)
        raise budget.refusal(options.memory, "to plan this problem", max(solving, budget.LOADED + needed))


def efforts(model: Problem, options: Options) -> list[Effort]:
    """In the order in which they are tried, until one fits the budget."""
    if options.blocks == "model" or options.method != "ipm":
        return [Effort.NONE]
    usual, most = (blocks.classes_to_cut(model, effort) for effort in (Effort.USUAL, Effort.MOST))
    return [
        Effort.USUAL,
        *([Effort.MOST] if most else []),
        *([Effort.NONE] if usual else []),
    ]


def plan_best(model: Problem, options: Options) -> tuple[Planned, Method]:
    refusals = []
    for effort in efforts(model, options):
        try:
            return plan_with(model, options, effort)
        except BudgetError as error:
            refusals.append(
                BudgetError(str(error), error.needed_bytes)
            )  # without the frames, which are large
        gc.collect()
        machine.trim_heap()
    raise min(refusals, key=lambda error: error.needed_bytes)


def plan_with(
    model: Problem, options: Options, effort: Effort, version: int = VERSION
) -> tuple[Planned, Method]:
    _check_integers(model, options)
    cutting = model.resident_bytes + blocks.cutting_bytes(model, effort)
    if not budget.fits(cutting, options.memory):
        refuse_large_classes(model, options)  # with the figure for the whole nodes: there may be no cut
    scratch = budget.Budget(scratch=options.scratch).folder
    arrangement = blocks.arrange(model, effort, scratch, may_spill=options.scheduler is None, version=version)
    try:
        refuse_large_classes(arrangement.problem, options)
        prepared = prepare(arrangement.problem, options, RESERVED, version)
        method = plan_prepared(prepared, options)
    except BudgetError as error:
        raise BudgetError("; ".join([*arrangement.notes, str(error)]), error.needed_bytes) from None
    return Planned(
        effort, arrangement, prepared, max(cutting, _preparation_bytes(arrangement.problem))
    ), method


def plan_prepared(prepared: Prepared, options: Options) -> Method:
    return method_type(options)(prepared.final(), prepared.reduced_survey.equalities, options)


def plan(problem: Problem, options: Options) -> dict[str, Any]:
    method_type(options).refuse_unsuited(problem, options)
    if (method := plan_unread(problem, options)) is not None:
        return summarise(method, options, _preparation_bytes(problem), [])
    planned, method = plan_best(problem, options)
    return summarise(method, options, planned.preparing_bytes, planned.arrangement.notes)


def summarise(method: Method, options: Options, preparing_bytes: int, notes: list[str]) -> dict[str, Any]:
    plan, model, components = method.plan, method.problem.model, method.expected_components()
    presolved = method.problem.find(PresolveStep)  # type: ignore[type-abstract]
    unused = plan.components["runtime"] - components["runtime"]
    preparing = budget.LOADED + preparing_bytes
    return sizes(model.written) | {
        "with_risk": _sizes(model) if model.is_extended else None,
        "presolved": _sizes(presolved) if presolved else None,
        "memory_bytes": options.memory,
        "projected_memory_bytes": max(sum(components.values()), plan.setup_bytes - unused, preparing),
        "minimum_memory_bytes": max(plan.minimum_bytes, preparing),
        "scratch_bytes": plan.scratch_bytes,
        "direct_io": plan.streaming is not None,
        "method": options.method,
        "blocks": notes,
        "linking": method.linking,
        "linking_reason": method.reason,
        "threads": plan.threads,
        "workers": options.processes,
        "chunk_bytes": plan.chunk_bytes,
        "components": components,
        "cholmod": cholmod.available(),
    }


def _sizes(problem: Problem) -> dict[str, int]:
    counts = sizes(problem)
    kept = {key: counts[key] for key in ("variables", "constraints", "nonzeros")}
    return kept | {"states": max(map(len, problem.states))}


def describe(summary: dict[str, Any]) -> str:
    """The lines that head a log."""
    size = {key: format_bytes(value) for key, value in summary.items() if key.endswith("_bytes")}
    # Rounded up, so that it is accepted as a budget.
    size["minimum_memory_bytes"] = f"{math.ceil(summary['minimum_memory_bytes'] / MIB)} MiB"
    parts = ", ".join(
        f"{name.replace('_', ' ')} {format_bytes(value)}" for name, value in summary["components"].items()
    )
    storage = (
        f"streams through {size['scratch_bytes']} of scratch" if summary["scratch_bytes"] else "all in RAM"
    )
    if summary.get("direct_io"):
        storage += ", more than the page cache can hold"
    lines = [
        "Tree     {nodes:,} nodes, {scenarios:,} scenarios, {stages:,} stages".format(**summary),
        "Model    {variables:,} variables, {constraints:,} constraints, {nonzeros:,} nonzeros".format(
            **summary
        ),
        "Memory   {projected_memory_bytes} projected of a budget of {memory_bytes}; "
        "the least budget, with room to compile, is {minimum_memory_bytes}".format(**size),
        f"         {parts}",
        f"Storage  {storage}; chunks of {size['chunk_bytes']} on {summary['threads']} thread(s)"
        + f" in each of {summary['workers']} worker(s)" * bool(summary["workers"]),
        (f"Linking  {summary['linking']}" if summary["linking"] else f"Method   {summary['method']}")
        + f": {summary['linking_reason']}",
    ]
    for label, key in (("Presolve", "presolved"), ("Risk", "with_risk")):
        if summary[key]:
            left = "{variables:,} variables, {constraints:,} constraints, at most {states:,} states in a node"
            lines.insert(2, f"{label:<8} {left.format(**summary[key])}")
    lines[2:2] = [f"Blocks   {note}" for note in summary.get("blocks", ())]
    if summary["linking"] and not summary["cholmod"]:
        lines.append(
            "Factors  scikit-sparse is not installed: using SciPy's ordering and the built-in factorisation"
        )
    return "\n".join(lines)
