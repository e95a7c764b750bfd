"""Measure solves on a LocalCluster of two worker processes, beside the same ones on two threads.

    python scripts/cluster_study.py speed memory [--work FOLDER]

Each solve is a fresh `solve` command, timed as a whole; the cluster is started before. A miss exits with 1.
"""

import argparse
import json
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psutil
from distributed import Client, LocalCluster

import ooc_solver as ooc
from ooc_solver.runtime.executor import Executor
from ooc_solver.sizes import GIB, MIB, format_bytes
from processes import run

BUDGET = 512 * MIB
MOST_RATIO = 1.3
PASSES, SETTLING = 200, 400  # until the logs that Dask keeps are full
MOST_GROWTH = 8 * MIB


@contextmanager
def cluster() -> Iterator[Client]:
    settings = dict(threads_per_worker=1, memory_limit=GIB, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with LocalCluster(n_workers=2, **settings) as workers, Client(workers) as client:
        yield client


def solve(label: str, store: Path, *flags: Any) -> dict[str, Any]:
    flags = ("--memory", BUDGET, "--scratch", store.with_name("scratch"), "--json", *flags)
    process = run([sys.executable, "-m", "ooc_solver", "solve", str(store), *map(str, flags)], 3600, 8 * GIB)
    if process.code:
        sys.exit(f"{label}: {process.complaint()}")
    report = json.loads(process.output) | {"seconds": process.seconds}
    print(
        f"{label}: {report['variables']:,} variables, {report['iterations']} iterations, objective "
        f"{report['objective']:.12g}, {process.seconds:.1f} s, peak {format_bytes(process.peak_bytes)}",
        flush=True,
    )
    return report


def speed(folder: Path) -> bool:
    from ooc_solver.runtime.machine import peak_memory

    ooc.write_problem(ooc.generate_snd(4, 4, 10, 40, 400, 800), store := folder / "snd")
    threaded = solve("two threads", store, "--threads", 2)
    with cluster() as client:
        before = psutil.Process().cpu_times()
        clustered = solve("two workers", store, "--scheduler", client.scheduler.address)
        scheduling = sum(psutil.Process().cpu_times()[:2]) - sum(before[:2])
        tasks = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        peaks = client.run(peak_memory).values()
    ratio = clustered["seconds"] / threaded["seconds"]
    difference = abs(clustered["objective"] / threaded["objective"] - 1)
    print(f"== {ratio:.2f}x the threaded time; the objectives differ by {difference:.1e}")
    print(f"== workers' peaks {', '.join(map(format_bytes, peaks))}, in a budget of {format_bytes(BUDGET)}")
    print(f"== {tasks:,} tasks, with {1000 * scheduling / tasks:.1f} ms of the scheduler's time for each")
    return ratio <= MOST_RATIO and difference <= 1e-6 and max(peaks) <= BUDGET


def memory(folder: Path) -> bool:
    """In one solve, over PASSES passes. The scheduler shares the driver's process."""
    samples: list[list[int]] = []
    sweep = Executor.run
    with cluster() as client:
        ids = [*client.run(lambda: __import__("os").getpid()).values(), None]

        def sampled(self: Executor, work: Any) -> Any:
            samples.append([psutil.Process(number).memory_info().rss for number in ids])
            return sweep(self, work)

        Executor.run = sampled
        ooc.solve(
            ooc.generate_inventory(4, 4, 2000),
            scheduler=client,
            memory=BUDGET,
            linking="pcg",
            preconditioner="tridiagonal",
            scratch=folder / "scratch",
            callback=lambda _: len(samples) > SETTLING + PASSES,
        )
        Executor.run = sweep
    marks = (20, SETTLING - PASSES, SETTLING, SETTLING + PASSES)
    for place, name in enumerate(("a worker", "the other", "scheduler and driver")):
        print(f"== {name}:", ", ".join(f"{samples[n][place] / MIB:.1f} MiB at pass {n}" for n in marks))
    early, late = samples[SETTLING], samples[SETTLING + PASSES]
    return all(last - first <= MOST_GROWTH for first, last in zip(early, late, strict=True))


STUDIES = {study.__name__: study for study in (speed, memory)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--work", type=Path, default=Path(), help="where temporary files go")
    given = parser.parse_args()
    for linking in ("tree", "pcg"):  # so that no run spends its time compiling
        ooc.solve(ooc.generate_snd(2, 2, 1, 2, 2, 2), linking=linking)
    passed = []
    for name in given.studies:
        with tempfile.TemporaryDirectory(prefix="cluster-", dir=given.work) as folder:
            passed.append(STUDIES[name](Path(folder).absolute()))
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
