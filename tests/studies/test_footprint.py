"""A footprint study measures fresh processes, and writes what it measured."""

import csv
import json
import sys

import pytest

import ooc_solver as ooc
from ooc_solver.sizes import MIB
from oracle import reference


@pytest.mark.slow
def test_a_study_over_a_grid(cli, tmp_path):
    problem, out = ooc.generate_rm(3, 2, products=20, resources=4), tmp_path / "study"
    ooc.write_problem(problem, tmp_path / "store")
    flags = "--memory", "64MiB,1GiB", "--codec", "zstd", "--linking", "tree,pcg", "--chunk-size", "1MiB"
    done = cli("footprint", tmp_path / "store", *flags, "--out", out, "--json")
    runs = done.json["runs"]
    assert done.code == 0 and [run["status"] for run in runs] == ["refused", "optimal"] * 2
    assert [run["linking"] for run in runs[1::2]] == ["tree", "pcg"]
    for run in runs[1::2]:
        assert run["objective"] == pytest.approx(reference(problem)[1], rel=1e-5)
        assert 100 * MIB < max(size for _, size in run["course"]) <= run["projected_memory_bytes"]
    assert json.loads((out / "footprint.json").read_text()) == {"runs": runs}
    rows = list(csv.DictReader((out / "footprint.csv").read_text().splitlines()))
    assert int(rows[1]["peak_memory_bytes"]) == runs[1]["peak_memory_bytes"]
    assert (out / "footprint.png").read_bytes().startswith(b"\x89PNG")
    assert (out / "footprint.html").read_text().count("<img") == 6
    assert cli("footprint", tmp_path / "store", "--out", out).code == 2


@pytest.mark.skipif(sys.platform != "linux", reason="other systems count resident memory otherwise")
@pytest.mark.slow
def test_a_streaming_peak_is_close_under_its_projection():
    problem = ooc.generate_snd(3, 3, operational=12, plants=20, suppliers=300, customers=600)
    budget = ooc.plan(problem)["minimum_memory_bytes"] + 32 * MIB
    (run,) = ooc.footprint(problem, memory=budget, max_iterations=3)
    assert run["scratch_bytes"] > 0 and run["bytes_written"] > 0
    assert 0.7 <= run["peak_memory_bytes"] / run["projected_memory_bytes"] <= 1


@pytest.mark.parametrize(
    "flags", [("--codec", "rar"), ("--linking", "x"), ("--memory", "x"), ("--chunk-size", "1")]
)
def test_a_wrong_list_is_refused_before_any_solve(cli, hydro, tmp_path, flags):
    assert cli("footprint", *hydro, *flags, "--out", tmp_path / "study").code == 2
    assert not (tmp_path / "study").exists()


@pytest.mark.parametrize("codec", ["lz4", "zstd"])
def test_a_codec_changes_the_size_and_nothing_else(cli, tmp_path, codec):
    model = ooc.Model()
    model.stage()
    stage = model.stage()
    stage.variable("x", 50, cost=stage.random("cost", 50))
    stage.outcomes({"cost": [[n % 7] * 50 for n in range(2000)]})
    model.build(tmp_path / "plain")
    assert cli("import", tmp_path / "plain", tmp_path / "packed", "--codec", codec).code == 0
    sizes = [
        sum(file.stat().st_size for file in (tmp_path / name).rglob("*")) for name in ("plain", "packed")
    ]
    assert sizes[1] < sizes[0] / 2
    assert ooc.verify(tmp_path / "plain", ooc.solve(tmp_path / "packed")).ok
