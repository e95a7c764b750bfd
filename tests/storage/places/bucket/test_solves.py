"""Problems, results and checkpoints in a bucket."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import zarr

import ooc_solver as ooc
from cases.support import least_memory, network, newsvendor_nodes, proven
from ooc_solver.model.nodes import from_nodes
from ooc_solver.runtime.plan import Planner
from ooc_solver.solver import checkpoint
from ooc_storage import Folder, locate
from oracle import reference

pytestmark = pytest.mark.filterwarnings("ignore:.* is claimed")

SHAPE = dict(stages=3, branches=2, operational=3, plants=4, suppliers=8, customers=12)
FLAGS = [word for name, value in SHAPE.items() for word in (f"--{name}", value)]
# Commits at every iteration, and waits to be killed at the fourth.
DOOMED = """
import sys, time, ooc_solver as ooc
from ooc_solver.solver.checkpoint import Checkpoints
Checkpoints.is_due = lambda *_: True
def wait(event):
    if event["event"] == "iteration" and event["iteration"] == 4:
        print(flush=True), time.sleep(600)
problem, out, scratch = sys.argv[1:]
ooc.solve(problem, out=out, scratch=scratch, tol=1e-8, threads=1, callback=wait)
"""


def keys(url):
    return sorted(name for name, _ in locate(url).files())


@pytest.fixture
def on_disk(monkeypatch):
    """No vector stays in RAM."""
    usual = Planner._filled

    def filled(self, needs, layout, _):
        return usual(self, needs, layout, sum(layout.components.values()))

    monkeypatch.setattr(Planner, "_filled", filled)


@pytest.mark.slow
def test_generate_solve_kill_resume_verify_and_read(bucket, cli, tmp_path):
    store, out, disk = f"{bucket}/snd.zarr", f"{bucket}/result.zarr", tmp_path / "disk"
    local = ooc.solve(ooc.generate_snd(**SHAPE), tol=1e-8, threads=1)
    assert cli("generate", "snd", store, *FLAGS).code == 0
    disk.mkdir()
    command = [sys.executable, "-c", DOOMED, store, out, disk]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | {"TMPDIR": str(disk)}) as doomed:
        try:
            assert doomed.stdout.readline()
            second = cli("solve", store, "--out", out, "--resume")
        finally:
            doomed.kill()
    assert second.code == 2 and "another run is writing" in second.stderr
    shutil.rmtree(disk)
    assert "unfinished" in cli("verify", store, out).stderr

    answer = cli("solve", store, "--out", out, "--scratch", disk, "--tol", 1e-8, "--resume", "--json").json
    assert (answer["status"], answer["resumed_from"], answer["iterations"]) == (
        "optimal",
        4,
        local.iterations,
    )
    assert answer["objective"] == pytest.approx(local.objective, rel=1e-12)
    assert answer["objective"] == pytest.approx(reference(ooc.generate_snd(**SHAPE))[1], rel=1e-7)
    assert cli("verify", store, out, "--json").json["ok"]
    stored = ooc.open_result(out)
    for number in (0, local.nodes - 1):
        assert dict(stored.node(number).values) == pytest.approx(dict(local.node(number).values), abs=1e-6)
    assert not [key for key in keys(out) if key.startswith((".", "checkpoint"))] and not os.listdir(disk)


def test_a_copy_of_the_objects_is_a_store_and_plain_zarr(bucket, tmp_path):
    result = ooc.solve(network(), out=bucket)
    for key in keys(bucket):
        (tmp_path / key).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / key).write_bytes(locate(bucket).read(key))
    assert ooc.verify(network(), tmp_path).ok
    np.testing.assert_array_equal(
        zarr.open(tmp_path)["classes/0/primal"][0], list(result.root.values.values())
    )


@pytest.mark.slow
def test_failed_requests_change_nothing(bucket, s3_server, monkeypatch):
    monkeypatch.setattr(checkpoint.Checkpoints, "is_due", lambda self, _: not self._committed)
    monkeypatch.setenv("OOC_LEASE_SECONDS", "30")
    local = ooc.solve(network(), threads=1)
    s3_server.behave(failures=0.1)
    ooc.write_problem(network(), f"{bucket}/problem")
    assert ooc.solve(f"{bucket}/problem", threads=1, out=f"{bucket}/result").objective == local.objective
    assert ooc.verify(f"{bucket}/problem", f"{bucket}/result").ok
    assert s3_server.behave()["failed"] >= 20


@pytest.mark.parametrize("has_room", [True, False])
def test_a_problem_is_cached_if_there_is_room(bucket, s3_server, monkeypatch, tmp_path, has_room):
    ooc.write_problem(network(), bucket)
    problem, notes, requests = ooc.open_problem(bucket), [], []
    if not has_room:
        monkeypatch.setattr(Folder, "free_bytes", lambda _: 1000)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))

    def listen(event):
        notes.append(event.get("text", ""))
        if event.get("text", "").startswith(("Cached", "Streaming")) or event["event"] == "result":
            requests.append(s3_server.behave()["GET"])

    assert (
        ooc.solve(problem, threads=1, callback=listen).objective == ooc.solve(network(), threads=1).objective
    )
    assert notes[0].startswith("Cached" if has_room else "Streaming")
    assert (requests[1] == 0) == has_room and not os.listdir(tmp_path)


def test_scratch_can_be_in_a_bucket(bucket, on_disk):
    problem = network(branches=1, operational=2)
    stopped = ooc.solve(problem, scratch=bucket, max_iterations=2, threads=1, tol=1e-2)
    assert stopped.bytes_written and "ooc-solver-checkpoint/checkpoint.json" in keys(bucket)
    resumed = ooc.solve(problem, scratch=bucket, resume=True, threads=1, tol=1e-2)
    assert resumed.resumed_from == 2 and not keys(bucket)
    assert resumed.objective == pytest.approx(ooc.solve(problem, tol=1e-2).objective, rel=1e-10)


def test_a_stopped_result_is_replaced_by_the_finished_one(bucket, on_disk):
    assert ooc.solve(network(), out=bucket, max_iterations=3).status == "iteration_limit"
    stopped = ooc.open_result(bucket)
    assert ooc.solve(network(), out=bucket, resume=True).resumed_from == 3
    assert ooc.open_result(bucket).status == "optimal" and ooc.verify(network(), bucket).ok
    with pytest.raises(ooc.StorageError, match="replaced"):
        dict(stopped.root.values)


def test_a_certificate_goes_to_the_bucket(bucket):
    root, first, second = newsvendor_nodes([0.5, 0.5], [10, 20])
    problem = from_nodes([root, first, replace(second, lower=[30.0])])
    proven(problem, "infeasible", out=bucket)
    assert ooc.verify(problem, bucket).ok


def test_the_plan_counts_the_transfers(bucket):
    ooc.write_problem(network(), bucket)
    assert least_memory(bucket) >= least_memory(network()) + ooc.plan(bucket)["components"]["transfers"] > 0


def test_import_and_export(bucket, cli, hydro, tmp_path):
    assert cli("import", *hydro, f"{bucket}/a store é").code == 0
    assert cli("info", f"{bucket}/a store é/", "--json").json == ooc.info(hydro)
    assert [cli("export", f"{bucket}/a store é", f"{bucket}/é.mps").code for _ in range(2)] == [0, 2]
    cli("export", *hydro, tmp_path / "local.mps")
    assert locate(bucket).read("é.mps") == (tmp_path / "local.mps").read_bytes()
    assert "local disk" in cli("info", *[f"{bucket}/a"] * 3).stderr


def test_keys_reach_no_log_and_no_store(bucket, s3_server, cli, hydro, tmp_path):
    events = tmp_path / "events.jsonl"
    done = cli("solve", *hydro, "--out", bucket, "--max-iterations", 2, "--events", events)
    texts = [done.stderr, *(locate(bucket).read(key).decode("latin-1") for key in keys(bucket))]
    s3_server.behave(denies=True)
    denied = cli("solve", *hydro, "--out", bucket, "--resume", "--json", "--events", events)
    assert denied.code == 1 and "access was denied" in denied.stderr
    assert json.loads(events.read_text().splitlines()[-1])["event"] == "error"
    quoted = cli("info", "s3://dummy-key-id:dummy/secret@trees/a")
    assert quoted.code == 2 and "environment" in quoted.stderr
    texts += [denied.stdout, denied.stderr, quoted.stderr, events.read_text()]
    assert not [text for text in texts if "dummy" in text]
