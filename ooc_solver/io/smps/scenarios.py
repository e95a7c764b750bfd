"""The tree of a SCENARIOS section, in which a scenario shares its parent's nodes until it branches."""

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.io.smps.core import Core
from ooc_solver.io.smps.entries import last_of_runs
from ooc_solver.io.smps.periods import Periods
from ooc_solver.io.smps.pieces import EntryPiece
from ooc_solver.io.smps.probabilities import check_sum
from ooc_solver.io.smps.stoch import Stoch
from ooc_solver.io.smps.tables import Inheritance, OutcomesOfSource, tabulate
from ooc_solver.model.problem import Segment

MAX_NODES = 50_000_000


class ScenarioTree:
    """Each node has its own row in the tables of its period."""

    def __init__(self, parents: list[Ints], probabilities: list[Floats]) -> None:
        self._parents, self._probabilities = parents, probabilities
        self.counts = [len(level) for level in parents]

    def parents(self, segment: Segment) -> Ints:
        return self._parents[segment.class_index][segment.start : segment.stop].astype(np.int64)

    def probabilities(self, segment: Segment) -> Floats:
        return self._probabilities[segment.class_index][segment.start : segment.stop].copy()

    def first_child(self, class_index: int, parent: int) -> int:
        return int(np.searchsorted(self._parents[class_index], np.int32(parent)))

    def draws(self, segment: Segment, source: int) -> Ints:
        return np.arange(segment.start, segment.stop, dtype=np.int64)

    @property
    def resident_bytes(self) -> int:
        return sum(level.nbytes + 200 for level in (*self._parents, *self._probabilities))


def scenario_tree(
    core: Core, periods: Periods, stoch: Stoch, inheritance: Inheritance, normalize: bool
) -> tuple[ScenarioTree, Ints, OutcomesOfSource]:
    """The tree, the source of each distinct key, and the scenario whose values each node has."""
    with np.errstate(over="ignore"):
        total = float(stoch.probabilities.sum())
    if note := check_sum(stoch, "the scenarios under the root", total, stoch.lines[1], normalize):
        stoch.reader.warn(note, stoch.lines[1])
    branches = np.maximum(stoch.periods, 1)  # there is one root, whatever the file says
    branches[0] = 0
    if (nodes := int((len(periods) - branches[1:]).sum())) > MAX_NODES:
        raise stoch.reader.error(f"the scenarios have {nodes:,} nodes, beyond the limit of {MAX_NODES:,}")
    ancestors = _ancestors(stoch.parents, branches, branches)
    owners, parents = _levels(ancestors, branches, len(periods))
    probabilities = _conditional(parents, stoch.probabilities[owners[-1]], total if normalize else 1.0)
    owners[0] = np.append(np.flatnonzero(stoch.periods == 0), 0)[1:2]
    for piece in stoch.entries.pieces(periods.of_keys(stoch.entries.keys) < branches.max()):
        _check_shared(core, periods, stoch, piece, inheritance, branches, int(owners[0][0]))
    sources = np.zeros(len(stoch.entries.keys), int)
    return ScenarioTree(parents, probabilities), sources, lambda source, period: owners[period]


def _ancestors(parents: Ints, branches: Ints, before: Ints) -> Ints:
    """For each scenario, the nearest ancestor that branched before the given period (pointer jumping)."""
    ancestors = parents.copy()
    pending = np.arange(1, len(ancestors))
    while len(pending := pending[branches[ancestors[pending]] >= before[pending]]):
        ancestors[pending] = ancestors[ancestors[pending]]
    return ancestors


def _levels(ancestors: Ints, branches: Ints, periods: int) -> tuple[list[Ints], list[Ints]]:
    """For each period, the scenario that each node starts and its parent, sorted by parent."""
    order = np.argsort(branches, kind="stable").astype(np.int32)
    edges = np.searchsorted(branches[order], np.arange(periods + 1))
    core_ends = branches[ancestors == 0].max()  # the core's own path lasts until its last branch
    owners: list[Ints] = [np.zeros(1, np.int32)]
    parents: list[Ints] = [np.zeros(1, np.int32)]
    nodes = np.zeros(len(ancestors), np.int32)
    for period in range(1, periods):
        old = owners[-1][owners[-1] != 0] if period == core_ends else owners[-1]
        new = order[edges[period] : edges[period + 1]]
        above = np.concatenate([nodes[old], nodes[ancestors[new]]])
        by_parent = np.argsort(above, kind="stable")
        parents.append(above[by_parent])
        owners.append(np.concatenate([old, new])[by_parent])
        nodes[owners[-1]] = np.arange(len(above))
    return owners, parents


def _conditional(parents: list[Ints], path_probabilities: Floats, total: float) -> list[Floats]:
    """Conditional probabilities from those of the leaves. Under a node of probability zero they are equal."""
    levels = []
    for period in range(len(parents) - 1, 0, -1):
        parent = parents[period]
        above = np.bincount(parent, path_probabilities).astype(float) if period > 1 else np.array([total])
        equal = 1 / np.bincount(parent)[parent]
        levels.append(np.divide(path_probabilities, above[parent], out=equal, where=above[parent] > 0))
        path_probabilities = above
    return [np.ones(1), *reversed(levels)]


def _check_shared(
    core: Core,
    periods: Periods,
    stoch: Stoch,
    piece: EntryPiece,
    inheritance: Inheritance,
    branches: Ints,
    root: int,
) -> None:
    """A scenario may repeat the values of the nodes that it shares, but not change them."""
    _, (keys, values, lines), outcomes = piece
    ends = np.flatnonzero(last_of_runs(keys)) + 1
    sizes = np.diff(ends, prepend=0)
    needed = periods.of_keys(keys[ends - 1])
    early = np.repeat(needed.astype(np.int32), sizes) < branches[outcomes]
    early &= outcomes != root
    for at in np.unique(np.searchsorted(ends, np.flatnonzero(early), side="right")):
        run = np.arange(ends[at] - sizes[at], ends[at])
        claims, period = run[early[run]], needed[at]
        owners = outcomes[claims] if period else np.full(len(claims), root)
        if period:
            owners = _ancestors(stoch.parents, branches, np.full(len(branches), period + 1))[owners]
        rows, index = np.unique(owners, return_inverse=True)
        default = core.values(keys[run[:1]])
        table = tabulate(inheritance, rows, default, outcomes[run], np.zeros_like(run), values[run])
        for wrong in claims[table.take(index)[:, 0] != values[claims]]:
            raise stoch.reader.error(
                f"{stoch.names[stoch.subjects[outcomes[wrong]]]} changes {core.describe(keys[wrong])} "
                f"in {periods.describe(period)}, where it shares its node with other scenarios",
                lines[wrong],
            )
