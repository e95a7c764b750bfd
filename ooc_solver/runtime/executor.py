"""The one way to run a pass. This executor uses threads, and `cluster.executor` the workers of a cluster."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, TypeVar

from ooc_solver.arrays import Ints
from ooc_solver.model.partition import Chunk, partition
from ooc_solver.model.problem import Problem
from ooc_solver.runtime import machine
from ooc_solver.runtime.log import Log
from ooc_solver.runtime.plan import Plan
from ooc_solver.runtime.reader import VectorReader
from ooc_solver.runtime.streaming import BufferPool, Streamer
from ooc_solver.runtime.sweep import Scheduler, Totals
from ooc_solver.runtime.visit import Nodes, Pass, PassVisitor, in_place
from ooc_solver.runtime.workers import Workers
from ooc_solver.runtime.workspace import Vector, Workspace
from ooc_storage import Place, Records, Traffic


class Program:
    """All that a method's passes work with, but for the vectors' values. Each process builds its own."""

    # Passes of kernels take their arrays from the planned buffers, and may run in either order of the chunks.
    # Those that call HiGHS do neither. They avoid our caller's thread, whose HiGHS pool they would fix.
    calls_highs = True
    parts: Sequence[object] = ()  # large objects that passes refer to, in the same order in every process

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.problem, self.plan = problem, plan

    @property
    def vectors(self) -> list[Vector]:
        return [*self.plan.needs.vectors, *self.plan.needs.spare_vectors]

    def parents(self, nodes: Nodes) -> Ints:
        return self.problem.parents(nodes.segment)


@dataclass(frozen=True)
class Environment:
    """Where a run keeps its vectors, and how it reports."""

    scratch: Place | None = None
    is_durable: bool = False  # the scratch lies in the checkpoint's folder
    traffic: Traffic = field(default_factory=Traffic)
    log: Log = field(default_factory=Log)
    poll: Callable[[], None] = lambda: None  # workers call it often, and it raises to abandon a pass


AnyProgram = TypeVar("AnyProgram", bound=Program)


class Executor(ExitStack, Generic[AnyProgram]):
    """`warm_up` is for other processes, which call it before they `build` their programs.

    A process of a cluster gives its own `chunks`, of which some may be empty, and replaces `scheduler`.
    """

    workers: Workers | None = None

    def __init__(
        self,
        environment: Environment,
        build: Callable[[], AnyProgram],
        warm_up: Callable[[], None] | None = None,
        chunks: Sequence[Chunk] | None = None,
    ) -> None:
        super().__init__()
        self.environment, self.program = environment, build()
        problem, plan = self.program.problem, self.program.plan
        self.chunks = list(
            partition(problem, plan.node_bytes, plan.chunk_bytes, plan.largest_subtree)
            if chunks is None
            else chunks
        )
        self.bindings = {work: own.bind(work.__name__) for work, own in plan.needs.declarations.items()}
        arena_bytes = None if self.program.calls_highs else plan.arena_bytes
        self.workspace = Workspace(
            problem, self.chunks, arena_bytes, plan.resident, environment.scratch, environment.traffic
        )
        self._streaming = None if self.program.calls_highs else plan.streaming
        self.workspace.direct = frozenset() if self._streaming is None else self._streaming.direct
        self._pool: BufferPool | None = None
        self._passes = 0
        self.scheduler = Scheduler(self.chunks, plan.threads, plan.message_bytes, plan.wave_bytes)
        self.rows = in_place  # a worker notes which resident arrays its passes use
        self.scheduler.spares_caller = self.program.calls_highs
        self.callback(self.workspace.close)
        self.callback(self.scheduler.close)
        self._blas = self.enter_context(machine.BlasLimit())  # the workers are the parallelism
        self._blas.apply()

    def run(self, work: Pass) -> Totals:
        name, plan = work.declared_as.__name__, self.program.plan
        if work.declared_as not in self.bindings:
            raise RuntimeError(f"the pass {name} is not in the memory plan")
        self._blas.apply()
        # A streamed pass starts where the last one ended, among the chunks that the page cache still holds.
        backwards = self._passes % 2 == 1 and plan.scratch_bytes > 0 and not self.program.calls_highs
        self._passes += 1
        progress = partial(self.environment.log.progress, name.strip("_").lower())
        if self._streaming is None:
            return self._sweep(work, progress, backwards)
        self._pool = self._pool or BufferPool(self._streaming.pool_bytes)
        self.workspace.streamer = Streamer(self._pool, self.scheduler.order(backwards), plan.threads)
        try:
            with self.workspace.streamer.running():
                return self._sweep(work, progress, backwards)
        finally:
            self.workspace.streamer = None

    def _sweep(self, work: Pass, on_wave: Callable[[int, int], None], backwards: bool) -> Totals:
        binding, polled = self.bindings[work.declared_as], _Polled(work, self.environment.poll)
        visitor = PassVisitor(self.workspace, polled, self.program.parents, binding, self.rows)
        return self.scheduler.run(visitor, on_wave, backwards)

    def records(self, vector: Vector) -> Records:
        return self.workspace.records(vector)

    def reader(self, vector: Vector) -> VectorReader:
        return VectorReader([chunk.segments for chunk in self.chunks], vector, self.records(vector))

    def release_buffers(self) -> None:
        self.workspace.release_buffers()
        self._pool = None
        machine.trim_heap()


@dataclass(frozen=True)
class _Polled(Pass):
    work: Pass
    poll: Callable[[], None]

    def down(self, nodes: Nodes) -> None:
        self.poll()
        self.work.down(nodes)

    def up(self, nodes: Nodes) -> None:
        self.poll()
        self.work.up(nodes)
