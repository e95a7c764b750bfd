"""Count the iterations of warm and cold starts, after a small change of prices, limits or probabilities.

python scripts/warm_study.py ../shared [--only snd-small rm-t5-l5]

The exit code is 1 if a warm answer differs from the cold one.
"""

import argparse
import runpy
import statistics
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import ooc_solver as ooc
from ooc_solver.arrays import Floats
from ooc_solver.model.transform import View
from ooc_solver.model.tree import Segment

PUBLIC = {
    "stormG2_1000": ("storm/stormg2", "storm/stormg2-1000"),
    "pltexpA5_6": ("pltexp/pltexpa-5", "pltexp/pltexpa-5-6"),
    "pltexpA6_6": ("pltexp/pltexpa-6", "pltexp/pltexpa-6-6"),
    "env_1200": ("environ/env", "environ/env-1200"),
    "4node_256": ("cargo/4node", "cargo/4node-256"),
    "watson_10_32": ("watson/watc-10", "watson/watc-10-32"),
}


class Reweighted(View):
    """Each node's probability changes by up to a share, and siblings' keep their sum."""

    def __init__(self, source: ooc.Problem, share: float) -> None:
        super().__init__(source, source.classes)
        rng, self._new = np.random.default_rng(0), []
        for index, own in enumerate(source.classes):
            whole = Segment(index, 0, own.count)
            old, parents = source.probabilities(whole), np.maximum(source.parents(whole), 0)
            new = old * rng.uniform(1 - share, 1 + share, own.count)
            self._new.append(new * np.bincount(parents, old)[parents] / np.bincount(parents, new)[parents])

    def probabilities(self, segment: Segment) -> Floats:
        return self._new[segment.class_index][segment.start : segment.stop]


def models(shared: Path) -> dict[str, Callable[[], ooc.Problem]]:
    expansion = runpy.run_path(str(shared / "reference/expansion.py"))["expansion"]
    dealer = runpy.run_path(str(Path(__file__).parent.parent / "examples/dealer.py"))["build"]
    snd = partial(
        ooc.generate_snd, stages=3, branches=3, operational=4, plants=40, suppliers=200, customers=400
    )
    found = {
        "expansion": lambda: expansion(5, 4, 168).build(),
        "dealer": lambda: dealer(winters=2000).build(),
        "snd-small": snd,
        "snd-small-quadratic": partial(snd, quadratic=True),
        "rm-t5-l5": partial(ooc.generate_rm, stages=5, branches=5),
    }
    for name, (core, stoch) in PUBLIC.items():
        files = (f"{core}.cor", f"{core}.tim", f"{stoch}.sto")
        found[name] = partial(ooc.read_smps, *(shared / "smps" / file for file in files), normalize=True)
    return found


def changes(name: str, problem: ooc.Problem) -> Iterator[ooc.Problem]:
    """Prices by 1% and 5%, limits by 1% and 5%, and probabilities by up to 5%."""
    last = {"stages": [max(problem.stages)]}
    price, limit, where = ("gas", "co2", {}) if name == "expansion" else ("*", "*", last)
    for scale in (1.01, 1.05):
        yield ooc.change(problem, costs={price: {"scale": scale, **where}})
    for scale in (0.99, 0.95):
        yield ooc.change(problem, limits={limit: {"scale": scale, **where}})
    yield Reweighted(problem, 0.05)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("shared", type=Path)
    parser.add_argument("--only", nargs="+")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ooc.ModelWarning)
    solve, ratios, wrong = partial(ooc.solve, threads=1), [], 0
    print("| Model | Prices +1% | Prices +5% | Limits -1% | Limits -5% | Probabilities |\n|---|" + "--:|" * 5)
    for name, make in models(arguments.shared).items():
        if arguments.only and name not in arguments.only:
            continue
        first, cells = solve(problem := make()), []
        for changed in changes(name, problem):
            cold, warm = solve(changed), solve(changed, warm_start=first)
            if cold.status != "optimal":
                wrong += warm.status != cold.status
                cells.append(cold.status)
                continue
            wrong += warm.status != "optimal" or abs(warm.objective / cold.objective - 1) > 1e-5
            ratios.append(warm.iterations / cold.iterations)
            cells.append(f"{warm.iterations} / {cold.iterations}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    print(f"\nWarm over cold: median {statistics.median(ratios):.2f}, most {max(ratios):.2f}; {wrong} differ")
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
