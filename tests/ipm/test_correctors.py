"""Gondzio's centrality correctors, which these trees are too small to get unless they are forced."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import block_diag

import ooc_solver as ooc
from cases.support import network, solved
from kkt.awkward import awkward_tree
from kkt.explicit import whole_tree
from ooc_solver.ipm import correctors, loop, planning, step_length
from ooc_solver.ipm.barrier import Target
from ooc_solver.ipm.correctors import Trial
from ooc_solver.ipm.newton import Newton
from ooc_solver.ipm.planning import Setup
from ooc_solver.kkt.regularisation import Regularisation, Schedule
from ooc_solver.model.nodes import Node, from_nodes
from ooc_solver.runtime import plan
from oracle import form_solution, reference
from risk.compact import Compact, agreed

lp_and_qp = pytest.mark.parametrize("quadratic", [False, True], ids=["lp", "qp"])


def allow(monkeypatch, count):
    monkeypatch.setattr(correctors, "worthwhile", lambda *_: count)


@pytest.fixture
def added(monkeypatch):
    """Correctors are tried however long the step. Holds the weights of those that were added."""
    allow(monkeypatch, 3)
    monkeypatch.setattr(loop, "LONG_STEP", 1.0)
    weights, add = [], Newton.add_corrector

    def noted(self, direction, weight):
        weights.append(weight)
        return add(self, direction, weight)

    monkeypatch.setattr(Newton, "add_corrector", noted)
    return weights


def power_system(seed, quadratic, hours=800):
    """Capacities of wind, sun, gas and a battery's power and energy, and then two weathers, hour by hour."""
    rng, angle = np.random.default_rng(seed), 2 * np.pi * np.arange(hours) / 24
    own, last = sp.eye_array(hours), sp.eye_array(hours, k=-1) + sp.eye_array(hours, k=hours - 1)
    # The columns are wind, sun, gas, charging, discharging and the battery's level.
    balances = [[1, 1, 1, -1, 1, 0], [0, 0, 0, -0.9, 1 / 0.9, 1]]
    limits = [*np.eye(6)[:3], [0, 0, 0, 1, 1, 0], [0, 0, 0, 0, 0, 1]]
    W = sp.kron([*balances, *limits], own) - sp.kron(np.outer(np.eye(7)[1], np.eye(6)[5]), last)
    cost, Q = np.repeat([0, 0, 60, 0.1, 0.1, 0], hours), sp.kron(np.diag(np.eye(6)[2]), own) * quadratic
    nodes = [Node("root", cost=hours * np.array([8, 6, 12, 2, 1.5]))]
    for name in ("a", "b"):
        wind = np.clip(np.cumsum(rng.normal(0, 0.08, hours)) % 1.2 - 0.05, 0.01, 1)
        sun = np.maximum(np.sin(angle), 0.01) * rng.uniform(0.4, 1, hours)
        load = 10 + 3 * np.sin(angle + 1) + rng.normal(0, 0.5, hours)
        T = -np.pad(block_diag(wind, sun, *np.ones((3, hours))).T, ((2 * hours, 0), (0, 0)))
        upper = np.pad(load, (0, 6 * hours))
        lower = np.where(np.arange(7 * hours) < 2 * hours, upper, -np.inf)
        nodes.append(Node(name, "root", 0.5, cost=cost, W=W, T=T, Q=Q, row_lower=lower, row_upper=upper))
    return from_nodes(nodes)


@lp_and_qp
@pytest.mark.slow
def test_they_save_iterations_where_steps_are_short(monkeypatch, quadratic):
    monkeypatch.setattr(step_length, "_allowance", lambda point: 0.0)  # clipping also lengthens steps
    problem, counts = power_system(2, quadratic), []
    optimum = reference(problem)[1]
    for most in (0, 3):
        allow(monkeypatch, most)
        counts.append(solved(problem, optimum).iterations)
    assert counts[1] < 0.9 * counts[0]


@lp_and_qp
def test_a_corrector_moves_the_outlying_products_and_keeps_the_newton_equations(added, quadratic):
    with whole_tree(awkward_tree(0, quadratic), chunk_for_each_node=True) as tree:
        tree.system.schedule = Schedule(Regularisation(1e-3, 1e-4))
        newton = tree.newton
        point = tree.move_inside(10 ** np.random.default_rng(0).uniform(-4, 2, len(tree.cost)))  # off centre
        newton.predict(point.mu)
        direction = newton.correct(Target(0.3, point.mu))
        trial = Trial(0.2, 0.1, direction.target)
        promised = newton.try_corrector(direction, trial)
        weight = correctors.WEIGHTS[1]
        centred = newton.measured(newton.add_corrector(direction, weight))
        at, old, new = tree.iterate(), tree.step(direction), tree.step(centred)

    sides = [(at.sl, at.zl, 1, old.dzl, new.dzl), (at.su, at.zu, -1, old.dzu, new.dzu)]
    inverse_steps = []
    for s, z, sign, old_dz, new_dz in sides:
        has = np.isfinite(s)
        s, z, old_dz, new_dz, mu = (a[has] for a in (s, z, old_dz, new_dz, tree.centres(trial.target, s, z)))
        old_ds, new_ds = sign * old.dx[has], sign * new.dx[has]
        products = (s + trial.primal * old_ds) * (z + trial.dual * old_dz)
        wanted = np.clip(products, correctors.LOWEST * mu, correctors.HIGHEST * mu) - products
        wanted = np.maximum(wanted, -correctors.HIGHEST * mu)
        assert wanted.any()
        assert z * (new_ds - old_ds) + s * (new_dz - old_dz) == pytest.approx(weight * wanted, abs=1e-8)
        inverse_steps.append([(-new_ds / s).max(), (-new_dz / z).max()])
    longest = 1 / np.max(inverse_steps, axis=0)
    assert promised[weight] == pytest.approx(longest) and centred.longest_steps == pytest.approx(longest)
    # All that is left is what the regularisation puts there.
    assert new.row_residual == pytest.approx(1e-4 * new.dy / tree.row_weight, abs=1e-8)
    assert new.column_residual == pytest.approx(-1e-3 * new.dx * tree.column_weight, abs=1e-8)


@lp_and_qp
@pytest.mark.parametrize("linking", ["tree", "pcg"])
def test_the_optimum_is_the_oracles(added, quadratic, linking):
    solved(awkward_tree(3, quadratic), linking=linking, presolve=False)
    assert added


@lp_and_qp
def test_with_an_expectation_row_that_binds(added, quadratic):
    problem, columns = awkward_tree(3, quadratic), {"x1*": 1.0}
    compact = Compact(problem)
    # Halfway from the optimum to the feasible point nearest to zero, so that it can be met.
    nearest = replace(compact.form, cost=0 * compact.form.cost, Q=sp.eye_array(compact.width, format="csc"))
    halfway = (form_solution(nearest)[1].x + form_solution(compact.form)[1].x) / 2
    level = compact.expectation(columns) @ halfway
    row = dict(name="level", columns=columns, lower=level, upper=level)
    result = agreed(problem, {"expectation": [row]}, compact)
    assert added and abs(result.risk["expectations"]["level"]["dual"]) > 1e-3


@pytest.fixture
def on_disk(monkeypatch):
    """As on a cluster, where a task that is repeated changes no record until it stores one."""

    def streaming(*fields):
        made = Setup(*fields)
        sizes = made.plan.resident
        return replace(
            made, plan=replace(made.plan, resident=dict.fromkeys(sizes, 0), scratch_bytes=sum(sizes.values()))
        )

    monkeypatch.setattr(planning, "Setup", streaming)


@pytest.mark.parametrize(
    ("quadratic", "risk"),
    [(True, None), (False, {"expectation": dict(name="all", columns={"*": 1.0}, lower=0.0)})],
    ids=["qp", "bordered lp"],
)
@pytest.mark.slow
def test_in_chunks_on_two_threads(monkeypatch, added, on_disk, quadratic, risk):
    monkeypatch.setattr(plan, "SHORTEST_TASK", 1)
    problem = network(branches=2, operational=2, quadratic=quadratic)
    options = dict(threads=2, risk=risk, tol=1e-7)
    assert ooc.plan(problem, **options)["threads"] == 2
    once = ooc.solve(problem, **options)
    assert added and once.objective == pytest.approx(reference(problem)[1], rel=1e-6)
