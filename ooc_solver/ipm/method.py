"""The interior-point method as a `Method`."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import mul

from ooc_solver.arrays import Bools
from ooc_solver.ipm.planning import InteriorPointProgram, set_up
from ooc_solver.ipm.run import InteriorPointRun
from ooc_solver.ipm.warmup import CORRECTORS, SECOND_PROCESS, WARM_START, compile_all, will_not_compile
from ooc_solver.method import Method, NewExecutor, WarmStart
from ooc_solver.model.problem import Problem
from ooc_solver.options import Options
from ooc_solver.runtime import machine
from ooc_solver.runtime.executor import Environment
from ooc_solver.runtime.log import Log
from ooc_solver.runtime.plan import COMPILER
from ooc_solver.transforms.scaling import Scaling
from ooc_storage import Records


class InteriorPoint(Method):
    linking: str
    can_plan_unread = True

    def __init__(self, problem: Problem, equalities: Sequence[Bools], options: Options) -> None:
        self._usual = usual = set_up(problem, equalities, options)
        self.problem, self.reason, self.linking = problem, usual.reason, usual.backend.name
        self._warm_start: WarmStart | None = None
        self._kernels = [self.linking, CORRECTORS] if usual.vectors.correctors else [self.linking]
        self._tol = options.tol
        # No vector exists while it compiles, so this process then needs no more than the least budget.
        has_room = options.memory >= usual.plan.minimum_bytes + SECOND_PROCESS
        self._compiles_in_parallel = has_room and min(options.threads, machine.cores()) > 1
        self._choose_setup()

    def _choose_setup(self) -> None:
        is_idle = all(map(will_not_compile, self._kernels))
        self.setup = setup = (is_idle and self._usual.with_idle_compiler) or self._usual
        self.plan, self.needs_scratch = setup.plan, setup.plan.scratch_bytes > 0
        # The parts of iterates that are in RAM are written too: of all three if streaming, else of two.
        iterates = setup.vectors.iterates[: 3 if self.needs_scratch else 2]
        held = [self.plan.resident[vector.name] for vector in iterates]
        if self.plan.processes:  # two copies of all the workers' parts
            counts = [node_class.count for node_class in self.problem.classes]
            held = [sum(map(mul, counts, iterates[0].node_bytes.tolist()))] * 2
        self.checkpoint_bytes = sum(Records.disk_bytes(size, self.plan.chunks) for size in held if size)

    def start_from(self, start: WarmStart) -> None:
        self._warm_start = start
        self._kernels.append(WARM_START)
        self._choose_setup()

    def compile(self, log: Log, poll: Callable[[], None]) -> None:
        self._choose_setup()  # something may have been compiled since the plan was made
        compile_all(self._kernels, log, poll, self._compiles_in_parallel)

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
