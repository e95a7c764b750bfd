"""A config's [model] table."""

import sys

import pytest

import ooc_solver as ooc
from ooc_solver.pipeline.schema import ModelTable
from ooc_solver.pipeline.user_model import build

SHOP = """
import ooc_solver as ooc
from prices import COST


def build(price=3):
    print("building")
    model = ooc.Model()
    order = model.stage().variable("order", cost=COST)
    day = model.stage()
    sold = day.variable("sold", cost=-price, upper=day.random("demand"))
    day.constraint("stock", sold <= order)
    day.outcomes("demand.csv")
    return model


if __name__ == "__main__":
    raise SystemExit("this is not run")
"""


@pytest.mark.slow
def test_a_models_parameters_are_swept_and_its_edits_are_noticed(run, tmp_path):
    (tmp_path / "code").mkdir()
    (tmp_path / "code/shop.py").write_text(SHOP)
    (tmp_path / "code/prices.py").write_text("COST = 1")
    (tmp_path / "demand.csv").write_text("demand\n10\n20\n")
    text = "[model]\nfile = 'code/shop.py'\n[sweep]\nmodel.parameters.price = [3, 4]\n"
    done = run(text + "change.upper.order = [100, 10]")
    rows = done.json["runs"]
    assert [row["objective"] for row in rows] == pytest.approx([-25, -20, -40, -30], rel=1e-5)
    assert [row["started_from"] for row in rows] == [None, *(row["run"] for row in rows[:-1])]
    assert done.stderr.count("Building") == 2 and "prices" not in sys.modules

    text = text.replace("[3, 4]", "[3]") + "change.upper.order = [100]"
    (tmp_path / "code/shop.py").write_text(f"# a remark\n{SHOP}")
    assert "Solved before" in run(text).stderr
    (tmp_path / "demand.csv").write_text("demand\n10\n30\n")
    assert run(text).json["runs"][0]["objective"] == pytest.approx(-30, rel=1e-5)


@pytest.mark.slow
def test_a_model_that_fails_does_not_end_the_sweep(python, tmp_path):
    lines = [
        "import os, ooc_solver as ooc",
        "def build(n):",
        "    print('noise')",
        "    n < 0 and os._exit(7)",
    ]
    lines += ["    return ooc.generate_inventory(2, 2, 3 // n)"]
    (tmp_path / "random.py").write_text("\n".join(lines))
    (tmp_path / "job.toml").write_text(
        "[model]\nfile = 'random.py'\n[sweep]\nmodel.parameters.n = [-1, 0, 1]"
    )
    done = python("-m", "ooc_solver", "run", tmp_path / "job.toml", "--json")
    ended, failed, solved = done.json["runs"]
    assert done.code == 2 and "noise" in done.stderr and "Traceback" not in done.stderr
    assert "ended with code 7" in ended["message"] and solved["status"] == "optimal"
    assert "random.py, line 5: ZeroDivisionError" in failed["message"]


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("def build(:\n", "m.py, line 1: SyntaxError"),
        ("import absent_library", "m.py, line 1: ModuleNotFoundError"),
        ("import sys\nsys.exit(3)", "m.py, line 2: SystemExit: 3"),
        ("def bild(): ...", "m.py: there is no function 'build'; the nearest name is 'bild'"),
        ("def build(prices): ...", "m.py: build has no parameter 'price'; the nearest name is 'prices'"),
        ("def build(price, cost): ...", "missing 1 required positional argument: 'cost'"),
        ("def build(**given): ...", "build must return an ooc.Model or a problem, not NoneType"),
        (
            "import ooc_solver as ooc\ndef build(price):\n"
            "    ooc.Model().stage().variable('x', 2, cost=[1, 2, 3])",
            "m.py, line 3: variable 'x' of stage 'stage 1'",
        ),
    ],
    ids=range(8),
)
def test_a_fault_in_the_users_code_has_its_line(tmp_path, code, message):
    (tmp_path / "m.py").write_text(code)
    with pytest.raises(ooc.InputError) as caught:
        build(ModelTable(file=str(tmp_path / "m.py"), parameters={"price": 1}))
    assert message in str(caught.value)


def test_a_fault_in_the_table_is_named_before_any_code_runs(run, tmp_path):
    assert "line 2: there is no file" in run("[model]\nfile = 'm.py'").json["error"]
    (tmp_path / "m.py").write_text("")
    assert "go in [model.parameters]" in run("[model]\nfile = 'm.py'\nprice = 3").json["error"]
