"""Checks of the generators' parameters."""

from numbers import Integral

from ooc_solver.errors import InputError

MOST_STAGES = 10_000
MOST_NODES = 10**100
MOST_ENTRIES = 2**31 - 1  # of one node, since patterns are int32


def whole(name: str, value: int, least: int = 1, most: int = MOST_ENTRIES) -> int:
    """A checked parameter, as a Python int so that counts cannot overflow."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")
    return int(value)


def checked_seed(seed: int) -> int:
    return whole("seed", seed, 0, 2**64 - 1)


def stage_counts(stages: int, branches: int, most_stages: int = MOST_STAGES) -> list[int]:
    """The number of strategic nodes at each stage."""
    stages, branches = whole("stages", stages, most=most_stages), whole("branches", branches)
    if branches ** (stages - 1) > MOST_NODES:
        raise InputError(f"{stages} stages of {branches} branches make more than {MOST_NODES:.0e} scenarios")
    return [branches**stage for stage in range(stages)]


def check_entries(entries: int, remedy: str) -> None:
    if entries > MOST_ENTRIES:
        raise InputError(
            f"one node would have {entries:,} matrix entries, and the limit is {MOST_ENTRIES:,}; "
            f"use fewer {remedy}"
        )
