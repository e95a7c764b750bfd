"""A network's file as the problem of a command or a pipeline."""

import pytest

from networks import network
from ooc_solver.io.pypsa import reading
from ooc_storage import locate

pypsa = pytest.importorskip("pypsa")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::FutureWarning")]


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    """The file of an unsolved network, and that network as HiGHS solves it."""
    n, path = network({"calm": 0.3, "windy": 0.7}), tmp_path_factory.mktemp("network") / "network.nc"
    n.export_to_netcdf(path)
    n.optimize(solver_name="highs", io_api="direct", log_to_console=False)
    return path, n


def assert_is_solved(path, expected):
    found = pypsa.Network(path)
    assert found.objective == pytest.approx(expected.objective, rel=1e-6)
    assert found.generators.p_nom_opt.to_dict() == pytest.approx(
        expected.generators.p_nom_opt.to_dict(), abs=0.01, rel=1e-4
    )


def test_a_solve_is_resumed_in_another_process_and_writes_the_network(cli, python, solved, tmp_path):
    """PyPSA orders its constraints by hashes, which differ between processes."""
    (path, expected), out, target = solved, tmp_path / "result", tmp_path / "solved.nc"
    command = ["solve", path, "--out", out, "--network", target, "--json"]
    assert cli(*command, "--max-iterations", 3).code == 4 and not target.exists()
    done = python("-m", "ooc_solver", *command, "--resume")
    assert (done.code, done.json["resumed_from"]) == (0, 3) and "INFO" not in done.stderr
    assert_is_solved(target, expected)
    assert cli("verify", path, out).code == 0
    assert "already exists" in cli(*command, "--resume").stderr


def test_a_pipeline_reads_and_writes_networks_in_a_bucket(cli, bucket, solved, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "SMALL_MODEL", 1)
    locate(bucket).upload("network.nc", solved[0])
    text = f'[import]\ncore = "{bucket}/network.nc"\n[output]\nfolder = "{bucket}/out"\nnetworks = true\n'
    (config := tmp_path / "job.toml").write_text(text)
    assert cli("run", config).code == 0
    networks = locate(f"{bucket}/out/networks")
    networks.download(*networks.names(), tmp_path / "solved.nc")
    assert_is_solved(tmp_path / "solved.nc", solved[1])


def test_other_files_and_small_budgets_are_refused(cli, solved, hydro, tmp_path):
    import xarray

    (tmp_path / "text.nc").write_text("no network")
    (tmp_path / "cut.nc").write_bytes(solved[0].read_bytes()[:20000])
    xarray.Dataset({"wind": ("hour", [1.0])}).to_netcdf(tmp_path / "weather.nc")
    for name in ("text.nc", "cut.nc", "weather.nc", "absent.nc"):
        done = cli("solve", tmp_path / name)
        assert done.code == 2 and name in done.stderr
    assert "too small to load PyPSA" in cli("plan", solved[0], "--memory", "400MiB").stderr
    assert "needs a PROBLEM that is a PyPSA" in cli("solve", *hydro, "--network", tmp_path / "x.nc").stderr
