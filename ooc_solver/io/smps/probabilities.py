"""Checks of the probabilities in a stoch file."""

import numpy as np

from ooc_solver.io.smps.stoch import Stoch

SILENT = 1e-6
TOLERATED = 0.05
_ROUNDING = 1e-12  # three times 0.333333 is within 1e-6 of one


def check_signs(stoch: Stoch) -> None:
    for at in np.flatnonzero(stoch.probabilities < 0):
        name = stoch.names[stoch.subjects[at]]
        if stoch.is_scenarios:
            parent = stoch.parents[at]
            name += f" under {stoch.names[stoch.subjects[parent]] if parent else 'the root'}"
        message = f"{name} has the negative probability {stoch.probabilities[at]:g}"
        raise stoch.reader.error(message, stoch.lines[at])


def check_sum(stoch: Stoch, group: str, total: float, line: int, normalize: bool) -> str:
    """Refuse a sum that is far from one. Returns the warning that a near one deserves, if any."""
    message = f"the probabilities of {group} sum to {total:.10g}"
    if not stoch.reader.complete and total < 1 - SILENT - _ROUNDING:
        raise stoch.reader.error(f"the file is cut short: {message}, and there is no ENDATA", line)
    if not 0 < total < np.inf:
        raise stoch.reader.error(message, line)
    if normalize or abs(total - 1) <= SILENT + _ROUNDING:
        return ""
    if abs(total - 1) > TOLERATED + _ROUNDING:
        raise stoch.reader.error(f"{message}, not 1; correct them, or rescale them with --normalize", line)
    return f"{message}; they are used as written (--normalize rescales them)"
