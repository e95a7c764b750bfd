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
from ooc_solver.solver.checkpoint import Counters
from ooc_solver.solver.stopping import Stop
from ooc_solver.transforms.scaling import Scaling
from ooc_storage import Place, Traffic


class Session(ExitStack):
    """Whatever is entered into it is held until the solve ends."""

    def __init__(self, options: Options, log: Log) -> None:
        super().__init__()
        self.options, self.log = options, log
        self.stop, self.traffic, self.counters = Stop(options.time_limit), Traffic(), Counters()
        self.history: list[IterationRecord | BoundsRecord] = []
        self.resumed_from: int | None = None
        self.cluster = None
        self._new_executor: NewExecutor = Executor
        if options.scheduler is not None:
            from ooc_solver.runtime.cluster.connection import Cluster
            from ooc_solver.runtime.cluster.executor import ClusterExecutor

            self.cluster = cluster = self.enter_context(
                Cluster(options.scheduler, options.memory, options.threads)
            )
            self.options = replace(
                options, memory=cluster.memory, threads=cluster.threads, processes=cluster.processes
            )
            self._new_executor = partial(ClusterExecutor, cluster.client)

    def explain(self, error: BudgetError) -> BudgetError:
        return error if self.cluster is None else self.cluster.explain(error)

    @contextmanager
    def run(
        self, method: Method, scaling: Scaling, scratch: Place | None, is_durable: bool = False
    ) -> Iterator[Run]:
        environment = Environment(scratch, is_durable, self.traffic, self.log, self.stop.raise_if_asked)
        run = method.open(scaling, environment, self._new_executor)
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
