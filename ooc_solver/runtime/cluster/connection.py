"""A client of a cluster, and what must be known of its workers before a solve relies on them."""

import asyncio
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from distributed import Client, KilledWorker
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError

from ooc_solver.errors import BudgetError, InputError
from ooc_solver.linalg import cholmod
from ooc_solver.sizes import MIB, format_bytes
from ooc_storage import Place, RefusedError, StorageError, locate

CONNECT_SECONDS = 15
WORKERLESS_SECONDS = 120.0  # for a first worker to arrive, or one to replace the last
USABLE = 0.8  # of a worker's memory limit: above that Dask pauses it
PLUGIN = "ooc-solver/"  # then the client's id, a slash and the run's


class Cluster(ExitStack):
    """`memory` and `threads` are the given ones, cut down to what the smallest worker has."""

    def __init__(self, scheduler: Any, memory: int, threads: int) -> None:
        super().__init__()
        self.client = _connect(scheduler)
        if self.client is not scheduler:
            self.callback(self.client.close)
        with ExitStack() as failing, cluster_errors():
            failing.push(self)
            workers = self._workers()
            self._drop_orphans()
            failing.pop_all()
        self._limit = min((w["memory_limit"] for w in workers if w["memory_limit"]), default=2**62)
        self._is_tighter = USABLE * self._limit < memory
        self.memory = min(memory, int(USABLE * self._limit))
        self.threads = min(threads, *(worker["nthreads"] for worker in workers))
        self.processes = len(workers)

    def _workers(self) -> list[dict[str, Any]]:
        deadline = time.monotonic() + WORKERLESS_SECONDS
        while not self.client.nthreads():
            if time.monotonic() > deadline:
                raise RefusedError(f"the cluster has had no worker for {WORKERLESS_SECONDS:g} seconds")
            time.sleep(0.2)
        # Sent by value, since the scheduler need not have this package.
        return self.client.run_on_scheduler(
            lambda dask_scheduler: [
                {"memory_limit": worker.memory_limit, "nthreads": worker.nthreads}
                for worker in dask_scheduler.workers.values()
            ]
        )

    def _drop_orphans(self) -> None:
        """A solve that was killed leaves its replicas on the workers."""
        plugins, clients = self.client.run_on_scheduler(
            lambda dask_scheduler: (list(dask_scheduler.worker_plugins), list(dask_scheduler.clients))
        )
        for name in plugins:
            if name.startswith(PLUGIN) and name.split("/")[1] not in clients:
                with suppress(ValueError):  # another solve was first
                    self.client.unregister_worker_plugin(name)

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

    def require_sharing(self, scratch: Place, problem: Place | None) -> None:
        """Each worker must read what is written here, and write what can be read here."""
        probe, token = scratch / "probe", uuid.uuid4().hex
        probe.create()
        probe.commit(token, b"")
        try:
            with cluster_errors():
                places = str(probe), problem and str(problem)
                answers = self.client.run(_look, *places, token, _release(), on_error="return")
            seen = set(probe.names())
        finally:
            scratch.remove("probe")
        for worker, answer in answers.items():
            if isinstance(answer, ImportError):
                raise RefusedError(f"the worker {worker} lacks this release of ooc-solver ({answer})")
            if isinstance(answer, _UnfitWorkerError):
                raise RefusedError(f"the worker {worker} {answer}")
            if not isinstance(answer, CommClosedError) and (
                isinstance(answer, Exception) or answer not in seen
            ):
                cause = f" ({answer})" if isinstance(answer, Exception) else ""
                raise RefusedError(
                    f"the worker {worker} does not share the scratch at {scratch}{cause}; "
                    "give --scratch a folder that all workers have mounted, or a URL"
                )


@contextmanager
def cluster_errors() -> Iterator[None]:
    """Turn the loss of the cluster into a failure of the run."""
    try:
        yield
    except KilledWorker as error:
        raise StorageError(
            f"one task has now lost {error.allowed_failures + 1} workers, the last at "
            f"{error.last_worker.address}; if they ran out of memory, give a smaller --memory"
        ) from None
    except (CancelledError, asyncio.CancelledError, ClosedClientError, OSError) as error:
        raise StorageError(f"the cluster was lost: {str(error).strip() or type(error).__name__}") from None


def _connect(scheduler: Any) -> Client:
    if isinstance(scheduler, Client) and scheduler.status == "running" and not scheduler.asynchronous:
        return scheduler
    if not isinstance(scheduler, str) or not scheduler:
        raise InputError(f"scheduler must be an address or an open, synchronous Client, not {scheduler!r}")
    try:
        return Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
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
