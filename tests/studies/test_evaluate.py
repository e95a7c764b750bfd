"""A fixed first decision, against HiGHS and Clarabel on each subtree by itself."""

import math
from dataclasses import replace

import numpy as np
import pytest

import ooc_solver as ooc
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
        found[top] = status, part, columns, solution and part.objective(solution.x)
    return found


@pytest.mark.parametrize("seed", range(8))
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


@pytest.mark.parametrize("seed", range(2))
def test_new_scenarios_match_highs_one_by_one(seed):
    problem, x = two_stage(seed, 60), np.array([1.0, 0.5, 1.25])
    found = evaluate(problem, dict(zip(("x0", "x1", "x2"), x, strict=True)))
    table, wanted = found.scenario_table().set_index("node"), children_alone(problem, x)
    assert table.status.to_dict() == {node: status for node, (status, *_) in wanted.items()}
    solved, infeasible = table[table.status == "optimal"], table[table.status == "infeasible"]
    assert min(len(solved), len(infeasible)) >= 10
    for node, row in solved.iterrows():
        assert row.cost == pytest.approx(x @ [1, 2, 3] + wanted[node][3] / row.probability, rel=1e-6)
    assert (found.status, found.objective) == ("infeasible", math.inf)
    assert found.infeasible_scenarios == list(infeasible.name) and found.infeasible_count == len(infeasible)
    assert found.infeasible_probability == pytest.approx(infeasible.probability.sum())
    assert found.feasible_objective == pytest.approx(np.average(solved.cost, weights=solved.probability))
    assert np.isnan(list(found.node(infeasible.name.iloc[0]).values.values())).all()
    assert found.interval is None and math.isnan(found.standard_error)  # they are not equally likely
