"""Kill a streaming solve with SIGKILL at seeded moments, and resume it each time. Exits with 1 on a miss.

    python scripts/kill_study.py [--kills 30] [--seed 0] [--suppliers 200]

The moments lie in the set-up, in the iterations and in the writing of the result. A resumed run must start
from the last commit, and the answer must be the unbroken run's.
"""

import argparse
import json
import random
import re
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import ooc_solver as ooc

TOL = 1e-6
SET_UP = -1  # in place of an iteration: the log has the plan


class Moment(NamedTuple):
    iteration: int
    delay: float  # seconds after the log has reached it


@dataclass
class Outcome:
    resumed_from: int = 0
    times: dict[int, float] = field(default_factory=dict)  # when each iteration was logged
    ended: float = 0.0
    summary: dict[str, Any] | None = None  # none if it was killed


def run(arguments: list[Any], moment: Moment | None = None) -> Outcome:
    command = [sys.executable, "-m", "ooc_solver", "solve", *map(str, arguments), "--resume", "--json"]
    outcome, log = Outcome(), []
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert process.stdout and process.stderr
        for line in process.stderr:
            log.append(line)
            if found := re.match(r"Resuming from iteration (\d+)", line):
                outcome.resumed_from = int(found[1])
            elif found := re.match(r" *(\d+) +-?\d\.\d+e|Linking", line):
                iteration = int(found[1] or SET_UP)
                outcome.times[iteration] = time.monotonic()
                if moment and iteration >= moment.iteration:
                    time.sleep(moment.delay)
                    process.kill()
                    moment = None
        answer, outcome.ended = process.stdout.read(), time.monotonic()
    if process.returncode not in (0, -signal.SIGKILL):
        sys.exit(f"a run ended with exit code {process.returncode}:\n{''.join(log)}")
    if process.returncode == 0:
        outcome.summary = json.loads(answer)
        if not outcome.times:  # the last run was killed after it had saved the answer
            outcome.resumed_from = outcome.summary["resumed_from"]
    return outcome


def moments(unbroken: Outcome, count: int, rng: random.Random) -> list[Moment]:
    """About a tenth in the set-up, a fifth after the last iteration, and the rest in any iteration."""
    times = unbroken.times | {max(unbroken.times) + 1: unbroken.ended}
    last = max(unbroken.times)
    after = rng.choices([SET_UP, last, *range(last)], [last, 2 * last] + [7] * last, k=count)
    return sorted(Moment(at, rng.uniform(0, times[at + 1] - times[at])) for at in after)


def broken_solve(arguments: list[Any], planned: list[Moment]) -> tuple[dict[str, Any], int, int]:
    """The summary, the kills that came before the end, and the most logged iterations that one cost."""
    logged = lost = 0
    for kills, moment in enumerate([*planned, None]):
        manifest = Path(arguments[-1], "checkpoint", "checkpoint.json")
        committed = json.loads(manifest.read_text())["iteration"] if manifest.exists() else None
        outcome = run(arguments, moment)
        is_iterating = max(outcome.times, default=SET_UP) > SET_UP
        if is_iterating and (outcome.resumed_from != (committed or 0) or (logged and committed is None)):
            sys.exit(
                f"a run started from iteration {outcome.resumed_from}, and the last commit was {committed}"
            )
        lost, logged = max(lost, logged - outcome.resumed_from), max([outcome.resumed_from, *outcome.times])
        if outcome.summary is not None:
            return outcome.summary, kills, lost
    sys.exit("a run was killed by another process")


def study(folder: Path, wanted: int, seed: int, suppliers: int) -> list[str]:
    """The misses."""
    store, rng = folder / "store", random.Random(seed)
    sizes = dict(operational=4, plants=suppliers // 5, suppliers=suppliers, customers=2 * suppliers)
    ooc.write_problem(ooc.generate_snd(3, 3, **sizes), store)
    budget = ooc.plan(store)["minimum_memory_bytes"] + 40_000 * suppliers
    if not ooc.plan(store, memory=budget)["scratch_bytes"]:
        return ["the solve does not stream"]
    ooc.solve(ooc.generate_snd(2, 2, 1, 2, 2, 2))  # so that no run spends its time compiling
    arguments = [store, "--memory", budget, "--tol", TOL, "--out"]
    unbroken = run([*arguments, folder / "unbroken"])
    expected, misses = unbroken.summary, []
    assert expected is not None
    kills = solves = lost = extra = 0
    error = 0.0
    while kills < wanted:
        out, solves = folder / f"broken-{solves}", solves + 1
        summary, landed, worst = broken_solve([*arguments, out], moments(unbroken, wanted - kills, rng))
        kills, lost = kills + landed, max(lost, worst)
        error = max(error, abs(summary["objective"] / expected["objective"] - 1))
        extra = max(extra, summary["iterations"] - expected["iterations"])
        if not ooc.verify(store, out).ok:
            misses.append(f"the result of solve {solves} does not verify")
        if (out / "checkpoint").exists():
            misses.append(f"solve {solves} left its scratch")
    print(
        f"{kills} kills in {solves} solve(s) of {expected['variables']:,} variables and "
        f"{expected['iterations']} iterations: up to {lost} lost to a kill, {extra} more needed, "
        f"objective within {error:.1e} of the unbroken run's"
    )
    return misses + ["the objective differs"] * (not error <= 2 * TOL)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--suppliers", type=int, default=200, help="the size of the model")
    given = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory(prefix="kill-study-") as folder:
        misses = study(Path(folder), given.kills, given.seed, given.suppliers)
    for miss in misses:
        print(f"missed: {miss}")
    return int(bool(misses))


if __name__ == "__main__":
    sys.exit(main())
