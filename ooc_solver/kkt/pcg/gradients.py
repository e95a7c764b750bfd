"""Preconditioned conjugate gradients on resident vectors, and the Ritz values that come with them."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from ooc_solver.arrays import Floats
from ooc_solver.jit import kernel
from ooc_solver.kkt.pcg.links import Array, Links
from ooc_solver.kkt.pcg.tolerance import Convergence

Operator = Callable[[Array, Array], None]  # fills its second argument

MOST_STEPS = 2000


class Gradients:
    """Solves S multipliers = b, given `residual` = b - S multipliers, so a solve can go on from the last one.

    The preconditioner is the first `terms` of the series S^-1 = sum over i of (I - M^-1 S)^i M^-1.
    """

    def __init__(self, links: Links, terms: int) -> None:
        self._inner, self._terms = links.inner, terms
        self.multipliers, self.residual, self._direction, self._work = (links.on_copies() for _ in range(4))
        self._term = links.on_copies() if terms > 1 else self._work
        self._steps: list[float] = []
        self._ratios: list[float] = []

    @staticmethod
    def resident_bytes(links: Links, terms: int) -> int:
        return (4 + (terms > 1)) * links.copy_bytes

    @property
    def steps(self) -> int:
        """Of the last run."""
        return len(self._steps)

    def restart(self) -> None:
        self.multipliers.flat.fill(0)
        self.residual.flat.fill(0)

    def largest_residual(self) -> float:
        return float(max(self.residual.flat.max(initial=0), -self.residual.flat.min(initial=0)))

    def run(self, multiply: Operator, solve: Operator, is_met: Callable[[Convergence], bool]) -> None:
        """`solve` applies M^-1. Takes at least one step, if there is anything to do."""
        direction, work = self._direction, self._work
        self._steps, self._ratios, first, last = [], [], 0.0, math.inf
        direction.flat.fill(0)
        for steps in range(MOST_STEPS):
            self.precondition(multiply, solve, self.residual, work)
            energy = self._inner(self.residual, work)
            first = first or energy
            if not energy > 0 or (steps and is_met(Convergence(energy, first, self.largest_residual()))):
                return
            _update_direction(direction.flat, energy / last, work.flat)
            multiply(direction, work)
            curvature = self._inner(direction, work)
            if not 0 < curvature < math.inf:  # only rounding error is left in this direction
                return
            _advance(self.multipliers.flat, self.residual.flat, energy / curvature, direction.flat, work.flat)
            self._steps.append(energy / curvature)
            self._ratios.append(energy / last)
            last = energy

    def precondition(self, multiply: Operator, solve: Operator, residuals: Array, out: Array) -> None:
        """With more than one term, `solve` must work in place."""
        solve(residuals, out)
        term = self._term
        for _ in range(1, self._terms):
            multiply(out, term)
            np.subtract(residuals.flat, term.flat, out=term.flat)
            solve(term, term)
            out.flat += term.flat

    def radius(self) -> float:
        """From the last run, an estimate from below of the largest eigenvalue rho of I - M^-1 S.

        The coefficients of PCG give the Lanczos matrix, whose least eigenvalue tends to 1 - rho^terms.
        """
        steps, ratios = np.array(self._steps), np.array(self._ratios[1:])
        if not len(steps):
            return 0.0
        with np.errstate(all="ignore"):
            diagonal, beside = 1 / steps + np.append(0, ratios / steps[:-1]), np.sqrt(ratios) / steps[:-1]
        if not (np.isfinite(diagonal).all() and np.isfinite(beside).all()):
            return 0.0
        least = eigvalsh_tridiagonal(diagonal, beside, lapack_driver="sterf")[0]
        return float(np.clip(1 - least, 0, 1) ** (1 / self._terms))


@kernel
def _update_direction(direction: Floats, ratio: float, preconditioned: Floats) -> None:
    for i in range(len(direction)):
        direction[i] = preconditioned[i] + ratio * direction[i]


@kernel
def _advance(multipliers: Floats, residual: Floats, step: float, direction: Floats, product: Floats) -> None:
    for i in range(len(multipliers)):
        multipliers[i] += step * direction[i]
        residual[i] -= step * product[i]
