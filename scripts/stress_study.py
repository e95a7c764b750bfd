"""Solve hard models and compare each verdict with an independent one. Exits with 1 if the study fails.

    python scripts/stress_study.py trees [--first 0] [--count 2000]   seeded trees, against HiGHS and Clarabel
    python scripts/stress_study.py public FOLDER [--most-nodes N]     SMPS instances in other units

FOLDER holds the instances and an `optima.csv` with the columns name, core, time, stoch, nodes and objective.
"""

import argparse
import csv
import gc
import multiprocessing
import os
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import ooc_solver as ooc
import oracle
import trees
from ooc_solver.options import Options
from ooc_solver.runtime import machine
from ooc_solver.runtime.log import Log
from ooc_solver.solver import solving

AGREEMENT = 100  # times the tolerance
VERDICTS = ("optimal", "infeasible", "unbounded")
UNITS = {"costs x 1e-6": (1.0, 1e-6), "rescaled by 1e3": (1e3, 1.0)}


class Case(NamedTuple):
    name: str
    problem: ooc.Problem
    status: str
    objective: float | None
    unit: float  # an objective of about this size counts as zero


Maker = Callable[[], Case]


def seeded_tree(seed: int) -> Case:
    """One in five is well posed, and one in three is quadratic."""
    make = trees.random_tree if seed % 5 == 4 else trees.hard_tree
    problem = make(seed, quadratic=seed % 3 == 2, size=3 if seed % 11 == 10 else 1)
    return Case(problem.name, problem, *oracle.reference(problem), getattr(problem, "cost", 1.0))


def public_instance(folder: Path, row: dict[str, str], units: str, seed: int) -> Case:
    problem = ooc.read_smps(*(folder / row[key] for key in ("core", "time", "stoch")))
    most, cost = UNITS[units]
    changed = trees.rescaled(problem, seed, most, cost)
    return Case(f"{row['name']}, {units}", changed, "optimal", cost * float(row["objective"]), 0.0)


def public_instances(folder: Path, most_nodes: float, first_seed: int = 0) -> list[Maker]:
    rows = csv.DictReader((folder / "optima.csv").read_text().splitlines())
    return [
        partial(public_instance, folder, row, units, seed)
        for seed, row in enumerate(rows, first_seed)
        if int(row["nodes"]) <= most_nodes
        for units in UNITS
    ]


class _Alarms(Log):
    """Notes whether a solve suspected its model."""

    raised = False

    def note(self, text: str) -> None:
        self.raised |= "may have no solution" in text


def trial(make: Maker, tol: float = 1e-8) -> Counter[str]:
    """Counts one of "right", "wrong" and "no verdict", and prints a line unless it is right."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ooc.ModelWarning)
        case, alarms = make(), _Alarms()
        result = solving.solve(case.problem, Options.of("4GiB", threads=1, tol=tol), alarms)
        outcome = _outcome(case, result, tol)
    if outcome != "right":
        found = f"{result.status} {result.objective!r} after {result.iterations} iterations"
        print(f"{outcome}: {case.name}: {found}; expected {case.status} {case.objective!r}", flush=True)
    counts = Counter(["models", outcome, f"expected {case.status}"])
    counts["false alarms"] = int(alarms.raised and case.status == "optimal")
    counts["iterations"] = result.iterations
    return counts


def _outcome(case: Case, result: ooc.Result, tol: float) -> str:
    if result.status not in VERDICTS:
        return "no verdict"
    if result.status != case.status or not ooc.verify(case.problem, result).ok:
        return "wrong"
    if case.objective is None:
        return "right"
    error = abs(result.objective - case.objective) / (case.unit + abs(case.objective))
    return "right" if error <= AGREEMENT * tol else "wrong"


def _trial_in_worker(make: Maker, tol: float) -> Counter[str]:
    counts = trial(make, tol)
    if not gc.get_freeze_count():
        gc.freeze()  # the compiler's objects would make each collection as slow as a solve
    return counts


def study(makers: Iterable[Maker], tol: float, jobs: int) -> Counter[str]:
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        return sum(pool.map(partial(_trial_in_worker, tol=tol), makers), Counter())


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    kinds = parser.add_subparsers(dest="kind", required=True)
    seeded, public = kinds.add_parser("trees"), kinds.add_parser("public")
    seeded.add_argument("--count", type=int, default=2000)
    public.add_argument("folder", type=Path)
    public.add_argument("--most-nodes", type=int, default=sys.maxsize)
    for kind in (seeded, public):
        kind.add_argument("--first", type=int, default=0, help="the first seed")
        kind.add_argument("--tol", type=float, default=1e-8)
        kind.add_argument("--jobs", type=int, default=machine.cores(), help="solves at once")
    given, started = parser.parse_args(arguments), time.monotonic()
    if given.kind == "trees":
        makers, wanted = [partial(seeded_tree, given.first + n) for n in range(given.count)], 0.995
    elif (given.folder / "optima.csv").is_file():
        makers, wanted = public_instances(given.folder, given.most_nodes, given.first), 1.0
    else:
        parser.error(f"{given.folder} has no optima.csv")
    counts = study(makers, given.tol, given.jobs)
    share = counts["right"] / max(counts["models"], 1)
    expected = ", ".join(f"{counts[f'expected {status}']} {status}" for status in VERDICTS)
    print(
        f"{counts['models']} models ({expected}): {counts['right']} right ({share:.2%}), "
        f"{counts['wrong']} wrong, {counts['no verdict']} without a verdict; "
        f"{counts['false alarms']} false alarms; {counts['iterations']} iterations; "
        f"{time.monotonic() - started:.0f} s"
    )
    return int(counts["wrong"] > 0 or share < wanted)


if __name__ == "__main__":
    sys.exit(main())
