"""ECVaR and ECSD: models (3) and (6) of Castro, Escudero and Monge, with one state for the cost so far.

With sense = 1 for a minimum and -1 for a maximum, a strategic node with operational children o gets

    cumulative = the parent's cumulative + own cost + sum over o of p_o (the cost of o)
    sense (cumulative - threshold) <= surplus,    0 <= surplus              in a chosen stage

A row cannot reach down, so the cost of each o is a column of its parent, which a row of o ties to it.
"""

from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.errors import InputError
from ooc_solver.model.problem import Problem
from ooc_solver.risk.settings import ECSD_KEYS, Risk, Settings
from ooc_solver.risk.stages import RiskStages, SiblingPositions
from ooc_solver.transforms.extended import Extension, Piece, VariantTable

MOST_THRESHOLDS = 100_000  # chosen stages times classes


class StageOutcomes(NamedTuple):
    """The nodes of a class whose cumulative cost counts in a chosen stage."""

    stage: int
    class_index: int
    column: int  # of the cumulative cost
    row: int | None  # of the surplus
    endings: VariantTable | None  # if only some nodes count


class RiskLayout(NamedTuple):
    """Where a measure's columns and rows lie in the finished problem."""

    risk: Risk
    bounds: dict[int, tuple[float, ...]]  # for each chosen stage: see `RiskMeasureBuilder._bounds`
    outcomes: list[StageOutcomes]


class RiskMeasureBuilder:
    """Making one adds the columns and rows of ECVaR or ECSD to `classes`."""

    def __init__(
        self, problem: Problem, settings: Settings, stages: RiskStages, classes: list[Extension]
    ) -> None:
        self._problem, self._risk, self._stages, self._classes = problem, settings.risk, stages, classes
        self.chosen = settings.risk.stages or [stages.last]
        self._check(settings)
        self._sense = -1.0 if problem.maximize else 1.0
        self._is_ecvar = self._risk.measure == "ecvar"
        self.bounds = {stage: self._bounds(number) for number, stage in enumerate(self.chosen)}
        self._cumulative: dict[int, Ints] = {}
        self._thresholds: dict[tuple[int, int], Ints] = {}
        self._places: dict[int, tuple[Ints, Piece]] = {}
        self._outcomes: list[StageOutcomes] = []
        self._expected_rows = {
            stage: classes[0].add_row(f"expected surplus at stage {stage}", -np.inf, most)
            for stage, (_, _, most) in self.bounds.items()
            if most < np.inf
        }
        last = max(self.chosen)
        for class_index, extension in enumerate(classes):
            if self._is_ecvar:
                extension.scale_objective(self._risk.gamma)
            if stages.numbers[class_index] <= last and problem.classes[class_index].count:
                self._terms = self._cost_terms(class_index)
                if stages.is_operational[class_index]:
                    self._tie_to_parent(class_index)
                else:
                    self._add_strategic(class_index)

    def layout(self) -> RiskLayout:
        """Call this once all columns and rows have been added, since that renumbers them."""
        outcomes = []
        for found in self._outcomes:
            extension = self._classes[found.class_index]
            row = None if found.row is None else int(extension.numbers("rows")[found.row])
            outcomes.append(found._replace(column=int(extension.numbers("columns")[found.column]), row=row))
        return RiskLayout(self._risk, self.bounds, outcomes)

    def _check(self, settings: Settings) -> None:
        problem, last = self._problem, self._stages.last
        if max(self.chosen) > last:
            settings.refuse(f"there is no stage {max(self.chosen)}: the model has {last}", "stages")
        if len(self.chosen) > (most := max(MOST_THRESHOLDS // len(problem.classes), 1)):
            settings.refuse(f"this tree can take risk in at most {most:,} stages", "stages")
        for class_index, node_class in enumerate(problem.classes):
            if node_class.fields["Q"].varies or node_class.fields["Q"].base.any():
                raise InputError(
                    f"{self._risk.measure} needs linear costs, and "
                    f"{problem.describe_node(class_index, 0)} has a "
                    "quadratic one: a bound on it would be a quadratic constraint, which this solver lacks"
                )

    def _bounds(self, number: int) -> tuple[float, ...]:
        """Of ECSD: the threshold, the largest surplus and the largest expected one."""
        given = (getattr(self._risk, key) for key in ECSD_KEYS)
        lists = [values or [default] for values, default in zip(given, (0.0, np.inf, np.inf), strict=True)]
        return tuple(values[number % len(values)] for values in lists)

    def _cost_terms(self, class_index: int) -> list[tuple[Ints, Piece]]:
        """The node's own cost, and the expected cost of its operational children, but for the constant."""
        extension, first = self._classes[class_index], 0
        terms = [extension.own["cost"].nonzero()]
        for child in self._stages.children(class_index, operational=True):
            places = SiblingPositions(self._problem, child)
            columns = extension.add_columns([f"operational cost {first + i}" for i in range(places.width)])
            terms.append((columns, places.probabilities()))
            self._places[child], first = (columns, places.own()), first + places.width
        return terms

    def _cost_row(
        self, class_index: int, name: str, lower: Piece | float, upper: Piece, sign: float = 1.0
    ) -> int:
        """A row with sign times the cost: of a strategic node since the root, or of an operational one."""
        extension, parent = self._classes[class_index], self._problem.classes[class_index].parent
        row = extension.add_row(name, lower, upper)
        for columns, values in self._terms:
            extension.put("W", row, columns, values.times(sign))
        if class_index and not self._stages.is_operational[class_index]:
            extension.put("T", row, self._cumulative[parent], sign)
        return row

    def _definition(self, class_index: int, name: str) -> int:
        bound = self._classes[class_index].own["constant"].times(-1)
        return self._cost_row(class_index, name, bound, bound)

    def _tie_to_parent(self, class_index: int) -> None:
        columns, own = self._places.pop(class_index)
        row = self._definition(class_index, "operational cost")
        self._classes[class_index].put("T", row, columns, own.times(-1))

    def _add_strategic(self, class_index: int) -> None:
        extension = self._classes[class_index]
        self._cumulative[class_index] = extension.add_columns(["cumulative cost"])
        row = self._definition(class_index, "cumulative cost")
        extension.put("W", row, self._cumulative[class_index], -1)
        own_stage = self._stages.numbers[class_index]
        endings = own_stage < max(self.chosen) and self._stages.endings(class_index)
        has_surplus = not (self._is_ecvar and self._risk.gamma == 1)  # at no cost it would have no optimum
        for stage in (stage for stage in self.chosen if stage >= own_stage):
            goes_on = stage > own_stage and endings is not True
            if self._is_ecvar and has_surplus and (class_index == 0 or goes_on):
                self._add_threshold(class_index, stage)
            if stage == own_stage or endings:
                some = endings if goes_on and isinstance(endings, VariantTable) else None
                surplus = self._add_surplus(class_index, stage, some) if has_surplus else None
                self._outcomes.append(
                    StageOutcomes(stage, class_index, int(self._cumulative[class_index][0]), surplus, some)
                )

    def _add_threshold(self, class_index: int, stage: int) -> None:
        """Free, since costs may be negative."""
        extension, name = self._classes[class_index], f"threshold at stage {stage}"
        if class_index == 0:
            self._thresholds[0, stage] = extension.add_columns([name], cost=1 - self._risk.gamma)
            return
        self._thresholds[class_index, stage] = extension.add_columns([name])
        row = extension.add_row(name, 0.0, 0.0)
        extension.put("W", row, self._thresholds[class_index, stage], 1)
        extension.put("T", row, self._thresholds[self._problem.classes[class_index].parent, stage], -1)

    def _add_surplus(self, class_index: int, stage: int, endings: VariantTable | None) -> int:
        """The row spells the cost out: a free column in two rows would swamp both in the factorisation."""
        extension, risk, name = self._classes[class_index], self._risk, f"surplus at stage {stage}"
        threshold, most, _ = self.bounds[stage]
        bound = extension.own["constant"].times(-1).plus(threshold).times(self._sense)
        if endings:
            bound = self._where_ending(class_index, bound, endings)
        row = self._cost_row(class_index, name, -np.inf, bound, self._sense)
        cost = self._sense * (1 - risk.gamma) / risk.beta if self._is_ecvar else 0.0
        surplus = extension.add_columns([name], 0.0, most, cost)
        extension.put("W", row, surplus, -1)
        if self._is_ecvar:
            owner = max(self._problem.classes[class_index].parent, 0)
            extension.put("T" if class_index else "W", row, self._thresholds[owner, stage], -self._sense)
        else:  # only a fixed threshold bounds the cost
            extension.cost_rows.append(row)
        if stage in self._expected_rows:
            extension.sum_into(self._expected_rows[stage], surplus)
        return row

    def _where_ending(self, class_index: int, bound: Piece, endings: VariantTable) -> Piece:
        """No bound in the nodes whose scenarios go on."""
        if (table := bound.table) is None:
            return Piece.varying_as(endings).plus(bound.base[0])

        def rows(nodes: Ints) -> Floats:
            own = bound.offset + bound.scale * table.of_nodes(class_index, nodes)
            return own + endings.of_nodes(class_index, nodes)

        return Piece.varying_as(VariantTable.by_node(self._problem.classes[class_index].count, rows))
