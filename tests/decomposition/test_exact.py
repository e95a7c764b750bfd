"""Nested L-shaped and Dantzig-Wolfe against published optima and the extensive form."""

import numpy as np
import pytest

import ooc_solver as ooc
from cases.support import newsvendor, proven, solved
from ooc_solver.model.nodes import Node, from_nodes
from ooc_solver.runtime import plan as planning
from oracle import reference
from trees import hard_tree, random_tree

EXACT = ["benders", "dantzig-wolfe"]
VARIANTS = [
    dict(cuts="single"),
    dict(cuts="multi"),
    dict(cuts=2, cut_age=1),
    dict(order="forward-first"),
    dict(order="backward-first"),
    dict(presolve=False),
]


def air_conditioners():
    model, stored = ooc.Model("air conditioners"), 0
    for month in range(3):
        stage = model.stage()
        demand = stage.random("demand") if month else 1
        made, overtime = stage.variable("made", upper=2, cost=1), stage.variable("overtime", cost=3)
        kept = stage.variable("stored", cost=0.5)
        stage.constraint("demand met", stored + made + overtime - kept == demand)
        if month:
            stage.outcomes({"demand": [1, 3]})
        stored = kept
    return model.build()


@pytest.mark.parametrize(
    "options",
    [dict(method="ipm"), *({"method": m} | v for m in EXACT for v in [{}, *VARIANTS, dict(two_stage=True)])],
    ids=str,
)
def test_the_air_conditioners(options):
    result = solved(air_conditioners(), 6.25, **options)
    assert result.method == options["method"]
    assert dict(result.root.values) == pytest.approx({"made": 2, "overtime": 0, "stored": 1}, abs=1e-6)


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("seed", range(10))
def test_random_trees(seed, method):
    solved(random_tree(seed, size=1 + seed % 2), method=method, **VARIANTS[seed % len(VARIANTS)])


@pytest.mark.parametrize("seed", range(24))
def test_degenerate_trees_get_the_right_verdict(seed):
    problem, method = hard_tree(seed), EXACT[seed % 2]
    if problem.expected == "optimal":
        solved(problem, method=method, tol=1e-7)
    else:
        proven(problem, problem.expected, method=method)


@pytest.mark.parametrize("seed", range(100, 104))
def test_cuts_and_bases_on_disk_and_on_two_threads(streaming, monkeypatch, seed):
    monkeypatch.setattr(planning, "SHORTEST_TASK", 1)
    result = solved(random_tree(seed, size=2, stages=3), method=EXACT[seed % 2], threads=2)
    assert result.bytes_written > 0 and streaming[-1].threads == 2


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize(
    "problem",
    [
        ooc.generate_snd(3, 2, 3, 4, 8, 12),
        ooc.generate_rm(3, 3, 24, 6),
        ooc.generate_inventory(4, 2, 5),
        ooc.generate_portfolio([4, 3, 5], securities=5),
    ],
    ids=lambda problem: problem.name,
)
def test_generated(problem, method):
    solved(problem, method=method)


@pytest.mark.parametrize("method", EXACT)
def test_a_root_that_only_its_children_bound(method):
    leaves = [
        Node(name, "root", 0.5, cost=[3.0], W=[[1.0]], T=[[-1.0]], row_lower=[-limit])
        for name, limit in (("near", 2e5), ("far", 7e6))
    ]
    result = solved(from_nodes([Node("root", cost=[-2.0]), *leaves]), -3.8e6, method=method, presolve=False)
    assert list(result.root.values.values()) == pytest.approx([7e6])


@pytest.mark.parametrize("method", EXACT)
def test_children_that_rule_out_a_decision(method):
    leaves = [
        Node(f"needs {n}", "root", 0.5, cost=[1.0], upper=[1.0], W=[[1.0]], T=[[1.0]], row_lower=[n])
        for n in (4, 9)
    ]
    result = solved(from_nodes([Node("root", cost=[2.0]), *leaves]), 16.5, method=method, presolve=False)
    assert np.isinf(result.history.iterations[0]["objective"])


@pytest.mark.parametrize("method", EXACT)
def test_a_tie_ends_at_a_vertex(method):
    """Any order from 10 to 20 is optimal."""
    result = solved(newsvendor([2 / 3, 1 / 3], [10, 20]), -20, method=method)
    assert round(result.root.values["ORDER"], 9) in (10, 20)


@pytest.mark.parametrize("maximize", [False, True])
def test_the_bounds_close_in_from_both_sides(maximize):
    problem, sense = random_tree(7, size=2, stages=4, maximize=maximize), -1 if maximize else 1
    history, optimum = solved(problem, method="benders").history.iterations, sense * reference(problem)[1]
    upper, lower = ([sense * row[key] for row in history] for key in ("objective", "dual_objective"))
    assert len(history) > 2 and upper == sorted(upper, reverse=True) and lower == sorted(lower)
    assert lower[-1] - 1e-7 <= optimum <= upper[-1] + 1e-7


def test_more_cuts_in_a_round_take_fewer_rounds():
    problem = ooc.generate_portfolio([12, 6], securities=8)
    single, multi = (solved(problem, method="benders", cuts=cuts) for cuts in ("single", "multi"))
    assert [max(row["cuts"] for row in r.history.iterations) for r in (single, multi)] == [1, 12]
    assert multi.iterations < single.iterations


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("seed", [0, 1, 3, 4])
def test_two_stages(seed, method):
    problem = (
        ooc.generate_portfolio([3, 2, 2, 3], securities=3)
        if seed == 0
        else random_tree(seed, stages=3, size=2)
    )
    assert "--two-stage applies" in ooc.plan(problem, method=method)["linking_reason"]
    solved(problem, method=method, two_stage=True)
