"""A small decision beside a huge constant, or beside a penalty that no decision avoids."""

import signal
import warnings

import numpy as np
import pytest

import ooc_solver as ooc
from cases.support import watched
from ooc_solver.decomposition.loop import NestedDecomposition
from ooc_solver.decomposition.recourse import SubproblemError
from ooc_solver.results.check import Check
from ooc_solver.solver import accuracy
from ooc_solver.solver.accuracy import Accuracy

pytestmark = pytest.mark.filterwarnings("error:the absolute gap")
EXACT = ["ipm", "benders", "dantzig-wolfe"]
FEW = {40: 0.3, 70: 0.4, 120: 0.3}
MANY = dict.fromkeys(range(11, 111), 0.01) | {70: 0.015, 110: 0.005}  # one cut at a time takes several rounds


def newsvendor(scale=1, constant=0, later=0, fixed=0, penalty=0, root_load=None, demands=FEW):
    """Buy at 2 and sell at 5, so order the 60% quantile of demand, which is 70.

    With a `penalty`, an unrelated load is 100 above its capacity in the last scenarios.
    """
    model = ooc.Model()
    first, second = model.stage(), model.stage()
    ordered = first.variable("ordered", cost=2 * scale)
    sold = second.variable("sold", cost=-5 * scale, upper=second.random("demand"))
    second.constraint("stock", sold <= ordered)
    first.objective(0 * ordered + constant)
    second.objective(0 * sold + later)
    outcomes = {"demand": list(demands)}
    if fixed:
        first.variable("overhead", cost=fixed, lower=1, upper=1)
    if penalty:
        made, short = first.variable("made", cost=1, upper=100), second.variable("short", cost=penalty)
        second.constraint("load", made + short >= second.random("load"))
        outcomes["load"] = [50 if demand < 50 else 90 if demand < 80 else 200 for demand in demands]
        if root_load is not None:
            first.constraint("early_load", made + first.variable("early_short", cost=penalty) >= root_load)
    second.outcomes(outcomes, list(demands.values()))
    return model.build()


def slow(method):
    """With one cut in a round, a decomposition closes its gap step by step."""
    return {"method": method} | ({"cuts": 1} if method in ("benders", "dantzig-wolfe") else {})


def solve(problem, **options):
    result = ooc.solve(problem, threads=1, **options)
    assert ooc.verify(problem, result).ok
    return result


@pytest.mark.parametrize("method", [*EXACT, "myopic"])
@pytest.mark.parametrize("place", ["constant", "later"])
@pytest.mark.parametrize("constant", [1e9, -1e9, 1e18])
def test_a_constant_changes_nothing(method, place, constant):
    plain = solve(newsvendor(demands=MANY), **slow(method))
    result = solve(newsvendor(demands=MANY, **{place: constant}), **slow(method))
    assert result.status == ("feasible" if method == "myopic" else "optimal")
    assert (result.iterations, result.absolute_gap) == (plain.iterations, plain.absolute_gap)
    assert result.root.values["ordered"] == plain.root.values["ordered"]
    assert result.objective == pytest.approx(plain.objective + constant, rel=1e-14)
    if method != "myopic":
        assert result.root.values["ordered"] == pytest.approx(70, abs=0.01)


@pytest.mark.parametrize("method", [*EXACT, "myopic"])
@pytest.mark.parametrize("place", ["constant", "later"])
def test_a_constant_may_cancel_a_huge_objective(method, place):
    plain = solve(newsvendor(1e9, demands=MANY), **slow(method))
    result = solve(newsvendor(1e9, demands=MANY, **{place: -plain.objective}), **slow(method))
    assert result.status == ("feasible" if method == "myopic" else "optimal")
    assert result.root.values["ordered"] == pytest.approx(plain.root.values["ordered"], abs=0.01)
    assert abs(result.objective) <= 1e-6 * abs(plain.objective)
    if method != "ipm":  # which may seek more digits of an objective near zero
        assert (result.iterations, result.absolute_gap) == (plain.iterations, plain.absolute_gap)


@pytest.mark.parametrize("method", ["benders", "dantzig-wolfe"])
def test_a_constant_may_cancel_the_objective_while_a_gap_is_left(method):
    options = slow(method) | {"tol": 1e-2}
    plain = solve(newsvendor(demands=MANY), **options)
    result = solve(newsvendor(demands=MANY, constant=-plain.objective), **options)
    assert (result.status, result.iterations) == ("optimal", plain.iterations)
    assert abs(result.objective) < 1e-9 and result.absolute_gap == plain.absolute_gap > 0.01


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("model", [dict(constant=1e9), dict(fixed=1e9)], ids=str)
def test_the_order_beside_a_constant_or_a_fixed_column(method, model):
    plain, result = solve(newsvendor(), method=method), solve(newsvendor(**model), method=method)
    assert (result.status, result.iterations) == ("optimal", plain.iterations)
    assert result.root.values["ordered"] == pytest.approx(70, abs=0.01)
    assert result.objective - 1e9 == pytest.approx(-165, abs=1e-3)


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize(
    ("model", "tol"),
    [
        ({}, 1e-6),
        *((dict(scale=0.01), tol) for tol in (1e-6, 1e-8, 1e-11)),
        *((dict(root_load=load), 1e-6) for load in (50, 200)),
    ],
    ids=str,
)
def test_the_order_beside_an_unavoidable_penalty(method, model, tol):
    result = solve(newsvendor(penalty=1e7, **model), method=method, tol=tol)
    assert (result.status, result.message) == ("optimal", "")
    # The root is worth at most 240, and each unit away from 70 costs at least 0.5 times the scale.
    assert result.absolute_gap <= 0.025
    assert result.root.values["ordered"] == pytest.approx(70, abs=0.05 / model.get("scale", 1))


@pytest.fixture
def hidden():
    """Benders meets the tolerance in its first round, with an order that is far off."""
    return newsvendor(penalty=1e7, demands=MANY)


@pytest.fixture
def first_accepted(hidden, monkeypatch):
    """The iteration at which a method first meets the tolerance."""

    def find(method):
        with monkeypatch.context() as patch, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            patch.setattr(accuracy, "LEAST_SHARE", np.inf)
            return ooc.solve(hidden, **slow(method), threads=1).iterations

    return find


@pytest.mark.parametrize("method", EXACT)
def test_a_limit_in_the_extra_iterations_leaves_an_optimum_and_a_warning(
    hidden, first_accepted, method, tmp_path
):
    limit, events = first_accepted(method) + (method != "ipm"), []
    with pytest.warns(ooc.ModelWarning, match="the absolute gap") as caught:
        result = solve(hidden, **slow(method), max_iterations=limit, out=tmp_path, callback=events.append)
    assert (result.status, result.iterations) == ("optimal", limit)
    assert [str(warning.message) for warning in caught] == [result.message]
    assert any(result.message in event.get("text", "") for event in events)
    assert (
        result.absolute_gap == pytest.approx(result.objective - result.dual_objective)
        and result.absolute_gap > 1
    )
    saved = ooc.open_result(tmp_path)
    assert (saved.message, saved.absolute_gap) == (result.message, result.absolute_gap)


@pytest.mark.parametrize("method", EXACT)
def test_a_signal_in_the_extra_iterations_leaves_an_optimum(hidden, first_accepted, method):
    last = first_accepted(method)

    def interrupt(iteration):
        if iteration == last:
            signal.raise_signal(signal.SIGINT)

    with pytest.warns(ooc.ModelWarning, match="the absolute gap"):
        result = watched(hidden, interrupt, **slow(method))
    assert (result.status, result.iterations) == ("optimal", last) and ooc.verify(hidden, result).ok


@pytest.mark.parametrize("is_streaming", [False, True])
def test_the_accepted_point_outlives_later_passes(hidden, first_accepted, monkeypatch, request, is_streaming):
    if is_streaming:
        request.getfixturevalue("streaming")
    last, rounds = first_accepted("benders"), NestedDecomposition.rounds
    with pytest.warns(ooc.ModelWarning, match="the absolute gap"):
        accepted = solve(hidden, method="benders", cuts=1, max_iterations=last)

    def failing(self, standing):
        usual = rounds(self, standing)
        for _ in range(last):
            yield next(usual)
        for _ in range(4):  # both points are written over
            next(usual)
        raise SubproblemError

    monkeypatch.setattr(NestedDecomposition, "rounds", failing)
    with pytest.warns(ooc.ModelWarning, match="the absolute gap"):
        result = solve(hidden, method="benders", cuts=1)
    assert (result.status, result.objective) == ("optimal", accepted.objective)
    assert result.root.values["ordered"] == accepted.root.values["ordered"] != pytest.approx(70, abs=1)


def test_the_command_warns_once(hidden, first_accepted, cli, tmp_path):
    ooc.write_problem(hidden, tmp_path / "store")
    flags = "--method", "benders", "--cuts", 1, "--threads", 1, "--max-iterations", first_accepted("benders")
    done = cli("solve", tmp_path / "store", *flags, "--json")
    assert done.code == 0 and done.stderr.count(f"warning: {done.json['message']}") == 1
    assert done.json["absolute_gap"] > 1


@pytest.mark.parametrize(
    ("start", "factor", "extra"),
    [(8, 0.01, 2), (8, 0.8, 10), (100, 0.8, 25), (8, 0.999, 5), (8, 2, 5)],
)
def test_extra_iterations_are_bounded(start, factor, extra):
    rule, gaps = Accuracy(1e-6), []
    while not rule.is_finished(start + len(gaps) - 1):
        gaps.append(50 * factor ** len(gaps))
        rule.accept(Check(gaps[-1], 0, 0, 0, root_scale=100), start + len(gaps) - 1)
    assert len(gaps) - 1 == extra and rule.best.absolute_gap == min(gaps)
    assert bool(rule.warning(rule.best)) == (min(gaps) > 0.01)
