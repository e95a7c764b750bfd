"""Networks in netCDF files, on a disk or in a bucket."""

import os
from typing import Any

from ooc_solver.errors import InputError, context
from ooc_solver.io.output import new_file
from ooc_solver.io.pypsa import adapter
from ooc_solver.io.pypsa.reading import LIBRARY_BYTES, NetworkSource
from ooc_solver.model.problem import Problem
from ooc_solver.runtime import machine
from ooc_solver.runtime.budget import Budget, OverBudget, current_budget, reading_within, refusal
from ooc_solver.sizes import MIB
from ooc_storage import Location, is_url, locate, temporary_folder

_SMALL_SOLVE_BYTES = 1024 * MIB  # does for any network that is built at once


def read_network(path: str, normalize: bool = False, relax: bool = False) -> Problem:
    """PyPSA itself requires the weights of scenarios to sum to one."""
    return open_network(path, relax, current_budget())[1]


def open_network(path: str, relax: bool, budget: Budget) -> tuple[NetworkSource, Problem]:
    """A network with investment periods is optimised over them."""
    with reading_within(budget):
        network = _load(os.path.expanduser(path), budget)
        arguments = {"multi_investment_periods": network.has_investment_periods}
        with context(path):
            source = NetworkSource(network, arguments, relax=relax, is_callers=False)
            return source, source.problem()


def _load(path: str, budget: Budget) -> Any:
    try:
        budget.claim("network", LIBRARY_BYTES)
    except OverBudget:
        assert budget.memory is not None
        raise refusal(budget.memory, "to load PyPSA", _SMALL_SOLVE_BYTES) from None
    if not is_url(path):
        if not os.path.isfile(path):
            raise InputError(f"there is no file at {path}")
        return adapter.load(os.path.abspath(path), path)
    remote: Any = locate(path)
    if not remote.version(""):
        raise InputError(f"there is no file at {path}")
    with temporary_folder(budget.folder or machine.temporary_root()) as folder:
        remote.download("", folder / "network.nc")
        return adapter.load(str(folder / "network.nc"), path)


def write_network(network: Any, path: Location, overwrite: bool) -> None:
    with new_file(path, overwrite) as partial:
        adapter.save(network, str(partial))
