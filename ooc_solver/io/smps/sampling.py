"""Replace the laws of each period by a seeded sample of their joint outcomes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Integral

import numpy as np

from ooc_solver.arrays import Floats, Ints
from ooc_solver.errors import InputError
from ooc_solver.io.smps import entries as en
from ooc_solver.io.smps.core import Core
from ooc_solver.io.smps.entries import EntryList, KeyedEntries, last_of_runs
from ooc_solver.io.smps.laws import arrange
from ooc_solver.io.smps.periods import Periods
from ooc_solver.io.smps.pieces import SortedEntries
from ooc_solver.io.smps.probabilities import check_signs, check_sum
from ooc_solver.io.smps.stoch import Continuous, Stoch
from ooc_solver.io.smps.tables import Inheritance, tabulate
from ooc_solver.runtime.budget import current_budget

MOST_VALUES = 50_000_000
_VALUE_BYTES, _OUTCOME_BYTES = 90, 150  # of a sample, at the peak


def sampled(
    core: Core, periods: Periods, stoch: Stoch, sample: int | Sequence[int], seed: int, normalize: bool
) -> Stoch:
    """Each period with a random law gets one block of equally likely outcomes, shared by all its parents."""
    if stoch.is_scenarios or not stoch.names:
        raise InputError(f"{stoch.reader.path}: only the laws of INDEP and BLOCKS sections can be sampled")
    if isinstance(seed, bool) or not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"seed must be a whole number, 0 or more, not {seed!r}")
    check_signs(stoch)
    outcomes, owners, revealed = arrange(core, periods, stoch)
    is_random = np.array([len(own) > 1 or law in stoch.continuous for law, own in enumerate(outcomes)])
    sizes = np.where(np.bincount(revealed, is_random, len(periods)) > 0, _sizes(sample, len(periods)), 1)
    if (total := int(sizes[revealed[owners]].sum())) > MOST_VALUES:
        raise InputError(f"the sample would hold {total:,} values, beyond the limit of {MOST_VALUES:,}")
    sizes = sizes * (np.bincount(revealed, minlength=len(periods)) > 0)
    firsts, used = 1 + np.cumsum(sizes) - sizes, np.flatnonzero(sizes)
    current_budget().claim("sample", _VALUE_BYTES * total + _OUTCOME_BYTES * int(sizes.sum()))
    _check_sums(stoch, outcomes, normalize)
    source, parts, numbers = _LawSampler(core, stoch), [EntryList().arrays()], [owners[:0]]
    for law, own, own_outcomes in _by_law(stoch):
        size, random = int(sizes[revealed[law]]), np.random.default_rng([seed, law])
        parts.append(source.draw(law, own, own_outcomes, outcomes[law], size, random))
        numbers.append(firsts[revealed[law]] + np.arange(len(parts[-1].keys)) % size)
    entries, of_entries = KeyedEntries.join(parts), np.concatenate(numbers).astype(np.int32)
    en.make_infinite(entries)
    core.check_finite(entries, stoch.reader)
    entries.sort(of_entries)
    drawn, of_outcomes = SortedEntries(), np.repeat(used, sizes[used])
    drawn.add(entries, of_entries, is_last=True)
    is_first = firsts[of_outcomes] == 1 + np.arange(len(of_outcomes))
    return replace(
        stoch,
        names=[f"the sample of {periods.describe(period)}" for period in used],
        subjects=np.append(-1, used.searchsorted(of_outcomes)),
        parents=np.append(0, np.where(is_first, 0, firsts[of_outcomes])),
        periods=np.append(0, of_outcomes),
        probabilities=np.append(0.0, 1 / sizes[of_outcomes]),
        lines=np.full(1 + len(of_outcomes), stoch.lines[1]),
        entries=drawn,
        continuous={},
    )


def _sizes(sample: int | Sequence[int], periods: int) -> Ints:
    given = list(sample) if isinstance(sample, list | tuple) else [sample]
    is_whole = all(isinstance(n, Integral) and 0 < int(n) <= MOST_VALUES for n in given)
    if not is_whole or len(given) not in (1, periods - 1):
        raise InputError(
            f"sample must be a count from 1 to {MOST_VALUES:,}, or one for each of the {periods - 1} "
            f"period(s) after the first, not {sample!r:.60}"
        )
    return np.append(1, np.broadcast_to(np.array(given), periods - 1))


def _check_sums(stoch: Stoch, outcomes: list[Ints], normalize: bool) -> None:
    for law, rows in enumerate(outcomes):
        total, line = stoch.probabilities[rows].sum(), stoch.lines[rows[0]]
        if note := check_sum(stoch, stoch.names[law], total, line, normalize):
            stoch.reader.warn(note.partition(";")[0] + "; sampling rescales them", line)


def _by_law(stoch: Stoch) -> Iterator[tuple[int, KeyedEntries, Ints]]:
    """A law, all entries of some of its keys, and their outcomes. A large law comes several times."""
    for _, entries, outcomes in stoch.entries.pieces():
        laws = stoch.subjects[outcomes]
        order = np.argsort(laws, kind="stable")
        for own in np.split(order, np.flatnonzero(last_of_runs(laws[order])) + 1)[:-1]:
            yield int(laws[own[0]]), entries.take(own), outcomes[own]


class _LawSampler:
    def __init__(self, core: Core, stoch: Stoch) -> None:
        self._core, self._stoch, self._inheritance = core, stoch, Inheritance(stoch.parents)

    def draw(
        self, law: int, own: KeyedEntries, outcomes: Ints, rows: Ints, size: int, random: np.random.Generator
    ) -> KeyedEntries:
        """`size` values of each key, key after key. The outcomes that are drawn depend on `random` alone."""
        stoch = self._stoch
        keys, _, lines = own.take(last_of_runs(own.keys))
        if law in stoch.continuous:
            start = self._core.values(keys, absent_range=0)
            values = _continuous(stoch.continuous[law], size, random, start)
        else:
            weights, places = stoch.probabilities[rows], (outcomes, keys.searchsorted(own.keys))
            table = tabulate(self._inheritance, rows, self._core.values(keys), *places, own.values)
            values = table.take(random.choice(len(rows), size, p=weights / weights.sum()))
        return KeyedEntries(np.repeat(keys, size), values.T.flatten(), np.repeat(lines, size))


def _continuous(law: Continuous, size: int, random: np.random.Generator, start: Floats) -> Floats:
    a, b = law.parameters
    draws = {
        "UNIFORM": lambda: random.uniform(a, b, size),
        "NORMAL": lambda: random.normal(a, b**0.5, size),
        "LOGNORM": lambda: random.lognormal(a, b**0.5, size),
        "GAMMA": lambda: random.gamma(b, a, size),
        "BETA": lambda: random.beta(a, b, size),
    }[law.distribution]()[:, None]
    with np.errstate(all="ignore"):
        return {"ADD": start + draws, "MULTIPLY": start * draws}.get(law.mode, np.tile(draws, len(start)))
