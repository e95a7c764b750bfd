"""`change`, against models that are built anew and against the extensive form changed entry by entry."""

import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ooc_solver as ooc
from cases.support import network, solved
from ooc_solver import change
from ooc_solver.io.store import fingerprint
from oracle import extensive_form, node_values, reference
from trees import random_tree

FIELDS = ("cost", "lower", "upper", "row_lower", "row_upper")


def dealer(cost=(50, 60), room=400, markup=1.0, demand_shift=0.0, most=None, mix=(-500, 500), resale=-20):
    """Three stages. The last uses the first's stock, so that is carried."""
    model, fuels = ooc.Model("dealer"), ["gas", "oil"]
    october, january, march = map(model.stage, ("October", "January", "March"))
    stock = october.variable("stock", fuels, cost=list(cost))
    october.constraint("tanks", stock.sum() <= room)
    october.constraint("mix", stock["gas"] - stock["oil"], lower=mix[0], upper=mix[1])
    demand, price = january.random("demand", fuels), january.random("price", fuels)
    bought = january.variable("bought", fuels, cost=markup * price, upper=most)
    left = january.variable("left", fuels)
    january.constraint("supply", stock + bought - left == demand + demand_shift)
    january.outcomes(
        {"demand": [[120, 80], [200, 130], [320, 210]], "price": [[55, 65], [75, 80], [190, 170]]}
    )
    sold = march.variable("sold", fuels, cost=resale)
    march.constraint("rest", sold <= left)
    march.constraint("quota", sold <= 0.2 * stock)
    return model.build()


def assert_same(problem, other):
    for class_index in range(len(other.classes)):
        for name in FIELDS:
            found, wanted = (node_values(own, class_index, name) for own in (problem, other))
            np.testing.assert_allclose(found, wanted, rtol=1e-14, err_msg=name)


@pytest.mark.parametrize(
    ("changes", "parameters"),
    [
        (dict(costs={"stock[oil]": 70}), dict(cost=(50, 70))),
        (dict(costs={"stock": [40, 45]}), dict(cost=(40, 45))),
        (dict(costs={"st*": {"add": 5}, "stock[gas]": {"scale": 2}}), dict(cost=(110, 65))),
        (dict(costs=pd.Series({"stock[gas]": 1.5})), dict(cost=(1.5, 60))),
        (dict(costs={"bought": {"scale": 1.05}}), dict(markup=1.05)),
        (dict(costs={"*": {"scale": 2, "stages": ["January", 3]}}), dict(markup=2, resale=-40)),
        (
            dict(costs={"s*": [{"set": 7, "stages": 1}, {"add": 1, "stages": 3}]}),
            dict(cost=(7, 7), resale=-19),
        ),
        (dict(upper={"bought": 150}), dict(most=150)),
        (dict(upper={"stock": None}, lower={"stock": 0}), {}),
        (dict(limits={"tanks": 450, "supply": {"add": 3}}), dict(room=450, demand_shift=3)),
        (dict(limits={"mix": {"scale": 0.1}}), dict(mix=(-50, 50))),
        (dict(limits={"mix": {"add": 10}}, row_upper={"mix": np.inf}), dict(mix=(-490, None))),
    ],
    ids=range(12),
)
def test_a_change_gives_the_model_that_is_built_with_those_numbers(changes, parameters):
    old = dealer()
    assert old.classes[1].carried
    assert_same(change(old, **changes), dealer(**parameters))
    assert_same(old, dealer())


def by_hand(values, kind, operation, number):
    is_absent = abs(values) >= 1e20
    if operation == "set":
        return np.where(is_absent & (kind == "limits"), values, number)
    with np.errstate(invalid="ignore"):
        return np.where(is_absent, values, values * number if operation == "scale" else values + number)


@pytest.mark.filterwarnings("ignore:.*does nothing")
@pytest.mark.parametrize("seed", range(6))
def test_a_chain_of_changes_on_a_random_tree(seed):
    rng, problem = np.random.default_rng(seed), random_tree(seed)
    wanted = {
        (k, name): node_values(problem, k, name).copy()
        for k in range(len(problem.classes))
        for name in FIELDS
    }
    kinds = {"costs": ["cost"], "limits": ["row_lower", "row_upper"]} | {name: [name] for name in FIELDS[1:]}
    made = 0
    for _ in range(150):
        kind, operation = rng.choice(list(kinds)), rng.choice(["set", "scale", "add"])
        own = problem.classes[chosen := rng.integers(len(problem.classes))]
        names = own.rows if kinds[kind][0].startswith("row") else own.columns
        if not len(names):
            continue
        position, number = rng.integers(len(names)), rng.integers(-16, 16) / 4
        if operation == "set" and kind in FIELDS and rng.random() < 0.3:
            number = np.inf if kind.endswith("upper") else -np.inf
        try:
            problem = change(problem, **{kind: {names[position]: {operation: number, "stages": own.name}}})
        except ooc.InputError as error:
            assert any(cause in str(error) for cause in ("above its upper", "two limits", "no limit"))
            continue
        made += 1
        for name in kinds[kind]:
            column = wanted[chosen, name][:, position]
            column[:] = by_hand(column, kind, operation, number)
    assert made > 40 and not hasattr(problem.source, "source")
    for key, values in wanted.items():
        np.testing.assert_allclose(node_values(problem, *key), values, rtol=1e-12, atol=1e-12)


def test_setting_a_limit_keeps_the_sense_of_each_nodes_row():
    limits = {"below": (-np.inf, 3), "above": (1, 1e30), "equal": (2, 2), "free": (-np.inf, np.inf)}
    leaves = [
        ooc.Node(name, "root", 0.25, W=[[1.0]], row_lower=lower, row_upper=upper)
        for name, (lower, upper) in limits.items()
    ]
    form = extensive_form(change(ooc.from_nodes([ooc.Node("root", cost=[1]), *leaves]), limits={"r0": 7}))
    assert form.row_lower.tolist() == [-np.inf, 7, 7, -np.inf]
    assert form.row_upper.tolist() == [7, np.inf, 7, np.inf]


def weather(second=(0.5, 0.5), third=(0.2, 0.3, 0.5)):
    model = ooc.Model()
    order = model.stage().variable("order", cost=1)
    for name, demands, probabilities in (("May", [4, 9], second), ("June", [1, 6, 12], third)):
        stage = model.stage(name)
        stage.constraint("meet", order + stage.variable("rush", cost=1.2) >= stage.random("demand"))
        stage.outcomes({"demand": demands}, list(probabilities))
    return model.build()


def test_new_probabilities_give_the_optimum_of_the_model_built_with_them():
    second, third = [0.1, 0.9], [0.1, 0.1, 0.8]
    wanted = reference(weather(second, third))[1]
    assert (wanted, reference(weather())[1]) == pytest.approx((11.88, 10.8))
    first = change(weather(), probabilities={"May": second})
    solved(pickle.loads(pickle.dumps(change(first, probabilities={3: third}))), wanted)
    solved(change(first, probabilities={"June": [1, 1, 8, 2, 2, 16]}, normalize=True), wanted)


def test_new_probabilities_are_checked_like_any_others(hydro):
    smps = ooc.read_smps(*hydro)
    with pytest.raises(ooc.InputError, match=r"the probabilities of the children of node 0 .* sum to"):
        ooc.solve(change(smps, probabilities={2: np.ones(smps.classes[1].count)}))
    parents = {"a": "root", "b": "root", "c": "a", "d": "b", "e": "b", "f": "b"}
    nodes = [ooc.Node(name, parent, 0.5, cost=[1]) for name, parent in parents.items()]
    uneven = ooc.from_nodes([ooc.Node("root", cost=[1]), *nodes])
    for problem, given, message in [
        (uneven, {3: [0.5, 0.5]}, "has 2 probabilities, but it needs one for each of its 4 nodes$"),
        (weather(), {"June": [0.5, 0.5]}, "each of its 6 nodes, or for each of a parent's 3 children"),
        (weather(), {"Jun": [1]}, "the nearest name is 'June'"),
        (weather(), {1: [1]}, "not a stage after the first"),
        (weather(), {"May": [1.5, -0.5]}, "none of them negative"),
        (weather(), {"May": {"scale": [1, 2]}}, "a plain list"),
    ]:
        with pytest.raises(ooc.InputError, match=message):
            change(problem, probabilities=given)


def test_integer_columns_stay_integer():
    old = dealer()
    old.classes = (replace(old.classes[0], integers=np.array([1], np.int32)), *old.classes[1:])
    assert change(old, costs={"stock": 1}).classes[0].integers.tolist() == [1]


def test_an_array_has_the_shape_of_its_family():
    model = ooc.Model()
    model.stage().variable("flow", 2, ["a", "b", "c"])
    costs = np.arange(6.0).reshape(2, 3)
    root = change(model.build(), costs={"flow": costs}).classes[0]
    assert root.fields["cost"].base[root.columns.positions["flow[1,a]"]] == costs[1, 0]
    with pytest.raises(ooc.InputError, match="has 3 by 2 numbers, but in 'stage 1' it needs one, or 2 by 3"):
        change(model.build(), costs={"flow": costs.T})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(costs={"stok": 1}), "in costs, no variable matches 'stok'; the nearest name is 'stock'"),
        (dict(costs={"stock[gaz]": 1}), "the nearest name is 'stock[gas]'"),
        (dict(costs={"*carried*": 1}), "no variable matches"),
        (dict(upper={"tanks": 1}), "it is a constraint, which has limits"),
        (dict(limits={"stock": 1}), "it is a variable, which has costs"),
        (
            dict(costs={"stock": {"set": 1, "stages": 2}}),
            "in those stages matches 'stock'; other stages have",
        ),
        (dict(costs={"stock": {"set": 1, "stages": "Octobre"}}), "the nearest name is 'October'"),
        (dict(costs={"stock": {"set": 1, "stages": []}}), "must be numbers or names of stages"),
        (dict(costs={"stock": np.nan}), "'stock' cannot take NaN"),
        (dict(upper={"stock": [1, np.nan]}), "cannot take NaN"),
        (dict(lower={"stock": np.inf}), "cannot take +inf"),
        (dict(upper={"stock": {"scale": np.inf}}), "cannot take +inf"),
        (dict(limits={"tanks": np.inf}), "row_lower and row_upper can remove a limit"),
        (dict(costs={"stock": "5"}), "needs a number"),
        (dict(costs={"stock": True}), "needs a number"),
        (dict(costs={"stock": None}), "needs a number"),
        (dict(costs={"stock": [1, [2]]}), "needs a number"),
        (dict(costs={"stock": [1, 2, 3]}), "has 3 numbers, but in 'October' it needs one, or 2"),
        (dict(costs={"stock": pd.Series({"oil": 1, "gas": 2})}), "labels of the values of 'stock' would be"),
        (dict(costs={"stock": {"gas": 1}}), 'an element is named like "stock[gas]"'),
        (dict(costs={"stock": {"set": 1, "add": 2}}), "needs just one of set, scale and add"),
        (dict(costs={0: 1}), "a name must be text"),
        (dict(costs=[1, 2]), "costs should be a table of names and values"),
        (dict(file={"costs": {}}), "or be given by keyword"),
        (dict(limits={"mix": 3}), "has two limits, -500 and 500, so set row_lower or row_upper"),
        (
            dict(upper={"stock[oil]": -1}),
            "'stock[oil]' in node 0 (October) would have its lower bound, 0, above",
        ),
        (dict(row_upper={"supply[gas]": 250}), "in node 3 (January) would have its lower limit, 320, above"),
    ],
    ids=range(27),
)
def test_a_fault_is_named(changes, message):
    with pytest.raises(ooc.InputError) as caught:
        change(dealer(), **changes)
    assert message in str(caught.value)


def test_a_change_that_can_do_nothing_is_pointed_out():
    with pytest.warns(ooc.ModelWarning, match="in costs, scale does nothing to 'left'"):
        change(dealer(), costs={"left": {"scale": 2}})
    with pytest.warns(ooc.ModelWarning, match="in upper, add does nothing to 'stock'"):
        change(dealer(), upper={"stock": {"add": 2}})
    with pytest.raises(ooc.InputError, match="'tanks' has no limit"):
        change(change(dealer(), row_upper={"tanks": None}), limits={"tanks": 1})


def test_a_changed_store_is_solved_saved_and_told_from_the_old_one(tmp_path):
    ooc.write_problem(dealer(), tmp_path / "old")
    new = change(tmp_path / "old", costs={"bought": {"scale": 0.7}}, limits={"tanks": 300})
    result = solved(new, reference(dealer(markup=0.7, room=300))[1], out=tmp_path / "result")
    ooc.write_problem(new, tmp_path / "new")
    assert ooc.verify(tmp_path / "new", tmp_path / "result").ok
    assert fingerprint(pickle.loads(pickle.dumps(new))) == result.fingerprint
    assert pickle.loads(pickle.dumps(result)).root.values["stock[gas]"] == result.root.values["stock[gas]"]
    with pytest.raises(ooc.InputError, match="another problem"):
        ooc.verify(tmp_path / "old", result)
    with pytest.raises(ooc.InputError, match="another problem"):
        ooc.solve(tmp_path / "old", out=tmp_path / "result", resume=True)


def test_a_changed_store_in_a_bucket(bucket):
    ooc.write_problem(dealer(), bucket)
    result = solved(change(bucket, costs={"bought": {"scale": 0.7}}), reference(dealer(markup=0.7))[1])
    assert result.bytes_read > 0


def test_risk_sees_the_changed_costs():
    risk = {"measure": "ecvar", "beta": 0.4}
    problems = change(dealer(), costs={"bought": {"scale": 0.6}}), dealer(markup=0.6), dealer()
    new, built, old = (ooc.solve(problem, risk=risk, tol=1e-8) for problem in problems)
    assert new.objective == pytest.approx(built.objective, rel=1e-7) and new.objective < 0.99 * old.objective
    assert ooc.verify(problems[0], new).ok and new.fingerprint != old.fingerprint


def test_smps_and_generated_problems_take_changes(hydro):
    for problem in (ooc.read_smps(*hydro), network()):
        doubled = change(problem, costs={"*": {"scale": 2}})
        assert reference(doubled)[1] == pytest.approx(2 * reference(problem)[1])


def test_a_huge_tree_is_changed_in_little_memory():
    model = ooc.Model()
    model.stage().variable("first")
    for _ in range(12):
        stage = model.stage()
        stage.variable("x", cost=stage.random("price"))
        stage.outcomes({"price": list(range(10))})
    problem = model.build()
    tracemalloc.start()
    new = change(problem, costs={"x": {"add": 1}}, upper={"x": 5})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert new.first_nodes[-1] > 10**12 and peak < 2**24
    assert new.table(12, "cost", np.array([0, 9])).tolist() == [[1], [10]]


def test_a_file_has_the_same_keys_and_its_faults_have_a_line(tmp_path):
    file, text = tmp_path / "changes.toml", "limits.tanks = 450\ncosts.bought = { scale = 1.05 }\n"
    for heading in ("", "[solve]\ntol = 0.1\n[change]\n"):
        file.write_text(heading + text)
        assert_same(change(dealer(), file, limits={"tanks": {"add": 1}}), dealer(room=451, markup=1.05))
    for more, message in {
        'upper."stock[coal]" = 1': "line 3: in upper, no variable matches",
        "cost.stock = 1": "line 3: there is no kind of change 'cost'; the nearest is 'costs'",
        "[lower]\n\nstock = nan": "line 5: in lower, 'stock' cannot take NaN",
        "[change]\nlower.stock = 1": "line 1: limits stands outside",
    }.items():
        file.write_text(text + more)
        with pytest.raises(ooc.InputError, match=f"changes.toml, {message}"):
            change(dealer(), file)
