import numba
import numpy as np
import pytest

from ooc_solver.ipm.multipliers import packed, unpacked


@numba.njit
def through(zl, zu):
    z, code = packed(zl, zu)
    return z, *unpacked(z, np.uint16(code))


def test_the_difference_is_exact_and_the_lesser_is_close():
    for zl, zu in 10 ** np.random.default_rng(0).uniform(-70, 70, (2000, 2)):
        z, *back = through(zl, zu)
        assert z == zl - zu
        assert back == pytest.approx([zl, zu], rel=2**-8, abs=0)


@pytest.mark.parametrize("pair", [(0.0, 0.0), (1 / 3, 0.0), (0.0, 1e-300)])
def test_a_lone_multiplier_is_exact(pair):
    assert through(*pair)[1:] == pair


def test_a_multiplier_out_of_range_stays_positive_and_finite():
    assert 0 < through(1.0, 1e-200)[2] < 1e-70
    assert 1e70 < through(1e200, 1e200)[2] < 1e200
