"""StochOptFormat graphs, against the same trees written out for HiGHS."""

import copy
import json
import random

import pytest

import ooc_solver as ooc
from models import highs_optimum, new_highs
from mutations import reads_or_refuses
from ooc_solver.io.loading import read_problem
from ooc_solver.io.store.content import fingerprint
from ooc_solver.runtime import budget
from oracle import reference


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
        ('"major": 1, "minor": 0', '"major": 2, "minor": 0', r"version 2\.0"),
        ('"b": 1}', '"b": 0.5, "b": 0.5}', "the key 'b' is given twice"),
        ('"b": 1}', '"b": null}', "None is not a number"),
        ('"name": "short"', '"name": "bought"', "the variable 'bought' is given twice"),
        ('["demand", "price"]', '["demand", "price", "demand"]', "'demand' is given twice"),
        ('["demand", "price"]', '["price"]', "'demand', which is not in random_variables"),
        ('"constraints"', '"constraint"', "'constraints' is missing"),
        ('"probability": 0.4', '"probability": -0.4', "the probability -0.4"),
        ('"balance"', '"stock (in)"', "needed to pass on a state"),
        ('"Interval"', '"SecondOrderCone"', "'SecondOrderCone' is not supported"),
        ('"Interval"', '"Integer"', "'bought' is integer"),
        ('"variable": "short"', '"variable": "shrot"', "'shrot' is not among its variables"),
        ('"demand": 2', '"demand": "two"', "'two' is not a number"),
        ('"nodes": {', '"nodes": [', "line 1: broken JSON"),
        ('"stock": 1.5', '"stock": Infinity', "the root: a number that is not a limit is infinite"),
        ('"root"', '"roof"', "'root' is missing"),
    ],
)
def test_a_fault_is_refused(tmp_path, old, new, cause):
    (tmp_path / "model.sof.json").write_text(json.dumps(GRAPHS["linear"]).replace(old, new, 1))
    with pytest.raises(ooc.InputError, match=rf"model\.sof\.json.*{cause}"):
        ooc.read_sof(tmp_path / "model.sof.json")


@pytest.mark.slow
def test_value_warns_that_it_foresees_a_discount(tmp_path):
    for name in ("linear", "discounted"):
        (tmp_path / "graph.sof.json").write_text(json.dumps(GRAPHS[name]))
        assert ("discount" in ooc.value(tmp_path / "graph.sof.json").message) == (name == "discounted")


def read(folder, content):
    (folder / "model.sof.json").write_text(json.dumps(content))
    return ooc.read_sof(folder / "model.sof.json")


def changed(change, name="markovian"):
    """A copy of a graph, with `change` applied to the model of each subproblem."""
    content = copy.deepcopy(GRAPHS[name])
    for subproblem in content["subproblems"].values():
        change(subproblem["subproblem"])
    return content


def assert_has_optimum_of(folder, content, name="markovian"):
    assert reference(read(folder, content))[1] == pytest.approx(by_highs(GRAPHS[name]))


@pytest.mark.parametrize("kind", ["EqualTo", "Parameter"])
@pytest.mark.parametrize("value", [0, 1.5])
def test_an_incoming_state_overwrites_the_value_it_is_fixed_at(tmp_path, kind, value):
    content = changed(lambda model: model["constraints"].append(bound("before", kind, value=value)))
    with pytest.warns(ooc.ModelWarning, match="fixes the incoming state 'before'"):
        assert_has_optimum_of(tmp_path, content)


def test_a_parameter_is_a_number_even_in_a_product(tmp_path):
    def change(model):
        model["variables"].append({"name": "yield"})
        model["constraints"].append(bound("yield", "Parameter", value=4))
        model["constraints"][0]["function"] = {
            "type": "ScalarQuadraticFunction",
            "affine_terms": affine(before=1, short=1, demand=-1, after=-1, **{"yield": 2})["terms"],
            "quadratic_terms": [{"variable_1": "yield", "variable_2": "bought", "coefficient": 0.25}],
            "constant": -8,
        }

    assert_has_optimum_of(tmp_path, changed(change))


@pytest.mark.parametrize("is_affine", [False, True])
def test_a_box_gives_each_output_its_own_limits(tmp_path, is_affine):
    def change(model):
        names = ["after", "bought", "short"]
        function = {"type": "VectorOfVariables", "variables": names}
        if is_affine:
            scalars = enumerate(affine(**dict.fromkeys(names, 1))["terms"], 1)
            terms = [{"output_index": at, "scalar_term": term} for at, term in scalars]
            function = {"type": "VectorAffineFunction", "terms": terms[::-1], "constants": [0, 0, 0]}
        box = {"type": "HyperRectangle", "lower": [0, 0, 0], "upper": [None, 5, 100]}
        model["constraints"][1:] = [{"function": function, "set": box}]

    assert_has_optimum_of(tmp_path, changed(change))


def test_a_random_variable_may_be_an_outgoing_state(tmp_path):
    """Each week also pays 2 for each unit of the last week's demand, which is 7 at first."""

    def change(model):
        model["variables"].append({"name": "last"})
        model["objective"]["function"]["affine_terms"] += affine(last=2)["terms"]

    content = changed(change, "linear")
    content["root"]["state_variables"]["demand"] = 7
    for subproblem in content["subproblems"].values():
        subproblem["state_variables"]["demand"] = {"in": "last", "out": "demand"}
    expected = by_highs(GRAPHS["linear"]) + 2 * (7 + 2 + 0.4 * 1 + 0.6 * 6)
    assert reference(read(tmp_path, content))[1] == pytest.approx(expected)


def in_version(minor, content):
    content = copy.deepcopy(content) | {"version": {"major": 0, "minor": minor}}
    if minor < 3:
        content["root"]["state_variables"] = {"stock": {"initial_value": 1.5}}
    if minor > 1:
        return content
    content["root"]["name"], content["edges"] = "start", []
    for name, own in {"start": content["root"], **content["nodes"]}.items():
        content["edges"] += [
            {"from": name, "to": to, "probability": p} for to, p in own.pop("successors").items()
        ]
        own |= content["subproblems"].get(own.get("subproblem"), {})
    del content["subproblems"]
    text = json.dumps(content).replace('"type": "Variable", "name"', '"type": "SingleVariable", "variable"')
    return json.loads(text.replace('"type"', '"head"'))


@pytest.mark.parametrize("minor", [1, 2, 3])
@pytest.mark.parametrize("name", ["discounted", "markovian"])
def test_an_earlier_version_gives_the_same_problem(tmp_path, minor, name):
    expected = fingerprint(read(tmp_path, GRAPHS[name]))
    assert fingerprint(read(tmp_path, in_version(minor, GRAPHS[name]))) == expected


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        (graph({"a": 1}, a=node("cheap", ONE), b=node("dear", LOW)), "no edge leads to node 'b'"),
        (
            changed(lambda model: model["constraints"].append(bound("demand", "LessThan", upper=8))),
            "gives 'demand' the value 9",
        ),
        (
            graph({"a": 0.5, "b": 0.5}, a=node("cheap", [(0.5, 1, 1)]), b=node("dear", [(1.5, 1, 1)])),
            "node 'a' sum to 0.5",
        ),
    ],
)
def test_a_doubt_is_pointed_out(tmp_path, content, doubt):
    with pytest.warns(ooc.ModelWarning, match=doubt):
        read(tmp_path, content)


def test_a_file_too_large_for_the_budget_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(budget, "ALWAYS_GRANTED", 0)
    many = [(0.001, demand, 1) for demand in range(1000)]
    path = tmp_path / "model.sof.json"
    path.write_text(json.dumps(graph({"a": 1}, a=node("cheap", many, b=1), b=node("dear", many))))
    with pytest.raises(ooc.BudgetError, match=r"too small to read .*model\.sof\.json") as refusal:
        read_problem(path, budget=budget.Budget(budget.LOADED + 2**20))
    assert read_problem(path, budget=budget.Budget(refusal.value.needed_bytes)).classes[-1].count == 10**6


def places(content):
    for key in list(content) if isinstance(content, dict) else range(len(content)):
        yield content, key
        if isinstance(content[key], dict | list):
            yield from places(content[key])


def test_a_mutated_file_gives_a_model_or_an_error_that_names_it(tmp_path):
    outcomes = set()
    for seed in range(300):
        rng = random.Random(seed)
        content = json.loads(json.dumps(in_version(rng.choice([1, 3]), rng.choice(list(GRAPHS.values())))))
        (owner, key), (other, other_key) = rng.choices(list(places(content)), k=2)
        owner[key] = rng.choice(
            [None, True, "", [], {}, -1, 0, 1e308, "demand", copy.deepcopy(other[other_key])]
        )
        if seed % 4 == 0:
            del owner[key]
        outcomes.add(reads_or_refuses(r"model\.sof\.json", read, tmp_path, content))
    assert outcomes == {True, False}
