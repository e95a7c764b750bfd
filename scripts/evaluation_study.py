"""Measure how often `evaluate`'s intervals hold, and the memory that it takes.

    python scripts/evaluation_study.py coverage|gap|memory [--samples 200] [--scenarios N]

`coverage` and `gap` use a newsvendor with normal demand, whose true costs have a formula. `memory` runs
the command on a transport model, and checks some scenarios against HiGHS.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, stats

import ooc_solver as ooc
import processes
from ooc_solver.sizes import GIB, format_bytes

DEMAND, SHORTAGE, ORDER = stats.norm(100, 20), 3.0, 100.0
PLANTS, MARKETS, CAPACITY, MOST_LOST, LOSS = 5, 8, 170.0, 10.0, 30.0
FREIGHT = np.random.default_rng(0).uniform(1, 9, (PLANTS, MARKETS))
CHECKED = 1000  # scenarios


def newsvendor(seed: int, count: int) -> ooc.Problem:
    model = ooc.Model("newsvendor")
    order, day = model.stage().variable("order", cost=1), model.stage()
    day.constraint("supply", order + day.variable("short", cost=SHORTAGE) >= day.random("demand"))
    day.outcomes({"demand": DEMAND.rvs(count, random_state=seed)})
    return model.build()


def true_cost(order: float) -> float:
    z = (order - DEMAND.mean()) / DEMAND.std()
    return order + SHORTAGE * DEMAND.std() * (stats.norm.pdf(z) - z * stats.norm.sf(z))


def coverage(samples: int, scenarios: int, replications: int) -> None:
    cost, bounds, covered = true_cost(ORDER), [], 0
    gap = cost - true_cost(DEMAND.isf(1 / SHORTAGE))
    for seed in range(samples):
        found = ooc.evaluate(
            newsvendor(seed, scenarios), {"order": ORDER}, replications=replications, threads=1
        )
        covered += found.interval[0] <= cost <= found.interval[1]
        bounds += [found.optimality_gap["bound"]] if replications else []
    print(f"The interval covers the true cost, {cost:.3f}, in {covered} of {samples} samples.")
    if bounds:
        held = np.count_nonzero(np.array(bounds) >= gap)
        print(f"The bound holds in {held}. Its mean is {np.mean(bounds):.3f}, and the true gap {gap:.3f}.")


def transport(demands: np.ndarray, store: Path) -> None:
    model, plants, markets = ooc.Model("transport"), range(PLANTS), [f"m{n}" for n in range(MARKETS)]
    size, day = model.stage().variable("size", plants, cost=2), model.stage()
    shipped = day.variable("shipped", plants, markets, cost=FREIGHT)
    lost = day.variable("lost", markets, upper=MOST_LOST, cost=LOSS)
    day.constraint("output", shipped.sum(markets) <= size)
    day.constraint("sales", shipped.sum(plants) + lost >= day.random("demand", markets))
    day.outcomes({"demand": demands})
    model.build(store)


def highs_cost(demand: np.ndarray) -> float:
    output = np.hstack([np.kron(np.eye(PLANTS), np.ones(MARKETS)), np.zeros((PLANTS, MARKETS))])
    found = optimize.linprog(
        np.append(FREIGHT, np.full(MARKETS, LOSS)),
        np.vstack([output, -np.tile(np.eye(MARKETS), PLANTS + 1)]),
        np.append(np.full(PLANTS, CAPACITY), -demand),
        bounds=[(0, None)] * FREIGHT.size + [(0, MOST_LOST)] * MARKETS,
    )
    assert found.status in (0, 2), found.message
    return np.inf if found.status else 2 * PLANTS * CAPACITY + found.fun


def memory(scenarios: int) -> None:
    demands = np.random.default_rng(1).gamma(25, 4, (scenarios, MARKETS))
    with tempfile.TemporaryDirectory() as folder:
        store, plan, table, out = (Path(folder, name) for name in ("store", "plan.csv", "costs.csv", "out"))
        transport(demands, store)
        plan.write_text("name,value\n" + "".join(f"size[{plant}],{CAPACITY}\n" for plant in range(PLANTS)))
        flags = ["--memory", "512MiB", "--threads", "1", "--json", "--table", str(table), "--out", str(out)]
        command = [sys.executable, "-m", "ooc_solver", "evaluate", str(store), str(plan), *flags]
        done = processes.run(command, 3600, 4 * GIB)
        report = done.report()
        assert "status" in report, done.complaint()
        costs = pd.read_csv(table).sort_values("node").cost.to_numpy()
    print(f"Peak {format_bytes(done.peak_bytes)} in {done.seconds:.0f} s.", end=" ")
    print({key: report[key] for key in ("status", "variables", "infeasible_count", "unsolved_probability")})
    # A scenario is feasible just if the capacity covers the demand that may not be lost.
    short = np.maximum(demands - MOST_LOST, 0).sum(axis=1) / (PLANTS * CAPACITY) - 1
    print(
        "Where the verdict differs, capacity falls short by these shares:",
        short[(short > 0) != np.isinf(costs)],
    )
    chosen = np.arange(0, scenarios, max(1, scenarios // CHECKED))
    wanted, found = np.array([highs_cost(demands[at]) for at in chosen]), costs[chosen]
    is_finite = np.isfinite(wanted)
    assert (is_finite == np.isfinite(found)).all()
    error = abs(found[is_finite] / wanted[is_finite] - 1).max()
    print(f"Of {len(chosen)}, HiGHS finds the same {(~is_finite).sum()} infeasible. Error: {error:.1e}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=["coverage", "gap", "memory"])
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--scenarios", type=int)
    given = parser.parse_args()
    if given.study == "memory":
        memory(given.scenarios or 100_000)
    else:
        coverage(given.samples, given.scenarios or 500, 5 if given.study == "gap" else 0)


if __name__ == "__main__":
    main()
