"""Trees with fixed states, against the oracle on the model as written and against `verify`."""

import runpy
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import ooc_solver as ooc
from ooc_solver.model.classes import Field
from ooc_solver.model.nodes import Node, from_nodes
from ooc_solver.model.problem import Segment
from ooc_solver.model.solution import Values
from ooc_solver.model.transform import View
from ooc_solver.model.validation import survey
from ooc_solver.solver import diagnosis
from ooc_solver.transforms.presolve import StatesFixed, child_sums, formulas, presolve
from oracle import assert_optimal, node_values, reference, reference_solution
from paths import SHARED
from reducible import plant
from trees import random_tree

EXPANSION = SHARED / "reference" / "expansion.py"
INF = np.inf


def reduced(problem, **options):
    return presolve(problem, survey(problem), **options)[0]


def shapes(problem):
    """Rows, columns and states of each class."""
    return [
        (len(c.rows), len(c.columns), len(s)) for c, s in zip(problem.classes, problem.states, strict=True)
    ]


def assert_exact(problem, **options):
    assert reduced(problem).has(StatesFixed)
    result = ooc.solve(problem, tol=1e-8, threads=1, **options)
    status, optimum = reference(problem)
    assert result.status == status == "optimal"
    assert result.objective == pytest.approx(optimum, rel=1e-6, abs=1e-6)
    assert_optimal(problem, result.solution)
    assert ooc.verify(problem, result).ok
    return result


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("feature", [{}, {"quadratic": True}, {"unlikely": True}])
def test_a_capacity_is_fixed_all_the_way_down(feature, sign, seed):
    problem = plant(seed, sign=sign, **feature)
    assert [(rows, states) for rows, _, states in shapes(reduced(problem))] == [(1, 1)] * 3 + [(1, 0)]
    assert_exact(problem)


def test_the_old_rules_keep_the_states():
    old = reduced(plant(0), fixes_states=False)
    assert [len(states) for states in old.states] == [2, 2, 2, 0] and not old.has(StatesFixed)


def test_a_model_without_fixed_states_is_left_to_the_old_rules():
    assert not reduced(ooc.generate_rm(stages=3, branches=2, products=24, resources=4)).has(StatesFixed)


def test_a_state_whose_value_differs_between_nodes_stays():
    problem = plant(0, growth=(0.5, 1.5))
    assert [len(states) for states in reduced(problem).states] == [1, 2, 2, 0]
    assert_exact(problem)


@pytest.mark.parametrize("options", [{"method": "benders"}, {"method": "dantzig-wolfe"}, {"linking": "pcg"}])
def test_the_other_methods(options):
    assert_exact(plant(1, stages=3), **options)
    assert_exact(supply(3.0, [1, 2, 2.5]), **options)


def with_fixed_states(problem, seed):
    """Most states are fixed at their optimum, in the classes that have one node."""
    _, optimum = reference_solution(problem)
    rng, classes = np.random.default_rng(seed), list(problem.classes)
    for kind, own in enumerate(classes):
        if own.count == 1:
            x = optimum.read(problem.whole(kind)).primal[0]
            is_fixed = rng.random(len(x)) < 0.8
            ends = {end: node_values(problem, kind, end)[0] for end in ("lower", "upper")}
            bounds = {end: Field(np.where(is_fixed, x, values)) for end, values in ends.items()}
            classes[kind] = replace(own, fields={**own.fields, **bounds})
    return View(problem, classes)


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5, 6, 7, 8, 9, 11, 12, 13])  # the others fix no state
def test_seeded_trees_with_states_fixed_at_their_optimum(seed):
    assert_exact(with_fixed_states(random_tree(seed, size=2), seed))


def supply(capacity, needs, share=1.0):
    """need <= made <= share times the capacity, and an empty row: share times the capacity >= need."""
    nodes = [Node("root", cost=[2.0], lower=capacity, upper=capacity)]
    for leaf, need in enumerate(needs):
        rows = dict(W=[[1], [1], [0]], T=[[-share], [0], [share]], row_upper=[0, INF, INF])
        nodes.append(Node(f"{leaf}", "root", 1 / len(needs), cost=[1], row_lower=[-INF, need, need], **rows))
    return from_nodes(nodes)


@pytest.mark.parametrize(("capacity", "share", "need"), [(3, 0.7, 2.1), (1e6 - 1e-5, 1, 1e6)])
def test_rows_that_are_only_just_met_stay_feasible(capacity, share, need):
    assert capacity * share < need
    problem = supply(capacity, [1, need], share)
    assert [rows for rows, _, _ in shapes(reduced(problem))] == [0, 0]
    assert shapes(reduced(problem))[0] == (0, 0, 0)
    result = ooc.solve(problem, tol=1e-8, threads=1)
    assert result.objective == pytest.approx(2 * capacity + (1 + need) / 2, rel=1e-8)
    assert result.status == "optimal" and ooc.verify(problem, result).ok


@pytest.mark.parametrize("need", [3.001, 5])
def test_a_node_that_the_fixed_value_makes_infeasible(need):
    problem = supply(3.0, [1, need, 2])
    result = ooc.solve(problem, threads=1)
    assert reduced(problem).has(StatesFixed) and reference(problem)[0] == result.status == "infeasible"
    assert ooc.verify(problem, result).ok


def test_a_proof_of_infeasibility_on_the_presolved_rows(monkeypatch):
    width, forms = 40, diagnosis.Diagnosis._forms
    nodes = [Node("root", cost=np.ones(width), lower=1, upper=1)]
    for leaf, (chance, need) in enumerate([(0.75, 30), (0.25, 50)]):
        W, T = np.vstack([np.eye(width), np.ones(width)]), -np.eye(width + 1, width)
        limits = dict(row_lower=[-INF] * width + [need], row_upper=[0] * width + [INF])
        nodes.append(Node(f"{leaf}", "root", chance, cost=np.ones(width), W=W, T=T, **limits))
    monkeypatch.setattr(diagnosis.Diagnosis, "_forms", lambda self: list(forms(self))[:-1])
    result = ooc.solve(problem := from_nodes(nodes), threads=1)
    assert result.status == "infeasible" and ooc.verify(problem, result).ok


def newsvendor(count, *, service=False):
    model = ooc.Model()
    size, later = model.stage().variable("size", lower=4, upper=4, cost=1), model.stage()
    made, short = later.variable("made", cost=0.5), later.variable("short", cost=0.2 if service else 3)
    later.constraint("most", made <= size * later.random("yield"))
    later.constraint("need", made + short >= later.random("need"))
    if service:
        model.expectation("service", short - 0.1 * size <= 2)
    rng = np.random.default_rng(0)
    later.outcomes({"yield": rng.uniform(0.5, 1, count), "need": rng.uniform(1, 7, count)})
    return model.build()


def test_a_fixed_state_in_an_expectation_row():
    """The oracle has no expectation rows."""
    problem = newsvendor(9, service=True)
    result, plain = (ooc.solve(problem, tol=1e-8, threads=1, presolve=on) for on in (True, False))
    assert reduced(problem).has(StatesFixed) and ooc.verify(problem, result).ok
    assert result.objective == pytest.approx(plain.objective, rel=1e-6)
    assert abs(result.root.duals["service"]) > 0.1


def test_risk_with_fixed_states():
    problem, risk = plant(0, stages=3), {"measure": "ecvar", "gamma": 0.5, "beta": 0.2}
    result, plain = (ooc.solve(problem, risk=risk, tol=1e-8, threads=1, presolve=on) for on in (True, False))
    assert result.status == plain.status == "optimal" and ooc.verify(problem, result).ok
    assert result.objective == pytest.approx(plain.objective, rel=1e-6)
    assert result.objective > reference(problem)[1] + 0.01


class Ones:
    """A reduced solution in which every value and dual is one. It counts the nodes that are read."""

    def __init__(self, problem):
        self.problem, self.nodes = problem, 0

    def read(self, segment):
        own, self.nodes = self.problem.classes[segment.class_index], self.nodes + segment.size
        return Values(
            *(np.ones((segment.size, len(names))) for names in (own.columns, own.rows, own.columns))
        )


def test_reads_in_any_order_and_batch_from_several_threads(monkeypatch):
    problem = plant(2, unlikely=True)
    small = reduced(problem)
    whole = [small.to_model(Ones(small)).read(problem.whole(kind)) for kind in range(4)]
    monkeypatch.setattr(formulas, "BATCH_VALUES", 50)
    monkeypatch.setattr(child_sums, "REMEMBERED_BYTES", 600)
    solution = small.to_model(Ones(small))
    segments = [piece for kind in range(4) for step in (1, 4) for piece in problem.whole(kind).pieces(step)]
    segments = [segments[i] for i in np.random.default_rng(0).permutation(len(segments))]
    with ThreadPoolExecutor(2) as pool:
        for segment, values in zip(segments, pool.map(solution.read, segments), strict=True):
            for found, expected in zip(values, whole[segment.class_index], strict=True):
                assert found == pytest.approx(expected[segment.start : segment.stop])


def test_a_wide_fan_is_read_in_batches():
    small = reduced(newsvendor(count := 400_000))
    solution = small.to_model(ones := Ones(small))
    tracemalloc.start()
    try:
        solution.read(Segment(0, 0, 1))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert ones.nodes == count + 1 and peak < 16 * count


def test_a_long_chain_is_walked_once():
    stages = 100
    nodes = [Node("0", cost=[1.0], lower=1, upper=1)]
    for t in range(1, stages):
        nodes.append(Node(f"{t}", f"{t - 1}", cost=[1.0], W=[[1]], T=[[-1]], row_lower=1, row_upper=1))
    small = reduced(from_nodes(nodes))
    solution = small.to_model(ones := Ones(small))
    values = [solution.read(Segment(kind, 0, 1)) for kind in range(stages)]
    assert [v.primal[0, 0] for v in values] == list(range(1, stages + 1))
    assert [v.duals[0, 0] for v in values[1:]] == list(range(stages - 1, 0, -1))
    assert values[0].reduced_costs[0, 0] == stages and ones.nodes < 2 * stages


@pytest.mark.skipif(not EXPANSION.is_file(), reason="the reference models are not beside the repository")
@pytest.mark.filterwarnings("ignore::ooc_solver.ModelWarning")
def test_fixed_capacities_on_new_weather():
    module = runpy.run_path(str(EXPANSION))
    built = ooc.solve(module["expansion"](3, 2, 24).build(), threads=1).root.values
    names = [*module["CAPEX"], "line"]
    fixed = {name: [x for key, x in built.items() if key.startswith(f"{name}_nom")] for name in names}
    problem = module["expansion"](3, 3, 24, first_scenario=2, fixed=fixed).build()
    assert shapes(reduced(problem))[0] == (0, 0, 0)
    result = ooc.solve(problem, threads=1)
    assert result.status == "optimal" and ooc.verify(problem, result).ok
    assert result.objective == pytest.approx(reference(problem)[1], rel=1e-5)
