"""Risk files, the command line, pipelines, and the quantiles behind the report."""

import codecs
import csv
import re
import tomllib
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ooc_solver as ooc
from cases.support import REPOSITORY
from ooc_solver.results import distribution
from ooc_solver.risk.settings import load_settings

FILE = """# Émissions
measure = "ecvar"
stages = [2, 3]
gamma = 0.5

[[expectation]]
name = "fuel"
columns = { "FUEL*" = 1 }
upper = 75

[[expectation]]
name = "réserve"
columns = { STORE3 = 1 }
lower = 5
"""


def test_the_commands_take_a_risk_file(cli, hydro, tmp_path):
    (file := tmp_path / "risk.toml").write_text(FILE)
    done = cli("solve", *hydro, "--risk", file, "--out", tmp_path / "result", "--json")
    assert done.json["objective"] == pytest.approx(ooc.solve(hydro, risk=tomllib.loads(FILE)).objective)
    assert (done.json["variables"], len(done.json["risk"]["stages"][1]["quantiles"])) == (49, 101)
    assert cli("verify", *hydro, tmp_path / "result").code == 0
    assert re.search(r"To stage 3 +mean .*CVaR.*\n.*fuel = 75", cli("solve", *hydro, "--risk", file).stdout)
    assert cli("plan", *hydro, "--risk", file, "--json").json["with_risk"]["variables"] > 49
    assert cli("solve", *hydro, "--json").json["risk"] is None
    assert cli("solve", *hydro, "--risk", tmp_path / "absent.toml").code == 2


@pytest.mark.parametrize(
    "data",
    [codecs.BOM_UTF8 + FILE.encode(), FILE.encode("utf-16"), FILE.replace("\n", "\r\n").encode("cp1252")],
    ids=["mark", "utf-16", "windows"],
)
def test_a_file_as_people_save_it(data, tmp_path):
    (tmp_path / "risk.toml").write_bytes(data)
    assert load_settings(tmp_path / "risk.toml").to_dict() == load_settings(tomllib.loads(FILE)).to_dict()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gamma", "gama", "line 4: there is no key 'gama'; the nearest is 'gamma'"),
        ("0.5", "1.5", "line 4: gamma should be less than or equal to 1, not 1.5"),
        ("0.5", "nan", "line 4: gamma should be"),
        ("0.5", "0,5", "line 4: .*decimal point"),
        ("gamma = 0.5", "beta = 0", "line 4: beta should be greater than 0"),
        ("gamma", "threshold", "line 4: threshold has no meaning for ecvar"),
        ('"ecvar"', '"cvar"', "line 2: measure should be 'ecvar' or 'ecsd', not 'cvar'"),
        ('measure = "ecvar"', "", "line 3: the key 'measure' is missing"),
        (
            'ecvar"\nstages = [2, 3]\ngamma',
            'ecsd"\nthreshold',
            "line 2: ecsd needs threshold, and max_surplus",
        ),
        (
            'ecvar"\nstages = [2, 3]\ngamma',
            'ecsd"\nthreshold = [1, 2]\nmax_surplus',
            "line 3: threshold has 2 n",
        ),
        ("[2, 3]", "[0, 3]", "line 3: stages should be greater than or equal to 1, not 0"),
        ("[2, 3]", "[3, 3]", "line 3: stages names a stage twice"),
        ("[2, 3]", "[]", "line 3: stages should have at least 1 item"),
        ("[2, 3]", "[2, 4]", "line 3: there is no stage 4: the model has 3"),
        ("lower", "lowr", r"line 14: \[\[expectation\]\] has no key 'lowr'; the nearest is 'lower'"),
        ("lower = 5", "", "line 11: the expectation 'réserve' needs lower or upper"),
        ("lower = 5", "lower = 5\nupper = 4", "line 14: .*lower limit above"),
        ("réserve", "fuel", "line 12: two expectations are named 'fuel'"),
        ("STORE3 = 1", "STORE3 = 'x'", "line 13: columns in .* should be a valid number, not 'x'"),
        ("STORE3", "STOR3", "line 13: no column matches 'STOR3'.*the nearest is 'STORE3'"),
        ('"fuel"', '"WATER1"', "the name 'WATER1' twice"),
    ],
)
def test_a_fault_gets_its_line_and_cause(cli, hydro, tmp_path, old, new, message):
    (tmp_path / "risk.toml").write_text(FILE.replace(old, new))
    done = cli("solve", *hydro, "--risk", tmp_path / "risk.toml")
    assert done.code == 2 and re.search(message, done.stderr), done.stderr


def test_python_values_are_taken_as_tomls(hydro):
    risk = dict(measure="ECVaR", stages=range(2, 4), gamma=np.float32(0.5), beta=np.float64(0.1))
    assert ooc.solve(hydro, risk=risk).risk["settings"]["stages"] == [2, 3]
    for wrong in (0.5, {}, {"measure": object()}, {"expectation": [3]}, "s3://bucket/risk.toml"):
        with pytest.raises(ooc.InputError):
            ooc.plan(hydro, risk=wrong)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.integers(0, len(FILE)), st.integers(0, 12), st.text("[]{}=,.\"'\n-09ae*", max_size=4))
def test_a_mutated_file_gives_settings_or_an_error_that_names_it(tmp_path_factory, at, cut, text):
    (file := tmp_path_factory.getbasetemp() / "mutated.toml").write_text(FILE[:at] + text + FILE[at + cut :])
    try:
        assert load_settings(file).to_dict()
    except ooc.InputError as error:
        assert str(error).startswith(str(file))


@pytest.mark.slow
def test_a_sweep_over_gamma_gives_the_frontier(cli, tmp_path):
    config = REPOSITORY / "configs" / "pipelines" / "frontier.toml"
    assert cli("run", config, "--output", tmp_path / "out").code == 0
    rows = list(csv.DictReader((tmp_path / "out" / "summary.csv").read_text().splitlines()))
    assert {row["verified"] for row in rows} == {"true"} and len({row["result"] for row in rows}) == len(rows)
    means, tails = ([float(row[key]) for row in rows] for key in ("expected_cost", "cvar"))
    assert all(a >= b - 0.01 for a, b in pairwise(means)) and means[0] > means[-1] + 1
    assert all(a <= b + 0.01 for a, b in pairwise(tails)) and tails[0] < tails[-1] - 1
    assert cli("run", config, "--output", tmp_path / "out").stderr.count("Solved before") == len(rows)


@pytest.mark.parametrize("seed", range(5))
def test_quantiles_are_those_of_the_sorted_values(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(distribution, "BLOCK", 64)
    rng = np.random.default_rng(seed)
    values = rng.choice(np.append(rng.normal(0, 10.0 ** rng.integers(-9, 9, 300)), [0.0, -0.0]), 1000)
    p = rng.random(1000) * (rng.random(1000) < 0.8)
    masses = np.append(rng.uniform(0, p.sum(), 50), [0, np.inf])
    with (tmp_path / "values").open("w+b") as file:
        found = distribution.Distribution(file, 7, 1000)
        found.put(400, values[400:], p[400:])
        found.put(0, values[:400], p[:400])
        for sign in (1, -1):
            order = np.argsort(sign * values[p > 0])
            places = np.cumsum(p[p > 0][order]).searchsorted(masses).clip(max=len(order) - 1)
            assert np.array_equal(found.quantiles(masses, sign), sign * values[p > 0][order][places])
