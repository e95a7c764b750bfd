"""A run whose passes go to a cluster. Its vectors are all in scratch, which the workers read and write."""

import uuid
from collections.abc import Callable
from contextlib import suppress

import cloudpickle
from distributed import Client

from ooc_solver.runtime.cluster import connection
from ooc_solver.runtime.cluster.dispatch import ClusterScheduler
from ooc_solver.runtime.cluster.replica import Errand, Parts, Recipe
from ooc_solver.runtime.sweep import Totals
from ooc_solver.runtime.visit import Pass
from ooc_solver.solver.run import Progress, Run
from ooc_solver.solver.setup import Setup
from ooc_solver.transforms.scaling import Scaling
from ooc_storage import Place, StorageError, Traffic


class ClusterRun(Run):
    """`is_durable` says that the iterates in scratch will be committed as checkpoints."""

    def __init__(
        self,
        client: Client,
        is_durable: bool,
        setup: Setup,
        scaling: Scaling,
        scratch: Place,
        traffic: Traffic,
        progress: Progress,
        poll: Callable[[], None],
    ) -> None:
        pickled = cloudpickle.dumps((setup, scaling, str(scratch), is_durable))  # before anything is prepared
        super().__init__(setup, scaling, scratch, traffic, progress, poll)
        self._client, self._plugin = client, f"{connection.PLUGIN}{client.id}/{uuid.uuid4().hex}"
        self._parts = Parts(self.parts)
        self._scheduler = ClusterScheduler(client, self, self._parts, poll)
        try:
            for vector in self.vectors:
                self.workspace.records(vector).share(is_first=True)
            with connection.talking():
                self.callback(self._scheduler.close)
                self._scheduler.open()
                client.register_plugin(Recipe(setup.linking.name, setup.plan.workers, pickled), self._plugin)
        except BaseException:
            self.close()
            raise
        self.callback(self._dismiss)

    def _dismiss(self) -> None:
        if self._client.status == "running":
            with suppress(StorageError, ValueError), connection.talking():
                self._client.unregister_worker_plugin(self._plugin)

    def _visit(self, work: Pass, on_wave: Callable[[int, int], None], backwards: bool) -> Totals:
        self._scheduler.inputs = getattr(work, "inputs", ())
        return self._scheduler.run(Errand(self._plugin, self._parts.dumps(work), {}), on_wave, backwards)
