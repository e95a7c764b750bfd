"""Benders decomposition for a root with integer columns.

The relaxation comes first, for its cuts. Then the root's mixed-integer master gives a bound and a trial:
whole values that stay fixed during linear rounds, until they are solved or cannot beat the incumbent.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.decomposition.integer_master import ChooseIntegers
from ooc_solver.decomposition.loop import MOST_REACH, DecompositionState, NestedDecomposition, Round
from ooc_solver.decomposition.mip import BranchAndBound, MipSolution
from ooc_solver.decomposition.recourse import Outcome
from ooc_solver.decomposition.simplex import Simplex
from ooc_solver.method import TRUSTED_ERROR
from ooc_solver.runtime.sweep import Totals

RELAXED_GAP = 1e-4  # relative; the relaxation's last digits give the master little
PROBE_EVERY, PROBE_NODES = 10, 100  # rounds of the relaxation, and nodes of a quick search between them
MASTER_SHARE = 0.1  # of the present gap, which a master may leave open


@dataclass
class IntegerState(DecompositionState):
    """`upper`, `point`, `lower` and `proof` are those of the tree with its integers fixed at `incumbent`."""

    incumbent: list[float] | None = None
    best_bound: float | None = None  # over all whole values
    trial: list[float] | None = None  # None during the relaxation
    trial_lower: float | None = None
    trial_proof: int = 0
    relaxed_upper: float | None = None
    rounds: int = 0
    aggregates: int = 0
    precision: float = 0.5  # the share of the tolerance to aim at

    @property
    def bound(self) -> float | None:
        return self.best_bound

    @property
    def difference(self) -> float:
        """The duals at the incumbent must prove their part too."""
        if self.upper is None or self.best_bound is None:
            return math.inf
        return max(abs(self.upper - self.best_bound), super().difference)

    @property
    def fixed(self) -> Floats | None:
        return None if self.trial is None else np.array(self.trial)

    def record(self, totals: Totals, point: int) -> None:
        cost = math.inf if totals["unmet"] else totals["cost"]
        bound = float(totals["bound"]) if totals["root"] == Outcome.BOUNDED else None
        if self.trial is None:
            self.raise_bound(bound)
            if cost < (math.inf if self.relaxed_upper is None else self.relaxed_upper):
                self.relaxed_upper = cost
            return
        if bound is not None and (self.trial_lower is None or bound >= self.trial_lower):
            self.trial_lower, self.trial_proof = bound, self.passes
        upper = math.inf if self.upper is None else self.upper
        if cost < upper or (cost == upper and self.trial == self.incumbent):
            self.upper, self.point, self.incumbent = cost, point, self.trial
        if self.trial == self.incumbent:
            self.lower, self.proof = self.trial_lower, self.trial_proof

    def raise_bound(self, bound: float | None) -> None:
        if bound is not None and bound > (-math.inf if self.best_bound is None else self.best_bound):
            self.best_bound = bound

    def begin(self, trial: list[float] | None) -> None:
        self.trial = trial
        self.trial_lower, self.trial_proof = (
            (self.lower, self.proof) if trial == self.incumbent else (None, 0)
        )


@dataclass(frozen=True)
class IntegerSearch:
    nested: NestedDecomposition
    search: BranchAndBound
    tol: float

    def rounds(self, state: IntegerState) -> Iterator[Round]:
        simplex = Simplex()
        while True:
            if state.difference <= self._allowed(state):  # the solve goes on, so it wants a smaller gap
                state.precision /= 10
            done = self._relax(simplex, state) if state.trial is None else self._try(simplex, state)
            state.rounds += 1
            yield done

    def _allowed(self, state: IntegerState) -> float:
        """The difference of the bounds that meets the tolerance, in the model's units and in scaled ones."""
        size, unit = abs(state.upper or state.best_bound or 0.0), 1 / abs(self.nested.data.objective_scale)
        return state.precision * min(self.tol * (unit + size), max(self.tol, TRUSTED_ERROR) * (1 + size))

    def _relax(self, simplex: Simplex, state: IntegerState) -> Round:
        probe = self._probe(simplex, state) if state.rounds % PROBE_EVERY == 0 else Round()
        done = self.nested.round(simplex, state)
        done.cuts, done.solves = done.cuts + probe.cuts, done.solves + probe.solves
        upper, bound = state.relaxed_upper, state.best_bound
        if done.is_suspect or bound is None:
            return done
        if done.is_stuck or (upper is not None and upper - bound <= RELAXED_GAP * (1 + abs(upper))):
            done.is_stuck = False
            self._choose(state, done)
        return done

    def _probe(self, simplex: Simplex, state: IntegerState) -> Round:
        """One round at quickly chosen whole values, so that a solve which is stopped early has a point."""
        found = self._master(state, None, MASTER_SHARE * abs(state.best_bound or 1.0), PROBE_NODES)
        if found.whole is None:
            return Round()
        state.begin(found.whole.tolist())
        done = self.nested.round(simplex, state)
        state.begin(None)
        return done

    def _try(self, simplex: Simplex, state: IntegerState) -> Round:
        before = state.trial, state.upper, state.lower, state.best_bound
        done = self.nested.round(simplex, state)
        if state.reach > MOST_REACH:
            return done
        is_infeasible, done.is_suspect = done.is_suspect, False  # only these whole values are
        upper, lower = state.upper, state.trial_lower
        is_settled = upper is not None and lower is not None and upper - lower <= self._allowed(state) / 2
        if is_infeasible or is_settled or done.is_stuck:
            done.is_stuck = False
            self._choose(state, done)
            done.is_stuck |= not done.cuts and before == (
                state.trial,
                state.upper,
                state.lower,
                state.best_bound,
            )
        return done

    def _choose(self, state: IntegerState, done: Round) -> None:
        """The next trial: whole values that promise a lower cost, or else the incumbent."""
        assert state.best_bound is not None
        upper, least = math.inf if state.upper is None else state.upper, self._allowed(state) / 4
        gap = max(least, MASTER_SHARE * min(upper - state.best_bound, 1 + abs(state.best_bound)))
        found = self._master(state, state.aggregates, gap)
        state.aggregates += 1
        if found.objective >= upper - 3 * least and found.bound < upper - 4 * least and gap > least:
            found = self._master(state, None, least)
        done.is_short_of_memory = found.is_short_of_memory
        if found.whole is None:
            done.is_infeasible = found.bound == math.inf and state.incumbent is None
            done.is_stuck = True
            return
        state.raise_bound(found.bound)
        state.begin(found.whole.tolist() if found.objective < upper - 3 * least else state.incumbent)

    def _master(
        self, state: IntegerState, aggregate: int | None, gap: float, most_nodes: int | None = None
    ) -> MipSolution:
        start = None if state.incumbent is None else np.array(state.incumbent)
        work = ChooseIntegers(self.nested.data, self.search, aggregate, gap, start, most_nodes)
        self.nested.sweep(work)
        return work.found
