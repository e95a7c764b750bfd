"""Nested decomposition, pass by pass, with its two bounds."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ooc_solver.decomposition.data import Data
from ooc_solver.decomposition.passes import Cutting, Reset
from ooc_solver.decomposition.recourse import Outcome
from ooc_solver.decomposition.recovery import Pricing, Replay
from ooc_solver.decomposition.simplex import DualSimplex, Simplex
from ooc_solver.runtime.sweep import Totals
from ooc_solver.runtime.visit import Pass

FIRST_REACH, REACH_FACTOR, MOST_REACH = 1e2, 1e2, 1e8  # of the artificial box, in scaled units
MOST_PARTIAL_PASSES = 30  # between two over the whole tree


@dataclass
class Standing:
    """Where the method is. The bounds are those of the scaled minimisation, without its constant."""

    constant: float = 0.0
    passes: int = 0
    upper: float | None = None
    point: int = 0  # which of `Layout.points` has that cost
    lower: float | None = None
    proof: int = 0  # the pass whose prices give that bound
    reach: float = FIRST_REACH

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
class Nested:
    data: Data
    sweep: Callable[[Pass], Totals]
    poll: Callable[[], None]
    method: str
    order: str
    patience: int

    def start(self) -> Standing:
        return Standing(constant=self.sweep(Reset(self.data))["constant"])

    def rounds(self, standing: Standing) -> Iterator[Round]:
        simplex, depth = (
            DualSimplex() if self.method == "dantzig-wolfe" else Simplex(),
            self.data.layout.depth,
        )
        while True:
            done, span = Round(), 1
            # The span of stages widens while it has no new cuts, and goes back to two stages when it has.
            for _ in range(MOST_PARTIAL_PASSES if standing.passes and self.order != "fast" else 0):
                if span >= depth or done.is_suspect:
                    break
                stages = (0, span) if self.order == "backward-first" else (depth - span, depth)
                span = 1 if self._cut(simplex, standing, done, *stages)["cuts"] else span + 1
            totals = self._cut(simplex, standing, done, 0, depth)
            if not totals["cuts"] and totals["boxed"]:
                standing.reach *= REACH_FACTOR
                done.is_suspect |= standing.reach > MOST_REACH
            done.is_stuck = not totals["cuts"] and not totals["boxed"]
            yield done

    def _cut(self, simplex: Simplex, standing: Standing, done: Round, top: int, bottom: int) -> Totals:
        layout, spare = self.data.layout, 1 - standing.point
        forgets = self.method == "myopic" and math.isfinite(standing.difference)
        vectors, rules = (layout.points[spare], layout.prices(standing.passes)), (self.patience, forgets)
        totals = self.sweep(
            Cutting(self.data, simplex, *vectors, top, bottom, standing.reach, *rules, self.poll)
        )
        # Of two equal bounds the later is kept: its point and its prices belong together.
        if not totals["unmet"] and (standing.upper is None or totals["cost"] <= standing.upper):
            standing.upper, standing.point = totals["cost"], spare
        if totals["root"] == Outcome.BOUNDED and (
            standing.lower is None or totals["bound"] >= standing.lower
        ):
            standing.lower, standing.proof = float(totals["bound"]), standing.passes
        standing.passes += 1
        done.cuts, done.solves = done.cuts + int(totals["cuts"]), done.solves + int(totals["solves"])
        done.is_suspect |= totals["root"] == Outcome.INFEASIBLE
        return totals

    def recover_duals(self, standing: Standing) -> None:
        for number in range(standing.proof, -1, -1):
            replay = Replay(self.data, self.data.layout.prices(number), is_last=number == standing.proof)
            if not self.sweep(replay)["owed"]:
                break
        self.sweep(Pricing(self.data))
