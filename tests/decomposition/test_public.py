"""The public SMPS instances of up to 100 scenarios; `scripts/method_study.py --public` runs them all."""

import csv

import pytest

import ooc_solver as ooc
from paths import SHARED

FOLDER = SHARED / "smps"
if not (FOLDER / "optima.csv").is_file():
    pytest.skip("the public SMPS instances are not beside the repository", allow_module_level=True)
ROWS = [
    r for r in csv.DictReader((FOLDER / "optima.csv").read_text().splitlines()) if int(r["scenarios"]) <= 100
]


@pytest.mark.filterwarnings("ignore::ooc_solver.ModelWarning")
@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["name"])
def test_published_optimum(row):
    problem, optimum = (
        ooc.read_smps(*(FOLDER / row[part] for part in ("core", "time", "stoch"))),
        float(row["objective"]),
    )
    for method in ("benders", "dantzig-wolfe", "myopic"):
        result = ooc.solve(problem, method=method, tol=1e-7, threads=1)
        assert (
            result.status == ("feasible" if method == "myopic" else "optimal")
            and ooc.verify(problem, result).ok
        )
        assert (
            result.dual_objective - 1e-6 * abs(optimum) <= optimum <= result.objective + 1e-6 * abs(optimum)
        )
        assert method == "myopic" or result.objective == pytest.approx(optimum, rel=1e-6)
