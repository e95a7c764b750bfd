"""Time each public instance against the peers, with every solver in a warm process.

Nobody's reading is timed. Our time is that of `solve`, after other solves have loaded the kernels.
A peer is stopped once it is slower than an earlier peer, or than `--cap` times our own time.
The command exits with 1 if a peer that needs more than `--least` seconds is faster than we are.
"""

import argparse
import csv
import json
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import ooc_solver as ooc

PEERS = ("simplex", "piqp", "hipo", "ipx", "clarabel")
AGREEMENT = 1e-5  # with the known optimum, relative to 1 + its size


def agrees(objective: float | None, row: dict[str, str]) -> bool:
    known = float(row["objective"])
    return objective is not None and abs(objective - known) <= AGREEMENT * (1 + abs(known))


def read(folder: Path, row: dict[str, str]) -> ooc.Problem:
    return ooc.read_smps(*(folder / row[key] for key in ("core", "time", "stoch")), relax=True)


def our_seconds(folder: Path, row: dict[str, str]) -> float:
    problem = read(folder, row)
    start = time.perf_counter()
    result = ooc.solve(problem)
    seconds = time.perf_counter() - start
    if result.status != "optimal" or not agrees(result.objective, row):
        sys.exit(f"{row['name']}: we ended {result.status} at {result.objective}, not at {row['objective']}")
    return seconds


def fastest_peer(mps: Path, row: dict[str, str], limit: float, least: float) -> tuple[str | None, float]:
    """No name if none reaches the optimum within the limit. The search ends with one within `least`."""
    best = None
    for peer in PEERS:
        command = [sys.executable, str(Path(__file__).with_name("peers.py")), str(mps), peer]
        process = subprocess.run([*command, f"--time-limit={limit}"], capture_output=True, text=True)
        if process.returncode == -signal.SIGALRM:
            continue
        if process.returncode:
            sys.exit(f"{row['name']}: {peer} failed: {process.stderr.strip()}")
        report = json.loads(process.stdout)
        if agrees(report["objective"], row):
            best, limit = peer, report["seconds"]
            if limit <= least:
                break
    return best, limit


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("smps", type=Path, help="the folder with optima.csv")
    parser.add_argument("names", nargs="*", help="by default, all")
    parser.add_argument("--least", type=float, default=0.2, help="seconds of a peer that count (%(default)s)")
    parser.add_argument("--cap", type=float, default=1.2, help="a peer's limit over our time (%(default)s)")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ooc.ModelWarning)
    rows = list(csv.DictReader((options.smps / "optima.csv").read_text(encoding="utf-8").splitlines()))
    chosen = [row for row in rows if not options.names or row["name"] in options.names]
    for row in rows[:1] + rows[-1:]:
        our_seconds(options.smps, row)
    quick = lost = 0
    print("| Instance | Ours, s | The fastest peer, s | Speed-up |\n|---|--:|--:|--:|")
    for row in chosen:
        ours = our_seconds(options.smps, row)
        with tempfile.TemporaryDirectory() as folder:
            ooc.write_mps(read(options.smps, row), mps := Path(folder, "problem.mps"))
            peer, seconds = fastest_peer(mps, row, max(options.cap * ours, options.least), options.least)
        if peer and seconds <= options.least:
            quick += 1
            continue
        lost += seconds < ours
        name, bound = (f"{peer}, ", "") if peer else ("> ", "> ")
        print(
            f"| `{row['name']}` | {ours:.2f} | {name}{seconds:.2f} | {bound}{seconds / ours:.2f}x |",
            flush=True,
        )
    print(f"\nA peer solves {quick} more within {options.least} s. Of those above, we are slower on {lost}.")
    return int(lost > 0)


if __name__ == "__main__":
    sys.exit(main())
