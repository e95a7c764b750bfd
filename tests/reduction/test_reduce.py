"""`reduce` against a plain implementation, and its result as a problem like any other."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import ooc_solver as ooc
from ooc_solver.api.reducing import reduce
from ooc_solver.io.store import fingerprint
from ooc_solver.model.transform import View
from ooc_solver.reduction import features, points, reducing, selection
from ooc_solver.reduction.selection import sample_candidates
from ooc_solver.runtime import spool
from oracle import reference
from reduction.plain import forward_selection, listed_nodes, path, scenario_points, transport_cost
from trees import hard_tree, random_tree, rescaled

pytestmark = pytest.mark.filterwarnings("ignore::ooc_solver.ModelWarning")


def newsvendor(demands, probabilities=None, names=None):
    """`demands` has a row for each scenario."""
    model, demands = ooc.Model("news"), np.reshape(demands, (len(demands), -1))
    order = model.stage("buy").variable("order", demands.shape[1], cost=2, upper=1000)
    sell = model.stage("sell")
    sold = sell.variable("sold", demands.shape[1], cost=-5, upper=sell.random("demand", demands.shape[1]))
    sell.constraint("stock", sold <= order)
    sell.outcomes({"demand": demands}, probabilities, names=names)
    return model.build()


def kept_of(reduced):
    return {scenario.node: scenario.probability for scenario in reduced.kept}


def assert_as_plain(problem, count, scale="std", **options):
    numbers, probabilities, coordinates = scenario_points(problem, scale)
    count = min(count, len(numbers))
    kept, masses, distance = forward_selection(coordinates, probabilities, count)
    reduced = reduce(problem, count, scale=scale, **options)
    assert kept_of(reduced) == pytest.approx({numbers[k]: mass for k, mass in zip(kept, masses, strict=True)})
    assert reduced.distance == pytest.approx(distance, rel=1e-7, abs=1e-12)
    return reduced


@pytest.mark.parametrize("scale", ["std", "none"])
@pytest.mark.parametrize("seed", range(16))
def test_uneven_trees_match_the_plain_implementation(seed, scale):
    """They have several classes, early ends, operational nodes, infinite bounds and zero probabilities."""
    problem = hard_tree(seed) if seed % 2 else random_tree(seed, quadratic=seed % 4 == 0, stages=4)
    assert_as_plain(problem, 1 + seed % 5, scale)


@pytest.mark.parametrize(
    "problem",
    [
        lambda: ooc.generate_snd(3, 3, 2, 2, 3, 3),
        lambda: ooc.generate_snd(3, 3, 2, 2, 3, 3, distinct=True),
        lambda: ooc.generate_rm(4, 3, 10, 4),
        lambda: ooc.generate_portfolio((4, 4)),
    ],
)
def test_generated_trees_match_the_plain_implementation(problem):
    assert_as_plain(problem(), 5)


def test_a_tree_full_of_ties_matches_the_plain_implementation():
    model = ooc.Model()
    model.stage().variable("x")
    for _ in range(4):
        stage = model.stage()
        stage.variable("x", lower=stage.random("least"), cost=1)
        stage.outcomes({"least": [1, 2, 3]})
    assert_as_plain(model.build(), 20)


@pytest.mark.parametrize("width", [2, 20])
@pytest.mark.parametrize("is_streamed", [False, True])
def test_many_scenarios_in_small_blocks(monkeypatch, width, is_streamed):
    rng = np.random.default_rng(width)
    problem = newsvendor(rng.lognormal(4, 0.5, (300, width)), rng.dirichlet(np.ones(300)))
    monkeypatch.setattr(spool, "IN_MEMORY", 8)
    for module in (features, points):
        monkeypatch.setattr(module, "BATCH_VALUES", 200)
    with pytest.raises(ooc.BudgetError) as refusal:
        reduce(problem, 12, memory="100MiB")
    if is_streamed:  # nothing is spare
        monkeypatch.setattr(reducing, "_least_bytes", lambda *_: refusal.value.needed_bytes - reducing.LOADED)
        monkeypatch.setattr("ooc_solver.reduction.reduced._NODE_BYTES", 0)
    assert_as_plain(problem, 12, memory=refusal.value.needed_bytes)


def test_the_distance_is_that_of_the_transport_problem():
    problem = random_tree(2, stages=4)
    numbers, probabilities, coordinates = scenario_points(problem)
    reduced = reduce(problem, 3)
    kept, masses = zip(*kept_of(reduced).items(), strict=True)
    cost = transport_cost(coordinates, probabilities, list(map(numbers.index, kept)), masses)
    assert 0 < reduced.distance == pytest.approx(cost)
    assert reduced.relative_distance == pytest.approx(cost / reduce(problem, 1).distance)


def test_a_sample_of_candidates_leaves_the_distance_exact(monkeypatch):
    problem = newsvendor(np.random.default_rng(0).uniform(10, 90, (200, 3)))
    numbers, probabilities, coordinates = scenario_points(problem)
    candidates = sample_candidates(probabilities, 40, seed=3)
    kept, masses, distance = forward_selection(coordinates, probabilities, 4, candidates=candidates)
    reduced = reduce(problem, 4, candidates=40, seed=3)
    assert kept_of(reduced) == pytest.approx({numbers[k]: mass for k, mass in zip(kept, masses, strict=True)})
    assert (reduced.distance, reduced.candidates) == (pytest.approx(distance), 40)
    monkeypatch.setattr(selection, "MOST_PAIRS", 200 * 40)
    monkeypatch.setattr(selection, "LEAST_CANDIDATES", 1)
    assert reduce(problem, 4, seed=3).kept == reduced.kept


def test_units_do_not_matter():
    problem = newsvendor(np.random.default_rng(1).uniform(10, 90, (50, 4)))
    assert kept_of(reduce(rescaled(problem, 0), 6)) == pytest.approx(kept_of(reduce(problem, 6)))


@pytest.mark.parametrize("seed", range(6))
def test_the_reduced_tree_has_the_kept_nodes_and_their_operational_children(seed):
    problem = random_tree(seed, quadratic=seed == 0, stages=4)
    reduced, full = reduce(problem, 3), {node.label: node for node in listed_nodes(problem)}
    masses = {}
    for scenario in reduced.kept:
        assert full[scenario.label].number == scenario.node
        for node in path(full[scenario.label]):
            masses[node.label] = masses.get(node.label, 0) + scenario.probability
    nodes = listed_nodes(reduced)
    assert {node.label for node in nodes} == {n.label for n in full.values() if n.owner.label in masses}
    for node in nodes:
        own = full[node.label]
        assert (node.data, node.kind, node.layer) == (own.data, own.kind, own.layer)
        assert [above.label for above in path(node)] == [above.label for above in path(own)]
        assert node.weight == pytest.approx(masses[own.owner.label] * own.weight / own.owner.weight)
    assert ooc.info(reduced)["scenarios"] == len(reduced.kept) == min(3, ooc.info(problem)["scenarios"])


def test_it_is_solved_stored_pickled_exported_and_verified(tmp_path):
    ooc.write_problem(ooc.generate_snd(3, 3, 2, 2, 3, 3, distinct=True), tmp_path / "full")
    reduced = reduce(tmp_path / "full", 4)
    result = ooc.solve(reduced, tol=1e-8)
    assert result.objective == pytest.approx(reference(reduced)[1], rel=1e-7)
    ooc.write_problem(reduced, tmp_path / "small")
    copy = pickle.loads(pickle.dumps(reduced))
    assert (copy.kept, copy.distance) == (reduced.kept, reduced.distance)
    for same in (copy, ooc.open_problem(tmp_path / "small"), reduce(tmp_path / "full", 4)):
        assert fingerprint(same) == fingerprint(reduced) and ooc.verify(same, result).ok
    ooc.write_mps(reduced, tmp_path / "small.mps")
    assert reference(ooc.read_smps(tmp_path / "small.mps"))[1] == pytest.approx(result.objective, rel=1e-7)


def test_classes_keep_their_attributes():
    problem = newsvendor([10, 20, 30])
    root = replace(problem.classes[0], integers=np.zeros(1, np.int32), cost_rows=(), blocks=np.zeros(1, int))
    reduced = reduce(View(problem, [root, problem.classes[1]]), 2)
    assert {**vars(reduced.classes[0]), "fields": None} == {**vars(root), "fields": None}


def test_a_tree_with_no_more_scenarios_stays_as_it_is(hydro):
    reduced = reduce(hydro, 10**30)
    assert (reduced.distance, len(reduced.kept)) == (0, ooc.info(hydro)["scenarios"])
    assert reference(reduced)[1] == pytest.approx(reference(ooc.read_smps(*hydro))[1], rel=1e-12)
    assert kept_of(reduce(ooc.from_matrices([1.0], [[1.0]]), 1)) == {0: 1}


def test_copies_of_one_scenario_are_merged_at_no_distance():
    problem = newsvendor([10, 30, 10, 10, 30])
    assert kept_of(reduce(problem, 2)) == pytest.approx({1: 0.6, 2: 0.4})
    assert kept_of(reduce(problem, 3)) == pytest.approx({1: 0.4, 2: 0.4, 3: 0.2})
    assert reduce(problem, 2).distance == reduce(newsvendor([5, 5, 5]), 2).distance == 0


def test_named_and_extreme_scenarios_are_kept():
    demands = [1, 48, 49, 50, 51, 52, 60, 120]
    problem = newsvendor(demands, [0.01, 0.2, 0.2, 0.2, 0.2, 0.15, 0.03, 0.01], list(map(str, demands)))

    def labels(count, **options):
        return [scenario.label for scenario in reduce(problem, count, **options).kept]

    assert labels(1) == ["50"]
    assert labels(2, extremes=1) == ["50", "120"] and labels(3, extremes=2) == ["1", "50", "120"]
    for name in ("60", 7, "#7", ["60", np.int64(7)]):
        assert labels(2, keep=name) == ["50", "60"]


def test_a_scenario_of_probability_zero_stands_for_no_other():
    problem = newsvendor([10, 20, 30], [0.5, 0, 0.5], ["low", "never", "high"])
    with pytest.warns(ooc.ModelWarning, match="probability zero are dropped.*'never'"):
        assert kept_of(reduce(problem, 1)) == {1: 1}
    assert kept_of(reduce(problem, 2, keep="never")) == {1: 1, 2: 0}
    assert kept_of(reduce(problem, 3)) == {1: 0.5, 2: 0, 3: 0.5}
    with pytest.raises(ooc.InputError, match="room for one more"):
        reduce(problem, 1, keep="never")


def test_nodes_below_one_of_probability_zero_have_probabilities():
    rows = [("r", None, 1), ("a", "r", 1), ("b", "r", 0), ("a1", "a", 1), ("b1", "b", 0.9), ("b2", "b", 0.1)]
    problem = ooc.from_nodes([ooc.Node(*row, cost=[1.0], lower=[len(row[0])]) for row in rows])
    nodes = listed_nodes(reduce(problem, 2, keep="b2"))
    assert {node.label: node.probability for node in nodes} == {"r": 1, "a": 1, "b": 0, "a1": 1, "b2": 1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenarios": 0}, "scenarios must be a whole number, 1 or more"),
        ({"scenarios": 2.5}, "scenarios must be a whole number"),
        ({"extremes": -1}, "extremes must be"),
        ({"candidates": 1}, "candidates must be a whole number, 2 or more"),
        ({"scale": "max"}, "scale must be one of std, none"),
        ({"keep": "d"}, r"no node has the label 'd'; .* such as node 3 \('c' in sell\)"),
        ({"keep": 4}, "there is no node 4"),
        ({"keep": "root"}, "no scenario ends in node 0"),
        ({"keep": ["a", "b"], "extremes": 1}, "2 named and 1 extreme scenarios are more than the 2"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ooc.InputError, match=message):
        reduce(newsvendor([1, 2, 3], names=list("abc")), **{"scenarios": 2} | options)


def test_a_hopeless_tree_is_refused_at_once():
    with pytest.raises(ooc.BudgetError, match="too small to reduce this problem"):
        reduce(ooc.generate_rm(14, 10, 4, 2), 10, memory="1GiB")


def test_a_reduced_tree_that_does_not_fit_is_refused_with_a_budget_that_does():
    model = ooc.Model()
    model.stage().variable("x")
    stage = model.stage()
    stage.variable("x", lower=stage.random("least"))
    stage.outcomes({"least": np.arange(20)})
    stage.operational().outcomes([{}] * 5000)
    problem, memory = model.build(), 0
    for purpose in ("reduce this problem", "hold the reduced tree"):
        with pytest.raises(ooc.BudgetError, match=purpose) as refusal:
            reduce(problem, 10, memory=memory)
        memory = refusal.value.needed_bytes
    assert ooc.info(reduce(problem, 10, memory=memory))["nodes"] == 50_011
