"""A warm start saves iterations after a small change, and never changes the answer."""

import numpy as np
import pytest

import ooc_solver as ooc
from ooc_solver.ipm import warm
from ooc_solver.model.tree import Segment
from ooc_solver.solver.warm_start import starting_values
from oracle import reference
from trees import hard_tree, random_tree


def dealer(demands, price=3.0, most=None):
    """Each scenario is named after its demand."""
    model = ooc.Model("dealer")
    buy = model.stage("buy")
    order = buy.variable("order", range(8), cost=np.linspace(1, 2, 8), upper=most)
    sell = model.stage("sell")
    sold = sell.variable("sold", range(8), cost=-price)
    sell.constraint("stock", sold <= order)
    sell.constraint("demand", sold <= sell.random("demand", range(8)))
    sell.constraint("promise", sold >= 1)
    sell.outcomes({f"d{d}": {"demand": 2 + d * np.arange(1, 9) % 17} for d in demands})
    return model.build()


@pytest.fixture(scope="module")
def first():
    return ooc.solve(dealer(range(40)))


def assert_right(problem, result):
    assert result.status == "optimal"
    assert result.objective == pytest.approx(reference(problem)[1], rel=2e-6, abs=2e-6)


@pytest.mark.parametrize("options", [{}, {"linking": "pcg"}, {"blocks": "model", "presolve": False}], ids=str)
def test_a_small_change_takes_fewer_iterations(first, options):
    changed = dealer(range(40), price=3.05)
    result = ooc.solve(changed, warm_start=first, **options)
    assert_right(changed, result)
    assert result.iterations <= 0.7 * ooc.solve(changed, **options).iterations


@pytest.mark.parametrize("demands", [range(39, 0, -4), range(90)], ids=["reduced", "grown"])
def test_nodes_take_the_values_of_their_namesakes(first, demands):
    problem = dealer(demands)
    origins = starting_values(problem, first, None).values.origins(Segment(1, 0, len(demands)))
    assert origins.tolist() == [demand % 40 for demand in demands]
    assert_right(problem, ooc.solve(problem, warm_start=first))


@pytest.mark.filterwarnings("ignore::ooc_solver.ModelWarning")
@pytest.mark.parametrize("seed", range(8))
def test_any_start_gives_the_verdict(seed, monkeypatch):
    """The start is the optimum of other costs and bounds, and it is taken however poor it is."""
    monkeypatch.setattr(warm, "USELESS_SHARE", np.inf)
    problem = hard_tree(seed, quadratic=seed % 2 == 1)
    other = ooc.change(
        problem,
        costs={"*": 1.0},
        lower={"*": -7.0},
        upper={"*": 1e3},
        row_lower={"*": None},
        row_upper={"*": None},
    )
    result = ooc.solve(problem, warm_start=ooc.solve(other))
    assert result.status == problem.expected
    if result.status == "optimal":
        assert_right(problem, result)


def test_a_start_that_leads_nowhere_is_given_up(first, monkeypatch, streaming, tmp_path, capsys):
    monkeypatch.setattr(warm.Centre, "of", lambda source, *_: warm.Centre(source, np.nan, np.nan, 1.0))
    changed = dealer(range(50, 60), price=30.0)
    assert_right(changed, ooc.solve(changed, warm_start=first, out=tmp_path / "out", verbose=True))
    assert "starts again cold" in "".join(capsys.readouterr())


def test_a_far_start_is_left_at_once(first):
    changed = dealer(range(40), price=3e4)
    assert ooc.solve(changed, warm_start=first).iterations == ooc.solve(changed).iterations


def test_a_result_without_a_point_starts_cold():
    infeasible, problem = ooc.solve(dealer(range(4), most=0.5)), dealer(range(4))
    assert infeasible.status == "infeasible"
    assert_right(problem, ooc.solve(problem, warm_start=infeasible))


def test_risk_keeps_its_own_columns():
    risk = {"measure": "ecvar", "gamma": 0.5, "beta": 0.2}
    start, changed = ooc.solve(dealer(range(40)), risk=risk), dealer(range(40), price=3.05)
    cold, result = ooc.solve(changed, risk=risk), ooc.solve(changed, risk=risk, warm_start=start)
    assert result.objective == pytest.approx(cold.objective, rel=2e-6)
    assert result.iterations < cold.iterations


def test_a_stored_result_starts_the_solve_that_replaces_it(cli, streaming, tmp_path):
    changed, out = dealer(range(40), price=3.05), tmp_path / "out"
    ooc.write_problem(changed, tmp_path / "changed")
    ooc.solve(dealer(range(40)), out=out)
    assert cli("solve", tmp_path / "changed", "--warm-start", out, "--out", out, "--overwrite").code == 0
    assert_right(changed, ooc.open_result(out))
    assert ooc.open_result(out).iterations < ooc.solve(changed).iterations


def test_a_checkpoint_comes_before_the_warm_start(first, tmp_path):
    changed, options = dealer(range(40), price=3.5), {"warm_start": first, "out": tmp_path / "out"}
    assert ooc.solve(changed, max_iterations=2, **options).status == "iteration_limit"
    resumed = ooc.solve(changed, resume=True, **options)
    assert_right(changed, resumed)
    assert resumed.iterations == ooc.solve(changed, warm_start=first).iterations


def test_what_is_no_start_is_refused(first, tmp_path):
    with pytest.raises(ooc.InputError, match="another model: its root has 8 columns, not"):
        ooc.solve(random_tree(0), warm_start=first)
    with pytest.raises(ooc.InputError, match="must be a result or its path"):
        ooc.solve(dealer(range(2)), warm_start=[1.0])
    with pytest.raises(ooc.InputError, match="for the method ipm"):
        ooc.solve(dealer(range(2)), warm_start=first, method="benders")
    with pytest.raises(ooc.RefusedError, match="missing does not exist"):
        ooc.solve(dealer(range(2)), warm_start=tmp_path / "missing")
