"""Nested decomposition, pass by pass, with its two bounds."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ooc_solver.decomposition.data import ScaledData
from ooc_solver.decomposition.passes import GenerateCuts, ResetCuts
from ooc_solver.decomposition.recourse import Outcome
from ooc_solver.decomposition.recovery import ReducedCosts, ReplayDuals
from ooc_solver.decomposition.simplex import DualSimplex, Simplex
from ooc_solver.runtime.sweep import Totals
from ooc_solver.runtime.visit import Pass

FIRST_REACH, REACH_FACTOR, MOST_REACH = 1e2, 1e2, 1e8  # of the artificial box, in scaled units
MOST_PARTIAL_PASSES = 30  # between two over the whole tree


@dataclass
class DecompositionState:
    """The bounds are those of the scaled minimisation, without its constant. Checkpoints store this."""

    constant: float = 0.0
    passes: int = 0
    upper: float | None = None
    point: int = 0  # which of `CutLayout.points` has that cost
    lower: float | None = None
    proof: int = 0  # the pass whose duals give that bound
    reach: float = FIRST_REACH  # the size of the artificial box that bounds an unbounded node

    @property
    def difference(self) -> float:
        return math.inf if self.upper is None or self.lower is None else self.upper - self.lower


@dataclass
class Round:
    """The passes up to and including one over the whole tree."""

    cuts: int = 0
    solves: int = 0
    is_stuck: bool = False  # another round would be the same
    is_suspect: bool = False  # the model seems infeasible or unbounded


@dataclass(frozen=True)
class NestedDecomposition:
    data: ScaledData
    sweep: Callable[[Pass], Totals]
    poll: Callable[[], None]
    method: str
    order: str
    cut_age: int

    def start(self) -> DecompositionState:
        return DecompositionState(constant=self.sweep(ResetCuts(self.data))["constant"])

    def rounds(self, state: DecompositionState) -> Iterator[Round]:
        simplex, depth = (
            DualSimplex() if self.method == "dantzig-wolfe" else Simplex(),
            self.data.layout.depth,
        )
        while True:
            done, span = Round(), 1
            # The span of stages widens while it has no new cuts, and goes back to two stages when it has.
            for _ in range(MOST_PARTIAL_PASSES if state.passes and self.order != "fast" else 0):
                if span >= depth or done.is_suspect:
                    break
                stages = (0, span) if self.order == "backward-first" else (depth - span, depth)
                span = 1 if self._cut(simplex, state, done, *stages)["cuts"] else span + 1
            totals = self._cut(simplex, state, done, 0, depth)
            if not totals["cuts"] and totals["boxed"]:
                state.reach *= REACH_FACTOR
                done.is_suspect |= state.reach > MOST_REACH
            done.is_stuck = not totals["cuts"] and not totals["boxed"]
            yield done

    def _cut(self, simplex: Simplex, state: DecompositionState, done: Round, top: int, bottom: int) -> Totals:
        layout, spare = self.data.layout, 1 - state.point
        forgets = self.method == "myopic" and math.isfinite(state.difference)
        point, duals = layout.points[spare], layout.pass_duals(state.passes)
        totals = self.sweep(
            GenerateCuts(
                self.data, simplex, point, duals, top, bottom, state.reach, self.cut_age, forgets, self.poll
            )
        )
        # Of two equal bounds the later is kept: its point and its duals belong together.
        if not totals["unmet"] and (state.upper is None or totals["cost"] <= state.upper):
            state.upper, state.point = totals["cost"], spare
        if totals["root"] == Outcome.BOUNDED and (state.lower is None or totals["bound"] >= state.lower):
            state.lower, state.proof = float(totals["bound"]), state.passes
        state.passes += 1
        done.cuts, done.solves = done.cuts + int(totals["cuts"]), done.solves + int(totals["solves"])
        done.is_suspect |= totals["root"] == Outcome.INFEASIBLE
        return totals

    def recover_duals(self, state: DecompositionState) -> None:
        for number in range(state.proof, -1, -1):
            replay = ReplayDuals(
                self.data, self.data.layout.pass_duals(number), is_last=number == state.proof
            )
            if not self.sweep(replay)["owed"]:
                break
        self.sweep(ReducedCosts(self.data))
