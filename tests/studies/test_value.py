"""The figures of `value`, each from its definition by HiGHS."""

import math
import runpy
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp

import ooc_solver as ooc
from models import example, shop
from ooc_solver.studies.expected_value import with_root_at
from oracle import extensive_form, form_solution, node_values, reference
from paths import SHARED
from trees import random_tree

EXPANSION = SHARED / "reference" / "expansion.py"


def explicit_nodes(problem):
    nodes = {}
    for kind, own in enumerate(problem.classes):
        data = {name: node_values(problem, kind, name) for name in own.fields}
        n, above = len(own.columns), len(problem.classes[own.parent].columns)
        parents = problem.first_nodes[own.parent] + problem.parents(problem.whole(kind))
        for at, chance in enumerate(problem.probabilities(problem.whole(kind))):
            given = {name: values[at] for name, values in data.items()}
            for name, shape in (("W", (len(own.rows), n)), ("T", (len(own.rows), above)), ("Q", (n, n))):
                pattern = getattr(own, name)
                given[name] = sp.coo_array((given[name], (pattern.rows, pattern.columns)), shape).toarray()
            given["Q"] += np.tril(given["Q"], -1).T
            given |= {"constant": given["constant"][0], "T": given["T"] if kind else None}
            name, parent = str(problem.first_nodes[kind] + at), str(parents[at]) if kind else None
            nodes[name] = ooc.Node(name, parent, chance, own.group, **given)
    return nodes


def wait_and_see(problem):
    nodes, total = explicit_nodes(problem), 0.0
    strategic = [node for node in nodes.values() if node.group == "strategic"]
    for leaf in (node for node in strategic if all(other.parent != node.name for other in strategic)):
        path = [leaf]
        while path[-1].parent is not None:
            path.append(nodes[path[-1].parent])
        names = {node.name for node in path}
        alone = [replace(node, probability=1.0) for node in path]
        alone += [node for node in nodes.values() if node.group == "operational" and node.parent in names]
        status, optimum = reference(ooc.from_nodes(alone, problem.maximize))
        optimum = optimum if status == "optimal" else math.inf if problem.maximize else -math.inf
        total += math.prod(node.probability for node in path) * optimum
    return total


@pytest.mark.parametrize("seed", range(8))
def test_wait_and_see_on_uneven_trees(seed):
    problem = random_tree(seed, quadratic=seed % 4 == 0)
    worth = ooc.value(problem)
    assert worth.recourse == pytest.approx(reference(problem)[1], rel=1e-6, abs=1e-6)
    assert worth.wait_and_see == pytest.approx(wait_and_see(problem), rel=1e-6, abs=1e-6)
    assert worth.status == "optimal" and worth.evpi >= -1e-5 and not worth.vss < -1e-5


@pytest.mark.slow
def test_all_figures_over_four_stages(cli, tmp_path):
    outcomes = [(0.5, 1, 2.0), (0.3, 6, 3.0), (0.2, 15, 3.5)]

    def problem(*laws):
        model, stages = shop(4)
        for stage, law in zip(stages[1:], laws, strict=True):
            stage.outcomes([{"probability": p, "demand": demand, "price": price} for p, demand, price in law])
        return model.build()

    tree = problem(*[outcomes] * 3)
    foreseen = sum(
        math.prod(p for p, *_ in path) * reference(problem(*([(1, *rest)] for _, *rest in path)))[1]
        for path in product(outcomes, repeat=3)
    )
    _, mean = form_solution(extensive_form(problem(*[[(1, 5.3, 2.6)]] * 3)))
    form = extensive_form(tree)
    recourse = form.objective(form_solution(form)[1].x)
    form.lower[:3] = form.upper[:3] = mean.x[:3]
    imposed = form.objective(form_solution(form)[1].x)
    expected = {"recourse": recourse, "wait_and_see": foreseen, "expected_value": mean.form.objective(mean.x)}
    expected |= {"expected_result": imposed, "evpi": recourse - foreseen, "vss": imposed - recourse}
    assert min(expected["evpi"], expected["vss"]) > 0.01

    ooc.write_problem(tree, tmp_path / "store")
    answer = cli("value", tmp_path / "store", "--json")
    assert answer.code == 0 and {key: answer.json[key] for key in expected} == pytest.approx(
        expected, abs=1e-5
    )
    assert f"{expected['vss']:.3f}"[:-1] in cli("value", tmp_path / "store").stdout


def test_a_mean_plan_that_fails_has_no_finite_value():
    model = ooc.Model()
    size, later = model.stage().variable("size", cost=1), model.stage()
    later.constraint("enough", size + later.variable("hired", upper=1, cost=2) >= later.random("need"))
    later.outcomes({"need": [0, 10]})
    worth = ooc.value(model.build())
    assert (worth.recourse, worth.evpi) == pytest.approx((10, 5))
    assert (worth.vss, worth.status) == (math.inf, "optimal") and "infeasible" in worth.message


def test_an_infeasible_problem_has_no_figures(cli, tmp_path):
    model, stages = shop(2)
    stages[1].constraint("impossible", stages[1].variable("x") <= -1)
    model.build(tmp_path / "store")
    answer = cli("value", tmp_path / "store", "--json")
    assert (answer.code, answer.json["status"], answer.json["evpi"]) == (3, "infeasible", None)


@pytest.mark.slow
def test_an_expectation_still_joins_the_foreseen_scenarios():
    model = ooc.Model()
    made, later = model.stage().variable("made", cost=1), model.stage()
    later.constraint("need", made + (short := later.variable("short")) >= later.random("need"))
    model.expectation("service", short <= 1)
    later.outcomes({"need": [2, 10]})
    worth = ooc.value(model.build())
    assert (worth.recourse, worth.wait_and_see, worth.expected_value) == pytest.approx((8, 5, 5))
    assert ooc.value(example("capacity")["problem"]).evpi > 0


@pytest.mark.skipif(not EXPANSION.is_file(), reason="the reference models are not beside the repository")
@pytest.mark.slow
def test_a_mean_plan_with_capacities_of_almost_zero():
    problem = runpy.run_path(str(EXPANSION))["expansion"](5, 5, 168).build()
    worth = ooc.value(problem, threads=1)
    assert worth.status == "optimal" and worth.recourse == pytest.approx(1.0620305e10, rel=1e-6)  # from HiGHS
    # Mean plans that are alike to 1e-8 differ by 1e-4 in the scenarios, so HiGHS must judge this very one.
    fixed = with_root_at(problem, np.array(list(worth.expected_value_decisions.values())))
    assert worth.expected_result == pytest.approx(reference(fixed)[1], rel=1e-6)


def test_a_budget_that_holds_only_some_of_the_solves_is_refused_before_the_first(capsys):
    problem = ooc.generate_inventory(4, 2, 1500)
    with pytest.raises(ooc.BudgetError) as refusal:
        ooc.value(problem, memory=ooc.plan(problem)["minimum_memory_bytes"], verbose=True)
    assert "Solving" not in capsys.readouterr().err
    assert ooc.value(problem, memory=refusal.value.needed_bytes, max_iterations=0).status == "iteration_limit"
