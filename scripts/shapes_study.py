"""Time trees of many small stages against HiGHS, in a warm process.

    python scripts/shapes_study.py ../shared/reference

The folder holds shapes.py, which builds the trees. Neither time includes building or reading the model,
which takes minutes for the longest chain.
"""

import argparse
import importlib
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import highspy

import ooc_solver as ooc

CASES = (("chain", 1000), ("fan", 365), ("lag", 600), ("chain", 10000))


def time_ours(problem: ooc.Problem, clock: Callable[[], float]) -> tuple[float, float]:
    start = clock()
    result = ooc.solve(problem)
    seconds = clock() - start
    if result.status != "optimal":
        sys.exit(f"the solve ended as {result.status}: {result.message}")
    return seconds, result.objective


def time_highs(path: Path, clock: Callable[[], float]) -> tuple[float, float]:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    start = clock()
    highs.run()
    return clock() - start, highs.getObjectiveValue()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("reference", help="the folder with shapes.py")
    parser.add_argument("--repeats", type=int, default=3, help="the best of this many runs counts")
    parser.add_argument("--cpu", action="store_true", help="measure CPU time, for a busy machine")
    arguments = parser.parse_args()
    sys.path.insert(0, arguments.reference)
    shapes = importlib.import_module("shapes")
    clock = time.process_time if arguments.cpu else time.perf_counter
    print(f"{'case':<12} {'ours, s':>8} {'HiGHS, s':>9} {'objectives differ by':>21}")
    for shape, size in CASES:
        problem = getattr(shapes, shape)(size)
        ooc.solve(problem)  # loads the kernels
        ours, objective = min(time_ours(problem, clock) for _ in range(arguments.repeats))
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "model.mps"
            ooc.write_mps(problem, path)
            theirs, reference = min(time_highs(path, clock) for _ in range(arguments.repeats))
        error = abs(objective - reference) / (1 + abs(reference))
        print(f"{f'{shape} {size}':<12} {ours:>8.3f} {theirs:>9.3f} {error:>21.1e}", flush=True)


if __name__ == "__main__":
    main()
