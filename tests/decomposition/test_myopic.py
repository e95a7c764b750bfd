"""A feasible policy, and a bound on the other side of the optimum."""

import pytest

import ooc_solver as ooc
from ooc_solver.results.result import Result
from oracle import kkt_errors, reference
from trees import hard_tree, random_tree


@pytest.mark.parametrize("seed", range(12))
def test_the_bounds_enclose_the_optimum(seed):
    problem = (
        ooc.generate_portfolio([5, 4, 3], securities=6) if seed == 0 else random_tree(seed, size=1 + seed % 2)
    )
    result, sense = ooc.solve(problem, method="myopic"), -1 if problem.maximize else 1
    optimum = reference(problem)[1]
    slack = 1e-7 * (1 + abs(optimum))
    assert result.status == "feasible" and ooc.verify(problem, result).ok
    assert sense * result.dual_objective - slack <= sense * optimum <= sense * result.objective + slack
    assert kkt_errors(problem, result.solution)[0] == pytest.approx(result.objective)
    assert result.gap == pytest.approx(
        abs(result.objective - result.dual_objective) / (1 + abs(result.objective))
    )


@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
@pytest.mark.slow
def test_a_model_with_no_solution(status):
    problem = next(p for p in map(hard_tree, range(100)) if p.expected == status)
    result = ooc.solve(problem, method="myopic")
    assert result.status == status and ooc.verify(problem, result).ok


def test_a_false_bound_does_not_verify():
    problem = ooc.generate_portfolio([5, 4, 3], securities=6)
    result = ooc.solve(problem, method="myopic")
    assert result.gap > 1e-4
    for change, fault in (({"dual_objective": result.objective}, "a bound"), ({"status": "optimal"}, "gap")):
        checked = ooc.verify(problem, Result(result.to_dict() | change, problem, result.solution))
        assert not checked.ok and fault in checked.message


@pytest.mark.slow
def test_the_commands(cli, tmp_path):
    store, out = tmp_path / "store", tmp_path / "result"
    cli("generate", "portfolio", store, "--outcomes", "5,4,3", "--securities", 6)
    done = cli("solve", store, "--method", "myopic", "--out", out)
    assert (
        done.code == 0 and "feasible" in done.stdout and "Bound" in done.stdout and " bound " in done.stderr
    )
    assert "--two-stage" not in done.stderr and "within the gap" in cli("verify", store, out).stdout
    assert cli("report", out, tmp_path / "page.html").code == 0
    exact = cli("solve", store, "--method", "benders", "--out", out, "--resume", "--json")
    assert exact.json["status"] == "optimal" and exact.json["linking"] is None
