"""The operations of the interior-point method on the whole tree, each of them a pass or a few."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ooc_solver.ipm import correctors, passes, start, warm
from ooc_solver.ipm.barrier import StepLengths, Target
from ooc_solver.ipm.correctors import Trial
from ooc_solver.ipm.direction import Direction, longest_steps
from ooc_solver.ipm.passes import AFFINE_SLOT, CENTRING_SLOT, SECOND_ORDER_SLOT
from ooc_solver.ipm.point import Point
from ooc_solver.ipm.state import IterationVectors, Linearisation
from ooc_solver.kkt.backend import Backend, RunPass, Weights
from ooc_solver.kkt.expectations import Border
from ooc_solver.kkt.regularisation import Regularisation, Schedule
from ooc_solver.kkt.system import NewtonSystem
from ooc_solver.runtime.data import Data
from ooc_solver.runtime.plan import Needs
from ooc_solver.runtime.sweep import Totals
from ooc_solver.runtime.visit import Fused, Pass
from ooc_solver.runtime.workspace import Vector

# All that `Newton` runs. A fused pass is declared by its last part.
PASSES = (
    start.EliminateEstimates,
    start.Estimates,
    passes.MoveAndFactor,
    passes.Factor,
    passes.Substitute,
    passes.Predict,
    passes.Measure,
    correctors.EliminateCorrector,
    correctors.WeighCorrector,
)


def needs(vectors: IterationVectors) -> Needs:
    return vectors.needs() + Needs(passes={work: work.declare(vectors) for work in PASSES})


class AffineMeasures(NamedTuple):
    """What was measured of the affine direction."""

    totals: Totals

    @property
    def longest_steps(self) -> tuple[float, float]:
        return longest_steps(self.totals["inverse_primal_step"], self.totals["inverse_dual_step"])

    def complementarity_change(self, primal: float, dual: float) -> float:
        totals = self.totals
        return primal * totals["ds_z"] + dual * totals["s_dz"] + primal * dual * totals["ds_dz"]


class Newton:
    """Stands at one point, with its system factored.

    It overwrites no `protected` or `committed` iterate, so with the present one they must leave one free.
    """

    def __init__(
        self, run: RunPass, data: Data, backend: Backend, border: Border, vectors: IterationVectors
    ) -> None:
        self._run, self._vectors = run, vectors
        self.system = NewtonSystem(run, backend, vectors.refinement)
        self.matrix = Linearisation(data, backend, border, vectors.iterates[1], Regularisation())
        self.protected: Vector | None = None
        self.committed: Vector | None = None
        self._centre: warm.Centre | None = None  # until a step has been taken from its point
        self._addition: Pass | None = None
        self.tol = 0.0  # decides where mu may be held; zero if it must fall as far as it can
        self.most_correctors = vectors.correctors
        self.is_quadratic = any(len(standard.shape.Q) for standard in data.form.classes)
        counts, shapes = [own.count for own in data.form.problem.classes], vectors.shapes
        rows = sum(count * shape.rows for count, shape in zip(counts, shapes, strict=True))
        columns = sum(count * shape.columns for count, shape in zip(counts, shapes, strict=True))
        self.basic_share = rows / max(columns, 1)

    def start(self) -> Point:
        vectors, self.system.schedule = self._vectors, Schedule()
        self.move(start.origin, start.REGULARISATION)
        self.system.run(start.EliminateEstimates(self.matrix))
        estimates = start.Estimates(self.matrix, vectors.affine, vectors.directions[0])
        self.system.run(self._substitution({start.PRIMAL_SLOT: 1.0}, estimates.primal))
        totals = self.system.run(Fused(self._substitution({start.DUAL_SLOT: 1.0}, estimates.dual), estimates))
        return self.move(start.Shift(estimates, totals))

    def start_warm(self, has_grown: bool) -> Point | None:
        """From the values in the iterate where it stands. None if they are of no use."""
        loaded, clipped = self.matrix.iterate, self.free_iterates[0]
        totals = self._run(warm.MoveAndMeasure(replace(self.matrix, iterate=clipped), warm.Clip(loaded)))
        if (centre := warm.Centre.of(clipped, totals, has_grown)) is None:
            return None
        self.matrix = replace(self.matrix, iterate=clipped)
        return self._centred(centre)

    def start_again(self, lengths: StepLengths) -> Point | None:
        """In place of a step: a new point, if a warm start turns out to be too close to the boundary."""
        centre, self._centre = self._centre and self._centre.after(self.matrix.iterate, lengths), None
        return self._centred(centre) if centre else None

    def _centred(self, centre: warm.Centre) -> Point:
        self._centre, self.system.schedule = centre, Schedule.at(centre.mu)
        return self.move(centre)

    def move(self, move: passes.Move, regularisation: Regularisation | None = None) -> Point:
        """To a new iterate. By default its regularisation is the one that the system has chosen."""
        regularisation = regularisation or self.system.regularisation
        matrix = replace(self.matrix, iterate=self.free_iterates[0], regularisation=regularisation)
        return self._factor(passes.MoveAndFactor(matrix, move))

    @property
    def free_iterates(self) -> list[Vector]:
        """The next move takes the first."""
        taken = self.matrix.iterate, self.protected, self.committed
        return [own for own in self._vectors.iterates if own not in taken]

    def step(self, direction: Direction, lengths: StepLengths) -> Point:
        return self.move(passes.TakeStep(self.matrix, direction, lengths))

    def refactor(self) -> None:
        self._factor(passes.Factor(replace(self.matrix, regularisation=self.system.regularisation)))

    def _factor(self, work: passes.Factor) -> Point:
        totals = self._run(work)
        self.matrix = matrix = work.system
        point = Point(matrix.iterate, totals, min(1.0, 1 / matrix.data.form.scaling.objective))
        self.system.factored(matrix, totals, point.progress)
        return point

    def _substitution(self, weights: Weights, out: Vector) -> passes.Substitute:
        return passes.Substitute(self.matrix, self.system.solve(weights), out)

    def predict(self, floor: float) -> AffineMeasures:
        solved = self.system.solve({AFFINE_SLOT: 1.0})
        work = passes.Predict(self.matrix, solved, self._vectors.affine, floor)
        return AffineMeasures(self.system.run(work))

    def correct(self, target: Target) -> Direction:
        """Mehrotra's direction, after `predict`."""
        direction = Direction(self._vectors.directions[0], self._vectors.affine, target)
        weights = {AFFINE_SLOT: 1.0, SECOND_ORDER_SLOT: 1.0, CENTRING_SLOT: target.sigma}
        direction = self.measured(direction, self._substitution(weights, direction.stored))
        return replace(direction, is_explicit=self.most_correctors > 0)

    def try_corrector(self, direction: Direction, trial: Trial) -> dict[float, tuple[float, float]]:
        """Solve for a centrality corrector. Gives the longest steps for each weight that it could have."""
        corrector = self._vectors.directions[2]
        self._run_after_addition(correctors.EliminateCorrector(self.matrix, direction.stored, trial))
        weigh = correctors.WeighCorrector(self.matrix, direction.stored, trial, corrector)
        totals = self.system.run(Fused(self._substitution({correctors.SLOT: 1.0}, corrector), weigh))
        inverses = totals.array_maxima["inverse_steps"].tolist()
        return {
            weight: longest_steps(*pair) for weight, pair in zip(correctors.WEIGHTS, inverses, strict=True)
        }

    def add_corrector(self, direction: Direction, weight: float) -> Direction:
        """The one that was tried last. The sum is formed in the next pass, and has yet to be measured."""
        first, second, corrector = self._vectors.directions
        out = second if direction.stored is first else first
        self._addition = correctors.AddCorrector(out, direction.stored, weight, corrector)
        return replace(direction, stored=out, totals=Totals())

    def _run_after_addition(self, *work: Pass) -> Totals:
        addition, self._addition = self._addition, None
        return self.system.run(Fused(*filter(None, [addition]), *work))

    def refine(self, direction: Direction) -> Direction:
        def corrected(corrections: Sequence[Vector]) -> Direction:
            return self.measured(replace(direction, corrections=corrections))

        return self.system.refine(direction, corrected)

    def measured(self, direction: Direction, *first: Pass) -> Direction:
        """A pass that stores the direction may come first."""
        measure = passes.Measure(self.matrix, direction, self._vectors.refinement.residual)
        return replace(direction, totals=self._run_after_addition(*first, measure))
