"""A fixed first decision, against HiGHS and Clarabel on each subtree by itself."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import ooc_solver as ooc
from models import shop
from ooc_solver.studies.evaluation import recourse
from oracle import extensive_form, form_solution, reference
from trees import random_tree

pytestmark = pytest.mark.filterwarnings("ignore::ooc_solver.ModelWarning")


def newsvendor(demands, weights=None, most_short=np.inf, maximize=False, group="strategic"):
    """An order costs 1 a unit, and each unit of demand beyond it costs 3."""
    sign = -1 if maximize else 1
    weights = np.full(len(demands), 1 / len(demands)) if weights is None else weights
    nodes = [ooc.Node("now", cost=[sign], upper=[500], column_names=["order"])]
    for number, (demand, weight) in enumerate(zip(demands, weights, strict=True)):
        data = dict(cost=[3 * sign], upper=[most_short], W=[[1]], T=[[1]], row_lower=[demand])
        nodes.append(ooc.Node(f"day {number}", "now", weight, group, **data))
    return ooc.from_nodes(nodes, maximize)


def costs(demands, order):
    return order + 3 * np.maximum(np.asarray(demands, float) - order, 0)


def evaluate(problem, decision, **options):
    return ooc.evaluate(problem, decision, threads=1, **options)


def children_alone(problem, x):
    """By node number: the oracle's status and expected cost of each child of the root, given x."""
    form, found = extensive_form(problem), {}
    assert not form.maximize
    tops = [np.zeros(1, int)]
    for k, own in enumerate(problem.classes[1:], 1):
        numbers = problem.first_nodes[k] + np.arange(own.count)
        tops.append(tops[own.parent][problem.parents(problem.whole(k))] if own.parent else numbers)
    A, Q = form.A.tocsr(), form.Q.tocsr()
    for top in np.unique(np.concatenate(tops[1:])):
        columns, rows = (
            np.concatenate([places[own == top].ravel() for places, own in zip(numbering, tops, strict=True)])
            for numbering in (form.columns, form.rows)
        )
        given = A[rows][:, : len(x)] @ x
        part = replace(
            form,
            constant=0.0,
            A=A[rows][:, columns].tocsc(),
            Q=Q[columns][:, columns].tocsc(),
            row_lower=form.row_lower[rows] - given,
            row_upper=form.row_upper[rows] - given,
            **{name: getattr(form, name)[columns] for name in ("cost", "lower", "upper", "column_units")},
        )
        status, solution = form_solution(part)
        found[top] = status, solution and part.objective(solution.x)
    return found


@pytest.mark.parametrize("seed", range(4))
def test_a_solves_own_decision_gives_its_objective(seed):
    problem = random_tree(seed, quadratic=seed % 2)
    result = ooc.solve(problem, threads=1)
    found = evaluate(problem, result)
    assert (found.status, found.infeasible_probability) == ("optimal", 0)
    assert found.objective == pytest.approx(reference(problem)[1], rel=1e-5, abs=1e-5)
    table = found.scenario_table()
    assert len(table) == ooc.info(problem)["scenarios"] == found.scenarios
    assert table.probability @ table.cost == pytest.approx(found.objective)


def two_stage(seed, count):
    """Random recourse, costs and limits, which a decision near 1 meets in only some scenarios."""
    rng = np.random.default_rng(seed)
    nodes = [ooc.Node("root", cost=[1, 2, 3], upper=[2, 2, 2])]
    for number, weight in enumerate(rng.dirichlet(np.ones(count))):
        limits = rng.uniform(0, 9, 4)
        data = dict(W=rng.uniform(0.1, 1, (4, 6)), T=rng.uniform(0.1, 1, (4, 3)), cost=rng.uniform(-1, 4, 6))
        data |= dict(
            upper=np.full(6, 2.0), row_lower=limits, row_upper=limits + np.array([0, 4, np.inf, np.inf])
        )
        nodes.append(ooc.Node(f"s{number}", "root", weight, **data))
    return ooc.from_nodes(nodes)


def test_new_scenarios_match_highs_one_by_one():
    problem, x = two_stage(0, 60), np.array([1.0, 0.5, 1.25])
    found = evaluate(problem, dict(zip(("x0", "x1", "x2"), x, strict=True)))
    table, wanted = found.scenario_table().set_index("node"), children_alone(problem, x)
    assert table.status.to_dict() == {node: status for node, (status, _) in wanted.items()}
    solved, infeasible = table[table.status == "optimal"], table[table.status == "infeasible"]
    assert min(len(solved), len(infeasible)) >= 10
    for node, row in solved.iterrows():
        assert row.cost == pytest.approx(x @ [1, 2, 3] + wanted[node][1] / row.probability, rel=1e-6)
    assert (found.status, found.objective) == ("infeasible", math.inf)
    assert found.infeasible_scenarios == list(infeasible.name) and found.infeasible_count == len(infeasible)
    assert found.infeasible_probability == pytest.approx(infeasible.probability.sum())
    assert found.feasible_objective == pytest.approx(np.average(solved.cost, weights=solved.probability))
    assert np.isnan(list(found.node(infeasible.name.iloc[0]).values.values())).all()
    assert found.interval is None and math.isnan(found.standard_error)  # they are not equally likely


@pytest.mark.parametrize("sign", [1, -1])
def test_the_figures_of_a_sample(sign, monkeypatch):
    monkeypatch.setattr(recourse, "MOST_SUBTREES", 64)  # several batches
    demands = np.random.default_rng(0).gamma(4, 25, 100)
    found = evaluate(newsvendor(demands, maximize=sign < 0), {"order": 110}, beta=0.1, confidence=0.9)
    wanted = np.sort(costs(demands, 110))
    assert found.objective == pytest.approx(sign * wanted.mean())
    assert found.standard_error == pytest.approx(stats.sem(wanted))
    assert found.interval == pytest.approx(stats.t.interval(0.9, 99, sign * wanted.mean(), stats.sem(wanted)))
    assert found.standard_deviation == pytest.approx(wanted.std())
    assert (sign * found.var, sign * found.cvar) == pytest.approx((wanted[89], wanted[90:].mean()))
    assert found.quantiles[1:] == pytest.approx(np.sort(sign * wanted))
    heights = np.histogram(found.scenario_table().cost, found.histogram["edges"])[0]
    assert found.histogram["probabilities"] == pytest.approx(heights / 100)
    copy = pickle.loads(pickle.dumps(found))
    assert copy.cvar == found.cvar and copy.scenario_table().equals(found.scenario_table())


def test_a_decision_that_is_feasible_only_to_the_tolerance():
    problem = newsvendor([50, 100, 150], most_short=0)
    assert evaluate(problem, {"order": 150 - 1e-4}).objective == pytest.approx(150, rel=1e-5)
    assert evaluate(problem, {"order": 149.9}).infeasible_scenarios == ["day 2"]


def test_a_decision_outside_the_roots_own_limits():
    found = evaluate(newsvendor([50, 100]), {"order": 600})
    assert (found.status, found.infeasible_probability, found.infeasible_count) == ("infeasible", 1, 2)
    assert "column 'order' at 600, above its limit of 500" in found.message


def test_an_infeasible_leaf_spoils_its_own_branch_alone():
    nodes = [ooc.Node("root", cost=[1])]
    for branch, needs in {"a": (2, 3), "b": (2, 9)}.items():
        nodes.append(ooc.Node(branch, "root", 0.5, cost=[1], W=[[1]], T=[[-1]], row_upper=[0]))
        data = dict(cost=[3], upper=[1], W=[[1]], T=[[1]])
        nodes += [ooc.Node(f"{branch}{need}", branch, 0.5, row_lower=[need], **data) for need in needs]
    found = evaluate(ooc.from_nodes(nodes), {"x0": 4})
    assert (found.infeasible_scenarios, found.infeasible_probability) == (["b2", "b9"], 0.5)
    assert found.feasible_objective == pytest.approx(4 + 3)


def test_operational_children_of_the_root():
    found = evaluate(newsvendor([50, 110, 200, 90], most_short=20, group="operational"), {"order": 100})
    assert (found.infeasible_scenarios, found.infeasible_probability) == (["day 2"], 0.25)
    assert found.feasible_objective == pytest.approx(110) and found.standard_error == pytest.approx(10)


def test_a_scenario_of_probability_zero_keeps_its_constraints():
    found = evaluate(newsvendor([110, 115, 200], [1, 0, 0], most_short=20), {"order": 100})
    assert (found.status, found.infeasible_probability) == ("infeasible", 0)
    assert list(found.scenario_table().cost) == pytest.approx([130, 145, math.inf])


def test_an_unbounded_scenario():
    data = dict(W=[[1]], T=[[1]], row_lower=[3])
    nodes = [ooc.Node(name, "root", 0.5, cost=[cost], **data) for name, cost in (("pays", 2), ("gains", -1))]
    found = evaluate(ooc.from_nodes([ooc.Node("root", cost=[1]), *nodes]), {"x0": 1})
    assert (found.status, found.objective) == ("unbounded", -math.inf)
    assert list(found.scenario_table().cost) == pytest.approx([5, -math.inf])


def test_a_root_alone():
    found = evaluate(ooc.from_nodes([ooc.Node("root", cost=[2], constant=1)]), {"x0": 3})
    assert (found.status, found.objective, found.cvar, found.scenarios) == ("optimal", 7, 7, 1)


def test_an_expectation_constraint_ties_the_scenarios():
    model = ooc.Model()
    order, day = model.stage().variable("order", cost=1), model.stage()
    lost, rushed = day.variable("lost", upper=30, cost=1), day.variable("rushed", upper=10, cost=4)
    day.constraint("demand", order + lost + rushed >= day.random("demand"))
    day.outcomes({"demand": [100, 120]}, names=["low", "high"])
    model.expectation("service", lost <= 7)
    problem = model.build()
    assert evaluate(problem, {"order": 100}).objective == pytest.approx(100 + 7 + 4 * 3, rel=1e-5)
    assert "expectation constraints cannot be met" in evaluate(problem, {"order": 90}).message
    assert evaluate(problem, {"order": 70}).infeasible_scenarios == ["high"]


def test_a_risk_averse_decision_is_judged_by_its_plain_cost():
    model, stages = shop()
    for stage in stages[1:]:
        stage.outcomes({"demand": [2, 9]})
    problem = model.build()
    result = ooc.solve(problem, risk={"measure": "ecvar", "beta": 0.3}, threads=1)
    found = evaluate(problem, result)
    assert reference(problem)[1] - 1e-5 <= found.objective <= result.risk["expected_cost"] + 1e-5
    assert "not of later stages" in found.message


@pytest.mark.parametrize("maximize", [False, True])
def test_the_gap_from_replications(maximize):
    """With a scenario in each replication, the optimum is to order its demand."""
    demands = np.array([60.0, 95, 100, 140])
    gap = evaluate(newsvendor(demands, maximize=maximize), {"order": 100}, replications=4).optimality_gap
    wanted = costs(demands, 100) - demands
    assert sorted(gap["gaps"]) == pytest.approx(sorted(wanted), abs=1e-3)
    assert gap["bound"] == pytest.approx(wanted.mean() + stats.t.ppf(0.95, 3) * stats.sem(wanted), abs=1e-3)


def test_a_stop_claims_no_cost():
    found = evaluate(newsvendor([50, 150]), {"order": 100}, time_limit=0)
    assert (found.status, found.unsolved_probability) == ("time_limit", 1) and math.isnan(found.objective)
    assert set(found.scenario_table().status) == {"unsolved"}


@pytest.mark.parametrize(
    ("decision", "options", "message"),
    [
        ({"ordr": 1}, {}, "the root has no column 'ordr'.*order"),
        ({}, {}, "gives no value for 'order'"),
        ({"order": math.nan}, {}, "must be a finite number"),
        ({"order": "much"}, {}, "must be a finite number"),
        ([1.0], {}, "not list"),
        ("nowhere.csv", {}, "there is no result or file"),
        ({"order": 1}, {"beta": 5}, "beta must be"),
        ({"order": 1}, {"replications": 1}, "replications must be"),
        ({"order": 1}, {"replications": 2}, "all equally likely"),
    ],
)
def test_wrong_input_is_refused(decision, options, message):
    with pytest.raises(ooc.InputError, match=message):
        evaluate(newsvendor([50, 150], [0.3, 0.7]), decision, **options)


def test_a_root_in_whole_units():
    model = ooc.Model()
    vans, day = model.stage().variable("vans", upper=9, cost=1, integer=True), model.stage()
    day.constraint("routes", vans + day.variable("hired", cost=3) >= day.random("routes"))
    day.outcomes({"routes": [2.5, 4.1]})
    problem = model.build()
    found = evaluate(problem, {"vans": 4}, replications=2)
    assert found.objective == pytest.approx(4.15)
    assert sorted(found.optimality_gap["gaps"]) == pytest.approx([0, 1], abs=1e-4)
    assert "integer column 'vans' at 3.5" in evaluate(problem, {"vans": 3.5}).message
