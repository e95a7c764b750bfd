"""Whole solves with PCG, against `tree` and against HiGHS and Clarabel."""

import re

import pytest

import ooc_solver as ooc
from ooc_solver.kkt.backend import Progress
from ooc_solver.kkt.pcg import coupled
from ooc_solver.kkt.pcg.tolerance import Convergence, Scheduled
from ooc_solver.model.nodes import Node, from_nodes
from ooc_solver.runtime import plan as planning
from oracle import assert_optimal, reference
from paths import REPOSITORY
from trees import hard_tree, random_tree

SND = dict(stages=2, branches=2, operational=2, plants=3, suppliers=4, customers=5)
MODELS = {
    "snd": lambda: ooc.generate_snd(**SND),
    "snd quadratic": lambda: ooc.generate_snd(**SND, quadratic=True),
    "rm": lambda: ooc.generate_rm(3, 2, products=12, resources=3),
    "rm tight": lambda: ooc.generate_rm(3, 2, products=12, resources=3, tight=True),
    "inventory": lambda: ooc.generate_inventory(3, 2, items=5),
}


def assert_solved(problem, tol=1e-8, **options):
    result = ooc.solve(problem, tol=tol, linking="pcg", **options)
    assert (result.status, result.linking) == ("optimal", "pcg") and result.pcg_iterations > 0
    for optimum in (reference(problem)[1], ooc.solve(problem, tol=1e-8, linking="tree").objective):
        assert result.objective == pytest.approx(optimum, rel=10 * tol, abs=10 * tol)
    assert_optimal(problem, result.solution, 100 * tol)
    return result


@pytest.mark.parametrize("seed", range(8))
def test_random_trees(seed):
    assert_solved(random_tree(seed, quadratic=seed % 2 == 1, size=1 + seed % 3, stages=3))


@pytest.mark.parametrize("seed", range(3))
def test_random_trees_taken_as_wide(wide, seed):
    assert_solved(random_tree(seed, quadratic=seed % 2 == 1, stages=2), tol=1e-7)


def test_free_states_leave_the_first_iterations_easy(wide):
    result = ooc.solve(random_tree(8, size=3), linking="pcg", presolve=False, max_iterations=2)
    assert result.pcg_iterations < 200  # hundreds in each without their proximal term


def test_a_tree_without_links():
    root = Node("root", cost=[-1.0], W=[[2.0]], row_upper=[6.0])
    result = ooc.solve(from_nodes([root]), linking="pcg", presolve=False)
    assert (result.objective, result.pcg_iterations) == (pytest.approx(-3, rel=1e-5), 0)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("preconditioner", ["coupled", "tridiagonal"])
def test_generated(name, preconditioner):
    assert_solved(MODELS[name](), tol=1e-6, preconditioner=preconditioner, presolve=False)


@pytest.mark.parametrize("name", MODELS)
def test_generated_taken_as_wide_in_the_least_memory(wide, name):
    problem = MODELS[name]()
    least = ooc.plan(problem, linking="pcg", presolve=False)["minimum_memory_bytes"]
    assert assert_solved(problem, tol=1e-6, memory=least, presolve=False).bytes_written > 0


def test_two_threads_and_the_long_rows_diagonal(wide, monkeypatch):
    monkeypatch.setattr(planning, "SHORTEST_TASK", 1)
    monkeypatch.setattr(coupled, "MOST_WHOLE", 0)
    problem = MODELS["inventory"]()
    assert ooc.plan(problem, linking="pcg", threads=2)["threads"] == 2
    assert_solved(problem, tol=1e-6, threads=2)


def test_the_coupled_preconditioner_takes_under_a_third_of_the_products(wide, monkeypatch):
    monkeypatch.setattr(coupled, "MOST_WHOLE", 0)
    problem = ooc.generate_rm(3, 3, products=80, resources=10, tight=True)
    ours, papers = (
        assert_solved(problem, tol=1e-3, preconditioner=name, presolve=False).pcg_iterations
        for name in ("coupled", "tridiagonal")
    )
    assert 3 * ours < papers


def test_condensed_products_read_no_disk():
    problem = ooc.generate_snd(**SND)
    least = ooc.plan(problem, linking="pcg")["minimum_memory_bytes"]
    few, many = (
        ooc.solve(
            problem,
            linking="pcg",
            preconditioner="tridiagonal",
            memory=least,
            max_iterations=3,
            pcg_schedule=(tol, 1, tol),
        )
        for tol in (1e-3, 1e-12)
    )
    assert many.pcg_iterations > 1.5 * few.pcg_iterations
    assert 0 < many.bytes_read <= few.bytes_read


def test_loose_links_are_never_called_optimal(monkeypatch):
    monkeypatch.setattr(Scheduled, "is_met", lambda self, state: True)
    problem = MODELS["snd"]()
    result = ooc.solve(
        problem, linking="pcg", preconditioner="tridiagonal", pcg_schedule=(0.9, 1, 0.9), max_iterations=15
    )
    assert result.status == "iteration_limit" and not ooc.verify(problem, result).ok


@pytest.mark.parametrize("expected", ["infeasible", "unbounded"])
def test_models_without_a_solution(expected):
    problem = next(tree for tree in map(hard_tree, range(100)) if tree.expected == expected)
    assert ooc.solve(problem, linking="pcg").status == expected


def test_the_study_prints_a_row_for_each_run(python):
    script = REPOSITORY / "scripts" / "pcg_study.py"
    done = python(script, "small", "--methods", "paper", "--tols", "1e-2")
    assert done.code == 0, done.stderr
    assert done.stdout.splitlines()[2].startswith("| small | paper | 1e-2 | optimal |")


def test_the_schedule_falls_by_its_factor_to_its_floor():
    schedule = Scheduled(1e-2, 0.5, 2e-3)
    for tolerance in (1e-2, 1e-2, 5e-3, 2.5e-3, 2e-3, 2e-3):
        schedule.advance(Progress(1.0, 1.0, 1.0, 1.0, 1.0, 1.0))
        assert schedule.is_met(Convergence((0.99 * tolerance) ** 2, 1.0, 9.0))
        assert not schedule.is_met(Convergence((1.01 * tolerance) ** 2, 1.0, 0.0))


def test_the_command_logs_products_and_radius_and_resumes(cli, tmp_path):
    ooc.write_problem(MODELS["inventory"](), tmp_path / "store")
    solve = ["solve", tmp_path / "store", "--linking", "pcg", "--preconditioner", "tridiagonal", "--json"]
    solve += [
        "--series-terms",
        2,
        "--pcg-schedule",
        1e-3,
        0.5,
        1e-8,
        "--tol",
        1e-4,
        "--out",
        tmp_path / "out",
    ]
    first = cli(*solve, "--max-iterations", 4)
    assert "series of 2 terms" in first.stderr and re.search(r"products +radius", first.stderr)
    lines = re.findall(r"^ +\d+ .* (\d+) (0\.\d{8})$", first.stderr, re.MULTILINE)
    assert len(lines) == 5 and all(0 < float(radius) < 1 for _, radius in lines)
    assert sum(int(count) for count, _ in lines) == first.json["pcg_iterations"]
    second = cli(*solve, "--resume").json
    assert (second["status"], second["resumed_from"]) == ("optimal", 4)
    assert second["pcg_iterations"] > first.json["pcg_iterations"]
    assert cli("verify", tmp_path / "store", tmp_path / "out").code == 0


@pytest.mark.parametrize(
    "options",
    [
        dict(preconditioner="jacobi"),
        dict(series_terms=0),
        dict(series_terms=2),
        dict(series_terms=1.5, preconditioner="tridiagonal"),
        dict(pcg_schedule=1e-2),
        dict(pcg_schedule=(1e-2, 1)),
        dict(pcg_schedule=(1e-2, 1.5, 1e-3)),
        dict(pcg_schedule=(1e-3, 1, 1e-2)),
        dict(pcg_schedule=(float("nan"), 1, 1e-2)),
    ],
    ids=str,
)
def test_bad_options_are_refused(options):
    with pytest.raises(ooc.InputError, match=next(iter(options))):
        ooc.solve(MODELS["rm"](), linking="pcg", **options)
