"""Combine the core, time and stoch files into a problem whose nodes are computed on request."""

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.errors import context
from ooc_solver.io.smps.core import Core
from ooc_solver.io.smps.entries import last_of_runs
from ooc_solver.io.smps.fields import RandomFactor, Variation, drop_constant, limit_field, plain_field
from ooc_solver.io.smps.laws import LawTree, law_tree
from ooc_solver.io.smps.layout import PARTS, PeriodBlock, PeriodLayout
from ooc_solver.io.smps.periods import Periods
from ooc_solver.io.smps.probabilities import check_signs
from ooc_solver.io.smps.scenarios import ScenarioTree, scenario_tree
from ooc_solver.io.smps.stoch import Stoch
from ooc_solver.io.smps.tables import DenseTable, Inheritance, OutcomesOfSource, SpooledTable, tabulate
from ooc_solver.model.classes import FIELDS, Field, NodeClass
from ooc_solver.model.problem import Problem, Segment
from ooc_solver.runtime import machine
from ooc_solver.runtime.budget import current_budget
from ooc_solver.runtime.spool import Spool
from ooc_solver.transforms.carry import add_copies

SmpsTree = LawTree | ScenarioTree

# What Python's objects take, apart from the contents of arrays.
_CLASS_BYTES = 6000
_ARRAY_BYTES = 300
_MOST_CELLS = 64  # of the tables on disk, for each entry of the file
_STEP_BYTES = 260  # the peak for each entry, if the tables are steps
_HELD_BYTES = 17  # for a value of a table in memory, while its constant columns are dropped


class SmpsProblem(Problem):
    probabilities_checked = True  # by the reader, which can name the line

    def __init__(
        self,
        core: Core,
        classes: list[NodeClass],
        tree: SmpsTree,
        variations: dict[tuple[int, str], Variation],
    ) -> None:
        super().__init__(core.name or core.reader.path.name.split(".")[0], classes, core.maximize)
        self._tree, self._variations = tree, variations

    def parents(self, segment: Segment) -> Ints:
        return self._tree.parents(segment)

    def probabilities(self, segment: Segment) -> Floats:
        return self._tree.probabilities(segment)

    def variants(self, segment: Segment, field: str) -> Ints:
        return self._variations[segment.class_index, field].variants(partial(self._tree.draws, segment))

    def table(self, class_index: int, field: str, rows: Ints) -> Floats:
        return self._variations[class_index, field].table(rows)

    def first_child(self, class_index: int, parent: int) -> int:
        return self._tree.first_child(class_index, parent)

    @property
    def resident_bytes(self) -> int:
        arrays = {id(array): array for variation in self._variations.values() for array in variation.arrays()}
        tables = sum(array.nbytes + _ARRAY_BYTES for array in arrays.values())
        names = sum(c.columns.nbytes + c.rows.nbytes + _CLASS_BYTES for c in self.classes)
        return super().resident_bytes + self._tree.resident_bytes + tables + names


def assemble(core: Core, periods: Periods, stoch: Stoch, normalize: bool) -> Problem:
    check_signs(stoch)
    inheritance = Inheritance(stoch.parents)
    tree: SmpsTree
    if stoch.is_scenarios:
        tree, sources, outcomes = scenario_tree(core, periods, stoch, inheritance, normalize)
    else:
        tree, sources, outcomes = law_tree(core, periods, stoch, normalize)
    with context(str(core.reader.path)):
        layout = PeriodLayout(core, periods, stoch.entries.keys)
    factors = _factors(core, stoch, inheritance, layout, sources, outcomes)
    senses = np.asarray(core.senses)
    machine.trim_heap()
    classes: list[NodeClass] = []
    variations: dict[tuple[int, str], Variation] = {}
    for period, block in enumerate(layout.blocks()):
        fields = _fields(block, senses[block.rows], factors[period])
        variations |= {(period, name): variation for name, (_, variation) in fields.items() if variation}
        node_class = NodeClass(
            name=periods.names.name(period),
            parent=period - 1,
            count=tree.counts[period],
            columns=core.columns.select(block.columns),
            rows=core.rows.select(block.rows),
            W=block.patterns["W"],
            T=block.patterns["T"],
            Q=block.patterns["Q"],
            fields={name: fields[name][0] for name in FIELDS},
            integers=np.flatnonzero(np.isin(block.columns, core.integers.keys)).astype(np.int32),
        )
        carried = layout.column_numbers[layout.carries.carried[period]].tolist()
        names = map(core.columns.name, carried)
        classes.append(add_copies(node_class, layout.carries.sources(period), names))
    return SmpsProblem(core, classes, tree, variations)


def _factors(
    core: Core,
    stoch: Stoch,
    inheritance: Inheritance,
    layout: PeriodLayout,
    sources: Ints,
    outcomes: OutcomesOfSource,
) -> dict[int, dict[str, list[RandomFactor]]]:
    """For each period and part, a table from each source that touches it."""
    budget = current_budget()
    if stoch.entries.is_spilled:
        cells, entries = _cells(layout, sources, outcomes), int(stoch.entries.counts.sum())
        if cells > _MOST_CELLS * entries:  # steps in memory serve better than such large tables
            budget.claim("tables", _STEP_BYTES * entries)
            stoch.entries.gather()
        elif not budget.may_spill:
            budget.claim("tables", _HELD_BYTES * cells)
    spool = Spool(np.float64, folder=budget.folder)
    parts: dict[tuple[int, int, int], list[tuple[Ints, Any]]] = defaultdict(list)
    for piece in stoch.entries.pieces():
        keys, sizes = stoch.entries.keys[piece.span], stoch.entries.counts[piece.span]
        ends, defaults = np.cumsum(sizes), core.values(keys)
        places = sources[piece.span], layout.parts[piece.span], layout.periods[piece.span]
        order = np.lexsort(places)
        edges = np.flatnonzero(last_of_runs(*(column[order] for column in places))) + 1
        for group in np.split(order, edges)[:-1]:
            source, part, period = (int(column[group[0]]) for column in places)
            columns = np.repeat(np.arange(len(group), dtype=np.int32), sizes[group])
            chosen, rows = _runs(ends[group], sizes[group]), outcomes(source, period)
            given = piece.outcomes[chosen], columns, piece.entries.values[chosen]
            table = tabulate(inheritance, rows, defaults[group], *given)
            kept = SpooledTable.of(table, len(rows), spool) if stoch.entries.is_spilled else table
            parts[period, part, source].append((layout.positions[piece.span][group], kept))

    factors: dict[int, dict[str, list[RandomFactor]]] = defaultdict(lambda: defaultdict(list))
    for (period, part, source), blocks in sorted(parts.items()):
        positions, height = np.concatenate([own for own, _ in blocks]), len(outcomes(source, period))
        tables = [table for _, table in blocks]
        whole = SpooledTable.side_by_side(tables) if stoch.entries.is_spilled else tables[0]
        if stoch.entries.is_spilled and not budget.may_spill:
            whole = DenseTable(whole.take(np.arange(height)))
        factors[period][PARTS[part]].append(RandomFactor(source, height, positions, whole))
    return factors


def _cells(layout: PeriodLayout, sources: Ints, outcomes: OutcomesOfSource) -> int:
    """The size of all tables, were they written out."""
    pairs, widths = np.unique([sources, layout.periods], axis=1, return_counts=True)
    return sum(len(outcomes(*pair)) * width for pair, width in zip(pairs.T, widths.tolist(), strict=True))


def _runs(ends: Ints, sizes: Ints) -> Ints | slice:
    """The indices of some ascending runs: a slice if they touch, which spares a copy."""
    shifts = ends - np.cumsum(sizes)
    if shifts[0] == shifts[-1]:
        return slice(shifts[0], ends[-1])
    return np.arange(sizes.sum()) + np.repeat(shifts, sizes)


def _fields(
    block: PeriodBlock, senses: Ints, factors: dict[str, list[RandomFactor]]
) -> dict[str, tuple[Field, Variation | None]]:
    fields: dict[str, tuple[Field, Variation | None]] = {}
    for part, values in block.values.items():
        varying = drop_constant(values, factors.pop(part, []))
        if part == "limits":
            for name in ("row_lower", "row_upper"):
                fields[name] = limit_field(name, senses, values, varying)
        else:
            fields[part] = plain_field(part, values, varying)
    return fields
