"""Numbers, names and optional keys of the JSON, checked."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

from ooc_solver.errors import InputError


def number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or value != value:
        raise InputError(f"{value!r:.60} is not a number")
    if math.isinf(value):
        raise InputError("a number that is not a limit is infinite")
    return float(value)


def distinct(names: Iterable[Any], noun: str) -> list[str]:
    counts = Counter(map(str, names))
    for name, count in counts.items():
        if count > 1:
            raise InputError(f"the {noun} {name!r:.60} is given twice")
    return list(counts)


def optional(content: Mapping[str, Any], key: str, default: Any) -> Any:
    """A misspelt key must not pass for one that was left out."""
    if key not in content:
        for other in get_close_matches(key, [own.lower() for own in content], 1, cutoff=0.85):
            raise InputError(f"{key!r} is missing, but {other!r:.60} is there; is it misspelt?")
    return content.get(key, default)
