import os
import resource
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import zarr

from ooc_solver.errors import BudgetError
from ooc_solver.instances.rm import rm_problem
from ooc_solver.instances.snd import snd_problem
from ooc_solver.io.store import content, fingerprint, open_problem, store_bytes, write_problem
from ooc_solver.model.classes import FIELDS
from ooc_solver.model.partition import partition
from ooc_solver.model.problem import Segment
from ooc_storage import DiskFullError, Lock, RefusedError
from trees import hard_tree, random_tree

PROBLEMS = {
    "snd": lambda: snd_problem(3, 2, 3, 4, 5, 6),
    "snd-distinct": lambda: snd_problem(3, 2, 3, 4, 5, 6, quadratic=True, distinct=True),
    "rm": lambda: rm_problem(3, 3, 16, 4),
    **{f"random{seed}": lambda seed=seed: random_tree(seed, quadratic=seed % 2 == 0) for seed in range(4)},
    **{f"hard{seed}": lambda seed=seed: hard_tree(seed) for seed in range(3)},
}


def files(path):
    return [file for file in path.rglob("*") if file.is_file()]


def assert_same(stored, problem):
    assert (stored.name, stored.maximize) == (problem.name, problem.maximize)
    for kind, (ours, theirs) in enumerate(zip(stored.classes, problem.classes, strict=True)):
        for key in ("name", "parent", "count", "group", "carried"):
            assert getattr(ours, key) == getattr(theirs, key)
        assert ours.columns.to_list() == theirs.columns.to_list()
        assert ours.rows.to_list() == theirs.rows.to_list()
        for key in "WTQ":
            np.testing.assert_equal(vars(getattr(ours, key)), vars(getattr(theirs, key)))
        for segment in (Segment(kind, 0, ours.count), Segment(kind, ours.count // 2, ours.count)):
            np.testing.assert_array_equal(stored.parents(segment), problem.parents(segment))
            np.testing.assert_array_equal(stored.probabilities(segment), problem.probabilities(segment))
            for field in FIELDS:
                np.testing.assert_equal(stored.vectors(segment, field), problem.vectors(segment, field))


@pytest.mark.parametrize("name", PROBLEMS)
def test_round_trip(tmp_path, name):
    problem, reports = PROBLEMS[name](), []
    write_problem(problem, tmp_path / "p", progress=lambda *report: reports.append(report))
    stored = open_problem(tmp_path / "p")
    assert_same(stored, problem)
    assert fingerprint(stored) == fingerprint(problem)
    sizes = [1] * len(problem.classes)
    assert list(partition(stored, sizes, 4)) == list(partition(problem, sizes, 4))
    assert reports == sorted(reports) and reports[-1][0] == reports[-1][1]
    assert sum(file.stat().st_size for file in files(tmp_path)) <= store_bytes(problem)


def test_plain_zarr_reads_a_store(tmp_path, levels):
    write_problem(levels([1, 2, 4]), tmp_path)
    group = zarr.open(tmp_path, mode="r")
    arrays = {name: node[:] for name, node in group.members(max_depth=None) if isinstance(node, zarr.Array)}
    assert arrays["parents"].tolist() == [0, 0, 0, 0, 0, 1, 1]
    assert arrays["probabilities"].tolist() == [1] + [0.5] * 6
    assert arrays["classes/1/cost_table"].tolist() == [[0, 0.125], [1, 1.125]]
    entry = group.attrs["classes"][1]
    assert arrays["names"][slice(*entry["columns"]["names"])].tobytes().decode() == "größe0\0größe1"
    assert arrays["indices"][slice(*entry["patterns"]["T"]["rows"])].tolist() == [0, 1]
    assert arrays["values"][slice(*entry["fields"]["upper"]["base"])].tolist() == [1, 1]


def test_tiny_nodes_take_few_files_and_requests(tmp_path, levels, monkeypatch):
    problem = levels([1, 1000, 100_000, 100_000])
    monkeypatch.setattr(content, "_BLOCK_VALUES", 9973)
    write_problem(problem, tmp_path)
    monkeypatch.undo()
    stored = open_problem(tmp_path)
    assert fingerprint(stored) == fingerprint(problem)
    assert_same(stored, problem)
    assert [stored.first_child(2, parent) for parent in range(1001)] == list(range(0, 100_001, 100))
    assert all(stored.first_child(3, parent) == parent for parent in range(100_001))
    assert len(files(tmp_path)) < 60 and stored.traffic.requests < 60


def test_a_long_chain_takes_few_files_and_shares_its_patterns(tmp_path, levels):
    write_problem(levels([1] * 5000), tmp_path)
    stored = open_problem(tmp_path)
    assert len(stored.classes) == 5000 and len(files(tmp_path)) < 20
    assert len({id(node_class.W) for node_class in stored.classes}) == 1
    assert zarr.open(tmp_path / "indices", mode="r").shape == (2,)


def test_memory_does_not_follow_the_tree(tmp_path, levels):
    problem = levels([1, 8000], width=1000)  # a table of 64 MB
    write_problem(levels([1]), tmp_path / "imports")
    tracemalloc.start()
    try:
        write_problem(problem, tmp_path / "p")
        assert tracemalloc.get_traced_memory()[1] < 8 * 2**20
        stored = open_problem(tmp_path / "p")
        tracemalloc.reset_peak()
        for start in range(0, 8000, 10):
            stored.vectors(Segment(1, start, start + 10), "cost")
        assert tracemalloc.get_traced_memory()[1] < stored.resident_bytes < 23 * 2**20
    finally:
        tracemalloc.stop()


def test_the_fingerprint_follows_every_number_and_no_name(levels):
    def changed(**methods):
        problem = levels([1, 2, 4])
        vars(problem).update(methods)
        return fingerprint(problem)

    same = levels([1, 2, 4])
    root, *rest = same.classes
    fields = dict(root.fields, upper=root.fields["lower"])
    prints = [
        changed(),
        changed(maximize=True),
        changed(classes=(replace(root, fields=fields), *rest)),
        changed(parents=lambda segment: 0 * same.parents(segment)),
        changed(probabilities=lambda segment: np.nextafter(same.probabilities(segment), 1)),
        changed(variants=lambda *arguments: same.variants(*arguments)[::-1]),
        changed(table=lambda *arguments: -same.table(*arguments)),
    ]
    assert len(set(prints)) == len(prints)
    assert changed(name="other") == prints[0]


def test_a_fingerprint_needs_no_zarr():
    code = (
        "import sys, ooc_solver.results.store; from ooc_solver.io.store import fingerprint;"
        "from ooc_solver.instances.rm import rm_problem;"
        "fingerprint(rm_problem(2, 2, 16, 4)); assert not {'zarr', 'numcodecs'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_tree_too_large_is_refused_up_front(tmp_path, levels):
    with pytest.raises(BudgetError, match=r"11,111,111,111,111,111,111 nodes .* EiB") as caught:
        write_problem(levels([10**stage for stage in range(20)]), tmp_path / "p")
    assert caught.value.needed_bytes > 2**64 and not os.listdir(tmp_path)


def test_a_store_is_replaced_only_on_request(tmp_path, levels):
    write_problem(levels([1, 2]), tmp_path)
    with pytest.raises(RefusedError, match="already holds"):
        write_problem(levels([1]), tmp_path)
    write_problem(open_problem(tmp_path), tmp_path, overwrite=True)
    assert_same(open_problem(tmp_path), levels([1, 2]))
    write_problem(levels([1]), tmp_path, overwrite=True)
    assert_same(open_problem(tmp_path), levels([1]))
    assert not (tmp_path / "classes/1").exists()


@pytest.mark.parametrize("taken", ["folder", "file", "zarr"])
def test_what_is_not_a_store_is_never_replaced_or_opened(tmp_path, levels, taken):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/thesis.tex").write_text("mine")
    (tmp_path / "file").write_text("mine")
    zarr.open_group(tmp_path / "zarr", mode="w")
    before = {file: file.read_bytes() for file in files(tmp_path)}
    with pytest.raises(RefusedError):
        write_problem(levels([1]), tmp_path / taken, overwrite=True)
    with pytest.raises(RefusedError, match="not a problem store"):
        open_problem(tmp_path / taken)
    assert before == {file: file.read_bytes() for file in files(tmp_path)}


def test_an_interrupted_write_says_so_and_can_be_repeated(tmp_path, levels):
    def interrupt(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_problem(levels([1, 2, 4]), tmp_path, progress=interrupt)
    with pytest.raises(RefusedError, match=r"unfinished.*interrupted"):
        open_problem(tmp_path)
    write_problem(levels([1, 3]), tmp_path)
    assert_same(open_problem(tmp_path), levels([1, 3]))


def test_a_full_disk_spares_the_old_store(tmp_path, levels):
    write_problem(levels([1, 2]), tmp_path)
    before, limits = files(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(DiskFullError, match="cost_table"):
            write_problem(levels([1, 50_000]), tmp_path, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert sorted(files(tmp_path)) == sorted(before)
    assert_same(open_problem(tmp_path), levels([1, 2]))


def test_a_second_writer_is_refused(tmp_path, levels):
    with Lock(tmp_path), pytest.raises(RefusedError, match="another run"):
        write_problem(levels([1]), tmp_path)


def test_a_newer_format_is_neither_read_nor_replaced(tmp_path, levels):
    write_problem(levels([1]), tmp_path)
    zarr.open_group(tmp_path).attrs["version"] = 3
    with pytest.raises(RefusedError, match="version 3"):
        open_problem(tmp_path)
    with pytest.raises(RefusedError, match="version 3"):
        write_problem(levels([1]), tmp_path, overwrite=True)
