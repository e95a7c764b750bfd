"""One page on a result."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ooc_solver.io.output import new_file
from ooc_solver.pages.evaluation import evaluation_sections
from ooc_solver.pages.outcomes import cost_section, fan_section, figure
from ooc_solver.pages.page import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    Chart,
    Facts,
    Section,
    Table,
    add_legend,
    new_axes,
    render,
)
from ooc_solver.pages.shape import tree_section
from ooc_solver.results.result import Result
from ooc_solver.sizes import MIB, format_bytes
from ooc_storage import Location

MOST_VALUES = 20  # of the root's variables, and of its rows
_ERRORS = {"gap": BLUE, "primal_residual": ORANGE, "dual_residual": GREEN}


def write_report(result: Result, path: Location, names: Sequence[str], overwrite: bool) -> None:
    with new_file(path, overwrite) as file:
        result.select("values", names)  # so that a wrong name is refused at once
        file.write_bytes((_evaluation_page if result.method == "evaluate" else _solve_page)(result, names))


def _evaluation_page(result: Result, names: Sequence[str]) -> bytes:
    values, is_optimal = result.root.values, result.status == "optimal"
    rows = [(name, figure(values[name])) for name in _largest(values)]
    text = "The values at which the root was fixed."
    text += f" Of {len(values):,}, the {MOST_VALUES} largest are shown." * (len(values) > MOST_VALUES)
    sections = [
        Section("First decisions", text, tables=[[("Variable", "Value"), *rows]]),
        *evaluation_sections(result.to_dict(), result.maximize),
        tree_section(result.tree),
    ]
    if is_optimal:
        sections.append(fan_section(result, names))
    note = f"Note: {result.message}." * bool(result.message)
    warning = note if is_optimal else f"The status is {result.status}: {result.message}."
    return render(result.name, _headline(result, is_optimal), sections, warning)


def _solve_page(result: Result, names: Sequence[str]) -> bytes:
    has_point = result.status not in ("infeasible", "unbounded") and math.isfinite(result.objective)
    sections = [tree_section(result.tree)]
    if has_point:
        sections = [*_root(result), *sections, cost_section(result), fan_section(result, names)]
    if result.history and result.history.iterations:
        sections.append(_solve(result, *result.history))
    warning = "" if result.status == "optimal" else f"The status is {result.status}: {result.message}."
    warning += " The values below are not optimal, and may break constraints." * bool(
        warning and has_point and result.status != "feasible"
    )
    return render(result.name, _headline(result, has_point), sections, warning)


def _headline(result: Result, has_point: bool) -> Facts:
    objective = [(f"Objective ({'max' if result.maximize else 'min'})", figure(result.objective))] * has_point
    return [
        ("Status", result.status),
        *objective,
        *(
            (name.capitalize(), f"{getattr(result, name):,}")
            for name in ("nodes", "variables", "constraints")
        ),
        ("Time", f"{result.seconds:,.1f} s"),
        ("Peak memory", format_bytes(result.peak_memory_bytes)),
    ]


def _largest(values: Mapping[str, float]) -> list[str]:
    """In the model's order."""
    kept = set(sorted(values, key=lambda name: -abs(values[name]))[:MOST_VALUES])
    return [name for name in values if name in kept]


def _root(result: Result) -> list[Section]:
    root, text = result.root, "What to do at the root, and the price of each of its constraints."
    if not root.values:
        return []
    columns = [(n, figure(root.values[n]), figure(root.reduced_costs[n])) for n in _largest(root.values)]
    rows = [(name, figure(root.duals[name])) for name in _largest(root.duals)]
    tables: list[Table] = [[("Variable", "Value", "Reduced cost"), *columns]]
    tables += [[("Constraint", "Dual"), *rows]] * bool(rows)
    if max(len(root.values), len(root.duals)) > MOST_VALUES:
        counts = f"{len(root.values):,} variables and {len(root.duals):,} constraints"
        text += f" Of {counts}, up to {MOST_VALUES} of the largest are shown."
    return [Section("First decisions", text, tables=tables)]


def _solve(result: Result, plan: dict[str, Any], history: list[dict[str, Any]]) -> Section:
    how = f"linking solver {result.linking}" if result.linking else f"method {result.method}"
    text = f"{result.iterations} iterations with the {how}; "
    text += f"{format_bytes(result.bytes_read)} read and {format_bytes(result.bytes_written)} written."
    if result.resumed_from:
        text += f" The charts begin where the solve was resumed, at iteration {result.resumed_from}."
    facts = [(key.replace("_", " ").capitalize(), getattr(result, key)) for key in _ERRORS]
    facts = [(name, f"{error:.1e}") for name, error in facts if math.isfinite(error)]
    facts += [("Memory budget", format_bytes(plan["memory_bytes"]))]
    facts += [("Projected peak", format_bytes(plan["projected_memory_bytes"]))]
    charts = [_convergence(history, result.to_dict()["tol"]), _memory(result, plan, history)]
    return Section("The solve", text, charts, facts=facts)


def _convergence(history: list[dict[str, Any]], tol: float) -> Chart:
    axes = new_axes("Iteration", "Relative error", counts_x=True)
    for key, colour in _ERRORS.items():
        if not any(key in record for record in history):  # a decomposition logs no residuals
            continue
        errors = [math.nan if record.get(key) is None else max(record[key], 1e-16) for record in history]
        axes.plot(
            [record["iteration"] for record in history], errors, color=colour, label=key.replace("_", " ")
        )
    axes.axhline(tol, color=GREY, linestyle=":", label="tolerance")
    axes.set_yscale("log")
    add_legend(axes)
    return Chart.of("Convergence", axes)


def _memory(result: Result, plan: dict[str, Any], history: list[dict[str, Any]]) -> Chart:
    axes, budget, projected = new_axes("Seconds", "MiB"), plan["memory_bytes"], plan["projected_memory_bytes"]
    seconds = [*(record["seconds"] for record in history), result.seconds]
    peaks = [*(record["peak_memory_bytes"] / MIB for record in history), result.peak_memory_bytes / MIB]
    axes.fill_between(seconds, peaks, color="#b7d1ea", linewidth=0)
    axes.plot(seconds, peaks, color=BLUE, label="peak so far")
    axes.axhline(projected / MIB, color=GREY, linestyle=":", label="projected")
    is_near = budget < 10 * max(projected, result.peak_memory_bytes)
    if is_near:
        axes.axhline(budget / MIB, color=ORANGE, label="budget")
    axes.set_ylim(0, 1.08 * max(*peaks, projected / MIB, is_near * budget / MIB))
    add_legend(axes)
    far = f"Memory, far below the budget of {format_bytes(budget)}"
    return Chart.of("Memory against the budget" if is_near else far, axes)
