"""The sections of a report on what can happen: the scenarios' totals, and variables from stage to stage."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.pages.page import BLUE, ORANGE, Chart, Section, add_legend, new_axes
from ooc_solver.results.costs import scenario_costs
from ooc_solver.results.distribution import Distribution
from ooc_solver.results.result import Result
from ooc_solver.results.statistics import distributions, fan

LEVELS = np.array([0.0, 0.05, 0.25, 0.5, 0.75, 0.95, 1.0])
BANDS = {"all": "#e3edf7", "5-95%": "#b7d1ea", "25-75%": "#7fadd8"}
FANS = 6  # if none are chosen
FEW_SCENARIOS = 40  # each gets a line of its own
BINS = 50


def figure(value: float) -> str:
    """Six digits. An interior point leaves a trace where a vertex would have zero."""
    if abs(value) >= 1e15 or not np.isfinite(value):
        return f"{value:.6g}"
    return f"{value:,.0f}" if abs(value) >= 1e5 else f"{round(value, 6) + 0.0:,.6g}"


def cost_section(result: Result) -> Section:
    noun, count = "objective" if result.maximize else "cost", 0
    with distributions([result.tree.first_nodes[-1]]) as (totals,):
        for values, probabilities in scenario_costs(result.tree, result.costs):
            totals.put(count, values, probabilities)
            count += len(values)
        total = totals.expectation(np.ones_like)
        mean, quantiles = totals.expectation(np.positive) / total, totals.quantiles(total * LEVELS)
        deviation = np.sqrt(totals.expectation(lambda values: (values - mean) ** 2) / total)
        charts = [_density(totals, count, quantiles, mean, noun), _cumulative(totals, total, noun)]
    facts = {"Mean": mean, "Standard deviation": deviation, "Least": quantiles[0], "5%": quantiles[1]}
    facts |= {"Median": quantiles[3], "95%": quantiles[5], "Most": quantiles[6]}
    text = f"The total along each of {count:,} scenarios, from the root to its end."
    text += " Operational nodes count by their expectation." * any(result.tree.is_operational)
    text += " Terms for risk are left out." * bool(result.risk)
    return Section(
        f"Distribution of the {noun}", text, charts, facts=[(k, figure(v)) for k, v in facts.items()]
    )


def _density(totals: Distribution, count: int, quantiles: Floats, mean: float, noun: str) -> Chart:
    axes = new_axes(noun.capitalize(), "Probability")
    if count <= FEW_SCENARIOS or quantiles[-1] - quantiles[0] <= 1e-6 * (1 + abs(mean)):
        width = max(quantiles[-1] - quantiles[0], 1e-2 * (1 + abs(mean))) / 1000
        probability_sums: dict[float, float] = defaultdict(float)
        for values, probabilities in totals.blocks():
            cells, index = np.unique(np.round((values - quantiles[0]) / width), return_inverse=True)
            for cell, total in zip(cells, np.bincount(index, probabilities), strict=True):
                probability_sums[quantiles[0] + cell * width] += total
        axes.vlines(list(probability_sums), 0, list(probability_sums.values()), color=BLUE, linewidth=2)
        axes.plot(list(probability_sums), list(probability_sums.values()), "o", color=BLUE)
    else:
        edges = np.linspace(quantiles[0], quantiles[-1], BINS + 1)
        heights = sum(np.histogram(values, edges, weights=weights)[0] for values, weights in totals.blocks())
        axes.stairs(heights, edges, fill=True, color=BLUE)
    axes.axvline(mean, color=ORANGE, linestyle="--", label="mean")
    axes.set_ylim(bottom=0)
    axes.locator_params(axis="x", nbins=5)
    add_legend(axes)
    return Chart.of(f"Probability of each {noun}", axes)


def _cumulative(totals: Distribution, total: float, noun: str) -> Chart:
    levels, axes = np.linspace(0, 1, 201), new_axes(noun.capitalize(), "Probability of no more")
    axes.step(totals.quantiles(total * levels), levels, where="post", color=BLUE)
    axes.locator_params(axis="x", nbins=5)
    return Chart.of("Cumulative probability", axes)


def fan_section(result: Result, names: Sequence[str]) -> Section:
    charts = [chart for name in names or _usual_names(result) for chart in _fans(result, name)]
    text = "Each variable's spread over the nodes of a stage, weighted by their probability."
    return Section("Decisions by stage", text + " Choose others with --name." * (not names), charts)


def _usual_names(result: Result) -> list[str]:
    """The families of variables that run through most stages: x[a] and x[b], or STORE1 and STORE2."""
    tree, stages = result.tree, defaultdict(set)
    members: dict[str, set[str]] = defaultdict(set)
    for class_index, own in result.select("values").chosen.items():
        names = [family.name for family in own.source.families if family.size]
        names += [name for _, loose in own.source.loose(own.count) for name in loose]
        for stem in dict.fromkeys(name.partition("[")[0] if name.endswith("]") else name for name in names):
            if stem:
                family = re.sub(r"(?<=\D)\d[\d_]*$", "*", stem)
                stages[family].add(tree.stages[class_index])
                members[family].add(stem)
    later = [family for family in stages if stages[family] != {1}]  # the root's have no spread
    chosen = sorted(later or stages, key=lambda name: (-len(stages[name]), -max(stages[name])))[:FANS]
    return [family if len(members[family]) > 1 else members[family].pop() for family in chosen]


def _fans(result: Result, name: str) -> Iterator[Chart]:
    selection = result.select("values", name)
    spreads, most = fan(selection, LEVELS), max(len(own.positions) for own in selection.chosen.values())
    for is_operational in sorted({layer.is_operational for layer in spreads}):
        own = {
            layer.stage: found for layer, found in spreads.items() if layer.is_operational == is_operational
        }
        stages, means = np.array(list(own), float), np.round([mean for mean, _ in own.values()], 6)
        bands = np.round([quantiles for _, quantiles in own.values()], 6)
        if len(stages) == 1:
            stages, means, bands = stages + np.array([-0.2, 0.2]), np.repeat(means, 2), np.repeat(bands, 2, 0)
        axes = new_axes("Stage", "", counts_x=True)
        for at, (label, colour) in enumerate(BANDS.items()):
            axes.fill_between(stages, bands[:, at], bands[:, -1 - at], color=colour, linewidth=0, label=label)
        axes.plot(stages, bands[:, 3], color=BLUE, label="median")
        axes.plot(stages, means, color=ORANGE, linestyle="--", label="mean")
        if len(own) == 1:
            axes.set_xlim(stages[0] - 0.5, stages[1] + 0.5)
        if np.ptp(bands) < (room := 1e-3 * (1 + np.abs(bands).max())):  # else rounding would fill the chart
            axes.set_ylim(bands.min() - 100 * room, bands.max() + 100 * room)
        add_legend(axes, 5)
        notes = [f"sum of {most:,}"] * (most > 1) + ["operational nodes"] * is_operational
        yield Chart.of(name + f" ({', '.join(notes)})" * bool(notes), axes)
