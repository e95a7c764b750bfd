"""The machinery of a solve by decomposition, built to a plan."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, replace
from functools import partial

from threadpoolctl import threadpool_limits

from ooc_solver.decomposition.data import Data
from ooc_solver.decomposition.loop import Nested, Standing
from ooc_solver.decomposition.recovery import Recovered
from ooc_solver.errors import InputError
from ooc_solver.model.partition import partition
from ooc_solver.model.problem import Segment
from ooc_solver.model.solution import Solution
from ooc_solver.results import check, verification
from ooc_solver.runtime import machine
from ooc_solver.runtime.reader import VectorReader
from ooc_solver.runtime.sweep import Scheduler, Totals
from ooc_solver.runtime.visit import Nodes, Pass, PassVisitor
from ooc_solver.runtime.workspace import Vector, Workspace
from ooc_solver.solver.attempt import Context
from ooc_solver.solver.checkpoint import AFRESH, Checkpoints, Saved
from ooc_solver.solver.nested.setup import NestedSetup
from ooc_solver.transforms.scaling import Scaling
from ooc_solver.transforms.two_stage import TwoStage
from ooc_storage import Place


@dataclass(frozen=True)
class _Restore:
    vector: Vector
    saved: VectorReader

    def down(self, nodes: Nodes) -> None:
        for array, saved in zip(nodes.write(self.vector), self.saved.arrays(nodes.segment), strict=True):
            array[:] = saved

    def up(self, nodes: Nodes) -> None:
        pass


class _Residence(dict[str, int]):
    """The prices of the first passes stay in RAM, until they have used up what the plan gave them all."""

    def __init__(self, planned: dict[str, int], pass_bytes: int) -> None:
        super().__init__(planned)
        self._pass_bytes = pass_bytes

    def __missing__(self, name: str) -> int:
        return max(0, self["prices"] - int(name.removeprefix("prices/")) * self._pass_bytes)


class NestedRun(ExitStack):
    """`scaling` is the tree's, even if it is solved in two stages. `scheduler` walks the user's model."""

    def __init__(self, setup: NestedSetup, scaling: Scaling, scratch: Place, context: Context) -> None:
        super().__init__()
        self.problem, self.layout, self._context = setup.problem, setup.layout, context
        problem, plan, options, self._scaling = setup.problem, setup.plan, context.options, scaling
        self.data = Data(self.layout, problem.scaling(scaling) if isinstance(problem, TwoStage) else scaling)
        self._chunks = list(partition(problem, plan.node_bytes, plan.chunk_bytes))
        prices = self.layout.prices(0)
        pass_bytes = sum(
            c.count * prices.node_bytes(class_index) for class_index, c in enumerate(problem.classes)
        )
        residence = _Residence(dict(plan.resident), pass_bytes)
        self.workspace = Workspace(problem, self._chunks, None, residence, scratch, context.traffic)
        self._new_scheduler = partial(
            Scheduler, self._chunks, plan.workers, plan.message_bytes, plan.wave_bytes
        )
        self._passes = self._new_scheduler()
        self.callback(lambda: self._passes.close())
        walk = verification.chunks(problem.model), plan.workers, check.message_bytes(problem.model)
        self.scheduler = self.enter_context(closing(Scheduler(*walk, verification.CHUNK_BYTES)))
        self.enter_context(threadpool_limits(1, "blas"))
        rules = options.method, options.order, options.cut_age
        self.nested = Nested(self.data, self._sweep, context.stop.raise_if_asked, *rules)
        self._settings = {
            "method": options.method,
            "cuts": options.most_groups,
            "two_stage": options.two_stage,
        }
        self._saved_passes = 0

    def _sweep(self, work: Pass) -> Totals:
        visitor = PassVisitor(self.workspace, work, lambda nodes: self.problem.parents(nodes.segment))
        try:
            return self._passes.run(visitor, partial(self._context.log.progress, type(work).__name__.lower()))
        except Exception:
            self._passes.close()  # waits for the other workers, which Dask does not
            self._passes = self._new_scheduler()
            raise

    def segments(self) -> Iterator[Segment]:
        return (segment for chunk in self.scheduler.chunks for segment in chunk.segments)

    def solution(self, standing: Standing) -> tuple[Solution, check.Check]:
        """The best point with the best bound's duals, in the user's terms, and their measures."""
        duals = None
        if standing.lower is not None:
            self.nested.recover_duals(standing)
            duals = self._reader(self.layout.duals)
        solution = self.problem.postsolve(
            Recovered(self.data, self._reader(self.layout.points[standing.point]), duals)
        )
        machine.trim_heap()
        progress = partial(self._context.log.progress, "check")
        return solution, check.check(self.problem.model, solution, self.scheduler, progress)

    def keep(self, standing: Standing) -> Standing:
        """A copy whose point no later pass overwrites. Its prices never change anyway."""
        points, kept = self.layout.points, replace(standing, point=2)
        self._sweep(_Restore(points[kept.point], self._reader(points[standing.point])))
        return kept

    def _reader(self, vector: Vector) -> VectorReader:
        return VectorReader(
            [chunk.segments for chunk in self._chunks], vector, self.workspace.records(vector)
        )

    def _state(self, standing: Standing) -> list[Vector]:
        point = [self.layout.points[standing.point]] * (standing.upper is not None)
        return [self.layout.memory, self.layout.bases, *point]

    def commit(self, checkpoints: Checkpoints, standing: Standing) -> None:
        """The prices of a pass never change, so each is saved once."""
        prices = [self.layout.prices(number) for number in range(self._saved_passes, standing.passes)]
        name = checkpoints.next_copy
        places = {vector: vector.name for vector in prices}
        places |= {vector: f"{name}/{vector.name}" for vector in self._state(standing)}
        records = {place: self.workspace.records(vector) for vector, place in places.items()}
        state = {"decomposition": {"settings": self._settings, "standing": asdict(standing)}}
        checkpoints.commit_records(name, records, self._scaling, self._chunks, self._context.tally, state)
        self._saved_passes = standing.passes

    def restore(self, saved: Saved) -> Standing:
        assert saved.decomposition is not None
        if (settings := saved.decomposition["settings"]) != self._settings:
            flags = (
                f"--cuts {settings['cuts']}{' and ' if settings['two_stage'] else ', without '}--two-stage"
            )
            raise InputError(f"the checkpoint can only be resumed with {flags}; {AFRESH}")
        standing = Standing(**saved.decomposition["standing"])
        for vector in self._state(standing):
            self._sweep(_Restore(vector, saved.vector(vector, f"{saved.iterate}/{vector.name}")))
        for vector in map(self.layout.prices, range(standing.passes)):
            self._sweep(_Restore(vector, saved.vector(vector, vector.name)))
        return standing
