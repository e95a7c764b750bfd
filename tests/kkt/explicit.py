"""The Newton system of a whole tree as dense arrays, beside a solver that works on the same tree.

The arrays come from the oracle's extensive form and the scale factors, and from none of the solver's kernels.
As in the solver, duals and the columns' equations are conditional on reaching their node.
"""

from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ooc_solver.ipm.barrier import MOST_GROWTH
from ooc_solver.ipm.planning import InteriorPointProgram, set_up
from ooc_solver.ipm.run import InteriorPointRun
from ooc_solver.model.problem import Segment
from ooc_solver.model.validation import survey
from ooc_solver.options import Options
from ooc_solver.runtime.executor import Environment, Executor
from ooc_solver.runtime.visit import Pass
from ooc_solver.transforms.scaling import choose_scaling
from oracle import extensive_form


@contextmanager
def whole_tree(problem, chunk_for_each_node=False, **options):
    found = survey(problem)
    setup = set_up(problem, found.equalities, Options(2**32, threads=1, **options))
    if chunk_for_each_node:
        setup = replace(setup, plan=replace(setup.plan, chunk_bytes=1))
    with opened(setup, choose_scaling(problem, found)) as run:
        yield WholeTree(run)


@contextmanager
def opened(setup, scaling):
    with Executor(Environment(), lambda: InteriorPointProgram(setup, scaling)) as executor:
        executor.bindings[Steps] = None  # it may touch anything
        run = InteriorPointRun(executor, 1e-6)
        run.load_data()
        yield run


@dataclass
class Steps(Pass):
    """A pass made of two functions."""

    down: object = lambda nodes: None
    up: object = lambda nodes: None


class Iterate(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    zl: np.ndarray
    zu: np.ndarray
    sl: np.ndarray  # infinite where there is no barrier
    su: np.ndarray

    @property
    def D(self):
        return self.zl / self.sl + self.zu / self.su


class Step(NamedTuple):
    dx: np.ndarray
    dy: np.ndarray
    dzl: np.ndarray
    dzu: np.ndarray
    row_residual: np.ndarray  # both without rho and delta
    column_residual: np.ndarray


class WholeTree:
    """A x = b, and At is the transpose in conditional units.

    `columns`, `rows` and `augmented` have, for each class, an array (node, place) -> index in the whole tree.
    """

    def __init__(self, run):
        self.run, self.newton, self.system = run, run.newton, run.newton.system
        form = extensive_form(run.problem)
        slack_rows = [rows[:, c.slack_rows] for rows, c in zip(form.rows, run.form.classes, strict=True)]
        slacked = np.sort(np.concatenate([rows.ravel() for rows in slack_rows]))
        self.rows = form.rows
        self.columns = [
            np.hstack([own, len(form.cost) + slacked.searchsorted(rows)])
            for own, rows in zip(form.columns, slack_rows, strict=True)
        ]
        self.augmented = [
            own[:, c.shape.augmented] for own, c in zip(self.columns, run.form.classes, strict=True)
        ]
        self._scale(form, slacked)
        self.is_fixed = self.lower == self.upper
        self.is_augmented = np.zeros(len(self.cost), bool)
        for columns in self.augmented:
            self.is_augmented[columns] = True
        self.column_weight, self.row_weight = np.zeros(len(self.cost)), np.zeros(len(self.b))
        run.executor.run(Steps(down=self._note_weights))

    def _scale(self, form, slacked):
        scaling, slacks = self.run.form.scaling, len(slacked)
        rows, columns = np.zeros(len(form.row_lower)), np.zeros(len(form.cost))
        for kind in range(len(form.rows)):
            rows[form.rows[kind]], columns[form.columns[kind]] = scaling.rows[kind], scaling.columns[kind]
        A = rows[:, None] * (form.A.toarray() + self._expectations(form)) * columns
        self.A = np.hstack([A, -np.eye(len(A))[:, slacked]])
        self.b = form.row_lower * rows
        self.lower = np.append(form.lower / columns, self.b[slacked])
        self.upper = np.append(form.upper / columns, (form.row_upper * rows)[slacked])
        self.b[slacked] = 0
        self._to_standard = np.vstack([np.eye(len(columns)), A[slacked]]) / columns
        self.At = self.A.T * form.row_units / np.append(form.column_units, form.row_units[slacked])[:, None]
        factors = columns / form.column_units / (-scaling.objective if form.maximize else scaling.objective)
        self.cost = np.pad(factors * form.cost, (0, slacks))
        self.Q = np.pad(factors[:, None] * form.Q.toarray() * columns, (0, slacks))

    def _expectations(self, form):
        problem, entries, paths = self.run.problem, np.zeros(form.A.shape), []
        for kind, c in enumerate(problem.classes):
            everyone = Segment(kind, 0, c.count)
            above = paths[c.parent][problem.parents(everyone)] if kind else 1
            paths.append(above * problem.probabilities(everyone))
            entries[c.summed.rows, form.columns[kind][:, c.summed.columns]] += paths[kind][:, None]
        return entries

    def _note_weights(self, nodes):
        """The barrier weights are the solver's choice, and no part of the model."""
        weight = self.run.executor.program.data.of(nodes).weight[:, None]
        self.column_weight[of(nodes, self.columns)] = self.row_weight[of(nodes, self.rows)] = weight

    def standard_values(self, x):
        """From the values of the model's columns, those of the scaled columns and the slacks."""
        return self._to_standard @ x

    def read(self, vector, *indices):
        """A vector's first arrays, each placed by one of `columns`, `rows` and `augmented`."""
        whole = [np.zeros(len(self.b if index is self.rows else self.cost)) for index in indices]

        def gather(nodes):
            for target, index, array in zip(whole, indices, nodes.read(vector), strict=False):
                if isinstance(index, _Codes):
                    array = array.view(np.uint16)[:, : index[nodes.class_index].shape[1]]
                target[of(nodes, index)] = array

        self.run.executor.run(Steps(down=gather))
        return whole

    def iterate(self):
        """The one at which the solver stands."""
        columns = self.columns
        x, z, codes, y = self.read(self.newton.matrix.iterate, columns, columns, _Codes(columns), self.rows)
        lesser = np.where(codes > 0, 2 ** (codes // 128 - 256) * (1 + codes % 128 / 128), 0)
        zl, zu = (np.where(self.is_fixed, 0, lesser + np.maximum(side, 0)) for side in (z, -z))
        sl, su = (np.where(self.is_fixed, np.inf, slack) for slack in (x - self.lower, self.upper - x))
        return Iterate(x, y, zl, zu, sl, su)

    def move_inside(self, D, regularisation=None):
        """To a point a unit inside its bounds, with these barrier terms where there is a bound."""
        has_lower, has_upper = np.isfinite(self.lower), np.isfinite(self.upper)
        slack = np.minimum(1, (self.upper - self.lower) / 2)
        x = np.where(has_lower, self.lower + slack, np.where(has_upper, self.upper - slack, 2.0))
        z = D * slack * np.where(has_lower, 1, -1.0 * has_upper)
        # A box's other multiplier is the power of two nearest to a thousandth of the first.
        codes = np.where(has_lower & has_upper, 128 * (256 + np.rint(np.log2(D / 1000))), 0)

        def move(nodes, new):
            own = of(nodes, self.columns)
            new.iterate.x[:], new.iterate.z[:], new.iterate.y[:] = x[own], z[own], 0
            new.columns.codes[:, : own.shape[1]] = codes[own]

        return self.newton.move(move, regularisation)

    def hessian(self, iterate):
        """D + Q, where D has its floor for free columns."""
        floor = self.newton.matrix.regularisation.free * self.column_weight / (1 + iterate.x**2)
        return np.diag(np.maximum(iterate.D, floor)) + self.Q

    def theta(self, iterate):
        """Of the condensed columns, and zero for the others."""
        rho = self.newton.matrix.regularisation.primal * self.column_weight
        return np.where(self.is_augmented | self.is_fixed, 0, 1 / (self.hessian(iterate).diagonal() + rho))

    def centres(self, target, s, z):
        return target.sigma * np.maximum(
            np.where(np.isfinite(s), s, 0) * z, target.floor * self.column_weight
        )

    def step(self, direction):
        """A stored direction on all columns, with its residuals.

        Theta magnifies the rounding in W' dy - r, so dx differs from the solver's by up to eps / rho.
        """
        at = self.iterate()
        theta, gradient = self.theta(at), self.cost + self.Q @ at.x - self.At @ at.y

        def expanded(vector, r):
            dy, dx = self.read(vector, self.rows, self.augmented)
            return dy, dx + theta * (self.At @ dy - r)

        if direction.is_explicit:
            dy, _, dx, tl, tu = self.read(direction.stored, self.rows, self.augmented, *[self.columns] * 3)
        else:
            affine = expanded(direction.affine, gradient)[1]
            tl, tu = (
                self.centres(direction.target, s, z) + ds * z * np.clip(1 + ds / s, -MOST_GROWTH, MOST_GROWTH)
                for s, z, ds in ((at.sl, at.zl, affine), (at.su, at.zu, -affine))
            )
        r = gradient - tl / at.sl + tu / at.su
        if not direction.is_explicit:
            dy, dx = expanded(direction.stored, r)
        for correction in direction.corrections:
            dy, dx = map(np.add, (dy, dx), expanded(correction, 0))
        dzl, dzu = (tl - at.zl * dx) / at.sl - at.zl, (tu + at.zu * dx) / at.su - at.zu
        in_columns = np.where(self.is_fixed, 0, r + self.hessian(at) @ dx - self.At @ dy)
        return Step(dx, dy, dzl, dzu, self.b - self.A @ (at.x + dx), in_columns)

    def node_sizes(self, values, given, wanted):
        """1 + the largest of a node's values on `given`, at each of its indices in `wanted`."""
        out = np.zeros(len(self.b if wanted is self.rows else self.cost))
        for source, target in zip(given, wanted, strict=True):
            out[target] = 1 + np.abs(values[source]).max(axis=1, initial=0, keepdims=True)
        return out


class _Codes(list):
    """The indices of the columns, for an array that has four 16-bit codes in each double."""


def of(nodes, index):
    return index[nodes.class_index][nodes.segment.start : nodes.segment.stop]
