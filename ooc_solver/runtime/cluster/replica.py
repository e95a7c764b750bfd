"""What a worker holds of a run: the model's classes and their analysis, but no vector.

Any worker can therefore take any task, and one that is lost takes nothing with it.
"""

import asyncio
import gc
import io
import pickle
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from distributed import WorkerPlugin, get_worker

from ooc_solver.arrays import Floats
from ooc_solver.model.problem import Segment
from ooc_solver.runtime import machine
from ooc_solver.runtime.executor import Environment, Executor, Program
from ooc_solver.runtime.sweep import Message, TaskReport
from ooc_solver.runtime.visit import RepeatableVisitor, Resident
from ooc_storage import StorageError, Traffic, locate

Rows = dict[tuple[int, Segment], Floats]  # of resident arrays, each named by its number among the run's parts


class TaskResult(NamedTuple):
    """What a task brings back beside its message."""

    rows: Rows
    bytes_read: int
    bytes_written: int


class Parts:
    """The large objects that every process has its own copy of. A pass travels with their numbers."""

    def __init__(self, executor: Executor[Any]) -> None:
        self._parts = [executor.workspace.traffic, *executor.program.parts, *executor.program.vectors]
        self._numbers = {id(part): number for number, part in enumerate(self._parts)}

    def __getitem__(self, number: int) -> Any:
        return self._parts[number]

    def number(self, part: object) -> int | None:
        return self._numbers.get(id(part))

    def dumps(self, work: object) -> bytes:
        class Pickler(pickle.Pickler):
            persistent_id = staticmethod(self.number)

        Pickler(stream := io.BytesIO()).dump(work)
        return stream.getvalue()

    def loads(self, data: bytes) -> Any:
        class Unpickler(pickle.Unpickler):
            persistent_load = staticmethod(self.__getitem__)

        return Unpickler(io.BytesIO(data)).load()


@dataclass(frozen=True)
class PassTask:
    """A pass's visitor as it is sent to a worker, with the rows of resident arrays that one chunk reads."""

    plugin: str
    work: bytes
    rows: Rows

    def descend(self, chunk: int, above: Message) -> TaskReport:
        return self._visit("descend", chunk, above)

    def ascend(self, chunk: int, above: Message, below: Message) -> TaskReport:
        return self._visit("ascend", chunk, above, below)

    def traverse(self, chunk: int, above: Message) -> TaskReport:
        return self._visit("traverse", chunk, above)

    def _visit(self, way: str, chunk: int, *messages: Message) -> TaskReport:
        plugin: Any = get_worker().plugins.get(self.plugin)
        if plugin is None:
            raise StorageError("the solve that this task belongs to has ended")
        return plugin.visit(self, way, chunk, *messages)


class RunPlugin(WorkerPlugin):
    """The scheduler hands this to every worker, also to a late one. The first task builds from it."""

    def __init__(self, warm_up: Callable[[], None] | None, threads: int, pickled: bytes) -> None:
        self._warm_up, self._threads, self._pickled = warm_up, threads, pickled

    def setup(self, worker: Any) -> None:
        self._replica: _Replica | None = None
        self._building = threading.Lock()
        # Each thread keeps buffers, so there are only as many as the plan counts.
        self._pool = ThreadPoolExecutor(self._threads, "ooc-worker")

    def visit(self, task: PassTask, *arguments: Any) -> TaskReport:
        return self._pool.submit(lambda: self._built().visit(task, *arguments)).result()

    def _built(self) -> "_Replica":
        with self._building:
            if self._replica is None:
                if self._warm_up is not None:
                    self._warm_up()
                self._replica = _Replica(*pickle.loads(self._pickled))
            return self._replica

    async def teardown(self, worker: Any) -> None:
        """Once this returns, no task of the run writes any more."""
        await asyncio.to_thread(self._close)

    def _close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        if self._replica is not None:
            self._replica.executor.close()
        self._replica = None
        gc.collect()
        machine.trim_heap()


class _Replica:
    def __init__(self, build: Callable[[], Program], scratch: str, is_durable: bool) -> None:
        traffic = Traffic()
        self.executor = executor = Executor(Environment(locate(scratch, traffic), traffic=traffic), build)
        for vector in executor.program.vectors:
            executor.workspace.records(vector).share(is_first=False)
        for vector in executor.program.committed_vectors if is_durable else ():
            executor.workspace.records(vector).write_behind()
        self._parts = Parts(executor)
        self._work: tuple[bytes, Any] = b"", None
        self._reported, self._reporting = (0, 0), threading.Lock()

    def visit(self, task: PassTask, way: str, chunk: int, *messages: Message) -> TaskReport:
        if (work := self._work)[0] != task.work:
            work = self._work = task.work, self._parts.loads(task.work)
        # Copies, since arrays off the wire may be read-only or unaligned, and kernels would be compiled anew.
        rows = {key: np.array(values) for key, values in task.rows.items()}
        given = [{name: np.array(values) for name, values in message.items()} for message in messages]

        def rows_of(array: Resident, segment: Segment) -> Floats:
            number = self._parts.number(array)
            assert number is not None, "a resident array must be among the run's parts"
            if (number, segment) not in rows:
                rows[number, segment] = np.full_like(array.at(segment), np.nan)
            return rows[number, segment]

        executor = self.executor
        visitor = RepeatableVisitor(
            executor.workspace,
            work[1],
            executor.program.parents,
            executor.bindings[work[1].declared_as],
            rows_of,
        )
        report: TaskReport = getattr(visitor, way)(chunk, *given)
        filled = {} if way == "descend" else {key: rows[key] for key in rows.keys() - task.rows.keys()}
        return report._replace(extra=TaskResult(filled, *self._moved()))

    def _moved(self) -> tuple[int, int]:
        """Bytes read and written since the last report."""
        traffic = self.executor.workspace.traffic
        with self._reporting:
            (read, written), self._reported = self._reported, (traffic.bytes_read, traffic.bytes_written)
            return self._reported[0] - read, self._reported[1] - written
