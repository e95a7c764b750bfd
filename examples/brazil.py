"""How many gas turbines should Brazil rent for a year? From inflow records to a tested decision.

    python examples/brazil.py DATA OUT

DATA has the CSV files of the hydro-thermal system in https://github.com/lingquant/msppy, and OUT is a new
folder. The turbines, the reserve and their prices are made up. Energy is in GW-months, and money in millions.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import ooc_solver as ooc

REGIONS = pd.Index(["SE", "S", "NE", "N"], name="region")
POINTS = pd.Index([*REGIONS, "hub"], name="point")
MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
BRANCHES = [5, 4, 3, 2, 1, 2, 1, 1, 1, 1, 1, 1]  # the wet season decides the year
MILLIONS = 0.73  # what a GW-month costs at a price of 1 for each MWh
TURBINE, RENT, GAS_PRICE, RESERVE_PRICE = 0.5, 250, 150, 800  # GW, millions a year, and two prices per MWh


def read_history(data):
    """Inflows by year, month and region: of the even years to plan with, and of the odd ones to test on."""
    files = [pd.read_csv(data / f"hist_{number}.csv", sep=";", index_col=0) for number in range(4)]
    years = pd.concat(files, axis=1).dropna()
    inflows = years.to_numpy().reshape(-1, 4, 12).transpose(0, 2, 1) / 1000
    return inflows[years.index % 2 == 0], inflows[years.index % 2 == 1]


def by_region(inflows):
    return {f"inflow[{region}]": inflows[:, :, at] for at, region in enumerate(REGIONS)}


def inflow_tree(past, branches=BRANCHES, paths=5000):
    """Each month's log inflow follows the last one's, with the surprise of a past year drawn at random."""
    mean, random = np.log(past).mean(axis=0), np.random.default_rng(0)
    anomalies, simulated = np.log(past) - mean, np.empty((paths, 12, 4))
    simulated[:, 0] = random.choice(anomalies[:, 0], paths)
    for month in range(1, 12):
        last, this = anomalies[:, month - 1], anomalies[:, month]
        slope = (last * this).sum(axis=0) / (last**2).sum(axis=0)
        simulated[:, month] = slope * simulated[:, month - 1] + random.choice(this - slope * last, paths)
    return ooc.tree_from_paths(by_region(np.exp(mean + simulated)), branches, scale="none")


def build(data, tree, whole=False):
    """The root rents turbines, in whole numbers or not. Twelve months of operation follow."""

    def read(name):
        return pd.read_csv(data / f"{name}.csv", index_col=0)

    hydro, demand, tiers = read("hydro") / 1000, read("demand").to_numpy() / 1000, read("deficit")
    most_stored, first_stored = hydro.filter(like="StoredEnergy", axis=0).to_numpy().T
    most_turbined = hydro.filter(like="hydro", axis=0)["UB"].to_numpy()
    plants = pd.concat([read(f"thermal_{at}").assign(at=at) for at in range(4)], ignore_index=True)
    limits, tolls = read("exchange").to_numpy() / 1000, read("exchange_cost").to_numpy()
    tails, heads = np.nonzero(limits)
    lines = [f"{tail}-{head}" for tail, head in zip(POINTS[tails], POINTS[heads], strict=True)]
    sites, incidence = np.eye(4)[:, plants["at"]], np.eye(5)[:, heads] - np.eye(5)[:, tails]

    model, stored = ooc.Model("Brazil"), first_stored
    turbines = model.stage("contract").variable("turbines", REGIONS, upper=20, cost=RENT, integer=whole)
    for month, load in zip(MONTHS, demand, strict=True):
        stage, before = model.stage(month), stored
        stored = stage.variable("stored", REGIONS, upper=most_stored)
        turbined = stage.variable("turbined", REGIONS, upper=most_turbined)
        gas = stage.variable("gas", REGIONS, cost=MILLIONS * GAS_PRICE)
        least, most, price = plants[["LB", "UB", "OBJ"]].to_numpy().T
        burnt = stage.variable(
            "burnt", len(plants), lower=least / 1000, upper=most / 1000, cost=MILLIONS * price
        )
        depth, penalty = np.outer(load, tiers["DEPTH"]), MILLIONS * tiers["OBJ"].to_numpy()
        shed = stage.variable("shed", REGIONS, list(tiers.index), upper=depth, cost=penalty)
        flow = stage.variable("flow", lines, upper=limits[tails, heads], cost=MILLIONS * tolls[tails, heads])
        stage.constraint("water", stored + turbined <= before + stage.random("inflow", REGIONS))  # or spilt
        stage.constraint("rented", gas <= TURBINE * turbines)
        stage.constraint(
            "demand", turbined + gas + shed.sum(1) + sites @ burnt + incidence[:4] @ flow == load
        )
        stage.constraint("hub", incidence[4] @ flow == 0)
    short = stage.variable("short", REGIONS, cost=MILLIONS * RESERVE_PRICE)
    stage.constraint("reserve", stored + short >= first_stored)
    model.nodes(tree)
    return model.build()


def plot(path, past, result, costs):
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(MONTHS, past.sum(axis=2).T, color="#b8c0c8", linewidth=0.6)
    left.set(title="Inflow in the years that the plan saw", ylabel="GW-months")
    for label, by_year in costs.items():
        right.plot(np.arange(len(by_year)) + 1, np.sort(by_year), ".-", label=label)
    right.axhline(result.objective, color="#66717c", linestyle=":", label="the plan's expected cost")
    right.set(title="Cost in the years that it did not", xlabel="years, cheapest first", ylabel="millions")
    right.legend(frameon=False)
    figure.savefig(path, dpi=100)


def rented(result):
    return ", ".join(f"{result.root.values[f'turbines[{region}]']:z.1f} {region}" for region in REGIONS)


def main(data, out, branches=BRANCHES, scenarios=20):
    out.mkdir(parents=True)
    past, unseen = read_history(data)

    # 1. A tree from history, reduced.
    tree = inflow_tree(past, branches)
    problem = ooc.reduce(build(data, tree), scenarios, extremes=2, scale="none")
    plan = ooc.solve(problem)
    print(f"{len(tree):,} nodes are reduced to {plan.nodes}, at a distance of {problem.distance:.1f}")
    print(f"{plan.status}: {plan.objective:,.0f} with turbines {rented(plan)}; {plan.iterations} iterations")

    # 2. Gas gets dearer, and the solve starts from the last one.
    dearer = ooc.solve(ooc.change(problem, costs={"gas": {"scale": 1.05}}), warm_start=plan)
    print(
        f"With gas 5% dearer: {dearer.objective:,.0f} with {rented(dearer)}; {dearer.iterations} iterations"
    )

    # 3. Turbines come in whole numbers.
    integer = ooc.reduce(build(data, tree, whole=True), scenarios, extremes=2, scale="none")
    whole = ooc.solve(integer, method="benders", tol=1e-4)
    print(f"In whole numbers: {whole.objective:,.0f} with {rented(whole)}; gap {whole.gap:.0e}")

    # 4. That decision, and renting nothing, in years that the plan has not seen.
    test = build(data, ooc.tree_from_paths(by_region(unseen)))
    decisions = {"as planned": whole, "no turbines": dict.fromkeys(whole.root.values, 0)}
    tried = {label: ooc.evaluate(test, decision, beta=0.1) for label, decision in decisions.items()}
    for label, own in tried.items():
        low, high = own.interval
        print(
            f"Unseen years, {label}: {own.objective:,.0f} ({low:,.0f} to {high:,.0f}), CVaR {own.cvar:,.0f}"
        )

    ooc.report(whole, out / "plan.html", names=["stored", "gas"])
    ooc.report(tried["as planned"], out / "unseen.html", names=["stored", "gas"])
    plot(
        out / "years.png", past, whole, {label: own.scenario_table()["cost"] for label, own in tried.items()}
    )
    return plan, dearer, whole, tried


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*map(Path, sys.argv[1:]))
