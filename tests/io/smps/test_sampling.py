"""Seeded samples of an SMPS problem's laws."""

import numpy as np
import pytest
from scipy import stats

import ooc_solver as ooc
from oracle import node_values, reference
from smps_files import CORE, HYDRO_OPTIMUM, TIME, numbers, read, save


def stoch(header, first, second):
    return f"STOCH HYDRO\nINDEP {header}\n    RHS WATER2 {first} SUMMER {second}\nENDATA\n"


@pytest.mark.parametrize(
    ("header", "parameters", "law"),
    [
        ("UNIFORM", (20, 100), stats.uniform(20, 80)),
        ("NORMAL", (60, 25), stats.norm(60, 5)),
        ("NORMAL ADD", (0, 4), stats.norm(60, 2)),
        ("LOGNORM MULTIPLY", (0, 0.04), stats.lognorm(0.2, scale=60)),
        ("GAMMA", (10, 6), stats.gamma(6, scale=10)),
        ("BETA", (2, 5), stats.beta(2, 5)),
    ],
)
def test_a_continuous_law_is_drawn_from(tmp_path, header, parameters, law):
    problem = read(tmp_path, stoch=stoch(header, *parameters), sample=4000)
    assert [own.count for own in problem.classes] == [1, 4000, 4000]
    inflows = node_values(problem, 1, "row_lower")[:, 0]
    assert stats.kstest(inflows, law.cdf).pvalue > 1e-3
    assert (inflows == node_values(problem, 1, "row_upper")[:, 0]).all()


def test_discrete_laws_keep_their_probabilities_and_their_blocks(tmp_path):
    problem = read(tmp_path, sample=[3000, 1])
    assert np.mean(node_values(problem, 1, "row_lower")[:, 0] == 60) == pytest.approx(0.4, abs=0.03)
    problem = read(tmp_path, sample=[1, 3000])
    pairs = np.c_[node_values(problem, 2, "row_lower")[:, 0], node_values(problem, 2, "cost")[:, 1]]
    distinct, counts = np.unique(pairs, axis=0, return_counts=True)
    assert distinct.tolist() == [[25, 70], [90, 50]] and counts / 3000 == pytest.approx([0.4, 0.6], abs=0.03)
    assert reference(read(tmp_path, sample=40, seed=1))[1] == pytest.approx(HYDRO_OPTIMUM, rel=0.2)


def test_the_seed_decides_the_sample(cli, tmp_path):
    files = save(tmp_path, CORE, TIME, stoch("UNIFORM", 20, 100))
    refused = cli("solve", *files)
    assert refused.code == 2 and "--sample" in refused.stderr
    assert cli("import", *files, tmp_path / "store", "--sample", "5,1", "--seed", 3).code == 0
    stored = numbers(ooc.open_problem(tmp_path / "store"))
    assert numbers(ooc.read_smps(*files, sample=5, seed=3)) == stored
    assert numbers(ooc.read_smps(*files, sample=5, seed=4)) != stored


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sample": 0}, "sample must be"),
        ({"sample": [2, 2, 2]}, "each of the 2"),
        ({"sample": 2, "seed": -1}, "seed must be"),
        ({"sample": 2, "stoch": stoch("NORMAL", 1, -1)}, "line 3.*variance"),
        ({"sample": 2, "stoch": stoch("UNIFORM", 2, 1)}, "line 3.*lower end"),
    ],
)
def test_a_bad_sample_is_refused(tmp_path, options, cause):
    with pytest.raises(ooc.InputError, match=cause):
        read(tmp_path, **options)
