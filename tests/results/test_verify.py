"""`verify` accepts an optimum, and nothing that differs from one."""

import numpy as np
import pytest

import ooc_solver as ooc
from ooc_solver.model.problem import Segment
from ooc_solver.model.solution import Values
from ooc_solver.results.store import write_result
from oracle import reference_solution
from trees import random_tree


class Tampered:
    """Adds to one value in the last node of one class."""

    def __init__(self, problem, solution, kind, part, change):
        self.solution, self.class_index, self.part, self.change = solution, kind, part, change
        self.count = problem.classes[kind].count

    def read(self, segment):
        values = Values(*(part.copy() for part in self.solution.read(segment)))
        if (segment.class_index, segment.stop) == (self.class_index, self.count):
            getattr(values, self.part)[-1, 0] += self.change
        return values


@pytest.fixture(scope="module")
def solved(hydro):
    problem = ooc.read_smps(*hydro)
    return problem, ooc.solve(problem, tol=1e-8)


def saved(path, problem, solution, summary):
    segments = [Segment(kind, 0, node_class.count) for kind, node_class in enumerate(problem.classes)]
    write_result(path, problem, solution, segments, summary)
    return path


def test_an_untouched_copy_is_accepted(solved, tmp_path):
    problem, result = solved
    copy = Tampered(problem, result.solution, 0, "primal", 0.0)
    assert ooc.verify(problem, saved(tmp_path, problem, copy, result.to_dict())).ok


@pytest.mark.parametrize("change", [0.01, -0.01, np.nan])
@pytest.mark.parametrize("part", Values._fields)
@pytest.mark.parametrize("kind", range(3))
def test_a_tampered_value_is_rejected(solved, tmp_path, kind, part, change):
    problem, result = solved
    tampered = Tampered(problem, result.solution, kind, part, change)
    found = ooc.verify(problem, saved(tmp_path, problem, tampered, result.to_dict()))
    assert not found.ok
    assert ("primal residual" if part == "primal" else "dual residual") in found.message


def test_a_tampered_objective_is_rejected(solved, tmp_path):
    problem, result = solved
    summary = result.to_dict() | {"objective": result.objective - 0.01}
    found = ooc.verify(problem, saved(tmp_path, problem, result.solution, summary))
    assert not found.ok and "objective" in found.message
    assert found.objective == pytest.approx(result.objective, rel=1e-12)


def test_an_early_point_is_rejected_whatever_its_summary_says(solved, tmp_path):
    problem, result = solved
    early = ooc.solve(problem, max_iterations=3)
    summary = result.to_dict() | {"objective": early.objective}
    assert not ooc.verify(problem, saved(tmp_path, problem, early.solution, summary)).ok


def test_the_result_of_another_problem_is_refused():
    one, other = (ooc.generate_inventory(2, 2, items=3, seed=seed) for seed in (0, 1))
    with pytest.raises(ooc.InputError, match="another problem"):
        ooc.verify(other, ooc.solve(one))


@pytest.mark.parametrize("seed", range(6))
def test_the_optimum_of_another_solver_is_accepted(tmp_path, seed):
    problem = random_tree(seed, quadratic=seed % 2 == 1)
    _, solution = reference_solution(problem)
    objective, counts = float(solution.form.objective(solution.x)), ooc.info(problem)
    summary = {"status": "optimal", "objective": objective, "dual_objective": objective, **counts}
    summary |= dict.fromkeys(("gap", "absolute_gap", "primal_residual", "dual_residual"), 0.0)
    assert ooc.verify(problem, saved(tmp_path, problem, solution, summary), tol=1e-6).ok
