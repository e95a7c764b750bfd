"""When PCG has done enough."""

from typing import NamedTuple

from ooc_solver.kkt.backend import Progress

ENERGY_SHARE = 1e-3  # of the complementarity
RESIDUAL_SHARE = 0.1  # of the primal residual or the relative gap


class Convergence(NamedTuple):
    """Of one solve. The energy r' M^-1 r estimates the square of the error, in the norm of the barrier."""

    energy: float
    first_energy: float
    largest_residual: float  # the largest difference between a state and a copy


class Adaptive:
    """Leave an error that is small beside what the interior-point method has yet to remove."""

    def advance(self, progress: Progress) -> None:
        self._energy = ENERGY_SHARE * progress.complementarity
        self._residual = RESIDUAL_SHARE * max(progress.primal_residual, min(progress.gap, 0.1))

    def is_met(self, state: Convergence) -> bool:
        return state.energy <= self._energy and state.largest_residual <= self._residual


class Scheduled:
    """The paper's: a relative residual, which each iteration multiplies by `factor`, down to `least`."""

    def __init__(self, first: float, factor: float, least: float) -> None:
        self._factor, self._least = factor, least
        self._coming = [first, first]  # the starting point takes a solve of its own

    def advance(self, progress: Progress) -> None:
        self._tolerance, following = self._coming
        self._coming = [following, max(self._factor * following, self._least)]

    def is_met(self, state: Convergence) -> bool:
        return state.energy <= self._tolerance**2 * state.first_energy
