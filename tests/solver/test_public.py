"""The public SMPS instances reach their published optima with default options."""

import csv

import pytest

import ooc_solver as ooc
from paths import SHARED

FOLDER = SHARED / "smps"
if not (FOLDER / "optima.csv").is_file():
    pytest.skip("the public SMPS instances are not beside the repository", allow_module_level=True)
ROWS = list(csv.DictReader((FOLDER / "optima.csv").read_text().splitlines()))


@pytest.mark.filterwarnings("ignore::ooc_solver.ModelWarning")
@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["name"])
def test_published_optimum(row):
    result = ooc.solve([FOLDER / row[part] for part in ("core", "time", "stoch")], tol=1e-8)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(float(row["objective"]), rel=1e-6)
