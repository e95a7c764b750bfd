"""A network's tables after `optimize_network` are those after PyPSA's own solve with HiGHS."""

import runpy

import pandas as pd
import pytest

import ooc_solver as ooc
from networks import network
from ooc_solver.io.pypsa import reading
from ooc_solver.io.store import fingerprint
from paths import SHARED

pypsa = pytest.importorskip("pypsa")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::FutureWarning")]

UNEQUAL = {"calm": 0.1, "usual": 0.6, "windy": 0.3}


def public(name):
    if not (SHARED / "energy").is_dir():
        pytest.skip("the public energy models are absent")
    if name == "assembled":
        return runpy.run_path(str(SHARED / "reference/pypsa_network.py"))["network"](3, 3, 96)
    n = pypsa.Network(SHARED / "energy" / f"{name.removesuffix(' cvar')}.nc")
    if name.endswith("cvar"):
        n.set_risk_preference(alpha=0.9, omega=0.5)
    return n


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("ac-dc-meshed", -3_474_256.0405),
        ("stochastic-network", 968_918.1584),
        ("stochastic-network cvar", 1_070_386.5701),
        ("model-energy", 8_078_135_675.45),
        ("assembled", 3_249_329_665.29),
    ],
)
def test_public_networks_reach_their_optima(name, optimum):
    n = public(name)
    result = ooc.optimize_network(n)
    assert n.objective == result.objective == pytest.approx(optimum, rel=1e-6)
    assert result.nodes == 1 + len(n.scenarios)


def assert_same_tables(ours, theirs, tol=1e-4):
    def compare(first, second, what):
        if not (first.empty and second.empty):
            pd.testing.assert_frame_equal(first, second, rtol=tol, atol=tol, check_dtype=False, obj=what)

    assert ours.objective == pytest.approx(theirs.objective, rel=1e-6)
    assert ours.objective_constant == pytest.approx(theirs.objective_constant)
    for own in theirs.components:
        if own.name != "SubNetwork":
            compare(ours.c[own.name].static, own.static, own.name)
        assert set(ours.c[own.name].dynamic) == set(own.dynamic)
        for key, frame in own.dynamic.items():
            found = ours.c[own.name].dynamic[key]
            if key == "mu_upper" and not frame.empty:  # at a capacity of zero, only its sign is unique
                assert found.shape == frame.shape and (found <= tol).all(axis=None)
            elif key != "mu_lower":
                compare(found, frame, f"{own.name}.{key}")
    compare(ours.statistics(), theirs.statistics(), "statistics")


def solved_by_both(n, **options):
    theirs = n.copy()
    status = theirs.optimize(solver_name="highs", io_api="direct", log_to_console=False, **options)
    assert status == ("ok", "optimal")
    return theirs, ooc.optimize_network(n, tol=1e-9, **options)


def limit_wind(n, snapshots):
    output = n.model["Generator-p"].sel(name=["north wind", "east wind"], snapshot=snapshots)
    n.model.add_constraints(output.sum() <= 300, name="GlobalConstraint-wind")


def test_custom_constraints_some_snapshots_and_all_duals():
    n = network()
    n.generators.loc["east gas", "p_nom"] = 5  # gives the objective a constant
    options = {"snapshots": n.snapshots[2:], "extra_functionality": limit_wind, "assign_all_duals": True}
    theirs, _ = solved_by_both(n, **options)
    assert n.global_constraints.mu["wind"] < -1
    assert_same_tables(n, theirs)


def test_investment_periods():
    n = network(periods=[2030, 2040], hours=8)
    theirs, result = solved_by_both(n, multi_investment_periods=True)
    assert_same_tables(n, theirs)
    assert result.array("Generator-p").sel(name="north wind").isnull().sum() == 8  # until it is built


def test_quadratic_costs_with_unequal_weights():
    n = network(UNEQUAL, hours=6)
    n.generators["marginal_cost_quadratic"] = 0.05
    theirs, _ = solved_by_both(n)
    assert_same_tables(n, theirs, 2e-2)  # HiGHS regularises a QP


def test_scenarios_that_are_built_in_groups(monkeypatch):
    """Only the first group has a constant in its objective, so it has a class of its own."""
    n = network({"calm": 0.1, "b": 0.2, "c": 0.3, "d": 0.15, "e": 0.25}, hours=8)
    n.set_risk_preference(alpha=0.5, omega=0.4)
    n.generators.loc[("calm", "east wind"), ["capital_cost", "p_nom", "p_nom_max"]] = 200, 5, 60
    monkeypatch.setattr(reading, "SMALL_MODEL", 2 * reading.adapter.scenario_columns(n, None))
    theirs, result = solved_by_both(n)
    assert [own.count for own in result.tree.classes] == [1, 2, 3] and n._model is None
    assert_same_tables(n, theirs)


@pytest.mark.parametrize("cause", ["extra_functionality", "unit commitment", "Line.x"])
def test_what_prevents_groups_is_named(monkeypatch, cause):
    n, extra = network(UNEQUAL), limit_wind if cause == "extra_functionality" else None
    n.generators["committable"] = cause == "unit commitment"
    n.lines.loc[("windy", "east line"), "x"] += cause == "Line.x"
    monkeypatch.setattr(reading, "SMALL_MODEL", 1)
    monkeypatch.setattr(reading, "READING_BYTES", 2**21)
    with pytest.raises(ooc.BudgetError, match=f"built at once, since .*{cause}"):
        ooc.optimize_network(n, extra_functionality=extra, linearized_unit_commitment=True, memory="1GiB")


def test_an_infeasible_network_is_explained_and_left_as_it_was():
    n = network(hours=3)
    n.generators["p_nom_max"] = 1000.0
    n.remove("GlobalConstraint", "co2")
    n.loads_t.p_set.loc["2030-01-01 01:00", "south"] = 1e4
    with pytest.warns(ooc.ModelWarning, match=r"infeasible.*Bus-nodal_balance\[2030-01-01T01:00,south\]"):
        assert ooc.optimize_network(n).status == "infeasible"
    assert not n.is_solved and n.generators_t.p.empty


def test_unit_commitment_is_refused_or_relaxed():
    n = network(hours=6)
    n.add("Generator", "coal", bus="east", p_nom=80, p_min_pu=0.4, marginal_cost=9, committable=True)
    n.generators.loc["coal", ["start_up_cost", "up_time_before"]] = 500, 0
    with pytest.raises(ooc.InputError, match="Generator 'coal' is committable"):
        ooc.optimize_network(n)
    theirs = n.copy()
    theirs.optimize(linearized_unit_commitment=True, io_api="direct", log_to_console=False)
    with pytest.warns(ooc.ModelWarning, match="relaxed the unit commitment"):
        assert ooc.optimize_network(n, relax=True).objective == pytest.approx(theirs.objective, rel=1e-6)


def test_the_problem_does_not_follow_the_hashes_of_names():
    """They differ between processes, and so between a solve and its resumption."""

    def grid(prefix):
        n, buses = pypsa.Network(), [f"{prefix}{number:02}" for number in range(25)]
        ends = [(at, at + step) for at in range(25) for step in (1, 5) if at + step < 25]
        bus0, bus1 = ([buses[at] for at in own] for own in zip(*ends, strict=True))
        n.add("Bus", buses)
        n.add(
            "Line", [f"line {number:02}" for number in range(len(ends))], bus0=bus0, bus1=bus1, x=1, s_nom=1
        )
        n.add("Generator", "plant", bus=buses[0], p_nom=1, marginal_cost=1)
        return ooc.from_pypsa(n)

    assert fingerprint(grid("a")) == fingerprint(grid("b"))


def test_wrong_arguments_and_networks_are_refused():
    n = network(hours=2)
    for name, cause in (("solver_name", "other solvers"), ("memroy", "an option neither")):
        with pytest.raises(ooc.InputError, match=f"{name} is .*{cause}"):
            ooc.optimize_network(n, **{name: "x"})
    with pytest.raises(ooc.InputError, match="from_pypsa makes a problem of it"):
        ooc.solve(n)
    n.loads.loc["east", "bus"] = "nowhere"
    with pytest.raises(ooc.InputError, match=r"inconsistent.*loads"):
        ooc.optimize_network(n)
