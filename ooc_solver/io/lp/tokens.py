"""The words of an LP file, one at a time."""

import re
import warnings
from collections.abc import Callable, Generator, Iterator
from pathlib import Path

from ooc_solver.errors import InputError, ModelWarning
from ooc_solver.io.text import read_blocks
from ooc_solver.sizes import MIB

# The kinds of token.
NAME, NUMBER, SIGN, COMPARISON, LABEL, SYMBOL, SECTION, END_OF_FILE = range(8)

_SECTIONS = {
    "min": r"min(?:imi[sz]e|imum)?",
    "max": r"max(?:imi[sz]e|imum)?",
    "constraints": r"subject\s+to|such\s+that|s\.t\.?|st\.?",
    "lazy constraints": r"lazy\s+constraints",
    "user cuts": r"user\s+cuts",
    "general constraints": r"general\s+constr(?:aint)?s?|gen\s+cons|genconstrs?",
    "bounds": r"bounds?",
    "general": r"gen(?:erals?)?|int(?:egers?)?",
    "binary": r"bin(?:ary|aries)?",
    "semi-continuous columns": r"semi-?continuous|semis?",
    "special ordered sets": r"sos[12]?",
    "piecewise-linear objectives": r"pwlobj|pwl",
    "several scenarios": r"scenario",
    "end": r"end",
}
_KEYWORD = re.compile(
    rf"(\s*+)(?=[a-z])(?:{'|'.join(f'({own})' for own in _SECTIONS.values())})(?=\s|$)", re.IGNORECASE
)
_STARTS_LP = re.compile(rf"\s*(\\|({_SECTIONS['min']}|{_SECTIONS['max']})(\s|:|\\|$))", re.IGNORECASE)
_STARTS_MPS = re.compile(r"\s*([*#]|NAME|ROWS|OBJ(SENS|NAME))", re.IGNORECASE)
_CONTINUES_NAME = re.compile(r"\s*([:<>=^*+-]|free\s*$)", re.IGNORECASE)

# Gurobi and linopy put indices, which may hold any character, in brackets.
_REST_OF_NAME = r"(?:[^\s+\-*^<>=:\[\](]++|\([^\s()]*+\)|\[[^\s\]]*+\]|\()*+"
_SIGN = r"([+-])"
_LABEL = rf"([^\s+\-*^<>=:\[\]]{_REST_OF_NAME})\s*+:"
_NUMBER = r"((?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]+)?+(?!\.)|(?i:inf(?:inity)?)(?![^\s+\-<>=]))"
_NAME = rf"((?!(?i:nan)(?:\s|$))[^\s+\-*^<>=:\[\]/.,;\d]{_REST_OF_NAME})"
_OTHERS = r"(<=|>=|=<|=>|==|[<>=])|([\[\]*^/]|\S+)"
_TOKEN = re.compile(rf"\s*+(?:{_SIGN}|{_LABEL}|{_NUMBER}|{_NAME}|{_OTHERS})")
_TOKEN_BUT_LABEL = re.compile(rf"\s*+(?:{_SIGN}|((?!))|{_NUMBER}|{_NAME}|{_OTHERS})")  # is quicker
_KINDS = (-1, SIGN, LABEL, NUMBER, NAME, COMPARISON, SYMBOL)  # by group
_MINUS_SIGNS = str.maketrans("\u2212\u2013", "--")


def is_lp_file(path: Path) -> bool:
    """By the first word, since PySP names a core `.cor` in either format, or else by the suffix."""
    first = next((text for _, text in _lines(path) if text.strip()), "")
    has_suffix = path.name.lower().removesuffix(".gz").endswith(".lp")
    return bool(_STARTS_LP.match(first)) or (has_suffix and not _STARTS_MPS.match(first))


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """JuMP writes a whole objective on one line. A long line comes in pieces, all with its number."""
    for first, texts in read_blocks(path, MIB, cut_at=" "):
        yield from enumerate(texts, first)


class Tokens:
    """`kind`, `text` and `line` are those of the token that is next to be used.

    No word is reserved, so `is_column` helps to tell a column from the keyword of a section.
    """

    def __init__(self, path: Path, is_column: Callable[[str], bool]) -> None:
        self.path, self._is_column = path, is_column
        self.kind, self.text, self.line, self.previous_line = END_OF_FILE, "", 1, 1
        self.last_line_ended = True
        self._margin: int | None = None
        self._tokens = self._read()

    def advance(self) -> str:
        """Move on, and give the text of the token that was next."""
        text, self.previous_line = self.text, self.line
        self.kind, self.text, self.line = next(self._tokens)
        return text

    def close(self) -> None:
        self._tokens.close()

    @property
    def starts_line(self) -> bool:
        return self.line > self.previous_line or self.kind == END_OF_FILE

    def take(self, kind: int, wanted: str) -> str:
        if self.kind != kind:
            raise self.unexpected(wanted)
        return self.advance()

    def skip(self, symbol: str) -> bool:
        return self.kind == SYMBOL and self.text == symbol and bool(self.advance())

    def sign(self) -> float:
        """The product of any signs that come next."""
        sign = 1.0
        while self.kind == SIGN:
            sign = -sign if self.advance() == "-" else sign
        return sign

    def number(self) -> float:
        return self.sign() * float(self.take(NUMBER, "a number"))

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(f"{self.path}, line {line or self.line}: {message}")

    def warn(self, message: str, line: int | None = None) -> None:
        warnings.warn(f"{self.path}, line {line or self.line}: {message}", ModelWarning, stacklevel=2)

    def unexpected(self, wanted: str) -> InputError:
        if self.kind == END_OF_FILE:
            return self.error(f"expected {wanted}, but the file ends; is it cut short?")
        found = {SECTION: f"the section {self.text!r}", LABEL: f"the label {self.text!r:.60}"}
        hint = "; write a decimal point and no thousands separator" * bool(re.match(r",\d", self.text))
        return self.error(f"expected {wanted}, but found {found.get(self.kind, f'{self.text!r:.60}')}{hint}")

    def _read(self) -> Generator[tuple[int, str, int], None, None]:
        last, comment, whole = 0, "", ""
        for line, whole in _lines(self.path):
            is_new, last, start = line != last, line, 0
            if comment and not is_new:
                continue
            text, comment, _ = whole.partition("\\")
            text = text.rstrip() if text.isascii() else text.rstrip().translate(_MINUS_SIGNS)
            if is_new and (keyword := _KEYWORD.match(text)) and (section := self._section(keyword)):
                start = keyword.end()
                yield SECTION, section, line
            for token in (_TOKEN if ":" in text else _TOKEN_BUT_LABEL).finditer(text, start):
                group = token.lastindex or 0
                yield _KINDS[group], token[group], line
        self.last_line_ended = not whole.strip()
        while True:
            yield END_OF_FILE, "", self.line

    def _section(self, keyword: re.Match[str]) -> str | None:
        """The section that a line opens, unless its first word is a name."""
        group, indent, end = keyword.lastindex or 0, len(keyword[1]), keyword.end()
        section = list(_SECTIONS)[group - 2]
        if self._margin is None:
            self._margin = indent
            return section
        follower = _CONTINUES_NAME.match(keyword.string, end)
        if follower and not (section == "constraints" and follower[1] in "+-"):
            return None
        stands_alone = indent <= self._margin and end == len(keyword.string)
        return section if stands_alone or not self._is_column(keyword[group]) else None


def is_keyword(name: str) -> bool:
    return bool(_KEYWORD.fullmatch(name))
