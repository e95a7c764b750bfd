"""Sections, fields, names and numbers: the syntax that the three files share."""

import math
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from ooc_solver.errors import InputError, ModelWarning
from ooc_solver.io.text import read_lines

Handler = Callable[[list[str]], None]

QUADRATIC_SECTIONS = {"QUADOBJ", "QMATRIX", "QSECTION"}
SECTIONS = {
    "core": {"NAME", "OBJSENSE", "OBJSENS", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS"}
    | QUADRATIC_SECTIONS,
    "time": {"NAME", "TIME", "PERIODS", "ROWS", "COLUMNS"},
    "stoch": {"NAME", "STOCH", "INDEP", "BLOCKS", "SCENARIOS"},
}
UNSUPPORTED = {
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "cones",
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise-linear objectives",
    "LAZYCONS": "lazy constraints",
    "USERCUTS": "user cuts",
    "CHANCE": "chance constraints",
    "ICC": "integrated chance constraints",
    "SIMPLE": "simple recourse penalties",
    "ROBUST": "robust penalties",
    "PLINQUAD": "linear-quadratic penalties",
    "NODES": "trees given node by node",
    "DISTRIB": "linear transformations of random variables",
}
_KEYWORDS = {"ENDATA", *UNSUPPORTED}.union(*SECTIONS.values())
_QUALIFIERS = {"DISCRETE", "REPLACE", "ADD", "MULTIPLY", "IMPLICIT", "EXPLICIT", "LP", "MIN", "MAX"}
_FORTRAN = str.maketrans("dD\u2212", "ee-")
_REMARK = re.compile(r"\s(\$|[*#]\s).*")


class LineError(Exception):
    """What is wrong with a line. A handler that raises it has changed nothing."""


def quote(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        try:
            value = float(text.translate(_FORTRAN))
        except ValueError:
            value = math.nan
    if value != value or "_" in text:
        hint = "; write a decimal point and no thousands separator" if "," in text else ""
        raise LineError(f"{quote(text)} is not a number{hint}")
    return value


def is_number(text: str) -> bool:
    with suppress(LineError):
        number(text)
        return True
    return False


class NameIndex(dict[str, int]):
    """Numbers by name. A name that is missing may match just one other in letter case."""

    def __init__(self, noun: str) -> None:
        self.noun = noun
        self._folded: dict[str, list[str]] = {}
        self._names: list[str] = []
        self._seen = 0

    def add(self, name: str) -> int:
        if name in self:
            raise LineError(f"the {self.noun} {quote(name)} is defined twice")
        self[name] = len(self)
        self._names.append(name)
        return len(self) - 1

    def name(self, position: int) -> str:
        return self._names[position]

    def like(self, name: str) -> list[str]:
        for known in self._names[self._seen :]:
            self._folded.setdefault(known.casefold(), []).append(known)
        self._seen = len(self)
        return self._folded.get(name.casefold(), [])

    def knows(self, name: str) -> bool:
        return name in self or bool(self.like(name))

    def __missing__(self, name: str) -> int:
        matches = self.like(name)
        if len(matches) == 1:
            return self[matches[0]]
        hint = "" if name.isascii() else "; if the files differ in encoding, save them all as UTF-8"
        if matches:
            hint = f"; in another letter case it could be {quote(matches[0])} or {quote(matches[1])}"
        raise LineError(f"unknown {self.noun} {quote(name)}{hint}")


class SectionReader:
    """A file, section by section. `header` holds the fields of the next section's first line."""

    def __init__(self, path: Path, fixed: bool = False) -> None:
        self.path = path
        self.fixed = fixed  # a name with a space has been seen, so try fixed columns first
        self.line = 0
        self.header: list[str] = []
        self.complete = True  # the last part read had its ENDATA
        self._margin: int | None = None  # some files are indented as a whole
        self._last_line_ended = True
        self._lines = self._read_lines()

    def _read_lines(self) -> Iterator[tuple[int, str]]:
        self._last_line_ended = yield from read_lines(self.path)

    def close(self) -> None:
        self._lines = iter(())

    @staticmethod
    def is_keyword(word: str) -> bool:
        return word.upper() in _KEYWORDS

    @property
    def keyword(self) -> str:
        return self.header[0].upper() if self.header else ""

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(f"{self.path}, line {line or max(self.line, 1)}: {message}")

    def warn(self, message: str, line: int | None = None) -> None:
        warnings.warn(f"{self.path}, line {line or self.line}: {message}", ModelWarning, stacklevel=2)

    def sections(self, part: str, following: str = "") -> Iterator[tuple[str, list[str]]]:
        """The keyword and other fields of each header in a core, time or stoch part.

        The part ends at ENDATA, at the keyword that opens the following part, or with the file.
        """
        if not self.header:
            self.read(self.no_data)
        if not self.header:
            raise self.error(f"the {part} file is empty")
        if self.keyword == following:
            self._check_section(part)
        while self.keyword not in ("ENDATA", "", following):
            self._check_section(part)
            line = self.line
            yield self.keyword, self.header[1:]
            if self.line == line and self.header:
                self.read(self.no_data)
        self.complete = bool(self.header)
        if not self.complete and not self._last_line_ended:
            raise self.error("the file is cut short: it stops within a line, with no ENDATA")
        if self.keyword == "ENDATA":
            self.read(lambda fields: None)

    def finish(self) -> None:
        """Warn of a missing ENDATA, and refuse a section after the end of the data."""
        if not self.complete:
            self.warn("the file ends with no ENDATA; check that it is not cut short")
        while self.keyword == "ENDATA":
            self.read(lambda fields: None)
        if self.header:
            raise self.error(f"the section {self.keyword} comes after the end of the data; move or delete it")

    def _check_section(self, part: str) -> None:
        keyword = self.keyword
        if keyword in UNSUPPORTED:
            raise self.error(f"{keyword}: {UNSUPPORTED[keyword]} are not supported")
        if keyword not in SECTIONS[part]:
            home = next(name for name, keywords in SECTIONS.items() if keyword in keywords)
            raise self.error(
                f"the section {keyword} belongs in a {home} file, but this is read as the {part} file "
                "(the order is core, time, stoch)"
            )

    @staticmethod
    def no_data(fields: list[str]) -> None:
        raise LineError("expected the name of a section")

    def read(self, handle: Handler) -> None:
        """Pass the fields of each line to `handle`, up to the next header."""
        self.header = []
        for line, text in self._lines:
            fields = text.split()
            if not fields or (fields[0][0] in "*#" and self._is_comment(text, fields)):
                continue
            self.line = line
            if fields[0].upper() in _KEYWORDS and self._is_header(text, fields):
                self.header = fields
                return
            try:
                handle(self._fixed_fields(text) if self.fixed else fields)
            except LineError as error:
                self._retry(handle, text, error)

    def _indent(self, text: str) -> int:
        return len(text) - len(text.lstrip()) - (self._margin or 0)

    def _is_comment(self, text: str, fields: list[str]) -> bool:
        """In the place of a name, `*X ROW 1.0` is data."""
        return self._indent(text) < 4 or not fields[0].strip("*#") or not is_number(fields[-1])

    def _is_header(self, text: str, fields: list[str]) -> bool:
        indent = self._indent(text)
        if self._margin is None or indent < 0:
            self._margin = (self._margin or 0) + indent
            return True
        if indent > 0:
            return all(field.upper() in _QUALIFIERS for field in fields[1:])
        # Data need not be indented, and `RHS ROW 1.0` is data.
        return len(fields) < 3 or not is_number(fields[-1])

    def _fixed_fields(self, text: str) -> list[str]:
        """The fields by the columns of fixed format, if the line keeps to them."""
        card = text[self._margin or 0 :]
        if "\t" in card or (card[:1] + card[3:4] + card[12:14] + card[22:23] + card[38:39]).strip():
            return text.split()
        fields = (card[1:3], card[4:12], card[14:22], card[22:39], card[39:47], card[47:72])
        if card[47:48].strip() or card[71:72].strip():
            return text.split()
        return [field.strip() for field in fields if field.strip()]

    def _retry(self, handle: Handler, text: str, error: LineError) -> None:
        """Try the other ways to read a line: as a comment, in the other format, without a remark."""
        fields = text.split()
        if fields[0] == "$":
            return
        bare = _REMARK.sub("", text)
        for other in (fields, bare.split(), self._fixed_fields(bare)):
            with suppress(LineError):
                handle(other)
                self.fixed |= any(" " in field for field in other)
                return
        if self._indent(text) <= 0 and len(fields[0]) > 2 and not any(map(is_number, fields)):
            raise self.error(f"unknown section {quote(fields[0])}, or a faulty line: {error}")
        raise self.error(str(error))
