"""The residual of a direction, its refinement, and what follows a spoilt factorisation."""

from itertools import islice

import numpy as np
import pytest

from kkt.awkward import awkward_tree, with_expectations
from kkt.explicit import whole_tree
from ooc_solver.ipm import correctors, loop
from ooc_solver.ipm.barrier import StepLengths, Target
from ooc_solver.ipm.correctors import Trial
from ooc_solver.kkt import refinement
from ooc_solver.kkt.regularisation import Regularisation, Schedule
from ooc_solver.kkt.system import MOST_REFACTORISATIONS
from ooc_solver.kkt.tree import TreeBackend
from ooc_solver.model.nodes import Node, from_nodes
from oracle import reference

MODELS = {
    "lp": lambda: awkward_tree(0),
    "qp": lambda: awkward_tree(1, quadratic=True),
    "bordered qp": lambda: with_expectations(awkward_tree(1, quadratic=True)),
}
model = pytest.mark.parametrize("name", MODELS)
NEARLY_FEASIBLE = dict(primal_residual=1e-10, dual_residual=1e-10)  # so that little error is allowed


def direction_with(tree, point, regularisation):
    """Mehrotra's, from a new factorisation."""
    tree.system.schedule = Schedule(regularisation, regularisation)
    tree.newton.refactor()
    tree.newton.predict(point.mu)
    return tree.newton.correct(Target(0.2, point.mu))


def relative_errors(tree, step):
    """In the rows and the augmented columns, on the scales of `Measure`."""
    at = tree.iterate()
    rows = step.row_residual / tree.node_sizes(at.x, tree.columns, tree.rows)
    columns = step.column_residual / tree.node_sizes(at.y, tree.rows, tree.columns)
    return np.abs(rows).max(), np.abs(columns[tree.is_augmented]).max(initial=0)


@model
@pytest.mark.parametrize("form", ["plain", "refined", "centred", "centred and refined"])
def test_the_stored_residual_is_that_of_the_true_system(monkeypatch, name, form):
    monkeypatch.setattr(correctors, "worthwhile", lambda *_: int("centred" in form))
    monkeypatch.setattr(refinement, "MOST_STEPS", 1)  # so that a residual is left
    with whole_tree(MODELS[name](), chunk_for_each_node=True) as tree:
        newton, vectors = tree.newton, tree.run.setup.vectors.refinement
        point = newton.start()
        direction = direction_with(tree, point, Regularisation(1e-2, 1e-2, 0.1))
        if "centred" in form:
            newton.try_corrector(direction, Trial(1.0, 1.0, direction.target))
            direction = newton.measured(newton.add_corrector(direction, 0.75))
        if "refined" in form:
            monkeypatch.setattr(tree.system, "_progress", point.progress._replace(**NEARLY_FEASIBLE))
            direction = newton.refine(direction)
            assert len(direction.corrections) == len(vectors.corrections)
        step, (rows, columns) = tree.step(direction), tree.read(vectors.residual, tree.rows, tree.augmented)
        assert min(np.abs(rows).max(), np.abs(columns).max()) > 1e-5
        assert rows == pytest.approx(step.row_residual, abs=1e-10)
        assert columns == pytest.approx(step.column_residual * tree.is_augmented, abs=1e-10)
        assert direction.accuracy.errors == pytest.approx(relative_errors(tree, step), rel=1e-6)


def test_gmres_removes_a_large_regularisation_where_plain_refinement_stagnates(monkeypatch):
    """Three rows are nearly parallel, so the normal equations have two eigenvalues far below delta."""
    W = np.array([[1, 1, 1, 1], [1, 1.01, 1, 1], [1, 1, 1.03, 1]])
    level, delta = W @ [1, 5, 3, 1], 1e-1
    root = Node("root", cost=[1, 2, 3, 4], W=W, row_lower=level, row_upper=level)
    with whole_tree(from_nodes([root])) as tree:
        point = tree.newton.start()
        direction = direction_with(tree, point, Regularisation(1e-12, delta))
        left = first = tree.step(direction).row_residual
        normal = tree.A * tree.theta(tree.iterate()) @ tree.At
        for _ in range(refinement.MOST_STEPS * refinement.MOST_ROUNDS):
            left = left - normal @ np.linalg.solve(normal + np.diag(delta / tree.row_weight), left)
        assert np.abs(left).max() > 1e-2 * np.abs(first).max() > 1e-6

        monkeypatch.setattr(tree.system, "_progress", point.progress._replace(**NEARLY_FEASIBLE))
        refined = tree.newton.refine(direction)
        assert np.abs(tree.step(refined).row_residual).max() < 1e-5 * np.abs(left).max()
        assert not tree.system.rejects(refined) and tree.system.advance(refined, 1.0, 1.0).refinements > 1


@model
@pytest.mark.parametrize("linking", ["tree", "pcg"])
def test_directions_are_accurate_near_an_optimum(name, linking):
    with whole_tree(MODELS[name](), linking=linking) as tree:
        points = (iteration.point for iteration in islice(loop.iterate(tree.newton, tree.newton.start()), 50))
        point = next(point for point in points if point.error < 1e-10)
        old = tree.iterate()
        assert old.D.max() > 1e8 and old.D[old.D > 0].min() < 1e-8
        tree.newton.predict(point.mu)
        direction = tree.newton.refine(tree.newton.correct(Target(0.1, point.mu)))
        length = min(1.0, *direction.longest_steps) / 2
        tree.newton.step(direction, StepLengths(length, length))
        new = tree.iterate()
        x, y, zl, zu = (a + (b - a) / length for a, b in zip(old[:4], new[:4], strict=True))  # a whole step
        assert np.abs(tree.b - tree.A @ x).max() < 1e-10
        assert np.abs(tree.cost + tree.Q @ x - tree.At @ y - zl + zu)[~tree.is_fixed].max() < 1e-10


@pytest.mark.parametrize("linking", ["tree", "pcg"])
def test_replaced_pivots_are_counted(linking):
    """Each of the seven nodes repeats a row, whose pivot is delta."""
    counts = []
    for delta in (1e-6, 1e-30):
        with whole_tree(awkward_tree(0), linking=linking, chunk_for_each_node=True) as tree:
            direction = direction_with(tree, tree.newton.start(), Regularisation(1.0, delta))
            counts.append(tree.system.advance(direction, 1.0, 1.0).replaced_pivots)
    assert counts[0] == 0 and 1 < counts[1] <= 7


def spoil(monkeypatch, is_spoilt):
    """Solutions are noise while the regularisation is one that `is_spoilt`."""
    substitute, rng = TreeBackend.substitute, np.random.default_rng(0)

    def noisy(self, nodes, matrix, solved, out):
        substitute(self, nodes, matrix, solved, out)
        if is_spoilt(matrix._regularisation):
            out.rows[:] += 1e3 * rng.normal(size=out.rows.shape)

    monkeypatch.setattr(TreeBackend, "substitute", noisy)


def test_a_spoilt_factorisation_is_made_again_with_more_regularisation(monkeypatch):
    problem = awkward_tree(0)
    with whole_tree(problem) as tree:
        iterations = islice(loop.iterate(tree.newton, tree.newton.start()), 50)
        usual = tree.system.regularisation
        spoil(monkeypatch, lambda regularisation: regularisation == usual)
        first = next(iterations).system
        assert first.refactorisations == 1
        assert first.primal_regularisation > usual.primal and first.dual_regularisation > usual.dual
        last = next(iteration for iteration in iterations if iteration.point.error < 1e-8)
        assert last.point.objective * tree.run.form.objective_scale == pytest.approx(reference(problem)[1])


def test_it_is_not_made_again_without_end(monkeypatch):
    with whole_tree(awkward_tree(0)) as tree:
        iterations = loop.iterate(tree.newton, tree.newton.start())
        spoil(monkeypatch, lambda regularisation: True)
        assert next(iterations).system.refactorisations == MOST_REFACTORISATIONS


def test_an_error_that_the_regularisation_explains_does_not_raise_it(monkeypatch):
    with whole_tree(awkward_tree(0)) as tree:
        point = tree.newton.start()
        direction = direction_with(tree, point, Regularisation(1e-7, 1e-7))
        exact = point.progress._replace(primal_residual=0.0, dual_residual=0.0, gap=0.0)
        monkeypatch.setattr(tree.system, "_progress", exact)
        assert min(direction.accuracy.errors) > 1e-10 and not tree.system.rejects(direction)


@pytest.mark.parametrize("kind", [0, 2], ids=["root", "leaf"])
def test_a_direction_with_nan_is_rejected(monkeypatch, kind):
    substitute = TreeBackend.substitute

    def poisoned(self, nodes, matrix, solved, out):
        substitute(self, nodes, matrix, solved, out)
        if nodes.class_index == kind:
            out.rows[0, 0] = np.nan

    with whole_tree(awkward_tree(0)) as tree:
        point = tree.newton.start()
        tree.newton.predict(point.mu)
        monkeypatch.setattr(TreeBackend, "substitute", poisoned)
        assert tree.system.rejects(tree.newton.refine(tree.newton.correct(Target(1.0, point.mu))))
