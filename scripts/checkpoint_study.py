"""Measure the share of a solve in RAM that goes to checkpoints. Exits with 1 if it is 5% or more, or none.

python scripts/checkpoint_study.py [--stages 8] [--branches 3] [--threads N]
"""

import argparse
import sys
import tempfile
import time
from typing import Any
from unittest import mock

import ooc_solver as ooc
from ooc_solver.solver.checkpoint import Checkpoints

MOST_SHARE = 0.05
# Risk doubles the iterations. With fewer, the solve ends before its first checkpoint is due.
RISK = {"measure": "ecvar", "gamma": 0.5, "beta": 0.05}


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--stages", type=int, default=8)
    parser.add_argument("--branches", type=int, default=3)
    parser.add_argument("--threads", type=int)
    given = parser.parse_args(arguments)
    problem = ooc.generate_rm(given.stages, given.branches)
    if ooc.plan(problem, risk=RISK)["scratch_bytes"]:
        parser.error("this tree does not fit in RAM")
    ooc.solve(ooc.generate_snd(2, 2, 1, 2, 2, 2))  # so that compiling does not count as solving
    commit, seconds = Checkpoints.commit, []

    def timed(*arguments: Any) -> None:
        started = time.monotonic()
        commit(*arguments)
        seconds.append(time.monotonic() - started)

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Checkpoints, "commit", timed):
        result = ooc.solve(problem, scratch=folder, threads=given.threads, tol=1e-8, risk=RISK)
    share = sum(seconds) / result.seconds
    print(
        f"{result.variables:,} variables, {result.status} in {result.seconds:.1f} s: "
        f"{len(seconds)} checkpoint(s) took {sum(seconds):.2f} s, or {share:.1%}"
    )
    return int(result.status != "optimal" or not seconds or share >= MOST_SHARE)


if __name__ == "__main__":
    sys.exit(main())
