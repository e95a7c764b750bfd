"""StochOptFormat graphs, against the same trees written out for HiGHS."""

import json

import pytest

import ooc_solver as ooc
from models import highs_optimum, new_highs


def affine(constant=0.0, **terms):
    listed = [{"variable": name, "coefficient": value} for name, value in terms.items()]
    return {"type": "ScalarAffineFunction", "terms": listed, "constant": constant}


def bound(name, kind, **limits):
    return {"function": {"type": "Variable", "name": name}, "set": {"type": kind, **limits}}


def week(rent):
    """Buy at a random price, and meet a random demand from stock or at 10 a unit."""
    cost = {
        "type": "ScalarQuadraticFunction",
        "affine_terms": affine(short=10, after=rent)["terms"],
        "quadratic_terms": [{"variable_1": "price", "variable_2": "bought", "coefficient": 1}],
        "constant": 1,
    }
    balance = affine(before=1, bought=1, short=1, demand=-1, after=-1)
    model = {
        "version": {"major": 1, "minor": 2},
        "variables": [{"name": name} for name in ("before", "after", "bought", "short", "demand", "price")],
        "objective": {"sense": "min", "function": cost},
        "constraints": [
            {"name": "balance", "function": balance, "set": {"type": "EqualTo", "value": 0}},
            bound("bought", "Interval", lower=0, upper=5),
            *(bound(name, "GreaterThan", lower=0) for name in ("after", "short")),
        ],
    }
    states = {"stock": {"in": "before", "out": "after"}}
    return {"state_variables": states, "random_variables": ["demand", "price"], "subproblem": model}


RENTS = {"cheap": 0.1, "dear": 0.5}


def node(subproblem, outcomes, **successors):
    listed = [{"probability": p, "support": {"demand": demand, "price": c}} for p, demand, c in outcomes]
    return {"subproblem": subproblem, "realizations": listed, "successors": successors}


def graph(first, **nodes):
    return {
        "version": {"major": 1, "minor": 0},
        "root": {"state_variables": {"stock": 1.5}, "successors": first},
        "nodes": nodes,
        "subproblems": {name: week(rent) for name, rent in RENTS.items()},
    }


ONE, LOW, HIGH = [(1, 2, 1)], [(0.4, 1, 2), (0.6, 6, 3)], [(0.5, 4, 4), (0.25, 9, 1), (0.25, 7, 6)]
GRAPHS = {
    "linear": graph({"a": 1}, a=node("cheap", ONE, b=1), b=node("dear", LOW, c=1), c=node("cheap", HIGH)),
    "random from the start": graph({"a": 1}, a=node("cheap", LOW, b=1), b=node("cheap", HIGH)),
    "discounted": graph(
        {"a": 1}, a=node("cheap", ONE, b=0.9), b=node("dear", LOW, c=0.8), c=node("dear", HIGH)
    ),
    "markovian": graph(
        {"a": 0.3, "b": 0.7},
        a=node("cheap", LOW, c=0.9, d=0.1),
        b=node("dear", ONE, d=1),
        c=node("cheap", HIGH, d=1),
        d=node("dear", LOW),
    ),
}


def by_highs(content):
    highs = new_highs()

    def add(edges, reach, before):
        for name, edge in edges.items():
            own = content["nodes"][name]
            for outcome in own["realizations"]:
                chance, values = reach * edge * outcome["probability"], outcome["support"]
                highs.addVariable(1, 1, chance)
                bought = highs.addVariable(0, 5, chance * values["price"])
                short, after = (highs.addVariable(obj=chance * c) for c in (10, RENTS[own["subproblem"]]))
                highs.addConstr(bought + short - after + before == values["demand"])
                add(own["successors"], chance, after)

    add(content["root"]["successors"], 1.0, 1.5)
    return highs_optimum(highs)


@pytest.mark.parametrize("name", GRAPHS)
def test_a_graph_is_unrolled(cli, tmp_path, name):
    (tmp_path / "model.sof.json").write_text(json.dumps(GRAPHS[name]))
    solved = cli("solve", tmp_path / "model.sof.json", "--tol", 1e-8, "--json")
    assert solved.json["objective"] == pytest.approx(by_highs(GRAPHS[name]), rel=1e-7)
    assert "warning" not in solved.stderr


def test_a_square_counts_half_its_coefficient(tmp_path):
    content = graph({"a": 1}, a=node("cheap", [(1, 5.5, 0)]))
    square = {"variable_1": "bought", "variable_2": "bought", "coefficient": 2}
    content["subproblems"]["cheap"]["subproblem"]["objective"]["function"]["quadratic_terms"].append(square)
    (tmp_path / "model.sof.json").write_text(json.dumps(content))
    result = ooc.solve(ooc.read_sof(tmp_path / "model.sof.json"), tol=1e-9)
    assert (result.objective, result.root.duals["balance"]) == pytest.approx((17, 8))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"successors": {}', '"successors": {"b": 0.5}', "cycle"),
        ('"successors": {"b": 1}', '"successors": {"z": 1}', "node 'a'.*'z' is not a node"),
        ('"major": 1, "minor": 0', '"major": 0, "minor": 2', r"version 0\.2"),
        ('"Interval"', '"SecondOrderCone"', "'SecondOrderCone' is not supported"),
        ('"Interval"', '"Integer"', "'bought' is integer"),
        ('"variable": "short"', '"variable": "shrot"', "'shrot' is not among its variables"),
        ('"demand": 2', '"demand": "two"', "'two' is not a number"),
        ('"nodes": {', '"nodes": [', "line 1: broken JSON"),
        ('"root"', '"roof"', "'root' is missing"),
    ],
)
def test_a_fault_is_refused(tmp_path, old, new, cause):
    (tmp_path / "model.sof.json").write_text(json.dumps(GRAPHS["linear"]).replace(old, new, 1))
    with pytest.raises(ooc.InputError, match=rf"model\.sof\.json.*{cause}"):
        ooc.read_sof(tmp_path / "model.sof.json")


def test_value_warns_that_it_foresees_a_discount(tmp_path):
    for name in ("linear", "discounted"):
        (tmp_path / "graph.sof.json").write_text(json.dumps(GRAPHS[name]))
        assert ("discount" in ooc.value(tmp_path / "graph.sof.json").message) == (name == "discounted")
