"""The last steps of a solve whose gap has closed before its residuals."""

from dataclasses import replace
from itertools import islice
from unittest.mock import Mock

import numpy as np
import pytest

from kkt.awkward import awkward_tree
from kkt.explicit import whole_tree
from ooc_solver.ipm import centring, loop, step_length
from ooc_solver.ipm.barrier import WIDE_BOX
from ooc_solver.ipm.point import Point
from ooc_solver.kkt.regularisation import Regularisation, Schedule
from ooc_solver.kkt.system import HELD_FALL
from ooc_solver.runtime.sweep import Totals

RHO = Regularisation(primal=1e-2)  # so large that its error stands out
AHEAD = dict(objective=1e3, complementarity=1e-5, primal_residual=1e-6, dual_residual=0.0)


def point_with(**change):
    totals = Totals()
    totals.add(**dict(constant=0.0, node_complementarity=0.0) | AHEAD | change)
    return Point(None, totals, 1.0)


@pytest.mark.parametrize(
    "change, tol, expected",
    [
        ({}, 1e-6, True),
        (dict(primal_residual=0.0, dual_residual=1e-9), 1e-6, True),
        (dict(primal_residual=1e-12), 1e-6, False),
        ({}, 1e-8, False),
        ({}, 0.0, False),
        (dict(constant=-1e3), 1e-6, False),
        (dict(node_complementarity=1e-2), 1e-6, False),
    ],
)
def test_the_gap_is_ahead_only_if_no_error_needs_a_lower_mu(change, tol, expected):
    assert centring.is_gap_ahead(point_with(**change), tol) == expected


def test_mu_must_fall_far_once_the_residuals_have_caught_up():
    assert centring.tol_after_hold(point_with(), 1e-6) == 1e-6
    tol = centring.tol_after_hold(point_with(primal_residual=1e-12), 1e-6)
    assert not centring.is_gap_ahead(point_with(complementarity=2e-7), tol)
    assert centring.is_gap_ahead(point_with(complementarity=5e-8), tol)


def test_the_multipliers_take_up_the_error_of_rho():
    with whole_tree(awkward_tree(2)) as tree:
        tree.system.schedule = Schedule(RHO, RHO)
        point = tree.move_inside(np.ones(len(tree.lower)))
        direction, _ = loop._search_direction(tree.newton, point)
        at, dx, matrix = tree.iterate(), tree.step(direction).dx, tree.newton.matrix
        lengths = step_length.choose(direction, point, False, may_clip=False)
        tree.newton.protected = matrix.iterate

        def dual_residual(new):
            return tree.cost - tree.At @ new.y - new.zl + new.zu

        def after(lengths):
            tree.newton.matrix = replace(matrix)
            tree.newton.step(direction, lengths)
            return tree.iterate()

        plain, offset = after(lengths), after(lengths._replace(rho_offset=lengths.dual))
        is_taken = ~tree.is_augmented & (np.where(dx < 0, at.sl, at.su) < WIDE_BOX)
        newton = (1 - lengths.dual) * dual_residual(at)[is_taken]
        assert np.abs(dual_residual(plain)[is_taken] - newton).max() > 1e-5
        assert dual_residual(offset)[is_taken] == pytest.approx(newton, abs=1e-10)
        assert (offset.zl - offset.zu)[~is_taken] == pytest.approx(
            (plain.zl - plain.zu)[~is_taken], abs=1e-14
        )
        assert np.array_equal(offset.x, plain.x) and np.array_equal(offset.y, plain.y)


@pytest.mark.parametrize("has_jammed", [True, False])
def test_mu_waits_for_the_residuals_only_after_a_jam(has_jammed):
    with whole_tree(awkward_tree(2)) as tree:
        start = tree.newton.start()
        tree.newton.tol, tree.system.schedule = 1e9, Schedule(Regularisation(primal=1e-8))
        tree.system.has_jammed = has_jammed
        tree.newton.correct = correct = Mock(wraps=tree.newton.correct)
        first, second = islice(loop.iterate(tree.newton, start), 2)
        (target,) = correct.call_args_list[0].args
        assert first.point.primal_residual < start.primal_residual
        assert (target.sigma >= 1) == has_jammed
        assert (first.lengths.rho_offset > 0) == has_jammed
        assert (second.system.primal_regularisation >= 1e-8 / HELD_FALL) == has_jammed
