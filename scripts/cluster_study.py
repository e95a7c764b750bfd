"""Measure solves on local clusters of worker processes.

    python scripts/cluster_study.py speed memory scale [--work FOLDER]

speed   Two workers beside two threads. Each solve is a fresh `solve` command; the cluster is started before.
memory  Whether any process grows over hundreds of passes.
scale   The costs with 2, 4 and 8 workers, and from those an ESTIMATE for snd-t5-l4 on 100.

A miss exits with 1.
"""

import argparse
import json
import multiprocessing
import os
import sys
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import psutil
from distributed import Client, LocalCluster

import ooc_solver as ooc
from ooc_solver.io.store import fingerprint
from ooc_solver.ipm.planning import InteriorPointProgram
from ooc_solver.ipm.run import InteriorPointRun
from ooc_solver.model.partition import partition
from ooc_solver.options import Options
from ooc_solver.results import store as result_store
from ooc_solver.runtime import machine
from ooc_solver.runtime.budget import Budget
from ooc_solver.runtime.cluster.actors import Actors, group_size
from ooc_solver.runtime.cluster.executor import ClusterExecutor
from ooc_solver.runtime.cluster.replica import Parts, Replica
from ooc_solver.runtime.cluster.shares import Division, ShareScheduler, TopScheduler
from ooc_solver.runtime.cluster.worker import WorkerReplica
from ooc_solver.runtime.executor import Environment
from ooc_solver.runtime.sweep import Totals
from ooc_solver.sizes import GIB, MIB, format_bytes
from ooc_solver.solver import planning, sampled_start, summary
from ooc_solver.solver.checkpoint import Checkpoints
from ooc_solver.solver.warm_start import MatchedSolution, matching_classes
from ooc_solver.transforms.scaling import choose_scaling
from processes import run

BUDGET = 512 * MIB
MOST_RATIO = 1.15
CHECKPOINT = {"chunks", "scaling", "saved-0", "saved-1", "probe", "sample"}  # all that shared storage may see
PASSES, SETTLING = 200, 400  # until the logs that Dask keeps are full
MOST_GROWTH = 8 * MIB
COUNTS, WORKERS, LEAST_GAIN = (2, 4, 8), 100, 30
SMALL, LARGE = (3, 4, 10, 40, 200, 400), (5, 4, 10, 40, 2000, 4000)  # snd-5m and snd-t5-l4
ITERATIONS = 5  # that are timed
LATENCY = 0.0005  # seconds that a real network is assumed to add to a round trip


def _serve(count: int, pipe: Any) -> None:
    settings = dict(threads_per_worker=1, memory_limit=GIB, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with LocalCluster(n_workers=count, silence_logs=60, **settings) as workers:
        pipe.send(workers.scheduler_address)
        with suppress(EOFError):
            pipe.recv()


@contextmanager
def cluster(count: int = 2) -> Iterator[tuple[Client, psutil.Process]]:
    """With the scheduler's process, which also watches the workers' processes."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    (process := context.Process(target=_serve, args=(count, theirs))).start()
    theirs.close()
    try:
        with Client(ours.recv(), set_as_default=False) as client:
            yield client, psutil.Process(process.pid)
    finally:
        ours.close()
        process.join()


def cpu(*processes: psutil.Process) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes)


@contextmanager
def watching(scratch: Path) -> Iterator[set[str]]:
    """The names that appear in the folders of a solve's runs."""
    seen: set[str] = set()

    def watch() -> None:
        while not ended.wait(0.5):
            with suppress(OSError):
                seen.update(path.name for path in scratch.glob("*/run-*/*"))

    ended = threading.Event()
    threading.Thread(target=watch).start()
    try:
        yield seen
    finally:
        ended.set()


def solve(label: str, store: Path, *flags: Any) -> dict[str, Any]:
    flags = ("--memory", BUDGET, "--scratch", store.with_name("scratch"), "--json", *flags)
    before = sum(os.times()[2:4])
    process = run([sys.executable, "-m", "ooc_solver", "solve", str(store), *map(str, flags)], 3600, 8 * GIB)
    if process.code not in (0, 4):  # 4 is for a limit
        sys.exit(f"{label}: {process.complaint()}")
    report = json.loads(process.output) | {"seconds": process.seconds, "cpu": sum(os.times()[2:4]) - before}
    print(
        f"{label}: {report['variables']:,} variables, {report['iterations']} iterations, objective "
        f"{report['objective']:.12g}, {process.seconds:.1f} s, peak {format_bytes(process.peak_bytes)}",
        flush=True,
    )
    return report


def speed(folder: Path, given: argparse.Namespace) -> bool:
    ooc.write_problem(ooc.generate_snd(4, 4, 10, 40, 400, 800), store := folder / "snd")
    limit = ("--overwrite", "--max-iterations", given.max_iterations)
    threaded = solve("two threads", store, "--threads", 2, *limit)
    with cluster() as (client, scheduler), watching(folder / "scratch") as seen:
        workers = list(map(psutil.Process, client.run(os.getpid).values()))
        before, working = cpu(scheduler), -cpu(*workers)
        clustered = solve("two workers", store, "--scheduler", client.scheduler.address, *limit)
        scheduling, peaks = cpu(scheduler) - before, client.run(machine.peak_memory).values()
        working += cpu(*workers)
    ratio = clustered["seconds"] / threaded["seconds"]
    difference = abs(clustered["objective"] / threaded["objective"] - 1)
    print(f"== {ratio:.2f}x the threaded time; the objectives differ by {difference:.1e}")
    print(f"== workers' peaks {', '.join(map(format_bytes, peaks))}, in a budget of {format_bytes(BUDGET)}")
    print(
        f"== CPU seconds: {threaded['cpu']:.1f} in the threads; {working:.1f} in the workers, "
        f"{clustered['cpu']:.1f} in the driver and {scheduling:.1f} in the scheduler"
    )
    print(f"== shared storage saw {sorted(seen)}")
    return ratio <= MOST_RATIO and difference <= 1e-6 and max(peaks) <= BUDGET and seen <= CHECKPOINT


def memory(folder: Path, _: argparse.Namespace) -> bool:
    """In one solve, over PASSES passes."""
    samples: list[list[int]] = []
    sweep = ClusterExecutor.run
    with cluster() as (client, scheduler):
        processes = [*map(psutil.Process, client.run(os.getpid).values()), scheduler, psutil.Process()]

        def sampled(self: ClusterExecutor[Any], work: Any) -> Any:
            samples.append([process.memory_info().rss for process in processes])
            return sweep(self, work)

        with patch.object(ClusterExecutor, "run", sampled):
            ooc.solve(
                ooc.generate_inventory(4, 4, 2000),
                scheduler=client,
                memory=BUDGET,
                linking="pcg",
                preconditioner="tridiagonal",
                scratch=folder / "scratch",
                callback=lambda _: len(samples) > SETTLING + PASSES,
            )
    marks = (20, SETTLING - PASSES, SETTLING, SETTLING + PASSES)
    for place, name in enumerate(("a worker", "the other", "the scheduler", "the driver")):
        print(f"== {name}:", ", ".join(f"{samples[n][place] / MIB:.1f} MiB at pass {n}" for n in marks))
    early, late = samples[SETTLING], samples[SETTLING + PASSES]
    return all(last - first <= MOST_GROWTH for first, last in zip(early, late, strict=True))


PHASES = {
    "start": (Actors, "__init__"),
    "pass": (ClusterExecutor, "_exchange"),  # without the top chunks
    "checkpoint": (Checkpoints, "commit"),
    "check": (ClusterExecutor, "sweep"),
    "saving": (summary, "write_result"),
}


class Cost(NamedTuple):
    """CPU seconds, which do not depend on how many processes share a core."""

    driver: float  # its own thread
    calls: float  # its other threads, in which Dask sends and receives
    scheduler: float  # beyond what heartbeats take in that time
    workers: float  # all together


def costs(folder: Path, count: int) -> tuple[dict[str, Cost], float, float]:
    """The cost of each phase of a short solve of snd-5m, the seconds of one empty call to one worker, and the
    share of a core that the scheduler spends on each worker during passes."""
    samples: dict[str, list[Any]] = defaultdict(list)
    trips: list[float] = []
    with cluster(count) as (client, scheduler), ExitStack() as stack:
        workers = list(map(psutil.Process, client.run(os.getpid).values()))

        def timed(name: str, usual: Callable[..., Any]) -> Callable[..., Any]:
            def call(*arguments: Any, **options: Any) -> Any:
                others = np.array([cpu(scheduler), cpu(*workers), time.perf_counter()])
                own, whole = time.thread_time(), time.process_time()
                answer = usual(*arguments, **options)
                own, whole = time.thread_time() - own, time.process_time() - whole
                others = [cpu(scheduler), cpu(*workers), time.perf_counter()] - others
                samples[name].append([own, whole - own, *others])
                return answer

            return call

        def call_one(executor: ClusterExecutor[Any]) -> None:
            for _ in range(50):
                started = time.perf_counter()
                executor._ask((WorkerReplica.go_on,), {0: ()})
                trips.append(time.perf_counter() - started)
            release(executor)

        release = ClusterExecutor.release_buffers
        stack.enter_context(patch.object(ClusterExecutor, "release_buffers", call_one))
        stack.enter_context(patch.object(sampled_start, "LEAST_COLUMNS", np.inf))
        for name, (owner, method) in PHASES.items():
            stack.enter_context(patch.object(owner, method, timed(name, getattr(owner, method))))
        for iterations in (0, ITERATIONS, ITERATIONS):  # the first loads the kernels and libraries
            options = dict(out=folder / "result", overwrite=True, max_iterations=iterations)
            ooc.solve(ooc.generate_snd(*SMALL), scheduler=client, **options)
            if not iterations:
                samples.clear()
    means = {name: np.mean(samples[name], axis=0) for name in PHASES}
    heartbeats = means["pass"][2] / means["pass"][4]  # a pass sends the scheduler nothing
    found = {
        name: Cost(driver, calls, max(scheduling - heartbeats * seconds, 0.0), working)
        for name, (driver, calls, scheduling, working, seconds) in means.items()
    }
    return found, float(np.median(trips)), heartbeats / count


class Large(NamedTuple):
    """CPU seconds on snd-t5-l4 itself, with its real division among the workers."""

    preparing: float  # in the driver, up to the first pass
    starting: float  # the passes before the first iteration, in the driver and the busiest worker
    top: float  # for an iteration
    busiest: float  # for an iteration
    passes: float  # in an iteration
    imbalance: float  # the busiest worker's work over the mean
    iterate_bytes: int
    result_bytes: int
    sample: float  # the share of the tree's columns in the sample that gives the start
    sample_load: float  # the busiest worker's work on the sample, over its work on the tree
    start_bytes: int  # that all workers read of the sample's solution
    sent_bytes: int  # the sample's classes and tables, which are more than the tree's classes


def large(folder: Path) -> Large:
    """Iterate on the driver's chunks and the busiest worker's, which form a tree of their own."""
    started, problem = time.process_time(), ooc.generate_snd(*LARGE)
    planned, method = planning.plan_best(problem, Options(4 * GIB, threads=1, processes=WORKERS))
    fingerprint(problem)
    scaling = choose_scaling(planned.prepared.reduced, planned.prepared.reduced_survey)
    program = InteriorPointProgram(method.setup, scaling)
    spent = {"worker": 0.0, "stand-ins": 0.0, "passes": 0}
    with ExitStack() as stack:
        driver = stack.enter_context(Replica(Environment(), lambda: program, WORKERS, None, folder))
        division, run_own = driver.division, driver.own.run
        top = driver.own.scheduler = TopScheduler(division, driver.scheduler)
        preparing = time.process_time() - started
        shares = [division.share(worker) for worker in range(division.workers)]
        loads = [sum(division.work[number] for number in share.places) for share in shares]
        busiest = int(np.argmax(loads))
        worker = stack.enter_context(Replica(Environment(), lambda: program, WORKERS, busiest, folder))
        own = worker.own.scheduler = ShareScheduler(worker.share.chunks, *worker.scheduler.settings)

        def exchange(work: Any, given: list[Any]) -> list[Any]:
            """The other workers answer with zeros."""
            own.given, before = given[busiest], time.process_time()
            totals = worker.own.run(work)
            middle, widths = time.process_time(), next(iter(own.answers.values()))
            answers = [({}, Totals()) for _ in shares]
            for share, (messages, _) in zip(shares, answers, strict=True):
                for border in share.borders:
                    size = share.chunks[border].segments[0].size
                    messages[border] = {name: np.zeros((size, a.shape[1])) for name, a in widths.items()}
            answers[busiest] = own.answers, totals
            spent["worker"] += middle - before
            spent["stand-ins"] += time.process_time() - middle
            spent["passes"] += 1
            return answers

        def run_pass(work: Any) -> Totals:
            top.exchange = partial(exchange, work)
            return run_own(work)

        stack.enter_context(patch.object(driver, "run", run_pass))
        steps, marks = InteriorPointRun(driver, 1e-6).iterate(None), []
        for count in (0, 1, 1, ITERATIONS):  # the first iteration maps the vectors' pages
            list(islice(steps, count))
            marks.append([time.process_time() - spent["stand-ins"], spent["worker"], spent["passes"]])
        (starting, *_), _, (whole, in_worker, passes) = np.diff(marks, axis=0)
        iterate_bytes = 8 * sum(driver.lengths(method.setup.vectors.iterates[0]))
        print(
            f"snd-t5-l4 has {len(division.chunks):,} chunks: {len(division.tops)} for the driver, and up to "
            f"{len(shares[busiest].places)} for each of {division.workers} workers, of which the busiest "
            f"keeps {format_bytes(program.plan.scratch_bytes)} on its disk"
        )
    each = np.array([whole - in_worker, in_worker, passes]) / ITERATIONS
    imbalance = max(loads) * WORKERS / sum(loads)
    sizes = iterate_bytes, result_store.result_bytes(problem)
    return Large(preparing, starting, *each, imbalance, *sizes, *sampled(problem, shares, max(loads)))


def sampled(problem: Any, shares: list[Any], load: float) -> tuple[float, float, int, int]:
    sample = sampled_start._sample(problem, Budget())
    assert sample.hold_in_memory(int(sampled_start.SENT_SHARE * 3 * GIB)), "the driver would solve it alone"
    method = planning.plan_best(sample, Options(4 * GIB, threads=1, processes=WORKERS))[1]
    plan, sent = method.plan, len(Parts().dumps(method.setup))
    division = Division(list(partition(sample, plan.node_bytes, plan.chunk_bytes)), plan.needs.work, WORKERS)
    own = max(sum(division.work[n] for n in division.share(w).places) for w in range(division.workers))
    twins, read = MatchedSolution(problem, sample, sample, matching_classes(problem, sample)), 0
    for segment in (segment for share in shares for segment in share.segments):
        node_class = problem.classes[segment.class_index]
        read += (
            len(np.unique(twins.origins(segment))) * 8 * (2 * len(node_class.columns) + len(node_class.rows))
        )
    return result_store.result_bytes(sample) / result_store.result_bytes(problem), own / load, read, sent


def scale(folder: Path, given: argparse.Namespace) -> bool:
    print("MEASURED on snd-5m, in CPU ms of the driver / its calls / the scheduler / all workers:")
    found, trips, heartbeats = zip(*(costs(folder, count) for count in COUNTS), strict=True)
    size = group_size(WORKERS)
    chained = -(-WORKERS // size) + size - 1  # the driver's calls, and then those of the last group's first
    serial, shared = {}, {}
    for name in PHASES:
        rows = [own[name] for own in found]
        each, fixed = np.maximum(np.polyfit(COUNTS, np.array(rows)[:, :3], 1), 0)
        counts = WORKERS, chained if name == "pass" else WORKERS, WORKERS
        serial[name], shared[name] = fixed.sum() + each @ counts, rows[0].workers
        print(f"  {name}: serial at {WORKERS} workers {1e3 * serial[name]:.0f}")
        for label, row in zip((*COUNTS, "fixed", "each"), (*rows, fixed, each), strict=True):
            print(f"    {label:>5}: " + " / ".join(f"{1e3 * seconds:.2f}" for seconds in row))
    trip, busy = float(np.median(trips)), WORKERS * float(np.mean(heartbeats))
    print(f"  a round trip to one worker takes {1e3 * trip:.2f} ms")
    print(f"  heartbeats at this rate would take {busy:.2f} of the scheduler's core, and delay no pass")
    real = large(folder)
    print(
        f"MEASURED on snd-t5-l4: preparing {real.preparing:.1f} s, starting {real.starting:.1f} s; "
        f"an iteration has {real.passes:g} passes, {real.top:.3f} s in the driver and {real.busiest:.3f} s "
        f"in the busiest worker, which has {real.imbalance:.3f} times the mean work"
    )
    growth = real.result_bytes / result_store.result_bytes(ooc.generate_snd(*SMALL))

    def once(name: str, size: float = 0, load: float = 1.0) -> float:
        in_workers = load * shared[name] * growth * real.imbalance / WORKERS
        return serial[name] + max(in_workers, size / given.bandwidth)

    calls = real.passes * (serial["pass"] + 2 * (trip + LATENCY))
    iteration, checkpoint = real.busiest + real.top + calls, once("checkpoint", real.iterate_bytes)
    sending = np.log2(2 * WORKERS) * real.sent_bytes / given.bandwidth  # if each copy is passed on
    start, small = real.preparing + sending + serial["start"] + 2 * calls, real.sample_load
    parts = {
        "the sample's solve": start
        + small * real.starting
        + given.sample_iterations * (small * real.busiest + real.top + calls)
        + once("check", load=small)
        + once("saving", real.sample * real.result_bytes, small),
        "reading its values, as for saving": once("saving", real.start_bytes) - serial["saving"],
        "preparing, sending and starting": start + real.starting,
        "iterations x iteration": given.iterations * iteration,
        "checkpoints, 3% of that": 0.03 * given.iterations * iteration,
        "2 x check": 2 * once("check"),
        "saving": once("saving", real.result_bytes),
    }
    total = sum(parts.values())
    print(
        f"ESTIMATE, not a measurement, for {WORKERS} workers of one thread, {given.iterations} iterations "
        f"and shared storage of {given.bandwidth / 1e9:g} GB/s:\n"
        f"  serial = fixed + {WORKERS} x each, but with {chained} calls one after another in a pass;\n"
        "    none of it is taken to overlap with the workers\n"
        f"  iteration = busiest + top + passes x (serial + 2 x (round trip + {1e3 * LATENCY:g} ms of network"
        ")) = "
        f"{real.busiest:.3f} + {real.top:.3f} + {calls:.3f} = {iteration:.3f} s\n"
        f"  checkpoint, check, saving = serial + max(the workers' time, scaled by size, bytes / bandwidth); "
        f"a checkpoint takes {checkpoint:.1f} s"
    )
    for name, seconds in parts.items():
        print(f"  {name:<34} {seconds:7.1f} s")
    # Two cores can do no better than the workers' own speed in RAM, with no loss to threads or the disk.
    iterations = given.iterations + real.sample * given.sample_iterations
    work = (iterations * real.busiest + real.starting) * WORKERS / real.imbalance
    ideal = 2 * real.preparing + (work + growth * 2 * (shared["check"] + shared["saving"])) / 2
    print(f"== ESTIMATE {total:.0f} s: {ideal / total:.1f} times two ideal cores, in RAM ({ideal:.0f} s)")
    if given.two_cores:
        print(f"== ESTIMATE {given.two_cores / total:.1f} times the given {given.two_cores:g} s of two cores")
    return (given.two_cores or ideal) / total >= LEAST_GAIN


STUDIES = {study.__name__: study for study in (speed, memory, scale)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--work", type=Path, default=Path(), help="where temporary files go")
    parser.add_argument("--max-iterations", type=int, default=200, help="of the solves of `speed`")
    parser.add_argument("--iterations", type=int, default=49, help="that a solve of snd-t5-l4 takes")
    parser.add_argument("--sample-iterations", type=int, default=32, help="that its sample takes")
    parser.add_argument("--two-cores", type=float, help="the seconds that it takes on two cores")
    parser.add_argument("--bandwidth", type=float, default=1e9, help="of shared storage, in bytes a second")
    given = parser.parse_args()
    for linking in ("tree", "pcg"):  # so that no run spends its time compiling
        ooc.solve(ooc.generate_snd(2, 2, 1, 2, 2, 2), linking=linking)
    passed = []
    for name in given.studies:
        with tempfile.TemporaryDirectory(prefix="cluster-", dir=given.work) as folder:
            passed.append(STUDIES[name](Path(folder).absolute(), given))
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
