"""Mehrotra's predictor-corrector method, with Gondzio's centrality correctors."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ooc_solver.ipm import centring, step_length
from ooc_solver.ipm.barrier import StepLengths, Target
from ooc_solver.ipm.correctors import Trial
from ooc_solver.ipm.direction import Direction
from ooc_solver.ipm.newton import Newton
from ooc_solver.ipm.point import Point
from ooc_solver.kkt.system import Statistics

LONG_STEP = 0.5  # needs no centrality corrector
LEAST_GAIN = 1.01  # in the sum of the step lengths, for a corrector to be kept


class Iteration(NamedTuple):
    """A point, and how the step to it was made."""

    point: Point
    lengths: StepLengths = StepLengths(0.0, 0.0)
    correctors: int = 0
    system: Statistics = Statistics()
    backend: Mapping[str, Any] = {}  # its own statistics


def iterate(newton: Newton, point: Point) -> Iterator[Iteration]:
    """The points after this one, without end: the caller judges them."""
    while True:
        # After a jam, a lower mu would only lose more pivots.
        holds_mu = newton.system.has_jammed and centring.is_gap_ahead(point, newton.tol)
        direction, correctors = _search_direction(newton, point, holds_mu)
        while newton.system.rejects(direction):
            newton.refactor()
            direction, correctors = _search_direction(newton, point, holds_mu)
        may_clip = not newton.system.is_inexact  # PCG's work grows fast as the point leaves the central path
        lengths = step_length.choose(direction, point, newton.is_quadratic, may_clip)
        if holds_mu:
            lengths = lengths._replace(rho_offset=lengths.dual)
        statistics = newton.system.advance(direction, lengths.primal, lengths.dual, holds_mu)
        point = newton.start_again(lengths) or newton.step(direction, lengths)
        if holds_mu:
            newton.tol = centring.tol_after_hold(point, newton.tol)
        yield Iteration(point, lengths, correctors, statistics, newton.system.backend.take_statistics())


def _search_direction(newton: Newton, point: Point, holds_mu: bool = False) -> tuple[Direction, int]:
    """With the number of centrality correctors in it."""
    direction, correctors = newton.correct(_target(newton, point, holds_mu)), 0
    steps = step_length.ratio_test(direction.longest_steps, newton.is_quadratic)
    while correctors < newton.most_correctors and (centred := _centred(newton, direction, *steps)):
        (direction, steps), correctors = centred, correctors + 1
    return newton.refine(newton.measured(direction) if correctors else direction), correctors


def _target(newton: Newton, point: Point, holds_mu: bool) -> Target:
    """From the predictor."""
    floor = centring.floor(point, newton.basic_share)
    affine = newton.predict(floor)
    steps = step_length.ratio_test(affine.longest_steps, newton.is_quadratic)
    change = affine.complementarity_change(*steps)
    sigma = centring.sigma(point, newton.basic_share, min(steps), change)
    return Target(max(sigma, 1.0) if holds_mu else sigma, floor)


def _centred(
    newton: Newton, direction: Direction, primal: float, dual: float
) -> tuple[Direction, tuple[float, float]] | None:
    """The direction with one more centrality corrector, and its step lengths, if those are longer."""
    if min(primal, dual) > LONG_STEP:
        return None
    trial = Trial(min(1.0, 1.5 * primal + 0.3), min(1.0, 1.5 * dual + 0.3), direction.target)
    steps = {
        weight: step_length.ratio_test(longest, newton.is_quadratic)
        for weight, longest in newton.try_corrector(direction, trial).items()
    }
    weight = max(steps, key=lambda weight: sum(steps[weight]))
    if sum(steps[weight]) < LEAST_GAIN * (primal + dual):
        return None
    return newton.add_corrector(direction, weight), steps[weight]
