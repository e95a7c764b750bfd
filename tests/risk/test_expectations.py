"""Rows that sum over all nodes."""

from dataclasses import replace

import highspy
import numpy as np
import pytest
import scipy.sparse as sp

import ooc_solver as ooc
from cases.support import network, proven
from ooc_solver.model.nodes import Node, from_nodes
from oracle import form_solution
from risk.compact import Compact, agreed
from trees import random_tree

pytestmark = pytest.mark.filterwarnings("ignore::ooc_solver.ModelWarning")

FUEL = dict(name="fuel", columns={"FUEL*": 1.0}, upper=75.0)
WATER = dict(name="kept", columns={"STORE*": 1.0, "STORE3": 2.0}, stages=[2, 3], lower=80.0)


@pytest.mark.parametrize("options", [{}, {"presolve": False}, {"linking": "pcg"}], ids=str)
@pytest.mark.parametrize("measure", [{}, dict(measure="ecvar", gamma=0.5, beta=0.1)], ids=str)
def test_the_values_and_duals_are_those_of_highs(hydro, measure, options):
    problem, risk = ooc.read_smps(*hydro), measure | {"expectation": [FUEL, WATER]}
    found = agreed(problem, risk, tol=1e-9, **options).risk["expectations"]
    duals = Compact(problem).solve(risk)[2]
    assert duals[0] < 0 < duals[1]
    assert [row["dual"] for row in found.values()] == pytest.approx(duals, rel=1e-5)
    assert [row["value"] for row in found.values()] == pytest.approx([75, 80], rel=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_equalities_and_ranges_on_linear_and_quadratic_trees(seed):
    """The rows are set where a cautious point has them, so they can be met. The last repeats the first."""
    problem = random_tree(seed, quadratic=seed % 3 == 0)
    compact, rows = Compact(problem), []
    nearest = replace(compact.form, maximize=False, Q=sp.eye_array(compact.width, format="csc"))
    target = (form_solution(nearest)[1].x + form_solution(compact.form)[1].x) / 2
    for name, (columns, width) in dict(
        a=({"x0": 1}, 0), b=({"*": 1, "x0": -2}, 0.01), c=({"x0": 3}, 0)
    ).items():
        value = compact.expectation(columns) @ target
        rows.append(dict(name=name, columns=columns, lower=value - width, upper=value + width))
    agreed(problem, {"expectation": rows}, compact, tol=1e-6, linking=("tree", "pcg")[seed % 2])


@pytest.mark.slow
def test_it_may_be_all_that_bounds_the_model_or_leave_no_solution():
    nodes = [Node("root"), Node("a", "root", 0.25, cost=[-1]), Node("b", "root", 0.75, cost=[-2])]
    row = dict(name="total", columns={"x0": 1})
    assert agreed(from_nodes(nodes), {"expectation": [row | {"upper": 3}]}).objective == pytest.approx(-6)
    proven(from_nodes(nodes), "unbounded", risk={"expectation": row | {"lower": 3}})
    assert (
        "'total'"
        in proven(from_nodes(nodes), "infeasible", risk={"expectation": row | {"upper": -1}}).message
    )


def test_verify_sees_a_row_that_is_not_met(hydro):
    result = ooc.solve(hydro, risk={"expectation": FUEL})
    read = result.solution.read

    class Shifted:
        """Fuel for water in the root: the node's own rows still hold."""

        def read(self, segment):
            values = read(segment)
            if segment.class_index == 0:
                values = values._replace(primal=values.primal + np.array([-1, 1, 1, 0, 1]))
            return values

    result.solution = Shifted()
    assert ooc.verify(hydro, result).primal_residual == pytest.approx(1 / (1 + 76), rel=1e-3)


def test_names_may_hold_brackets_and_a_wrong_one_gets_the_nearest():
    problem = from_nodes([Node("root", cost=[-1, -1, -1], upper=5, column_names=["x[1]", "x[2]", "x1"])])
    assert agreed(
        problem, {"expectation": [dict(name="e", columns={"x[*]": 1}, upper=1)]}
    ).objective == pytest.approx(-6)
    with pytest.raises(ooc.InputError, match=r"no column matches 'x\[22\]'.*the nearest is 'x\[2\]'"):
        ooc.plan(problem, risk={"expectation": dict(name="e", columns={"x[22]": 1}, upper=1)})


@pytest.mark.parametrize("flags", [[], ["--split"]], ids=str)
def test_the_export_has_the_same_optimum(cli, tmp_path, flags):
    ooc.write_problem(problem := network(), tmp_path / "store")
    plain = ooc.solve(problem, risk=dict(measure="ecvar", beta=0.4)).risk["stages"][0]
    most = 1.05 * plain["expected_surplus"]
    (tmp_path / "risk.toml").write_text(
        f"measure = 'ecsd'\nthreshold = {plain['var']}\nmax_expected_surplus = {most}"
    )
    assert (
        cli("export", tmp_path / "store", tmp_path / "m.mps", "--risk", tmp_path / "risk.toml", *flags).code
        == 0
    )
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / "m.mps"))
    highs.run()
    result = ooc.solve(problem, risk=tmp_path / "risk.toml", tol=1e-8)
    assert result.risk["expectations"]["expected surplus at stage 2"]["dual"] < -1e-4
    assert highs.getObjectiveValue() == pytest.approx(result.objective, rel=1e-7)
