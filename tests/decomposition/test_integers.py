"""Integer columns in the root, against HiGHS's MIP on the extensive form."""

from dataclasses import replace

import numpy as np
import pytest

import ooc_solver as ooc
from integer_models import integer_tree, matched, mip_reference, trucks, with_integers
from ooc_solver.decomposition import layout, mip
from ooc_solver.inputs import load_problem
from ooc_solver.io.store import fingerprint
from ooc_solver.model.nodes import Node, from_nodes
from ooc_solver.results import verification
from oracle import reference
from trees import hard_tree

VARIANTS = [
    {},
    dict(cuts="single"),
    dict(cuts=2, cut_age=1),
    dict(order="backward-first"),
    dict(presolve=False),
]


def plants(seed=0):
    return ooc.generate_snd(2, 2, 2, plants=4, suppliers=4, customers=6, binary=True, seed=seed)


@pytest.mark.parametrize("maximize", [False, True])
def test_the_optimum_is_no_rounding_of_the_relaxation(maximize):
    result = matched(trucks(maximize))
    assert abs(result.objective) == pytest.approx(316) and result.gap < 1e-9
    assert dict(result.root.values) == {"large": 2, "small": 1}
    with pytest.warns(ooc.ModelWarning, match="relaxed 2 integer columns"):
        relaxed = ooc.solve(trucks(maximize), method="benders", relax=True)
    assert abs(relaxed.objective) == pytest.approx(306)


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 6, 7, 9, 10, 12, 15])
def test_random_trees(seed):
    matched(integer_tree(seed), **VARIANTS[seed % len(VARIANTS)])


@pytest.mark.parametrize("seed", [0, 3, 6, 9])
def test_degenerate_trees(seed):
    matched(integer_tree(seed, hard_tree))


@pytest.mark.parametrize("options", [{}, dict(two_stage=True), dict(cuts="single")], ids=str)
def test_binary_plants(options):
    result = matched(plants(), **options)
    assert result.objective > 1.001 * reference(plants())[1]


def test_old_cuts_may_be_lost(monkeypatch):
    monkeypatch.setattr(layout, "MOST_AGGREGATES", 8)
    matched(plants(1), cut_age=1)


def test_risk():
    risk = dict(measure="ecvar", gamma=0.1, beta=0.3)
    assert matched(trucks(), load_problem(trucks(), risk=risk), risk=risk).objective > 320


def half(**more):
    """Twice the integer column is 1, or else it is at least 1. `more` is a further column of the leaf."""
    root = Node("root", cost=[1.0], column_names=["x"])
    leaf = dict(cost=[0.0], W=[[0.0]], T=[[2.0]], row_lower=[1.0], row_upper=[1.0]) | more
    return with_integers(from_nodes([root, Node("leaf", "root", 1.0, **leaf)]), [0])


@pytest.mark.parametrize(
    ("more", "status", "is_proven"),
    [
        ({}, "infeasible", False),
        (dict(cost=[-1.0]), "infeasible", False),  # although the relaxation is unbounded
        (dict(row_lower=[-1.0], row_upper=[-1.0]), "infeasible", True),
        (dict(cost=[-1.0], row_upper=[np.inf]), "unbounded", True),
    ],
)
def test_models_without_an_optimum(more, status, is_proven):
    result = matched(half(**more))
    assert (result.status, ooc.verify(half(**more), result).ok) == (status, is_proven)


@pytest.mark.parametrize("bounds", [(0.5, 0.5), (0.2, 0.8), (0.5, 2.5), (2.0, 2.0)])
@pytest.mark.parametrize("as_row", [False, True])
def test_presolve_keeps_columns_whole(bounds, as_row):
    """A continuous column with such limits would be fixed at one of them, and removed."""
    lower, upper = ([bound] for bound in bounds)
    limits = dict(W=[[1.0]], row_lower=lower, row_upper=upper) if as_row else dict(lower=lower, upper=upper)
    nodes = [Node("root", cost=[1.0], **limits), Node("leaf", "root", 1.0, cost=[1.0])]
    matched(with_integers(from_nodes(nodes), [0]))


@pytest.mark.parametrize("method", ["ipm", "dantzig-wolfe", "myopic"])
@pytest.mark.parametrize("call", [ooc.solve, ooc.plan])
def test_other_methods_refuse(method, call):
    with pytest.raises(ooc.InputError, match=f"{method} cannot take 2 integer .*'large'.*benders.*--relax"):
        call(trucks(), method=method)


def test_value_refuses():
    with pytest.raises(ooc.InputError, match=r"2 integer columns.*--relax"):
        ooc.value(trucks())


def test_a_stopped_solve_has_both_bounds_and_resumes(tmp_path):
    whole = matched(plants())
    options = dict(method="benders", tol=1e-7, threads=1, out=tmp_path / "result", resume=True)
    for limit in (2, whole.iterations - 2):
        early = ooc.solve(plants(), max_iterations=limit, **options)
        assert early.status == "iteration_limit" and early.primal_residual < 1e-7
        assert early.dual_objective < whole.objective <= early.objective * (1 + 1e-9)
        assert early.absolute_gap == pytest.approx(early.objective - early.dual_objective)
        assert not ooc.verify(plants(), early).ok
    with pytest.raises(ooc.InputError), pytest.warns(ooc.ModelWarning, match="relaxed"):
        ooc.solve(plants(), relax=True, **options)
    result = matched(plants(), **options)
    assert (result.resumed_from, result.iterations) == (limit, whole.iterations)


def test_a_search_without_room_claims_no_optimum(monkeypatch):
    solve = mip.BranchAndBound.solve
    monkeypatch.setattr(
        mip.BranchAndBound, "solve", lambda own, *rest: solve(replace(own, room=-(2**40)), *rest)
    )
    result, (_, optimum) = ooc.solve(plants(), method="benders", threads=1), mip_reference(plants())
    assert result.status == "stalled" and result.dual_objective < optimum


def test_verify_says_what_it_proves(monkeypatch):
    result = matched(trucks())
    assert "is not checked" in ooc.verify(trucks(), result).message
    with pytest.warns(ooc.ModelWarning, match="relaxed"):
        relaxed = ooc.solve(trucks(), method="benders", relax=True)
    with pytest.raises(ooc.InputError, match="another problem"):
        ooc.verify(trucks(), relaxed)
    monkeypatch.setattr(verification, "fingerprint", lambda _: fingerprint(with_integers(trucks(), [])))
    found = ooc.verify(trucks(), relaxed)
    assert not found.ok and "the integer column 'large' is 2.7" in found.message


def test_the_builder_refuses_what_cannot_be_whole():
    model = ooc.Model()
    now, later = model.stage(), model.stage()
    with pytest.raises(ooc.InputError, match=r"'x'.*only the first stage"):
        later.variable("x", integer=True)
    with pytest.raises(ooc.InputError, match="takes no bounds"):
        now.variable("x", binary=True, upper=3)
    with pytest.raises(ooc.InputError, match="True or False"):
        now.variable("x", 2, integer=[True, False])
