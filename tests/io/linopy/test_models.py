"""linopy models get the answers that linopy gets from HiGHS."""

import numpy as np
import pandas as pd
import pytest

import ooc_solver as ooc

linopy = pytest.importorskip("linopy")
xr = pytest.importorskip("xarray")

SCENARIOS = pd.Index(["dry", "mid-wet", "wet"], name="scenario")
PLANTS = pd.Index(["a", "b", "c"], name="plant")
HOURS = pd.date_range("2030-01-01", periods=4, freq="h", name="hour")
WEIGHTS = pd.Series([0.2, 0.5, 0.3], SCENARIOS)


def two_stage(seed=0, variant="", sense="min"):
    """Random costs and data make the primal and the dual solution unique."""
    rng, m = np.random.default_rng(seed), linopy.Model()

    def random(*indexes):
        return xr.DataArray(rng.uniform(0.2, 1, [len(index) for index in indexes]), indexes)

    size = m.add_variables(0, coords=[PLANTS], name="size")
    is_running = random(HOURS, SCENARIOS, PLANTS) > (0.35 if variant == "masked" else 0)
    output = m.add_variables(0, coords=[HOURS, SCENARIOS, PLANTS], name="output", mask=is_running)
    shed = m.add_variables(0, coords=[SCENARIOS, HOURS], name="shed")
    share = random(SCENARIOS, PLANTS, HOURS)
    m.add_constraints(output - size * share <= 0, name="capacity", mask=is_running)
    m.add_constraints(
        output.sum("plant") + shed == 10 * random(SCENARIOS, HOURS),
        name="balance",
        freeze=variant == "frozen",
    )
    m.add_constraints(size * random(SCENARIOS, PLANTS) <= 6, name="land")
    weights = xr.DataArray(WEIGHTS)
    cost = (size * random(PLANTS)).sum() + (weights * random(SCENARIOS, HOURS, PLANTS) * output).sum()
    cost += (weights * (8 + random(SCENARIOS, HOURS)) * shed).sum()
    by_scenario = output.sel(plant="a", drop=True).sum("hour")
    if variant == "summed":
        m.add_constraints(
            (weights * output).sum(["scenario", "hour"]) - size <= 0.3 * random(PLANTS), name="mean"
        )
    if variant == "scalar":
        for scenario in SCENARIOS[1:]:
            m.add_constraints(by_scenario.sel(scenario=scenario, drop=True) <= 0.4, name=f"cap-{scenario}")
        m.add_constraints(output.sel(scenario="dry", drop=True).sum("hour") <= 5, name="own")
        m.add_constraints(size.sum() <= 12, name="total")
        m.add_constraints(shed.sel(scenario="wet", drop=True).sum() <= 50, name="total-wet")
        m.add_constraints(by_scenario.sel(scenario="dry", drop=True) <= 0.3, name="total-dry")
    if variant == "subset":
        spare = m.add_variables(0, 1, coords=[SCENARIOS[::-2]], name="spare")
        m.add_constraints(by_scenario.sel(scenario=SCENARIOS[::-2]) - spare <= 0.1, name="some")
        cost += 0.01 * spare.sum()
    if variant == "quadratic":
        first = output.sel(plant="a", drop=True)
        cost = 0.1 * (first * first + first * shed + shed * shed).sum() + 0.1 * (size * size).sum() + cost
    if variant == "coupled":
        first, second = shed.isel(scenario=0, hour=0, drop=True), size.sel(plant="a", drop=True)
        cost = 0.1 * (first * first - first * second + second * second) + cost
    if variant == "tied":
        for hour in range(12):
            m.add_constraints(output.isel(hour=hour % 4).sum("scenario") <= 3 + hour + random(PLANTS))
    m.add_objective(cost if sense == "min" else -1 * cost, sense=sense)
    return m


def assert_same_answer(ours, theirs, tol=1e-5):
    assert theirs.solve("highs", io_api="direct", output_flag=False) == ("ok", "optimal")
    assert (ours.status, ours.termination_condition) == ("ok", "optimal")
    assert ours.objective.value == pytest.approx(theirs.objective.value, rel=1e-7)
    for name, variable in theirs.variables.items():
        xr.testing.assert_allclose(ours.variables[name].solution, variable.solution, atol=tol)
    for name, constraint in theirs.constraints.items():
        xr.testing.assert_allclose(ours.constraints[name].dual, constraint.dual, atol=tol)


@pytest.mark.parametrize(
    ("variant", "sense"),
    [("", "max"), *((v, "min") for v in ("masked", "summed", "scalar", "subset", "quadratic", "frozen"))],
)
def test_scenarios_become_nodes(variant, sense):
    model = two_stage(1, variant, sense)
    result = ooc.solve_linopy(model, probabilities=WEIGHTS, tol=1e-10)
    assert result.nodes == 4 and result.node("wet").probability == 0.3
    assert_same_answer(model, two_stage(1, variant, sense), 1e-3 if variant == "quadratic" else 1e-5)
    assert ooc.verify(ooc.from_linopy(model, probabilities=WEIGHTS), result, tol=1e-8).ok


@pytest.mark.parametrize(("variant", "cause"), [("coupled", "multiplies columns"), ("tied", "over 32 rows")])
def test_a_model_that_is_no_tree_is_one_node(variant, cause):
    model = two_stage(2, variant)
    with pytest.warns(ooc.ModelWarning, match=cause):
        assert ooc.solve_linopy(model, tol=1e-10).nodes == 1
    assert_same_answer(model, two_stage(2, variant), 1e-3)


def test_answers_are_labelled(tmp_path):
    model = two_stage()
    ooc.solve_linopy(model, probabilities=WEIGHTS, out=tmp_path / "result")
    result = ooc.open_result(tmp_path / "result")
    output = result.array("output")
    assert output.dims == ("node", "hour", "plant")
    np.testing.assert_allclose(output, model.solution.output.transpose("scenario", "hour", "plant"))
    prices = result.array("balance", "duals") * WEIGHTS.to_numpy()[:, None]
    np.testing.assert_allclose(prices, model.constraints["balance"].dual.transpose("scenario", "hour"))
    value = model.solution.shed.sel(scenario="wet", hour="2030-01-01 02:00")
    assert result.node("wet").values["shed[2030-01-01T02:00]"] == value


def small(**kinds):
    model = linopy.Model()
    x = model.add_variables(coords=[pd.RangeIndex(2, name="i")], name="x", **kinds)
    model.add_constraints(x.sum() >= 0.5, name="least")
    model.add_objective((x * xr.DataArray([1, 2], x.coords)).sum())
    return model


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2030-01-01", periods=3),
        pd.MultiIndex.from_arrays([["a", "a", "b"], [1, 2, 1]], names=["x", "y"]),
    ],
)
def test_probabilities_leave_the_objective_as_it_is(index):
    model, index = linopy.Model(), index.copy()
    index.name = "scenario"
    demand, chance = (
        xr.DataArray(pd.Series(values, index), dims="scenario") for values in ([40, 70, 120], [0.3, 0.4, 0.3])
    )
    ordered, sold = model.add_variables(0, name="ordered"), model.add_variables(0, demand, name="sold")
    model.add_constraints(sold - ordered <= 0)
    model.add_objective(2 * ordered - 5 * (sold * chance).sum())
    result = ooc.solve_linopy(model, probabilities=pd.Series([3, 4, 3], index), normalize=True)
    assert result.objective == pytest.approx(-165) and result.node(2).probability == 0.4


def test_scaling_for_other_solvers_changes_no_answer():
    model = small(lower=0, scaling=100.0)
    assert ooc.solve_linopy(model).objective == pytest.approx(0.5)
    np.testing.assert_allclose(model.solution.x, [0.5, 0], atol=1e-6)


def test_integers_are_refused_or_relaxed():
    with pytest.raises(ooc.InputError, match="'x' is integer"):
        ooc.solve_linopy(small(binary=True))
    with pytest.warns(ooc.ModelWarning, match="relaxed"):
        assert ooc.solve_linopy(small(binary=True), relax=True).objective == pytest.approx(0.5)
    with pytest.raises(ooc.InputError, match="'x' is semi-continuous"):
        ooc.solve_linopy(small(lower=1, upper=2, semi_continuous=True), relax=True)


def test_an_earlier_answer_goes_when_there_is_none():
    model = small(lower=0)
    ooc.solve_linopy(model)
    model.add_constraints(model.variables["x"] <= 0.1, name="most")
    with pytest.warns(ooc.ModelWarning, match=r"infeasible.*'most\[0\]'"):
        assert ooc.solve_linopy(model).status == "infeasible"
    assert (model.status, model.termination_condition) == ("warning", "infeasible")
    assert "solution" not in model.variables["x"].data


def test_a_row_that_linopy_ignores_is_reported():
    model = small(lower=0)
    model.add_constraints(0 * model.variables["x"] >= 1, name="void")
    with pytest.warns(ooc.ModelWarning, match="2 row.s. of 'void' have no variable"):
        assert ooc.solve_linopy(model).objective == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenarios": "year"}, "no variable has the dimension 'year'"),
        ({"scenarios": "i", "probabilities": {0: 1.0}}, "lacks the scenario '1'"),
        ({"scenarios": "i", "probabilities": [0.5, 0.5]}, "a dict or a Series"),
        ({"scenarios": "i", "probabilities": {0: 2, 1: -1}}, "'1' cannot have a probability of -1"),
        ({"risk": {"measure": "ecvar"}}, "state it in the model"),
        ({"solver_name": "highs"}, "solver_name is not an option"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(ooc.InputError, match=message):
        ooc.solve_linopy(small(lower=0), **options)
