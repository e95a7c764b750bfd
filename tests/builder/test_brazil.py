"""The worked example, on a small tree and a few test years."""

import pytest

import ooc_solver as ooc
from models import example
from oracle import reference
from paths import SHARED

DATA = SHARED / "hydro"


@pytest.mark.skipif(not DATA.is_dir(), reason="the Brazilian data is not in ../shared/hydro")
def test_all_four_steps(tmp_path):
    brazil = example("brazil")
    past, unseen = brazil["read_history"](DATA)
    assert past.shape == unseen.shape == (41, 12, 4)
    assert unseen[0, :2, :2].ravel() == pytest.approx([56.8968, 7.40965, 86.48831, 3.31083])  # of 1931
    brazil["main"].__globals__["read_history"] = lambda _: (past, unseen[:3])
    branches = [1] * 10 + [2, 2]
    plan, dearer, whole, tried = brazil["main"](DATA, tmp_path / "out", branches, scenarios=3)

    assert {result.status for result in (plan, dearer, whole, *tried.values())} == {"optimal"}
    full = brazil["build"](DATA, brazil["inflow_tree"](past, branches))
    small = ooc.reduce(full, 3, extremes=2, scale="none")
    assert plan.objective == pytest.approx(reference(small)[1], rel=1e-5)
    assert min(dearer.objective, whole.objective) >= plan.objective * (1 - 1e-5)
    assert all(value == pytest.approx(round(value), abs=1e-6) for value in whole.root.values.values())
    assert tried["as planned"].scenarios == 3
    assert (tmp_path / "out" / "years.png").stat().st_size
    assert all("<img" in (tmp_path / "out" / name).read_text() for name in ("plan.html", "unseen.html"))
