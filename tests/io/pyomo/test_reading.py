"""Models in mpi-sppy's convention, against the extensive form that mpi-sppy itself makes."""

import pyomo.environ as pyo
import pytest
from mpisppy.scenario_tree import ScenarioNode
from mpisppy.tests.examples import aircond, farmer
from mpisppy.utils import sputils
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunction

import ooc_solver as ooc
from ooc_solver.io.store.content import fingerprint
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


def fuels(name, shared, change=None):
    """Two nodes of the second stage, with two scenarios each. `shared` picks the fuels that a node shares."""
    n, model = int(name), pyo.ConcreteModel()
    model.x = pyo.Var(["tea", "rice"], bounds=(0, 9))
    model.u = pyo.Var(["coal", "gas", "oil"], bounds=lambda _, fuel: (0, 4 + n * (fuel == "gas")))
    model.short = pyo.Var(bounds=(0, None))
    model.cover = pyo.Constraint(expr=sum(model.u.values()) + model.short >= 3 + 3 * n)
    model.coal = pyo.Constraint(expr=model.u["coal"] <= model.x["tea"])
    model.gas = pyo.Constraint(expr=model.u["gas"] <= (1 + n // 2) * model.x["rice"])
    costs = model.u["coal"] + 2 * model.u["gas"] + (3 + n) * model.u["oil"] + 9 * model.short
    model.cost = pyo.Objective(expr=model.x["tea"] + 0.3 * model.x["rice"] + costs)
    model._mpisppy_probability = 0.25
    model._mpisppy_node_list = [
        ScenarioNode("ROOT", 1.0, 1, 0, [model.x], model),
        ScenarioNode(f"ROOT_{n // 2}", 0.5, 2, 0, [model.u[fuel] for fuel in shared[n].split()], model),
    ]
    if change:
        change(model, n)
    return model


def read_fuels(shared=("coal gas",) * 4, change=None):
    return ooc.from_pyomo(fuels, "0213", {"shared": shared, "change": change})


def fuels_by_mpisppy(shared):
    return pytest.approx(by_mpisppy(fuels, list("0123"), {"shared": shared}), rel=1e-7)


def reverse_in_one(model, n):
    if n == 3:
        model._mpisppy_node_list[0].nonant_vardata_list.reverse()
        model._mpisppy_node_list.reverse()


@pytest.mark.filterwarnings("error::ooc_solver.ModelWarning")
def test_shared_variables_are_matched_by_name():
    problem = read_fuels(["coal gas", "gas coal", "gas coal", "coal gas"], reverse_in_one)
    assert fingerprint(problem) == fingerprint(read_fuels())
    assert reference(problem)[1] == fuels_by_mpisppy(["coal gas"] * 4)


def test_positions_decide_where_names_differ():
    shared = ["coal", "oil", "coal", "gas"]
    assert reference(read_fuels(shared))[1] == fuels_by_mpisppy(shared)
    shared = ["coal gas", "gas oil"] * 2
    with pytest.warns(ooc.ModelWarning, match=r"'ROOT_0'.*ties 'u\[gas\]' in one to 'u\[coal\]'"):
        assert reference(read_fuels(shared))[1] == fuels_by_mpisppy(shared)


@pytest.mark.parametrize(("first", "second"), [("coal", "gas"), ("oil", "gas coal"), ("", "oil")])
def test_each_node_shares_variables_of_its_own(first, second):
    shared = [first, first, second, second]
    result = ooc.solve(read_fuels(shared), tol=1e-9)
    assert result.objective == fuels_by_mpisppy(shared)
    for node, leaf, own in (("ROOT_0", "1", first), ("ROOT_1", "2", second)):
        names = [[name for name in result.node(at).values if name[:2] == "u["] for at in (node, leaf)]
        assert names[0] == [f"u[{fuel}]" for fuel in own.split()]
        assert len({*names[0], *names[1]}) == len(names[0]) + len(names[1]) == 3


def mark_surrogate(model, n):
    if n == 1:
        model._mpisppy_node_list[0].surrogate_vardatas.add(model.x["tea"])


def borrow(model, _):
    model.other = pyo.Constraint(expr=model.short >= fuels("0", [""]).short)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda m, n: n == 1 and m._mpisppy_node_list[1].nonant_vardata_list.pop(), "1 variable.*'ROOT_0'"),
        (mark_surrogate, "surrogate variables of 'ROOT'"),
        (borrow, "two variables are named 'short'"),
        (lambda m, _: setattr(m, "_mpisppy_probability", "0.25"), "probability is '0.25'"),
        (lambda m, _: m.x["tea"].fix(), "fixed, but has no value"),
        (lambda m, _: m.short.fix(), "the objective cannot be evaluated"),
    ],
)
def test_what_has_no_clear_meaning_is_refused(change, cause):
    with pytest.raises(ooc.InputError, match=cause):
        read_fuels(change=change)


def test_probabilities_of_nodes_are_not_passed_over_silently():
    def change(model, n):
        model._mpisppy_probability, model._mpisppy_node_list[1].cond_prob = "uniform", (0.2, 0.8)[n // 2]

    with pytest.warns(ooc.ModelWarning, match=r"'ROOT_0' has a cond_prob of 0\.2, but 0\.5 is used"):
        read_fuels(change=change)


def test_a_name_under_two_parents_is_pointed_out():
    def change(model, n):
        model._mpisppy_node_list.append(ScenarioNode(f"day {n % 2}", 0.5, 3, 0, [model.short], model))

    with pytest.warns(ooc.ModelWarning, match="different parents are named 'day 0'"):
        read_fuels(change=change)


def tank(name, is_discretised=True):
    model = pyo.ConcreteModel()
    model.t = ContinuousSet(bounds=(0, 1))
    model.level, model.feed = pyo.Var(model.t, bounds=(0, None)), pyo.Var(bounds=(0, None))
    model.rate = DerivativeVar(model.level, wrt=model.t)
    model.flow = pyo.Constraint(model.t, rule=lambda m, t: m.rate[t] == m.feed - int(name))
    model.level[0].fix(1)
    model.cost = pyo.Objective(expr=model.feed)
    if is_discretised:
        pyo.TransformationFactory("dae.finite_difference").apply_to(model, nfe=4)
    sputils.attach_root_node(model, model.feed, [model.feed])
    return model


def test_a_differential_equation_is_read_once_it_is_discretised():
    assert reference(ooc.from_pyomo(tank, "25"))[1] == pytest.approx(4)
    with pytest.raises(ooc.InputError, match="DerivativeVar"):
        ooc.from_pyomo(tank, "25", {"is_discretised": False})
