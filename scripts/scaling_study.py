"""Measure how a solve's time depends on threads, on the budget and on the size of the tree.

    python scripts/scaling_study.py threads least streaming bandwidth [--work FOLDER] [--iterations N]

Each solve has a fresh process, and its time is the one that it reports, without the interpreter's start.
"""

import argparse
import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
import numpy as np

import ooc_solver as ooc
from ooc_solver.runtime import machine
from ooc_solver.sizes import GIB, MIB, format_bytes
from ooc_storage import Records
from ooc_storage.places import hints

BUDGET = "512MiB"
LIMITS: dict[str, int] = {}  # of every solve


def _bypass_page_cache() -> None:
    """Tell the plan that no memory is spare. Drop any record that still goes through the page cache."""
    read, write, persist = Records.read, Records.write, Records.persist

    def write_through(records: Records, record: int, array: Any) -> None:
        write(records, record, array)
        if record >= records.resident:
            records.evict(record)  # which starts writing it to the disk

    def read_once(records: Records, record: int, allocate: Any) -> Any:
        array = read(records, record, allocate)
        if record >= records.resident:
            records.evict(record)
        return array

    def persist_once(records: Records, path: Any = None) -> None:
        persist(records, path)
        for record in range(len(records)):
            records.evict(record)

    Records.read, Records.write, Records.persist = read_once, write_through, persist_once
    machine.free_memory = lambda: 0


def _solve(store: Path, is_evicted: bool, options: dict[str, Any]) -> dict[str, Any]:
    from ooc_solver.options import Options
    from ooc_solver.runtime.log import Log
    from ooc_solver.solver import solving

    class Clock(Log):
        def iteration(self, record: Any) -> None:
            times.append((record.seconds, *os.times()[:2]))

    times: list[tuple[float, ...]] = []
    if is_evicted:
        _bypass_page_cache()
        for file in store.rglob("*"):
            hints.stop_caching(str(file))
    given = Options.of(options.pop("memory", None), options.pop("threads", None), **options)
    summary = solving.solve(ooc.open_problem(store), given, Clock(), keep_values=False).to_dict()
    each = np.subtract(times[-1], times[0]) / (len(times) - 1)
    return summary | dict(zip(("iteration_seconds", "user", "system"), each.tolist(), strict=True))


def solve(label: str, store: Path, is_evicted: bool = False, **options: Any) -> dict[str, Any]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        run = pool.submit(_solve, store, is_evicted, LIMITS | options).result()
    if run["status"] != "optimal" and not (LIMITS and run["status"] == "iteration_limit"):
        raise SystemExit(f"{label}: {run['status']}")
    read, written = (run[key] / run["seconds"] / 1e6 for key in ("bytes_read", "bytes_written"))
    print(
        f"{label}: {run['variables']:,} variables, {run['iterations']} iterations of "
        f"{run['iteration_seconds']:.3f} s ({run['user']:.3f} user, {run['system']:.3f} system), "
        f"{run['seconds']:.1f} s in all, peak "
        f"{format_bytes(run['peak_memory_bytes'])}, {read:.0f} MB/s read and {written:.0f} MB/s written",
        flush=True,
    )
    return run


def compare(label: str, first: dict[str, Any], second: dict[str, Any]) -> None:
    whole, each = (first[key] / second[key] for key in ("seconds", "iteration_seconds"))
    print(f"== {label}: {whole:.2f}x in all, {each:.2f}x for an iteration", flush=True)


def stored(problem: ooc.Problem, path: Path) -> Path:
    ooc.write_problem(problem, path)
    return path


def threads(folder: Path) -> None:
    problems = {"snd": ooc.generate_snd(3, 4, 10, 40, 200, 400), "rm": ooc.generate_rm(5, 5)}
    for name, problem in problems.items():
        store = stored(problem, folder / name)
        one, two = (solve(f"{name}, {count} thread(s)", store, threads=count) for count in (1, 2))
        compare(f"{name}, one thread over two", one, two)


def least(folder: Path) -> None:
    store = stored(ooc.generate_rm(5, 5), folder / "rm")
    budget = ooc.plan(store)["minimum_memory_bytes"]
    in_ram = solve("rm in RAM", store, memory="8GiB")
    compare(
        "the least budget over in RAM", solve(f"rm in {format_bytes(budget)}", store, memory=budget), in_ram
    )


def streaming(folder: Path) -> None:
    large, small = (stored(ooc.generate_snd(4, 4, n, 40, 400, 800), folder / f"snd-{n}") for n in (10, 1))
    in_ram = solve("in RAM", large, memory="8GiB")
    cached = solve("streaming", large, memory=BUDGET)
    compare("streaming over in RAM", cached, in_ram)
    evicted = solve("evicted, with checkpoints", large, True, memory=BUDGET, scratch=folder / "scratch")
    compare("evicted over in RAM", evicted, in_ram)
    compare("ten times the tree", cached, solve("a tenth of the tree", small, memory=BUDGET))


def _rate(work: Callable[[], object], size: int) -> str:
    started = time.perf_counter()
    work()
    return f"{size / (time.perf_counter() - started) / 1e6:,.0f} MB/s"


def bandwidth(folder: Path) -> None:
    pairs = np.ones((machine.cores(), 2, GIB // 16))
    with ThreadPoolExecutor(len(pairs)) as pool:
        copying = _rate(lambda: list(pool.map(lambda pair: np.copyto(*pair), pairs)), pairs.nbytes)
    block, count, file = np.random.default_rng(0).bytes(8 * MIB), 128, folder / "block"

    def write() -> None:
        with file.open("wb", 0) as stream:
            stream.writelines([block] * count)
            os.fsync(stream.fileno())

    def read() -> None:
        with file.open("rb", 0) as stream:
            while stream.read(len(block)):
                pass

    writing = _rate(write, count * len(block))
    hints.stop_caching(str(file))
    print(f"== memory {copying}; disk {_rate(read, count * len(block))} read, {writing} written")


STUDIES = {study.__name__: study for study in (threads, least, streaming, bandwidth)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--work", type=Path, default=Path(), help="where temporary files go")
    parser.add_argument("--iterations", type=int, help="stop each solve after so many")
    given = parser.parse_args()
    LIMITS.update({"max_iterations": given.iterations} if given.iterations else {})
    ooc.solve(ooc.generate_snd(2, 2, 1, 2, 2, 2))  # so that no run spends its time compiling
    for name in given.studies:
        with tempfile.TemporaryDirectory(prefix="scaling-", dir=given.work) as folder:
            STUDIES[name](Path(folder))


if __name__ == "__main__":
    main()
