"""Solve SND with binary plants by Benders, and its extensive form by HiGHS's MIP, each on one thread.

python scripts/integer_study.py [--plants 10] [--operational 2 8 32 128] [--time-limit 60] [--two-stage]

The seconds are CPU seconds, without imports and without writing or reading the extensive form.
"""

import argparse
import sys
import tempfile
import time
from typing import NamedTuple

import highspy

import ooc_solver as ooc

HEADER = (
    "| Scenarios | Variables | Benders | HiGHS | HiGHS / Benders | Objective | HiGHS's |\n" + "|--:" * 7 + "|"
)


class Answer(NamedTuple):
    is_optimal: bool
    objective: float
    bound: float
    seconds: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s" if self.is_optimal else f"stopped at {self.seconds:.0f} s"


def by_benders(problem: ooc.Problem, given: argparse.Namespace) -> Answer:
    start, options = time.process_time(), dict(tol=given.tol, time_limit=given.time_limit, threads=1)
    result = ooc.solve(problem, method="benders", two_stage=given.two_stage, **options)
    seconds, is_optimal = time.process_time() - start, result.status == "optimal"
    if is_optimal and not (found := ooc.verify(problem, result)).ok:
        sys.exit(found.message)
    return Answer(is_optimal, result.objective, result.dual_objective, seconds)


def by_highs(problem: ooc.Problem, given: argparse.Namespace) -> Answer:
    highs = highspy.Highs()
    options = dict(output_flag=False, threads=1, mip_rel_gap=given.tol, time_limit=given.time_limit)
    for option in options.items():
        highs.setOptionValue(*option)
    with tempfile.TemporaryDirectory() as folder:
        ooc.write_mps(problem, f"{folder}/model.mps")
        highs.readModel(f"{folder}/model.mps")
    start = time.process_time()
    highs.run()
    info, is_optimal = highs.getInfo(), highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return Answer(is_optimal, info.objective_function_value, info.mip_dual_bound, time.process_time() - start)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name, default in dict(stages=2, branches=2, plants=10, suppliers=10, customers=20, seed=0).items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--operational", type=int, nargs="+", default=[2, 8, 32, 128])
    parser.add_argument("--tol", type=float, default=1e-6)
    parser.add_argument("--time-limit", type=float, default=60.0, help="of each solve, by the clock")
    parser.add_argument("--two-stage", action="store_true")
    given, agree = parser.parse_args(), True
    by_benders(ooc.generate_snd(2, 2, 1, 2, 2, 2, binary=True), given)  # for the imports
    print(HEADER)
    for operational in given.operational:
        shape = given.stages, given.branches, operational, given.plants, given.suppliers, given.customers
        problem = ooc.generate_snd(*shape, seed=given.seed, binary=True)
        ours, theirs = by_benders(problem, given), by_highs(problem, given)
        # Even if one has stopped early, neither's point may beat the other's bound.
        slack = given.tol * (1 + abs(ours.bound))
        agree &= not (ours.objective < theirs.bound - slack or theirs.objective < ours.bound - slack)
        sign = {(True, True): "", (True, False): "over ", (False, True): "under "}
        ratio = sign.get((ours.is_optimal, theirs.is_optimal))
        cells = [
            f"{sum(own.count for own in problem.classes if own.group == 'operational'):,}",
            f"{ooc.info(problem)['variables']:,}",
            *map(str, (ours, theirs)),
            "" if ratio is None else f"{ratio}{theirs.seconds / ours.seconds:.2g}",
            *(f"{answer.objective:.4f}" for answer in (ours, theirs)),
        ]
        print("|", " | ".join(cells), "|", flush=True)
    if not agree:
        print("THE ANSWERS DISAGREE")
    return int(not agree)


if __name__ == "__main__":
    sys.exit(main())
