"""Each command's answer, in JSON and for people."""

import highspy
import pytest

import ooc_solver as ooc
from ooc_solver.io.store import fingerprint

OPTIMUM = 3752.5  # of the example; test_export confirms it with HiGHS
SIZES = {"nodes": 10, "scenarios": 6, "stages": 3, "variables": 49, "constraints": 20, "nonzeros": 68}
SOLVE_KEYS = {
    *("status", "objective", "dual_objective", "gap", "primal_residual", "dual_residual", "iterations"),
    "absolute_gap",
    *("resumed_from", "pcg_iterations", "method", "linking", "seconds", "peak_memory_bytes"),
    *("bytes_read", "bytes_written", "nodes", "variables", "constraints"),
}


@pytest.fixture(params=["three files", "list", "core", "store"])
def problem(request, hydro, cli, tmp_path):
    """The example in each form that a PROBLEM can take."""
    if request.param == "store":
        assert cli("import", *hydro, tmp_path / "hydro.zarr").code == 0
        return [tmp_path / "hydro.zarr"]
    return {"three files": hydro, "list": [hydro[0].with_suffix(".smps")], "core": hydro[:1]}[request.param]


@pytest.fixture
def doubtful(hydro, tmp_path):
    """The example with a group of probabilities that sums to 1.02."""
    stoch = tmp_path / "doubtful.sto"
    stoch.write_text(hydro[2].read_text().replace("SUMMER             0.4", "SUMMER             0.42"))
    return [*hydro[:2], stoch]


def test_info(cli, problem):
    assert cli("info", *problem, "--json").json == SIZES
    assert cli("info", *problem).stdout.split()[:4] == ["Nodes", "10", "Scenarios", "6"]


def test_plan(cli, problem):
    plan = cli("plan", *problem, "--memory", "1GB", "--json").json
    assert 0 < plan["projected_memory_bytes"] <= plan["memory_bytes"] == 10**9
    assert 0 < plan["minimum_memory_bytes"] <= plan["memory_bytes"]
    assert (plan["scratch_bytes"], plan["linking"]) == (0, "tree")
    assert "all in RAM" in cli("plan", *problem).stdout


def test_solve_then_verify(cli, problem, hydro, tmp_path):
    solved = cli("solve", *problem, "--tol", 1e-8, "--out", tmp_path / "result", "--json")
    assert (solved.code, solved.json["status"], solved.json["resumed_from"]) == (0, "optimal", None)
    assert solved.json.keys() >= SOLVE_KEYS
    assert solved.json["objective"] == pytest.approx(OPTIMUM, rel=1e-7)
    assert "dual objective" in solved.stderr
    for form in (problem, hydro):
        checked = cli("verify", *form, tmp_path / "result", "--json")
        assert (checked.code, checked.json["ok"]) == (0, True)
        assert checked.json["objective"] == pytest.approx(OPTIMUM, rel=1e-7)
        assert max(checked.json[key] for key in ("gap", "primal_residual", "dual_residual")) <= 1e-8


def test_export(cli, problem, tmp_path):
    assert cli("export", *problem, tmp_path / "flat.mps").code == 0
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / "flat.mps"))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(OPTIMUM)


def test_the_summary_shows_a_small_root(cli, hydro):
    lines = [line.split() for line in cli("solve", *hydro, "--tol", 1e-9).stdout.splitlines()]
    assert lines[0] == ["Status", "optimal"]
    assert ["Root", "values", "HYDRO1", "40"] in lines and ["STORE1", "100"] in lines


@pytest.mark.slow
def test_the_summary_of_a_streamed_solve(cli, tmp_path):
    store = tmp_path / "store"
    cli("generate", "inventory", store, "--stages", 3)
    least = cli("plan", store, "--json").json["minimum_memory_bytes"]
    dropped = cli("solve", store, "--memory", least)
    assert dropped.code == 0 and "--out saves all values" in dropped.stdout
    kept = cli("solve", store, "--memory", least, "--out", tmp_path / "result")
    assert kept.code == 0 and "Root values" in kept.stdout and "more" in kept.stdout


def test_verify_fails_a_result_at_a_tighter_tolerance(cli, hydro, tmp_path):
    cli("solve", *hydro, "--tol", 1e-2, "--out", tmp_path / "result")
    assert cli("verify", *hydro, tmp_path / "result").code == 0
    strict = cli("verify", *hydro, tmp_path / "result", "--tol", 1e-12)
    assert strict.code == 1 and "above 1e-12" in strict.stdout
    assert cli("verify", *hydro, tmp_path / "result", "--tol", 1e-12, "--json").json["ok"] is False


@pytest.mark.parametrize(
    ("flag", "limit", "status"),
    [("--max-iterations", 2, "iteration_limit"), ("--time-limit", 0, "time_limit")],
)
def test_a_limit_exits_with_4(cli, hydro, flag, limit, status):
    stopped = cli("solve", *hydro, flag, limit, "--json")
    assert (stopped.code, stopped.json["status"]) == (4, status)
    assert status in cli("solve", *hydro, flag, limit).stdout


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("snd", dict(operational=2, plants=3, suppliers=4, customers=5)),
        ("snd", dict(operational=2, plants=3, suppliers=4, customers=5, quadratic=True, distinct=True)),
        ("rm", dict(products=8, resources=3, tight=True)),
        ("inventory", dict(items=3, limits=2)),
    ],
)
def test_generate_writes_what_the_api_makes(cli, tmp_path, name, shape):
    shape = shape | dict(stages=3, branches=2, seed=7)
    flags = [f"--{key}" if value is True else f"--{key}={value}" for key, value in shape.items()]
    assert cli("generate", name, tmp_path / "store", *flags).code == 0
    assert ooc.open_problem(tmp_path / "store").fingerprint == fingerprint(
        getattr(ooc, f"generate_{name}")(**shape)
    )


@pytest.mark.parametrize(
    "command", [["import"], ["export"], ["solve", "--out"], ["generate", "inventory"]], ids=lambda c: c[0]
)
def test_nothing_is_overwritten_unasked(cli, hydro, tmp_path, command):
    arguments = [command[0], *([] if command[0] == "generate" else hydro), *command[1:], tmp_path / "target"]
    assert cli(*arguments).code == 0
    assert cli(*arguments).code == 2
    assert cli(*arguments, "--overwrite").code == 0


def test_a_warning_is_one_line_on_standard_error(cli, doubtful):
    answer = cli("info", *doubtful, "--json")
    assert answer.json == SIZES
    (line,) = answer.stderr.splitlines()
    assert line.startswith("warning: ") and "1.02" in line


def test_normalize_acts_alike_on_files_and_on_a_store(cli, doubtful, tmp_path):
    cli("import", *doubtful, tmp_path / "store")
    written = cli("solve", tmp_path / "store", "--json").json["objective"]
    from_files = cli("solve", *doubtful, "--normalize", "--json")
    from_store = cli("solve", tmp_path / "store", "--normalize", "--json", "--out", tmp_path / "result")
    assert "warning" not in from_files.stderr + from_store.stderr
    assert from_store.json["objective"] == pytest.approx(from_files.json["objective"], rel=1e-6)
    assert from_store.json["objective"] != pytest.approx(written, rel=1e-3)
    assert cli("verify", tmp_path / "store", tmp_path / "result", "--normalize").code == 0
    assert cli("verify", tmp_path / "store", tmp_path / "result").code == 2


def test_integer_columns_need_relax(cli, hydro, tmp_path):
    core = tmp_path / "integer.cor"
    core.write_text(hydro[0].read_text().replace(" UP BND       FUEL1", " UI BND       FUEL1"))
    refused = cli("solve", core, *hydro[1:])
    assert refused.code == 2 and "--relax" in refused.stderr
    relaxed = cli("solve", core, *hydro[1:], "--relax", "--json")
    assert relaxed.json["objective"] == pytest.approx(OPTIMUM, rel=1e-5)


def test_every_command_that_reads_a_problem_can_change_it(cli, hydro, tmp_path):
    (file := tmp_path / "changes.toml").write_text('costs."*" = { scale = 2 }')
    flags, wanted = ("--change", file), 2 * ooc.solve(hydro).objective
    done = cli("solve", *hydro, *flags, "--out", tmp_path / "result", "--json")
    assert done.json["objective"] == pytest.approx(wanted, rel=1e-5)
    assert cli("verify", *hydro, tmp_path / "result", *flags).code == cli("plan", *hydro, *flags).code == 0
    assert cli("verify", *hydro, tmp_path / "result").code == 2
    for command, name in (("import", "store"), ("export", "twice.mps")):
        assert cli(command, *hydro, tmp_path / name, *flags, *flags).code == 0
        assert ooc.solve(tmp_path / name).objective == pytest.approx(2 * wanted, rel=1e-5)
    assert cli("solve", *hydro, *flags, "--network", tmp_path / "n.nc").code == 2
