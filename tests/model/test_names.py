import hashlib
import json
import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import ooc_solver as ooc
from ooc_solver.io.store.content import fingerprint, named_fingerprint
from ooc_solver.model.families import Dimension, Family
from ooc_solver.model.names import Names
from ooc_solver.model.naming import NamePositions, NameSearch

HOURS, BUSES = Dimension.of("hour", np.arange(3)), Dimension.of("bus", np.array(["north", "süd"], object))
LISTED = ["soc[0,north]", "soc[1,süd]", "soc[2,north]", "total", "socket[north]", "socket[süd]"]


def families():
    mask = np.array([1, 0, 0, 1, 1, 0], bool)
    return [Family("soc", (HOURS, BUSES), 0, mask), Family("total", (), 3), Family("socket", (BUSES,), 4)]


@pytest.fixture(params=["families", "text", "pieces", "inserted"])
def names(request, monkeypatch):
    if request.param == "families":
        return Names.of_families(families())
    if request.param == "inserted":
        return Names.of([*LISTED[:3], LISTED[5]], families()[:1]).inserted(3, LISTED[3:5])
    if request.param == "pieces":
        monkeypatch.setattr("ooc_solver.model.names._PIECE_BYTES", 14)
    return Names.of(LISTED)


def test_every_way_of_reading_gives_the_same_names(names):
    assert pickle.loads(pickle.dumps(names)).to_list() == LISTED
    assert b"".join(names.text()) == names.encoded() == "\0".join(LISTED).encode()
    assert names.take([5, 0, 3, 5]) == [LISTED[at] for at in (5, 0, 3, 5)]
    assert list(names) == LISTED
    assert names.inserted(6, ["last"]).to_list() == [*LISTED, "last"]


@pytest.mark.parametrize(
    ("pattern", "found"),
    [
        ("soc", [0, 1, 2]),
        ("soc*", [0, 1, 2, 4, 5]),
        ("*süd]", [1, 5]),
        ("soc[1,süd]", [1]),
        ("total", [3]),
        ("soc[*,north]", [0, 2]),
        ("so", []),
        ("soc[1,north]", []),
    ],
)
def test_patterns_match_with_and_without_families(names, pattern, found):
    assert NameSearch(names, 6).matching(pattern).tolist() == found


def test_a_name_in_a_large_family_is_found_without_spelling_it(monkeypatch):
    arcs = Dimension("arc", {"from": np.array(["a", "a,b"], object), "to": np.array(["b", "c"], object)})
    mask = np.arange(2 * 60_000) % 3 > 0
    large = Family("x", (arcs, Dimension.of("hour", np.arange(60_000))), 0, mask)
    names = Names.of_families([large]).inserted(large.size, ["own", "carried"])
    listed, positions = names.to_list(), NamePositions(names, len(names) - 1)
    assert list(positions) == listed[:-1]
    assert "x[a,b,7]" in positions.candidates("x[a,b,6]")
    monkeypatch.delattr(Family, "names")
    chosen = [0, 5000, 39_999, 40_000, 79_999, 80_000]
    assert [positions.find(listed[at]) for at in chosen] == chosen
    assert {positions.find(name) for name in ("x[a,b,3]", "x[a,b]", "x[a,c,1]", "x", "carried", 1)} == {None}


def test_a_store_streams_the_names_of_a_large_class(tmp_path):
    count, long = 200_000, Dimension.of("bus", np.array([f"{'ü' * 100}{n}" for n in range(400)], object))
    problem = ooc.from_matrices(np.ones(count), np.ones((1, count)), row_lower=1)
    columns = Names.of_families([Family("x", (Dimension.of("hour", np.arange(500)), long), 0)])
    problem.classes = (replace(problem.classes[0], columns=columns),)
    ooc.write_problem(ooc.from_matrices([1.0], [[1.0]]), tmp_path / "loads the libraries")
    tracemalloc.start()
    ooc.write_problem(problem, tmp_path / "store")
    stored = ooc.open_problem(tmp_path / "store").classes[0].columns
    digest, peak = stored.digest(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert digest == columns.digest()
    assert stored[count - 1] == f"x[499,{'ü' * 100}399]"
    assert peak < 0.7 * 200 * count  # the text has over 200 bytes a name


def test_the_named_fingerprint_is_the_hash_of_a_json_text():
    problem = ooc.from_nodes([ooc.Node("a", cost=[1.0, 2.0]), ooc.Node("b", "a", cost=[1.0])])
    names = [[part.encoded().hex() for part in (c.columns, c.rows)] for c in problem.classes]
    text = json.dumps([fingerprint(problem), names])
    assert named_fingerprint(problem) == hashlib.sha256(text.encode()).hexdigest()
