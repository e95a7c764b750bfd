"""Network revenue management: model (26) of Castro, Escudero and Monge, with our own data.

Each node accepts bookings up to its demand. The bookings along a path must fit the resources.
"""

from dataclasses import replace

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.instances.blocks import NO_CONSTANT, NO_ENTRIES, NO_VALUES, indexed_names, matrix, runs, span
from ooc_solver.instances.draws import Draws
from ooc_solver.instances.parameters import check_entries, checked_seed, stage_counts, whole
from ooc_solver.instances.regular import RegularTree, stage_class
from ooc_solver.model.classes import Field, NodeClass
from ooc_solver.model.problem import Problem

_FARES = np.array([1, 1.5, 2.5, 4])
_SHARES = np.array([4, 3, 2, 1]) / 2.5
_MEMORY = 60  # stages; a shock halves with each, so older ones are lost in rounding


def rm_problem(
    stages: int = 5,
    branches: int = 5,
    products: int = 800,
    resources: int = 100,
    tight: bool = False,
    seed: int = 0,
) -> Problem:
    """Generate a network revenue management problem, which maximises the expected fares.

    Args:
        stages: Stages, counting the root.
        branches: Children of each node before the last stage.
        products: Products, with four fare classes on each itinerary.
        resources: Resources, such as flight legs.
        tight: Impose capacity at every node, not only at the leaves.
        seed: The same seed gives the same problem.

    Returns:
        The problem, whose data is made on request.
    """
    counts = stage_counts(stages, branches)
    return _RevenueProblem(
        counts, whole("products", products), whole("resources", resources), tight, checked_seed(seed)
    )


class _RevenueProblem(RegularTree):
    """Product 4i + k is itinerary i in fare class k."""

    def __init__(self, counts: list[int], products: int, resources: int, tight: bool, seed: int) -> None:
        check_entries(4 * products, "products")
        self._counts, self._products, self._seed = counts, products, seed
        draws = Draws(seed)
        itinerary, fare_class = np.divmod(np.arange(products), 4)
        itineraries = int(itinerary[-1]) + 1
        resource, user = _routes(draws, itinerary, resources)
        fares = draws.vector("fare", 60, 140, itineraries)[itinerary] * np.bincount(user) * _FARES[fare_class]
        self._mean = draws.vector("mean demand", 2, 10, itineraries)[itinerary] * _SHARES[fare_class]
        capacity = np.bincount(resource, self._mean[user], resources) * len(counts) / 1.3
        unlimited = self._bookings(fares)
        limited = self._with_capacity(unlimited, resource, user, capacity)
        classes = []
        for stage, count in enumerate(counts):
            shared = limited if tight or stage == len(counts) - 1 else unlimited
            classes.append(stage_class(shared, stage, count))
        super().__init__("rm", classes, maximize=True)

    def _bookings(self, fares: Floats) -> NodeClass:
        """A class with only the rows: the parent's total + bookings - total = 0."""
        products = self._products
        total, bookings = span(0, products), span(products, products)
        W, values = matrix((total, total, -1), (total, bookings, 1))
        T, inherited = matrix((total, total, 1))
        zeros = Field(np.zeros(products))
        fields = {
            "cost": Field(runs((products, 0), (products, fares))),
            "lower": Field(np.zeros(2 * products)),
            "upper": Field(runs((products, np.inf), (products, self._mean)), bookings),
            "row_lower": zeros,
            "row_upper": zeros,
            "W": Field(values),
            "T": Field(inherited),
            "Q": NO_VALUES,
            "constant": NO_CONSTANT,
        }
        columns = indexed_names(total=(products,), bookings=(products,))
        return NodeClass("", -1, 1, columns, indexed_names(tally=(products,)), W, T, NO_ENTRIES, fields)

    def _with_capacity(self, shared: NodeClass, resource: Ints, user: Ints, capacity: Floats) -> NodeClass:
        products, resources = self._products, len(capacity)
        W, values = matrix(
            (shared.W.rows, shared.W.columns, shared.fields["W"].base), (products + resource, user, 1)
        )
        fields = dict(
            shared.fields,
            W=Field(values),
            row_lower=Field(runs((products, 0), (resources, -np.inf))),
            row_upper=Field(runs((products, 0), (resources, capacity))),
        )
        return replace(
            shared, rows=indexed_names(tally=(products,), capacity=(resources,)), W=W, fields=fields
        )

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        # log level = (the parent's log level) / 2 + a shock, and 0 at the root.
        log_level = np.zeros((len(rows), self._products))
        for age in range(min(class_index, _MEMORY)):
            ancestors, index = np.unique(rows, return_inverse=True)
            draws = Draws(self._seed, int(class_index) - age)
            shocks = draws.normal("level", -0.045, 0.3, self._products, ancestors)
            log_level += (0.5**age * shocks)[index]
            rows = rows // self._counts[1]
        return self._mean * np.exp(log_level)


def _routes(draws: Draws, itinerary: Ints, resources: int) -> tuple[Ints, Ints]:
    """The pairs (resource, product that uses it). Every fourth itinerary uses one resource, the rest two."""
    itineraries = int(itinerary[-1]) + 1
    first = draws.vector("first resource", 0, resources, itineraries).astype(np.int64)
    offset = 1 + draws.vector("second resource", 0, resources - 1, itineraries).astype(np.int64)
    second = (first + offset) % resources
    with_second = np.flatnonzero((itinerary % 4 > 0) & (resources > 1))
    return (
        np.concatenate([first[itinerary], second[itinerary[with_second]]]),
        np.concatenate([np.arange(len(itinerary)), with_second]),
    )
