"""Problem 5.17 of the thesis: a node trades at the start of a period, and holds its positions to the end."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.errors import InputError
from ooc_solver.instances.blocks import NO_CONSTANT, NO_ENTRIES, NO_VALUES, matrix, runs, span
from ooc_solver.instances.parameters import check_entries, checked_seed, whole
from ooc_solver.instances.portfolio.market import read_market, synthetic_market
from ooc_solver.instances.portfolio.scenarios import ReturnScenarios
from ooc_solver.instances.portfolio.slippage import pieces
from ooc_solver.instances.portfolio.terms import TradingTerms, trading_terms
from ooc_solver.instances.regular import RegularTree
from ooc_solver.model.classes import Field, Names, NodeClass
from ooc_solver.model.problem import Problem

# Tables 6.1 and 6.2
SECURITIES = 68
DAYS = {2: (5, 25), 3: (5, 10, 15), 4: (2, 3, 10, 15), 5: (2, 3, 5, 10, 10)}
AVERSION_DAYS, AVERSIONS = (2, 3, 5, 10, 15, 25), (0.0334, 0.0784, 0.216, 0.562, 0.835, 1.252)

MOST_PERIODS, MOST_SECURITIES, MOST_SCENARIOS = 200, 5000, 10**18


def portfolio_problem(
    outcomes: int | Iterable[int] = (100, 100),
    *,
    days: int | Iterable[int] | None = None,
    securities: int | None = None,
    returns: Any = None,
    terms: Any = None,
    decimal: str | None = None,
    budget: float = 2e6,
    risk_aversion: float | Iterable[float] | None = None,
    discount: float = 1.0,
    dependence: float = 0.1,
    trade_pieces: int = 4,
    downside_pieces: int = 1,
    seed: int = 0,
) -> Problem:
    """Generate a problem that maximises expected returns less slippage and a penalty on downside deviation.

    Args:
        outcomes: For each period, the number of returns sampled at a node.
        days: The length of each period, or one for all. By default, it depends on the number of periods.
        securities: The size of the synthetic market, by default 68. Not with `returns`.
        returns: A table of daily returns. Without it the market is synthetic.
        terms: A table of each security's trading costs, first position and limits.
        decimal: The tables' decimal mark, "." or ",", if it is in doubt.
        budget: The most that daily deviation x position may sum to.
        risk_aversion: The cost of downside deviation in each period. By default, it depends on `days`.
        discount: The weight of a period relative to the one before.
        dependence: How far mean returns lean to past ones, from 0 to 1.
        trade_pieces: Linear pieces of slippage in each of its two regions.
        downside_pieces: With more than one, the penalty approximates a quadratic.
        seed: The same seed gives the same problem.

    Returns:
        The problem, whose data is made on request.
    """
    counts = [whole("outcomes", count) for count in _listed(outcomes)]
    if not 0 < len(counts) <= MOST_PERIODS or math.prod(counts) > MOST_SCENARIOS:
        raise InputError(
            f"outcomes must give 1 to {MOST_PERIODS} periods, and at most {MOST_SCENARIOS:.0e} scenarios"
        )
    days = DAYS.get(len(counts), 5) if days is None else days
    lengths = [whole("days", length) for length in _each("days", days, len(counts))]
    if risk_aversion is None:
        risk_aversion = np.interp(lengths, AVERSION_DAYS, AVERSIONS).tolist()
    aversions = [
        _within("risk_aversion", a, 0, 1e9) for a in _each("risk_aversion", risk_aversion, len(counts))
    ]
    budget, discount = _within("budget", budget, 1e-9, 1e18), _within("discount", discount, 1e-9, 1)
    dependence, seed = _within("dependence", dependence, 0, 1), checked_seed(seed)
    shape = whole("trade_pieces", trade_pieces, most=100), whole("downside_pieces", downside_pieces, most=100)
    if returns is None:
        count = SECURITIES if securities is None else whole("securities", securities, most=MOST_SECURITIES)
        market = synthetic_market(count, seed)
    elif securities is None:
        market = read_market(returns, decimal)
    else:
        raise InputError("securities is for the synthetic market; a table of returns names its own")
    check_entries(
        max(counts) * (len(market.names) + shape[1]) + len(market.names) * (4 * shape[0] + 3), "outcomes"
    )
    periods = [
        Period(budget * math.sqrt(length), aversion, discount**number)
        for number, (length, aversion) in enumerate(zip(lengths, aversions, strict=True))
    ]
    name = "portfolio" if returns is not None else "portfolio-synthetic"
    scenarios = ReturnScenarios(market, counts, lengths, dependence, seed)
    return PortfolioProblem(name, scenarios, periods, trading_terms(market, budget, terms, decimal), *shape)


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _each(name: str, given: Any, periods: int) -> list[Any]:
    if len(values := _listed(given)) not in (1, periods):
        raise InputError(f"{name} needs one value, or one for each of {periods} period(s), not {len(values)}")
    return values * (periods // len(values))


def _within(name: str, value: Any, least: float, most: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        raise InputError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}")
    return float(value)


@dataclass(frozen=True)
class Period:
    budget: float
    aversion: float
    discount: float  # compounded

    def downside_pieces(self, count: int) -> tuple[Floats, Floats]:
        """The widths and slopes of the deviation itself, or of equal chords of deviation^2 / budget."""
        return runs((count - 1, self.budget / count), (1, np.inf)), (2 * np.arange(count) + 1) / count


class PortfolioProblem(RegularTree):
    def __init__(
        self,
        name: str,
        scenarios: ReturnScenarios,
        periods: list[Period],
        terms: TradingTerms,
        trade_pieces: int,
        downside_pieces: int,
    ) -> None:
        self.scenarios, self.periods, self.terms = scenarios, periods, terms
        self.trade_pieces, self.downside_pieces = pieces(terms, trade_pieces), downside_pieces
        super().__init__(name, [self._class(period) for period in range(len(periods))], maximize=True)

    def _class(self, number: int) -> NodeClass:
        scenarios, period, terms = self.scenarios, self.periods[number], self.terms
        (widths, slopes), deviation = self.trade_pieces, scenarios.deviation(number)
        securities, outcomes = len(widths), scenarios.outcomes[number]
        count = math.prod(scenarios.outcomes[:number])
        spans, charges = period.downside_pieces(self.downside_pieces)
        position, trade = span(0, securities), span(securities, widths.size).reshape(widths.shape)
        downside = span(securities + widths.size, outcomes * len(spans)).reshape(outcomes, -1)
        buy, sell = span(1, securities), span(1 + securities, securities)
        outcome = span(1 + 2 * securities, outcomes)
        W, values = matrix(
            (0, position, deviation),
            (np.stack([buy, sell]), position, 1),
            (buy[:, None], trade, -1),
            (sell[:, None], trade, 1),
            (outcome[:, None], position, deviation),  # stands for mean - return
            (outcome[:, None], downside, -1),
        )
        T, inherited = matrix((np.stack([buy, sell]), position, -1 if number else 0))
        sampled = np.flatnonzero((W.rows >= outcome[0]) & (W.columns < securities)).astype(np.int32)
        gains = [
            scenarios.days[number] * scenarios.market.mean,
            -slopes.ravel(),
            np.tile(-period.aversion / outcomes * charges, outcomes),
        ]
        before = 0.0 if number else terms.initial
        fields = {
            "cost": Field(period.discount * np.concatenate(gains), position, count),
            "lower": Field(runs((securities, terms.least), (trade.size + downside.size, 0))),
            "upper": Field(np.concatenate([terms.most, widths.ravel(), np.tile(spans, outcomes)])),
            "row_lower": Field(runs((1 + securities, -np.inf), (securities, before), (outcomes, -np.inf))),
            "row_upper": Field(
                runs((1, period.budget), (securities, before), (securities, np.inf), (outcomes, 0))
            ),
            "W": Field(values, sampled, count),
            "T": Field(inherited),
            "Q": NO_VALUES,
            "constant": NO_CONSTANT,
        }
        names = self._names(outcomes)
        return NodeClass(f"period{number + 1}", number - 1, count, *names, W, T, NO_ENTRIES, fields)

    def _names(self, outcomes: int) -> tuple[Names, Names]:
        names, trade_pieces = self.scenarios.market.names, range(self.trade_pieces[0].shape[1])
        columns = [f"position[{name}]" for name in names]
        columns += [f"trade[{name},{piece}]" for name in names for piece in trade_pieces]
        columns += [
            f"downside[{n},{piece}]" for n in range(outcomes) for piece in range(self.downside_pieces)
        ]
        rows = ["budget", *(f"{side}[{name}]" for side in ("buy", "sell") for name in names)]
        return Names.of(columns), Names.of(rows + [f"outcome[{n}]" for n in range(outcomes)])

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        if field == "cost":
            return self.periods[class_index].discount * self.scenarios.mean(int(class_index), rows)
        shocks = self.scenarios.node_shocks(int(class_index), rows)
        below_mean = -self.scenarios.deviation(class_index) * shocks
        return below_mean.transpose(0, 2, 1).reshape(len(rows), math.prod(below_mean.shape[1:]))
