"""Take a config's runs in turn. What is finished is skipped, and what is not goes on from its checkpoint.

Problems and runs are named by a hash of what decides them, so an edited config finds what it has in common
with the last. `docs/guides/run-a-pipeline.md` has the layout of the folder.
"""

import gc
import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ooc_solver.errors import InputError
from ooc_solver.inputs import budget_of
from ooc_solver.io.mps import write_mps
from ooc_solver.io.pypsa import NetworkSource, write_network
from ooc_solver.jsonable import strict
from ooc_solver.model.problem import Problem
from ooc_solver.pipeline import schema, summary
from ooc_solver.pipeline.config import Config, Job
from ooc_solver.pipeline.problems import NamedProblem, ProblemStores, digest, with_changes
from ooc_solver.pipeline.starts import EarlierResult, RunKind, WarmStarts
from ooc_solver.pipeline.summary import Row
from ooc_solver.results import verification
from ooc_solver.results.store import open_result
from ooc_solver.risk.averse import RiskAverseProblem
from ooc_solver.runtime import machine
from ooc_solver.runtime.budget import Budget
from ooc_solver.runtime.events import EventLog
from ooc_solver.runtime.log import Log
from ooc_solver.solver import solving
from ooc_storage import Place, RefusedError, StorageError, locate, read_json, seal, unseal, write_json

FORMAT, VERSION = "ooc-solver pipeline", 1
MARK = "pipeline.json"


def run(config: Config, log: Log, **overrides: Any) -> Iterator[Row]:
    """A row for each run, until one is interrupted. `overrides` replace options of every solve."""
    folder = locate(config.folder)
    with folder.lock():
        _mark(folder)
        EventLog(log, config.events)  # a bad path is refused now
        rows = [summary.row_of("", job, {"status": "pending"}) for job in config.jobs]
        stores, starts = ProblemStores(folder, config, log), WarmStarts()
        for number, job in enumerate(config.jobs):
            settings = ", ".join(
                f"{key} = {json.dumps(value, default=str)}" for key, value in job.swept.items()
            )
            log.note(f"Run {number + 1} of {len(rows)}" + f": {settings}" * bool(settings))
            rows[number] = _JobRunner(job, folder, log, config, stores, starts).row(overrides)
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


class _JobRunner:
    def __init__(
        self, job: Job, folder: Place, log: Log, config: Config, stores: ProblemStores, starts: WarmStarts
    ) -> None:
        self._job, self._folder, self._console, self._events = job, folder, log, config.events
        self._stores, self._starts, self._records = stores, starts, folder / "runs"
        self._log: Log = EventLog(log, config.events, run=None)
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
        self._solve_and_write(overrides)
        if self._job.evaluate.enabled and self._has_decision:
            gc.collect()
            self._evaluate(overrides)

    @property
    def _has_decision(self) -> bool:
        return self._figures["status"] in ("optimal", "feasible")

    def _solve_and_write(self, overrides: dict[str, Any]) -> None:
        job, (label, problem, _, network) = self._job, self._problem(overrides)
        # Defaults are left out, so that a later release with more options finds the same name.
        settings = job.solve.model_dump(exclude_defaults=True, exclude=schema.RESOURCE_KEYS)
        settings |= {key: value for key, value in job.swept_options.items() if key in schema.RESOURCE_KEYS}
        self._name = f"{label}-{digest(settings)}"
        self._log = EventLog(self._console, self._events, run=self._name)
        if network is not None:  # a store does not count what its network holds
            overrides = overrides | {"memory": job.options(**overrides).memory - network.held_bytes}
        self._solve_and_verify(problem, overrides)
        if self._writes_network and network is not None and self._has_decision:
            self._write_network(network)
        if job.export.enabled and self._figures["status"] != "interrupted":
            self._export(problem, label)

    def _budget(self, overrides: dict[str, Any]) -> Budget:
        budget = budget_of(self._job.options(**overrides))
        budget.may_spill = True  # a cluster gets the store
        return budget

    def _problem(self, overrides: dict[str, Any]) -> NamedProblem:
        """The source, then its changes, its reduction and risk."""
        job, budget = self._job, self._budget(overrides)
        named = self._stores.open(job.source, budget)
        self._figures["problem"] = named.store
        named = with_changes(named, job.changes, job.source)
        if job.changes and job.changes.entries:
            changes, name = self._folder / "changes", f"{named.label}.toml"
            changes.create()
            changes.commit(name, job.changes.to_toml().encode())
            self._figures["change"] = changes.where(name)
        if job.reduce:
            named, figures = self._stores.reduced(named, job.reduce, budget)
            self._figures["reduction"] = figures | {"location": named.store}
        if job.risk is None:
            return named
        label = f"{named.label}-{digest(job.risk.to_dict())}"
        return named._replace(label=label, problem=RiskAverseProblem(named.problem, job.risk))

    def _solve_and_verify(self, problem: Problem, overrides: dict[str, Any]) -> None:
        job, records, name = self._job, self._records, f"{self._name}.json"
        result, kind = self._folder / f"results/{self._name}", RunKind.of(job, problem)
        start = self._starts.choose(job, kind)
        if records.exists(name) and result.exists("zarr.json"):
            self._console.note("Solved before.")
            record = unseal(read_json(records, name), records.where(name))
        else:
            record = self._solve(problem, result, start, overrides)
        self._figures |= record["summary"]
        self._figures |= {"result": str(result), "started_from": record.get("started_from")}
        if record["summary"]["status"] not in solving.FINAL:
            return
        earlier = record.get("verification")
        if job.verify.enabled and not (earlier and earlier["ok"] and earlier["asked"] == job.verify.tol):
            found = verification.verify(problem, open_result(str(result)), job.verify.tol, self._log)
            self._log.event("verification", found.to_dict())
            record["verification"] = {"asked": job.verify.tol, "ok": found.ok, "message": found.message}
        write_json(records, name, seal(record))
        if job.verify.enabled:
            self._figures["verified"] = record["verification"]["ok"]
            if not self._figures["verified"]:
                self._figures["message"] = record["verification"]["message"]
                return
        if record["summary"]["status"] == "optimal":
            self._starts.add(kind, EarlierResult(self._name, str(result)))

    def _solve(
        self, problem: Problem, result: Place, start: EarlierResult | None, overrides: dict[str, Any]
    ) -> dict[str, Any]:
        """A solve that resumes keeps the start of its first attempt, so that is written down beforehand."""
        job, records, name = self._job, self._records, f"{self._name}.start.json"
        scratch = job.solve.scratch and f"{job.solve.scratch.rstrip('/')}/{self._name}"
        given = {"out": str(result), "scratch": scratch, "warm_start": start and start.location}
        options = job.options(resume=True, **given, **overrides)
        begun = {"started_from": start and start.name}
        records.create()
        if not result.exists():
            write_json(records, name, begun)
        machine.reset_peak_memory()
        figures = strict(solving.solve(problem, options, self._log, False).to_dict())
        if scratch:
            locate(scratch).remove_if_empty()
        if figures["resumed_from"] is None:
            write_json(records, name, begun)
        return {"summary": figures, **(read_json(records, name) if records.exists(name) else {})}

    def _evaluate(self, overrides: dict[str, Any]) -> None:
        """An infeasible scenario is a finding. An evaluation that stops early gives the run its status."""
        from ooc_solver.pipeline.evaluating import evaluate_run

        job, changes = self._job, self._job.changes
        if changes and job.test_source:  # probabilities belong to the run's own tree
            changes = replace(changes, entries=changes.of_fields)
        source = job.test_source or job.source
        tested = with_changes(self._stores.open(source, self._budget(overrides)), changes, source)
        options = job.options(**overrides | {"scheduler": None})
        if tested.network is not None:
            options = replace(options, memory=options.memory - tested.network.held_bytes)
        found = evaluate_run(self._name, tested, job.evaluate, options, self._folder, self._console)
        self._figures["evaluation"] = found
        self._log.event("evaluation", found)
        if found["status"] not in solving.FINAL:
            self._figures |= {"status": found["status"], "message": f"in the evaluation, {found['message']}"}

    def _write_network(self, network: NetworkSource) -> None:
        networks, name = self._folder / "networks", f"{self._name}.nc"
        networks.create()
        network.write_answer(open_result(self._figures["result"]))
        write_network(network.network, networks.where(name), overwrite=True)
        self._console.note(f"Wrote {networks.where(name)}.")

    def _export(self, problem: Problem, label: str) -> None:
        exports, split = self._folder / "exports", self._job.export.split
        name = f"{label}{'-split' * split}.mps"
        if not exports.exists(name):
            exports.create()
            write_mps(problem, exports.where(name), split=split)
        self._figures["export"] = exports.where(name)
