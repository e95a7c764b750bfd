"""Sections and their lines: the syntax that the three files share."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path

from ooc_solver.errors import InputError, ModelWarning
from ooc_solver.io.smps.lines import Lines, data_runs
from ooc_solver.io.smps.syntax import LineError, is_number, quote
from ooc_solver.io.text import read_blocks

Handler = Callable[[list[str]], None]
RunHandler = Callable[[Lines], None]

SHORTEST_RUN = 32  # lines that are worth reading at once

QUADRATIC_SECTIONS = {"QUADOBJ", "QMATRIX", "QSECTION"}
SECTIONS = {
    "core": {"NAME", "OBJSENSE", "OBJSENS", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS"}
    | QUADRATIC_SECTIONS,
    "time": {"NAME", "TIME", "PERIODS", "ROWS", "COLUMNS", "COLS"},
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
_REMARK = re.compile(r"\s(\$|[*#]\s).*")


class SectionReader:
    """A file, section by section. `header` holds the fields of the next section's first line."""

    def __init__(self, path: Path, fixed: bool = False) -> None:
        self.path = path
        self.fixed = fixed  # a name with a space has been seen, so try fixed columns first
        self.line = 0
        self.header: list[str] = []
        self.complete = True  # the last part read had its ENDATA
        self.may_guess = False  # every plain reading of this line has failed
        self.before_block: Callable[[], None] = _nothing  # so that a parser can claim its memory
        self._margin: int | None = None  # some files are indented as a whole
        self._last_line_ended = True
        self._handle_run: RunHandler | None = None
        self._block: tuple[int, list[str]] = 0, []
        self._lines = self._read_lines()

    def _read_lines(self) -> Iterator[tuple[int, str]]:
        """The lines that the present section's handler of runs does not take."""
        for first, texts in read_blocks(self.path):
            self.before_block()
            done, self._block = 0, (first, texts)
            if self._margin is not None and not self.fixed:
                for run in data_runs(first, texts, _KEYWORDS, self._margin):
                    yield from enumerate(texts[done : run.numbers[0] - first], first + done)
                    done = int(run.numbers[-1] + 1 if self._takes(run) else run.numbers[0]) - first
            yield from enumerate(texts[done:], first + done)
        self._last_line_ended = not texts[-1].strip()

    def _takes(self, run: Lines) -> bool:
        if self._handle_run is None or self.fixed or len(run) < SHORTEST_RUN:
            return False
        try:
            self._handle_run(run)
        except LineError:
            return False
        self.line = int(run.numbers[-1])
        return True

    def close(self) -> None:
        self._lines, self._handle_run, self.before_block = iter(()), None, _nothing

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

    def read(self, handle: Handler, handle_run: RunHandler | None = None) -> None:
        """Pass the fields of each line to `handle`, up to the next header.

        `handle_run` is offered many lines at once, and may decline them with a LineError.
        """
        self.header, self._handle_run = [], handle_run
        for line, text in self._lines:
            fields = text.split()
            if not fields or (fields[0][0] in "*#" and self._is_comment(text, fields)):
                continue
            self.line = line
            if fields[0].upper() in _KEYWORDS and self._is_header(text, fields):
                self.header, self._handle_run = fields, None
                return
            self._pass(handle, text, fields)

    def read_each(self, handle: Handler, lines: Lines) -> None:
        """For a handler of runs: pass some lines of its run one by one."""
        first, texts = self._block
        for line in lines.numbers.tolist():
            self.line, text = line, texts[line - first]
            self._pass(handle, text, text.split())

    def _pass(self, handle: Handler, text: str, fields: list[str]) -> None:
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
        """Try to read a line in other ways: as a comment, in the other format, without a remark, by guess."""
        fields = text.split()
        if fields[0] == "$":
            return
        bare = _REMARK.sub("", text)
        try:
            for may_guess, other in product((False, True), (fields, bare.split(), self._fixed_fields(bare))):
                self.may_guess = may_guess
                with suppress(LineError):
                    handle(other)
                    self.fixed |= any(" " in field for field in other)
                    return
        finally:
            self.may_guess = False
        if self._indent(text) <= 0 and len(fields[0]) > 2 and not any(map(is_number, fields)):
            raise self.error(f"unknown section {quote(fields[0])}, or a faulty line: {error}")
        raise self.error(str(error))


def _nothing() -> None:
    pass
