"""When the loop checks a point again, after a check has failed."""

from types import SimpleNamespace

import pytest

from ooc_solver.method import Step
from ooc_solver.solver.loop import SolveLoop


@pytest.mark.parametrize(
    ("checked", "unchecked_fall", "checked_fall"), [(1.2e-6, 0.8, 0.7), (1e-4, 0.4, 0.3)]
)
def test_the_residual_that_failed_must_fall_as_far_as_needed_or_to_a_third(
    checked, unchecked_fall, checked_fall
):
    candidates, found = [], SimpleNamespace(error=checked, primal_residual=0.0, dual_residual=checked)
    run = SimpleNamespace(evaluate=lambda point: candidates.append(point) or SimpleNamespace(check=found))
    loop = SolveLoop(run, SimpleNamespace(options=SimpleNamespace(tol=1e-6)), None, None, may_suspect=False)
    for fall in (1.0, unchecked_fall, checked_fall):
        assert not loop._accepts(Step(fall, error=1e-8, residuals=(1e-12, 1e-9 * fall)))
    assert candidates == [1.0, checked_fall]
