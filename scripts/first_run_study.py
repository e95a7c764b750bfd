"""Time the first solve with an empty kernel cache against later ones, for one or more checkouts.

Each run is the whole command on a small instance, in a fresh process. The user's own cache is left alone.
The peak counts every process that the command starts.
"""

import argparse
import os
import statistics
import sys
import tempfile
from pathlib import Path

from processes import Process, run

INSTANCE = "rm", "--stages", "3", "--branches", "3", "--products", "80", "--resources", "10"
SECONDS, MEMORY = 600, 4 << 30


def command(*arguments: str) -> Process:
    # With -P the working folder does not hide the checkout.
    process = run([sys.executable, "-P", "-m", "ooc_solver", *arguments], SECONDS, MEMORY)
    if process.code:
        sys.exit(f"{arguments[0]} failed: {process.complaint()}")
    return process


def measure(checkout: Path, flags: list[str], repeats: int) -> str:
    with tempfile.TemporaryDirectory() as folder:
        os.environ["PYTHONPATH"] = os.pathsep.join(map(str, (checkout, checkout / "storage")))
        os.environ["NUMBA_CACHE_DIR"] = f"{folder}/unused"
        command("generate", *INSTANCE, store := f"{folder}/problem")
        os.environ["NUMBA_CACHE_DIR"] = f"{folder}/cache"
        cold, *later = (command("solve", store, "--json", *flags) for _ in range(1 + repeats))
    warm = statistics.median(process.seconds for process in later)
    figures = f"{cold.seconds:.1f} | {warm:.2f} | {cold.seconds / warm:.1f}x | {cold.peak_bytes >> 20} MiB"
    return f"| {checkout} | {figures} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to `solve`.")
    parser.add_argument("--checkouts", nargs="+", type=Path, default=[Path(__file__).parents[1]])
    parser.add_argument("--repeats", type=int, default=5, help="of the warm solve (%(default)s)")
    options, flags = parser.parse_known_args()
    print("| Checkout | First, s | Warm, s | Ratio | The first's peak |\n|---|--:|--:|--:|--:|")
    for checkout in options.checkouts:
        print(measure(checkout.resolve(), flags, options.repeats), flush=True)


if __name__ == "__main__":
    main()
