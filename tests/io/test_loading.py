from ooc_solver.io import loading


def test_one_entry_adds_a_format(tmp_path, monkeypatch):
    (tmp_path / "new_format.py").write_text("def read(path, **options):\n    return path, options\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(loading.READERS, ".new", "new_format:read")
    path = tmp_path / "model.NEW.gz"
    path.touch()
    assert loading.read_problem(path, relax=True) == (str(path), {"normalize": False, "relax": True})
