"""What a reduced tree's decision loses on the full tree, and the memory that a reduction takes.

    python scripts/reduction_study.py loss DATA [--problems pltexpA6_6 ...] [--sizes 10 50] [--samples 5]
    python scripts/reduction_study.py memory [--scenarios 100000] [--width 20]

DATA has the folders smps/ and hydro/.
"""

import argparse
import runpy
import sys
import tempfile
from pathlib import Path

import numpy as np

import ooc_solver as ooc
from ooc_solver.reduction.reduced import ReducedProblem
from ooc_solver.reduction.scenarios import list_scenarios
from ooc_solver.runtime.budget import Budget
from ooc_solver.sizes import MIB
from processes import run

SMPS = {
    "pltexpA6_6": ("pltexp/pltexpa-6.cor", "pltexp/pltexpa-6.tim", "pltexp/pltexpa-6-6.sto"),
    "stormG2_1000": ("storm/stormg2.cor", "storm/stormg2.tim", "storm/stormg2-1000.sto"),
}


def load(name: str, data: Path) -> ooc.Problem:
    if name in SMPS:
        return ooc.read_smps(*(data / "smps" / file for file in SMPS[name]))
    brazil = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "brazil.py"))
    past, _ = brazil["read_history"](data / "hydro")
    return brazil["build"](data / "hydro", brazil["inflow_tree"](past))


def random_sample(problem: ooc.Problem, size: int, seed: int) -> ooc.Problem:
    """Scenarios drawn by their probabilities, with replacement. They share the nodes that they shared."""
    numbers, probabilities = list_scenarios(problem)
    drawn = np.random.default_rng(seed).choice(numbers, size, p=probabilities)
    kept, counts = np.unique(drawn, return_counts=True)
    return ReducedProblem(problem, kept, counts / size, Budget(1024 * MIB, None))


def loss(full: ooc.Problem, optimum: float, small: ooc.Problem) -> float:
    """In percent of the optimum. It is infinite if the decision leaves a scenario infeasible."""
    decision = ooc.solve(small, tol=1e-8, threads=1)
    tried = ooc.evaluate(full, decision, threads=1)
    if decision.status != "optimal" or tried.status not in ("optimal", "infeasible"):
        sys.exit(f"the solve ended {decision.status}, and the evaluation {tried.status}")
    return 100 * (tried.objective - optimum) / abs(optimum)


def study_loss(arguments: argparse.Namespace) -> None:
    print("| Problem | Scenarios | Optimum | Kept | Relative distance | Loss, % | Of each sample, % |")
    for name in arguments.problems:
        full = load(name, arguments.data)
        best = ooc.solve(full, tol=1e-8, threads=1)
        if best.status != "optimal":
            sys.exit(f"{name} ended {best.status}")
        for size in arguments.sizes:
            reduced = ooc.reduce(full, size)
            trees = [reduced, *(random_sample(full, size, seed) for seed in range(arguments.samples))]
            own, *others = (loss(full, best.objective, tree) for tree in trees)
            sampled = " ".join(f"{percent:.4f}" for percent in sorted(others))
            print(
                f"| {name} | {ooc.info(full)['scenarios']:,} | {best.objective:.8g} | {size} | "
                f"{reduced.relative_distance:.2f} | {own:.4f} | {sampled} |",
                flush=True,
            )


def study_memory(arguments: argparse.Namespace) -> None:
    """A newsvendor whose demands are independent, which is the hardest case for the selection."""
    shape, random = (1, arguments.scenarios, arguments.width), np.random.default_rng(0)
    model = ooc.Model("newsvendor")
    order = model.stage("buy").variable("order", arguments.width, cost=2)
    sell = model.stage("sell")
    sold = sell.variable("sold", arguments.width, cost=-5, upper=sell.random("demand", arguments.width))
    sell.constraint("stock", sold <= order)
    sell.branches(lambda _: {"demand": random.lognormal(4, 0.5, shape)}, batch=True)
    with tempfile.TemporaryDirectory() as folder:
        model.build(f"{folder}/full")
        command = [
            "reduce",
            f"{folder}/full",
            f"{folder}/small",
            "--scenarios=100",
            "--memory=512MiB",
            "--json",
        ]
        done = run([sys.executable, "-m", "ooc_solver", *command], 3600, 2048 * MIB)
    if done.code:
        sys.exit(done.complaint())
    print(
        f"{arguments.scenarios:,} scenarios of {arguments.width} numbers to {done.report()['scenarios']}: "
        f"{done.peak_bytes / MIB:.0f} MiB at the peak, {done.seconds:.0f} s"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(required=True)
    losses, memory = commands.add_parser("loss"), commands.add_parser("memory")
    losses.set_defaults(study=study_loss)
    losses.add_argument("data", type=Path)
    losses.add_argument("--problems", nargs="+", choices=[*SMPS, "brazil"], default=[*SMPS, "brazil"])
    losses.add_argument("--sizes", nargs="+", type=int, default=[10, 50])
    losses.add_argument("--samples", type=int, default=5)
    memory.set_defaults(study=study_memory)
    memory.add_argument("--scenarios", type=int, default=100_000)
    memory.add_argument("--width", type=int, default=20)
    arguments = parser.parse_args()
    arguments.study(arguments)


if __name__ == "__main__":
    main()
