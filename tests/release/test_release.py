"""What release 0.1.0 offered is still there. Additions pass; removals and changed defaults fail."""

import tomllib
from pathlib import Path

from paths import REPOSITORY

HERE = Path(__file__).parent


def test_the_surface_of_the_release_is_kept(python):
    done = python(HERE / "surface.py")
    assert done.code == 0, done.stderr
    present = tomllib.loads(done.stdout)
    released = tomllib.loads((HERE / "surface-0.1.0.toml").read_text())
    lost = [
        f"{section}: {subject}: {fact}"
        for section, subjects in released.items()
        for subject, facts in subjects.items()
        for fact in facts
        if fact not in present[section].get(subject, ())
    ]
    assert not lost, "\n".join(lost)


def test_a_program_for_the_release_runs(python, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = python(HERE / "program.py", REPOSITORY / "examples")
    assert (done.code, done.stdout) == (0, "done\n"), done.stderr
