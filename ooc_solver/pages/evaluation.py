"""The sections of a report on an evaluation. They need only its summary."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ooc_solver.pages.outcomes import figure
from ooc_solver.pages.page import BLUE, GREEN, GREY, ORANGE, Chart, Section, add_legend, new_axes


def evaluation_sections(summary: Mapping[str, Any], maximize: bool) -> list[Section]:
    sections = [_spread(summary, "objective" if maximize else "cost")] if summary["quantiles"] else []
    if summary["infeasible_count"]:
        sections.append(_infeasible(summary))
    if summary["optimality_gap"]:
        sections.append(_gap(summary["optimality_gap"], summary["confidence"]))
    return sections


def _spread(summary: Mapping[str, Any], noun: str) -> Section:
    mean, quantiles, tail = summary["feasible_objective"], summary["quantiles"], f"{100 * summary['beta']:g}%"
    density = new_axes(noun.capitalize(), "Probability")
    density.stairs(
        summary["histogram"]["probabilities"], summary["histogram"]["edges"], fill=True, color=BLUE
    )
    for label, at, colour in (
        ("mean", mean, ORANGE),
        ("VaR", summary["var"], GREY),
        ("CVaR", summary["cvar"], GREEN),
    ):
        density.axvline(at, color=colour, linestyle="--", label=label)
    add_legend(density)
    cumulative = new_axes(noun.capitalize(), "Probability of no more")
    cumulative.step(quantiles, np.linspace(0, 1, len(quantiles)), where="post", color=BLUE)
    for axes in (density, cumulative):
        axes.locator_params(axis="x", nbins=5)
    figures = {
        "Mean": mean,
        "Standard error": summary["standard_error"],
        "Standard deviation": summary["standard_deviation"],
        **dict(zip(("Least", "Median", "Most"), quantiles[::50], strict=True)),
        f"VaR, worst {tail}": summary["var"],
        f"CVaR, worst {tail}": summary["cvar"],
    }
    facts = [(name, figure(value)) for name, value in figures.items() if math.isfinite(value)]
    text = f"The total along each of {summary['scenarios']:,} scenarios, with the first decisions fixed."
    text += " Only the scenarios that were solved count here." * (summary["status"] != "optimal")
    if summary["interval"]:
        facts.insert(
            1, (f"{100 * summary['confidence']:g}% interval", " to ".join(map(figure, summary["interval"])))
        )
        text += " The interval takes the scenarios for an independent sample."
    charts = [
        Chart.of(f"Probability of each {noun}", density),
        Chart.of("Cumulative probability", cumulative),
    ]
    return Section(f"Distribution of the {noun}", text, charts, facts=facts)


def _infeasible(summary: Mapping[str, Any]) -> Section:
    names, count = summary["infeasible_scenarios"], summary["infeasible_count"]
    facts = [("Count", f"{count:,}"), ("Probability", f"{summary['infeasible_probability']:.4g}")]
    text = "In these, no later decisions meet the constraints."
    text += f" The first {len(names)} are listed." * (count > len(names))
    return Section("Infeasible scenarios", text, tables=[[("Scenario",), *zip(names)]], facts=facts)


def _gap(gap: Mapping[str, Any], confidence: float) -> Section:
    text = f"What the decision loses against the best one, estimated from {len(gap['gaps']):,} replications."
    facts = [(f"At most, with {100 * confidence:g}% confidence", figure(gap["bound"]))]
    facts += [("Mean", figure(gap["mean"])), ("Standard error", figure(gap["standard_error"]))]
    return Section("Optimality gap", text, facts=facts)
