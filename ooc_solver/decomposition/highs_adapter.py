"""The only module that uses highspy's private API."""

from collections.abc import Mapping
from typing import Any

import highspy
from highspy._core import _Highs


def new_highs(options: Mapping[str, str | float]) -> Any:
    highs = _Highs()  # the constructor of highspy.Highs prints a banner before it can be silenced
    for name, value in options.items():
        highs.setOptionValue(name, value)
    if highs.run() == highspy.HighsStatus.kError:  # the caller's own HiGHS has set this thread's pool
        highs.setOptionValue("threads", 0)
    return highs
