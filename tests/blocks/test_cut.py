"""A cut changes no answer, and nothing that a user sees."""

import re

import numpy as np
import pytest

import ooc_solver as ooc
from blocks.structured import SHAPES, flat, force_cuts, tree
from ooc_solver import blocks
from ooc_solver.blocks.cut import CutProblem
from ooc_solver.results import check, verification
from oracle import reference


@pytest.fixture(autouse=True)
def forced(monkeypatch):
    force_cuts(monkeypatch)


def agreed(problem, **options):
    result, whole = (ooc.solve(problem, tol=1e-8, blocks=way, **options) for way in ("auto", "model"))
    notes = result.history.plan["blocks"]
    assert any(" is cut " in note for note in notes), notes
    assert result.status == whole.status and ooc.verify(problem, result).ok
    assert result.objective == pytest.approx(whole.objective, rel=1e-6, abs=1e-6, nan_ok=True)
    if "risk" not in options:
        status, objective = reference(problem)
        assert result.status == status
        assert status != "optimal" or result.objective == pytest.approx(objective, rel=1e-6, abs=1e-6)
    return result


@pytest.mark.parametrize(("is_quadratic", "seed"), [(False, 0), (True, 1)], ids=["lp", "qp"])
@pytest.mark.parametrize("shape", SHAPES)
def test_flat_models(seed, shape, is_quadratic):
    assert agreed(flat(seed, shape, is_quadratic)).status == "optimal"


@pytest.mark.parametrize(
    ("shape", "is_quadratic"), [("everything", False), ("cycle", True), ("arrow", False)]
)
def test_nodes_with_parents_and_children(shape, is_quadratic):
    assert agreed(tree(0, shape, is_quadratic)).status == "optimal"


@pytest.mark.parametrize("options", [dict(linking="pcg"), dict(presolve=False)], ids=str)
def test_other_options(options):
    assert agreed(tree(1, "everything"), **options).status == "optimal"


def test_an_expectation_row():
    risk = {"expectation": dict(name="some", columns={"x3": 1.0, "x44": 1.0}, upper=2.0)}
    assert agreed(tree(2, "everything"), risk=risk).status == "optimal"


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("fault", "name"), [("infeasible", "'r30'"), ("unbounded", "'x53'")])
def test_a_verdict_names_the_models_rows_and_columns(shape, fault, name):
    result = agreed(flat(3, shape, fault=fault))
    assert result.status == fault and name in result.message and "'root'" in result.message


def test_a_bad_value_is_named_as_in_the_model():
    problem = flat(0, "chain")
    problem.classes[0].fields["cost"].base[77] = np.nan
    with pytest.raises(ooc.InputError, match="the cost of column 'x77' in node 'root' is NaN"):
        ooc.solve(problem)


@pytest.mark.parametrize("make", [flat, tree])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_forward_image_of_an_optimum_is_optimal(make, shape):
    problem = make(4, shape, is_quadratic=shape == "cycle")
    result = ooc.solve(problem, tol=1e-9, blocks="model")
    cut = blocks.arrange(problem, blocks.Effort.USUAL, None, True).problem.find(CutProblem)
    found = check.check(
        cut, cut.forward(result.solution), verification.scheduler_for(cut, 1), lambda *_: None
    )
    assert found.error < 1e-7 and found.objective == pytest.approx(result.objective, rel=1e-10)


@pytest.mark.parametrize(("first", "then"), [("auto", "model"), ("model", "auto")])
def test_a_resumed_solve_keeps_its_blocks(tmp_path, streaming, first, then):
    problem = flat(0, "everything")
    unbroken = ooc.solve(problem, blocks=first)
    ooc.solve(problem, blocks=first, out=tmp_path, max_iterations=4)
    resumed = ooc.solve(problem, blocks=then, out=tmp_path, resume=True)
    assert (resumed.resumed_from, resumed.iterations) == (4, unbroken.iterations)
    assert resumed.objective == pytest.approx(unbroken.objective, rel=1e-9)


def test_a_cycle_is_cut_at_its_storage_levels_into_blocks_that_repeat(monkeypatch):
    force_cuts(monkeypatch, size=400)
    model, places, hours = ooc.Model(), ["a", "b", "c"], [f"h{hour}" for hour in range(2000)]
    stage = model.stage()
    level, made = stage.variable("level", places, hours), stage.variable("made", places, hours, cost=1)
    flow = stage.variable("flow", ["ab", "bc"], hours, lower=None)
    moved = {"a": -flow["ab"], "b": flow["ab"] - flow["bc"], "c": flow["bc"]}
    for place in places:
        stage.constraint(place, level[place] == level.previous(hours)[place] + made[place] + moved[place] - 1)
    (note,) = ooc.plan(model.build())["blocks"]
    count, patterns = map(int, re.search(r"(\d+) blocks of (\d+) pattern", note).groups())
    assert count > 50 and patterns <= 4


def test_a_matrix_with_no_good_cut_is_solved_whole():
    rng = np.random.default_rng(0)
    W = rng.uniform(1, 2, (60, 90)) * (rng.random((60, 90)) < 0.08)
    problem = ooc.from_nodes([ooc.Node("root", cost=-np.ones(90), upper=1.0, W=W, row_upper=np.ones(60))])
    (note,) = ooc.plan(problem)["blocks"]
    assert "left whole, since" in note
    assert ooc.solve(problem).objective == pytest.approx(reference(problem)[1], rel=1e-5)
