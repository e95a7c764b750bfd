"""All that this package knows of PyPSA's objects, including a few private attributes of a network."""

import copy
import inspect
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from ooc_solver.errors import InputError

SUMMED = ("CVaR-def",)  # the only constraint of PyPSA's own that spans scenarios
COUNTED_ONCE = ("CVaR",)  # the only variable whose cost is not weighted by scenario

# About how many columns a component has in each snapshot. A bus has none, but its balance costs as much.
_COLUMNS = {"Bus": 1, "Generator": 1, "Line": 1, "Link": 1, "Process": 1, "Transformer": 1}
_COLUMNS |= {"StorageUnit": 3, "Store": 2}
# PyPSA takes these from one scenario for all. None stands for all that is not a cost or an output.
_SHARED_DATA = {
    "Bus": ["v_nom"],
    "Carrier": ["max_growth", "max_relative_growth"],
    **dict.fromkeys(("Line", "LineType", "Transformer", "TransformerType")),
}
_SOLVER_ARGUMENTS = ("solver_name", "solver_options", "log_to_console", "compute_infeasibilities", "io_api")


def is_network(source: object) -> bool:
    return any(kind.__module__ == "pypsa.networks" for kind in type(source).__mro__)


@contextmanager
def _refusals(subject: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, KeyError, NotImplementedError) as error:
        raise InputError(f"{subject}: {error}") from None


@contextmanager
def _quietly() -> Iterator[None]:
    """PyPSA turns on the process's logging, looks online for a newer release, and warns of its own future."""
    import pypsa

    root = logging.getLogger()
    root.addHandler(silence := logging.NullHandler())  # basicConfig then does nothing
    try:
        with pypsa.option_context("general.allow_network_requests", False), warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            yield
    finally:
        root.removeHandler(silence)


@contextmanager
def _without_linopys_advice() -> Iterator[None]:
    """It is meant for PyPSA's authors, and would be repeated for each group of scenarios."""

    def is_wanted(record: logging.LogRecord) -> bool:
        return not record.getMessage().startswith("Constant RHS contains dimensions")

    logger = logging.getLogger("linopy.expressions")
    logger.addFilter(is_wanted)
    try:
        yield
    finally:
        logger.removeFilter(is_wanted)


@contextmanager
def _same_cycles() -> Iterator[None]:
    """PyPSA's cycles follow the hashes of the buses' names, which differ between processes.

    Those of numbers do not. Without this, a checkpoint or a result would belong to another problem next time.
    """
    import networkx as nx
    from pypsa.network import power_flow

    usual: Any = power_flow.bfs_refined_cycle_basis

    def by_numbers(graph: Any, *arguments: Any, **options: Any) -> list[list[Any]]:
        buses, cycles = list(graph), usual(nx.convert_node_labels_to_integers(graph), *arguments, **options)
        return [[buses[number] for number in cycle] for cycle in cycles]

    power_flow.bfs_refined_cycle_basis = by_numbers
    try:
        yield
    finally:
        power_flow.bfs_refined_cycle_basis = usual


def load(path: str, shown: str) -> Any:
    if find_spec("pypsa") is None:
        raise InputError(f"{shown} needs PyPSA; install this package with its extra `pypsa`")
    import pypsa

    with _quietly():
        network = pypsa.Network()
        try:
            network.import_from_netcdf(path)
        except MemoryError:
            raise
        except Exception as error:  # netCDF, xarray and PyPSA each have their own
            cause = str(error).partition("\n")[0].replace(path, shown)
            raise InputError(f"{shown} is not a PyPSA network that can be read: {cause}") from None
    if network.c.buses.static.empty:
        raise InputError(f"{shown} is not a PyPSA network, or has no buses")
    return network


def save(network: Any, path: str) -> None:
    with _quietly():
        network.export_to_netcdf(path)


def check_arguments(network: Any, arguments: Mapping[str, Any]) -> None:
    known = {*inspect.signature(network.optimize.create_model).parameters, "model_kwargs"}
    for name in arguments:
        if name in _SOLVER_ARGUMENTS:
            raise InputError(f"{name} is for PyPSA's other solvers; leave it out")
        if name not in known - {"kwargs", "consistency_check"}:
            raise InputError(f"{name} is an option neither of this solver nor of PyPSA's optimize")


def check_network(network: Any, arguments: Mapping[str, Any]) -> None:
    """As PyPSA does before it builds a model."""
    network._multi_invest = int(arguments.get("multi_investment_periods", False))
    network._linearized_uc = int(arguments.get("linearized_unit_commitment", False))
    with _refusals("PyPSA finds the network inconsistent"):
        network.consistency_check(strict=["unknown_buses", "maintenance", "phase_shift_bounds"])


def committables(network: Any) -> list[str]:
    return [f"{c.name} {name!r}" for c in _dispatched(network) for name in c.committables]


def modulars(network: Any) -> list[str]:
    return [
        f"{c.name} {name!r}"
        for c in _dispatched(network)
        for name in c.modulars.intersection(c.extendables.union(c.committables))
    ]


def _dispatched(network: Any) -> list[Any]:
    return [network.c[name] for name in _COLUMNS if name != "Bus"]


def weights(network: Any) -> dict[str, float]:
    return dict(network.scenario_weightings["weight"].items()) if network.has_scenarios else {}


def scenario_columns(network: Any, snapshots: Any) -> int:
    """An estimate for one scenario."""
    components = sum(width * len(network.c[name].names) for name, width in _COLUMNS.items())
    return components * len(snapshots if hasattr(snapshots, "__len__") else network.snapshots)


def table_bytes(network: Any) -> int:
    return sum(8 * frame.size for c in network.components for frame in (c.static, *c.dynamic.values()))


def differing_data(network: Any) -> str | None:
    """An attribute that differs among scenarios, although PyPSA's model of them all uses one value."""
    for name, attributes in _SHARED_DATA.items():
        component = network.c[name]
        inputs = component.defaults.index[component.defaults.status.str.startswith("Input")]
        static = component.static
        for attribute in attributes or [a for a in inputs if a in static and not a.endswith("_cost")]:
            if not static.empty and static[attribute].groupby(level="name").nunique(False).max() > 1:
                return f"{name}.{attribute}"
    return None


def create_model(network: Any, arguments: Mapping[str, Any], extra: Callable[..., Any] | None) -> Any:
    import pypsa

    defaults, given = pypsa.options.params.optimize, dict(arguments)
    given |= given.pop("model_kwargs", None) or defaults.model_kwargs
    if given.get("include_objective_constant") is None:
        given["include_objective_constant"] = defaults.include_objective_constant in (None, True)
    del network.model  # before the next one takes its memory
    with _refusals("PyPSA cannot build the network's model"), _without_linopys_advice(), _same_cycles():
        model = network.optimize.create_model(consistency_check=False, **given)
    if extra is not None:
        extra(network, network.optimize._window.model_index)
    return model


def with_scenarios(network: Any, scenarios: Sequence[str]) -> Any:
    """A copy with some of the scenarios, whose weights stay as they are. `get_scenario` copies them all."""

    def chosen(index: Any) -> Any:
        has_scenarios = "scenario" in index.names
        return index.get_level_values("scenario").isin(scenarios) if has_scenarios else slice(None)

    def trimmed(index: Any) -> Any:
        return index.remove_unused_levels() if index.nlevels > 1 else index

    del network.model
    copies = {id(network.scenario_weightings): network.scenario_weightings.loc[list(scenarios)].copy()}
    for component in network.components.values():
        static = component.static.loc[chosen(component.static.index)].copy()
        static = static.iloc[:0] if component.name == "SubNetwork" else static
        copies[id(component.static)] = static.set_axis(trimmed(static.index))
        for frame in component.dynamic.values():
            own = frame.loc[:, chosen(frame.columns)].copy()
            copies[id(frame)] = own.set_axis(trimmed(own.columns), axis=1)
    return copy.deepcopy(network, copies)


def assign(network: Any, all_duals: bool) -> None:
    """From its solved model to its tables, as in PyPSA's own solve."""
    network.optimize.assign_solution()
    network.optimize.assign_duals(all_duals)
    network.optimize.post_processing()


class OutputTables:
    """Gathers what `assign` wrote into the copies of `with_scenarios`."""

    def __init__(self) -> None:
        self._static: dict[str, list[Any]] = {}
        self._dynamic: dict[tuple[str, str], list[Any]] = {}
        self._constant = 0.0

    def assign(self, part: Any, all_duals: bool) -> None:
        before = {(c.name, key): frame for c in part.components for key, frame in c.dynamic.items()}
        assign(part, all_duals)
        self._constant += part.objective_constant
        for component in part.components:
            if component.name != "SubNetwork":
                self._static.setdefault(component.name, []).append(component.static)
            for key, frame in component.dynamic.items():
                if frame is not before.get((component.name, key)):
                    self._dynamic.setdefault((component.name, key), []).append(frame)

    def write(self, network: Any, objective: float) -> None:
        import pandas as pd

        network.determine_network_topology()
        for name, frames in self._static.items():
            network.c[name].static = pd.concat(frames).reindex(network.c[name].static.index)
        scenarios = network.scenarios
        while self._dynamic:
            (name, key), frames = self._dynamic.popitem()
            whole = pd.concat(frames, axis=1)
            if whole.columns.get_level_values("scenario").nunique() < len(scenarios):  # such as spill
                columns = pd.MultiIndex.from_product([scenarios, network.c[name].names])
                if not (earlier := network.c[name].dynamic.get(key, pd.DataFrame())).empty:
                    whole = whole.combine_first(earlier)
                whole = whole.reindex(columns=columns.set_names(whole.columns.names), fill_value=0.0)
            network.c[name].dynamic[key] = whole
        network._objective, network._objective_constant = objective, self._constant
