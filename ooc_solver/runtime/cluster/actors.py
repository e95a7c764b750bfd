"""One Dask actor on each worker, for the length of a run.

Calls go straight to the workers, since a task would cost the scheduler more time than a hundredth of a pass.
"""

import asyncio
import contextvars
import gc
import math
import pickle
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent import futures
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, Protocol

from distributed import Actor, Client, get_worker, secede, wait

from ooc_solver.runtime import machine
from ooc_solver.runtime.cluster.connection import cluster_errors
from ooc_solver.runtime.workers import WorkersChangedError
from ooc_storage import StorageError

LOOK_SECONDS = 0.1  # between looks at calls that have not ended
DIRECT_SECONDS = 5.0  # for a worker to answer this process itself; otherwise calls go through the scheduler
FEW_WORKERS = 12  # that the driver calls itself
Address = tuple[str, str]  # of a worker, and its actor's key
Pending = Mapping[int, Any]  # the futures of some workers' calls

_ended: dict[str, threading.Event] = {}  # on a worker, by the actor's key


class Served(Protocol):
    """What an actor holds."""

    def answer(self, request: bytes) -> bytes: ...

    def lend(self, vector: str, number: int) -> Any:
        """A record for another process. It may be asked for during an `answer`."""

    def close(self) -> None: ...


class _Abandoned(Exception):
    """Ends a call whose answer nobody waits for."""


class _Server:
    """It works in one thread, which keeps its buffers from call to call, and lends records in another."""

    def __init__(self, peers: Sequence[Address], place: int, pickled: bytes) -> None:
        self._peers, self._key = peers, peers[place][1]
        _ended[self._key] = threading.Event()
        self._worker = get_worker()
        folder = self._worker.local_directory
        self._working, self._lending = (futures.ThreadPoolExecutor(1, "ooc-actor") for _ in range(2))
        self._current = self.abandoned = -1
        self._served = self._working.submit(
            lambda: pickle.loads(pickled)(place, folder, self._poll, self._borrow)
        )

    async def answer(self, call: bytes) -> bytes:
        """The first request is this worker's, and it passes any others on."""
        serial, ((place, request), *others) = pickle.loads(call)

        def answer() -> bytes:
            self._current = serial
            self._poll()
            return pickle.dumps([(place, self._served.result().answer(request))])

        relayed = [self._call(other[0], "answer", pickle.dumps((serial, [other]))) for other in others]
        if relayed:
            await asyncio.sleep(0.001)  # they leave before this worker's own task competes for the GIL
        replies = await asyncio.gather(asyncio.wrap_future(self._working.submit(answer)), *relayed)
        return pickle.dumps([reply for own in replies for reply in pickle.loads(own)])

    def _call(self, worker: int, method: str, *arguments: Any) -> Any:
        def call() -> Any:
            return getattr(Actor(RunActor, *self._peers[worker], self._worker), method)(*arguments)

        return contextvars.Context().run(call)  # in the worker's context, Dask would open a client for it

    async def lend(self, vector: str, number: int) -> Any:
        return await asyncio.wrap_future(
            self._lending.submit(lambda: self._served.result().lend(vector, number))
        )

    async def finish(self) -> None:
        await asyncio.wrap_future(self._working.submit(int))

    def _poll(self) -> None:
        if 0 <= self._current <= self.abandoned:
            raise _Abandoned

    def _borrow(self, worker: int, vector: str, number: int) -> Any:
        """The driver hears of a lost worker, and then ends this wait."""
        pending = {worker: self._call(worker, "lend", vector, number)}
        return _wait(self._worker.loop, pending, lambda _: self._poll())[worker]

    def close(self) -> None:
        self.abandoned = 2**62
        if (ended := _ended.pop(self._key, None)) is None:
            return
        try:
            self._working.submit(self._release).result()
        finally:
            self._working.shutdown()
            ended.set()

    def _release(self) -> None:
        self._lending.shutdown()
        if self._served.exception() is None:
            self._served.result().close()
        del self._served
        gc.collect()
        machine.trim_heap()


class RunActor:
    """Dask drops it when the driver has gone, and its vectors then go too."""

    def __init__(self, name: str, workers: str, place: int, pickled: bytes) -> None:
        self._server = _Server(_addresses(name, workers.split()), place, pickled)
        weakref.finalize(self, threading.Thread(target=self._server.close, daemon=True).start).atexit = False

    async def answer(self, call: bytes) -> bytes:
        return await self._server.answer(call)

    async def lend(self, vector: str, number: int) -> Any:
        return await self._server.lend(vector, number)

    async def ping(self) -> None:
        pass

    async def abandon(self, serial: int) -> None:
        """Once this returns, no call up to that one writes any more."""
        self._server.abandoned = serial
        await self._server.finish()

    async def close(self) -> None:
        await asyncio.to_thread(self._server.close)


def group_size(workers: int) -> int:
    """The driver calls one worker of each group, which calls the rest. So 100 cost the time of 19 calls."""
    return 1 if workers <= FEW_WORKERS else math.ceil(math.sqrt(workers))


def _addresses(name: str, workers: Sequence[str]) -> list[Address]:
    return [(worker, f"{name}-{place}") for place, worker in enumerate(workers)]


def _stay(name: str, place: int) -> None:
    """Dask counts no call of an actor as work. This task keeps it from ending a worker that seems idle."""
    secede()
    if (ended := _ended.get(f"{name}-{place}")) is not None:
        ended.wait()


class Actors(ExitStack):
    """`pickled` makes a worker's `Served` from its place, its folder, `poll` and `borrow`."""

    def __init__(self, client: Client, workers: Sequence[str], pickled: bytes) -> None:
        super().__init__()
        self._client, self._serial, name = client, 0, f"ooc-solver-{uuid.uuid4().hex}"
        self._loop = client.loop
        with suppress(ValueError):  # if the driver is itself a task, its worker makes the calls
            self._loop = get_worker().loop
        self._addresses = _addresses(name, workers)
        self._created: list[Any] = []
        self._actors: list[Any] = []
        with ExitStack() as failing, cluster_errors():
            failing.push(self)
            self._create(name, workers, pickled)
            with client.as_current():
                self._actors = [Actor(RunActor, *address) for address in self._addresses]
            self.callback(self._tell, lambda actor: actor.close())
            for place, (worker, key) in enumerate(self._addresses):
                self.callback(client.submit(_stay, name, place, key=f"{key}-stay", workers=[worker]).release)
            self._choose_route()
            failing.pop_all()

    def _create(self, name: str, workers: Sequence[str], pickled: bytes) -> None:
        """The workers pass the large pickle on among themselves."""
        client = self._client
        try:
            sent = client.scatter(pickled, workers=workers, direct=False, hash=False, timeout=DIRECT_SECONDS)
        except (OSError, TimeoutError):
            raise WorkersChangedError("a worker was lost") from None
        self.callback(sent.release)
        for place, (worker, key) in enumerate(self._addresses):
            arguments = name, " ".join(workers), place, sent  # Dask would search a list for keys
            self._created.append(client.submit(RunActor, *arguments, key=key, workers=[worker], actor=True))
            self.callback(self._created[-1].release)
        while True:
            with suppress(TimeoutError, futures.CancelledError), client.as_current():
                wait(self._created, LOOK_SECONDS)
                break
            if set(workers) - set(client.nthreads()) or any(future.cancelled() for future in self._created):
                raise WorkersChangedError("a worker was lost")
        self._require(range(len(workers)))
        sent.release()

    def _choose_route(self) -> None:
        deadline = time.monotonic() + DIRECT_SECONDS

        def look(_: int) -> None:
            if time.monotonic() > deadline:
                raise TimeoutError

        self._client.direct_to_workers = True
        try:
            _wait(self._loop, {place: actor.ping() for place, actor in enumerate(self._actors)}, look)
        except (OSError, RuntimeError):
            self._client.direct_to_workers = False

    def ask(self, requests: Mapping[int, bytes], look: Callable[[int], None]) -> dict[int, bytes]:
        """`look` is told how many have answered, and may raise. No worker is still at work after an error."""
        self._serial = serial = self._serial + 1
        items, size = list(requests.items()), group_size(len(requests))
        groups = {items[first][0]: items[first : first + size] for first in range(0, len(items), size)}

        def send() -> Pending:
            return {
                first: self._actors[first].answer(pickle.dumps((serial, own)))
                for first, own in groups.items()
            }

        try:
            replies = self._call(requests, send, lambda done: look(min(done * size, len(items))))
        except Exception:
            self._tell(lambda actor: actor.abandon(serial))
            raise
        return dict(reply for own in replies.values() for reply in pickle.loads(own))

    def borrow(self, worker: int, vector: str, number: int) -> Any:
        return self._call(
            [worker], lambda: {worker: self._actors[worker].lend(vector, number)}, lambda _: None
        )[worker]

    def _call(
        self, places: Iterable[int], send: Callable[[], Pending], look: Callable[[int], None]
    ) -> dict[int, Any]:
        def watch(done: int) -> None:
            self._require(places)
            look(done)

        self._require(places)
        try:
            return _wait(self._loop, send(), watch)
        except OSError:
            raise WorkersChangedError("a worker was lost") from None
        except RuntimeError:
            self._require(places)
            raise

    def _require(self, places: Iterable[int]) -> None:
        if self._client.status != "running":
            raise StorageError("the cluster was lost: its scheduler does not answer")
        for place in places:
            if self._created[place].status != "finished":
                raise WorkersChangedError(f"the worker {self._addresses[place][0]} was lost")

    def _tell(self, call: Callable[[Any], Any]) -> None:
        """All workers that are left."""
        pending = {}
        for place, actor in enumerate(self._actors):
            with suppress(StorageError, RuntimeError):
                self._require([place])
                pending[place] = call(actor)
        for place, future in pending.items():
            with suppress(StorageError, RuntimeError):
                self._call([place], partial(dict, {place: future}), lambda _: None)


def _wait(loop: Any, pending: Pending, look: Callable[[int], None]) -> dict[int, Any]:
    """The answers, or the first error. Dask itself would wait for ever for a worker that is lost."""

    async def gather() -> list[Any]:
        return await asyncio.gather(*pending.values())

    gathered = asyncio.run_coroutine_threadsafe(gather(), loop.asyncio_loop)
    try:
        while not futures.wait([gathered], LOOK_SECONDS).done:
            look(sum(future.done() for future in pending.values()))
        return dict(zip(pending, gathered.result(), strict=True))
    finally:
        gathered.cancel()
