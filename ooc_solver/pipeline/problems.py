"""The problems of a pipeline. Each is made once, kept as a store and named by a hash of what decides it."""

import hashlib
import json
from collections.abc import Callable
from typing import Any, NamedTuple

from ooc_solver.changes.applying import apply_changes
from ooc_solver.changes.settings import Changes
from ooc_solver.inputs import load_problem
from ooc_solver.instances.inventory import inventory_problem
from ooc_solver.instances.portfolio.problem import portfolio_problem
from ooc_solver.instances.rm import rm_problem
from ooc_solver.instances.snd import snd_problem
from ooc_solver.io.pypsa import NetworkSource, open_network
from ooc_solver.io.store import check_before_writing, fingerprint, open_problem, write_problem
from ooc_solver.io.store.content import named_fingerprint
from ooc_solver.io.toml import TomlTable
from ooc_solver.model.problem import Problem
from ooc_solver.pipeline import schema
from ooc_solver.pipeline.config import Config, is_network
from ooc_solver.pipeline.user_model import store_model
from ooc_solver.runtime.budget import Budget, reading_within
from ooc_solver.runtime.log import Log
from ooc_storage import Place, RefusedError, read_json, seal, unseal, write_json

GENERATORS: dict[str, Callable[..., Problem]] = {
    "snd": snd_problem,
    "rm": rm_problem,
    "inventory": inventory_problem,
    "portfolio": portfolio_problem,
}


class NamedProblem(NamedTuple):
    label: str
    problem: Problem
    store: str  # of the problem before any change, or of the reduced one
    network: NetworkSource | None = None


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:12]


def _content_digest(problem: Problem) -> str:
    return named_fingerprint(problem)[:12]


class ProblemStores:
    """The folder `problems`. It remembers labels, and holds no problem from one run to the next."""

    def __init__(self, folder: Place, config: Config, log: Log) -> None:
        self._stores, self._config, self._log = folder / "problems", config, log
        self._records = folder / "runs"
        self._labels: dict[str, str] = {}  # by the text of a source

    def open(self, source: TomlTable, budget: Budget) -> NamedProblem:
        if isinstance(source, schema.StoreTable):
            problem = load_problem(source.store, source.normalize, source.relax, budget=budget)
            return NamedProblem(f"store-{fingerprint(problem)[:12]}", problem, source.store)
        if isinstance(source, schema.ImportTable) and is_network(source):
            network, made = open_network(source.core, source.relax, budget)
            label = self._keep(f"network-{_content_digest(made)}", made, budget, is_checked=True)
            return self._stored(label, budget)._replace(network=network)
        if (key := repr(source)) not in self._labels:
            self._labels[key] = self._make(source, budget)
        return self._stored(self._labels[key], budget)

    def reduced(
        self, full: NamedProblem, table: schema.ReduceTable, budget: Budget
    ) -> tuple[NamedProblem, dict[str, Any]]:
        """And the figures of `reduce --json`."""
        from ooc_solver.reduction.reducing import ReductionRequest, reduce

        label = f"{full.label}-{digest([_content_digest(full.problem), table.model_dump()])}"
        records, name = self._records, f"{label}.reduction.json"
        if not (records.exists(name) and self._has(label, budget)):
            own = Budget(budget.memory, budget.scratch, is_for_solve=False)
            made = reduce(full.problem, ReductionRequest(**table.model_dump()), own, self._log)
            self._keep(label, made, budget)
            records.create()
            write_json(records, name, seal({"summary": made.to_dict()}))
        figures = unseal(read_json(records, name), records.where(name))["summary"]
        return self._stored(label, budget), figures

    def _make(self, source: TomlTable, budget: Budget) -> str:
        if isinstance(source, schema.ModelTable):
            self._log.note(f"Building the model of {source.file}")
            return store_model(source, self._config.home, self._stores)
        if isinstance(source, schema.ImportTable):
            files = [file for file in (source.core, source.time, source.stoch) if file is not None]
            made = load_problem(files, source.normalize, source.relax, budget=budget)
            return self._keep(f"smps-{_content_digest(made)}", made, budget, is_checked=True)
        shape, model = source.model_dump(exclude={"model"}), source.model_dump()["model"]
        made = GENERATORS[model](**shape)
        has_files = shape.get("returns") or shape.get("terms")
        name = _content_digest(made) if has_files else digest(source.model_dump(exclude_defaults=True))
        return self._keep(f"{model}-{name}", made, budget)

    def _keep(self, label: str, made: Problem, budget: Budget, is_checked: bool = False) -> str:
        if not self._has(label, budget):
            store = self._stores / label
            self._log.note(f"Writing {store}")
            if is_checked:
                check_before_writing(made, store)
            write_problem(made, store, progress=lambda *done: self._log.progress("writing", *done))
        return label

    def _has(self, label: str, budget: Budget) -> bool:
        try:
            self._stored(label, budget)
        except RefusedError:  # absent or unfinished
            return False
        return True

    def _stored(self, label: str, budget: Budget) -> NamedProblem:
        store = str(self._stores / label)
        with reading_within(Budget(budget.memory)):
            return NamedProblem(label, open_problem(store), store)


def with_changes(named: NamedProblem, changes: Changes | None, source: TomlTable) -> NamedProblem:
    if changes is None or not changes.entries:
        return named
    # Changes go by name, and the label of a store leaves its names out.
    names = _content_digest(named.problem), [own.name for own in named.problem.classes]
    label = f"{named.label}-{digest([names, changes.to_toml()])}"
    normalize = getattr(source, "normalize", False)
    return named._replace(label=label, problem=apply_changes(named.problem, changes, normalize))
