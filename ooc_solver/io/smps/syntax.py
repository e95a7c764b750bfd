"""One field of a line: its number, and how a message shows it."""

import math
from contextlib import suppress

_FORTRAN = str.maketrans("dD\u2212", "ee-")


class LineError(Exception):
    """What is wrong with a line. A handler that raises it has changed nothing."""


def quote(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        try:
            value = float(text.translate(_FORTRAN))
        except ValueError:
            value = math.nan
    if value != value or "_" in text:
        hint = "; write a decimal point and no thousands separator" if "," in text else ""
        raise LineError(f"{quote(text)} is not a number{hint}")
    return value


def is_number(text: str) -> bool:
    with suppress(LineError):
        number(text)
        return True
    return False
