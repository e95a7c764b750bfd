"""Choose the reader for a store or a file."""

import os
import warnings
from collections.abc import Sequence
from pkgutil import resolve_name
from typing import Any

from ooc_solver.errors import InputError, ModelWarning
from ooc_solver.model.integers import describe_integers, has_integers, relaxed
from ooc_solver.model.probabilities import normalized
from ooc_solver.model.problem import Problem
from ooc_solver.runtime import machine
from ooc_solver.runtime.budget import Budget, reading_within
from ooc_storage import Location, is_url, locate

Source = Problem | Location | Sequence[Location]

# Readers by suffix, before any ".gz". Each is called as reader(path, normalize=..., relax=...), and is
# imported only when it is needed. Files with any other suffix are read as SMPS, which includes MPS.
READERS = {
    ".json": "ooc_solver.io.sof:read_sof",
    ".sof": "ooc_solver.io.sof:read_sof",
    ".nc": "ooc_solver.io.pypsa:read_network",
}
SMPS_READER = "ooc_solver.io.smps:read_smps"


def read_problem(
    source: Source,
    normalize: bool = False,
    relax: bool = False,
    budget: Budget | None = None,
    **sampling: Any,
) -> Problem:
    """`sampling` is for SMPS."""
    if isinstance(source, Problem):
        if relax and has_integers(source):
            warnings.warn(f"relaxed {describe_integers(source)}", ModelWarning, stacklevel=2)
            source = relaxed(source)
        return normalized(source) if normalize else source
    budget = budget or Budget()
    with reading_within(budget):
        problem = _read(_paths(source), normalize, relax, sampling)
    if budget.peak:
        problem.reading_bytes = budget.peak
    machine.trim_heap()
    return problem


def _read(paths: list[str], normalize: bool, relax: bool, sampling: dict[str, Any]) -> Problem:
    is_store = len(paths) == 1 and (is_url(paths[0]) or os.path.isdir(paths[0])) and not is_network(paths)
    reader = _reader(paths[0]) if len(paths) == 1 else SMPS_READER
    if sampling and (is_store or reader != SMPS_READER):
        raise InputError("only SMPS files can be sampled")
    if is_store:
        from ooc_solver.io.store import open_problem

        return read_problem(open_problem(paths[0]), normalize, relax)
    if any(map(is_url, paths)) and not is_network(paths):
        raise InputError("SMPS files must be on a local disk; a URL can only name a store or a network")
    if len(paths) == 1 and not is_url(paths[0]) and not os.path.lexists(paths[0]):
        raise InputError(f"there is no store or file at {paths[0]}")
    return resolve_name(reader)(*paths, normalize=normalize, relax=relax, **sampling)


def is_network(paths: Sequence[str]) -> bool:
    """Whether they name a PyPSA network's file. A store may have such a name too."""
    if len(paths) != 1 or not (path := paths[0]).lower().endswith(".nc"):
        return False
    return not (locate(path).exists("zarr.json") if is_url(path) else os.path.isdir(path))


def _reader(path: str) -> str:
    name = path.lower().removesuffix(".gz")
    return next((reader for suffix, reader in READERS.items() if name.endswith(suffix)), SMPS_READER)


def _paths(source: Location | Sequence[Location]) -> list[str]:
    parts = list(source) if isinstance(source, list | tuple) else [source]
    paths = [os.path.expanduser(part) for part in parts if isinstance(part, str | os.PathLike)]
    if len(paths) != len(parts):
        library = type(source).__module__.partition(".")[0]
        hint = "; call its build() first" * hasattr(source, "build")
        hint += f"; from_{library} makes a problem of it" * (library in ("linopy", "pypsa"))
        raise InputError(f"expected a problem, a path or three paths, not {type(source).__name__}{hint}")
    if len(paths) not in (1, 3):
        raise InputError(
            f"a problem is a store, one file, or three files (core, time, stoch), not {len(paths)} paths"
        )
    return paths
