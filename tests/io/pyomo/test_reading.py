"""Models in mpi-sppy's convention, against the extensive form that mpi-sppy itself makes."""

import pyomo.environ as pyo
import pytest
from mpisppy.scenario_tree import ScenarioNode
from mpisppy.tests.examples import aircond, farmer
from mpisppy.utils import sputils
from pyomo.gdp import Disjunction

import ooc_solver as ooc
from oracle import reference


def by_mpisppy(creator, names, options=None):
    form = sputils.create_EF(names, creator, options, suppress_warnings=True)
    pyo.assert_optimal_termination(pyo.SolverFactory("appsi_highs").solve(form))
    return pyo.value(form.EF_Obj)


@pytest.mark.parametrize(("sense", "optimum"), [(pyo.minimize, -108_390), (pyo.maximize, 108_390)])
def test_the_farmer(sense, optimum):
    problem = ooc.from_pyomo(farmer.scenario_creator, ["s0", "s1", "s2"], {"sense": sense})
    result = ooc.solve(problem, tol=1e-8)
    assert result.objective == pytest.approx(optimum, abs=0.005)
    assert result.root.values["DevotedAcreage[WHEAT0]"] == pytest.approx(170, abs=1e-3)
    assert result.node("s2").probability == pytest.approx(1 / 3)
    assert ooc.value(problem).vss == pytest.approx(1_150, abs=0.01)


def test_four_stages():
    names = [f"scen{n}" for n in range(12)]
    options = {"branching_factors": [3, 2, 2], "start_seed": 1, "mu_dev": 0, "sigma_dev": 40}
    problem = ooc.from_pyomo(aircond.scenario_creator, names[::-1], options)
    assert [own.count for own in problem.classes] == [1, 3, 6, 12]
    expected = by_mpisppy(aircond.scenario_creator, names, options)
    assert ooc.solve(problem, tol=1e-8).objective == pytest.approx(expected, rel=1e-7)


def awkward(name, change=None):
    """Scenarios differ in the cost, bound and rows of a shared variable, and one has a variable more."""
    n, model = int(name), pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(0, 9 - n)), pyo.Var(within=pyo.NonNegativeReals)
    model.z, model.w = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(initialize=2.0)
    model.w.fix()
    model.cover = pyo.Constraint(expr=model.x + model.y + model.z >= 8 + 2 * n + model.w)
    model.ratio = pyo.Constraint(expr=pyo.inequality(-20, (1 + n) * model.y - model.x, 3))
    cost = (1 + n / 4) * model.x + 2 * model.y + 5 * model.z + n
    if n == 3:
        model.extra = pyo.Var(bounds=(1, 2))
        model.own = pyo.Constraint(expr=model.extra <= model.z)
        cost -= 3 * model.extra
    model.cost = pyo.Objective(expr=cost)
    model._mpisppy_probability = (n + 1) / 10
    chance = (0.3, 0.7)[n // 2]
    model._mpisppy_node_list = [
        ScenarioNode("ROOT", 1.0, 1, 0, [model.x], model),
        ScenarioNode(f"ROOT_{n // 2}", chance, 2, 0, [model.y], model, parent_name="ROOT"),
    ]
    if change:
        change(model)
    return model


def test_numbers_that_differ_within_a_node():
    problem = ooc.from_pyomo(awkward, "0213")
    assert ooc.solve(problem, tol=1e-8).objective == pytest.approx(
        by_mpisppy(awkward, list("0123")), rel=1e-7
    )


def test_a_fixed_variable_keeps_its_value():
    result = ooc.solve(ooc.from_pyomo(lambda n: awkward(n, lambda m: n == "1" and m.z.fix(5)), "0123"))
    assert [result.node("1").values[name] for name in "zw"] == pytest.approx([5, 2])


def test_a_quadratic_cost_may_join_stages():
    def creator(name):
        model = pyo.ConcreteModel()
        model.x, model.y = pyo.Var(), pyo.Var(bounds=(int(name), int(name)))
        model.cost = pyo.Objective(expr=(model.x - model.y) ** 2)
        sputils.attach_root_node(model, 0, [model.x])
        return model

    problem = ooc.from_pyomo(creator, "126")
    assert reference(problem)[1] == pytest.approx(14 / 3) == ooc.solve(problem, tol=1e-9).objective


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda m: delattr(m, "_mpisppy_node_list"), "_mpisppy_node_list"),
        (lambda m: setattr(m, "bent", pyo.Constraint(expr=m.x * m.y <= 1)), "'bent' is not linear"),
        (lambda m: m.cost.set_value(pyo.exp(m.x)), "not linear or quadratic"),
        (lambda m: setattr(m, "d", Disjunction(expr=[[m.x >= 3], [m.x >= 5]])), "Disjunct.*not supported"),
        (lambda m: setattr(m, "c", pyo.Constraint(expr=(m.y, m.x, 5))), "the constraint 'c'"),
        (lambda m: m.cost.deactivate(), "one active objective"),
        (lambda m: setattr(m.z, "domain", pyo.Binary), "'z' is integer"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(change, cause):
    with pytest.raises(ooc.InputError, match=f"scenario '0'.*{cause}"):
        ooc.from_pyomo(awkward, "0123", {"change": change})


def test_a_missing_scenario_shows_in_the_probabilities():
    with pytest.raises(ooc.InputError, match=r"sum to 0\.6"):
        ooc.solve(ooc.from_pyomo(awkward, "012"))
