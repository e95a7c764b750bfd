"""The maps of a solve's transforms keep a solution optimal in both directions, by the independent check."""

from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

import ooc_solver as ooc
from ooc_solver.model.nodes import Node, from_nodes
from ooc_solver.model.solution import DerivedSolution, Values
from ooc_solver.model.validation import survey
from ooc_solver.results import check, verification
from ooc_solver.risk.averse import RiskAverseProblem
from ooc_solver.risk.settings import load_settings
from ooc_solver.runtime.sweep import Scheduler
from ooc_solver.transforms.chain import prepare
from ooc_solver.transforms.presolve import PresolveStep, StatesFixed, child_sums, formulas
from ooc_solver.transforms.scaling import choose_scaling
from ooc_solver.transforms.standard import StandardForm, standard_classes
from ooc_solver.transforms.two_stage import TwoStage
from oracle import assert_optimal, reference_solution
from reducible import emissions, plant, small_rules
from trees import random_tree

EXPECTATION = {"expectation": [{"name": "mean", "columns": {"x0": 1.0}, "upper": 1e3}]}


def transformed(problem, presolve=True, two_stage=False):
    return prepare(problem, SimpleNamespace(presolve=presolve, two_stage=two_stage, memory=2**30), 0).final()


def checked(problem, solution):
    with closing(
        Scheduler(verification.chunks(problem), 1, check.message_bytes(problem), 2**24)
    ) as scheduler:
        return check.check(problem, solution, scheduler, lambda *_: None)


def node_by_node(solution):
    def read(segment):
        parts = [solution.read(piece) for piece in segment.pieces(1)] or [solution.read(segment)]
        return Values(*map(np.concatenate, zip(*parts, strict=True)))

    return DerivedSolution(read)


def assert_maps_keep_optimal(problem, solved, solution=None):
    solution = solution or reference_solution(problem)[1]
    objective, image = checked(problem, solution).objective, solved.from_model(solution)
    for own, values in ((solved, image), (solved, node_by_node(image)), (problem, solved.to_model(image))):
        found = checked(own, values)
        assert found.error <= 1e-7 and found.objective == pytest.approx(objective, rel=1e-7, abs=1e-7)
    assert_optimal(problem, solved.to_model(image))


@pytest.mark.parametrize("two_stage", [False, True])
@pytest.mark.parametrize("seed", range(25))
def test_random_trees(seed, two_stage):
    problem = random_tree(seed)
    assert_maps_keep_optimal(problem, transformed(problem, presolve=seed % 5 > 0, two_stage=two_stage))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "make",
    [
        lambda seed: emissions(seed, holding=True, unlikely=True),
        lambda seed: emissions(seed, inflow=True, stages=4),
        lambda seed: emissions(seed, rates=True, mixed=True),
        lambda seed: small_rules(seed, 1),
        lambda seed: small_rules(seed, -1),
        lambda seed: plant(seed, unlikely=True),
        lambda seed: plant(seed, sign=-1, quadratic=True),
        lambda seed: plant(seed, growth=(0.5, 1.5)),
        lambda seed: ooc.generate_rm(stages=3, branches=2, products=24, resources=4, seed=seed),
    ],
)
def test_each_family_of_rules(make, seed, monkeypatch):
    """An interior point spreads the multipliers over redundant rows and implied bounds, unlike a vertex."""
    problem = make(seed)
    interior = ooc.solve(problem, tol=1e-10, presolve=False, threads=1).solution
    reduced = transformed(problem)
    assert reduced.has(PresolveStep)
    assert_maps_keep_optimal(problem, reduced)
    monkeypatch.setattr(formulas, "BATCH_VALUES", 50)
    monkeypatch.setattr(child_sums, "REMEMBERED_BYTES", 0)
    assert_maps_keep_optimal(problem, reduced, interior)


def test_the_dual_of_a_redundant_row_passes_to_the_bound_of_the_parent():
    leaves = [Node(name, "root", 0.5, cost=[1.0], W=[[1]], T=[[1]], row_lower=0) for name in "ab"]
    problem = from_nodes([Node("root", cost=[1.0]), *leaves])
    parts = [([[0.0]], np.zeros((1, 0)), [[0.25]]), ([[0.0], [0.0]], [[1.0], [0.5]], [[0.0], [0.5]])]

    def read(segment):
        return Values(*(np.array(part)[segment.start : segment.stop] for part in parts[segment.class_index]))

    assert_maps_keep_optimal(problem, transformed(problem), DerivedSolution(read))


@pytest.mark.parametrize("seed", range(8))
def test_the_standard_form(seed):
    model = random_tree(seed)
    if seed % 2:
        model = RiskAverseProblem(model, load_settings(EXPECTATION))
    problem, found = model, survey(model)
    form = StandardForm(problem, standard_classes(problem, found.equalities), choose_scaling(problem, found))
    solution = reference_solution(problem)[1]
    image = form.forward(solution)
    assert checked(problem, form.backward(image)).error <= 1e-7

    def field(segment, name):
        values = np.tile(form.base(segment.class_index, name), (segment.size, 1))
        if (positions := form.classes[segment.class_index].positions.get(name)) is not None:
            values[:, positions] = form.varying_values(segment, name)
        return values

    sums, path = 0, {}
    for class_index, own in enumerate(problem.classes):
        segment, standard = problem.whole(class_index), form.classes[class_index]
        (x, y, z), (W, T) = image.read(segment), (standard.shape.W, standard.shape.T)
        residual, path[class_index] = field(segment, "rhs"), problem.probabilities(segment)
        np.subtract.at(residual.T, W.rows, (field(segment, "W") * x[:, W.columns]).T)
        if class_index:
            parents = problem.parents(segment)
            states = image.read(problem.whole(own.parent)).primal[parents][:, problem.states[own.parent]]
            np.subtract.at(residual.T, T.rows, (field(segment, "T") * states[:, T.columns]).T)
            path[class_index] = path[class_index] * path[own.parent][parents]
        sums += form.sums(class_index) @ (path[class_index] @ x[:, standard.shape.summed])
        assert residual == pytest.approx(0, abs=1e-7)
        assert (x >= field(segment, "lower") - 1e-7).all() and (x <= field(segment, "upper") + 1e-7).all()
        assert np.array_equal(z[:, len(own.columns) :], y[:, standard.slack_rows])
    assert sums == pytest.approx(0, abs=1e-7)


def test_a_chain_knows_its_steps():
    written = plant(0)
    model = RiskAverseProblem(written, load_settings({"measure": "ecvar"}))
    solved = transformed(model, two_stage=True)
    assert solved.written is written and solved.model is model and written.model is written
    assert all(map(solved.has, (TwoStage, StatesFixed, RiskAverseProblem))) and not model.has(PresolveStep)
    assert solved.find(PresolveStep) is solved.source
    assert_maps_keep_optimal(model, solved)


def test_risk_adds_zeros_that_the_way_back_drops():
    written = emissions(0)
    model, solution = (
        RiskAverseProblem(written, load_settings({"measure": "ecvar"})),
        reference_solution(written)[1],
    )
    image = model.forward(solution)
    for class_index, own in enumerate(model.classes):
        x, y, _ = image.read(model.whole(class_index))
        assert x.shape[1] == len(own.columns) and y.shape[1] == len(own.rows)
        assert not x[:, own.columns.positions["cumulative cost"]].any()
    assert_optimal(written, model.backward(image))
