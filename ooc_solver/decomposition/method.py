"""Nested L-shaped, Dantzig-Wolfe and myopic decomposition as a `Method`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ooc_solver.arrays import Bools
from ooc_solver.decomposition.data import ScaledData
from ooc_solver.decomposition.integer_master import ChooseIntegers
from ooc_solver.decomposition.layout import CutLayout
from ooc_solver.decomposition.passes import CopyVector, GenerateCuts, ResetCuts
from ooc_solver.decomposition.recovery import ReducedCosts, ReplayDuals
from ooc_solver.decomposition.run import DecompositionRun
from ooc_solver.errors import InputError
from ooc_solver.method import Method, NewExecutor, transfer_needs
from ooc_solver.model.integers import describe_integers, has_integers
from ooc_solver.model.problem import Problem
from ooc_solver.options import Options
from ooc_solver.results import check
from ooc_solver.runtime.executor import Environment, Program
from ooc_solver.runtime.plan import CLASS_OVERHEAD, SCALING_BYTES, Needs, Planner
from ooc_solver.sizes import MIB
from ooc_solver.transforms import two_stage
from ooc_solver.transforms.chain import final_scaling
from ooc_solver.transforms.scaling import Scaling
from ooc_storage import Records

PASSES = (ResetCuts, GenerateCuts, ReplayDuals, ReducedCosts, CopyVector, ChooseIntegers)
LARGEST_CHUNK = 16 * MIB  # HiGHS makes even a small chunk a long task
CHECK_BYTES = 16 * MIB  # for each worker of the final check, at most; it goes by chunks of its own


class Decomposition(Method):
    needs_scratch = True  # for the duals of more passes than the plan counts

    def __init__(self, problem: Problem, equalities: Sequence[Bools], options: Options) -> None:
        self.problem, step = problem, problem.find(two_stage.TwoStage)
        tree = step.source if step else problem
        self._options, self._layout = options, CutLayout(problem, options.most_groups)
        layout, counts = self._layout, [node_class.count for node_class in problem.classes]
        model = Needs(
            resident_bytes=problem.resident_bytes + CLASS_OVERHEAD * len(counts),
            workspace_bytes=max(*check.node_bytes(problem.model, is_postsolved=True), CHECK_BYTES),
        )
        needs = layout.needs(PASSES) + model + transfer_needs(problem, options)
        entries = sum(len(node_class.W) + len(node_class.T) for node_class in tree.classes)
        planner = Planner(
            counts, lambda _: needs, SCALING_BYTES * entries, 0, options.chunk_size or LARGEST_CHUNK
        )
        self.plan = planner.plan(options.memory, options.threads)
        # Two copies of the cuts, the bases and the point, and one of the duals that are in RAM.
        copied = planner.total(
            layout.memory.node_bytes + layout.bases.node_bytes + layout.points[0].node_bytes
        )
        self.checkpoint_bytes = Records.disk_bytes(2 * copied + self.plan.resident["prices"], 0)
        groups = max(storage.groups for storage in layout.storages)
        self.reason = f"cuts for up to {groups:,} group(s) of children at a node"
        if has_integers(problem):
            self.reason += f"; branch and bound on {len(problem.classes[0].integers):,} integer column(s)"
        if options.two_stage:
            aggregate = len(problem.classes[0].columns)
            self.reason += f"; in two stages, with {aggregate:,} aggregate variables in the first"
        elif options.method != "myopic" and two_stage.is_block_separable(problem):
            self.reason += "; the recourse is block-separable, so --two-stage applies"

    @staticmethod
    def refuse_unsuited(problem: Problem, options: Options) -> None:
        curved = [node_class.name for node_class in problem.classes if len(node_class.Q)]
        if curved or len(problem.expectations):
            cause = f"a quadratic cost, as in {curved[0]!r}" if curved else "an expectation constraint"
            remedy = "--method ipm can"
            if has_integers(problem):
                remedy += f", but only with --relax, since the model has {describe_integers(problem)}"
            raise InputError(f"the method {options.method} cannot take {cause}; {remedy}")
        if options.two_stage and not two_stage.is_block_separable(problem):
            raise InputError(
                "the recourse is not block-separable: no node between the root and the leaves has a column "
                "that its children do not see; leave out --two-stage"
            )

    def open(self, scaling: Scaling, environment: Environment, new_executor: NewExecutor) -> DecompositionRun:
        """`scaling` is the tree's, even if the tree is solved in two stages."""
        scaling = final_scaling(self.problem, scaling)
        # Only the pass that calls HiGHS polls: the others are short, and must still run after a stop.
        executor = new_executor(
            replace(environment, poll=lambda: None), partial(Program, self.problem, self.plan)
        )
        return DecompositionRun(executor, ScaledData(self._layout, scaling), self._options, environment.poll)
