"""A config's [change] table, and runs that start from each other."""

import csv
import json

import pytest

import ooc_solver as ooc
from cases.support import newsvendor
from ooc_storage import seal, unseal

PROBABILITIES, DEMANDS = [0.2, 0.5, 0.3], [10, 20, 30]
SHOP = "[problem]\nstore = 'shop'\n"
PRICES = "[sweep]\nchange.costs.ORDER.scale = [1.0, 1.05, 1.1]\n"


@pytest.fixture(autouse=True)
def shop(tmp_path):
    ooc.write_problem(newsvendor(PROBABILITIES, DEMANDS), tmp_path / "shop")


def starts(done):
    """The number of the run that each started from, or else what the summary says."""
    assert done.code == 0, done.stderr
    numbers = {row["run"]: number for number, row in enumerate(done.json["runs"])}
    return [numbers.get(row["started_from"], row["started_from"]) for row in done.json["runs"]]


def profit(cost, most):
    """The best order is a demand, or the most that may be ordered."""
    orders = [0, *(min(demand, most) for demand in DEMANDS)]
    sales = (sum(p * min(order, d) for p, d in zip(PROBABILITIES, DEMANDS, strict=True)) for order in orders)
    return max(3 * sold - cost * order for sold, order in zip(sales, orders, strict=True))


def test_changes_are_swept_and_each_run_starts_from_the_last(run, tmp_path):
    text = f"{SHOP}[change]\ncosts.ORDER = {{ stages = 1 }}\n{PRICES}'change.upper.ORDER' = [15, inf]\n"
    done = run(text)
    assert starts(done) == [None, 0, 1, 2, 3, 4]
    with (tmp_path / "job-output" / "summary.csv").open(newline="") as file:
        for row in csv.DictReader(file):
            best = profit(float(row["change.costs.ORDER.scale"]), float(row["change.upper.ORDER"]))
            assert float(row["objective"]) == pytest.approx(-best, rel=1e-5)
            assert ooc.verify(ooc.change(row["problem"], row["change"]), row["result"]).ok
    again = run(text.replace("[15, inf]", "[15.0, inf]"))
    assert again.json == done.json and again.stderr.count("Solved before") == 6


def test_warm_starts_save_iterations_and_can_be_switched_off(run, tmp_path):
    warm = run(SHOP + PRICES).json["runs"]
    cold = run(f"{SHOP}{PRICES}[solve]\nwarm_start = false", "--output", tmp_path / "cold")
    assert starts(cold) == [None] * 3 and [row["run"] for row in cold.json["runs"]] == [
        r["run"] for r in warm
    ]
    assert all(
        w["iterations"] < c["iterations"] for w, c in zip(warm[1:], cold.json["runs"][1:], strict=True)
    )


def test_a_sweep_over_options_is_cold_unless_asked(run, tmp_path):
    text = f"{SHOP}{PRICES}solve.method = ['ipm', 'benders']\nsolve.tol = [1e-4, 1e-8]\n"
    assert starts(run(text.replace(", 1.1]", "]"))) == [None] * 8
    warm = run(text.replace(", 1.1]", "]") + "[solve]\nwarm_start = true", "--output", tmp_path / "warm")
    assert starts(warm) == [None, None, None, None, 0, 1, None, None]


def test_a_run_starts_from_the_last_optimum_that_fits(run, tmp_path):
    sizes = "[generate]\nmodel = 'inventory'\nstages = 2\n"
    sizes += "[sweep]\ngenerate.seed = [0, 1]\ngenerate.items = [3, 4]"
    assert starts(run(sizes)) == [None, None, 0, 1]
    done = run(f"{SHOP}[sweep]\nchange.costs.ORDER = [1, -1, 1.1]")
    first, unbounded, last = done.json["runs"]
    assert unbounded["status"] == "unbounded" and last["started_from"] == first["run"]


def test_the_first_run_can_start_from_a_saved_result(run, tmp_path):
    ooc.solve(tmp_path / "shop", out=tmp_path / "yesterday")
    assert starts(run(f"{SHOP}{PRICES}[solve]\nwarm_start = 'yesterday'")) == [
        str(tmp_path / "yesterday"),
        0,
        1,
    ]
    done = run("[generate]\nmodel = 'inventory'\nstages = 2\n[solve]\nwarm_start = 'yesterday'")
    assert done.code == 2 and "another model" in done.json["runs"][0]["message"]


def test_a_resumed_run_keeps_the_start_of_its_first_attempt(run):
    text = f"{SHOP}{PRICES}[solve]\ntol = 1e-8\n"
    assert run(text + "max_iterations = 1").code == 4
    done = run(text)
    assert starts(done) == [None] * 3 and [row["resumed_from"] for row in done.json["runs"]] == [1] * 3


def test_a_folder_of_release_0_1_0_keeps_its_names_and_is_finished(run, tmp_path):
    text = "[generate]\nmodel = 'inventory'\nstages = 2\nitems = 3\n"
    text += "[sweep]\ngenerate.seed = [0, 1]\nsolve.memory = ['1GiB']"
    names = [row["run"] for row in run(text).json["runs"]]
    assert names == ["inventory-c03ec9f7c26a-caa69d43dfc9", "inventory-809717194ecc-caa69d43dfc9"]
    for name in names:
        (tmp_path / f"job-output/runs/{name}.start.json").unlink()
        record = unseal(json.loads((file := tmp_path / f"job-output/runs/{name}.json").read_text()), name)
        file.write_text(json.dumps(seal({key: record[key] for key in ("summary", "verification")})))
    assert run(text).stderr.count("Solved before") == 2


def test_a_fault_in_a_change_has_its_line(run):
    done = run(f"{SHOP}[sweep]\nchange.costs.ORDER.scale = [1, nan]")
    assert done.code == 2 and "line 4: in costs, 'ORDER' cannot take NaN" in done.json["error"]
    done = run(f"{SHOP}[sweep]\nchange.upper.ORDER = [-1, 20]\n")
    refused, solved = done.json["runs"]
    assert done.code == 2
    assert "line 4: in upper, 'ORDER'" in refused["message"] and solved["status"] == "optimal"
    assert "the nearest name is 'ORDER'" in run(f"{SHOP}[change]\ncosts.ORDRE = 2").json["runs"][0]["message"]
