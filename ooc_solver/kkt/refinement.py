"""A correction for a solution's residual, by flexible GMRES on the true system K.

The factored, regularised system M is the preconditioner. With r the residual, step k takes

    z_k = M^-1 (r - sum of a_i K z_i),    and then the a that make |r - sum of a_i K z_i| least.

The first step is plain iterative refinement with the best step length. The later ones remove the few
components on which M is far from K, where plain steps stagnate.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.kkt import residual
from ooc_solver.kkt.backend import Backend, RunPass, Solved, TreeMatrix, Weights
from ooc_solver.kkt.blockwise import add_scaled
from ooc_solver.linalg.shape import Shape
from ooc_solver.linalg.solve import Reduced
from ooc_solver.runtime.declaration import Declaration
from ooc_solver.runtime.plan import Needs
from ooc_solver.runtime.visit import Nodes, Pass, Resident
from ooc_solver.runtime.workspace import Vector

MOST_STEPS = 4
MOST_ROUNDS = 2  # the corrections are stored apart: the second also removes the rounding in the first
SLOT = 1


class RefinementVectors:
    def __init__(self, shapes: Sequence[Shape]) -> None:
        widths = [(shape.rows, len(shape.augmented)) for shape in shapes]
        self.residual = Vector("residual", widths)
        self.corrections = Vector.several("correction", MOST_ROUNDS, widths)
        self.basis = Vector.several("basis", MOST_STEPS, widths)
        self.images = Vector.several("image", MOST_STEPS, widths)  # -K z
        self._shapes = shapes

    def needs(self) -> Needs:
        """Those of GMRES. The residual is the caller's."""
        columns = np.array([shape.columns for shape in self._shapes])
        passes = {
            _Eliminate: Declaration([self.residual, *self.images], temporaries=self.residual.node_bytes),
            _Extend: Declaration(
                [self.residual], [self.basis[0], *self.images], residual.messages(self._shapes), 8 * columns
            ),
            _Combine: Declaration(self.basis, self.corrections[:1]),
        }
        return Needs(spare_vectors=[*self.corrections, *self.basis, *self.images], passes=passes)


@dataclass(frozen=True)
class Gmres:
    run: RunPass
    solve: Callable[[Weights], Solved]
    backend: Backend
    matrix: TreeMatrix
    vectors: RefinementVectors

    def correct(self, out: Vector, scales: tuple[float, float], wanted: float) -> int:
        """Fill a correction that leaves the share `wanted` of the residual, and give the steps taken.

        The norm divides the rows by the first scale, and the columns by the second.
        """
        vectors, coefficients = self.vectors, np.zeros(0)
        gram = np.zeros((MOST_STEPS + 1, MOST_STEPS + 1))  # of the residual, then the images
        for step in range(MOST_STEPS):
            terms = [vectors.residual, *vectors.images[:step]]
            left = self.run(
                _Eliminate(self.backend, self.matrix, terms, [1.0, *coefficients.tolist()], scales)
            )
            if step == 0:
                gram[0, 0] = left["square"]
            extend = _Extend(
                self.backend, self.matrix, self.solve({SLOT: 1.0}), terms, *self._pair(step), scales
            )
            products = self.run(extend).arrays["gram"]
            if not np.isfinite(products).all():
                break
            gram[step + 1, : step + 2] = gram[: step + 2, step + 1] = products
            coefficients, square = _least_squares(gram[: step + 2, : step + 2])
            if square <= wanted**2 * gram[0, 0]:
                break
        self.run(_Combine(out, vectors.basis[: len(coefficients)], coefficients.tolist()))
        return step + 1

    def _pair(self, step: int) -> tuple[Vector, Vector]:
        return self.vectors.basis[step], self.vectors.images[step]


def _least_squares(gram: Floats) -> tuple[Floats, float]:
    """The a that make |v_0 + sum of a_i v_i| least, and its square, from the vectors' inner products."""
    norms = np.sqrt(np.maximum(gram.diagonal()[1:], 1e-300))
    with np.errstate(all="ignore"):
        scaled, rhs = gram[1:, 1:] / np.outer(norms, norms), gram[0, 1:] / norms
        if not math.isfinite(rhs.sum()):
            return np.zeros(len(norms)), math.inf
        solution = np.linalg.lstsq(scaled, -rhs, rcond=1e-14)[0]
        return solution / norms, float(gram[0, 0] + rhs @ solution)


def _sum(nodes: Nodes, out: Reduced, vectors: Sequence[Vector], weights: Sequence[float]) -> Reduced:
    for array in out:
        array.fill(0)
    for vector, weight in zip(vectors, weights, strict=True):
        add_scaled(out, True, weight, Reduced(*nodes.read(vector)))
    return out


def _inner(left: Sequence[Floats], right: Sequence[Floats], scales: tuple[float, float]) -> float:
    return float(sum(np.vdot(a, b) / scale**2 for a, b, scale in zip(left, right, scales, strict=True)))


@dataclass(frozen=True)
class _Eliminate(Pass):
    """Make what is left of the residual a right-hand side."""

    backend: Backend
    matrix: TreeMatrix
    terms: Sequence[Vector]
    weights: Sequence[float]
    scales: tuple[float, float]

    def up(self, nodes: Nodes) -> None:
        here = self.matrix.at(nodes)
        rhs = _sum(nodes, here.zeros(), self.terms, self.weights)
        nodes.totals.add(square=_inner(rhs, rhs, self.scales))
        self.backend.eliminate(nodes, here, SLOT, rhs)


@dataclass(frozen=True)
class _Extend(Pass):
    """Store the next vector of the basis and its image, and take the image's inner products."""

    backend: Backend
    matrix: TreeMatrix
    solved: Solved
    earlier: Sequence[Vector]
    basis: Vector
    image: Vector
    scales: tuple[float, float]

    @property
    def inputs(self) -> Sequence[Resident]:
        return self.backend.residents.substitute_inputs

    def down(self, nodes: Nodes) -> None:
        here = self.matrix.at(nodes)
        z, image = Reduced(*nodes.write(self.basis)), Reduced(*nodes.write(self.image))
        self.backend.substitute(nodes, here, self.solved, z)
        residual.own_terms(nodes, here, z, image)
        residual.add_parent_terms(nodes, here, z, image)

    def up(self, nodes: Nodes) -> None:
        image = Reduced(*nodes.update(self.image))
        residual.add_child_terms(nodes, self.matrix.at(nodes), Reduced(*nodes.read(self.basis)), image)
        others = [nodes.read(vector) for vector in (*self.earlier, self.image)]
        nodes.totals.add_array("gram", np.array([_inner(image, other, self.scales) for other in others]))


@dataclass(frozen=True)
class _Combine(Pass):
    out: Vector
    basis: Sequence[Vector]
    weights: Sequence[float]

    def up(self, nodes: Nodes) -> None:
        _sum(nodes, Reduced(*nodes.write(self.out)), self.basis, self.weights)
