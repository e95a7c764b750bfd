"""A decomposition's rounds of cuts, as the solve loop takes them."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from ooc_solver.decomposition.data import ScaledData
from ooc_solver.decomposition.integer_search import IntegerSearch, IntegerState
from ooc_solver.decomposition.loop import DecompositionState, NestedDecomposition, Round
from ooc_solver.decomposition.mip import BranchAndBound
from ooc_solver.decomposition.passes import CopyVector
from ooc_solver.decomposition.recourse import SubproblemError
from ooc_solver.decomposition.recovery import RecoveredSolution
from ooc_solver.errors import InputError
from ooc_solver.method import AFRESH, TRUSTED_ERROR, Evaluation, SavedSnapshot, Snapshot, Status, Step
from ooc_solver.options import NAMED_CUTS, Options
from ooc_solver.results import check, verification
from ooc_solver.runtime import machine
from ooc_solver.runtime.executor import Executor, Program
from ooc_solver.runtime.log import BoundsRecord
from ooc_solver.runtime.sweep import Scheduler
from ooc_solver.runtime.workspace import Vector

KEPT_POINT = 2  # of `CutLayout.points`; the passes write only the other two


class DecompositionRun:
    """A `method.Run`. Its candidates are copies of the state: the best point, with the best bound's duals."""

    def __init__(
        self, executor: Executor[Program], data: ScaledData, options: Options, poll: Callable[[], None]
    ):
        self.executor, self._data, self._layout, self._options = executor, data, data.layout, options
        model, workers = data.problem.model, executor.program.plan.threads
        scheduler = Scheduler(
            verification.chunks(model), workers, check.message_bytes(model), verification.CHUNK_BYTES
        )
        self.scheduler = executor.enter_context(closing(scheduler))
        self._nested = NestedDecomposition(
            data, executor.run, poll, options.method, options.order, options.cut_age
        )
        self._settings = {
            "method": options.method,
            "cuts": options.most_groups,
            "two_stage": options.two_stage,
        }
        self._new_state = IntegerState if len(data.integers) else DecompositionState
        self._state = self._copy = self._new_state()
        self._has_new_round = False  # and no pass has been left half done
        self._saved_passes = 0

    def iterate(self, saved: SavedSnapshot | None) -> Iterator[Step]:
        self._state = state = self._new_state(self._nested.reset()) if saved is None else self._restore(saved)
        yield Step(is_iteration=False)
        rounds = self._rounds(state)
        while True:
            self._has_new_round, before = False, state.difference
            try:
                done = next(rounds)
            except SubproblemError:
                yield self._stalled(Step(is_iteration=False))
                return
            self._has_new_round = True
            yield self._step(done, before)

    def _rounds(self, state: DecompositionState) -> Iterator[Round]:
        if not isinstance(state, IntegerState):
            return self._nested.rounds(state)
        # The search may use whatever the plan leaves of the budget.
        room = self._layout.search_bytes + self._options.memory - self.executor.program.plan.projected_bytes
        search = BranchAndBound(self._data.integers, self._data.integer_scales, room, self._nested.poll)
        return IntegerSearch(self._nested, search, self._options.tol).rounds(state)

    def _step(self, done: Round, last_difference: float) -> Step:
        state, scale = self._state, self._data.objective_scale
        upper = math.inf if state.upper is None else state.upper + state.constant
        lower = -math.inf if state.bound is None else state.bound + state.constant
        # The gaps leave out the constant, with what presolve has added to it.
        size = abs(state.upper or 0.0)
        gap = abs(scale) * state.difference / (1 + abs(scale) * size)
        is_trusted = state.difference / (1 + size) <= max(self._options.tol, TRUSTED_ERROR)
        bounds: dict[str, Any] = {
            "objective": scale * upper,
            "dual_objective": scale * lower,
            "gap": abs(gap),
        }
        step = Step(self.best, record=partial(BoundsRecord, **bounds, cuts=done.cuts, solves=done.solves))
        if done.is_short_of_memory:
            self.executor.environment.log.note(
                "The branch and bound was cut short; more --memory would help."
            )
        if done.is_infeasible:
            return step._replace(ending=Status.INFEASIBLE, is_last=True)
        if done.is_suspect:
            return self._stalled(step)._replace(is_suspicious=True)
        if self._options.method == "myopic":
            is_closed = is_trusted and (gap <= self._options.tol or done.is_stuck)
            if is_closed or (math.isfinite(last_difference) and state.difference >= last_difference):
                return step._replace(ending=Status.FEASIBLE, is_last=True)
        elif is_trusted:  # the last point is worth a check whatever its gap
            step = step._replace(error=0.0 if done.is_stuck else gap)
        return self._stalled(step) if done.is_stuck else step

    def _stalled(self, step: Step) -> Step:
        lacks_a_bound = not math.isfinite(self._state.difference)
        return step._replace(ending=Status.STALLED, is_last=True, is_suspicious=lacks_a_bound)

    @property
    def best(self) -> DecompositionState | None:
        if self._copy != self._state:
            self._copy = replace(self._state)
        return None if self._copy.upper is None else self._copy

    def keep(self, candidate: DecompositionState) -> DecompositionState:
        """The duals of a pass never change, so only the point is copied."""
        points = self._layout.points
        self.executor.run(CopyVector(self.executor.reader(points[candidate.point]), points[KEPT_POINT]))
        return replace(candidate, point=KEPT_POINT)

    def evaluate(self, candidate: DecompositionState) -> Evaluation:
        executor, problem, duals = self.executor, self._data.problem, None
        if candidate.lower is not None:
            self._nested.recover_duals(candidate)
            duals = executor.reader(self._layout.duals)
        point = executor.reader(self._layout.points[candidate.point])
        solution = problem.to_model(RecoveredSolution(self._data, point, duals))
        machine.trim_heap()
        progress = partial(executor.environment.log.progress, "check")
        found = check.check(problem.model, solution, self.scheduler, progress)
        if isinstance(candidate, IntegerState):
            found = self._with_bound(found, candidate)
        elif duals is None:
            found = replace(found, net_dual_objective=math.nan)
        return Evaluation(solution, found, is_on_disk=executor.program.plan.scratch_bytes > 0)

    def _with_bound(self, found: check.Check, state: IntegerState) -> check.Check:
        """The check's dual objective holds only at the incumbent, so the search's bound takes its place."""
        if state.upper is None or state.bound is None:
            return replace(found, net_dual_objective=math.nan)
        scale = self._data.objective_scale
        gap = abs(scale * (state.upper - state.bound))
        if gap <= self._options.tol * (1 + abs(found.net_objective)):  # then both gaps must be closed
            gap = max(gap, found.absolute_gap)
        return replace(found, net_dual_objective=found.net_objective - math.copysign(gap, scale))

    def _changing_vectors(self, state: DecompositionState) -> list[Vector]:
        point = [] if state.upper is None else [self._layout.points[state.point]]
        return [self._layout.memory, self._layout.bases, *point]

    @property
    def copy_bytes(self) -> int:
        return 8 * int(self.executor.workspace.records(self._layout.memory).lengths.sum())

    def snapshot(self, name: str, is_final: bool) -> Snapshot | None:
        """Cuts change in place, so only the end of a round will do. The duals of a pass are saved once."""
        if not self._has_new_round:
            return None
        state, records = self._state, self.executor.workspace.records
        new_duals = map(self._layout.pass_duals, range(self._saved_passes, state.passes))
        parts = {vector.name: records(vector) for vector in new_duals}
        parts |= {f"{name}/{vector.name}": records(vector) for vector in self._changing_vectors(state)}
        self._has_new_round, self._saved_passes = False, state.passes
        return Snapshot(
            name, parts, {"decomposition": {"settings": self._settings, "standing": asdict(state)}}
        )

    def _restore(self, saved: SavedSnapshot) -> DecompositionState:
        stored = saved.state["decomposition"]
        if (settings := stored["settings"]) != self._settings:
            cuts = "multi" if settings["cuts"] == NAMED_CUTS["multi"] else settings["cuts"]
            flags = f"--cuts {cuts}{' and ' if settings['two_stage'] else ', without '}--two-stage"
            raise InputError(f"the checkpoint can only be resumed with {flags}; {AFRESH}")
        state = self._new_state(**stored["standing"])
        for vector in self._changing_vectors(state):
            self.executor.run(CopyVector(saved.reader(vector, f"{saved.name}/{vector.name}"), vector))
        for vector in map(self._layout.pass_duals, range(state.passes)):
            self.executor.run(CopyVector(saved.reader(vector, vector.name), vector))
        return state
