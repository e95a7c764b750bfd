"""A search direction: where its parts are stored, and what was measured of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ooc_solver.ipm.barrier import Target
from ooc_solver.ipm.columns import EMPTY, DirectionArrays, DirectionParts
from ooc_solver.kkt.blockwise import add_scaled
from ooc_solver.kkt.regularisation import Errors
from ooc_solver.kkt.system import SolutionErrors
from ooc_solver.linalg.solve import Reduced
from ooc_solver.runtime.sweep import Totals
from ooc_solver.runtime.visit import Nodes
from ooc_solver.runtime.workspace import Vector

_NO_CORRECTION = Reduced(EMPTY, EMPTY)


def longest_steps(inverse_primal: float, inverse_dual: float) -> tuple[float, float]:
    """To the boundary. A direction that meets none gets a long step, not an infinite one."""
    return 1 / max(inverse_primal, 1e-9), 1 / max(inverse_dual, 1e-9)


@dataclass(frozen=True)
class Direction:
    """The fields up to `totals` are those of `columns.DirectionParts`."""

    stored: Vector
    affine: Vector
    target: Target
    is_explicit: bool = False
    corrections: Sequence[Vector] = ()
    totals: Totals = field(default_factory=Totals)  # of the pass that measured it

    @property
    def longest_steps(self) -> tuple[float, float]:
        return longest_steps(self.totals["inverse_primal_step"], self.totals["inverse_dual_step"])

    @property
    def accuracy(self) -> SolutionErrors:
        totals = self.totals
        return SolutionErrors(
            errors=Errors(totals["row_error"], totals["column_error"]),
            unit_errors=Errors(totals["relative_dy"], totals["relative_dx"]),
            scales=Errors(totals["primal_scale"], totals["dual_scale"]),
        )

    def parts(self, nodes: Nodes) -> DirectionParts:
        first, second, *_ = [Reduced(*nodes.read(vector)) for vector in self.corrections] + [
            _NO_CORRECTION
        ] * 2
        affine = _NO_CORRECTION if self.is_explicit else Reduced(*nodes.read(self.affine))
        stored = DirectionArrays(*nodes.read(self.stored))
        return DirectionParts(
            stored, self.is_explicit, affine, self.target, (first, second), len(self.corrections)
        )

    def solution(self, nodes: Nodes) -> Reduced:
        """dy, and dx on the augmented columns, with the corrections added."""
        stored = Reduced(*nodes.read(self.stored)[:2])
        if not self.corrections:
            return stored
        total = Reduced(nodes.temporary(stored.rows.shape), nodes.temporary(stored.augmented.shape))
        add_scaled(total, False, 1.0, stored)
        for correction in self.corrections:
            add_scaled(total, True, 1.0, Reduced(*nodes.read(correction)))
        return total
