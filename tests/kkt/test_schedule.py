"""How the regularisation changes from one factorisation to the next."""

import json
from types import SimpleNamespace

import pytest

from ooc_solver.kkt.backend import Progress
from ooc_solver.kkt.regularisation import (
    LARGEST,
    MOST_FALL,
    MOST_RISE,
    SMALLEST,
    Errors,
    Regularisation,
    Schedule,
)
from ooc_solver.kkt.system import LAGGING_RHO, NewtonSystem, SolutionErrors
from ooc_solver.runtime.sweep import Totals

USUAL = Regularisation(1e-10, 1e-11)
ALLOWED, SHORT = Errors(1e-9, 1e-9), Errors(1e-3, 1e-3)


def after_steps(schedule, unit_errors, count=40):
    for _ in range(count):
        schedule = schedule.after_step(unit_errors, ALLOWED, mu=1.0)
    return schedule


@pytest.mark.parametrize("unit_errors", [SHORT, Errors(0.0, 0.0)])
def test_short_steps_keep_the_usual_sizes(unit_errors):
    assert after_steps(Schedule(USUAL, USUAL), unit_errors).current[:2] == USUAL[:2]


def test_rho_follows_the_columns_and_delta_the_rows():
    rho, delta, _ = after_steps(Schedule(USUAL, USUAL), SHORT._replace(columns=1e5)).current
    assert 1e-3 * ALLOWED.columns < rho * 1e5 <= ALLOWED.columns and delta == USUAL.dual
    rho, delta, _ = after_steps(Schedule(USUAL, USUAL), SHORT._replace(rows=1e5)).current
    assert 1e-3 * ALLOWED.rows < delta * 1e5 <= ALLOWED.rows and rho == USUAL.primal


def test_it_falls_by_degrees_to_a_floor_and_returns_by_degrees():
    start, far = Schedule(USUAL, USUAL), Errors(1e50, 1e50)
    assert after_steps(start, far, 1).current[:2] == (USUAL.primal / MOST_FALL, USUAL.dual / MOST_FALL)
    lowest = after_steps(start, far)
    assert lowest.current[:2] == (SMALLEST, SMALLEST)
    assert after_steps(lowest, SHORT, 1).current[:2] == (MOST_RISE * SMALLEST,) * 2
    assert after_steps(lowest, SHORT).current[:2] == USUAL[:2]


def test_a_failure_in_the_rows_raises_rho_and_one_in_the_columns_delta():
    start = Schedule(USUAL, USUAL)
    rows, columns = start.after_failure(True, False).current, start.after_failure(False, True).current
    assert rows.primal > USUAL.primal and rows.dual == USUAL.dual
    assert columns.dual > USUAL.dual and columns.primal == USUAL.primal
    assert start.after_failure(False, False) == start


def test_failures_raise_the_usual_sizes_up_to_a_ceiling():
    schedule = Schedule(USUAL, USUAL).after_failure(True, True)
    assert after_steps(schedule, SHORT).current[:2] == schedule.current[:2]
    for _ in range(40):
        schedule = schedule.after_failure(True, True)
    assert schedule.current[:2] == (LARGEST, LARGEST)


def test_a_failure_far_below_the_usual_sizes_leaves_them():
    assert Schedule(Regularisation(SMALLEST, SMALLEST), USUAL).after_failure(True, True).usual == USUAL


def test_the_floor_of_free_columns_fades_with_mu():
    huge, one, tiny = (Schedule().after_step(SHORT, ALLOWED, mu).current.free for mu in (1e9, 1.0, 1e-9))
    assert huge == one and 0 < tiny < 1e-6 * one


def test_a_checkpoint_restores_it():
    schedule = after_steps(Schedule(USUAL, USUAL).after_failure(True, False), Errors(1e3, 1e5), 2)
    assert Schedule.of(json.loads(json.dumps(schedule.numbers))) == schedule


JAMMED = dict(gap=1e-9, residual=1e-7, dual=1e-10, pivots=40, step=0.05)


@pytest.mark.parametrize(
    "change",
    [
        {},
        dict(gap=1e-6, residual=1e-4),
        dict(residual=1e-10),
        dict(dual=1e-6),
        dict(pivots=0),
        dict(step=0.6),
    ],
)
def test_rho_rises_only_if_lost_pivots_jam_the_last_steps(change):
    case = SimpleNamespace(**JAMMED | change)
    system, ones = NewtonSystem(None, None, None), Errors(1.0, 1.0)
    totals = Totals()
    totals.add(replaced_pivots=case.pivots)
    system.factored(None, totals, Progress(case.residual, case.dual, case.gap, 1.0, 1e-10, 1e4))
    system.advance(SimpleNamespace(accuracy=SolutionErrors(ones, ones, ones)), case.step, case.step)
    assert (system.regularisation.primal >= 1e-8) == system.has_jammed == (not change)


def test_rho_stays_raised_while_the_rows_lag():
    system, ones, raised = NewtonSystem(None, None, None), Errors(1.0, 1.0), []
    for residual, pivots, refinements in [
        (1e-3, 9, 0),
        (1e-3, 0, 2),
        (1e-3, 9, 2),
        (1e-4, 0, 0),
        (1e-6, 0, 0),
    ]:
        totals = Totals()
        totals.add(replaced_pivots=pivots)
        system.factored(None, totals, Progress(residual, 1e-8, 1e-5, 1.0, 1e-10, 1e4))
        system._refinements = refinements
        system.advance(SimpleNamespace(accuracy=SolutionErrors(ones, ones, ones)), 0.5, 0.5)
        raised.append(system.regularisation.primal == LAGGING_RHO)
    assert raised == [False, False, True, True, False]
