"""A quick sample of the standard flat LPs and QPs. `scripts/standard_sets.py` solves them all."""

import pytest

import ooc_solver as ooc
import standard_sets
from paths import SHARED

FOLDER = SHARED / "flat"
if not (FOLDER / "optima.csv").is_file():
    pytest.skip("the standard LPs and QPs are not beside the repository", allow_module_level=True)
INSTANCES = {instance.name: instance for instance in standard_sets.instances(FOLDER)}
SAMPLE = (
    *("adlittle", "bore3d", "capri", "e226", "forplan", "greenbea", "sierra"),
    *("galenet", "klein1", "qual", "woodinfe"),
    *("CVXQP3_S", "DUALC1", "GOULDQP3", "HS21", "QETAMACR", "QGROW7", "QPCBLEND", "QSIERRA", "STADAT1"),
    *("LISWET7", "VALUES", "YAO"),
)


@pytest.mark.filterwarnings("ignore::ooc_solver.ModelWarning")
@pytest.mark.parametrize("name", SAMPLE)
def test_known_outcome(name):
    instance = INSTANCES[name]
    problem = standard_sets.read_problem(instance.path)
    result = ooc.solve(problem, tol=1e-8, threads=1)
    assert result.status == instance.status, result.message
    assert ooc.verify(problem, result).ok
    if instance.objective is not None:
        assert abs(result.objective - instance.objective) <= 1e-6 * (1 + abs(instance.objective))


@pytest.mark.parametrize(("optimum", "code", "counts"), [(-99.96, 0, "1 | 0 | 0"), (-99.9, 1, "0 | 1 | 0")])
def test_the_script_fails_on_a_wrong_objective(tmp_path, capsys, optimum, code, counts):
    (tmp_path / "optima.csv").write_text(
        f"file,status,objective\n{INSTANCES['HS21'].path},optimal,{optimum}\n"
    )
    assert standard_sets.main([str(tmp_path), "--solvers", "ours", "clarabel", "ipx"]) == code
    output = capsys.readouterr().out
    assert f"| ours | {counts} |" in output and f"| clarabel | {counts} |" in output and "ipx" not in output
    assert ("ours on maros_meszaros/HS21: wrong" in output) == bool(code)


@pytest.mark.slow
def test_the_script_solves_lps(capsys):
    assert standard_sets.main([str(FOLDER), "--only", "sc50b", "galenet", "--solvers", "ours", "ipx"]) == 0
    assert capsys.readouterr().out.count("| 1 | 0 | 0 |") == 4
