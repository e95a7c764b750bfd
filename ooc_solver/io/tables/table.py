"""A user's table, read a batch of rows at a time from pandas, CSV or Parquet."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ooc_solver.arrays import Floats
from ooc_solver.errors import InputError, ModelWarning
from ooc_solver.io.tables import numerals
from ooc_solver.io.tables.characters import loose, plain
from ooc_solver.io.tables.delimited import DelimitedFile
from ooc_solver.model.naming import suggestion
from ooc_storage import is_url, local_path

BATCH_CELLS = 2**17
COMPARED = 200  # names of each side; comparing is slow
_ROW_NUMBERS = re.compile(r"__index_level_\d+__|Unnamed: 0")  # as pandas saves and reads its index


class Rows(NamedTuple):
    lines: Sequence[int]
    columns: Sequence[Sequence[str] | Any]  # text, or a Series


def is_table(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or hasattr(source, "iloc")


def _folded(name: str) -> str:
    return re.sub(r"[\s_]", "", loose(name)).casefold()


def _words(cells: list[str]) -> int:
    """Cells that were split at the wrong separator do not count, and nor does a remark."""
    if cells and cells[0].startswith("#"):
        return 0
    whole = (cell.strip() for cell in cells if not re.search(r"[;\t|]|\d,[-\d]", cell))
    return sum(
        not (numerals.is_number(cell) or numerals.is_date(cell) or cell.casefold() in numerals.MISSING)
        for cell in whole
    )


class UserTable:
    """`words` are the column names that the header may hold; `numeric` are the names of numeric columns.

    With None for both, the header is the line with the most words, and any column may hold numbers.
    """

    def __init__(
        self, source: Any, words: Collection[str] | None, numeric: Collection[str] | None, decimal: str | None
    ):
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {decimal!r}")
        self._decimal = decimal
        self._text: DelimitedFile | None = None
        self._frame: Any = None
        self._parquet: Any = None
        self.label, self._unit = "the table", "row"
        if hasattr(source, "columns") and hasattr(source, "iloc"):
            is_indexed = any(name is not None and name not in source.columns for name in source.index.names)
            self._frame = source.reset_index() if is_indexed else source
            self.header = [plain(str(name)) for name in self._frame.columns]
        else:
            self._open(source, None if words is None else set(map(_folded, words)))
        self._numeric = set(map(_folded, self.header if numeric is None else numeric))
        self._exact = {name: place for place, name in enumerate(self.header)}
        self._words = Counter(map(_folded, set(words or ())))
        self._places: dict[str, list[int]] = {}
        for place, name in enumerate(self.header):
            self._places.setdefault(_folded(name), []).append(place)

    def _open(self, source: Any, words: set[str] | None) -> None:
        if not isinstance(source, str | os.PathLike) or is_url(source):
            raise InputError(f"a table is a DataFrame, or a local CSV or Parquet file, not {source!r:.60}")
        path = local_path(source)
        self.label = str(path)
        if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
            raise InputError(f"{path}: save the sheet as CSV, or read it with pandas.read_excel")
        if path.suffix.lower() in (".parquet", ".pq"):
            from pyarrow import parquet

            with self._parquet_failures():
                self._parquet = parquet.ParquetFile(path)
                self.header = list(map(plain, self._parquet.schema_arrow.names))
            return
        self._text = DelimitedFile(
            path, _words if words is None else lambda row: len(words & set(map(_folded, row)))
        )
        self.header, self._unit = self._text.header, "line"

    @contextmanager
    def _parquet_failures(self) -> Iterator[None]:
        import pyarrow as pa

        try:
            yield
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{self.label}: it cannot be read as Parquet ({error})") from None

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.label}, {self.where(line)}: {cause}")

    def where(self, line: int) -> str:
        return f"{self._unit} {line}"

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that is used. Case and spaces only tell two apart."""
        for name in map(plain, names):
            places = self._places.get(_folded(name), [])
            if self._words[_folded(name)] > 1:  # as with p and P, so only the exact name will do
                places = [place for place in places if self.header[place] == name]
            if len(places) > 1 and self.header.count(name) != 1:
                raise InputError(f"{self.label}: more than one column is named {name!r}")
            if places:
                return self._exact.get(name, places[0])
        return None

    def require(self, *names: str) -> int:
        if (place := self.find(*names)) is None:
            raise InputError(
                f"{self.label}: no column is named {names[0]!r}{suggestion(names[0], self.header)}"
            )
        return place

    def unused(self) -> list[int]:
        return [place for place, name in enumerate(self.header) if name and _folded(name) not in self._words]

    def find_optional(self, names: Sequence[str]) -> list[int | None]:
        """A misspelt header must not pass for a column that was left out."""
        places = [self.find(name) for name in names]
        absent = [name for name, place in zip(names, places, strict=True) if place is None]
        others = {_folded(self.header[place]): self.header[place] for place in self.unused()[:COMPARED]}
        if others and names and len(absent) == len(names):
            self.require(names[0])
        for name in absent[:COMPARED]:
            wanted = _folded(name)
            with_units = [other for other in others if other.startswith((f"{wanted}(", f"{wanted}["))]
            for other in with_units or get_close_matches(wanted, others, 1, cutoff=0.8):
                raise InputError(
                    f"{self.label}: no column is named {name!r}, but {others[other]!r:.60} is unused; "
                    f"rename it, or add an empty column {name!r} to take the default"
                )
        if absent:
            self._warn_of_unused_numbers(absent)
        return places

    def _warn_of_unused_numbers(self, absent: list[str]) -> None:
        """An unused column of numbers may be an absent column under another name. Reads the first batch."""
        unused = [place for place in self.unused() if not _ROW_NUMBERS.fullmatch(self.header[place])]
        for rows in islice(self.batches(), 1) if unused else ():
            numeric = [self.header[p] for p in unused if any(map(numerals.is_number, self.texts(rows, p)))]
            if numeric:
                message = (
                    f"no column is named {_some(absent)}, so defaults are taken, and the numbers under "
                    f"{_some(numeric)} are unused; rename a column, or add an empty one for each default"
                )
                warnings.warn(f"{self.label}: {message}", ModelWarning, stacklevel=3)

    def batches(self) -> Iterator[Rows]:
        step = max(1, BATCH_CELLS // max(len(self.header), 1))
        if self._text is not None:
            rows = self._text.rows()
            while batch := list(islice(rows, step)):
                yield Rows([line for line, _ in batch], list(zip(*(row for _, row in batch), strict=True)))
            return
        first = 0
        for frame in self._frames(step):
            kept = np.flatnonzero(frame.notna().any(axis=1))
            if len(kept):
                yield Rows((first + kept).tolist(), [frame.iloc[kept, at] for at in range(frame.shape[1])])
            first += len(frame)

    def _frames(self, step: int) -> Iterator[Any]:
        if self._frame is not None:
            yield from (self._frame.iloc[at : at + step] for at in range(0, len(self._frame), step))
        elif self._parquet is not None:
            with self._parquet_failures():
                for batch in self._parquet.iter_batches(step):
                    yield batch.to_pandas(integer_object_nulls=True, ignore_metadata=True)

    def texts(self, rows: Rows, place: int) -> list[str]:
        column: Any = rows.columns[place]
        if self._text is not None:
            return list(column)
        pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
        return ["" if is_absent else _spelled(value) for value, is_absent in pairs]

    def numbers(self, rows: Rows, place: int) -> Floats:
        """The numbers of a column, with NaN where a cell is empty."""
        column: Any = rows.columns[place]
        if self._text is None and column.dtype.kind in "biuf":
            return np.asarray(column.to_numpy(float, na_value=np.nan))
        cells = self.texts(rows, place)
        joined = "\n".join(cells)
        with suppress(ValueError):
            is_plain = not numerals.ANY_AMBIGUOUS.search(joined) or self._mark(".") == "."
            if is_plain and "_" not in joined and joined.isascii():
                return np.array([cell or "nan" for cell in cells], float)
        values = np.empty(len(cells))
        for at, cell in enumerate(cells):
            try:
                values[at] = self.number(cell)
            except InputError:
                raise
            except ValueError as error:
                cause = f"{cell!r:.60} under {self.header[place]!r} {error}"
                raise self.error(rows.lines[at], cause) from None
        return values

    def number(self, cell: str) -> float:
        """Raises ValueError for a cell that is not a number."""
        return numerals.read_number(cell, self._mark)

    def matrix(self, rows: Rows, places: Sequence[int | None]) -> Floats:
        """The numbers of several columns side by side. A place of None gives a column of NaN."""
        values = np.full((len(rows.lines), len(places)), np.nan)
        for at, place in enumerate(places):
            if place is not None:
                values[:, at] = self.numbers(rows, place)
        return values

    def _mark(self, seen: str) -> str:
        """The decimal mark, for a cell that has `seen` before its last three digits."""
        marks = {self._decimal} if self._decimal else self._marks
        if len(marks) == 1:
            return next(iter(marks))
        if not marks and seen == "." and (self._text is None or self._text.separator == ","):
            return "."
        raise ValueError("may have a decimal mark or a thousands separator; pass decimal='.' or decimal=','")

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that at least one number of the table shows unambiguously."""
        places = [place for place, name in enumerate(self.header) if _folded(name) in self._numeric]
        marks: set[str | None] = set()
        for rows in self.batches():
            for place in places:
                if self._text is not None or rows.columns[place].dtype.kind not in "biuf":  # type: ignore[union-attr]
                    cells = self.texts(rows, place)
                    if not marks & {"."} or "," in "".join(cells):
                        marks |= set(map(numerals.decimal_mark, set(cells)))
        return {mark for mark in marks if mark}


def _some(names: list[str]) -> str:
    return ", ".join(f"{name!r:.60}" for name in names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3)


def _spelled(value: Any) -> str:
    """A column of whole numbers with a gap becomes one of floats in pandas."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else plain(str(value)).strip()
