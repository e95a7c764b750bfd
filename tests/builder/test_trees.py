"""Every way to give a tree makes the same problem, and none holds it."""

import os
import sys

import numpy as np
import pandas as pd
import pytest

import ooc_solver as ooc
from models import shop
from ooc_solver.assembly import problem
from ooc_solver.builder import branching, node_table
from ooc_solver.runtime import spool
from ooc_solver.sizes import MIB
from oracle import reference
from smps_files import numbers

DEMANDS, PRICES, CHANCES = [2.0, 6.0, 9.0], [4.0, 3.0, 2.5], [0.25, 0.25, 0.5]
FRAME = pd.DataFrame({"demand": DEMANDS, "price": PRICES, "probability": CHANCES})


def built(supply):
    model, stages = shop()
    for stage in stages[1:]:
        supply(stage)
    return model.build()


@pytest.mark.parametrize(
    "supply",
    [
        lambda stage: stage.outcomes(FRAME),
        lambda stage: stage.outcomes(FRAME.to_dict("records")),
        lambda stage: stage.outcomes(FRAME.to_dict("index")),
        lambda stage: stage.branches(lambda parent: iter(FRAME.to_dict("records"))),
        lambda stage: stage.branches(
            lambda _: {n: [v] for n, v in FRAME.to_dict("list").items()}, batch=True
        ),
    ],
)
def test_outcomes_come_in_many_forms(supply):
    expected = built(lambda stage: stage.outcomes({"demand": DEMANDS, "price": PRICES}, CHANCES))
    assert numbers(built(supply)) == numbers(expected)


@pytest.mark.filterwarnings("ignore:.*under 'level' are unused")
def test_a_tree_that_depends_on_its_past_is_the_same_from_functions_and_tables(monkeypatch, tmp_path):
    for module in (branching, node_table, problem):
        monkeypatch.setattr(module, "BATCH_VALUES", 40)
    monkeypatch.setattr(spool, "IN_MEMORY", 16)
    factors, rows = np.array([0.5, 1.0, 1.5]), [{"node": 0, "probability": 1, "demand": 4, "level": 1}]
    for row in rows:
        for factor, chance in zip(factors, CHANCES, strict=True) if row["level"] < 4 else ():
            child = {"node": len(rows), "parent": row["node"], "probability": chance}
            rows.append(child | {"demand": factor * row["demand"], "level": row["level"] + 1})
    frame = pd.DataFrame(rows).sort_values("level", ascending=False, kind="stable")
    frame.to_csv(tmp_path / "nodes.csv", index=False)
    frame.to_parquet(tmp_path / "nodes.parquet")

    def each(parent):
        return [
            {"demand": f * parent["demand"], "probability": p} for f, p in zip(factors, CHANCES, strict=True)
        ]

    def many(parents):
        return {"demand": parents["demand"][:, None] * factors, "probability": CHANCES}

    found = []
    for source in (
        each,
        many,
        frame,
        frame.set_index("node"),
        tmp_path / "nodes.csv",
        tmp_path / "nodes.parquet",
    ):
        model, stages = shop(4)
        for stage in stages[1:] if callable(source) else ():
            stage.branches(source, batch=source is many)
        if not callable(source):
            model.nodes(source)
        found.append(model.build())
    assert all(numbers(other) == numbers(found[0]) for other in found[1:])
    assert sorted(found[0].vectors(found[0].whole(3), "upper").table[:, 0])[-1] == 4 * 1.5**3
    stored = model.build(tmp_path / "store")
    assert numbers(stored) == numbers(found[0])
    assert ooc.solve(stored, tol=1e-8).objective == pytest.approx(reference(found[0])[1], rel=1e-7)


def test_a_scenario_may_end_early():
    model, (_, second, third) = shop()
    second.outcomes({"open": {"demand": 6}, "closed": {"demand": 0}})
    third.branches(lambda parent: [{"name": "on", "demand": 8}] if parent["demand"] else [])
    made = model.build()
    result = ooc.solve(made, tol=1e-8)
    assert ooc.info(made)["scenarios"] == 2 and result.node("closed").children == []
    assert result.node("open/on").path == [0, 1, 3]
    assert result.objective == pytest.approx(reference(made)[1], rel=1e-7)


def test_independent_stages_cost_nothing_however_many_nodes():
    model, stages = shop(31)
    for stage in stages[1:]:
        stage.outcomes({"demand": range(10)})
    assert ooc.info(model.build())["scenarios"] == 10**30
    with pytest.raises(ooc.BudgetError):
        ooc.solve(model.build())


def test_probabilities_follow_the_usual_rule():
    model, stages = shop(2)
    stages[1].outcomes({"demand": [1, 2]}, [1, 3])
    with pytest.raises(ooc.InputError, match="sum to 4"):
        model.build()
    assert ooc.solve(model.build(normalize=True)).node(2).probability == 0.75


@pytest.mark.parametrize(
    ("supply", "cause"),
    [
        (lambda s: s.outcomes([{"Demand": 1}]), "nearest name is 'demand'"),
        (lambda s: s.outcomes({"demand": [1, 2], "price": [1]}), "2 in 'demand', 1 in 'price'"),
        (lambda s: s.outcomes({"demand": [1, 2]}, [1]), "2 outcomes, but a probability for 1"),
        (lambda s: s.outcomes({"demand": ["many"]}), "'demand': expected numbers"),
        (lambda s: s.outcomes([1, 2]), "expected a list of dicts"),
        (lambda s: s.outcomes([]), "no outcome"),
        (lambda s: s.outcomes({"demand": [1, 2]}, [1.5, -0.5]), "probabilit"),
        (lambda s: s.outcomes({"price": [np.inf, 1]}), "sold"),
        (lambda s: s.random("cost"), "no values for 'cost'"),
        (lambda s: s.branches(lambda parent: {"demand": 1}), "list of dicts"),
        (lambda s: s.branches(lambda parent: [{"demand": parent["deman"]}]), "nearest name is 'demand'"),
        (lambda s: s.branches(lambda parent: [{"probability": 1}, {}]), "only 1 of the 2"),
        (lambda s: s.branches(lambda parents: {"demand": [1, 2]}, batch=True), "shape"),
        (lambda s: [s.outcomes([{}]), s.outcomes([{}])], "already been given"),
    ],
)
def test_a_mistake_in_a_tree_is_named(supply, cause):
    with pytest.raises(ooc.InputError, match=cause):
        built(supply)


MILLION = """
import sys
from models import shop
from ooc_solver.runtime.machine import peak_memory
model, stages = shop(7)
for stage in stages[1:]:
    stage.branches(lambda parent: [{"demand": parent["demand"] * (0.7 + n / 15)} for n in range(10)])
print(model.build(sys.argv[1]).first_nodes[-1], peak_memory())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="other systems count resident memory otherwise")
@pytest.mark.slow
def test_a_million_nodes_are_built_in_little_memory(python, tmp_path, pytestconfig):
    folders = os.pathsep.join(str(pytestconfig.rootpath / name) for name in ("tests", "storage"))
    done = python("-c", MILLION, tmp_path / "store", PYTHONPATH=folders)
    assert done.code == 0, done.stderr
    nodes, peak = map(int, done.stdout.split())
    assert nodes == 1_111_111 and peak < 256 * MIB
