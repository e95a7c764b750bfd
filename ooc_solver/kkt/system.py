"""The one owner of the Newton system: it sets the regularisation, refines, and says when to factor again."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

from ooc_solver.kkt.backend import Backend, Progress, RunPass, Solved, TreeMatrix, Weights
from ooc_solver.kkt.refinement import Gmres, RefinementVectors
from ooc_solver.kkt.regularisation import Errors, Regularisation, Schedule
from ooc_solver.runtime.sweep import Totals
from ooc_solver.runtime.visit import Pass
from ooc_solver.runtime.workspace import Vector

# The error that a step may leave, on the scale of the residuals.
RESIDUAL_SHARE = 0.1  # of the residual itself
GAP_SHARE, LARGEST_HARMLESS = 1e-3, 1e-9  # or this share of the relative gap, whatever the residual
COST_SHARE = 0.1  # as long as it could move the objectives by no more than this share of their gap
ROUNDING = 1e-15  # refinement gets no further
REFINEMENT_MARGIN = 0.3  # GMRES sees a sum of squares, and not the largest error
NOISE = 1e-13  # an error below this is no reason to factor again, or to lower delta
FAILURE = 5.0  # times the allowed error
MOST_REFACTORISATIONS = 2  # at one point
CLOSED_GAP, SHORT_STEP, JAMMED_RHO = 1e-7, 0.2, 1e-8
LAGGING_RHO = 3e-10
HELD_FALL = 3.0  # the most by which rho falls in an iteration while mu is held


class SolutionErrors(NamedTuple):
    """What was measured of one solution of the system."""

    errors: Errors  # in the true system
    unit_errors: Errors  # what a rho and a delta of one would leave
    scales: Errors  # the largest of the sizes that the errors were divided by


class Measured(Protocol):
    @property
    def accuracy(self) -> SolutionErrors: ...


Solution = TypeVar("Solution", bound=Measured)


class Statistics(NamedTuple):
    """Since the last point."""

    primal_regularisation: float = 0.0
    dual_regularisation: float = 0.0
    replaced_pivots: int = 0
    refactorisations: int = 0
    refinements: int = 0


class NewtonSystem:
    """The caller's passes form the matrix and the right-hand sides, and call `backend` on them."""

    def __init__(self, run: RunPass, backend: Backend, vectors: RefinementVectors) -> None:
        self._run, self.backend, self._vectors = run, backend, vectors
        self.schedule = Schedule()
        self._refactorisations = self._refinements = 0
        self.is_inexact = False  # some solve at this point was
        self.has_jammed = False  # at any point so far, through lost pivots

    @property
    def regularisation(self) -> Regularisation:
        return self.schedule.current

    def factored(self, matrix: TreeMatrix, totals: Totals, progress: Progress) -> None:
        """After the pass that factored a matrix and eliminated slot 0."""
        self._matrix, self._progress = matrix, progress
        self._eliminated = Totals(arrays=dict(totals.arrays))
        self._replaced_pivots = int(totals["replaced_pivots"])
        self._is_complete = self.is_inexact = False
        self._accepted_error = 0.0

    def run(self, work: Pass) -> Totals:
        """Any other pass that calls the backend."""
        self._complete()
        totals = self._run(work)
        self._eliminated.arrays |= totals.arrays
        return totals

    def solve(self, weights: Weights) -> Solved:
        self._complete()
        solved = self.backend.solve(self._run, weights, self._eliminated)
        self._accepted_error = solved.accepted_error
        self.is_inexact |= solved.is_inexact
        return solved

    def _complete(self) -> None:
        """Not before it is needed, since the last point's system is never solved."""
        if not self._is_complete:
            self.backend.complete(self._run, self._matrix, self._progress)
            self._is_complete = True

    @property
    def gmres(self) -> Gmres:
        self._complete()
        solve = partial(self.backend.solve, self._run, eliminated=self._eliminated)
        return Gmres(self.run, solve, self.backend, self._matrix, self._vectors)

    def refine(self, solution: Solution, measure: Callable[[Sequence[Vector]], Solution]) -> Solution:
        """The solution's residual is stored. `measure` adds corrections, and stores the new residual."""
        corrections = self._vectors.corrections
        for count, correction in enumerate(corrections, 1):
            excess = self._excess(solution)
            if not 1 < excess < math.inf:
                break
            allowed, scales = self._tolerated(), solution.accuracy.scales
            norm = allowed.rows * scales.rows, allowed.columns * scales.columns
            self._refinements += self.gmres.correct(correction, norm, wanted=REFINEMENT_MARGIN / excess)
            refined = measure(corrections[:count])
            if self._excess(refined) >= excess:
                break
            solution = refined
        return solution

    def rejects(self, solution: Measured) -> bool:
        """Whether rounding or bad pivots have spoilt a refined solution. If so, the caller factors again."""
        errors, unit_errors, _ = solution.accuracy
        allowed, (rho, delta, _) = self._tolerated(), self.regularisation
        stronger = self.schedule.after_failure(
            in_rows=_fails(errors.rows, allowed.rows, delta * unit_errors.rows),
            in_columns=_fails(errors.columns, allowed.columns, rho * unit_errors.columns),
        )
        if stronger.current == self.regularisation or self._refactorisations == MOST_REFACTORISATIONS:
            return False
        self.schedule = stronger
        self._refactorisations += 1
        return True

    def advance(
        self, solution: Measured, primal_step: float, dual_step: float, holds_mu: bool = False
    ) -> Statistics:
        """Leave this point along a solution, and set the next point's regularisation."""
        rho, delta, _ = self.regularisation
        statistics = Statistics(rho, delta, self._replaced_pivots, self._refactorisations, self._refinements)
        self._refactorisations = self._refinements = 0
        # A rho that costs more than the gap hides a far optimum, even beside a larger residual.
        rows, columns = self._allowed()
        allowed = Errors(max(rows, NOISE), min(columns, max(self._error_worth_the_gap(), ROUNDING / 10)))
        # Only the part of the solution that is taken counts: a huge one with a tiny step would grow further.
        dy, dx = solution.accuracy.unit_errors
        self.schedule = self.schedule.after_step(
            Errors(dual_step * dy, primal_step * dx), allowed, self._progress.mu
        )
        raised = self._raised_rho(statistics, max(primal_step, dual_step))
        self.has_jammed |= raised == JAMMED_RHO
        next_rho = raised or self.regularisation.primal
        if holds_mu:
            next_rho = max(next_rho, rho / HELD_FALL)
        self.schedule = self.schedule._replace(current=self.regularisation._replace(primal=next_rho))
        return statistics

    def _raised_rho(self, last: Statistics, step: float) -> float | None:
        """While the rows lag behind the gap, lost pivots cost refinements, and in the end short steps.

        A larger rho restores the pivots, and what it costs in the gap matters little. It does keep the
        dual residual at rho |dx|, so it must fall again once that is the larger residual.
        """
        progress, rho = self._progress, last.primal_regularisation
        if not progress.primal_residual > max(progress.gap, progress.dual_residual):
            return None
        if progress.gap < CLOSED_GAP and last.replaced_pivots and (step < SHORT_STEP or rho == JAMMED_RHO):
            return JAMMED_RHO
        if (last.replaced_pivots and last.refinements) or rho == LAGGING_RHO:
            return max(LAGGING_RHO, self.regularisation.primal)
        return None

    def _error_worth_the_gap(self) -> float:
        """A relative error e moves the objectives by up to about e |x| |y|."""
        return self._progress.complementarity / self._progress.size

    def _allowed(self) -> Errors:
        """The errors that hold back neither the residuals nor the gap."""
        progress = self._progress
        harmless = min(GAP_SHARE * progress.gap, LARGEST_HARMLESS, COST_SHARE * self._error_worth_the_gap())
        return Errors(
            max(RESIDUAL_SHARE * progress.primal_residual, harmless, ROUNDING),
            max(RESIDUAL_SHARE * progress.dual_residual, harmless, ROUNDING),
        )

    def _tolerated(self) -> Errors:
        """What an iterative backend chose to leave is no reason to refine."""
        allowed = self._allowed()
        return allowed._replace(rows=max(allowed.rows, self._accepted_error))

    def _excess(self, solution: Measured) -> float:
        errors, allowed = solution.accuracy.errors, self._tolerated()
        excess = max(errors.rows / allowed.rows, errors.columns / allowed.columns)
        return excess if math.isfinite(sum(errors)) else math.inf


def _fails(error: float, allowed: float, from_regularisation: float) -> bool:
    """An error that the regularisation explains would only grow with more of it."""
    return not math.isfinite(error) or error > max(FAILURE * allowed, NOISE, 2 * from_regularisation)
