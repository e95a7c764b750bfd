"""Supply network design: model (25) of Castro, Escudero and Monge, with our own data.

Strategic nodes expand the plants. Under each, operational scenarios send material from the suppliers
through the plants to the customers.
"""

from dataclasses import replace

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.instances.blocks import NO_CONSTANT, NO_ENTRIES, NO_VALUES, indexed_names, matrix, runs, span
from ooc_solver.instances.draws import Draws
from ooc_solver.instances.parameters import check_entries, checked_seed, stage_counts, whole
from ooc_solver.instances.regular import RegularTree, with_variants
from ooc_solver.model.classes import Field, NodeClass
from ooc_solver.model.problem import Problem

_MOST_STAGES = 200  # demand grows by a tenth each stage, and must stay far from an infinite limit


def snd_problem(
    stages: int = 4,
    branches: int = 4,
    operational: int = 10,
    plants: int = 40,
    suppliers: int = 2000,
    customers: int = 4000,
    quadratic: bool = False,
    distinct: bool = False,
    seed: int = 0,
    binary: bool = False,
) -> Problem:
    """Generate a supply network design problem on a multi-horizon tree.

    Args:
        stages: Stages, counting the root.
        branches: Children of each node before the last stage.
        operational: Operational scenarios under each strategic node.
        plants: Plants whose capacity is chosen.
        suppliers, customers: How many there are of each.
        quadratic: Charge for the square of a shortfall.
        distinct: Draw operational data for every node, not once for each stage and scenario.
        seed: The same seed gives the same problem.
        binary: Let the root choose which plants to open, at a fixed cost. This needs the method "benders".

    Returns:
        The problem, whose data is made on request.
    """
    return _SupplyNetwork(
        stage_counts(stages, branches, _MOST_STAGES),
        whole("operational", operational),
        whole("plants", plants),
        whole("suppliers", suppliers),
        whole("customers", customers),
        quadratic,
        distinct,
        checked_seed(seed),
        binary,
    )


class _SupplyNetwork(RegularTree):
    """Class 2t holds the strategic nodes of stage t, and class 2t + 1 their operational scenarios."""

    def __init__(
        self,
        counts: list[int],
        operational: int,
        plants: int,
        suppliers: int,
        customers: int,
        quadratic: bool,
        distinct: bool,
        seed: int,
        binary: bool,
    ) -> None:
        entries = max(plants * (3 * suppliers + 2 * customers) + customers, plants * (plants + 3))
        check_entries(entries, "plants, suppliers or customers")
        self._plants, self._suppliers, self._customers, self._seed = plants, suppliers, customers, seed
        self._last_stage, self._total = len(counts) - 1, 10.0 * customers
        investment, operation = self._investment(), self._operation(operational, quadratic)
        classes = []
        for stage, count in enumerate(counts):
            strategic = self._strategic_class(investment, stage, count)
            classes.append(self._with_openings(strategic) if binary else strategic)
            scenarios = count * operational
            fields = with_variants(operation, scenarios) if distinct else dict(operation.fields)
            classes.append(
                replace(operation, name=f"operation{stage}", parent=2 * stage, count=scenarios, fields=fields)
            )
        super().__init__("snd", classes)

    def _investment(self) -> NodeClass:
        """What all strategic classes share."""
        plants = self._plants
        plant, expansion = span(0, plants), span(plants, plants)
        W, values = matrix(
            (plant, plant, -1),  # the parent's capacity + expansion - capacity = 0
            (plant, expansion, 1),
            (plants + plant[:, None], plant, np.eye(plants) - 2 / plants),  # x_j - (2 / P) sum x <= 0
            (2 * plants, expansion, 30),
        )
        T, inherited = matrix((plant, plant, 1))
        fields = {
            "lower": Field(np.zeros(2 * plants)),
            "upper": Field(np.full(2 * plants, 3 * self._total / plants)),
            "row_lower": Field(runs((plants, 0), (plants + 1, -np.inf))),
            "row_upper": Field(runs((2 * plants, 0), (1, 30 * self._total * 0.25))),
            "W": Field(values, np.flatnonzero(W.rows == 2 * plants).astype(np.int32)),
            "T": Field(inherited),
            "Q": NO_VALUES,
            "constant": NO_CONSTANT,
        }
        columns = indexed_names(capacity=(plants,), expansion=(plants,))
        rows = indexed_names(growth=(plants,), balance=(plants,), budget=())
        return NodeClass("", -1, 1, columns, rows, W, T, NO_ENTRIES, fields)

    def _strategic_class(self, shared: NodeClass, stage: int, count: int) -> NodeClass:
        plants, fields = self._plants, dict(shared.fields)
        varying = span(0, 2 * plants) if stage == self._last_stage else span(plants, plants)
        fields["cost"] = Field(runs((plants, self._maintenance(stage)), (plants, 30)), varying, count)
        fields["W"] = replace(fields["W"], variants=count)
        if stage > 0:
            return replace(shared, name=f"stage{stage}", parent=2 * stage - 2, count=count, fields=fields)
        budget = Field(runs((2 * plants, 0), (1, 30 * self._total * 0.8)))
        return replace(
            shared, name="stage0", T=NO_ENTRIES, fields=fields | {"T": NO_VALUES, "row_upper": budget}
        )

    def _with_openings(self, own: NodeClass) -> NodeClass:
        """The root gets a binary for each plant, which later stages copy. A closed plant has no capacity."""
        plants, fields, is_root = self._plants, dict(own.fields), own.parent < 0
        plant, opened, limit = span(0, plants), span(2 * plants, plants), span(2 * plants + 1, plants)
        W, values = matrix(
            (own.W.rows, own.W.columns, fields["W"].base),
            (limit, plant, 1),  # capacity - (its most) open <= 0
            (limit, opened, -fields["upper"].base[plant]),
            (limit + plants, opened, 0 if is_root else -1),  # the parent's open - open = 0
        )
        T, inherited = matrix((plant, plant, 1 - is_root), (limit + plants, opened, 1 - is_root))
        # A plant saves about 40 / plants^2 on each unit of flow, so about two in three are worth opening.
        usual = 90 * self._total * (self._last_stage + 1) / plants**2
        copies = 0 if is_root else plants
        added = {
            "cost": is_root * usual * Draws(self._seed, 0).vector("opening", 0.5, 1.5, plants),
            "lower": np.zeros(plants),
            "upper": np.ones(plants),
            "row_lower": runs((plants, -np.inf), (copies, 0)),
            "row_upper": np.zeros(plants + copies),
        }
        for name, more in added.items():
            fields[name] = replace(fields[name], base=np.append(fields[name].base, more))
        budget = np.flatnonzero(W.rows == 2 * plants).astype(np.int32)
        fields |= {"W": Field(values, budget, own.count), "T": Field(inherited)}
        rows = dict(growth=(plants,), balance=(plants,), budget=(), limit=(plants,))
        return replace(
            own,
            columns=indexed_names(capacity=(plants,), expansion=(plants,), open=(plants,)),
            rows=indexed_names(**rows if is_root else rows | {"stays": (plants,)}),
            W=W,
            T=T,
            fields=fields,
            integers=opened if is_root else own.integers,
        )

    def _operation(self, variants: int, quadratic: bool) -> NodeClass:
        """What all operational classes share."""
        plants, suppliers, customers, total = self._plants, self._suppliers, self._customers, self._total
        inward, outward = suppliers * plants, plants * customers
        plant, supplier = span(0, plants), span(2 * plants, suppliers)
        customer = span(2 * plants + suppliers, customers)
        supply = span(0, inward).reshape(suppliers, plants)
        delivery = span(inward, outward).reshape(plants, customers)
        shortfall = span(inward + outward, customers)
        W, values = matrix(
            (plant, supply, 1),  # capacity used - the parent's capacity <= 0
            (plants + plant, supply, 1),  # made - delivered = 0
            (plants + plant[:, None], delivery, -1),
            (supplier[:, None], supply, 1),
            (customer, delivery, 1),  # delivered + shortfall = demand
            (customer, shortfall, 1),
        )
        usage = np.flatnonzero((W.columns < inward) & (W.rows < 2 * plants)).astype(np.int32)
        T, capacity = matrix((plant, plant, -1))
        Q, curvature = matrix((shortfall, shortfall, 40 if quadratic else 0))
        cost = runs((inward + outward, 10.5), (customers, 0 if quadratic else 100))
        row_lower = runs((plants, -np.inf), (plants, 0), (suppliers, -np.inf), (customers, 10))
        row_upper = runs((2 * plants, 0), (suppliers, 1.6 * total / suppliers), (customers, 10))
        fields = {
            "cost": Field(cost, span(0, inward + outward), variants),
            "lower": Field(np.zeros(len(cost))),
            "upper": Field(runs((inward, 0.8 * total / suppliers), (outward, 8), (customers, np.inf))),
            "row_lower": Field(row_lower, customer, variants),
            "row_upper": Field(row_upper, customer, variants),
            "W": Field(values, usage, variants),
            "T": Field(capacity),
            "Q": Field(curvature),
            "constant": NO_CONSTANT,
        }
        columns = indexed_names(supply=supply.shape, delivery=delivery.shape, shortfall=(customers,))
        rows = indexed_names(usage=(plants,), output=(plants,), supplier=(suppliers,), demand=(customers,))
        return NodeClass("", -1, 1, columns, rows, W, T, Q, fields, group="operational")

    def _maintenance(self, stage: int) -> Floats:
        return Draws(self._seed, stage).vector("maintenance", 1, 3, self._plants)

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        stage, is_operational = divmod(int(class_index), 2)
        return (self._operational_table if is_operational else self._strategic_table)(stage, field, rows)

    def _strategic_table(self, stage: int, field: str, rows: Ints) -> Floats:
        draws = Draws(self._seed, stage)
        prices = draws.uniform("expansion", 20, 40, self._plants, rows)
        if field == "W" or stage < self._last_stage:
            return prices
        residual = draws.uniform("residual value", 5, 10, self._plants, rows)
        return np.hstack([self._maintenance(stage) - residual, prices])

    def _operational_table(self, stage: int, field: str, rows: Ints) -> Floats:
        draws = Draws(self._seed, stage)
        if field == "cost":
            return draws.uniform("flow", 1, 20, self._plants * (self._suppliers + self._customers), rows)
        if field == "W":
            # A supply column has its usage in two rows, one after the other.
            return draws.uniform("usage", 0.8, 1.2, self._suppliers * self._plants, rows).repeat(2, axis=1)
        level = draws.uniform("level", 0.8, 1.2, 1, rows) * 1.1**stage
        return draws.uniform("demand", 5, 15, self._customers, rows) * level
