"""Read a config and check every run of it, before any starts."""

import os
import re
import unicodedata
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from pydantic import ValidationError

from ooc_solver.changes.settings import Changes, check_changes
from ooc_solver.errors import InputError
from ooc_solver.io.toml import Document, TomlTable, describe_fault
from ooc_solver.options import Options
from ooc_solver.pipeline import schema, sweep
from ooc_solver.pipeline.sweep import KeyPath, Point
from ooc_solver.risk.settings import Settings, check_settings
from ooc_storage import is_url, local_path

_Table = TypeVar("_Table", bound=TomlTable)


@dataclass(frozen=True)
class Job:
    """One run. `swept` has its value of each swept key, such as `solve.memory`. Paths are absolute."""

    swept: dict[str, Any]
    source: TomlTable
    solve: Any  # a SolveTable, whose fields exist only at run time
    verify: schema.VerifyTable
    export: schema.ExportTable
    risk: Settings | None
    changes: Changes | None
    reduce: schema.ReduceTable | None
    evaluate: schema.EvaluateTable
    test_source: TomlTable | None  # of the problem to evaluate on, if that is not the run's own

    @property
    def swept_options(self) -> dict[str, Any]:
        """By their keys in [solve]."""
        return {key.removeprefix("solve."): v for key, v in self.swept.items() if key.startswith("solve.")}

    def options(self, **others: Any) -> Options:
        """With no warm start, unless `others` has one."""
        return Options.of(**self.solve.model_dump(exclude={"warm_start"}) | others)


@dataclass(frozen=True)
class Config:
    jobs: list[Job]
    folder: str
    summary: str
    events: str | None
    home: str  # the config's own folder
    writes_networks: bool = False


def is_network(source: TomlTable) -> bool:
    """Whether it is a PyPSA network."""
    return (
        isinstance(source, schema.ImportTable) and source.time is None and source.core.lower().endswith(".nc")
    )


def read_config(location: str, data: str | None = None) -> Config:
    """Relative paths start from the config's folder, and those of data files from `data` if it is given."""
    return _ConfigReader(local_path(location), data).config()


class _ConfigReader:
    def __init__(self, path: Path, data: str | None) -> None:
        self._path, self._home = path, path.absolute().parent
        self._data = self._home if data is None else local_path(data).absolute()
        self._document = Document.read(path)
        self._refuse = self._document.refuse
        self._swept: list[KeyPath] = []

    def config(self) -> Config:
        tables = self._document.tables
        for name, table in tables.items():
            if name not in (known := [*schema.SWEPT, "output", "sweep"]) or not isinstance(table, dict):
                self._refuse(_misplaced(name, table, known), name)
        points = sweep.points(self._document)
        self._swept = list(points[0])
        jobs = list(map(self._job, points))
        output = self._table(schema.OutputTable, tables.get("output", {}), "output")
        folder = self._located(output.folder or f"{self._path.stem}-output", self._home, "output", "folder")
        events = output.events and self._located(output.events, self._home, "output", "events")
        is_as_read = not any(job.risk or job.changes or job.reduce for job in jobs)
        if output.networks and not (is_as_read and all(is_network(job.source) for job in jobs)):
            cause = "needs an [import] whose core is a PyPSA network, and no [risk], [change] or [reduce]"
            self._refuse(f"networks in [output] {cause}", "output", "networks")
        return Config(jobs, folder, output.summary, events, str(self._home), output.networks)

    def _job(self, point: Point) -> Job:
        tables = sweep.at_point(self._document.tables, point)
        if len(sources := [name for name in schema.SOURCES if name in tables]) != 1:
            cause = "a config needs just one of [generate], [import], [problem] and [model]"
            self._refuse(cause, *sources[1:2])
        source = self._source(tables[sources[0]], sources[0])
        solve = self._solve(tables.get("solve", {}))
        verify = self._table(schema.VerifyTable, tables.get("verify", {}), "verify")
        export = self._table(schema.ExportTable, tables.get("export", {"enabled": False}), "export")
        risk = changes = reduce = None
        if "risk" in tables:
            within = ["risk"] if "risk" in self._document.tables else []
            risk = check_settings(tables["risk"], self._document, *within)
        if "reduce" in tables:
            reduce = self._table(schema.ReduceTable, tables["reduce"], "reduce")
        if "change" in tables:
            changes = check_changes(tables["change"], self._document, "change")
        swept = {".".join(path): value for path, value in point.items()}
        return Job(swept, source, solve, verify, export, risk, changes, reduce, *self._evaluate(tables))

    def _evaluate(self, tables: dict[str, Any]) -> tuple[schema.EvaluateTable, TomlTable | None]:
        """A source within [evaluate] takes the keys that it lacks from the run's own of that kind."""
        given = tables.get("evaluate", {"enabled": False})
        kinds = [key for key in given if key in schema.SOURCES]
        own = {key: value for key, value in given.items() if key not in kinds}
        table = self._table(schema.EvaluateTable, own, "evaluate")
        if table.replications == 1:
            self._refuse_key("replications in [evaluate] should be 2 or more", "evaluate", "replications")
        if not kinds:
            return table, None
        if len(kinds) > 1 or not isinstance(given[kind := kinds[0]], dict):
            cause = '[evaluate] may hold one table for its problem, as in problem.store = "new.zarr"'
            self._refuse_key(cause, "evaluate", kinds[-1])
        source = sweep.at_point(tables.get(kind, {}), dict(sweep.flattened((), given[kind])))
        return table, self._source(source, "evaluate", kind)

    def _source(self, given: dict[str, Any], *keys: str) -> TomlTable:
        """The last key is that of the kind of source."""
        model = schema.SOURCES[keys[-1]]
        if model is schema.GenerateTable and isinstance(given.get("model"), str):
            model = schema.MODELS.get(given["model"], model)
        found, paths = self._table(model, given, *keys), {}
        if isinstance(found, schema.ImportTable):
            paths = self._files(found, *keys)
        elif isinstance(found, schema.PortfolioTable):
            named = found.model_dump(include={"returns", "terms"}, exclude_none=True)
            paths = {key: self._file(name, *keys, key) for key, name in named.items()}
        elif isinstance(found, schema.StoreTable):
            paths = {"store": self._located(found.store, self._home, *keys, "store")}
        elif isinstance(found, schema.ModelTable):
            paths = {"file": self._located(found.file, self._home, *keys, "file")}
            if not os.path.isfile(paths["file"]):
                self._refuse(f"there is no file {paths['file']} on a local disk", *keys, "file")
        return found.model_copy(update=paths)

    def _solve(self, given: dict[str, Any]) -> Any:
        solve: Any = self._table(schema.SolveTable, given, "solve")
        for key in ("scratch", "warm_start"):
            if isinstance(path := getattr(solve, key), str):
                solve = solve.model_copy(update={key: self._located(path, self._home, "solve", key)})
        values = solve.model_dump(exclude={"warm_start"} if isinstance(solve.warm_start, bool) else None)
        try:
            Options.of(**values)
        except InputError as error:
            named_keys = [key for key in values if re.search(rf"\b{key}\b", str(error))]
            key = named_keys[0] if named_keys else "memory"
            self._refuse_key(f"in [solve], {error}", "solve", key)
        return solve

    def _table(self, model: type[_Table], given: dict[str, Any], *keys: str) -> _Table:
        try:
            return model.model_validate(given)
        except ValidationError as error:
            faults = error.errors()
        # A misspelt key also leaves a right one missing. But without a model, its keys cannot be known.
        unknown = [fault for fault in faults if fault["type"] == "extra_forbidden"]
        if model is schema.GenerateTable:
            unknown = [fault for fault in unknown if get_close_matches(str(fault["loc"][0]), ["model"])]
        fault = (unknown or faults)[0]
        key, table = str(fault["loc"][0]), f"[{'.'.join(keys)}]"
        cause = describe_fault(fault, key, table, model.model_fields)
        if fault["type"] == "string_pattern_mismatch":
            cause = f"{key} in {table} must be a file's name that ends in .csv or .jsonl, not {given[key]!r}"
        if model is schema.ModelTable and unknown:
            cause += f", and the function's parameters go in {table[:-1]}.parameters]"
        self._refuse_key(cause, *keys, key)

    def _refuse_key(self, cause: str, *keys: str) -> NoReturn:
        is_swept = any(path[: len(keys)] == keys for path in self._swept)
        self._refuse(cause, *(("sweep", keys[-1]) if is_swept else keys))

    def _files(self, table: schema.ImportTable, *keys: str) -> dict[str, str]:
        if (table.time is None) != (table.stoch is None):
            self._refuse("[import] needs core alone, or core, time and stoch", *keys)
        if is_url(table.core) and table.core.lower().endswith(".nc") and table.time is None:
            return {}
        named = table.model_dump(include={"core", "time", "stoch"}, exclude_none=True)
        return {key: self._file(name, *keys, key) for key, name in named.items()}

    def _file(self, name: str, *keys: str) -> str:
        if not os.path.isfile(file := self._located(name, self._data, *keys)):
            hint = "; --data names another folder to start from" * (not is_url(name))
            self._refuse(f"there is no file {file} on a local disk{hint}", *keys)
        return file

    def _located(self, text: str, home: Path, *keys: str) -> str:
        """A backslash separates folders, as on Windows. macOS may store names in decomposed Unicode."""
        if not text or any(letter < " " for letter in text):
            cause = "is empty or holds a control character; put a path with backslashes in single quotes"
            self._refuse(f"{keys[-1]} in [{keys[0]}] {cause}", *keys)
        if is_url(text):
            return text
        if re.match(r"[A-Za-z]:[\\/]", text):
            self._refuse(
                f"{keys[-1]} in [{keys[0]}] is on a Windows drive; give a path of this machine", *keys
            )
        text = os.path.expanduser(text.replace("\\", "/"))
        spellings = [home / text, home / unicodedata.normalize("NFD", text)]
        return str(next(filter(os.path.exists, spellings), spellings[0]))


def _misplaced(name: str, value: Any, known: list[str]) -> str:
    if isinstance(value, dict):
        return sweep.unknown_table(name, known)
    if name in known and name != "model":  # that is also a key of [generate]
        return f"{name} must be a table, headed [{name}]"
    table, key = sweep.qualified(name).split(".")
    return f"the key {name!r} stands before any table; the nearest is {key!r} in [{table}]"
