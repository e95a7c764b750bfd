"""Runs of small classes, merged into one."""

import pickle
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import ooc_solver as ooc
from ooc_solver.blocks import merge as merging
from ooc_solver.blocks import stacked as stacking
from ooc_solver.blocks.copies import WithoutCopies
from ooc_solver.blocks.stacked import Stacked
from ooc_solver.model.solution import DerivedSolution, Values
from ooc_solver.results import verification
from ooc_solver.results.check import check
from ooc_solver.results.stacked_check import check_stacked
from ooc_solver.solver import session
from oracle import assert_optimal, reference, reference_solution
from trees import _FLAWS, _Family, _finish, _path, _plant


@pytest.fixture
def forced(monkeypatch):
    monkeypatch.setattr(merging, "FEW_CLASSES", 0)
    monkeypatch.setattr(merging, "LEAST_SAVING", 0)


def tree_with_runs(seed, quadratic=False, flaw=None):
    """Nine stages, of which a few branch, some with a probability of zero, and a few have side branches."""
    rng = np.random.default_rng([seed, 7])
    drafts = [_Family(rng, 0, 1, quadratic, False).draft("n0", None, 1.0, "strategic")]

    def add(parents, shares, group):
        family, start = _Family(rng, len(parents[0].x), 1, quadratic, False), len(drafts)
        for parent in parents:
            for share in shares:
                drafts.append(family.draft(f"n{len(drafts)}", parent, share, group))
                parent.children.append(drafts[-1])
        return drafts[start:]

    level, forks = drafts[:], {3: [0.25, 0.75], 6: [0.5, 0.5, 0.0]} if seed % 4 or flaw else {}
    for stage in range(1, 9):
        if rng.random() < 0.1:
            add(level, [0.5, 0.5], "operational")
        level = add(level, forks.get(stage, [1.0]), "strategic")
    _plant(rng, drafts, touching=0.0)
    if flaw:
        flaw(rng, _path(rng, drafts))
    return _finish(rng, drafts, None, f"runs{seed}")


def deliveries(stages=24, *, limit=450.0, rush=None, resale=None, squares=False, expectation=False):
    """Orders arrive three stages later, under a rolling limit and a capacity that the root buys."""
    model, rng, stock, orders, rushed = ooc.Model("deliveries"), np.random.default_rng(0), 0, [], []
    for t in range(stages):
        stage = model.stage(f"t{t}")
        demand, share = stage.random("demand", default=100), stage.random("share", default=1)
        if t == 0:
            capacity = stage.variable("capacity", cost=3)
        orders.append(stage.variable("order", cost=2 + np.cos(t)))
        rushed.append(stage.variable("rushed", cost=7, upper=rush if t > 2 else 150))
        kept = stage.variable("kept", cost=-resale if resale and t == stages - 1 else 0.1)
        arrived = share * orders[-4] if t >= 3 else 0
        stage.constraint("balance", stock + arrived + rushed[-1] - kept == demand)
        stage.constraint("capacity", orders[-1] <= capacity)
        if limit:
            stage.constraint("rolling", sum(orders[-4:]) <= limit)
        stage.objective(
            0.5 * demand + (0.01 * (orders[-1] - orders[-3]) ** 2 if squares and t % 5 == 4 else 0)
        )
        stock = kept
        if t in (8, 16):
            stage.outcomes({"demand": [70, 140], "share": [1, 0.9]})
        elif t > 8 and t % 3 == 0:
            stage.branches(
                lambda parents: {
                    "demand": rng.uniform(80, 120, (len(parents), 1)),
                    "share": rng.uniform(0.8, 1, (len(parents), 1)),
                },
                batch=True,
            )
    if expectation:
        model.expectation("haste", sum(rushed[3:]) <= 60)
    return model.build()


def assert_solves_alike(problem, **options):
    merged, whole = (ooc.solve(problem, blocks=blocks, **options) for blocks in ("auto", "model"))
    assert "merged" in merged.history.plan["blocks"][0]
    assert whole.history.plan["blocks"] == []
    assert merged.status == whole.status
    assert merged.objective == pytest.approx(whole.objective, rel=3e-6, abs=3e-6, nan_ok=True)
    assert ooc.verify(problem, merged).ok
    return merged


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_random_trees_keep_their_optimum(forced, seed, quadratic):
    problem = tree_with_runs(seed, quadratic)
    result = assert_solves_alike(problem)
    assert result.objective == pytest.approx(reference(problem)[1], rel=3e-6, abs=3e-6)
    assert_optimal(problem, result.solution, 1e-5)


@pytest.mark.parametrize(("status", "flaw"), [(status, flaw) for status in _FLAWS for flaw in _FLAWS[status]])
def test_random_trees_keep_their_verdict(forced, status, flaw):
    problem = tree_with_runs(1, flaw=flaw)
    assert assert_solves_alike(problem).status == status == reference(problem)[0]


@pytest.mark.parametrize("squares", [False, True])
def test_carried_columns_are_substituted_and_restored(squares):
    problem = deliveries(squares=squares)
    merged, _ = merging.merge_runs(problem)
    assert isinstance(merged, WithoutCopies)
    assert [c.count for c in merged.classes] == [1, 2, 4]
    assert sum(len(c.columns) for c in merged.classes) < 0.7 * sum(len(c.columns) for c in problem.classes)
    result = assert_solves_alike(problem)
    assert assert_optimal(problem, result.solution, 1e-5) == pytest.approx(reference(problem)[1], rel=2e-6)


@pytest.mark.parametrize("make", [deliveries, lambda: tree_with_runs(3, quadratic=True)])
def test_an_optimum_stays_one_on_the_way_forward_and_back(forced, make):
    problem = make()
    merged, (_, optimum) = merging.merge_runs(problem)[0], reference_solution(problem)
    forward = merged.from_model(optimum)
    objective = assert_optimal(problem, optimum)
    assert assert_optimal(merged, forward) == pytest.approx(objective)
    assert assert_optimal(problem, merged.to_model(forward)) == pytest.approx(objective)


def test_expectation_rows_and_risk():
    assert assert_solves_alike(deliveries(expectation=True)).status == "optimal"
    risk = {"measure": "ecvar", "gamma": 0.5, "beta": 0.2}
    assert assert_solves_alike(deliveries(), risk=risk).status == "optimal"


def test_proofs_pass_through_carried_columns_and_name_the_users_lines():
    infeasible = assert_solves_alike(deliveries(limit=300.0, rush=1))
    assert infeasible.status == "infeasible"
    assert "'balance'" in infeasible.message or "'rolling'" in infeasible.message
    unbounded = assert_solves_alike(deliveries(limit=None, resale=6.5))
    assert unbounded.status == "unbounded"
    assert "column 'kept' of node" in unbounded.message
    assert "t23" in unbounded.message
    assert "carried" not in infeasible.message + unbounded.message


@pytest.mark.parametrize("seed", range(4))
def test_the_stacked_check_gives_the_figures_of_the_plain_one(forced, seed):
    problem = tree_with_runs(seed, quadratic=True) if seed else deliveries(expectation=True)
    stacked, rng = merging.merge_runs(problem)[0].find(Stacked), np.random.default_rng(seed)
    shapes = [[(c.count, len(lines)) for lines in (c.columns, c.rows, c.columns)] for c in problem.classes]
    # So far apart that the largest size in a node matters to the node's other residuals.
    arrays = [
        [rng.normal(size=shape) * 10.0 ** rng.integers(-3, 9, shape) for shape in own] for own in shapes
    ]
    point = DerivedSolution(
        lambda at: Values(*(array[at.start : at.stop] for array in arrays[at.class_index]))
    )
    plain = check(problem, point, verification.scheduler_for(problem, 1), lambda *_: None)
    found = check_stacked(
        stacked, stacked.forward(point), verification.scheduler_for(stacked, 1), lambda *_: None
    )
    assert vars(found) == pytest.approx(vars(plain), rel=1e-11)


def test_a_long_run_becomes_a_short_chain_and_little_is_kept(monkeypatch):
    monkeypatch.setattr(merging, "LARGEST", 150)
    for name, value in dict(TABLE_BYTES=0, WINDOW_BYTES=8, WINDOWS_KEPT=1).items():
        monkeypatch.setattr(stacking, name, value)
    problem = deliveries()
    merged = pickle.loads(pickle.dumps(merging.merge_runs(problem)[0]))
    assert 3 < len(merged.classes) < 12
    assert reference(merged)[1] == pytest.approx(reference(problem)[1])
    assert_optimal(problem, assert_solves_alike(problem).solution, 1e-5)


def test_few_classes_are_left_alone(monkeypatch):
    assert ooc.plan(deliveries(8))["blocks"] == [] != ooc.plan(deliveries(9))["blocks"]
    monkeypatch.setattr(merging, "SMALL_TREE", 100)
    assert ooc.plan(deliveries(16))["blocks"] == []


def test_a_checkpoint_from_before_small_trees_were_merged_resumes(monkeypatch, tmp_path):
    problem, out = deliveries(10), tmp_path / "result"
    with monkeypatch.context() as earlier:
        earlier.setattr(merging, "SMALL_TREE", 0)
        earlier.setattr(session, "Counters", partial(session.Counters, transforms_version=2))
        ooc.solve(problem, out=out, max_iterations=3)
    result = ooc.solve(problem, out=out, resume=True)
    assert (result.status, result.resumed_from, result.history.plan["blocks"]) == ("optimal", 3, [])
    assert ooc.verify(problem, out).ok


def test_a_checkpoint_resumes_with_its_own_blocks(tmp_path):
    problem = deliveries()
    for first, second in (("auto", "model"), ("model", "auto")):
        out = tmp_path / f"{first}-{second}"
        assert ooc.solve(problem, out=out, max_iterations=3, blocks=first).status == "iteration_limit"
        result = ooc.solve(problem, out=out, resume=True, blocks=second)
        assert (result.status, result.resumed_from) == ("optimal", 3)
        assert bool(result.history.plan["blocks"]) == (first == "auto")
        assert ooc.verify(problem, out).ok


@pytest.mark.parametrize(
    "fault",
    [
        {"cost": [1, np.nan]},
        {"T": [[np.inf, 0]]},
        {"constant": np.nan},
        {"Q": [[-1, 0], [0, 1]]},
        {"Q": [[1, 2], [2, 1]]},
        {"Q": [[1, 1.000001], [1.000001, 1]]},
        {"cost": [1, 1e-12]},
        {"probability": 0.5},
        {"probability": 0.99},
        {"lower": 2, "upper": 1},
    ],
)
def test_faults_are_reported_as_without_merging(fault):
    usual = {"cost": [1, 2], "W": [[1, 1]], "row_lower": 1}
    nodes = [ooc.Node("n0", **usual)]
    nodes += [ooc.Node(f"n{t}", f"n{t - 1}", T=[[-0.5, 0]], **usual) for t in range(1, 20)]
    nodes[11] = replace(nodes[11], **fault)

    def reports(blocks):
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                message = ooc.solve(ooc.from_nodes(nodes), blocks=blocks).message
            except ooc.InputError as error:
                message = str(error)
        return [message, *(str(warning.message) for warning in caught)]

    found = reports("auto")
    assert found == reports("model")
    assert "node 'n1" in "".join(found)
