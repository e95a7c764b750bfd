import json
import math
import shlex
import signal
import subprocess
import sys
from importlib.util import find_spec

import pytest

import benchmark
import ooc_solver as ooc
from ooc_solver.instances.snd import snd_problem
from ooc_solver.io.mps import write_mps
from ooc_solver.sizes import MIB, parse_bytes
from oracle import reference
from paths import REPOSITORY
from trees import random_tree

SMPS = REPOSITORY.parent / "shared" / "smps"

# Older releases report the status of IPX as unknown unless crossover follows.
needs_peers_highs = pytest.mark.skipif(
    not find_spec("highspy_extras"), reason="the peers need the HiGHS of the extra `peers`"
)


def peer(*arguments):
    command = [sys.executable, REPOSITORY / "scripts" / "peers.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("name", "quadratic"),
    [
        pytest.param("ipx", False, marks=needs_peers_highs),
        ("simplex", False),
        ("hipo", True),
        ("piqp", True),
        ("clarabel", True),
    ],
)
def test_each_peer_finds_the_optimum(name, quadratic, tmp_path):
    problem = random_tree(1, quadratic=quadratic, maximize=True)
    write_mps(problem, tmp_path / "model.mps")
    finished = peer(tmp_path / "model.mps", name, "--tol", "1e-8")
    if "HiPO needs" in finished.stderr:
        pytest.skip("HiPO needs highspy and highspy-extras of one version")
    report = json.loads(finished.stdout)
    assert report["status"] == "optimal" and report["iterations"] > 0
    assert report["objective"] == pytest.approx(reference(problem)[1], rel=1e-6)


def test_a_peer_that_cannot_or_may_not_finish_gives_no_optimum(tmp_path):
    write_mps(snd_problem(2, 2, 2, 5, 20, 20, quadratic=True), tmp_path / "model.mps")
    assert json.loads(peer(tmp_path / "model.mps", "ipx").stdout)["status"] == "unsupported"
    assert peer(tmp_path / "model.mps", "piqp", "--time-limit", "1e-6").returncode == -signal.SIGALRM
    assert "cannot read" in peer(tmp_path / "absent.mps", "ipx").stderr


@pytest.mark.parametrize("path", sorted((REPOSITORY / "configs").glob("*.toml")), ids=lambda path: path.stem)
def test_each_config_describes_an_instance(path):
    if "[import]" in path.read_text() and not SMPS.is_dir():
        pytest.skip("the public SMPS files are not beside the repository")
    config = benchmark.load(path, SMPS)
    assert parse_bytes(config["solve"]["memory"]) >= 512 * MIB
    if "generate" in config:
        parameters = dict(config["generate"])
        problem = getattr(ooc, f"generate_{parameters.pop('model')}")(**parameters)
        branches = parameters.get("outcomes") or [parameters["branches"]] * parameters["stages"]
        assert problem.classes[-1].count >= math.prod(branches[:-1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[generate", "Expected"),
        ("[solve]", "expected a [generate] or an [import]"),
        ("[generate]\nstages = 2", "needs model"),
        ("[import]\ncore = 'a.cor'", "name the folder with --smps"),
    ],
)
def test_a_bad_config_is_refused(text, message, tmp_path, capsys):
    (tmp_path / "bad.toml").write_text(text)
    assert benchmark.main([str(tmp_path / "bad.toml")]) == 2
    assert message in capsys.readouterr().err


def test_tables_become_arguments():
    config = {"generate": {"model": "snd", "stages": 2, "quadratic": True, "distinct": False, "a_b": 0}}
    assert benchmark.making(config, "s") == [
        "generate",
        "snd",
        "s",
        "--stages",
        "2",
        "--quadratic",
        "--a-b",
        "0",
    ]


def test_a_process_is_measured_and_capped():
    def run(code, seconds=60, memory=2**40):
        return benchmark.run([sys.executable, "-c", code], seconds, memory)

    done = run("block = b'x' * 2**27; print('{\"a\": 1}'); exit(3)")
    assert (done.code, done.cap, done.report()) == (3, None, {"a": 1}) and done.peak_bytes > 2**27
    assert run("import time; time.sleep(60)", seconds=0.1).cap == "time_limit"
    assert run("import time; block = b'x' * 2**27; time.sleep(60)", memory=2**26).cap == "memory_limit"


def rows(*peers):
    ours = benchmark.Row("i", "ooc-solver", 1e-6, "optimal", 2.0, 1, 100.0)
    found = [
        ours,
        *(benchmark.Row("i", "p", 1e-6, status, seconds, 1, value) for status, seconds, value in peers),
    ]
    benchmark.check_objectives(found)
    return found


def test_the_speed_up_is_against_the_fastest_peer_and_a_cap_gives_a_bound():
    solved, capped, failed = ("optimal", 8, 100.0001), ("time_limit", 60, None), ("memory_limit", 1, None)
    assert benchmark.speed_up(rows(capped, solved, failed)) == "4.00x"
    assert benchmark.speed_up(rows(capped, failed)) == "> 30.00x"
    assert benchmark.speed_up(rows(failed)) == ""


def test_objectives_must_agree():
    found = rows(("optimal", 8, 100.0001), ("optimal", 1, 100.1), ("infeasible", 1, None))
    assert [row.sound for row in found] == [True, True, False, False]
    assert "DISAGREES by 9.9e-04" in list(benchmark.markdown(found))[2]


STAND_IN = """
import json, sys
verb, *words = sys.argv[1:]
if verb == "export":
    open(words[1], "w").write("NAME\\nROWS\\n N c\\n G r\\nCOLUMNS\\n x c 2 r 1\\nRHS\\n b r 3\\nENDATA\\n")
print(json.dumps({"status": "optimal", "objective": OBJECTIVE, "iterations": 1, "ok": True}))
"""


@pytest.mark.parametrize(("objective", "code"), [(6, 0), (7, 1)])
def test_a_benchmark_reports_checks_and_cleans_up(objective, code, tmp_path, capsys):
    script, config, log = tmp_path / "stand_in.py", tmp_path / "tiny.toml", tmp_path / "runs.jsonl"
    script.write_text(STAND_IN.replace("OBJECTIVE", str(objective)))
    config.write_text("[generate]\nmodel = 'rm'")
    command = shlex.join([sys.executable, str(script)])
    arguments = [
        config,
        "--command",
        command,
        "--peers",
        "ipx",
        "--verify",
        "--work",
        tmp_path,
        "--jsonl",
        log,
    ]
    assert benchmark.main(list(map(str, arguments))) == code
    ours, theirs = map(json.loads, log.read_text().splitlines())
    assert (ours["note"], theirs["objective"], theirs["sound"]) == ("verified", 6, code == 0)
    assert "| tiny | ipx | optimal | 6 |" in capsys.readouterr().out
    assert set(tmp_path.iterdir()) == {script, config, log}


@needs_peers_highs
@pytest.mark.slow
def test_peers_race_on_the_model_and_on_the_presolved_one(tmp_path):
    config, log = tmp_path / "rm.toml", tmp_path / "runs.jsonl"
    config.write_text("[generate]\nmodel = 'rm'\nstages = 3\nbranches = 2\nproducts = 40\nresources = 5")
    command = shlex.join([sys.executable, "-m", "ooc_solver"])
    options = ["--peers", "ipx", "--presolved", "--race", "--command", command, "--work", tmp_path]
    assert benchmark.main(list(map(str, [config, *options, "--jsonl", log]))) == 0
    ours, *theirs = map(json.loads, log.read_text().splitlines())
    assert [row["is_presolved"] for row in theirs] == [False, True] and ours["bytes_moved"] > 0
    assert 0 < ours["rough_seconds"] < ours["seconds"]
    assert [row["objective"] for row in theirs] == pytest.approx([ours["objective"]] * 2, rel=1e-5)
