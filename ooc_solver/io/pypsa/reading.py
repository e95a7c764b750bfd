"""A problem from a network, and the way back.

linopy holds a whole model in RAM. So a large network's scenarios are built a few at a time, and built again
to take the answer. The groups depend on the network alone, so that every budget gives the same problem.
"""

import gc
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ooc_solver.errors import BudgetError, InputError, ModelWarning
from ooc_solver.io.linopy.adapter import check_continuous
from ooc_solver.io.linopy.answers import Answer, write_answer
from ooc_solver.io.linopy.reading import SCENARIO, as_probabilities, read_model
from ooc_solver.io.linopy.splitting import NoTreeError, Scenarios, SplitModel
from ooc_solver.io.linopy.tree import ScenarioProblem, TreeWriter
from ooc_solver.io.pypsa import adapter
from ooc_solver.model.problem import Problem
from ooc_solver.runtime import machine
from ooc_solver.runtime.budget import LOADED, MARGIN, OverBudget, current_budget, refusal
from ooc_solver.sizes import MIB, format_bytes

SMALL_MODEL = 400_000  # columns that are built at once, and kept
LIBRARY_BYTES = 256 * MIB  # PyPSA and all that it imports
# For each column, as measured: a model at rest, its peak while it is read, and a problem that it made.
MODEL_BYTES, READING_BYTES, PROBLEM_BYTES = 250, 520, 130
OUTPUT_BYTES = 24  # for each column, in the network's tables


def from_pypsa(
    network: Any,
    snapshots: Any = None,
    *,
    extra_functionality: Callable[..., Any] | None = None,
    relax: bool = False,
    **arguments: Any,
) -> Problem:
    """Make a problem from a network, to plan, store, export or verify it.

    Args:
        network, snapshots, extra_functionality, relax: As in `optimize_network`.
        **arguments: Those of PyPSA's `optimize` that shape the model, such as `multi_investment_periods`.

    Returns:
        The problem, with a node for each scenario.
    """
    return NetworkSource(network, arguments | {"snapshots": snapshots}, extra_functionality, relax).problem()


class NetworkSource:
    """A network with the arguments of its model. The caller's own network counts only if it is large."""

    def __init__(
        self,
        network: Any,
        arguments: Mapping[str, Any],
        extra: Callable[..., Any] | None = None,
        relax: bool = False,
        is_callers: bool = True,
    ) -> None:
        if not adapter.is_network(network):
            raise InputError(f"expected a PyPSA network, not {type(network).__name__}")
        adapter.check_arguments(network, arguments)
        self.network, self._arguments, self._extra, self._relax = network, dict(arguments), extra, relax
        self._check_integers()
        adapter.check_network(network, self._arguments)
        self._weights = adapter.weights(network)
        self._columns = adapter.scenario_columns(network, arguments.get("snapshots"))
        self._all_columns = self._columns * max(len(self._weights), 1)
        self._is_small = self._all_columns <= SMALL_MODEL
        self._is_kept = self._is_small or extra is not None
        self._groups, self._obstacle = self._choose_groups()
        self._network_bytes = (
            0 if is_callers and self._is_small else LIBRARY_BYTES + adapter.table_bytes(network)
        )

    @property
    def held_bytes(self) -> int:
        """Throughout a solve."""
        return self._network_bytes + self._is_kept * MODEL_BYTES * self._all_columns

    def _check_integers(self) -> None:
        committed, modular = adapter.committables(self.network), adapter.modulars(self.network)
        if self._arguments.get("linearized_unit_commitment"):
            committed = []
        for found, kind in ((committed, "committable"), (modular, "built in whole modules")):
            others = f", like {len(found) - 1:,} more" * (len(found) > 1)
            if found and not self._relax:
                raise InputError(
                    f"{found[0]} is {kind}{others}, which needs integer variables; "
                    "--relax (relax=True) solves the continuous relaxation"
                )
        if committed and not set(committed) & set(modular):  # PyPSA has no relaxation for those
            self._arguments["linearized_unit_commitment"] = True
            message = (
                f"relaxed the unit commitment of {len(committed):,} component(s), such as {committed[0]}"
            )
            warnings.warn(message, ModelWarning, stacklevel=4)

    def _choose_groups(self) -> tuple[list[list[str]], str]:
        """No groups if the network is built whole, and then the reason, if groups would have been better."""
        labels, size = list(self._weights), max(1, SMALL_MODEL // max(self._columns, 1))
        if self._is_small or len(labels) < 2:
            return [], ""
        if self._extra is not None:
            return [], "extra_functionality may add constraints across scenarios"
        if adapter.committables(self.network):
            return [], "PyPSA derives the constraints of unit commitment from all of them"
        if attribute := adapter.differing_data(self.network):
            return [], f"its scenarios differ in {attribute}"
        return [labels[start : start + size] for start in range(0, len(labels), size)], ""

    def problem(self) -> ScenarioProblem:
        problem = None
        if self._groups:
            try:
                problem = self._read_groups()
            except NoTreeError as error:
                self._groups, self._obstacle = [], str(error)
        problem = problem or self._read_whole()
        _free_memory()
        problem.other_bytes = self.held_bytes
        problem.is_memory_needed_after, problem.reading_bytes = not self._is_kept, current_budget().peak
        return problem

    def _read_whole(self) -> ScenarioProblem:
        self._claim(self._all_columns)
        if self._obstacle:
            size = format_bytes(READING_BYTES * self._all_columns)
            message = f"the model of all scenarios is built at once, in about {size}, since {self._obstacle}"
            warnings.warn(message, ModelWarning, stacklevel=4)
        model = adapter.create_model(self.network, self._arguments, self._extra)
        problem = read_model(model, SCENARIO, self._weights or None, self._relax, self.network.name)
        if not self._is_kept:
            del self.network.model
        return problem

    def _read_groups(self) -> ScenarioProblem:
        self._claim(self._columns * len(self._groups[0]))
        budget, probabilities = current_budget(), as_probabilities(self._weights)
        writer = TreeWriter(budget.folder, adapter.COUNTED_ONCE)
        for labels in self._groups:
            try:
                model = adapter.create_model(
                    adapter.with_scenarios(self.network, labels), self._arguments, None
                )
            except InputError:  # as when they have no costs; a real fault comes up again
                raise NoTreeError(
                    f"PyPSA cannot build the scenario {labels[0]!r} without the others"
                ) from None
            check_continuous(model, self._relax)
            own = np.array([probabilities[label] for label in labels])
            part = SplitModel(model, Scenarios(SCENARIO, labels, own, adapter.SUMMED))
            del model
            _free_memory()
            writer.add(part)
            del part
        return writer.problem(self.network.name, budget.may_spill)

    def _claim(self, columns: int) -> None:
        """For reading a model of so many columns, and for writing the answer through it."""
        budget = current_budget()
        writing = MODEL_BYTES * columns + OUTPUT_BYTES * self._all_columns
        size = self._network_bytes + PROBLEM_BYTES * self._columns + max(READING_BYTES * columns, writing)
        try:
            budget.claim("network", size)
        except OverBudget:
            assert budget.memory is not None
            enough = LOADED + int(MARGIN * size) + 256 * MIB * budget.is_for_solve
            error = refusal(budget.memory, "to build this network's model", enough)
            cause = f". All scenarios are built at once, since {self._obstacle}" * bool(self._obstacle)
            raise BudgetError(f"{error}{cause}", error.needed_bytes) from None

    def write_answer(self, answer: Answer, all_duals: bool = False) -> bool:
        """Says whether the status comes with values. If not, the network's tables stay as they were."""
        network = self.network
        if not self._is_kept and answer.status not in ("optimal", "feasible"):
            return False
        _free_memory()
        if not self._groups:
            model = network.model if self._is_kept else adapter.create_model(network, self._arguments, None)
            if has_values := write_answer(model, SCENARIO, answer):
                adapter.assign(network, all_duals)
            return has_values
        tables = adapter.OutputTables()
        for labels in self._groups:
            part = adapter.with_scenarios(network, labels)
            write_answer(adapter.create_model(part, self._arguments, None), SCENARIO, answer)
            tables.assign(part, all_duals)
            del part
            _free_memory()
        tables.write(network, answer.objective)
        return True


def _free_memory() -> None:
    gc.collect()  # a model and a network are full of cycles
    machine.trim_heap()
