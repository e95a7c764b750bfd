"""The interior-point method as a `Method`."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import mul

from ooc_solver.arrays import Bools
from ooc_solver.ipm.planning import InteriorPointProgram, set_up
from ooc_solver.ipm.run import InteriorPointRun
from ooc_solver.ipm.state import IterationVectors
from ooc_solver.ipm.warmup import CORRECTORS, WARM_START, compile_all, will_not_compile
from ooc_solver.kkt.backend import Backend
from ooc_solver.method import Method, NewExecutor, WarmStart
from ooc_solver.model.problem import Problem
from ooc_solver.options import Options
from ooc_solver.runtime.executor import Environment
from ooc_solver.runtime.log import Log
from ooc_solver.runtime.plan import COMPILER
from ooc_solver.transforms.scaling import Scaling
from ooc_storage import Records


def _kernels(backend: Backend, vectors: IterationVectors) -> list[str]:
    return [backend.name, CORRECTORS] if vectors.correctors else [backend.name]


class InteriorPoint(Method):
    linking: str
    can_plan_unread = True

    def __init__(self, problem: Problem, equalities: Sequence[Bools], options: Options) -> None:
        def is_compiled(backend: Backend, vectors: IterationVectors) -> bool:
            warm_start = [WARM_START] * (options.warm_start is not None)
            return all(map(will_not_compile, _kernels(backend, vectors) + warm_start))

        self.setup = setup = set_up(problem, equalities, options, is_compiled)
        self.problem, self.plan, self.reason, self.linking = (
            problem,
            setup.plan,
            setup.reason,
            setup.backend.name,
        )
        self._warm_start: WarmStart | None = None
        self._kernels = _kernels(setup.backend, setup.vectors)
        self.needs_scratch, self._tol = self.plan.scratch_bytes > 0, options.tol
        # The parts of iterates that are in RAM are written too: of all three if streaming, else of two.
        iterates = setup.vectors.iterates[: 3 if self.needs_scratch else 2]
        held = [self.plan.resident[vector.name] for vector in iterates]
        if options.processes:  # two copies of all the workers' parts
            counts = [node_class.count for node_class in problem.classes]
            held = [sum(map(mul, counts, iterates[0].node_bytes.tolist()))] * 2
        self.checkpoint_bytes = sum(Records.disk_bytes(size, self.plan.chunks) for size in held if size)

    def start_from(self, start: WarmStart) -> None:
        self._warm_start = start
        self._kernels.append(WARM_START)

    def compile(self, log: Log, poll: Callable[[], None]) -> None:
        compile_all(self._kernels, log, poll)

    def expected_components(self) -> dict[str, int]:
        """The plan counts the compiler even if it is idle, and its vectors may then take that room too."""
        components = super().expected_components()
        if not self.plan.processes and will_not_compile(self.linking):
            components["runtime"] -= COMPILER
            components.pop(f"{self.linking}_kernels", None)
            if will_not_compile(CORRECTORS):
                components.pop("corrector_kernels", None)
        return components

    def open(self, scaling: Scaling, environment: Environment, new_executor: NewExecutor) -> InteriorPointRun:
        build = partial(InteriorPointProgram, self.setup, scaling)
        warm_up = partial(compile_all, self._kernels, Log())
        return InteriorPointRun(new_executor(environment, build, warm_up), self._tol, self._warm_start)
