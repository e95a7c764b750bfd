"""`evaluate` with files: decisions that are read, and the result, table and page that it leaves."""

import html
from inspect import signature

import pandas as pd
import pytest

import ooc_solver as ooc
from models import HOSTILE
from ooc_solver.cli.program import command


@pytest.fixture(autouse=True)
def _in_a_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def test_the_flags_are_the_parameters():
    flags = {parameter.name for parameter in command.commands["evaluate"].params}
    flags -= {"as_json", "table", "change"}
    assert flags == signature(ooc.evaluate).parameters.keys() - {"verbose"}


def test_a_result_and_its_table_give_the_same_cost(cli, hydro):
    objective = cli("solve", *hydro, "--out", "result", "--json").json["objective"]
    assert cli("show", "result", "--to", "all.csv").code == 0
    for decision in ("result", "all.csv"):
        done = cli("evaluate", *hydro, decision, "--json", "--scratch", "scratch")
        assert (done.code, done.json["status"], done.json["infeasible_probability"]) == (0, "optimal", 0)
        assert done.json["objective"] == pytest.approx(objective, rel=1e-6)
        assert done.json["standard_error"] is done.json["interval"] is None


def test_infeasible_scenarios_are_named_as_text(cli, tmp_path):
    model = ooc.Model()
    stock, later = model.stage().variable("stock", cost=1), model.stage()
    later.constraint("supply", stock + later.variable("bought", upper=1, cost=2) >= later.random("need"))
    later.outcomes({"need": [2, 8, 9, 3, 4, 5]}, names=HOSTILE)
    model.build("problem")
    (tmp_path / "plan.csv").write_text("name,value\nstock,4\n")
    arguments = ("evaluate", "problem", "plan.csv", "--out", "tried", "--table", "costs.csv")
    done = cli(*arguments, "--json")
    assert (done.code, done.json["objective"], done.json["infeasible_scenarios"]) == (3, None, HOSTILE[1:3])
    assert done.json["feasible_objective"] == pytest.approx(4.5)
    assert pd.read_csv("costs.csv").name[2] == "'=1+1"
    assert ooc.open_result("tried").node(HOSTILE[5]).values["bought"] == pytest.approx(1)
    assert cli(*arguments).code == 2
    assert "2, with probability 0.3333" in cli(*arguments, "--overwrite").stdout
    ooc.report("tried", "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "<script" not in page and html.escape(HOSTILE[1]) in page and "CVaR, worst 5%" in page


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,value\nHYDRO1,40\nHYDRO1,41\n", "line 3: 'HYDRO1' is given twice"),
        ("name,value\nHYDRO1,much\n", "line 2"),
        ("name,value\nHYDRO1,40\n", "no value for 'FUEL1', 'SPILL1', 'STORE1'"),
        ("", "plan.csv"),
    ],
)
def test_a_wrong_table_is_refused(cli, hydro, tmp_path, text, message):
    (tmp_path / "plan.csv").write_text(text)
    done = cli("evaluate", *hydro, "plan.csv", "--out", "tried")
    assert done.code == 2 and message in done.stderr and not (tmp_path / "tried").exists()
