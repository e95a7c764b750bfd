"""Presolved trees against HiGHS on the model as written, with duals that meet its optimality conditions."""

import pytest

import ooc_solver as ooc
from ooc_solver.model.validation import survey
from ooc_solver.transforms.presolve import postsolve, presolve
from oracle import assert_optimal, reference
from reducible import ITEMS, emissions, small_rules
from trees import rescaled


def reduced(problem):
    return presolve(problem, survey(problem))[0]


def shapes(problem):
    """Rows, columns and states of each class."""
    return [
        (len(c.rows), len(c.columns), len(s)) for c, s in zip(problem.classes, problem.states, strict=True)
    ]


def assert_exact(problem, **options):
    result = ooc.solve(problem, tol=1e-8, **options)
    status, optimum = reference(problem)
    assert result.status == status == "optimal"
    assert result.objective == pytest.approx(optimum, rel=1e-6, abs=1e-6)
    assert_optimal(problem, result.solution)


@pytest.mark.parametrize("tight", [False, True])
def test_bookings_are_passed_on_as_the_use_of_resources(tight):
    problem = ooc.generate_rm(stages=4, branches=2, products=40, resources=5, tight=tight)
    assert shapes(reduced(problem)) == [(5, 45, 5)] * 3 + [(5, 40, 0)]
    assert_exact(problem)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("feature", ["holding", "inflow", "rates", "mixed", "unlikely"])
def test_a_model_of_emissions_is_narrowed(feature, seed):
    problem = emissions(seed, **{feature: True, "holding": feature in ("holding", "unlikely")})
    assert max(map(len, problem.states)) == ITEMS
    assert max(map(len, reduced(problem).states)) <= 4
    assert_exact(problem)


def test_narrowing_does_not_depend_on_units():
    problem = rescaled(emissions(0, inflow=True), 0, most=10)
    assert max(map(len, reduced(problem).states)) == 3
    assert_exact(problem)


def test_postsolve_reaches_ancestors_in_other_chunks(monkeypatch):
    monkeypatch.setattr(postsolve, "REMEMBERED_BYTES", 0)
    problem = emissions(3, inflow=True, stages=4)
    assert_exact(problem, memory=ooc.plan(problem)["minimum_memory_bytes"])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("seed", range(4))
def test_the_small_rules(seed, sign):
    problem = small_rules(seed, sign)
    assert shapes(reduced(problem)) == [(0, 1, 1), (1, 2, 0)]
    assert_exact(problem)


def test_a_total_whose_bound_can_bind_stays():
    problem = ooc.generate_inventory(stages=3, branches=2, items=12)
    assert reduced(problem) is problem


def test_the_flag_and_a_checkpoint_of_the_other_kind(cli, tmp_path):
    ooc.write_problem(
        ooc.generate_rm(stages=3, branches=2, products=24, resources=4), store := tmp_path / "rm"
    )
    assert cli("plan", store, "--json").json["presolved"]["states"] == 4
    assert cli("plan", store, "--json", "--no-presolve").json["presolved"] is None
    solve = ("solve", store, "--out", tmp_path / "result", "--json")
    assert cli(*solve, "--max-iterations", 2).code == 4
    refused = cli(*solve, "--resume", "--no-presolve")
    assert refused.code == 2 and "without --no-presolve" in refused.stderr
    resumed = cli(*solve, "--resume").json
    assert resumed["resumed_from"] == 2 and cli("verify", store, tmp_path / "result").code == 0
    assert resumed["objective"] == pytest.approx(ooc.solve(store, presolve=False).objective, rel=1e-6)
