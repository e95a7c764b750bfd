import json
import tracemalloc

import numpy as np
import pytest
import zarr

from ooc_solver.io.store import fingerprint, open_problem, write_problem
from ooc_solver.model.partition import partition
from ooc_solver.model.problem import Segment
from ooc_solver.model.solution import Values
from ooc_solver.results.result import Result
from ooc_solver.results.store import claim_result, open_result, result_bytes, write_result
from ooc_storage import DamageError, RefusedError
from trees import random_tree

SUMMARY = {"status": "optimal", "objective": 1.5, "iterations": np.int64(7), "note": {"a": [1, 2]}}


class Numbered:
    """Entry j of node n is n + j / 1024, negated for duals and doubled for reduced costs."""

    def __init__(self, problem):
        self.problem = problem

    def read(self, segment):
        node_class = self.problem.classes[segment.class_index]
        nodes = (
            self.problem.first_nodes[segment.class_index] + np.arange(segment.start, segment.stop)[:, None]
        )
        columns, rows = (
            nodes + np.arange(len(names)) / 1024 for names in (node_class.columns, node_class.rows)
        )
        return Values(columns, -rows, 2 * columns)


def save(path, problem, summary=SUMMARY, segments=None, **options):
    if segments is None:
        chunks = partition(problem, [1] * len(problem.classes), 5)
        segments = (segment for chunk in chunks for segment in chunk.segments)
    write_result(path, problem, Numbered(problem), segments, summary, **options)


def assert_holds(result, problem):
    for kind, node_class in enumerate(problem.classes):
        segment = Segment(kind, 0, node_class.count)
        np.testing.assert_equal(result.solution.read(segment), Numbered(problem).read(segment))


@pytest.mark.parametrize("seed", range(6))
def test_round_trip(tmp_path, seed):
    problem = random_tree(seed)
    save(tmp_path, problem)
    result = open_result(tmp_path)
    assert_holds(result, problem)
    assert result.fingerprint == fingerprint(problem)
    assert (result.status, result.objective, result.iterations, result.gap) == ("optimal", 1.5, 7, None)
    assert result.to_dict() == Result(SUMMARY, problem, Numbered(problem)).to_dict()
    assert result.to_dict()["note"] == {"a": [1, 2]}
    group = zarr.open(tmp_path, mode="r")
    for kind, node_class in enumerate(problem.classes):
        expected = Numbered(problem).read(Segment(kind, 0, node_class.count))
        np.testing.assert_equal([group[f"classes/{kind}/{name}"][:] for name in Values._fields], expected)
    assert sum(file.stat().st_size for file in tmp_path.rglob("*")) <= result_bytes(problem)


@pytest.fixture(params=["in memory", "saved"])
def result(request, tmp_path, levels):
    problem = levels([1, 2, 8], width=3, carried=1)
    probabilities = [np.ones(1), np.array([0.9, 0.1]), np.tile([0.5, 0.25, 0.25, 0], 2)]
    problem.probabilities = lambda segment: probabilities[segment.class_index][segment.start : segment.stop]
    if request.param == "in memory":
        return Result(SUMMARY, problem, Numbered(problem))
    save(tmp_path, problem)
    return open_result(tmp_path)


def test_nodes_know_their_place(result):
    root, leaf = result.root, result.node(8)
    assert (root.number, root.stage, root.parent, root.probability) == (0, 1, None, 1)
    assert (leaf.number, leaf.stage, leaf.parent, leaf.probability) == (8, 3, 2, 0.025)
    for number in (-1, 11):
        with pytest.raises(IndexError, match="0 to 10"):
            result.node(number)


def test_values_go_by_name_and_hide_what_is_carried(result):
    leaf = result.node(8)
    assert leaf.values == {"größe0": 8, "größe1": 8 + 1 / 1024}
    assert list(leaf.duals) == ["row0", "row1"] and len(result.root.duals) == 3
    assert (leaf.duals["row0"], leaf.reduced_costs["größe0"]) == (-8, 16)
    assert "größe2" not in leaf.values and leaf.values.get("größe2", 5) == 5
    assert repr(leaf.duals) == repr(dict(leaf.duals))
    with pytest.raises(KeyError, match=r"node 8 .* no row 'ROW_1'; the nearest name is 'row1'"):
        leaf.duals["ROW_1"]
    with pytest.raises(TypeError):
        leaf.values["größe0"] = 1


def test_weighted_duals_follow_the_path(result):
    assert result.node(8).weighted_duals["row0"] == -8 * 0.025
    assert result.node(8).weighted_reduced_costs["größe0"] == 16 * 0.025
    impossible = result.node(10)
    assert impossible.probability == 0 and impossible.weighted_duals["row0"] == -10 * 0.1


def test_a_summary_with_no_finite_objective_stays_strict_json(tmp_path, levels):
    save(tmp_path, levels([1]), {"objective": -np.inf, "gap": np.nan, "message": "NaN"})
    json.loads((tmp_path / "zarr.json").read_text(), parse_constant=pytest.fail)
    result = open_result(tmp_path)
    assert result.objective == -np.inf and np.isnan(result.gap) and result.message == "NaN"


def test_a_long_chain_takes_few_files(tmp_path, levels):
    problem = levels([1] * 2000 + [3])
    save(tmp_path, problem, segments=[Segment(k, 0, c.count) for k, c in enumerate(problem.classes)][::-1])
    result = open_result(tmp_path)
    assert_holds(result, problem)
    assert result.node(2002).stage == 2001 and len(list(tmp_path.rglob("*"))) < 40


@pytest.mark.slow
def test_interleaved_classes_share_one_allowance(tmp_path, levels):
    problem = levels([1] + [20] * 40, width=2000)  # 38 MB of values
    halves = [Segment(kind, start, start + 10) for start in (0, 10) for kind in range(1, 41)]
    save(tmp_path / "imports", levels([1]))
    tracemalloc.start()
    try:
        save(tmp_path / "r", problem, segments=[Segment(0, 0, 1), *halves])
        assert tracemalloc.get_traced_memory()[1] < 16 * 2**20
    finally:
        tracemalloc.stop()
    assert_holds(open_result(tmp_path / "r"), problem)


@pytest.mark.parametrize("leaves", [[], [(0, 1)], [(1, 2)], [(0, 2), (0, 2)], [(0, 3)]])
def test_segments_must_cover_the_tree_once(tmp_path, levels, leaves):
    with pytest.raises(ValueError, match="class"):
        save(tmp_path, levels([1, 2]), segments=[Segment(0, 0, 1), *(Segment(1, *ends) for ends in leaves)])
    with pytest.raises(RefusedError, match="unfinished result"):
        open_result(tmp_path)


def test_a_solve_holds_its_folder_and_keeps_its_checkpoint(tmp_path, levels):
    problem, checkpoint = levels([1, 2]), tmp_path / "checkpoint/state"
    with claim_result(tmp_path, overwrite=False, resume=False):
        checkpoint.parent.mkdir()
        checkpoint.write_text("kept")
        with pytest.raises(RefusedError, match="unfinished"):
            open_result(tmp_path)
        with pytest.raises(RefusedError, match="another run"):
            save(tmp_path, problem, overwrite=True)
        save(tmp_path, problem, {"status": "time_limit"}, locked=True)
    with pytest.raises(RefusedError, match="already holds"):
        save(tmp_path, problem)
    with claim_result(tmp_path, overwrite=False, resume=True):
        assert open_result(tmp_path).status == "time_limit"
        save(tmp_path, problem, locked=True)
    assert open_result(tmp_path).status == "optimal" and checkpoint.read_text() == "kept"


def test_problems_and_results_are_not_taken_for_each_other(tmp_path, levels):
    problem = levels([1])
    write_problem(problem, tmp_path / "p")
    save(tmp_path / "r", problem)
    with pytest.raises(RefusedError, match="not a result"):
        save(tmp_path / "p", problem, overwrite=True)
    with pytest.raises(RefusedError, match="not a result"):
        open_result(tmp_path / "p")
    with pytest.raises(RefusedError, match="not a problem store"):
        open_problem(tmp_path / "r")


def test_a_missing_chunk_of_values_is_damage(tmp_path, levels):
    save(tmp_path, levels([1, 2]))
    (tmp_path / "classes/1/primal/c.0.0").unlink()
    result = open_result(tmp_path)
    assert result.root.values["größe0"] == 0
    with pytest.raises(DamageError, match=r"classes/1/primal/c\.0\.0 .*missing"):
        result.node(1).values["größe0"]
