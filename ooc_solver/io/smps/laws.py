"""The tree of independent laws (INDEP and BLOCKS), which is arithmetic and is never stored."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.errors import InputError
from ooc_solver.io.smps.core import Core
from ooc_solver.io.smps.entries import last_of_runs
from ooc_solver.io.smps.periods import Periods
from ooc_solver.io.smps.probabilities import check_sum
from ooc_solver.io.smps.stoch import SAMPLE, Stoch
from ooc_solver.io.smps.tables import OutcomesOfSource
from ooc_solver.model.problem import Segment

MAX_DIGITS = 250  # of the number of nodes, so that sizes derived from it still fit a float
MAX_WARNINGS = 5
_MAX_INDEX = 2**62


class _Law(NamedTuple):
    probabilities: Floats
    paths: int  # the combinations of this law and all earlier ones


class LawTree:
    """A node's index is the mixed-radix number of the outcomes so far, the last law's changing fastest."""

    def __init__(self, laws: list[_Law], by_period: list[range], counts: list[int]) -> None:
        self._laws, self._by_period, self.counts = laws, by_period, counts

    def parents(self, segment: Segment) -> Ints:
        return _quotients(segment, self._branches(segment.class_index))

    def probabilities(self, segment: Segment) -> Floats:
        product = np.ones(segment.size)
        for law in self._by_period[segment.class_index] if segment.class_index else ():
            product *= self._laws[law].probabilities[self.draws(segment, law)]
        return product

    def first_child(self, class_index: int, parent: int) -> int:
        return int(parent) * self._branches(class_index)

    def draws(self, segment: Segment, source: int) -> Ints:
        """Each node's row in the tables of a law."""
        law = self._laws[source]
        return _quotients(segment, self.counts[segment.class_index] // law.paths) % len(law.probabilities)

    @property
    def resident_bytes(self) -> int:
        return sum(law.probabilities.nbytes + 400 for law in self._laws)

    def _branches(self, class_index: int) -> int:
        return self.counts[class_index] // self.counts[max(class_index - 1, 0)]


def _quotients(segment: Segment, divisor: int) -> Ints:
    if segment.stop > _MAX_INDEX:
        raise InputError(f"the tree has too many nodes to visit; {SAMPLE}")
    return np.arange(segment.start, segment.stop, dtype=np.int64) // min(divisor, _MAX_INDEX)


def arrange(core: Core, periods: Periods, stoch: Stoch) -> tuple[list[Ints], Ints, Ints]:
    """Each law's outcomes, the law of each distinct key, and each law's period."""
    order = np.argsort(stoch.subjects, kind="stable")[1:]
    sizes = np.bincount(stoch.subjects[1:], minlength=len(stoch.names))
    firsts = order[np.cumsum(sizes) - sizes]
    owners = _owners(core, stoch)
    revealed = _revealed(core, periods, stoch, firsts, owners)
    is_random = (sizes > 1) | np.isin(np.arange(len(sizes)), list(stoch.continuous))
    for law in np.flatnonzero((revealed == 0) & is_random).tolist():
        message = f"{stoch.names[law]} is random in the first {periods.describe(0)}, which has only one node"
        raise stoch.reader.error(message, stoch.lines[firsts[law]])
    return list(np.split(order, np.cumsum(sizes))[:-1]), owners, revealed


def law_tree(
    core: Core, periods: Periods, stoch: Stoch, normalize: bool
) -> tuple[LawTree, Ints, OutcomesOfSource]:
    """The tree, the source of each distinct key, and each source's outcomes."""
    outcomes, owners, revealed = arrange(core, periods, stoch)
    sizes = np.array([len(own) for own in outcomes], int)
    firsts = np.array([own[0] for own in outcomes], int)
    ranked = np.argsort(revealed, kind="stable")
    edges = np.searchsorted(revealed[ranked], np.arange(len(periods) + 1)).tolist()
    by_period = [range(start, stop) for start, stop in pairwise(edges)]
    with np.errstate(over="ignore"):
        sums = np.bincount(stoch.subjects[1:], stoch.probabilities[1:]).astype(float)
    groups: list[Ints] = [ranked[laws.start : laws.stop] for laws in by_period]
    _check_sums(periods, stoch, groups, sums, stoch.lines[firsts], normalize)
    if (digits := np.log10(sizes).sum()) > MAX_DIGITS:
        message = f"the tree has about 10^{digits:.0f} scenarios, beyond the limit of 10^{MAX_DIGITS}"
        raise stoch.reader.error(f"{message}; {SAMPLE}")

    laws, counts, paths = [], [], 1
    for group in groups:
        for law in group:
            paths *= int(sizes[law])
            laws.append(_Law(stoch.probabilities[outcomes[law]] / (sums[law] if normalize else 1), paths))
        counts.append(paths)
    tree = LawTree(laws, by_period, counts)
    return tree, np.argsort(ranked)[owners], lambda source, period: outcomes[ranked[source]]


def _owners(core: Core, stoch: Stoch) -> Ints:
    """The one law that sets each distinct key."""
    owners = np.zeros(len(stoch.entries.keys), int)
    for span, (keys, _, lines), outcomes in stoch.entries.pieces():
        laws, last = stoch.subjects[outcomes], last_of_runs(keys)
        for at in np.flatnonzero(last_of_runs(laws) & ~last):
            what = core.describe(keys[at])
            message = f"{what} already belongs to another block or period, on line {lines[at]}"
            raise stoch.reader.error(message, lines[at + 1])
        owners[span] = laws[last]
    return owners


def _revealed(core: Core, periods: Periods, stoch: Stoch, firsts: Ints, owners: Ints) -> Ints:
    """The period of each law: as the file says, or else the first that needs it."""
    keys, lines = stoch.entries.keys, stoch.entries.lines
    needed = periods.of_keys(keys)
    earliest = np.full(len(firsts), len(periods) - 1)
    np.minimum.at(earliest, owners, needed)
    revealed = np.where(stoch.periods[firsts] < 0, earliest, stoch.periods[firsts])
    for at in np.flatnonzero(needed < revealed[owners]):
        raise stoch.reader.error(
            f"{core.describe(keys[at])} is needed in {periods.describe(needed[at])}, "
            f"but is revealed only in {periods.describe(revealed[owners[at]])}",
            lines[at],
        )
    return revealed


def _check_sums(
    periods: Periods, stoch: Stoch, groups: list[Ints], sums: Floats, lines: Ints, normalize: bool
) -> None:
    """Check each law, and the product of a period's laws, which is the sum over a node's children."""
    notes = []
    for period, laws in enumerate(groups):
        where = periods.describe(period)
        named = [(f"{stoch.names[law]} in {where}", sums[law], lines[law]) for law in laws]
        if len(laws) > 1 and not normalize:
            named.append((f"all outcomes of {where}", math.prod(sums[laws].tolist()), lines[laws[0]]))
        found = [(check_sum(stoch, *group, normalize), group[2]) for group in named]
        found = [note for note in found if note[0]]
        notes += found[:1] if len(found) == 2 and np.count_nonzero(sums[laws] != 1) == 1 else found
    for count, (note, line) in enumerate(notes[:MAX_WARNINGS], 1):
        more = len(notes) - count if count == MAX_WARNINGS else 0
        stoch.reader.warn(note + f"; {more} more sums are off too" * bool(more), line)
