"""The vectors of the interior-point method, and one segment's view of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.ipm import columns
from ooc_solver.ipm.barrier import WORK_LENGTH
from ooc_solver.ipm.multipliers import as_codes, codes_width
from ooc_solver.ipm.tiles import Columns, Equations
from ooc_solver.kkt.backend import Backend, Solved
from ooc_solver.kkt.expectations import Border
from ooc_solver.kkt.refinement import RefinementVectors
from ooc_solver.kkt.regularisation import Regularisation
from ooc_solver.linalg.factor import Terms
from ooc_solver.linalg.shape import Shape
from ooc_solver.linalg.solve import Reduced
from ooc_solver.runtime.data import Data
from ooc_solver.runtime.declaration import Declaration
from ooc_solver.runtime.plan import Needs
from ooc_solver.runtime.visit import Nodes
from ooc_solver.runtime.workspace import Vector

MOST_MEASURES = 32


class Iterate(NamedTuple):
    """Checkpoints store this, so its layout is part of their format."""

    x: Floats
    z: Floats
    codes: Floats  # of the lesser multipliers, four in each
    y: Floats
    coupling: Floats  # on the augmented columns: the children's sum of p T' y, less Q x off the diagonal
    rp: Floats  # rhs - A x


def column_work(shape: Shape) -> int:
    """Estimated nanoseconds that the three passes of an iteration spend on a node's columns."""
    return 400 + 30 * shape.columns + 10 * len(shape.W)


class IterationVectors:
    """No iterate is overwritten while it is read, so a pass can be abandoned at any time.

    There are iterates for the last point, the next and the best. A direction leaves out the condensed
    columns, unless there are centrality correctors: those need the last direction, the next and the change.
    """

    def __init__(self, shapes: Sequence[Shape], correctors: int = 0) -> None:
        self.shapes, self.correctors = shapes, correctors
        sizes = [(s.columns, s.rows, len(s.augmented)) for s in shapes]
        iterate = [(n, n, codes_width(n), rows, augmented, rows) for n, rows, augmented in sizes]
        direction = [(rows, augmented, *[n if correctors else 0] * 3) for n, rows, augmented in sizes]
        self.iterates = Vector.several("iterate", 3, iterate)
        self.affine = Vector("affine-direction", [(rows, augmented) for _, rows, augmented in sizes])
        self.directions = Vector.several("direction", 3 if correctors else 1, direction)
        self.refinement = RefinementVectors(shapes)
        # For the passes' declarations: a node's bytes in an array on its columns, and in a `Reduced`.
        self.column_bytes = 8 * np.array([shape.columns for shape in shapes])
        self.reduced_bytes = self.affine.node_bytes

    def needs(self) -> Needs:
        """Every pass may read an iterate, and form Theta and a few measures for each node."""
        own = Needs(
            vectors=[self.affine, self.refinement.residual, *self.directions, *self.iterates[:2]],
            spare_vectors=[self.iterates[2]],
            common=Declaration(reads=self.iterates[:1], temporaries=self.column_bytes + 8 * MOST_MEASURES),
            workspace_bytes=8 * WORK_LENGTH,
            work=np.array([column_work(shape) for shape in self.shapes]),
        )
        return own + self.refinement.needs()


@dataclass(frozen=True)
class Linearisation:
    """The Newton system at one iterate, as passes see it."""

    data: Data
    backend: Backend
    border: Border
    iterate: Vector
    regularisation: Regularisation

    def at(self, nodes: Nodes) -> "Local":
        return nodes.cached(self.iterate.name, lambda: Local(self, nodes))

    def eliminate(self, nodes: Nodes, slot: int, rhs: Reduced) -> None:
        self.backend.eliminate(nodes, self.at(nodes), slot, rhs)

    def substitute(self, nodes: Nodes, solved: Solved, out: Reduced) -> None:
        self.backend.substitute(nodes, self.at(nodes), solved, out)


class Local:
    """A segment at an iterate."""

    def __init__(self, system: Linearisation, nodes: Nodes) -> None:
        self._nodes, self._regularisation = nodes, system.regularisation
        self.shape, self.border = system.data.form.classes[nodes.class_index].shape, system.border
        self.data = data = system.data.of(nodes)
        self.iterate = iterate = Iterate(*nodes.read(system.iterate))
        codes = as_codes(iterate.codes)
        self.columns = Columns(iterate.x, iterate.z, codes, data.lower, data.upper, data.weight)
        self._has_theta = False

    @cached_property
    def equations(self) -> Equations:
        data, iterate, regularisation = self.data, self.iterate, self._regularisation
        return Equations(
            self.columns,
            iterate.y,
            iterate.coupling,
            float(regularisation.primal),
            float(regularisation.free),
            data.has_cost,
            data.cost,
            data.W,
            data.Q,
            self.shape.irregular,
            self._nodes.shared("tile", WORK_LENGTH),
        )

    @cached_property
    def _terms(self) -> Terms:
        data, theta = self.data, self._nodes.keep(self.iterate.x.shape)
        return Terms(theta, self._regularisation.dual / data.weight, data.W, data.T, data.Q, data.has_cost)

    @property
    def terms(self) -> Terms:
        if not self._has_theta:
            columns.scalings(self._terms.theta, self.equations)
            self._has_theta = True
        return self._terms

    @property
    def rho(self) -> Floats:
        return self._regularisation.primal * self.data.weight

    def evaluate(self, measures: Floats, rhs: Reduced) -> None:
        columns.evaluate(measures, self._terms.theta, rhs, self.equations)
        self._has_theta = True

    def zeros(self) -> Reduced:
        """A temporary right-hand side."""
        rhs = Reduced(
            *(self._nodes.temporary(part.shape) for part in (self.iterate.y, self.iterate.coupling))
        )
        for array in rhs:
            array.fill(0)
        return rhs
