"""Large files are read many lines at a time and through scratch, and give what small ones give."""

import os
import pickle
import random
import re
import sys
import tracemalloc
import warnings

import numpy as np
import pytest

import ooc_solver as ooc
from ooc_solver.errors import BudgetError, InputError
from ooc_solver.io import text
from ooc_solver.io.loading import read_problem
from ooc_solver.io.smps import pieces, records, tables
from ooc_solver.io.smps.names import NameIndex
from ooc_solver.io.store import fingerprint
from ooc_solver.runtime import budget, spool
from ooc_solver.runtime.budget import Budget
from ooc_solver.sizes import MIB
from random_smps import RandomSmps
from smps_files import HYDRO, mutate, read, save, sparse_scenarios


def as_if_large(patch):
    patch.setattr(text, "_BLOCK", 120)
    patch.setattr(records, "SHORTEST_RUN", 1)
    patch.setattr(pieces, "PIECE_ENTRIES", 3)
    patch.setattr(tables, "_READ_VALUES", 4)
    patch.setattr(spool, "IN_MEMORY", 16)


def outcome(folder, texts, **options):
    """The model and the number of warnings, or None for a refusal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            problem = read(folder, *texts, **options)
        except InputError as error:
            assert re.search(r"model\.(cor|tim|sto), line \d+: ", str(error))
            return None
    names = [(c.columns.to_list(), c.rows.to_list()) for c in problem.classes]
    return fingerprint(problem), names, len(caught)


def both_ways(folder, texts, **options):
    expected = outcome(folder, texts, **options)
    with pytest.MonkeyPatch.context() as patch:
        as_if_large(patch)
        assert outcome(folder, texts, **options) == expected
    return expected


@pytest.mark.parametrize("style", ["laws", "scenarios"])
def test_runs_and_pieces_give_the_model_that_single_lines_give(tmp_path, style):
    for seed in range(25):
        texts = RandomSmps(seed, style, quadratic=seed % 3 == 0).files()
        assert both_ways(tmp_path, texts)


def test_a_sample_does_not_depend_on_the_pieces(tmp_path):
    assert both_ways(tmp_path, HYDRO, sample=5, seed=1)
    assert both_ways(tmp_path, demands(20, 10, "BLOCKS"), sample=5, seed=1)


def check_mutation(folder, seed):
    rng = random.Random(seed)
    style = rng.choice(["laws", "scenarios", "example"])
    texts = list(HYDRO) if style == "example" else RandomSmps(seed % 97, style, seed % 2).files()
    at = rng.choice([0, 2])
    texts[at] = mutate(rng, texts[at], " ".join(texts).split())
    return both_ways(folder, texts, normalize=True, relax=True) is not None


def test_a_mutated_file_is_judged_alike_both_ways(tmp_path):
    assert {check_mutation(tmp_path, seed) for seed in range(120)} == {True, False}


def test_names_are_found_as_a_dict_finds_them():
    rng, index = random.Random(0), NameIndex("row")
    names = list(dict.fromkeys("".join(rng.choices("aAbß1é", k=rng.randint(1, 7))) for _ in range(30_000)))
    known, unknown = names[:-500], names[-500:]
    index.extend(known[:5000])
    for name in known[5000:]:
        index.add(name)
    assert index.find(known + unknown).tolist() == [*range(len(known)), *[-1] * 500]
    assert [index.get(name, -1) for name in names] == [*range(len(known)), *[-1] * 500]
    assert index.select(np.arange(len(known))[::-1]).to_list() == known[::-1]


def test_inheritance_is_a_depth_first_order():
    rng = random.Random(0)
    parents = [0, *(rng.choice([0, i, i, i, rng.randint(0, i)]) for i in range(300))]
    lineages = [{0}]
    for own, parent in enumerate(parents[1:], 1):
        lineages.append(lineages[parent] | {own})
    found = tables.Inheritance(np.array(parents))
    assert sorted(found.first) == list(range(301))
    for own in range(301):
        heirs = (found.first[own] <= found.first) & (found.first < found.last[own])
        assert heirs.tolist() == [own in lineage for lineage in lineages]


def demands(count, width, section="SCENARIOS"):
    """Outcome s has the demand s + i in row i."""
    core = ["NAME", "ROWS", " N OBJ", *(f" G R{i}" for i in range(width)), "COLUMNS", " X OBJ 1"]
    core += [f" Y{i} OBJ 1 R{i} 1" for i in range(width)]
    stoch = ["STOCH", section]
    for s in range(count):
        stoch.append(f" SC S{s} ROOT {1 / count} B" if section == "SCENARIOS" else f" BL D B {1 / count}")
        stoch += [f" RHS R{i} {s + i}" for i in range(width)]
    return ["\n".join([*part, "ENDATA\n"]) for part in (core, ["PERIODS", " X OBJ A", " Y0 R0 B"], stoch)]


def traced(paths):
    """The problem, and the peak of reading it."""
    tracemalloc.start()
    try:
        return read_problem(paths), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("section", ["SCENARIOS", "BLOCKS"])
def test_memory_does_not_grow_with_the_values(tmp_path, monkeypatch, section):
    monkeypatch.setattr(text, "_BLOCK", 2**14)
    monkeypatch.setattr(pieces, "PIECE_ENTRIES", 2**12)
    read(tmp_path)  # so that imports are not counted
    _, small = traced(save(tmp_path, *demands(100, 200, section)))
    problem, large = traced(save(tmp_path, *demands(500, 200, section)))
    assert large - small < 2 * 400 * 200  # a value in memory would take 8 bytes
    rows = np.array([0, 1, 250, 499])
    assert (problem.table(1, "row_lower", rows) == rows[:, None] + np.arange(200)).all()


def test_a_sparse_file_is_not_expanded_on_disk(tmp_path, monkeypatch):
    expected = fingerprint(read(tmp_path, *sparse_scenarios(300)))
    as_if_large(monkeypatch)
    monkeypatch.delattr(tables.SpooledTable, "of")
    assert fingerprint(read(tmp_path, *sparse_scenarios(300))) == expected


@pytest.mark.skipif(sys.platform != "linux", reason="the open files are found in /proc")
def test_tables_go_to_scratch_unless_they_must_travel(tmp_path, monkeypatch):
    def files():
        paths = [f"/proc/self/fd/{number}" for number in os.listdir("/proc/self/fd")]
        return [path for path in map(os.path.realpath, paths) if path.startswith(f"{tmp_path}/scratch/")]

    as_if_large(monkeypatch)
    paths = save(tmp_path, *demands(20, 10))
    (tmp_path / "scratch").mkdir()
    held = read_problem(paths, budget=Budget(scratch=tmp_path / "scratch", may_spill=False))
    assert not files()
    spilled = read_problem(paths, budget=Budget(scratch=tmp_path / "scratch" / "to come"))
    assert len(files()) == 1
    assert fingerprint(pickle.loads(pickle.dumps(spilled))) == fingerprint(spilled) == fingerprint(held)


def flat(count):
    rows = "".join(f" G R{i}\n" for i in range(count))
    columns = "".join(f" X{i} OBJ 1 R{i} 2\n X{i} R{(i + 1) % count} 1\n" for i in range(count))
    limits = "".join(f" RHS R{i} 3\n" for i in range(count))
    return f"NAME\nROWS\n N OBJ\n{rows}COLUMNS\n{columns}RHS\n{limits}ENDATA\n"


def test_a_core_takes_no_more_than_is_claimed(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK", 2**14)
    read(tmp_path)
    (tmp_path / "flat.mps").write_text(flat(20_000))
    problem, peak = traced(tmp_path / "flat.mps")
    assert peak < problem.reading_bytes + 2 * MIB < 600 * 20_000


@pytest.mark.parametrize("form", ["mps", "scenarios", "store", "problem"])
def test_an_early_refusal_names_a_budget_that_does(tmp_path, monkeypatch, form):
    monkeypatch.setattr(budget, "ALWAYS_GRANTED", 10_000)
    source = tmp_path / "flat.mps"
    source.write_text(flat(2000))
    if form == "scenarios":
        source = save(tmp_path, *demands(300, 3))
    elif form == "store":
        ooc.write_problem(ooc.read_smps(source), source := tmp_path / "store")
    elif form == "problem":
        source = ooc.read_smps(source)
    for function in (ooc.solve, ooc.value, ooc.plan):
        with pytest.raises(
            BudgetError, match=f"too small to {'plan' if form == 'problem' else 'read'}"
        ) as error:
            function(source, memory=budget.LOADED)
    figure = re.findall(r"\d+MiB", str(error.value))[-1]
    least = ooc.plan(source, memory=figure)["minimum_memory_bytes"]
    assert least <= error.value.needed_bytes < 1.5 * least


def test_import_keeps_to_a_budget_and_names_one_that_does(python, tmp_path):
    (tmp_path / "flat.mps").write_text(flat(100))
    command = ["-m", "ooc_solver", "import", tmp_path / "flat.mps", tmp_path / "store", "--memory"]
    refused = python(*command, "50MiB")
    assert refused.code == 2
    assert not (tmp_path / "store").exists()
    assert python(*command, re.findall(r"\d+MiB", refused.stderr)[-1]).code == 0
