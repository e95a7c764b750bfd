"""Take a config's runs in turn. What is finished is skipped, and what is not goes on from its checkpoint.

Problems and runs are named by a hash of what decides them, so an edited config finds what it has in common
with the last. `docs/guides/run-a-pipeline.md` has the layout of the folder.
"""

import gc
import hashlib
import json
from collections.abc import Callable, Iterator
from typing import Any

from ooc_solver.errors import InputError
from ooc_solver.inputs import budget_of, load_problem
from ooc_solver.instances.inventory import inventory_problem
from ooc_solver.instances.portfolio.problem import portfolio_problem
from ooc_solver.instances.rm import rm_problem
from ooc_solver.instances.snd import snd_problem
from ooc_solver.io.mps import write_mps
from ooc_solver.io.pypsa import NetworkSource, open_network, write_network
from ooc_solver.io.store import check_before_writing, fingerprint, open_problem, write_problem
from ooc_solver.io.store.content import named_fingerprint
from ooc_solver.jsonable import strict
from ooc_solver.model.problem import Problem
from ooc_solver.pipeline import schema, summary
from ooc_solver.pipeline.config import Config, Job
from ooc_solver.pipeline.summary import Row
from ooc_solver.results import verification
from ooc_solver.results.store import open_result
from ooc_solver.risk.averse import RiskAverseProblem
from ooc_solver.runtime import machine
from ooc_solver.runtime.budget import Budget, reading_within
from ooc_solver.runtime.events import EventLog
from ooc_solver.runtime.log import Log
from ooc_solver.solver import solving
from ooc_storage import Place, RefusedError, StorageError, locate, read_json, seal, unseal, write_json

FORMAT, VERSION = "ooc-solver pipeline", 1
MARK = "pipeline.json"
GENERATORS: dict[str, Callable[..., Problem]] = {
    "snd": snd_problem,
    "rm": rm_problem,
    "inventory": inventory_problem,
    "portfolio": portfolio_problem,
}


def run(config: Config, log: Log, **overrides: Any) -> Iterator[Row]:
    """A row for each run, until one is interrupted. `overrides` replace options of every solve."""
    folder = locate(config.folder)
    with folder.lock():
        _mark(folder)
        EventLog(log, config.events)  # a bad path is refused now
        rows = [summary.row_of("", job, {"status": "pending"}) for job in config.jobs]
        for number, job in enumerate(config.jobs):
            settings = ", ".join(f"{key} = {json.dumps(value)}" for key, value in job.swept.items())
            log.note(f"Run {number + 1} of {len(rows)}" + f": {settings}" * bool(settings))
            rows[number] = _JobRunner(job, folder, log, config).row(overrides)
            gc.collect()  # so that the next has its whole budget
            folder.commit(config.summary, summary.encode(rows, config.summary))
            yield rows[number]
            if rows[number]["status"] == "interrupted":
                return


def _mark(folder: Place) -> None:
    names = set(folder.names()) - {MARK + ".partial"}
    if not names:
        write_json(folder, MARK, {"format": FORMAT, "version": VERSION})
        return
    mark = read_json(folder, MARK) if MARK in names else None
    if not isinstance(mark, dict) or mark.get("format") != FORMAT:
        raise RefusedError(f"will not write to {folder}, which is not empty and not a pipeline's output")
    if mark.get("version") != VERSION:
        raise RefusedError(f"{folder} has format version {mark.get('version')}; this release reads {VERSION}")


def _open(store: Place, budget: Budget) -> Problem:
    with reading_within(Budget(budget.memory)):
        return open_problem(str(store))


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:12]


def _content_digest(problem: Problem) -> str:
    return named_fingerprint(problem)[:12]


class _JobRunner:
    def __init__(self, job: Job, folder: Place, log: Log, config: Config) -> None:
        self._job, self._folder, self._console, self._events = job, folder, log, config.events
        self._log: Log = EventLog(log, config.events, run=None)
        self._network: NetworkSource | None = None
        self._writes_network = config.writes_networks
        self._name = ""
        self._figures: Row = {}

    def row(self, overrides: dict[str, Any]) -> Row:
        """A run that is refused or fails does not end the others."""
        try:
            self._take_steps(overrides)
        except (InputError, RefusedError, StorageError, MemoryError) as error:
            status = "refused" if isinstance(error, InputError | RefusedError) else "failed"
            self._figures |= {"status": status, "message": str(error) or "the system ran out of memory"}
            self._console.note(f"error: {self._figures['message']}")
        row = summary.row_of(self._name, self._job, self._figures)
        self._log.event("run", row)
        return row

    def _take_steps(self, overrides: dict[str, Any]) -> None:
        job, (label, problem) = self._job, self._problem(overrides)
        if job.risk:
            label, problem = f"{label}-{_digest(job.risk.to_dict())}", RiskAverseProblem(problem, job.risk)
        # Defaults are left out, so that a later release with more options finds the same name.
        settings = job.solve.model_dump(exclude_defaults=True, exclude=schema.RESOURCE_KEYS)
        for key in schema.RESOURCE_KEYS:
            if f"solve.{key}" in job.swept:
                settings[key] = job.swept[f"solve.{key}"]
        self._name = f"{label}-{_digest(settings)}"
        self._log = EventLog(self._console, self._events, run=self._name)
        if self._network is not None:  # a store does not count what its network holds
            overrides = overrides | {"memory": job.options(**overrides).memory - self._network.held_bytes}
        self._solve(problem, overrides)
        if self._writes_network and self._figures["status"] in ("optimal", "feasible"):
            self._write_network()
        if job.export.enabled and self._figures["status"] != "interrupted":
            self._export(problem, label)

    def _problem(self, overrides: dict[str, Any]) -> tuple[str, Problem]:
        source, budget = self._job.source, budget_of(self._job.options(**overrides))
        budget.may_spill = True  # a cluster gets the store
        if isinstance(source, schema.StoreTable):
            problem = load_problem(source.store, source.normalize, budget=budget)
            self._figures["problem"] = source.store
            return f"store-{fingerprint(problem)[:12]}", problem
        if isinstance(source, schema.ImportTable) and self._job.network:
            self._network, made = open_network(source.core, source.relax, budget)
            label = f"network-{_content_digest(made)}"
        elif isinstance(source, schema.ImportTable):
            files = [file for file in (source.core, source.time, source.stoch) if file is not None]
            made = load_problem(files, source.normalize, source.relax, budget=budget)
            label = f"smps-{_content_digest(made)}"
        else:
            shape = source.model_dump(exclude={"model"})
            model = source.model_dump()["model"]
            made = GENERATORS[model](**shape)
            has_files = shape.get("returns") or shape.get("terms")
            digest = _content_digest(made) if has_files else _digest(source.model_dump(exclude_defaults=True))
            label = f"{model}-{digest}"
        store = self._folder / f"problems/{label}"
        self._figures["problem"] = str(store)
        try:
            return label, _open(store, budget)
        except RefusedError:  # absent or unfinished
            self._console.note(f"Writing {store}")
        if isinstance(source, schema.ImportTable):
            check_before_writing(made, store)
        write_problem(made, store, progress=lambda *done: self._console.progress("writing", *done))
        return label, _open(store, budget)

    def _solve(self, problem: Problem, overrides: dict[str, Any]) -> None:
        job, records, name = self._job, self._folder / "runs", f"{self._name}.json"
        result = self._folder / f"results/{self._name}"
        if records.exists(name) and result.exists("zarr.json"):
            self._console.note("Solved before.")
            record = unseal(read_json(records, name), records.where(name))
        else:
            scratch = job.solve.scratch and f"{job.solve.scratch.rstrip('/')}/{self._name}"
            options = job.options(out=str(result), scratch=scratch, resume=True, **overrides)
            machine.reset_peak_memory()
            record = {"summary": strict(solving.solve(problem, options, self._log, False).to_dict())}
            if scratch:
                locate(scratch).remove_if_empty()
        self._figures |= record["summary"] | {"result": str(result)}
        if record["summary"]["status"] not in solving.FINAL:
            return
        earlier = record.get("verification")
        if job.verify.enabled and not (earlier and earlier["ok"] and earlier["asked"] == job.verify.tol):
            found = verification.verify(problem, open_result(str(result)), job.verify.tol, self._log)
            self._log.event("verification", found.to_dict())
            record["verification"] = {"asked": job.verify.tol, "ok": found.ok, "message": found.message}
        records.create()
        write_json(records, name, seal(record))
        if job.verify.enabled:
            self._figures["verified"] = record["verification"]["ok"]
            if not self._figures["verified"]:
                self._figures["message"] = record["verification"]["message"]

    def _write_network(self) -> None:
        assert self._network is not None
        networks, name = self._folder / "networks", f"{self._name}.nc"
        networks.create()
        self._network.write_answer(open_result(self._figures["result"]))
        write_network(self._network.network, networks.where(name), overwrite=True)
        self._console.note(f"Wrote {networks.where(name)}.")

    def _export(self, problem: Problem, label: str) -> None:
        exports, split = self._folder / "exports", self._job.export.split
        name = f"{label}{'-split' * split}.mps"
        if not exports.exists(name):
            exports.create()
            write_mps(problem, exports.where(name), split=split)
        self._figures["export"] = exports.where(name)
