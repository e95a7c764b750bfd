"""The public instances, where they are at hand: all are read, and HiGHS solves the small ones."""

import csv
import re
import warnings

import pytest

from ooc_solver.io.smps import read_smps
from paths import REPOSITORY
from smps_files import optimum

FOLDER = REPOSITORY.parent / "shared" / "smps"
if not (FOLDER / "optima.csv").exists():
    pytest.skip("the public SMPS instances are not beside the repository", allow_module_level=True)

INSTANCES = list(csv.DictReader((FOLDER / "optima.csv").read_text().splitlines()))
SMALL = 12_000  # columns


@pytest.mark.parametrize("instance", INSTANCES, ids=lambda instance: instance["name"])
def test_sizes_warnings_and_optimum(tmp_path, instance):
    paths = [FOLDER / instance[part] for part in ("core", "time", "stoch")]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem = read_smps(*paths)
    sizes = len(problem.classes), problem.classes[-1].count, problem.first_nodes[-1]
    assert sizes == tuple(int(instance[size]) for size in ("periods", "scenarios", "nodes"))

    written = re.search(r"probability-sum=([\d.]+);if-normalized=([-\d.]+)", instance["features"])
    if written and written[1] != "0.999999":
        assert f"sum to {written[1]};" in str(caught[-1].message)
    else:
        assert not caught
    if sum(c.count * len(c.columns) for c in problem.classes) < SMALL:
        assert optimum(problem, tmp_path) == pytest.approx(float(instance["objective"]), rel=1e-8)
        if written:
            rescaled = read_smps(*paths, normalize=True)
            assert optimum(rescaled, tmp_path) == pytest.approx(float(written[2]), rel=1e-7)
