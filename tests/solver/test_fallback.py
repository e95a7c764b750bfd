"""Without scikit-sparse the solver says so, and finds the same optima."""

import pytest

import ooc_solver as ooc
from ooc_solver.linalg import cholmod
from oracle import assert_optimal, reference
from trees import random_tree

PROBLEMS = {
    "lp": lambda: random_tree(3, size=4),
    "qp": lambda: random_tree(4, size=4, quadratic=True),
    "snd": lambda: ooc.generate_snd(2, 2, operational=2, plants=5, suppliers=20, customers=30),
    "rm": lambda: ooc.generate_rm(3, 2, products=60, resources=12),
}
BLOCKED = "import sys; sys.modules['sksparse'] = None; from ooc_solver.cli import main; sys.exit(main())"


@pytest.mark.parametrize("library", ["absent", "present"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_optimum_is_the_same(monkeypatch, name, library):
    if library == "absent":
        monkeypatch.setattr(cholmod, "_library", lambda: None)
    elif not cholmod.available():
        pytest.skip("scikit-sparse is not installed")
    problem = PROBLEMS[name]()
    result = ooc.solve(problem, tol=1e-8)
    assert result.status == "optimal"
    assert assert_optimal(problem, result.solution) == pytest.approx(reference(problem)[1], rel=1e-6)


def test_the_log_tells_of_the_fallback(python, hydro):
    done = python("-c", BLOCKED, "solve", *hydro, "--json")
    assert done.json["status"] == "optimal" and "scikit-sparse is not installed" in done.stderr
