"""How well a solved portfolio's samples stand for their law, and how it fares on fresh ones.

These are sections 5.6.4, 6.6 and 6.7 of Patterson's thesis.
"""

import math
from typing import Any

import numpy as np

from ooc_solver.arrays import Bools, Floats
from ooc_solver.errors import InputError
from ooc_solver.instances.parameters import whole
from ooc_solver.instances.portfolio.problem import PortfolioProblem
from ooc_solver.instances.portfolio.slippage import slippage
from ooc_solver.io.store import fingerprint
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.results.result import Result

BATCH_VALUES = 2**20
LEAST_HELD = 1e-4  # of the budget; an interior point leaves a trace of every security


def evaluate(problem: Problem, result: Result, samples: int) -> dict[str, Any]:
    if not isinstance(problem, PortfolioProblem):
        raise InputError(
            "the problem must come from generate_portfolio, since a store does not hold the market"
        )
    samples = whole("samples", samples, 2)
    if result.status not in ("optimal", "feasible"):
        raise InputError(f"the result's status is {result.status}, so it holds no portfolio to evaluate")
    if result.fingerprint != fingerprint(problem):
        raise InputError("the result is of another problem; give the settings that it was generated with")
    return {
        "market": problem.scenarios.market.label,
        "first_period": _out_of_sample(problem, _positions(problem, result, Segment(0, 0, 1))[0], samples),
        "periods": [_effectiveness(problem, result, period) for period in range(len(problem.periods))],
    }


def _positions(problem: PortfolioProblem, result: Result, segment: Segment) -> Floats:
    return result.solution.read(segment).primal[:, : len(problem.scenarios.market.names)]


def _out_of_sample(problem: PortfolioProblem, positions: Floats, samples: int) -> dict[str, Any]:
    scenarios, days = problem.scenarios, problem.scenarios.days[0]
    exposure = scenarios.deviation(0) * positions
    moments, step = np.zeros(3), max(1, BATCH_VALUES // len(positions))
    for start in range(0, samples, step):
        gains = scenarios.shocks(0, np.arange(start, min(start + step, samples)), "fresh returns") @ exposure
        moments += np.maximum(-gains, 0).sum(), np.square(np.minimum(gains, 0)).sum(), gains @ gains
    downside, semivariance, variance = (moments / samples).tolist()
    expected = float(days * scenarios.market.mean @ positions)
    cost = float(slippage(problem.terms, abs(positions - problem.terms.initial)).sum())
    used = float(exposure.sum()) / problem.periods[0].budget
    is_invested = abs(exposure).sum() > LEAST_HELD * problem.periods[0].budget
    in_sample = np.maximum(-scenarios.node_shocks(0, np.zeros(1, np.int64))[0] @ exposure, 0)
    return {
        "samples": samples,
        "expected_return": expected,
        "slippage": cost,
        "net_return": expected - cost,
        "budget_used": used,
        "downside_in_sample": float(in_sample.mean()),
        "downside": downside,
        "downside_error": math.sqrt(max(semivariance - downside**2, 0) / (samples - 1)),
        "risk": downside * used,
        "sharpe_ratio": (expected - cost) / math.sqrt(variance * days) if is_invested else math.nan,
    }


def _effectiveness(problem: PortfolioProblem, result: Result, period: int) -> dict[str, Any]:
    scenarios, count = problem.scenarios, problem.classes[period].count
    correlation, outcomes = scenarios.market.correlation, scenarios.outcomes[period]
    securities, sums, held = len(correlation), np.zeros(6), 0
    for segment in problem.whole(period).pieces(
        max(1, BATCH_VALUES // (securities * (securities + outcomes)))
    ):
        exposure = scenarios.deviation(period) * _positions(problem, result, segment)
        is_held = abs(exposure) > LEAST_HELD * problem.periods[period].budget
        shocks = scenarios.node_shocks(period, np.arange(segment.start, segment.stop))
        sums += [
            *_distances(correlation, shocks, np.ones_like(is_held)),
            *_distances(correlation, shocks, is_held),
        ]
        held += int(is_held.sum())
    expected = np.outer([securities, held / count], [1, 1 / outcomes, 1 - 1 / outcomes]).ravel().tolist()
    average = (sums / count).tolist()
    return {
        "period": period + 1,
        "outcomes": outcomes,
        "held": held / count,
        "expected": expected,
        "average": average,
        "errors": [100 * abs(a - e) / e if e else math.nan for a, e in zip(average, expected, strict=True)],
    }


def _distances(correlation: Floats, shocks: Floats, is_chosen: Bools) -> tuple[float, float, float]:
    """Squared Mahalanobis distances in the chosen securities, summed over the nodes.

    They are from an outcome to the mean, from the sample's average to the mean, and from an outcome to that.
    """
    chosen = (shocks * is_chosen[:, None]).transpose(0, 2, 1)
    pairs = is_chosen[:, :, None] & is_chosen[:, None]
    solved = np.linalg.solve(np.where(pairs, correlation, np.eye(len(correlation))), chosen)
    each = float((chosen * solved).sum()) / shocks.shape[1]
    average = float((chosen.mean(axis=2) * solved.mean(axis=2)).sum())
    return each, average, each - average
