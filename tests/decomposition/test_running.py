"""Stopping, resuming and refusing."""

import pytest

import ooc_solver as ooc
from cases.support import solved
from oracle import reference
from trees import random_tree


def problem():
    return ooc.generate_portfolio([4, 3, 5], securities=6)


@pytest.mark.parametrize("where", ["ram", "disk", "bucket"])
@pytest.mark.parametrize(
    "options", [dict(method="benders"), dict(method="dantzig-wolfe", two_stage=True)], ids=str
)
@pytest.mark.slow
def test_a_resumed_solve_ends_as_an_unbroken_one(request, tmp_path, where, options):
    whole = solved(problem(), **options)
    if where == "disk":
        request.getfixturevalue("streaming")
    out = request.getfixturevalue("bucket") if where == "bucket" else tmp_path / "result"
    for limit in (1, 3):
        early = ooc.solve(problem(), out=out, max_iterations=limit, resume=True, threads=1, **options)
        assert (early.status, early.iterations) == ("iteration_limit", limit)
        assert early.objective < whole.objective < early.dual_objective and early.primal_residual < 1e-7
    result = solved(problem(), out=out, resume=True, **options)
    assert (result.resumed_from, result.iterations) == (3, whole.iterations)
    assert result.objective == pytest.approx(whole.objective, rel=1e-12)


@pytest.mark.parametrize(
    ("first", "then", "message"),
    [
        (dict(method="benders"), {}, "--method benders"),
        ({}, dict(method="benders"), "--method ipm"),
        (dict(method="benders"), dict(method="benders", cuts=2), "--cuts 100"),
    ],
)
def test_a_checkpoint_keeps_its_method(tmp_path, first, then, message):
    ooc.solve(problem(), scratch=tmp_path, max_iterations=2, **first)
    with pytest.raises(ooc.InputError, match=message):
        ooc.solve(problem(), scratch=tmp_path, resume=True, **then)
    assert solved(problem(), scratch=tmp_path, resume=True, **first).resumed_from == 2


def test_a_callback_hears_both_bounds_and_stops_the_solve():
    events = []
    result = ooc.solve(
        problem(), method="benders", callback=lambda e: events.append(e) or e.get("iteration") == 2
    )
    last = [event for event in events if event["event"] == "iteration"][-1]
    assert (result.status, result.iterations) == ("interrupted", 2)
    assert last["objective"] == pytest.approx(result.objective)
    assert reference(problem())[1] < result.dual_objective <= last["dual_objective"]


@pytest.mark.parametrize("method", ["benders", "dantzig-wolfe", "myopic"])
def test_a_model_that_it_cannot_take_names_the_method_that_can(method):
    with pytest.raises(ooc.InputError, match=f"{method} cannot take a quadratic cost.*--method ipm"):
        ooc.solve(random_tree(0, quadratic=True), method=method)
    model = ooc.Model()
    _, later = model.stage(), model.stage()
    model.expectation("mean", later.variable("x", lower=later.random("least"), cost=1) >= 3)
    later.outcomes({"least": [1, 2]})
    with pytest.raises(ooc.InputError, match="an expectation constraint; --method ipm"):
        ooc.plan(model.build(), method=method)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method benders --cuts few", "single, multi or a whole number"),
        ("--method benders --cuts 0", "single, multi or a whole number"),
        ("--method benders --cut-age 0", "cut_age"),
        ("--cuts single", "benders and dantzig-wolfe, not ipm"),
        ("--method myopic --two-stage", "not myopic"),
        ("--method benders --two-stage", "not block-separable"),
        ("--method benders --memory 100MiB", "the least that would do"),
    ],
)
def test_refused_options(cli, tmp_path, flags, message):
    ooc.write_problem(ooc.generate_portfolio([2, 2], securities=2), tmp_path / "store")
    done = cli("solve", tmp_path / "store", *flags.split())
    assert done.code == 2 and message in done.stderr


@pytest.mark.slow
def test_the_least_budget_is_kept(python, tmp_path):
    ooc.write_problem(ooc.generate_portfolio([30, 20, 10], securities=30), tmp_path / "store")
    least = ooc.plan(tmp_path / "store", method="benders")["minimum_memory_bytes"]
    flags = "--method", "benders", "--memory", least, "--max-iterations", 3, "--json"
    summary = python("-m", "ooc_solver", "solve", tmp_path / "store", *flags).json
    assert (
        summary["iterations"] == 3 and summary["bytes_written"] > 0 and summary["peak_memory_bytes"] <= least
    )
