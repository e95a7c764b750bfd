"""A pass's graphs on a cluster: how their data travels, and what follows the loss of a worker."""

import pickle
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import count
from typing import Any

from dask.task_spec import DataNode, List, Task, TaskRef
from distributed import Client, span, wait

from ooc_solver.runtime.cluster import connection
from ooc_solver.runtime.cluster.replica import Parts, PassTask
from ooc_solver.runtime.executor import Executor
from ooc_solver.runtime.sweep import Scheduler, TaskKey, TaskReport, Visitor
from ooc_solver.runtime.visit import Resident
from ooc_storage import StorageError

LOOK_SECONDS = 1.0  # between looks at tasks that have not ended
TRIES = 5
BATCHES = 2  # for each thread; a task costs Dask 4 ms, which is as long as a small chunk takes
GROUP = "ooc-solver"
# Dask keeps its last thousand messages, tasks and all. So a larger task is sent as data, which it lets go.
SMALL_TASK_BYTES = 2**12


class ClusterScheduler(Scheduler):
    """Runs the graphs that threads would. `inputs` are the resident arrays that the pass reads."""

    def __init__(self, client: Client, executor: Executor[Any], parts: Parts) -> None:
        plan, environment = executor.program.plan, executor.environment
        super().__init__(executor.chunks, 1, plan.message_bytes, plan.wave_bytes, plan.wave_tasks)
        self.inputs: Sequence[Resident] = ()
        self._client, self._parts = client, parts
        self._traffic, self._poll = environment.traffic, environment.poll
        self._name, self._submissions = uuid.uuid4().hex, count()
        self._held, self._batches = ExitStack(), BATCHES * plan.threads * plan.processes

    def open(self) -> None:
        """Dask keeps statistics on each span and group of tasks for ever, and starts new ones whenever it is
        idle. So a run has one span, and one group that a task of its own keeps alive."""
        self._held.enter_context(span("ooc-solver"))
        self._held.callback(self._client.submit(int, key=(GROUP, self._name)).release)

    def close(self) -> None:
        self._held.close()

    def _visitor_of(self, visitor: Visitor, number: int) -> Visitor:
        assert isinstance(visitor, PassTask)
        segments = self.chunks[number].segments
        rows: Any = {(self._parts.number(a), part): a.at(part) for a in self.inputs for part in segments}
        return replace(visitor, rows=rows)

    def _compute(self, graph: dict[Any, Any], keys: list[TaskKey]) -> Sequence[TaskReport]:
        """Dask keeps a task with the worker that has its input, which would leave all subtrees to one.

        So the top chunks go down, then the subtrees go in a few batches, and then the top chunks go up.
        Each part is given the messages of the earlier ones as data.
        """
        down = [[key] for key in keys if key[0] == "down"]
        up = [[key] for key in keys if key[0] == "up" and self.chunks[key[1]].is_top]
        subtrees = [key for key in keys if not self.chunks[key[1]].is_top]
        batches = [subtrees[first :: self._batches] for first in range(min(self._batches, len(subtrees)))]
        reports: dict[Any, TaskReport] = {}
        for part in filter(None, (down, batches, up)):
            known = {key: DataNode(None, report) for key, report in reports.items()}
            tasks = {batch[0]: [graph[key].substitute(known) for key in batch] for batch in part}
            for batch, answers in zip(part, self._submit_with_retries(tasks), strict=True):
                reports |= zip(batch, map(self._unpack, answers), strict=True)
        return [reports[key] for key in keys]

    def _submit_with_retries(self, tasks: dict[TaskKey, list[Task]]) -> list[list[TaskReport]]:
        """Dask repeats the tasks of a lost worker by itself, unless they were sent to it as data."""
        with connection.cluster_errors():
            for _ in range(TRIES - 1):
                self._poll()
                with suppress(CancelledError, OSError):
                    return self._submit(tasks)
                time.sleep(LOOK_SECONDS)  # for the scheduler to notice
                self._wait(lambda: self._client.wait_for_workers(1, LOOK_SECONDS))
            return self._submit(tasks)

    def _submit(self, tasks: dict[TaskKey, list[Task]]) -> list[list[TaskReport]]:
        submission = self._name, next(self._submissions)
        names = {key: (GROUP, *submission, *key) for key in tasks}
        pickled: dict[TaskKey, Any] = {key: pickle.dumps(task, 5) for key, task in tasks.items()}
        large = {(*names[key], "task"): key for key in tasks if len(pickled[key]) > SMALL_TASK_BYTES}
        sent: dict[Any, Any] = {}
        futures: list[Any] = []
        try:
            if large:
                data = {name: pickled.pop(key) for name, key in large.items()}
                sent = self._client.scatter(data, hash=False, timeout=LOOK_SECONDS)
                pickled |= {key: TaskRef(name) for name, key in large.items()}
            graph = {}
            for key, task in tasks.items():
                needed = list(task[0].dependencies)  # only a batch of one has any
                values = List(*(TaskRef(names[other]) for other in needed))  # type: ignore[index]
                graph[names[key]] = Task(names[key], _call, pickled[key], DataNode(None, needed), values)
            futures = self._client.get(graph, list(graph), sync=False)
            self._wait(lambda: wait(futures, LOOK_SECONDS))
            return self._client.gather(futures)
        finally:
            for future in (*futures, *sent.values()):
                future.release()

    def _unpack(self, report: TaskReport) -> TaskReport:
        for (number, segment), rows in report.extra.rows.items():
            self._parts[number].at(segment)[:] = rows
        self._traffic.count(read=report.extra.bytes_read, written=report.extra.bytes_written)
        return report._replace(extra=None)

    def _wait(self, look: Callable[[], object]) -> None:
        """Until `look` no longer times out. Dask itself would wait for ever for a worker."""
        staffed = time.monotonic()
        while True:
            if self._client.status != "running":
                raise StorageError("the cluster was lost: its scheduler does not answer")
            with suppress(TimeoutError), self._client.as_current():
                look()
                return
            self._poll()
            if self._client.nthreads():
                staffed = time.monotonic()
            elif time.monotonic() - staffed > (patience := connection.WORKERLESS_SECONDS):
                raise StorageError(f"the cluster has had no worker for {patience:g} seconds")


def _call(batch: bytes, keys: list[TaskKey], values: list[list[TaskReport]]) -> list[TaskReport]:
    given = {key: report for key, (report,) in zip(keys, values, strict=True)}
    return [task(given) for task in pickle.loads(batch)]
