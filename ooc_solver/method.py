"""What a method offers the solve loop. The interior-point method and the decompositions implement it.

A `Method` is a plan for one problem, and holds nothing large. `open` gives a `Run`, which holds the vectors.
The loop in `solver/loop.py` takes the run's steps. It logs them, commits checkpoints, decides when to stop,
and gives the status. A method never calls a point optimal: only a check of the user's model does.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from enum import StrEnum
from math import inf
from typing import Any, NamedTuple, Protocol

from ooc_solver.arrays import Bools
from ooc_solver.model.problem import Problem
from ooc_solver.model.solution import Solution
from ooc_solver.options import Options
from ooc_solver.results.check import Check
from ooc_solver.runtime.executor import Environment, Executor
from ooc_solver.runtime.log import BoundsRecord, IterationRecord, Log
from ooc_solver.runtime.plan import TRANSFER_BYTES, Needs, Plan
from ooc_solver.runtime.reader import VectorReader
from ooc_solver.runtime.sweep import Scheduler
from ooc_solver.runtime.workspace import Vector
from ooc_solver.transforms.scaling import Scaling
from ooc_storage import Records, is_url

# The model's own measures prove little if its numbers are tiny: the scaled error must be below this too.
TRUSTED_ERROR = 1e-6
AFRESH = "use another folder, or --overwrite without --resume to start afresh"

Candidate = Any  # a point that the run can still read; only the run looks inside it
NewExecutor = Callable[..., Executor[Any]]  # takes the arguments of `Executor`


class Status(StrEnum):
    OPTIMAL = "optimal"
    FEASIBLE = "feasible"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    STALLED = "stalled"
    SUSPECT = "suspect"  # never reported: the model may have no solution, and a diagnosis follows


class Step(NamedTuple):
    """What a run tells the loop of its starting point, and after each iteration."""

    candidate: Candidate = None
    error: float = inf  # the method's own measure; the loop checks the candidate once this is small
    record: Callable[..., IterationRecord | BoundsRecord] | None = (
        None  # the loop adds time, memory and bytes
    )
    is_iteration: bool = True
    residuals: tuple[float, float] = inf, inf  # its primal and dual ones, if `error` includes them
    pcg_iterations: int = 0
    ending: Status | None = None  # STALLED, or FEASIBLE for a heuristic that is done
    is_last: bool = False  # no further step is possible, whatever the limits
    is_suspicious: bool = False  # the model seems to be infeasible or unbounded
    # What the check of the best point shows, should the method have stalled:
    is_trusted: bool = False  # a point that meets the tolerance is optimal
    suspect_violation: float = inf  # a larger primal residual makes the model suspect


class WarmStart(NamedTuple):
    values: Solution  # of the model
    has_grown: bool  # the values are those of a smaller tree, so many nodes have another's


class Evaluation(NamedTuple):
    solution: Solution  # in the terms of the user's model
    check: Check
    is_on_disk: bool  # the solution is lost with the scratch


class Snapshot(NamedTuple):
    """What a checkpoint must hold for a run to go on."""

    name: str
    records: Mapping[str, Records]  # by their paths in the checkpoint
    state: Mapping[str, Any]  # the method's own entries in the manifest


class SavedSnapshot(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def state(self) -> Mapping[str, Any]: ...
    def reader(self, vector: Vector, path: str) -> VectorReader: ...


class Run(Protocol):
    executor: Executor[Any]

    @property
    def scheduler(self) -> Scheduler:
        """For passes over the user's model."""

    def iterate(self, saved: SavedSnapshot | None) -> Iterator[Step]:
        """Start or restore, and then iterate until the loop stops."""

    @property
    def best(self) -> Candidate:
        """The best point so far, or None."""

    def keep(self, candidate: Candidate) -> Candidate:
        """The same point, in a place that later iterations do not overwrite."""

    def evaluate(self, candidate: Candidate) -> Evaluation: ...

    @property
    def copy_bytes(self) -> int | None:
        """About what a snapshot copies. None if the run must take one now, lest it overwrite the last."""

    def snapshot(self, name: str, is_final: bool) -> Snapshot | None:
        """`name` is free for a copy. None if nothing is new, or if an abandoned pass has spoilt the state."""


class Method(ABC):
    problem: Problem
    plan: Plan
    reason: str  # for the choices in the plan
    checkpoint_bytes: int
    needs_scratch: bool
    linking: str | None = None
    can_plan_unread = False  # from a tree's classes, without reading its nodes

    @abstractmethod
    def __init__(self, problem: Problem, equalities: Sequence[Bools], options: Options) -> None:
        """Make the plan, or raise BudgetError. `equalities` marks the equality rows of each class."""

    @staticmethod  # noqa: B027
    def refuse_unsuited(problem: Problem, options: Options) -> None:
        """Raise InputError if the method cannot take the user's model."""

    def compile(self, log: Log, poll: Callable[[], None]) -> None:  # noqa: B027
        """Called before anything large is allocated, so that the two peaks of memory do not add up."""

    def start_from(self, start: WarmStart) -> None:
        """The options say which methods can."""
        raise NotImplementedError

    def expected_components(self) -> dict[str, int]:
        """The plan's, less what this process will leave unused."""
        return dict(self.plan.components)

    @abstractmethod
    def open(self, scaling: Scaling, environment: Environment, new_executor: NewExecutor) -> Run:
        """The caller closes the run's executor."""


def transfer_needs(problem: Problem, options: Options) -> Needs:
    """Of any method, for moving data to and from buckets."""
    locations = str(problem.place or ""), options.out, options.scratch
    uses_buckets = any(is_url(location) for location in locations if location is not None)
    return Needs(components={"transfers": TRANSFER_BYTES} if uses_buckets else {})
