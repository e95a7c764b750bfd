"""Random damage to a text, and the check that a reader gives a sound problem or a clear error for it."""

import re
import warnings

import numpy as np

from ooc_solver import InputError, ModelWarning
from ooc_solver.model.classes import FIELDS

ODD = ["", "0", "-1", "1e400", "nan", "inf", "1,5", '"', "[", "]", "=", ":", "\n", "\u00a0", "\u2212", "é"]


def mutated(rng, text):
    """The text with a word or a line dropped, repeated or replaced, or with its end cut off."""
    pieces = re.split(r"(\n)" if rng.random() < 0.3 else r"([^\w.])", text)
    at, other = rng.choices([at for at, piece in enumerate(pieces) if piece], k=2)
    if rng.random() < 0.05:
        return "".join(pieces[:at])
    pieces[at] = rng.choice(["", pieces[at] * 2, pieces[other], rng.choice(ODD), chr(rng.randrange(256))])
    return "".join(pieces)


def reads_or_refuses(place, read, *arguments):
    """Whether `read` gave a problem. Its error must match `place`, and its problem must hold numbers."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        try:
            problem = read(*arguments)
        except InputError as error:
            assert re.search(place, str(error))
            return False
    for kind in range(len(problem.classes)):
        nodes = problem.whole(kind)
        assert not np.isnan(problem.probabilities(nodes)).any()
        assert not any(np.isnan(problem.vectors(nodes, name).table).any() for name in FIELDS)
    return True
