"""The examples against published figures, and against the same models written out for HiGHS alone."""

import csv

import numpy as np
import pytest

import ooc_solver as ooc
from models import EXAMPLES, example, highs_optimum, new_highs


def test_the_farmer_has_the_published_figures():
    result, worth = example("farmer")["result"], example("farmer")["worth"]
    assert result.objective == pytest.approx(-108_390, abs=0.005)
    assert list(result.root.values.values()) == pytest.approx([170, 80, 250], abs=1e-3)
    assert (worth.evpi, worth.vss) == pytest.approx((7_015.56, 1_150), abs=0.01)
    figures = worth.wait_and_see, worth.expected_value, worth.expected_result
    assert figures == pytest.approx((-115_405.56, -118_600, -107_240), abs=0.01)
    assert list(worth.expected_value_decisions.values()) == pytest.approx([120, 80, 300], abs=1e-3)


def test_the_farmer_survives_smps(cli, tmp_path):
    ooc.write_problem(example("farmer")["problem"], tmp_path / "store")
    assert cli("export", tmp_path / "store", tmp_path / "farmer.smps").code == 0
    solved = cli("solve", tmp_path / "farmer.smps", "--tol", 1e-8, "--json")
    assert solved.json["objective"] == pytest.approx(-108_390, abs=0.005)
    assert "warning" not in solved.stderr


def test_hydro_thermal_matches_highs():
    highs, demands, prices = new_highs(), [170, 190, 230, 220, 180], {}

    def add(month, label, chance, inflow, before):
        upper, lower = highs.addVariable(ub=70), highs.addVariable(ub=100)
        spills = highs.addVariable(), highs.addVariable()
        levels = [highs.addVariable(low * (month == 4), high) for low, high in ((60, 200), (30, 100))]
        offers = (50, 30), (40, 55), (30, 110), (np.inf, 500)
        others = [highs.addVariable(0, most, chance * cost) for most, cost in offers]
        highs.addConstr(levels[0] + upper + spills[0] - before[0] == inflow[0])
        highs.addConstr(levels[1] + lower + spills[1] - upper - spills[0] - before[1] == inflow[1])
        prices[label] = highs.addConstr(upper + lower + sum(others) == demands[month]), chance
        weather = ("dry", 0.3, 0.5), ("normal", 0.45, 1.0), ("wet", 0.25, 1.6)
        for name, p, factor in weather if month < 4 else ():
            following = [
                factor * (0.6 * now + 0.4 * usual) for now, usual in zip(inflow, (40, 15), strict=True)
            ]
            add(month + 1, f"{label}/{name}".removeprefix("root/"), chance * p, following, levels)

    add(0, "root", 1.0, [40, 15], [120, 60])
    result = example("hydro_thermal")["result"]
    assert result.objective == pytest.approx(highs_optimum(highs), rel=1e-7)
    assert result.nodes == len(prices) == 121
    for label in ("root", "dry", "wet/wet"):
        row, chance = prices[label]
        assert result.node(label).probability == pytest.approx(chance)
        assert result.node(label).duals["demand"] == pytest.approx(highs.constrDual(row) / chance, rel=1e-4)


@pytest.mark.slow
def test_the_capacity_model_matches_highs(tmp_path):
    highs, nodes, emitted = new_highs(), {"": (1.0, 4, [60, 0, 0])}, 0
    for row in csv.DictReader((EXAMPLES / "capacity.csv").read_text().splitlines()):
        above, left, before = nodes[row["parent"]]
        chance, left = above * float(row["probability"]), left - 1
        rates = 250, 4 * float(row["solar cost"]), 180
        owned = [highs.addVariable(obj=chance * left * r) + old for r, old in zip(rates, before, strict=True)]
        nodes[row["node"]] = chance, left, owned
        for day in example("capacity")["DAYS"].values():
            weight, energy = chance * day["probability"], [highs.addVariable() for _ in range(4)]
            for hour in range(4):
                costs = 6 * float(row["gas price"]), 12_000, 0, 0, 0
                gas, shed, solar, charged, drawn = (highs.addVariable(obj=weight * cost) for cost in costs)
                highs.addConstr(
                    gas + solar + drawn - charged + shed == float(row["growth"]) * day["load"][hour]
                )
                highs.addConstr(gas - owned[0] <= 0)
                highs.addConstr(solar - day["sun"][hour] * owned[1] <= 0)
                highs.addConstr(energy[hour] - 4 * owned[2] <= 0)
                highs.addConstr(energy[hour] - energy[hour - 1] - 5.4 * charged + 6 * drawn == 0)
                emitted = emitted + weight * 2.4 * gas
    cap = highs.addConstr(emitted <= 1100)
    optimum, problem, result = highs_optimum(highs), *map(example("capacity").get, ("problem", "result"))
    assert result.objective == pytest.approx(optimum, rel=1e-7)
    assert result.root.duals["emissions"] == pytest.approx(highs.constrDual(cap), rel=1e-4)
    assert highs.constrDual(cap) < -1

    ooc.write_problem(problem, tmp_path / "store")
    for options in ({"presolve": False}, {"linking": "pcg"}):
        stored = ooc.solve(tmp_path / "store", tol=1e-7, **options)
        assert stored.objective == pytest.approx(optimum, rel=1e-6) and ooc.verify(problem, stored).ok
    ooc.write_mps(problem, tmp_path / "capacity.mps")
    highs.readModel(str(tmp_path / "capacity.mps"))
    assert highs_optimum(highs) == pytest.approx(optimum, rel=1e-9)


def test_risk_keeps_the_models_own_expectation():
    problem, neutral = example("capacity")["problem"], example("capacity")["result"]
    same = ooc.solve(problem, tol=1e-8, risk={"measure": "ecvar", "gamma": 1.0, "beta": 0.2})
    assert same.objective == pytest.approx(neutral.objective, rel=1e-6)
    averse = ooc.solve(problem, risk={"measure": "ecvar", "gamma": 0.5, "beta": 0.2})
    gas = averse.table(names="gas")
    assert 2.4 * gas.probability @ gas.value == pytest.approx(1100, rel=1e-4)
    assert averse.objective > neutral.objective and ooc.verify(problem, averse).ok
