"""Solve the Netlib LPs, the infeasible LPs and the Maros-Meszaros QPs, with this solver and with its peers.

python scripts/standard_sets.py ../shared/flat [--solvers ours piqp] [--only afiro HS21] [--jobs 2]

The folder has a subfolder for each set, and `optima.csv` with the columns `file`, `status` and `objective`.
Each solve has a process of its own and one thread. The exit code is 1 if one of our answers is wrong.
"""

import argparse
import csv
import json
import os
import signal
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import scipy.sparse as sp

import ooc_solver as ooc
import peers
import processes

SOLVERS = ("ours", "piqp", "clarabel", "ipx")
VERDICTS = ("optimal", "infeasible", "unbounded")
RIGHT, WRONG, NO_VERDICT = "right", "wrong", "no verdict"
AGREEMENT = 1e-6  # of an objective, relative to 1 + the optimum's size
GRACE = 300  # seconds beyond the time limit, to compile, read and verify
HEADER = "| Set | Solver | Right | Wrong | No verdict | Iterations | Seconds |\n|---|---|" + "--:|" * 5

Report = dict[str, Any]


@dataclass(frozen=True)
class Instance:
    path: Path
    status: str
    objective: float | None

    @property
    def name(self) -> str:
        return self.path.name.partition(".")[0]

    @property
    def collection(self) -> str:
        return self.path.parent.name

    @property
    def is_quadratic(self) -> bool:
        return self.path.suffix == ".mat"


def instances(folder: Path) -> list[Instance]:
    rows = csv.DictReader((folder / "optima.csv").read_text(encoding="utf-8").splitlines())
    return [
        Instance(folder / row["file"], row["status"], float(row["objective"]) if row["objective"] else None)
        for row in rows
    ]


def read_problem(path: Path) -> ooc.Problem:
    """A tree of one node."""
    model = peers.read_arrays(str(path))
    root = ooc.Node(
        "root",
        cost=model.sign * model.cost,
        Q=model.sign * (model.Q + sp.triu(model.Q, 1).T),
        W=model.A,
        lower=model.lower,
        upper=model.upper,
        row_lower=model.row_lower,
        row_upper=model.row_upper,
        constant=model.offset,
    )
    return ooc.from_nodes([root], maximize=model.sign < 0)


def solve_ours(path: Path, tol: float, time_limit: float) -> Report:
    """Reading and verifying are not timed."""
    problem, start = read_problem(path), time.perf_counter()
    result = ooc.solve(problem, tol=tol, threads=1, time_limit=time_limit)
    report = {
        "status": result.status,
        "objective": result.objective if result.status == "optimal" else None,
        "iterations": result.iterations,
        "seconds": time.perf_counter() - start,
    }
    if result.status in VERDICTS and not (verification := ooc.verify(problem, result)).ok:
        report["rejected"] = verification.message
    return report


def grade(instance: Instance, report: Report) -> str:
    if report["status"] not in VERDICTS:
        return NO_VERDICT
    if report["status"] != instance.status or "rejected" in report:
        return WRONG
    if instance.objective is None:
        return RIGHT
    is_close = abs(report["objective"] - instance.objective) <= AGREEMENT * (1 + abs(instance.objective))
    return RIGHT if is_close else WRONG


def run(instance: Instance, solver: str, given: argparse.Namespace) -> Report:
    """Solve in another process, and print a miss."""
    if solver == "ours":
        arguments = [__file__, str(given.folder), "--worker", str(instance.path)]
        arguments += ["--without-cholmod"] * given.without_cholmod
    else:
        arguments = [peers.__file__, str(instance.path), solver, "--threads", "1"]
    command = [sys.executable, *arguments, "--tol", str(given.tol), "--time-limit", str(given.time_limit)]
    process = processes.run(command, given.time_limit + GRACE, 2**62)
    failure = "time_limit" if process.code == -signal.SIGALRM else process.complaint()
    report = process.report() or {"status": failure, "iterations": 0, "seconds": process.seconds}
    report["grade"] = grade(instance, report)
    if report["grade"] != RIGHT:
        print(describe_miss(instance, solver, report), flush=True)
    return report


def describe_miss(instance: Instance, solver: str, report: Report) -> str:
    def outcome(status: str, objective: float | None) -> str:
        return status if objective is None else f"{status} at {objective:.11g}"

    found = f"{outcome(report['status'], report.get('objective'))} after {report['iterations']} iterations"
    expected = outcome(instance.status, instance.objective)
    rejection = f"; verify says that {report['rejected']}" if "rejected" in report else ""
    place = f"{instance.collection}/{instance.name}"
    return f"{solver} on {place}: {report['grade']}, {found}; it is {expected}{rejection}"


def table_row(collection: str, solver: str, reports: list[Report]) -> str:
    """Iterations and seconds are totals, misses included."""
    counts = [sum(report["grade"] == name for report in reports) for name in (RIGHT, WRONG, NO_VERDICT)]
    iterations, seconds = (sum(report[key] for report in reports) for key in ("iterations", "seconds"))
    return f"| {collection} | {solver} | {' | '.join(map(str, counts))} | {iterations:,} | {seconds:,.1f} |"


def compare(chosen: list[Instance], given: argparse.Namespace) -> bool:
    """Whether none of our answers is wrong."""
    jobs = [
        (instance, solver)
        for instance in chosen
        for solver in given.solvers
        if not (solver == "ipx" and instance.is_quadratic)
    ]
    with ThreadPoolExecutor(given.jobs) as pool:
        reports = list(pool.map(lambda job: run(*job, given), jobs))
    groups: dict[tuple[str, str], list[Report]] = {}
    for (instance, solver), report in zip(jobs, reports, strict=True):
        groups.setdefault((instance.collection, solver), []).append(report)
    print("", HEADER, *(table_row(*key, group) for key, group in groups.items()), sep="\n")
    ours = [report for (_, solver), report in zip(jobs, reports, strict=True) if solver == "ours"]
    return all(report["grade"] != WRONG for report in ours)


def work(given: argparse.Namespace) -> None:
    """One solve of ours, in the process that `run` starts."""
    if given.without_cholmod:
        sys.modules["sksparse"] = None  # its import then fails
    warnings.simplefilter("ignore", ooc.ModelWarning)
    warm_up = ooc.Node("root", cost=[1.0, 2.0], W=[[1.0, 1.0]], row_lower=1)
    ooc.solve(ooc.from_nodes([warm_up]), threads=1)  # so that loading the kernels is not timed
    # HiGHS prints a banner as it reads, so the JSON gets standard output to itself.
    with os.fdopen(os.dup(1), "w") as output:
        os.dup2(2, 1)
        json.dump(solve_ours(given.worker, given.tol, given.time_limit), output)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("folder", type=Path)
    add("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS, help="ipx takes only the LPs")
    add("--only", nargs="+", metavar="NAME", help="problems or sets, such as sierra or netlib")
    add("--tol", type=float, default=1e-8)
    add("--time-limit", type=float, default=120, help="seconds for each solve")
    add("--jobs", type=int, default=1, help="solves at a time")
    add("--without-cholmod", action="store_true", help="as if scikit-sparse were not installed")
    add("--worker", type=Path, help=argparse.SUPPRESS)
    given = parser.parse_args(arguments)
    if given.worker:
        work(given)
        return 0
    if given.jobs < 1 or given.time_limit <= 0:
        parser.error("--jobs and --time-limit must be positive")
    try:
        chosen = instances(given.folder)
    except OSError as error:
        parser.error(str(error))
    if given.only:
        known = {name for instance in chosen for name in (instance.name, instance.collection)}
        if unknown := sorted(set(given.only) - known):
            parser.error(f"optima.csv does not list {', '.join(unknown)}")
        chosen = [each for each in chosen if each.name in given.only or each.collection in given.only]
    return 0 if compare(chosen, given) else 1


if __name__ == "__main__":
    sys.exit(main())
