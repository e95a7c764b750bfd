"""Stores keep the indexes of variables and constraints."""

import pickle
import shutil
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest
import zarr

import ooc_solver as ooc
from ooc_solver.io.store.content import fingerprint
from ooc_solver.model.families import Dimension, Family
from ooc_solver.model.names import Names
from ooc_storage import DamageError

HOURS = pd.date_range("2030-01-01", periods=2, freq="h", name="hour")
INDEXES = [HOURS, [("a", 1), ("b", 2)], [1, 2.5], [True], [date(2030, 1, 1)], [("a",), 3], [""], [10**30]]


def described(problem):
    def dimension(own):
        return own.name, {name: (labels.dtype, labels.tolist()) for name, labels in own.levels.items()}

    lines = [names for own in problem.classes for names in (own.columns, own.rows)]
    families = [family for names in lines for family in names.families]
    return [(f.name, f.start, f.elements().tolist(), [*map(dimension, f.dimensions)]) for f in families]


def built(**options):
    """The last stage uses the first, so the one between carries columns."""
    model = ooc.Model()
    first = model.stage()
    size = first.variable("size", HOURS, cost=1)
    for number, index in enumerate(INDEXES):
        first.variable(f"x{number}", index, cost=1)
    model.stage().variable("idle", HOURS, cost=1)
    last = model.stage()
    last.constraint("demand", size + last.variable("bought", HOURS, cost=3) >= last.random("load"))
    last.outcomes({"load": [1, 2]}, [0.5, 0.5 + bool(options)])
    return model.build(**options)


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    ooc.write_problem(built(), folder / "problem")
    risk = {"measure": "ecvar", "gamma": 0.5, "beta": 0.5}
    return folder, ooc.solve(ooc.open_problem(folder / "problem"), risk=risk, out=folder / "result")


def test_families_last_through_stores_risk_and_pickles(stores):
    (folder, result), problem = stores, built()
    stored, saved = ooc.open_problem(folder / "problem"), ooc.open_result(folder / "result")
    assert len(described(problem)) == 12 and problem.classes[1].carried
    for other in (
        stored,
        saved.tree,
        result.tree,
        built(normalize=True),
        pickle.loads(pickle.dumps(problem)),
    ):
        assert described(other) == described(problem)
    assert described(pickle.loads(pickle.dumps(result.tree))) == described(problem)
    for names in (saved.tree.classes[k].columns for k in range(3)):
        assert names.take(np.arange(len(names))) == names.to_list()
    np.testing.assert_array_equal(saved.array("size").hour.values, HOURS.to_numpy())
    assert ooc.verify(problem, saved).ok
    assert len(zarr.open(folder / "problem", mode="r").attrs["families"]["dimensions"]) == len(INDEXES)


def test_a_mask_is_kept_and_leaves_the_fingerprint_alone(tmp_path, levels):
    problem, mask = levels([1], width=4), np.arange(9) % 2 == 1
    before, index = fingerprint(problem), Dimension.of("i", np.array(["a", "ß", "c"], object))
    columns = Names.of_families([Family("x", (index, index), 0, mask)])
    problem.classes = (replace(problem.classes[0], columns=columns),)
    ooc.write_problem(problem, tmp_path)
    stored = ooc.open_problem(tmp_path)
    assert (described(stored), stored.fingerprint) == (described(problem), before)


def first_family(attributes):
    return attributes["families"]["lists"][0]["members"][0]


def first_level(attributes):
    return attributes["families"]["dimensions"][0]["levels"][0]


@pytest.mark.parametrize(
    ("find", "change"),
    [
        (first_family, {"start": 1}),
        (first_family, {"dimensions": [99]}),
        (first_family, {"dimensions": [0] * 30}),
        (first_family, {"mask": [0, 2]}),
        (first_family, {"name": 3}),
        (first_level, {"type": "O"}),
        (first_level, {"type": "text"}),
        (first_level, {"labels": [0, 7]}),
        (first_level, {"labels": [0, 10**9]}),
        (lambda attributes: attributes["families"]["dimensions"][0], {"levels": []}),
        (lambda attributes: attributes["classes"][0]["columns"], {"families": 99}),
        (lambda attributes: attributes, {"families": []}),
    ],
)
def test_a_wrong_record_is_damage(stores, tmp_path, editing, find, change):
    path = shutil.copytree(stores[0] / "problem", tmp_path / "problem")
    with editing(path) as attributes:
        find(attributes).update(change)
    with pytest.raises(DamageError, match=r"zarr\.json"):
        described(ooc.open_problem(path))


@pytest.mark.parametrize("is_released", [False, True])
def test_verify_finds_indexes_that_are_not_the_problems(stores, tmp_path, editing, is_released):
    problem, path = (shutil.copytree(stores[0] / name, tmp_path / name) for name in ("problem", "result"))
    with editing(problem) as attributes:
        for entry in attributes["classes"] if is_released else ():
            entry["columns"].pop("families")
    assert ooc.verify(ooc.open_problem(problem), ooc.open_result(path)).ok
    with editing(path) as attributes:
        first_family(attributes)["name"] = "other"
    assert "saved indexes" in str(ooc.verify(ooc.open_problem(problem), ooc.open_result(path)).to_dict())
