"""Production and stock of many items under a few shared limits: a tree with very wide states.

Each item's stock meets that item's own demand, so the states cannot be replaced by fewer.
"""

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.instances.blocks import NO_CONSTANT, NO_ENTRIES, NO_VALUES, indexed_names, matrix, runs, span
from ooc_solver.instances.draws import Draws
from ooc_solver.instances.parameters import check_entries, checked_seed, stage_counts, whole
from ooc_solver.instances.regular import RegularTree, stage_class
from ooc_solver.model.classes import Field, NodeClass
from ooc_solver.model.problem import Problem

# Stages are in turn slack and busy, as multiples of mean demand. A busy one needs more hours than there
# are, so the slack one before it fills the storage.
_SEASONS = (0.7, 1.4)
_HOURS = 1.0
_SPACE = 0.1


def inventory_problem(stages: int, branches: int, items: int, limits: int = 3, seed: int = 0) -> Problem:
    """Generate a problem that minimises the expected cost of production, stock and lost sales.

    Args:
        stages: Stages, counting the root.
        branches: Children of each node before the last stage.
        items: Items that are made and stocked.
        limits: Limits that the items share. Half (rounded up) are on hours, and the rest on storage.
        seed: The same seed gives the same problem.

    Returns:
        The problem, whose data is made on request.
    """
    counts = stage_counts(stages, branches)
    return _InventoryProblem(counts, whole("items", items), whole("limits", limits, 0), checked_seed(seed))


class _InventoryProblem(RegularTree):
    def __init__(self, counts: list[int], items: int, limits: int, seed: int) -> None:
        check_entries(items * (3 + limits), "items or limits")
        self._seed = seed
        self._mean = Draws(seed).vector("mean demand", 5, 15, items)
        shared = self._shared(items, hours=(limits + 1) // 2, spaces=limits // 2)
        classes = [stage_class(shared, stage, count) for stage, count in enumerate(counts)]
        super().__init__("inventory", classes)

    def _shared(self, items: int, hours: int, spaces: int) -> NodeClass:
        draws, mean, limits = Draws(self._seed), self._mean, hours + spaces
        stock, made, lost = span(0, items), span(items, items), span(2 * items, items)
        usage = draws.uniform("usage", 0.5, 1.5, items, np.arange(limits))
        available = (usage * mean).sum(axis=1) * runs((hours, _HOURS), (spaces, _SPACE))
        W, values = matrix(
            (stock, stock, -1),  # the parent's stock + made + lost - stock = demand
            (stock, made, 1),
            (stock, lost, 1),
            (span(items, hours)[:, None], made, usage[:hours]),
            (span(items + hours, spaces)[:, None], stock, usage[hours:]),
        )
        T, inherited = matrix((stock, stock, 1))
        costs = [("holding", 0.2, 1), ("production", 4, 8), ("lost sale", 15, 40)]
        fields = {
            "cost": Field(np.concatenate([draws.vector(*cost, items) for cost in costs])),
            "lower": Field(np.zeros(3 * items)),
            "upper": Field(runs((2 * items, np.inf), (items, mean)), lost),
            "row_lower": Field(runs((items, mean), (limits, -np.inf)), stock),
            "row_upper": Field(runs((items, mean), (limits, available)), stock),
            "W": Field(values),
            "T": Field(inherited),
            "Q": NO_VALUES,
            "constant": NO_CONSTANT,
        }
        columns = indexed_names(stock=(items,), made=(items,), lost=(items,))
        rows = indexed_names(demand=(items,), hours=(hours,), space=(spaces,))
        return NodeClass("", -1, 1, columns, rows, W, T, NO_ENTRIES, fields)

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        """Every field that varies is the demand."""
        draws = Draws(self._seed, int(class_index))
        # Without a factor common to all items, their sum would hardly differ between nodes.
        market = draws.uniform("market", 0.85, 1.15, 1, rows) * _SEASONS[class_index % 2]
        return draws.uniform("demand", 0.5, 1.5, len(self._mean), rows) * self._mean * market
