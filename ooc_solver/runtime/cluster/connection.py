"""A client of a cluster, and what must be known of its workers before a solve relies on them."""

import asyncio
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from distributed import Client
from distributed.client import ClosedClientError

from ooc_solver.errors import BudgetError, InputError
from ooc_solver.linalg import cholmod
from ooc_solver.sizes import MIB, format_bytes
from ooc_storage import Place, RefusedError, StorageError, locate

CONNECT_SECONDS = 15
WORKERLESS_SECONDS = 120.0  # for a first worker to arrive, or one to replace the last
USABLE = 0.8  # of a worker's memory limit: above that Dask pauses it
NO_LIMIT = 2**62


class Cluster(ExitStack):
    """`workers` are those in use. `memory` and `threads` are the given ones, cut down to the smallest's."""

    def __init__(self, scheduler: Any, memory: int, threads: int) -> None:
        super().__init__()
        self.client = _connect(scheduler)
        self.callback(self.client.close)
        with ExitStack() as failing, cluster_errors():
            failing.push(self)
            deadline = time.monotonic() + WORKERLESS_SECONDS
            while not (found := self._present()):
                if time.monotonic() > deadline:
                    raise RefusedError(f"the cluster has had no worker for {WORKERLESS_SECONDS:g} seconds")
                time.sleep(0.2)
            failing.pop_all()
        self._limit = min(limit for limit, _ in found.values())
        self._is_tighter = USABLE * self._limit < memory
        self.memory = min(memory, int(USABLE * self._limit))
        self.threads = min(threads, *(count for _, count in found.values()))
        self.workers = sorted(found)
        self._left_out: set[str] = set()

    def _present(self) -> dict[str, tuple[int, int]]:
        """Each worker's memory limit and threads."""
        if self.client.status != "running":
            raise StorageError("the cluster was lost: its scheduler does not answer")
        with cluster_errors():
            # Sent by value, since the scheduler need not have this package.
            found = self.client.run_on_scheduler(
                lambda dask_scheduler: [
                    (address, worker.memory_limit, worker.nthreads)
                    for address, worker in dask_scheduler.workers.items()
                ]
            )
        return {address: (limit or NO_LIMIT, threads) for address, limit, threads in found}

    def explain(self, error: BudgetError) -> BudgetError:
        """Name the workers in a refusal, if their limit is what set the budget."""
        if not self._is_tighter or "memory budget" not in str(error):
            return error
        needed = -(-int(error.needed_bytes / USABLE + 1) // MIB)
        return BudgetError(
            f"a worker with a memory limit of {format_bytes(self._limit)} is too small for this problem, "
            f"since Dask pauses it at {USABLE:.0%} of that; the least limit that would do is {needed}MiB",
            needed * MIB,
        )

    def require_sharing(self, checkpoints: Place, problem: Place | None) -> None:
        """Each worker must read what is written here, and write what can be read here."""
        self._places = checkpoints, problem
        for fault in self._faults(self.workers, checkpoints, problem).values():
            if fault:
                raise RefusedError(fault)

    def shares(self, place: Place) -> bool:
        present = self._present()  # Dask would try for long to reach a lost one
        return not any(self._faults([w for w in self.workers if w in present], place, None).values())

    def newcomers(self, note: Callable[[str], None]) -> list[str]:
        """Fit workers that are not in use. Any other is named once."""
        return self._fit(set(self._present()) - set(self.workers), note)

    def regroup(self, note: Callable[[str], None], poll: Callable[[], None]) -> None:
        """Use all fit workers that answer now."""
        deadline = time.monotonic() + WORKERLESS_SECONDS
        while not (workers := self._fit(set(self._present()), note)):
            poll()
            if time.monotonic() > deadline:
                raise StorageError(f"the cluster has had no worker for {WORKERLESS_SECONDS:g} seconds")
            time.sleep(0.2)
        self.workers = workers

    def use_at_most(self, count: int) -> None:
        self._left_out.update(self.workers[count:])
        del self.workers[count:]

    def _fit(self, workers: set[str], note: Callable[[str], None]) -> list[str]:
        if not (workers := workers - self._left_out):
            return []
        faults = self._faults(sorted(workers), *self._places)
        for worker, (limit, _) in self._present().items():
            if worker in faults and USABLE * limit < self.memory:
                faults[worker] = f"the worker {worker} has a memory limit of only {format_bytes(limit)}"
        for worker in filter(faults.get, faults):
            self._left_out.add(worker)
            note(f"Leaving a worker out: {faults[worker]}.")
        return sorted(worker for worker, fault in faults.items() if not fault)

    def _faults(self, workers: Sequence[str], place: Place, problem: Place | None) -> dict[str, str]:
        """For each worker that answers, why it cannot take part, or nothing."""
        probe, token = place / "probe", uuid.uuid4().hex
        probe.create()
        probe.commit(token, b"")
        try:
            with cluster_errors():
                arguments = str(probe), problem and str(problem), token, _release()
                answers = self.client.run(_look, *arguments, workers=list(workers), on_error="return")
            seen = set(probe.names())
        finally:
            place.remove("probe")
        faults = {}
        for worker, answer in answers.items():
            if isinstance(answer, ImportError):
                faults[worker] = f"the worker {worker} lacks this release of ooc-solver ({answer})"
            elif isinstance(answer, _UnfitWorkerError):
                faults[worker] = f"the worker {worker} {answer}"
            elif not isinstance(answer, Exception) and answer in seen:
                faults[worker] = ""
            elif not isinstance(answer, OSError):  # which is how Dask reports a lost worker
                cause = f" ({answer})" if isinstance(answer, Exception) else ""
                faults[worker] = (
                    f"the worker {worker} does not share the scratch at {place}{cause}; "
                    "give --scratch a folder that all workers have mounted, or a URL"
                )
        return faults


@contextmanager
def cluster_errors() -> Iterator[None]:
    """Turn the loss of the cluster into a failure of the run."""
    try:
        yield
    except (CancelledError, asyncio.CancelledError, ClosedClientError, OSError) as error:
        raise StorageError(f"the cluster was lost: {str(error).strip() or type(error).__name__}") from None


def _connect(scheduler: Any) -> Client:
    """Always a new client, since the solve changes its settings."""
    security = None
    if isinstance(scheduler, Client) and scheduler.status == "running" and not scheduler.asynchronous:
        scheduler, security = scheduler.scheduler.address, scheduler.security
    if not isinstance(scheduler, str) or not scheduler:
        raise InputError(f"scheduler must be an address or an open, synchronous Client, not {scheduler!r}")
    try:
        return Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False, security=security)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise RefusedError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None


class _UnfitWorkerError(Exception):
    """Why a worker cannot take part."""


def _release() -> str:
    try:
        number = version("ooc-solver")
    except PackageNotFoundError:
        number = "from source"
    return f"ooc-solver {number} {'with' if cholmod.available() else 'without'} scikit-sparse"


async def _look(probe: str, problem: str | None, token: str, release: str) -> str:
    """On a worker. Gives the name of the file that it wrote, if it saw the token."""

    def look() -> str:
        if _release() != release:
            raise _UnfitWorkerError(f"has {_release()}, and this machine has {release}")
        if problem is not None and not locate(problem).exists():
            raise _UnfitWorkerError(
                f"cannot see the problem at {problem}; put it in a shared folder or a bucket"
            )
        place, name = locate(probe), uuid.uuid4().hex
        if place.exists(token):
            place.commit(name, b"")
        return name

    return await asyncio.to_thread(look)
