"""ECVaR and ECSD against the paper's compact models, solved by HiGHS."""

import csv
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import ooc_solver as ooc
from cases.support import REPOSITORY, network, newsvendor, newsvendor_nodes, proven
from ooc_solver.model.nodes import Node, from_nodes
from ooc_solver.model.problem import Segment
from oracle import reference
from risk.compact import Compact, agreed, binding_bounds
from trees import random_tree, rescaled

pytestmark = pytest.mark.filterwarnings("ignore::ooc_solver.ModelWarning")

SMPS = REPOSITORY.parent / "shared" / "smps"
PUBLIC = ["pltexpA3_6", "stormG2_8", "wati_10_16", "KandW3R", "lands3_dep", "prod_mixR", "env_15", "4node_16"]
MODELS = {
    "rm": lambda: ooc.generate_rm(4, 3, 40, 8),
    "snd": lambda: ooc.generate_snd(3, 2, 3, 4, 6, 8),
    "distinct snd": lambda: ooc.generate_snd(3, 2, 3, 4, 6, 8, distinct=True),
    "hydro": lambda: ooc.read_smps(REPOSITORY / "examples" / "hydro.smps"),
}
ECVAR = dict(measure="ecvar", gamma=0.4, beta=0.2)


def flipped(problem):
    """The same decisions, from the opposite sense."""
    other = rescaled(problem, 0, most=1, cost=-1.0)
    other.maximize = not problem.maximize
    return other


def both_measures(problem, room=1e-5, **options):
    compact = Compact(problem)
    stages = sorted({max(compact.last - 1, 1), compact.last})
    risks = ECVAR | {"stages": stages}, binding_bounds(compact, stages, room=room)
    return [agreed(problem, risk, compact, **options) for risk in risks]


@pytest.mark.parametrize("options", [{}, {"presolve": False}, {"linking": "pcg"}], ids=str)
@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_generated_models(name, flip, options):
    both_measures(flipped(MODELS[name]()) if flip else MODELS[name](), **options)


@pytest.mark.skipif(not SMPS.is_dir(), reason="the public SMPS instances are not beside the repository")
@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.slow
def test_public_models(name, flip):
    (row,) = (
        row for row in csv.DictReader((SMPS / "optima.csv").read_text().splitlines()) if row["name"] == name
    )
    problem = ooc.read_smps(*(SMPS / row[part] for part in ("core", "time", "stoch")))
    both_measures(flipped(problem) if flip else problem, tol=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_uneven_trees_whose_scenarios_end_early(seed):
    both_measures(random_tree(seed), room=1e-3, linking=("tree", "pcg")[seed % 2])


@pytest.mark.parametrize("name", MODELS)
def test_gamma_one_is_risk_neutral_and_less_trades_mean_for_tail(name):
    problem = MODELS[name]()
    neutral, averse = (agreed(problem, ECVAR | {"gamma": gamma}) for gamma in (1, 0))
    assert neutral.objective == pytest.approx(reference(problem)[1], rel=1e-6)
    assert averse.objective == pytest.approx(averse.risk["stages"][0]["cvar"], rel=1e-6)
    sense = -1 if problem.maximize else 1
    assert sense * averse.objective < sense * neutral.risk["stages"][0]["cvar"]
    assert sense * averse.risk["expected_cost"] > sense * neutral.objective


@pytest.mark.slow
def test_ecsd_binds_and_its_dual_is_the_price_of_the_bound():
    problem = MODELS["rm"]()
    compact = Compact(problem)
    risk = binding_bounds(compact, [4])
    result, (most,) = agreed(problem, risk, compact, tol=1e-9), risk["max_expected_surplus"]
    assert result.risk["stages"][0]["expected_surplus"] == pytest.approx(most, rel=1e-5)
    lower, higher = (compact.solve(risk | {"max_expected_surplus": most + step})[1] for step in (-1e-3, 1e-3))
    dual = result.risk["expectations"]["expected surplus at stage 4"]["dual"]
    assert dual > 0 and dual == pytest.approx((higher - lower) / 2e-3, rel=0.02)
    assert result.root.duals["expected surplus at stage 4"] == dual


def test_the_threshold_may_be_negative():
    outcomes = [Node(f"{c}", "root", 0.25, constant=c) for c in (-40, -30, -20, -10)]
    result = agreed(from_nodes([Node("root", cost=[1]), *outcomes]), ECVAR | {"beta": 0.3})
    (stage,) = result.risk["stages"]
    assert result.root.values["threshold at stage 2"] == pytest.approx(-20)
    assert (stage["var"], stage["cvar"], stage["expected_surplus"]) == pytest.approx((-20, -35 / 3, 2.5))
    assert stage["quantiles"] == pytest.approx([-40] * 26 + [-30] * 25 + [-20] * 25 + [-10] * 25)
    assert result.node(4).values["cumulative cost"] == pytest.approx(-10)


def test_a_scenario_of_probability_zero_is_no_tail_but_keeps_its_largest_surplus():
    def tree(probability):
        dear = Node("dear", "root", probability, cost=[1], W=[[1]], T=[[1]], row_lower=10)
        return from_nodes(
            [Node("root", cost=[0.5]), replace(dear, name="mild", probability=1, row_lower=0), dear]
        )

    assert agreed(tree(0.0), ECVAR).risk["stages"][0]["quantiles"][-1] == pytest.approx(0, abs=1e-6)
    assert agreed(tree(0.0), dict(measure="ecsd", threshold=0, max_surplus=6)).objective == pytest.approx(4)


def test_operational_nodes_may_have_children_of_their_own():
    nodes = [Node("root", cost=[1])]
    for name, parent, p, group, need in [
        *[("a", "root", 0.5, "strategic", 1), ("b", "root", 0.5, "strategic", 3)],
        *[("b1", "b", 0.3, "operational", 4), ("b2", "b", 0.7, "operational", 2)],
        *[("b11", "b1", 0.1, "strategic", 9), ("b12", "b1", 0.9, "strategic", 5)],
    ]:
        nodes.append(Node(name, parent, p, group, cost=[3], W=[[1]], T=[[1]], row_lower=need, constant=need))
    assert agreed(from_nodes(nodes), ECVAR).risk["stages"][0]["stage"] == 2


def test_presolve_still_narrows_the_states():
    problem = ooc.generate_rm(4, 2)
    plain = ooc.plan(problem)["presolved"]["states"]
    for risk in (ECVAR | {"stages": [2, 4]}, dict(measure="ecsd", threshold=5e6, max_expected_surplus=9)):
        planned = ooc.plan(problem, risk=risk)
        assert planned["presolved"]["states"] <= plain + 3 < planned["with_risk"]["states"] / 7
        assert planned["with_risk"]["variables"] <= planned["variables"] + 3 * planned["nodes"]


@pytest.mark.slow
def test_wide_states_take_the_streaming_pcg():
    problem = ooc.generate_rm(3, 2, 260, 30, tight=True)
    for result in both_measures(problem, room=1e-4, linking="pcg", presolve=False, tol=1e-6):
        assert result.pcg_iterations > 5 * result.iterations  # so the solves were not exact


@pytest.mark.slow
def test_a_streamed_solve_resumes_and_knows_its_risk(tmp_path):
    problem, out = network(stages=3), tmp_path / "result"
    risk = binding_bounds(Compact(problem), [2, 3])
    options = dict(out=out, memory=ooc.plan(problem, risk=risk)["minimum_memory_bytes"], threads=2)
    stopped = ooc.solve(problem, risk=risk, max_iterations=4, **options)
    assert stopped.status == "iteration_limit" and stopped.risk["stages"] == []
    for other in (None, risk | {"max_surplus": 1e9}):
        with pytest.raises((ooc.InputError, ooc.RefusedError), match="another problem"):
            ooc.solve(problem, risk=other, resume=True, out=out)
    result = agreed(problem, risk, resume=True, tol=1e-6, **options)
    assert result.resumed_from == 4 and result.bytes_read > result.bytes_written > 0
    assert ooc.open_result(out).risk == result.risk and ooc.verify(problem, out).ok


@pytest.mark.parametrize("linking", ["tree", "pcg"])
@pytest.mark.parametrize("bound", ["max_surplus", "max_expected_surplus"])
@pytest.mark.parametrize("name", ["rm", "snd"])
@pytest.mark.parametrize("guilty", [0, 1])
@pytest.mark.slow
def test_unreachable_bounds_name_their_stage(name, bound, guilty, linking):
    problem = MODELS[name]()
    compact = Compact(problem)
    risk = binding_bounds(compact, [2, 3], room=1.0)
    risk["threshold"][guilty] *= 3 if problem.maximize else 0.1
    risk[bound][guilty] = 1.0
    assert compact.solve(risk)[0] == "infeasible"
    message = proven(problem, "infeasible", risk=risk, linking=linking).message
    assert message.startswith(f"the bounds on the surplus at stage {2 + guilty} cannot be met")


def test_a_model_that_has_no_solution_itself_blames_no_stage():
    root, *leaves = newsvendor_nodes([0.5, 0.5], [4, 8])
    risk = dict(measure="ecsd", threshold=0, max_expected_surplus=50)
    impossible = from_nodes([replace(root, W=[[1]], row_upper=-1), *leaves])
    assert "stage" not in proven(impossible, "infeasible", risk=risk).message
    proven(from_nodes([replace(root, cost=[-1], upper=np.inf), *leaves]), "unbounded", risk=risk)


def test_a_small_row_cannot_hide_behind_a_huge_cumulative_cost():
    problem = from_nodes([Node("root", cost=[0, 1e14], lower=[0, 1], upper=2, W=[[1, 0]], row_lower=1)])
    result = agreed(problem, ECVAR)
    values = result.solution.read(Segment(0, 0, 1))
    values.primal[0, 0] = 0.99999
    result.solution = SimpleNamespace(read=lambda segment: values)
    assert ooc.verify(problem, result).primal_residual == pytest.approx(0.5e-5, rel=0.01)


def test_what_risk_cannot_take_is_refused_with_the_reason():
    with pytest.raises(ooc.InputError, match="quadratic constraint"):
        ooc.solve(network(quadratic=True), risk=ECVAR)
    with pytest.raises(ooc.InputError, match="up to 1,000 operational"):
        ooc.plan(network(operational=1001), risk=ECVAR)
    with pytest.raises(ooc.InputError, match="trees of up to"):
        ooc.plan(ooc.generate_rm(30, 10), risk=ECVAR)
    with pytest.raises(ooc.InputError, match="no stage 3: the model has 2"):
        ooc.plan(newsvendor([1], [1]), risk=ECVAR | {"stages": 3})
    with pytest.raises(ooc.InputError, match="'cumulative cost' twice"):
        ooc.plan(from_nodes([Node("root", cost=[1], column_names=["cumulative cost"])]), risk=ECVAR)
    with pytest.raises(ooc.InputError, match="one group of successors"):
        ooc.plan(
            from_nodes([Node("root"), Node("a", "root"), Node("b", "root", group="weather")]), risk=ECVAR
        )
