"""Read a config and check every run of it, before any starts."""

import math
import os
import re
import unicodedata
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import product
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ooc_solver.errors import InputError
from ooc_solver.io.toml import Document, TomlTable, describe_fault, nearest
from ooc_solver.options import Options
from ooc_solver.pipeline import schema
from ooc_solver.risk.settings import Settings, check_settings
from ooc_storage import is_url, local_path

MOST_RUNS = 10_000


@dataclass(frozen=True)
class Job:
    """One run. `swept` has its value of each swept key, such as `solve.memory`. Paths are absolute."""

    swept: dict[str, Any]
    source: TomlTable
    solve: Any  # a SolveTable, whose fields exist only at run time
    verify: schema.VerifyTable
    export: schema.ExportTable
    risk: Settings | None

    @property
    def network(self) -> str | None:
        """The file, if the problem is a PyPSA network."""
        if not isinstance(source := self.source, schema.ImportTable) or source.time is not None:
            return None
        return source.core if source.core.lower().endswith(".nc") else None

    def options(self, **others: Any) -> Options:
        return Options.of(**self.solve.model_dump() | others)


@dataclass(frozen=True)
class Config:
    jobs: list[Job]
    folder: str
    summary: str
    events: str | None
    writes_networks: bool = False


def read_config(location: str, data: str | None = None) -> Config:
    """Relative paths start from the config's folder, and those of data files from `data` if it is given."""
    return _ConfigReader(local_path(location), data).config()


class _ConfigReader:
    def __init__(self, path: Path, data: str | None) -> None:
        self._path, self._home = path, path.absolute().parent
        self._data = self._home if data is None else local_path(data).absolute()
        self._document = Document.read(path)
        self._tables, self._refuse = self._document.tables, self._document.refuse

    def config(self) -> Config:
        for name, table in self._tables.items():
            if name not in (known := [*schema.TABLES, "sweep"]):
                self._refuse(_unknown(name, known) if isinstance(table, dict) else _stray(name), name)
            if not isinstance(table, dict):
                self._refuse(f"{name} must be a table, headed [{name}]", name)
        sweep = dict(self._sweep())
        named = {*self._tables, *(table for table, _ in sweep)}
        if len(sources := [name for name in schema.SOURCES if name in named]) != 1:
            self._refuse("a config needs just one of [generate], [import] and [problem]", *sources[1:2])
        if (count := math.prod(map(len, sweep.values()))) > MOST_RUNS:
            self._refuse(f"the sweep has {count:,} runs, above the limit of {MOST_RUNS:,}", "sweep")
        points = (dict(zip(sweep, values, strict=True)) for values in product(*sweep.values()))
        jobs = [self._job(sources[0], point, "export" in named) for point in points]
        output = self._table("output", {})
        assert isinstance(output, schema.OutputTable)
        folder = self._located(output.folder or f"{self._path.stem}-output", self._home, "output", "folder")
        events = output.events and self._located(output.events, self._home, "output", "events")
        if output.networks and not all(job.network and not job.risk for job in jobs):
            cause = "networks in [output] needs an [import] whose core is a PyPSA network, and no [risk]"
            self._refuse(cause, "output", "networks")
        return Config(jobs, folder, output.summary, events, output.networks)

    def _sweep(self) -> Iterator[tuple[tuple[str, str], list[Any]]]:
        for name, entry in self._tables.get("sweep", {}).items():
            # A dotted key may be quoted or not.
            lists = {f"{name}.{key}": v for key, v in entry.items()} if type(entry) is dict else {name: entry}
            for dotted, values in lists.items():
                table, dot, key = dotted.partition(".")
                if not dot:
                    self._refuse(
                        f"a swept key names its table too, as in {_qualified(table)}", "sweep", table
                    )
                if table not in (known := [*schema.SOURCES, *schema.STEPS, "risk"]):
                    self._refuse(f"in [sweep], {_unknown(table, known)}", "sweep", table)
                if not isinstance(values, list) or not values:
                    self._refuse(f"{dotted} in [sweep] must be a list of one value or more", "sweep", key)
                if len(set(map(repr, values))) < len(values):
                    self._refuse(f"{dotted} in [sweep] repeats a value", "sweep", key)
                yield (table, key), values

    def _job(self, source: str, point: dict[tuple[str, str], Any], exports: bool) -> Job:
        tables: Any = {name: self._table(name, point) for name in (source, *schema.STEPS)}
        found, solve = tables[source], tables["solve"]
        if isinstance(found, schema.ImportTable):
            found = found.model_copy(update=self._files(found))
        elif isinstance(found, schema.PortfolioTable):
            named = found.model_dump(include={"returns", "terms"}, exclude_none=True)
            found = found.model_copy(update={key: self._file(n, source, key) for key, n in named.items()})
        elif isinstance(found, schema.StoreTable):
            store = self._located(found.store, self._home, source, "store")
            found = found.model_copy(update={"store": store})
        if solve.scratch is not None:
            scratch = self._located(solve.scratch, self._home, "solve", "scratch")
            solve = solve.model_copy(update={"scratch": scratch})
        swept = {".".join(key): value for key, value in point.items()}
        export = tables["export"] if exports else schema.ExportTable(enabled=False)
        risk = None
        if (given := self._given("risk", point)) or "risk" in self._tables:
            risk = check_settings(given, self._document, *["risk"] * ("risk" in self._tables))
        job = Job(swept, found, solve, tables["verify"], export, risk)
        try:
            job.options()
        except InputError as error:
            named_keys = [key for key in solve.model_dump() if re.search(rf"\b{key}\b", str(error))]
            key = named_keys[0] if named_keys else "memory"
            self._refuse(f"in [solve], {error}", "sweep" if ("solve", key) in point else "solve", key)
        return job

    def _given(self, name: str, point: dict[tuple[str, str], Any]) -> dict[str, Any]:
        return self._tables.get(name, {}) | {key: v for (table, key), v in point.items() if table == name}

    def _table(self, name: str, point: dict[tuple[str, str], Any]) -> TomlTable:
        given, model = self._given(name, point), schema.TABLES[name]
        if name == "generate" and isinstance(given.get("model"), str):
            model = schema.MODELS.get(given["model"], model)
        try:
            return model.model_validate(given)
        except ValidationError as error:
            faults = error.errors()
        # A misspelt key also leaves a right one missing. But without a model, its keys cannot be known.
        unknown = [fault for fault in faults if fault["type"] == "extra_forbidden"]
        if model is schema.GenerateTable:
            unknown = [fault for fault in unknown if get_close_matches(str(fault["loc"][0]), ["model"])]
        fault = (unknown or faults)[0]
        key = str(fault["loc"][0])
        cause = describe_fault(fault, key, f"[{name}]", model.model_fields)
        if fault["type"] == "string_pattern_mismatch":
            cause = f"{key} in [{name}] must be a file's name that ends in .csv or .jsonl, not {given[key]!r}"
        self._refuse(cause, "sweep" if (name, key) in point else name, key)

    def _files(self, table: schema.ImportTable) -> dict[str, str]:
        if (table.time is None) != (table.stoch is None):
            self._refuse("[import] needs core alone, or core, time and stoch", "import")
        if is_url(table.core) and table.core.lower().endswith(".nc") and table.time is None:
            return {}
        named = table.model_dump(include={"core", "time", "stoch"}, exclude_none=True)
        return {key: self._file(name, "import", key) for key, name in named.items()}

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


def _unknown(table: str, known: Collection[str]) -> str:
    return f"there is no table [{table}]; the nearest is [{nearest(table, known)}]"


def _qualified(key: str) -> str:
    tables = [*schema.TABLES.items(), *(("generate", model) for model in schema.MODELS.values())]
    homes = {field: name for name, model in reversed(tables) for field in model.model_fields}
    known = nearest(key, homes)
    return f"{homes[known]}.{known}"


def _stray(key: str) -> str:
    table, known = _qualified(key).split(".")
    return f"the key {key!r} stands before any table; the nearest is {known!r} in [{table}]"
