"""One test that every backend passes: it solves the regularised Newton system of the whole tree."""

from functools import cache

import numpy as np
import pytest

from kkt.awkward import DENSE, awkward_tree, with_expectations
from kkt.explicit import Steps, of, whole_tree
from ooc_solver.kkt import choice
from ooc_solver.kkt.backend import SLOTS
from ooc_solver.kkt.bordered import BorderedBackend
from ooc_solver.kkt.regularisation import Regularisation
from ooc_solver.linalg.solve import Reduced
from oracle import reference_solution
from trees import hard_tree

TIGHT = dict(linking="pcg", pcg_schedule=(1e-13, 1.0, 1e-13))
BACKENDS = {
    "tree": dict(linking="tree", chunk_for_each_node=True),
    "pcg condensed": TIGHT | dict(chunk_for_each_node=True),
    "pcg wide": TIGHT,
    "pcg tridiagonal": TIGHT | dict(preconditioner="tridiagonal"),
}
TREES = {
    "lp": lambda: awkward_tree(0),
    "qp": lambda: awkward_tree(1, quadratic=True),
    "uneven qp": lambda: hard_tree(5, quadratic=True),
}
# The digits of D, the regularisation, and the steps of plain refinement. With fixed pivots one solve leaves
# an error of up to eps / (rho delta), which is 1e-3 in the second case. So it is refined.
CONDITIONS = {
    "mild": (1, Regularisation(1e-2, 1e-3, 0.1), 0),
    "near an optimum": (10, Regularisation(1e-10, 1e-3), 4),
}
MIXTURES = [{0: 1.0}, {0: 1.0, 1: -0.5, 2: 3.0}, {2: 0.25}]


@cache
def model(name, is_bordered):
    return with_expectations(TREES[name]()) if is_bordered else TREES[name]()


def barrier_terms(tree, rng, digits):
    """D is up to 10^digits where a bound binds at the oracle's optimum, and down to 10^-digits elsewhere."""
    x = tree.standard_values(reference_solution(tree.run.problem)[1].x)
    is_at_bound = np.minimum(x - tree.lower, tree.upper - x) < 1e-6
    return 10 ** (digits * rng.uniform(0.5, 1, len(x)) * np.where(is_at_bound, 1, -1))


def reduced_matrix(tree):
    """On the rows, then all columns. Only the augmented ones that are not fixed have equations."""
    at, (rho, delta, _) = tree.iterate(), tree.newton.matrix.regularisation
    normal = tree.A * tree.theta(at) @ tree.At + np.diag(delta / tree.row_weight)
    K = np.block([[normal, tree.A], [tree.At, -tree.hessian(at) - np.diag(rho * tree.column_weight)]])
    is_unknown = np.append(np.ones(len(normal), bool), tree.is_augmented & ~tree.is_fixed)
    return K[is_unknown][:, is_unknown], is_unknown


class Slots:
    """The protocol of `kkt.backend`, for vectors on the rows and then all columns."""

    def __init__(self, tree):
        self.tree, self.system, self.backend = tree, tree.system, tree.system.backend
        self.at = tree.newton.matrix.at

    def factor(self, point, first_side):
        def down(nodes):
            self.backend.announce(nodes, self.at(nodes))

        def up(nodes):
            self.backend.factor(nodes, self.at(nodes))
            self._eliminate(nodes, 0, first_side)

        self.system.factored(
            self.tree.newton.matrix, self.tree.run.executor.run(Steps(down, up)), point.progress
        )

    def eliminate(self, slot, side):
        self.system.run(Steps(up=lambda nodes: self._eliminate(nodes, slot, side)))

    def solve(self, weights):
        solved, found = self.system.solve(weights), np.zeros(sum(self.tree.A.shape))

        def down(nodes):
            out = self.at(nodes).zeros()
            self.backend.substitute(nodes, self.at(nodes), solved, out)
            for places, part in zip(self._places(nodes), out, strict=True):
                found[places] = part

        self.system.run(Steps(down))
        return found

    def _eliminate(self, nodes, slot, side):
        rhs = Reduced(*(side[places].copy() for places in self._places(nodes)))
        self.backend.eliminate(nodes, self.at(nodes), slot, rhs)

    def _places(self, nodes):
        return of(nodes, self.tree.rows), len(self.tree.b) + of(nodes, self.tree.augmented)


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize("name", TREES)
@pytest.mark.parametrize("is_bordered", [False, True], ids=["alone", "bordered"])
@pytest.mark.parametrize("backend", BACKENDS)
def test_it_solves_the_whole_system(monkeypatch, backend, is_bordered, name, condition):
    if backend == "pcg wide":
        monkeypatch.setattr(choice, "FEW_LINKS", 0)
    rng, (digits, regularisation, refinements) = np.random.default_rng(0), CONDITIONS[condition]
    with whole_tree(model(name, is_bordered), **BACKENDS[backend]) as tree:
        assert isinstance(tree.system.backend, BorderedBackend) == is_bordered
        point = tree.move_inside(barrier_terms(tree, rng, digits), regularisation)
        K, is_unknown = reduced_matrix(tree)
        root = np.sqrt(np.abs(K).max(axis=1))
        planted = rng.normal(size=(SLOTS, len(K))) / root
        sides = rng.normal(size=(SLOTS, len(is_unknown)))  # what stands on a fixed column must have no effect
        sides[:, is_unknown] = planted @ K.T
        scaled = K / root / root[:, None]
        # How far a relative change of one in the data could move each unknown.
        sensitivity = np.abs(np.linalg.inv(scaled)) @ np.abs(scaled).sum(axis=1)

        slots = Slots(tree)
        slots.factor(point, sides[0])
        for slot in range(1, SLOTS):
            slots.eliminate(slot, sides[slot])
        mixtures = MIXTURES[1:2] if refinements else MIXTURES
        for weights, found in [(weights, slots.solve(weights)) for weights in mixtures]:
            mixture = np.array([weights.get(slot, 0.0) for slot in range(SLOTS)])
            rhs, residual = (mixture @ sides)[is_unknown], np.zeros(len(found))
            for _ in range(refinements):
                residual[is_unknown] = rhs - K @ found[is_unknown]
                slots.eliminate(1, residual)
                found += slots.solve({1: 1.0})
            assert not found[~is_unknown].any()
            assert np.abs((rhs - K @ found[is_unknown]) / root).max() < 1e-10
            error = np.abs(found[is_unknown] - mixture @ planted) * root
            assert (error < 1e-9 + 1e-14 * sensitivity).all()


@pytest.mark.parametrize("name", ["lp", "qp"])
def test_the_trees_have_every_kind_of_row_and_column(name):
    with whole_tree(model(name, False), **BACKENDS["tree"]) as tree:
        is_free = np.isinf(tree.lower) & np.isinf(tree.upper)
        for is_special in (is_free, tree.is_fixed):
            assert (is_special & tree.is_augmented).any() and (is_special & ~tree.is_augmented).any()
        assert DENSE in tree.run.form.classes[-1].shape.augmented
        assert np.linalg.matrix_rank(tree.A) < len(tree.A)
        assert any(chunk.is_top for chunk in tree.run.executor.chunks)
