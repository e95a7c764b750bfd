"""What a release stored must open in every later one. The archives are never written again."""

import shutil
from pathlib import Path

import pytest

import ooc_solver as ooc
from oracle import reference

ARCHIVES = sorted((Path(__file__).parent / "released").glob("*.zip"))


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.stem)
def stored(request, tmp_path):
    """`examples/hydro.smps` imported, solved by each method, and stopped by each after two iterations."""
    shutil.unpack_archive(request.param, tmp_path)
    return tmp_path


def test_a_problem(stored):
    problem = ooc.open_problem(stored / "problem")
    assert ooc.info(problem)["nodes"] == 10 and reference(problem)[1] == pytest.approx(3752.5)


@pytest.mark.parametrize("method", ["ipm", "benders"])
def test_a_result(stored, method):
    result = ooc.open_result(stored / f"{method}-result")
    assert result.method == method and ooc.verify(stored / "problem", result).ok
    assert result.root.values["HYDRO1"] == pytest.approx(40, rel=1e-4)
    assert result.absolute_gap == pytest.approx(result.gap * (1 + result.objective), abs=1e-9)


@pytest.mark.parametrize("method", ["ipm", "benders"])
def test_a_checkpoint(stored, method):
    result = ooc.solve(stored / "problem", method=method, out=stored / f"{method}-stopped", resume=True)
    assert (result.status, result.resumed_from) == ("optimal", 2)
    assert result.objective == pytest.approx(3752.5)


@pytest.mark.parametrize("method", ["ipm", "benders"])
def test_a_checkpoint_with_states_that_presolve_now_removes(tmp_path, method):
    """A stock model with a fixed plant, stopped after two iterations. It is stopped and resumed once more."""
    shutil.unpack_archive(ARCHIVES[0].parent / "checkpoints" / "0.1.0-fixed-states.zip", tmp_path)
    problem, options = ooc.open_problem(tmp_path / "problem"), dict(method=method, resume=True)
    assert ooc.plan(problem)["presolved"]["states"] == 1
    ooc.solve(problem, out=tmp_path / f"{method}-stopped", max_iterations=3, **options)
    result = ooc.solve(problem, out=tmp_path / f"{method}-stopped", **options)
    assert (result.status, result.resumed_from) == ("optimal", 3)
    assert result.objective == pytest.approx(reference(problem)[1])
