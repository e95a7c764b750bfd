import re
from dataclasses import replace

import numpy as np
import pytest

from ooc_solver.io.store import open_problem, write_problem
from ooc_solver.model.classes import FIELDS, Field, Pattern
from ooc_solver.model.problem import Segment
from ooc_storage import DamageError, RefusedError


def read_everything(path):
    problem = open_problem(path)
    for kind, node_class in enumerate(problem.classes):
        segment = Segment(kind, 0, node_class.count)
        problem.parents(segment), problem.probabilities(segment)
        node_class.columns.to_list(), node_class.rows.to_list()
        for field in FIELDS:
            problem.vectors(segment, field)


@pytest.mark.parametrize("harm", ["delete", "cut", "flip"])
def test_harm_to_any_file_is_named(tmp_path, levels, harm):
    write_problem(levels([1, 2, 4]), tmp_path)
    inner_groups = {*tmp_path.glob("classes/zarr.json"), *tmp_path.glob("classes/*/zarr.json")}
    victims = {file for file in tmp_path.rglob("*") if file.is_file()} - inner_groups
    assert len(victims) == 21
    for file in victims:
        data = file.read_bytes()
        middle = data.index(b"crc32c") if file.name == "zarr.json" else len(data) // 2
        if harm == "delete":
            file.unlink()
        else:
            rest = bytes([data[middle] ^ 2]) + data[middle + 1 :] if harm == "flip" else b""
            file.write_bytes(data[:middle] + rest)
        with pytest.raises(DamageError, match=re.escape(str(file))):
            read_everything(tmp_path)
        file.write_bytes(data)
    read_everything(tmp_path)


def places(node):
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        yield (key,)
        if isinstance(node[key], dict | list):
            yield from ((key, *rest) for rest in places(node[key]))


@pytest.mark.slow
def test_wrong_attributes_are_damage_even_under_a_right_checksum(tmp_path, levels, editing):
    write_problem(levels([1, 2]), tmp_path)
    with editing(tmp_path) as attributes:
        alike = {*FIELDS} - {"cost", "W"}  # one field that varies and one that does not stand for all
        targets = [p for p in places(attributes) if p[:2] != ("classes", 0) and not alike & {*p[3:4]}]
    sound = (tmp_path / "zarr.json").read_bytes()
    for *above, key in targets:
        for value in (None, -7, 2**70, 1.5, [], {}):
            with editing(tmp_path) as node:
                for step in above:
                    node = node[step]
                node[key] = value
            with pytest.raises(DamageError if above else (DamageError, RefusedError)):
                read_everything(tmp_path)
            (tmp_path / "zarr.json").write_bytes(sound)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"W": Pattern(np.array([0, 2]), np.array([0, 1]))}, "out of range"),
        ({"T": Pattern(np.array([0, 1]), np.array([-1, 1]))}, "out of range"),
        ({"W": Pattern(np.array([1, 1]), np.array([0, 0]))}, "not sorted"),
        ({"W": Pattern(np.array([0]), np.array([0, 1]))}, "unequal"),
        ({"Q": Pattern(np.array([0, 0]), np.array([0, 1]))}, "above the diagonal"),
        ({"upper": Field(np.ones(3))}, "does not have 2 values"),
        ({"cost": Field(np.ones(2), np.array([0, 2]), 2)}, "out of range"),
        ({"cost": Field(np.ones(2), np.array([1, 0]), 2)}, "unsorted"),
        ({"cost": Field(np.ones(2), np.array([0, 1]), 1)}, "variant is out of range"),
        ({"parent": 1}, "parent out of range"),
        ({"carried": 3}, "carries"),
    ],
)
def test_a_class_that_kernels_would_overrun_is_damage(tmp_path, levels, change, cause):
    problem = levels([1, 2])
    root, leaf = problem.classes
    if isinstance(*change.values(), Field):
        change = {"fields": leaf.fields | change}
    problem.classes = root, replace(leaf, **change)
    write_problem(problem, tmp_path)
    with pytest.raises(DamageError, match=cause):
        read_everything(tmp_path)


@pytest.mark.parametrize(
    ("node", "parent", "cause"),
    [(0, -1, "range"), (59_996, 2, "range"), (40_000, 0, "sorted"), (29_997, 0, "sorted")],
)
def test_wrong_parents_are_damage(tmp_path, levels, node, parent, cause):
    problem = levels([1, 2, 59_997])  # two chunks; node 29,997 of the leaves starts the second
    parents = [np.zeros(1, int), np.zeros(2, int), np.ones(59_997, int)]
    parents[2][node] = parent
    problem.parents = lambda segment: parents[segment.class_index][segment.start : segment.stop]
    write_problem(problem, tmp_path)
    with pytest.raises(DamageError, match=f"parents/c.*{cause}"):
        read_everything(tmp_path)


def test_names_are_read_only_on_request(tmp_path, levels):
    write_problem(levels([1, 2]), tmp_path)
    (tmp_path / "names/c.0").unlink()
    columns = open_problem(tmp_path).classes[1].columns
    assert len(columns) == 2
    with pytest.raises(DamageError, match="missing"):
        columns.to_list()
