"""Models with integer columns in the root, and HiGHS's MIP on their extensive form as the judge."""

from dataclasses import replace

import highspy
import numpy as np
import pytest

import ooc_solver as ooc
from ooc_solver.model.transform import View
from oracle import extensive_form, reference
from trees import random_tree


def with_integers(problem, columns):
    root, *others = problem.classes
    return View(problem, [replace(root, integers=np.array(columns, np.int32)), *others])


def integer_tree(seed, make=random_tree):
    """Some of the root's columns that are not fixed are integer. Many of these trees have no whole point."""
    problem, rng = make(seed, size=1 + seed % 3), np.random.default_rng(seed)
    fields = problem.classes[0].fields
    is_chosen = fields["lower"].base < fields["upper"].base
    is_chosen &= rng.random(len(is_chosen)) < 0.6
    return with_integers(problem, np.flatnonzero(is_chosen) if is_chosen.any() else [0])


def trucks(maximize=False):
    """Trucks of 10 and 7 tonnes. The optimum is 2 and 1, at 316. The relaxation's is 2.7 and 0, at 306."""
    model, sign = ooc.Model("trucks", maximize=maximize), -1 if maximize else 1
    now, later = model.stage(), model.stage()
    large = now.variable("large", cost=sign * 100, integer=True)
    small = now.variable("small", cost=sign * 80, binary=True)
    hired = later.variable("hired", cost=sign * 18)
    later.constraint("carried", 10 * large + 7 * small + hired >= later.random("load"))
    later.outcomes({"load": [20, 27, 33]})
    return model.build()


def run_highs(highs):
    for option in dict(
        mip_rel_gap=1e-9, mip_abs_gap=0.0, mip_feasibility_tolerance=1e-9, time_limit=20.0
    ).items():
        highs.setOptionValue(*option)
    highs.run()
    status = highs.modelStatusToString(highs.getModelStatus()).lower()
    assert status in ("optimal", "infeasible")
    return status, highs.getInfo().objective_function_value if status == "optimal" else None


def quiet_highs():
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    return highs


def mip_reference(problem):
    """As `oracle.reference`."""
    form, highs, lp = extensive_form(problem), quiet_highs(), highspy.HighsLp()
    may_be_unbounded = reference(problem)[0] == "unbounded"
    lp.num_row_, lp.num_col_ = form.A.shape
    lp.col_cost_, lp.offset_ = form.cost * (not may_be_unbounded), form.constant
    lp.sense_ = highspy.ObjSense.kMaximize if form.maximize else highspy.ObjSense.kMinimize
    integers, lower, upper = problem.classes[0].integers, form.lower.copy(), form.upper.copy()
    lower[integers], upper[integers] = np.ceil(lower[integers]), np.floor(upper[integers])
    lp.col_lower_, lp.col_upper_, lp.row_lower_, lp.row_upper_ = lower, upper, form.row_lower, form.row_upper
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = form.A.indptr, form.A.indices, form.A.data
    lp.integrality_ = [highspy.HighsVarType(int(at in integers)) for at in range(lp.num_col_)]
    highs.passModel(lp)
    highs.setOptionValue("presolve", "off")  # it can call a feasible model infeasible
    status, objective = run_highs(highs)
    return ("unbounded", None) if may_be_unbounded and status == "optimal" else (status, objective)


def matched(problem, judged=None, **options):
    """The result of Benders, which must agree with HiGHS on `judged`, by default the problem itself."""
    status, optimum = mip_reference(judged or problem)
    result = ooc.solve(problem, **dict(method="benders", tol=1e-7, threads=1) | options)
    assert result.status == status, result.message
    found = ooc.verify(problem, result)
    assert found.ok or (status == "infeasible" and "cannot be checked" in found.message), found.message
    if status == "optimal":
        x = result.solution.read(problem.whole(0)).primal[0, problem.classes[0].integers]
        assert (x == np.rint(x)).all()
        assert [result.objective, result.dual_objective] == pytest.approx([optimum] * 2, rel=1e-6, abs=1e-6)
    return result
