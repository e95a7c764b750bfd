"""The Python surface, and what starting up loads."""

import re

import pytest

import ooc_solver as ooc
from paths import REPOSITORY

LIST_MODULES = "print(*sys.modules, file=sys.stderr)"
RUN_COMMAND = f"import sys; from ooc_solver.cli import main; assert main() == 0; {LIST_MODULES}"


def test_importing_the_package_loads_no_library(python):
    modules = python("-c", f"import sys, ooc_solver; {LIST_MODULES}").stderr.split()
    assert "ooc_solver" in modules and not {"numpy", "click"} & set(modules)


@pytest.mark.slow
def test_help_and_info_load_neither_compiler_nor_scheduler(python, hydro, tmp_path):
    ooc.write_problem(ooc.read_smps(*hydro), tmp_path / "store")
    for arguments in (["--help"], ["solve", "--help"], ["info", *hydro], ["info", tmp_path / "store"]):
        done = python("-c", RUN_COMMAND, *arguments)
        assert done.code == 0 and not {"numba", "dask"} & set(done.stderr.split())


def test_help_loads_no_large_library(python):
    done = python("-c", RUN_COMMAND, "solve", "--help")
    assert done.code == 0 and not {"numpy", "pydantic"} & set(done.stderr.split())


def test_every_public_name_exists_and_is_documented():
    page = (REPOSITORY / "docs" / "reference" / "python.md").read_text()
    for name in ooc.__all__:
        assert callable(getattr(ooc, name)) and f"`{name}" in page
    assert not hasattr(ooc, "no_such_name")


def test_every_flag_is_documented():
    from ooc_solver.cli.program import command

    for each in [*command.commands.values(), *command.commands["generate"].commands.values()]:
        pages = ["cli.md", "portfolio.md"] if "portfolio" in each.name else ["cli.md"]
        page = "".join((REPOSITORY / "docs" / "reference" / name).read_text() for name in pages)
        flags = {flag for parameter in each.params for flag in parameter.opts if flag.startswith("--")}
        assert flags <= set(re.findall(r"--[a-z-]+", page))


def test_paths_serve_for_problems_and_results(hydro, tmp_path):
    result = ooc.solve(hydro, out=tmp_path / "result")
    assert ooc.verify(str(hydro[0]), tmp_path / "result").ok and ooc.verify(hydro, result).ok
    assert ooc.open_result(tmp_path / "result").root.values == result.root.values
    assert ooc.plan(hydro[0])["variables"] == ooc.info(ooc.read_smps(*hydro))["variables"] == 49
    with pytest.raises(ooc.RefusedError):
        ooc.solve(hydro, out=tmp_path / "result")


def test_other_things_are_refused(hydro):
    for call in (
        lambda: ooc.solve(None),
        lambda: ooc.info(hydro[:2]),
        lambda: ooc.verify(hydro, {"objective": 1.0}),
        lambda: ooc.verify(hydro, "result", tol=-1),
    ):
        with pytest.raises(ooc.InputError):
            call()


# brazil.py needs data, and has a test of its own.
EXAMPLES = sorted(path for path in REPOSITORY.glob("examples/*.py") if path.name != "brazil.py")


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.name)
@pytest.mark.slow
def test_the_examples_run(python, script):
    done = python(script)
    assert done.code == 0 and "optimal" in done.stdout, done.stderr
