"""Rules of the source's layout that the import linter does not hold."""

import ast
from collections import defaultdict

from paths import REPOSITORY

SOURCES = [*(REPOSITORY / "ooc_solver").rglob("*.py"), *(REPOSITORY / "storage").rglob("*.py")]


def test_no_class_name_has_two_meanings():
    places = defaultdict(list)
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ClassDef):
                places[node.name.lstrip("_")].append(str(path.relative_to(REPOSITORY)))
    assert len(places) > 100
    assert {name: files for name, files in places.items() if len(files) > 1} == {}


def test_every_package_has_a_folder_of_tests():
    packages = {path.parent.name for path in (REPOSITORY / "ooc_solver").glob("*/__init__.py")}
    assert packages - {path.name for path in (REPOSITORY / "tests").iterdir()} <= {"assembly"}  # see builder/
