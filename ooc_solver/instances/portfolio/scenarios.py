"""The returns at each node: section 5.6 of the thesis."""

from collections.abc import Sequence

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.instances.draws import Draws
from ooc_solver.instances.portfolio.market import Market


class ReturnScenarios:
    """Outcome l of node i in a period leads to node i L + l of the next."""

    def __init__(
        self, market: Market, outcomes: Sequence[int], days: Sequence[int], dependence: float, seed: int
    ) -> None:
        self.market, self.outcomes, self.days = market, outcomes, days
        self._dependence, self._seed = dependence, seed
        self._factor = np.linalg.cholesky(market.correlation)

    def deviation(self, period: int) -> Floats:
        return np.sqrt(self.days[period]) * self.market.deviation

    def shocks(self, period: int, rows: Ints, sample: str = "returns") -> Floats:
        """Returns less their mean, in deviations. BLAS would round a row by how many are made with it."""
        normal = Draws(self._seed, period).normal(sample, 0, 1, len(self._factor), rows)
        return np.einsum("ij,kj->ik", normal, self._factor)

    def node_shocks(self, period: int, nodes: Ints) -> Floats:
        """By node, outcome and security."""
        count = self.outcomes[period]
        rows = (count * nodes[:, None] + np.arange(count)).ravel()
        return self.shocks(period, rows).reshape(len(nodes), count, len(self._factor))

    def mean(self, period: int, nodes: Ints) -> Floats:
        """The daily mean leans towards the past daily returns, each period counting twice the one before."""
        lineage = [nodes]
        for count in reversed(self.outcomes[:period]):
            lineage.append(lineage[-1] // count)
        daily, past, weight = np.tile(self.market.mean, (len(nodes), 1)), 0 * self.market.mean, 0.0
        for earlier, rows in enumerate(lineage[-2::-1]):
            distinct, index = np.unique(rows, return_inverse=True)
            shocks = self.shocks(earlier, distinct)[index]
            observed = daily + shocks * (self.deviation(earlier) / self.days[earlier])
            past, weight = past / 2 + observed, weight / 2 + 1
            daily = self.market.mean + self._dependence * (past / weight - self.market.mean)
        return self.days[period] * daily
