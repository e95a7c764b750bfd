"""What sets the scale of a model, and what must not."""

import numpy as np
import pytest

from ooc_solver.model.nodes import Node, from_nodes
from ooc_solver.model.validation import survey
from ooc_solver.transforms.scaling import choose_scaling

pytestmark = pytest.mark.filterwarnings("ignore::ooc_solver.ModelWarning")
CHAIN = np.eye(8, 9) - np.eye(8, 9, 1)


def scaling(**fields):
    problem = from_nodes(
        [Node("root", **dict(cost=np.ones(9), W=CHAIN, row_upper=np.full(8, 64.0)) | fields)]
    )
    return choose_scaling(problem, survey(problem))


def test_rounded_zeros_are_zeros():
    clean, noisy = (scaling(row_upper=[64.0] + [zero] * 7, cost=[3.0] + [zero] * 8) for zero in (0.0, 2e-16))
    assert clean.objective == noisy.objective and np.array_equal(clean.columns, noisy.columns)


def test_tiny_limits_set_the_scale_if_all_are_tiny():
    assert np.array_equal(scaling(row_upper=np.full(8, 2.0**-44)).columns[0], scaling().columns[0] * 2.0**-50)


def test_tiny_prices_do_not_set_the_scale_of_a_quadratic_objective():
    Q = np.diag([1.0, 1.0] + [0.0] * 7)
    assert scaling(Q=Q, cost=np.full(9, 1e-6)).objective == scaling(Q=Q, cost=np.zeros(9)).objective


@pytest.mark.parametrize(("entry", "shrinking"), [(2.0**12, 2.0**-6), (2.0**60, 2.0**-10)])
def test_a_large_entry_of_Q_shrinks_its_column_within_bounds(entry, shrinking):
    plain, curved = (scaling(Q=np.diag([first] + [1.0] * 8)) for first in (1.0, entry))
    assert curved.columns[0][0] == plain.columns[0][0] * shrinking
