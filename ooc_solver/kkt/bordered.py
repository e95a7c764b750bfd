"""Expectation rows as a small dense border of the system K that another backend solves.

With the responses V = K^-1 b, and products weighted by path probability, a right-hand side (r, rp) has
the solution

    (delta - b' V) dlambda = rp - V' r,    u = K^-1 r - V dlambda

So each row costs one more solve and one more pass in an iteration.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.kkt.backend import Backend, NodeMatrix, Progress, RunPass, Solved, TreeMatrix, Weights
from ooc_solver.kkt.expectations import ExpectationRows
from ooc_solver.linalg.shape import Shape
from ooc_solver.linalg.solve import Reduced
from ooc_solver.runtime.declaration import Declaration
from ooc_solver.runtime.plan import Needs
from ooc_solver.runtime.sweep import Totals
from ooc_solver.runtime.visit import Nodes, Pass, Resident
from ooc_solver.runtime.workspace import Vector

ROUNDING = 1e-14  # of the diagonal, added to it since rows may be dependent


class BorderedBackend(Backend):
    def __init__(self, inner: Backend, shapes: Sequence[Shape], count: int) -> None:
        self.name, self.inner, self._count = inner.name, inner, count
        widths = [(shape.rows, len(shape.augmented)) for shape in shapes]
        self.first_rhs = Vector("first-rhs", widths)  # slot 0 comes before the responses, so it must wait
        self.responses = Vector.several("response", count, widths)
        self._scales: Floats = np.ones(count)  # each response is stored times its scale
        self._schur: Floats | None = None
        self._first_products: Floats = np.zeros(count)
        self._response_errors: Floats = np.zeros(count)  # that an iterative backend left

    def needs(self) -> Needs:
        vectors = [self.first_rhs, *self.responses]
        sends = {"multipliers": self._count, "sums": self._count}
        common = Declaration(writes=vectors, sends=sends, temporaries=2 * self.first_rhs.node_bytes)
        return self.inner.needs() + Needs(vectors, passes={_Respond: Declaration()}, common=common)

    def prepare(self) -> None:
        self.inner.prepare()
        self.residents = self.inner.residents._replace(parts=[self.inner, *self.inner.residents.parts])

    def take_statistics(self) -> dict[str, Any]:
        return self.inner.take_statistics()

    def announce(self, nodes: Nodes, matrix: NodeMatrix) -> None:
        self.inner.announce(nodes, matrix)

    def factor(self, nodes: Nodes, matrix: NodeMatrix) -> None:
        self.inner.factor(nodes, matrix)
        self.eliminate_column(nodes, matrix, 0)

    def eliminate_column(self, nodes: Nodes, matrix: NodeMatrix, row: int) -> None:
        b = matrix.zeros()
        _rows(matrix).fill_column(nodes, matrix.data, b.augmented, row)
        self.inner.eliminate(nodes, matrix, _slot_of(row), b)

    def complete(self, run: RunPass, matrix: TreeMatrix, progress: Progress) -> None:
        self.inner.complete(run, matrix, progress)
        if self._schur is not None:
            # An iterative backend works to absolute tolerances, so a response gets the size of a step:
            # its energy is about the complementarity. A power of two changes no exact backend's digits.
            with np.errstate(all="ignore"):
                exponents = np.log2(progress.complementarity / self._schur.diagonal()) / 2
            self._scales = np.exp2(np.rint(np.nan_to_num(exponents)).clip(-100, 100))
        self._schur = schur = np.empty((self._count, self._count))
        for row, scale in enumerate(self._scales.tolist()):
            solved = self.inner.solve(run, {_slot_of(row): scale}, Totals())
            totals = run(_Respond(self, matrix, solved, row))
            schur[:, row] = -totals.arrays["levels"] / scale
            schur[row, row] = (1 + ROUNDING) * abs(schur[row, row]) + totals["delta"]
            self._first_products[row], self._response_errors[row] = totals["product"], solved.accepted_error

    def eliminate(self, nodes: Nodes, matrix: NodeMatrix, slot: int, rhs: Reduced) -> None:
        if nodes.is_root:  # to the inner backend these rows are empty
            rows = _rows(matrix).rows
            nodes.totals.add_array(f"rp {slot}", rhs.rows[0, rows])
            rhs = rhs._replace(rows=rhs.rows.copy())
            rhs.rows[0, rows] = 0
        if slot == 0:
            for target, source in zip(nodes.write(self.first_rhs), rhs, strict=True):
                target[:] = source
        else:
            products = [_product(matrix, nodes.read(response), rhs) for response in self.responses]
            nodes.totals.add_array(f"products {slot}", np.array(products))
        self.inner.eliminate(nodes, matrix, slot, rhs)

    def solve(self, run: RunPass, weights: Weights, eliminated: Totals) -> Solved:
        assert self._schur is not None
        rhs = np.zeros(self._count)
        with np.errstate(all="ignore"):  # a diverging iterate shows in the totals
            for slot, weight in weights.items():
                products = eliminated.arrays[f"products {slot}"] if slot else self._first_products
                rhs += weight * (eliminated.arrays[f"rp {slot}"] - products / self._scales)
            try:
                multipliers = np.linalg.solve(self._schur, rhs)
            except np.linalg.LinAlgError:
                multipliers = np.zeros(self._count)
            response_weights = -multipliers / self._scales
            inherited_error = float(abs(response_weights) @ self._response_errors)
        solved = self.inner.solve(run, weights, eliminated)
        return solved._replace(
            accepted_error=solved.accepted_error + inherited_error,
            multipliers=tuple(multipliers.tolist()),
            response_weights=tuple(response_weights.tolist()),
        )

    def substitute(self, nodes: Nodes, matrix: NodeMatrix, solved: Solved, out: Reduced) -> None:
        self.inner.substitute(nodes, matrix, solved, out)
        for response, weight in zip(self.responses, solved.response_weights, strict=True):
            for target, source in zip(out, nodes.read(response), strict=True):
                target += weight * source
        if nodes.is_root:
            out.rows[0, _rows(matrix).rows] = solved.multipliers


@dataclass(frozen=True)
class _Respond(Pass):
    """Store one row's response, with its products, and eliminate the next row's b."""

    border: BorderedBackend
    matrix: TreeMatrix
    solved: Solved
    row: int

    @property
    def inputs(self) -> Sequence[Resident]:
        return self.border.residents.substitute_inputs

    def down(self, nodes: Nodes) -> None:
        border, here = self.border, self.matrix.at(nodes)
        response = Reduced(*nodes.write(border.responses[self.row]))
        border.inner.substitute(nodes, here, self.solved, response)
        nodes.totals.add_array(
            "levels", _rows(here).levels(nodes, here.data, response.augmented, is_whole=False)
        )
        nodes.totals.add(
            product=_product(here, response, nodes.read(border.first_rhs)),
            delta=here.terms.delta[0] if nodes.is_root else 0.0,
        )

    def up(self, nodes: Nodes) -> None:
        if self.row + 1 < len(self.border.responses):
            self.border.eliminate_column(nodes, self.matrix.at(nodes), self.row + 1)


def _rows(matrix: NodeMatrix) -> ExpectationRows:
    assert isinstance(matrix.border, ExpectationRows)
    return matrix.border


def _slot_of(row: int) -> int:
    """Two slots take turns, so that no pass writes what it reads."""
    return 1 + row % 2


def _product(matrix: NodeMatrix, left: Sequence[Floats], right: Sequence[Floats]) -> float:
    pairs = zip(left, right, strict=True)
    return float(sum(matrix.data.path_probability @ np.einsum("ij,ij->i", *pair) for pair in pairs))
