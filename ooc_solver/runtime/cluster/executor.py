"""An executor whose passes go to a cluster. Its vectors are all in scratch, which the workers share."""

import io
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cloudpickle
from distributed import Client

from ooc_solver.errors import InputError
from ooc_solver.runtime.cluster import connection
from ooc_solver.runtime.cluster.dispatch import ClusterScheduler
from ooc_solver.runtime.cluster.replica import Parts, PassTask, RunPlugin
from ooc_solver.runtime.executor import AnyProgram, Environment, Executor
from ooc_solver.runtime.spool import Spool
from ooc_solver.runtime.sweep import Totals
from ooc_solver.runtime.visit import Pass
from ooc_storage import StorageError


class _ProgramPickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Spool) and value.is_in_file:  # its pickle would hold all of it in memory
            raise InputError("this problem lies in temporary files; write it to a store to send it elsewhere")
        return super().reducer_override(value)


def _dumps(value: object) -> bytes:
    _ProgramPickler(stream := io.BytesIO()).dump(value)
    return stream.getvalue()


class ClusterExecutor(Executor[AnyProgram]):
    def __init__(
        self,
        client: Client,
        environment: Environment,
        build: Callable[[], AnyProgram],
        warm_up: Callable[[], None] | None = None,
    ) -> None:
        # Before the program is built, which fills what `build` refers to with large arrays.
        pickled = _dumps((build, str(environment.scratch), environment.is_durable))
        super().__init__(environment, build)
        self._client, self._plugin = client, f"{connection.PLUGIN}{client.id}/{uuid.uuid4().hex}"
        self._parts = Parts(self)
        self._remote = ClusterScheduler(client, self, self._parts)
        try:
            for vector in self.program.vectors:
                self.workspace.records(vector).share(is_first=True)
            with connection.cluster_errors():
                self.callback(self._remote.close)
                self._remote.open()
                client.register_plugin(RunPlugin(warm_up, self.program.plan.threads, pickled), self._plugin)
        except BaseException:
            self.close()
            raise
        self.callback(self._unregister)

    def _unregister(self) -> None:
        if self._client.status == "running":
            with suppress(StorageError, ValueError), connection.cluster_errors():
                self._client.unregister_worker_plugin(self._plugin)

    def _sweep(self, work: Pass, on_wave: Callable[[int, int], None], backwards: bool) -> Totals:
        self._remote.inputs = work.inputs
        return self._remote.run(PassTask(self._plugin, self._parts.dumps(work), {}), on_wave, backwards)
