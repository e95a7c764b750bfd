"""The plan of a solve by decomposition."""

from dataclasses import dataclass, replace

from ooc_solver.decomposition.layout import Layout
from ooc_solver.errors import BudgetError, InputError
from ooc_solver.model.problem import Problem
from ooc_solver.options import Options
from ooc_solver.results import check
from ooc_solver.runtime.plan import RESERVED, Plan, Planner
from ooc_solver.sizes import MIB, format_bytes
from ooc_solver.solver.setup import CLASS_OVERHEAD, SCALING_BYTES, TRANSFER_BYTES, uses_buckets
from ooc_solver.transforms import two_stage
from ooc_storage import Records

LARGEST_CHUNK = 16 * MIB  # HiGHS makes even a small chunk a long task
CHECK_BYTES = 16 * MIB  # for each worker of the final check, at most; it goes by chunks of its own


@dataclass(frozen=True)
class NestedSetup:
    problem: Problem
    layout: Layout
    plan: Plan
    reason: str
    linking_name = None

    @property
    def checkpoint_bytes(self) -> int:
        """Two copies of the cuts, the bases and the point, and one of the prices that are in RAM."""
        layout, counts = self.layout, [node_class.count for node_class in self.problem.classes]
        vectors = layout.memory, layout.bases, layout.points[0]
        size = sum(
            count * vector.node_bytes(class_index)
            for vector in vectors
            for class_index, count in enumerate(counts)
        )
        return Records.disk_bytes(2 * size + self.plan.resident["prices"], 0)


def refuse_unsuited(problem: Problem, options: Options) -> None:
    curved = [node_class.name for node_class in problem.classes if len(node_class.Q)]
    if curved or len(problem.expectations):
        cause = f"a quadratic cost, as in {curved[0]!r}" if curved else "an expectation constraint"
        raise InputError(f"the method {options.method} cannot take {cause}; --method ipm can")
    if options.two_stage and not two_stage.is_block_separable(problem):
        raise InputError(
            "the recourse is not block-separable: no node between the root and the leaves has a column "
            "that its children do not see; leave out --two-stage"
        )


def set_up(reduced: Problem, options: Options) -> NestedSetup:
    problem = _in_two_stages(reduced, options) if options.two_stage else reduced
    layout = Layout(problem, options.most_groups)
    needs, model = layout.needs(), problem.model
    widest = max(check.node_bytes(model, is_postsolved=True))
    needs = replace(
        needs,
        resident_bytes=needs.resident_bytes + problem.resident_bytes + CLASS_OVERHEAD * len(problem.classes),
        workspace_bytes=needs.workspace_bytes + max(widest, CHECK_BYTES),
        components={"transfers": TRANSFER_BYTES} if uses_buckets(reduced, options) else {},
    )
    entries = sum(len(node_class.W) + len(node_class.T) for node_class in reduced.classes)
    counts, largest = (
        [node_class.count for node_class in problem.classes],
        options.chunk_size or LARGEST_CHUNK,
    )
    plan = Planner(counts, lambda _: needs, SCALING_BYTES * entries, 0, largest).plan(
        options.memory, options.threads
    )
    reason = f"cuts for up to {max(room.groups for room in layout.rooms):,} group(s) of children at a node"
    if options.two_stage:
        reason += (
            f"; in two stages, with {len(problem.classes[0].columns):,} aggregate variables in the first"
        )
    elif options.method != "myopic" and two_stage.is_block_separable(reduced):
        reason += "; the recourse is block-separable, so --two-stage applies"
    return NestedSetup(problem, layout, plan, reason)


def _in_two_stages(reduced: Problem, options: Options) -> Problem:
    if (needed := RESERVED + two_stage.two_stage_bytes(reduced)) > options.memory:
        raise BudgetError(
            f"the first stage holds every node that has children, and needs over {format_bytes(needed)}; "
            "give more --memory, or leave out --two-stage",
            needed,
        )
    return two_stage.TwoStage(reduced)
