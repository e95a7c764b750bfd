"""A tree that repeats its data starts from a sample of itself."""

import pytest

import ooc_solver as ooc
from ooc_solver.solver import sampled_start
from oracle import reference

SIZES = dict(stages=3, branches=5, operational=3, plants=4, suppliers=6, customers=10)


@pytest.fixture(autouse=True)
def any_size(monkeypatch):
    monkeypatch.setattr(sampled_start, "LEAST_COLUMNS", 0)


def test_only_a_small_sample_that_has_all_the_data_is_worth_solving():
    assert sampled_start.sample_size(ooc.generate_snd(**SIZES)) == 1
    assert sampled_start.sample_size(ooc.generate_snd(**SIZES, distinct=True)) == 0
    assert sampled_start.sample_size(ooc.generate_snd(**SIZES | {"branches": 2})) == 0


@pytest.mark.parametrize("fixtures", [[], ["streaming"]], ids=["in RAM", "streaming"])
def test_it_starts_from_the_sample_and_ends_at_the_optimum(capsys, tmp_path, request, fixtures):
    for name in fixtures:
        request.getfixturevalue(name)
    problem = ooc.generate_snd(**SIZES)
    result = ooc.solve(problem, verbose=True, out=tmp_path / "out")
    said = capsys.readouterr().err
    assert "Starting from a sample of 12 nodes" in said and "cold" not in said
    assert result.objective == pytest.approx(reference(problem)[1], rel=1e-6)


def test_a_sample_that_is_not_solved_leaves_a_cold_start(capsys, monkeypatch):
    monkeypatch.setattr(sampled_start, "MOST_ITERATIONS", 2)
    assert ooc.solve(ooc.generate_snd(**SIZES), verbose=True).status == "optimal"
    assert "sample" not in capsys.readouterr().err
