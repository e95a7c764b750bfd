"""A problem from whatever names it: a store, three SMPS files, or one file of SMPS or StochOptFormat."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from ooc_solver.errors import InputError
from ooc_solver.model.probabilities import normalized
from ooc_solver.model.problem import Problem
from ooc_storage import is_url

Location = str | os.PathLike[str]
Source = Problem | Location | Sequence[Location]
Risk = Location | Mapping[str, Any]


def load_problem(
    source: Source, normalize: bool = False, relax: bool = False, risk: Risk | None = None, **sampling: Any
) -> Problem:
    """Only files can have integer columns, so `relax` changes nothing else. `sampling` is for SMPS."""
    if risk is not None:
        from ooc_solver.risk.averse import Averse
        from ooc_solver.risk.settings import load_settings

        settings = load_settings(risk)  # first, so that a wrong key is refused at once
        return Averse(load_problem(source, normalize, relax), settings)
    if isinstance(source, Problem):
        return normalized(source) if normalize else source
    places = _places(source)
    is_store = len(places) == 1 and (is_url(places[0]) or os.path.isdir(places[0]))
    is_graph = len(places) == 1 and places[0].lower().removesuffix(".gz").endswith((".json", ".sof"))
    if sampling and (is_store or is_graph):
        raise InputError("only SMPS files can be sampled")
    # Each reader is imported only if it is needed: both take time and memory to load.
    if is_store:
        from ooc_solver.io.store import open_problem

        return load_problem(open_problem(places[0]), normalize)
    if any(map(is_url, places)):
        raise InputError("SMPS files must be on a local disk; a URL can only name a store")
    if len(places) == 1 and not os.path.lexists(places[0]):
        raise InputError(f"there is no store or file at {places[0]}")
    if is_graph:
        from ooc_solver.io.frontends.sof import read_sof

        return read_sof(places[0], normalize=normalize, relax=relax)
    from ooc_solver.io.smps import read_smps

    return read_smps(*places, normalize=normalize, relax=relax, **sampling)


def _places(source: Location | Sequence[Location]) -> list[str]:
    parts = list(source) if isinstance(source, list | tuple) else [source]
    places = [os.path.expanduser(part) for part in parts if isinstance(part, str | os.PathLike)]
    if len(places) != len(parts):
        hint = "; call its build() first" * hasattr(source, "build")
        raise InputError(f"expected a problem, a path or three paths, not {type(source).__name__}{hint}")
    if len(places) not in (1, 3):
        raise InputError(
            f"a problem is a store, one file, or three files (core, time, stoch), not {len(places)} paths"
        )
    return places
