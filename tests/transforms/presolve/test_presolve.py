"""Presolved trees against HiGHS on the model as written, with duals that meet its optimality conditions."""

import numpy as np
import pytest

import ooc_solver as ooc
from ooc_solver.model.nodes import Node, from_nodes
from ooc_solver.model.validation import survey
from ooc_solver.transforms.presolve import postsolve, presolve
from oracle import assert_optimal, reference
from trees import rescaled

ITEMS = 16


def reduced(problem):
    return presolve(problem, survey(problem))[0]


def shapes(problem):
    """Rows, columns and states of each class."""
    return [
        (len(c.rows), len(c.columns), len(s)) for c, s in zip(problem.classes, problem.states, strict=True)
    ]


def assert_exact(problem, **options):
    result = ooc.solve(problem, tol=1e-8, **options)
    status, optimum = reference(problem)
    assert result.status == status == "optimal"
    assert result.objective == pytest.approx(optimum, rel=1e-6, abs=1e-6)
    assert_optimal(problem, result.solution)


def emissions(seed, *, holding=False, inflow=False, rates=False, mixed=False, unlikely=False, stages=3):
    """Totals of each activity, limited at the leaves through three shared sums."""
    rng = np.random.default_rng(seed)
    sums = rng.integers(1, 5, (3, ITEMS)) * (rng.random((3, ITEMS)) < 0.8)
    limits = rng.integers(1, 4, (12, 3)) @ sums if mixed else sums
    held, nodes = rng.uniform(0, 0.3, ITEMS) * holding, []

    def grow(name, parent, probability, stage):
        rate = rng.uniform(0.5, 1.5, ITEMS) if rates else np.ones(ITEMS)
        W, T = (
            np.hstack([np.eye(ITEMS), -np.diag(rate)]),
            np.hstack([-np.eye(ITEMS), np.zeros((ITEMS, ITEMS))]),
        )
        lower = upper = rng.uniform(0, 0.2, ITEMS) * inflow
        if stage == stages - 1:
            W = np.vstack([W, np.hstack([limits, 0 * limits])])
            T = np.vstack([T, np.zeros((len(limits), 2 * ITEMS))])
            lower = np.append(lower, np.full(len(limits), -np.inf))
            upper = np.append(upper, limits.sum(axis=1) * stages * rng.uniform(0.3, 0.6, len(limits)))
        data = dict(W=W, row_lower=lower, row_upper=upper, **({"T": T} if stage else {}))
        cost = np.append(held, -rng.uniform(1, 3, ITEMS))
        bounds = np.append(np.full(ITEMS, np.inf), rng.uniform(0.5, 2, ITEMS))
        nodes.append(Node(name, parent, probability, cost=cost, upper=bounds, **data))
        if stage < stages - 1:
            for child, share in enumerate((0.7, 0.3, 0.0) if unlikely else (0.7, 0.3)):
                grow(f"{name}.{child}", name, share, stage + 1)

    grow("root", None, 1.0, 0)
    return from_nodes(nodes)


@pytest.mark.parametrize("tight", [False, True])
def test_bookings_are_passed_on_as_the_use_of_resources(tight):
    problem = ooc.generate_rm(stages=4, branches=2, products=40, resources=5, tight=tight)
    assert shapes(reduced(problem)) == [(5, 45, 5)] * 3 + [(5, 40, 0)]
    assert_exact(problem)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("feature", ["holding", "inflow", "rates", "mixed", "unlikely"])
def test_a_model_of_emissions_is_narrowed(feature, seed):
    problem = emissions(seed, **{feature: True, "holding": feature in ("holding", "unlikely")})
    assert max(map(len, problem.states)) == ITEMS
    assert max(map(len, reduced(problem).states)) <= 4
    assert_exact(problem)


def test_narrowing_does_not_depend_on_units():
    problem = rescaled(emissions(0, inflow=True), 0, most=10)
    assert max(map(len, reduced(problem).states)) == 3
    assert_exact(problem)


def test_postsolve_reaches_ancestors_in_other_chunks(monkeypatch):
    monkeypatch.setattr(postsolve, "REMEMBERED_BYTES", 0)
    problem = emissions(3, inflow=True, stages=4)
    assert_exact(problem, memory=ooc.plan(problem)["minimum_memory_bytes"])


def small_rules(seed, sign):
    """Each leaf has a fixed, an empty and a dominated column, and singleton, empty and redundant rows."""
    rng = np.random.default_rng(seed)
    W = [
        [1, 1, 2, 0, 1],  # the one row that stays
        [2, 0, 0, 0, 0],
        [0, -4, 0, 0, 0],
        [0, 3, 0, 0, 0],
        [0, 0, 0, 0, 0],
        [1, 1, 0, 0, 0],
    ]
    nodes = [Node("root", cost=[sign * 0.5], upper=[4.0])]
    for leaf in range(6):
        limits = dict(
            row_lower=[-np.inf, rng.uniform(0, 1), -rng.uniform(4, 20), rng.uniform(0, 2), -1, -np.inf],
            row_upper=[rng.uniform(5, 9), rng.uniform(1, 9), np.inf, np.inf, 0, 11],
        )
        cost = sign * np.array([rng.uniform(-2, 1), rng.uniform(-2, 1), 3, -1, rng.uniform(1, 2)])
        bounds = dict(lower=[0, 0, 1.5, -1, 0], upper=[rng.uniform(1, 4), 3, 1.5, 2, np.inf])
        T = [[-1.0]] + [[0.0]] * 5
        nodes.append(Node(f"leaf {leaf}", "root", 1 / 6, cost=cost, W=W, T=T, **limits, **bounds))
    return from_nodes(nodes, maximize=sign < 0)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("seed", range(4))
def test_the_small_rules(seed, sign):
    problem = small_rules(seed, sign)
    assert shapes(reduced(problem)) == [(0, 1, 1), (1, 2, 0)]
    assert_exact(problem)


def test_a_total_whose_bound_can_bind_stays():
    problem = ooc.generate_inventory(stages=3, branches=2, items=12)
    assert reduced(problem) is problem


def test_the_flag_and_a_checkpoint_of_the_other_kind(cli, tmp_path):
    ooc.write_problem(
        ooc.generate_rm(stages=3, branches=2, products=24, resources=4), store := tmp_path / "rm"
    )
    assert cli("plan", store, "--json").json["presolved"]["states"] == 4
    assert cli("plan", store, "--json", "--no-presolve").json["presolved"] is None
    solve = ("solve", store, "--out", tmp_path / "result", "--json")
    assert cli(*solve, "--max-iterations", 2).code == 4
    refused = cli(*solve, "--resume", "--no-presolve")
    assert refused.code == 2 and "without --no-presolve" in refused.stderr
    resumed = cli(*solve, "--resume").json
    assert resumed["resumed_from"] == 2 and cli("verify", store, tmp_path / "result").code == 0
    assert resumed["objective"] == pytest.approx(ooc.solve(store, presolve=False).objective, rel=1e-6)
