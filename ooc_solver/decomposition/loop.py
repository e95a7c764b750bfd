"""Nested decomposition, pass by pass, with its two bounds."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ooc_solver.arrays import Floats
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

    @property
    def bound(self) -> float | None:
        """On the optimum."""
        return self.lower

    @property
    def fixed(self) -> Floats | None:
        """The values that the root's integer columns are held at."""
        return None

    def record(self, totals: Totals, point: int) -> None:
        """Take the bounds of a pass. Of two equal ones the later is kept: its point and duals go together."""
        if not totals["unmet"] and (self.upper is None or totals["cost"] <= self.upper):
            self.upper, self.point = totals["cost"], point
        if totals["root"] == Outcome.BOUNDED and (self.lower is None or totals["bound"] >= self.lower):
            self.lower, self.proof = float(totals["bound"]), self.passes


@dataclass
class Round:
    """The passes up to and including one over the whole tree."""

    cuts: int = 0
    solves: int = 0
    is_stuck: bool = False  # another round would be the same
    is_suspect: bool = False  # the model seems infeasible or unbounded
    is_infeasible: bool = False  # the relaxation is not, but no whole values will do
    is_short_of_memory: bool = False  # a branch and bound was cut short


@dataclass(frozen=True)
class NestedDecomposition:
    data: ScaledData
    sweep: Callable[[Pass], Totals]
    poll: Callable[[], None]
    method: str
    order: str
    cut_age: int

    def reset(self) -> float:
        """Gives the objective's constant."""
        return self.sweep(ResetCuts(self.data))["constant"]

    def rounds(self, state: DecompositionState) -> Iterator[Round]:
        simplex = DualSimplex() if self.method == "dantzig-wolfe" else Simplex()
        while True:
            yield self.round(simplex, state)

    def round(self, simplex: Simplex, state: DecompositionState) -> Round:
        done, span, depth = Round(), 1, self.data.layout.depth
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
        return done

    def _cut(self, simplex: Simplex, state: DecompositionState, done: Round, top: int, bottom: int) -> Totals:
        layout, spare = self.data.layout, 1 - state.point
        forgets = self.method == "myopic" and math.isfinite(state.difference)
        point, duals = layout.points[spare], layout.pass_duals(state.passes)
        settings = state.reach, self.cut_age, forgets, self.poll, state.fixed
        totals = self.sweep(GenerateCuts(self.data, simplex, point, duals, top, bottom, *settings))
        state.record(totals, spare)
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
