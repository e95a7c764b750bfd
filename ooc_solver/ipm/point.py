"""An iterate with its measures, all of the scaled problem."""

from dataclasses import dataclass

from ooc_solver.kkt.backend import Progress
from ooc_solver.runtime.sweep import Totals
from ooc_solver.runtime.workspace import Vector

NODE_GAPS = 10  # a single node's own gap may be this many tolerances


@dataclass(frozen=True)
class Point:
    """The objectives in `totals` leave out the constant, so that it has no effect on any step.

    `floor` is the size below which an objective counts as zero.
    """

    iterate: Vector
    totals: Totals
    floor: float

    @property
    def objective(self) -> float:
        return self.totals["objective"] + self.totals["constant"]

    @property
    def dual_objective(self) -> float:
        return self.totals["dual_objective"] + self.totals["constant"]

    @property
    def mu(self) -> float:
        return self.totals["complementarity"] / max(self.totals["barriers"], 1e-300)

    @property
    def _size(self) -> float:
        return self.floor + abs(self.totals["objective"])

    @property
    def gap(self) -> float:
        """The residuals' terms can cancel the complementarity in the objectives' difference: take both."""
        difference = abs(self.totals["objective"] - self.totals["dual_objective"])
        return max(difference / self._size, self.barrier_gap)

    @property
    def gap_with_constant(self) -> float:
        """Larger than `gap` where the constant cancels digits of the objective."""
        return self.gap * self._size / (self.floor + abs(self.objective))

    @property
    def barrier_gap(self) -> float:
        return self.totals["complementarity"] / self._size

    @property
    def barrier_error(self) -> float:
        """The largest of the errors that only a lower mu removes."""
        with_constant = self.totals["complementarity"] / (self.floor + abs(self.objective))
        return max(self.barrier_gap, with_constant, self.node_gap / NODE_GAPS)

    @property
    def infeasibility_cost(self) -> float:
        """|y' rp - x' rd|: the part of the objectives' difference that is not complementarity."""
        totals = self.totals
        return abs(totals["objective"] - totals["dual_objective"] - totals["complementarity"])

    @property
    def node_gap(self) -> float:
        """The worst node's own gap, however unlikely the node."""
        return self.totals["node_complementarity"] / (1 + self._size)

    @property
    def primal_residual(self) -> float:
        return self.totals["primal_residual"]

    @property
    def dual_residual(self) -> float:
        return self.totals["dual_residual"]

    @property
    def error(self) -> float:
        return max(self.gap, self.primal_residual, self.dual_residual)

    @property
    def progress(self) -> Progress:
        complementarity = self.totals["complementarity"]
        gap = complementarity / (1 + abs(self.totals["objective"]))
        size = (1 + self.totals["largest_x"]) * (1 + self.totals["largest_y"])
        return Progress(self.primal_residual, self.dual_residual, gap, complementarity, self.mu, size)
