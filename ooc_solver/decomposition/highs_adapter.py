"""The only module that uses highspy's private API."""

from collections.abc import Mapping, Sequence
from typing import Any

import highspy
import numpy as np
from highspy._core import _Highs


def new_highs(options: Mapping[str, str | float]) -> Any:
    highs = _Highs()  # the constructor of highspy.Highs prints a banner before it can be silenced
    for name, value in options.items():
        highs.setOptionValue(name, value)
    if highs.run() == highspy.HighsStatus.kError:  # the caller's own HiGHS has set this thread's pool
        highs.setOptionValue("threads", 0)
    return highs


def load_program(highs: Any, program: Sequence[Any], form: int, is_integer: Any) -> bool:
    """Whether HiGHS takes a `LinearProgram`."""
    cost, lower, upper, starts, index, values = program
    count, rows = len(cost), len(lower) - len(cost)
    limits = lower[:count], upper[:count], lower[count:], upper[count:]
    sizes, entries = (count, rows, len(values)), (np.int32(starts), np.int32(index), values)
    status = highs.passModel(*sizes, form, 1, 0.0, cost, *limits, *entries, is_integer)
    return bool(status != highspy.HighsStatus.kError)
