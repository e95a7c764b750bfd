"""A config's [reduce] and [evaluate] tables."""

import csv

import pytest

import ooc_solver as ooc
from cases.support import newsvendor

DEMANDS, NEW_DEMANDS = [10, 20, 21, 40, 41], [5, 25, 50, 60]
SHOP = "[problem]\nstore = 'shop'\n"


@pytest.fixture(autouse=True)
def shops(tmp_path):
    for name, demands in (("shop", DEMANDS), ("new", NEW_DEMANDS)):
        ooc.write_problem(newsvendor([1 / len(demands)] * len(demands), demands), tmp_path / name)


def cost(order, demands, price=1.0):
    return price * order - 3 * sum(min(order, demand) for demand in demands) / len(demands)


def test_a_reduced_trees_decision_is_tried_on_the_full_tree(run, tmp_path):
    text = f"{SHOP}[evaluate]\n[sweep]\nreduce.scenarios = [1, 5]"
    done = run(text)
    one, five = done.json["runs"]
    assert done.code == 0 and one["verified"] and five["started_from"] == one["run"]
    assert [one["objective"], one["evaluation_objective"]] == pytest.approx(
        [-42, cost(21, DEMANDS)], rel=1e-5
    )
    assert [five["objective"], five["evaluation_objective"]] == pytest.approx(
        [cost(40, DEMANDS)] * 2, rel=1e-5
    )
    assert one["reduction_distance"] == ooc.reduce(tmp_path / "shop", 1).distance > five["reduction_distance"]
    assert ooc.verify(one["reduction"], one["result"]).ok
    assert ooc.open_result(one["evaluation"]).objective == one["evaluation_objective"]
    again = run(text)
    assert again.json == done.json and again.stderr.count("Evaluated before") == 2
    assert "Writing" in done.stderr and "Writing" not in again.stderr


def test_another_problem_gets_the_changes_but_keeps_its_probabilities(run, tmp_path):
    changes = "[change]\ncosts.ORDER = 1.1\nprobabilities.2 = [0, 1, 0, 0, 0]\n"
    done = run(f"{SHOP}{changes}[evaluate]\nproblem.store = 'new'\n[sweep]\nevaluate.enabled = [false, true]")
    with (tmp_path / "job-output" / "summary.csv").open(newline="") as file:
        without, row = csv.DictReader(file)
    assert done.code == 0 and without["evaluation_objective"] == "" and without["run"] == row["run"]
    assert float(row["objective"]) == pytest.approx(cost(20, [20], 1.1), rel=1e-5)
    assert float(row["evaluation_objective"]) == pytest.approx(cost(20, NEW_DEMANDS, 1.1), rel=1e-5)


def test_a_risk_averse_decision_is_evaluated_and_an_infeasible_scenario_is_a_finding(run):
    text = f"{SHOP}[risk]\nmeasure = 'ecvar'\nbeta = 0.4\n[evaluate]\nproblem.store = 'new'\n"
    done = run(text + "[change]\nlower.SELL = 8")
    (row,) = done.json["runs"]
    assert done.code == 0 and (row["status"], row["evaluation_status"]) == ("optimal", "infeasible")
    assert row["evaluation_infeasible_probability"] == 0.25


def test_a_source_in_evaluate_takes_the_keys_that_it_lacks(run):
    text = "[generate]\nmodel = 'inventory'\nstages = 2\nitems = 3\n[evaluate]\ngenerate.branches = 6\n"
    (row,) = run(text).json["runs"]
    wanted = ooc.evaluate(ooc.generate_inventory(2, 6, 3), row["result"])
    assert row["evaluation_status"] == wanted.status and row["evaluation_var"] == pytest.approx(wanted.var)
    done = run(text + "generate.items = 4")
    assert done.code == 2 and done.json["runs"][0]["objective"] == row["objective"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[reduce]\nseed = 1", "[reduce] needs the key 'scenarios'"),
        ("[sweep]\nreduce.scenarios = [2, 0]", "line 4: scenarios in [reduce] should be greater"),
        ("[evaluate]\nreplications = 1", "line 4: replications in [evaluate] should be 2 or more"),
        ("[evaluate]\nproblem = 'new'", "line 4: [evaluate] may hold one table for its problem"),
        ("[evaluate]\nproblem.stor = 'new'", "line 4: [evaluate.problem] has no key 'stor'"),
    ],
    ids=range(5),
)
def test_a_fault_is_named_before_any_run(run, text, message):
    done = run(SHOP + text)
    assert done.code == 2 and message in done.json["error"]
