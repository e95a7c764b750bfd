"""What all runs of one solve share: the options, the log, the clock, the counters and the cluster."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial

from ooc_solver.errors import BudgetError
from ooc_solver.method import Method, NewExecutor, Run, Status, Step
from ooc_solver.options import Options
from ooc_solver.runtime import machine
from ooc_solver.runtime.executor import Environment, Executor
from ooc_solver.runtime.log import BoundsRecord, IterationRecord, Log
from ooc_solver.runtime.workers import WorkersChangedError
from ooc_solver.solver.checkpoint import Counters
from ooc_solver.solver.stopping import Stop, Stopped
from ooc_solver.transforms.scaling import Scaling
from ooc_storage import Place, StorageError, Traffic

MOST_LOSSES = 4  # of workers, with no new checkpoint between them


class Session(ExitStack):
    """Whatever is entered into it is held until the solve ends."""

    def __init__(self, options: Options, log: Log) -> None:
        super().__init__()
        self.options, self.log = options, log
        self.stop, self.traffic, self.counters = Stop(options.time_limit), Traffic(), Counters()
        self.history: list[IterationRecord | BoundsRecord] = []
        self.resumed_from: int | None = None
        self.cluster = None
        self._fruitless: list[int] = []  # the checkpoint's iteration at each loss since it last advanced
        self._early_checkpoint: int | None = None
        self.new_executor: NewExecutor = Executor
        if options.scheduler is not None:
            from ooc_solver.runtime.cluster.connection import Cluster
            from ooc_solver.runtime.cluster.executor import ClusterExecutor

            self.cluster = cluster = self.enter_context(
                Cluster(options.scheduler, options.memory, options.threads)
            )
            self.options = replace(
                options, memory=cluster.memory, threads=cluster.threads, processes=len(cluster.workers)
            )
            self.new_executor = partial(ClusterExecutor, cluster)

    def explain(self, error: BudgetError) -> BudgetError:
        return error if self.cluster is None else self.cluster.explain(error)

    @property
    def wants_checkpoint(self) -> bool:
        """Halfway to where a worker was last lost, so that frequent losses still let the solve advance."""
        return self.counters.iteration == self._early_checkpoint

    def admit_workers(self) -> None:
        """Just after a checkpoint, a new run with more workers loses no iteration."""
        if self.cluster is not None and (count := len(self.cluster.newcomers(self.log.note))):
            raise WorkersChangedError(f"{count} worker(s) joined")

    def regroup(self, cause: str, saved: Counters) -> None:
        """Go back to a checkpoint, with the workers that there are now."""
        assert self.cluster is not None
        iteration, lost = saved.iteration, self.counters.iteration - saved.iteration
        self._fruitless = [earlier for earlier in self._fruitless if earlier == iteration] + [iteration]
        if len(self._fruitless) > MOST_LOSSES:
            raise StorageError(
                f"{cause}, which makes {len(self._fruitless)} losses since iteration {iteration}; "
                "if the workers ran out of memory, give a smaller --memory"
            )
        self.log.note(f"Going on from iteration {iteration}, since {cause}.")
        self._early_checkpoint = iteration + -(-lost // 2) if lost else None
        self.counters.iteration, self.counters.pcg_iterations = iteration, saved.pcg_iterations
        self.history = [record for record in self.history if record.iteration < iteration]
        try:
            self.cluster.regroup(self.log.note, self.stop.raise_if_asked)
        except Stopped:  # no worker is left, so this process reports the checkpoint's point
            self.cluster, self.new_executor = None, Executor
        self.options = replace(self.options, processes=len(self.cluster.workers) if self.cluster else 0)

    @contextmanager
    def run(
        self, method: Method, scaling: Scaling, scratch: Place | None, is_durable: bool = False
    ) -> Iterator[Run]:
        environment = Environment(scratch, is_durable, self.traffic, self.log, self.stop.raise_if_asked)
        run = method.open(scaling, environment, self.new_executor)
        with run.executor:
            yield run

    @property
    def reason_to_stop(self) -> Status | None:
        if self.log.asks_to_stop:
            return Status.INTERRUPTED
        if self.counters.iteration >= self.options.max_iterations:
            return Status.ITERATION_LIMIT
        return self.stop.reason

    def count(self, step: Step) -> None:
        self.counters.iteration += step.is_iteration
        self.counters.pcg_iterations += step.pcg_iterations

    def show(self, step: Step) -> None:
        if step.record is not None:
            record = step.record(
                iteration=self.counters.iteration,
                seconds=self.stop.seconds,
                peak_memory_bytes=machine.peak_memory(),
                bytes_read=self.traffic.bytes_read,
                bytes_written=self.traffic.bytes_written,
            )
            self.history.append(record)
            self.log.iteration(record)
