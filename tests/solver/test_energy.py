"""Capacity expansion models: degenerate, with free flows, dense columns and rows that must hold closely."""

import runpy

import pytest

import ooc_solver as ooc
import standard_sets
from paths import SHARED

if not (SHARED / "energy").is_dir():
    pytest.skip("the energy models are not beside the repository", allow_module_level=True)
pytestmark = pytest.mark.filterwarnings("ignore::ooc_solver.ModelWarning")


def solved(problem):
    result = ooc.solve(problem, threads=1)
    assert result.status == "optimal", result.message
    assert ooc.verify(problem, result).ok and result.iterations <= 80
    return result


@pytest.mark.parametrize(
    ("name", "optimum"), [("stochastic-cvar", 1_070_386.5701), ("five-buses-one-month", 7_835_555_953.6)]
)
def test_a_network_that_linopy_wrote(name, optimum):
    problem = standard_sets.read_problem(SHARED / "energy" / f"{name}.mps.gz")
    assert solved(problem).objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(5, 5, 168), (7, 3, 120), (5, 2, 200)])
def test_capacities_fixed_at_the_solvers_own_answer(sizes):
    """Some are all but zero, and the rest leave the scenarios no room to spare."""
    module = runpy.run_path(str(SHARED / "reference" / "expansion.py"))
    expansion, names = module["expansion"], [*module["CAPEX"], "line"]
    free = solved(expansion(*sizes).build())
    built = free.root.values
    fixed = {name: [x for key, x in built.items() if key.startswith(f"{name}_nom")] for name in names}
    assert solved(expansion(*sizes, fixed=fixed).build()).objective == pytest.approx(free.objective, rel=2e-6)
    buses, scenarios, hours = sizes
    others = expansion(buses, 20, hours, first_scenario=scenarios, fixed=fixed)
    assert solved(others.build()).objective > free.objective
