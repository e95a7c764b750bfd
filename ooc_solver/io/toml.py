"""TOML files of settings, checked against a schema, with errors that name the line."""

import re
import tomllib
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NoReturn

from pydantic import BaseModel, ConfigDict

from ooc_solver.errors import InputError
from ooc_solver.io.text import read_lines

MOST_LINES = 100_000


class TomlTable(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class Document:
    """Settings that were not read from a file have a label but no lines."""

    def __init__(self, label: str, tables: dict[str, Any], lines: Collection[str] = ()) -> None:
        self._label, self.tables, self._lines = label, tables, list(lines)

    @classmethod
    def read(cls, path: Path) -> "Document":
        lines: list[str] = []
        for number, line in read_lines(path):
            if number > MOST_LINES:
                raise InputError(f"{path}: longer than the limit of {MOST_LINES:,} lines")
            lines += [""] * (number - 1 - len(lines)) + [line]
        try:
            return cls(str(path), tomllib.loads("\n".join(lines)), lines)
        except (ValueError, RecursionError) as error:
            found = re.search(r" \(at line (\d+), column \d+\)", str(error))
            if found is None:
                raise InputError(f"{path}: {error}") from None
            line, cause = lines[int(found[1]) - 1], str(error).replace(found[0], "")
            raise InputError(f"{path}, line {found[1]}: {cause}{_hint(line)}") from None

    def refuse(self, cause: str, *keys: str) -> NoReturn:
        """Names the line of the last key, as far as each can be found after the one before."""
        number = 0
        for key, last in zip(keys, (None, *keys), strict=False):
            pattern = re.compile(rf"""(^|[\[{{,."'])\s*{re.escape(key)}["']?\s*[=.\]]""")
            first = number if key == last else max(number - 1, 0)
            later = enumerate(self._lines[first:], first + 1)
            number = next((n for n, line in later if pattern.search(line.partition("#")[0])), number)
        raise InputError(f"{self._label}{f', line {number}' * bool(number)}: {cause}")


def describe_fault(fault: Mapping[str, Any], key: str, table: str, known: Collection[str]) -> str:
    """One of pydantic's errors. `table` is as the user would write it, or empty at the top of a file."""
    if fault["type"] == "extra_forbidden":
        subject = f"{table} has" if table else "there is"
        return f"{subject} no key {key!r}; the nearest is {nearest(key, known)!r}"
    if fault["type"] == "missing":
        return f"{table} needs the key {key!r}"
    wanted = re.sub(r"^\w+ (?=should)", "", fault["msg"]).partition(" after validation")[0]
    wanted = "should be a table" if fault["type"] in ("model_type", "dict_type") else wanted
    return f"{key}{f' in {table}' * bool(table)} {wanted}, not {fault['input']!r:.80}"


def nearest(word: str, known: Collection[str]) -> str:
    return get_close_matches(word.lower().replace("-", "_"), list(known), 1, 0)[0]


def _hint(line: str) -> str:
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        return "; TOML needs straight quotes"
    if re.search("[\u00a0\u202f]", line):
        return "; the line holds a no-break space"
    if re.search(r"=\s*-?\d+,\d", line):
        return "; TOML needs a decimal point"
    return "; put a path with backslashes in single quotes" if "\\" in line else ""
