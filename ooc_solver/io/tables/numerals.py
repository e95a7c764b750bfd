"""Numbers as spreadsheets save them: with either decimal mark, grouped digits, a percent sign or a slash."""

import math
import re
from collections.abc import Callable

from ooc_solver.io.tables.characters import loose

_TIDY = str.maketrans({"\u2019": "'", "\uff0b": "+"})
_INFINITE = re.compile(r"[+-]?(inf(inity)?|\u221e)", re.IGNORECASE)
_EITHER = r"[+-]?[1-9]\d{0,2}([.,])\d{3}"  # 1.234 may be about one, or over a thousand
_AMBIGUOUS = re.compile(_EITHER)
ANY_AMBIGUOUS = re.compile(rf"^{_EITHER}$", re.MULTILINE)
_DATE = re.compile(r"\d[-/]\d+[-/]\d|\d\.\d\d?\.\d|\d[- ][^\W\d]{3,9}\.?[- ]\d|[^\W\d]{3}\.? \d\d?,? \d{4}")
MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}


def _form(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}((?P=gap)\d{{3}})*"
    return re.compile(rf"[+-]?(({grouped}|\d+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII)


_FORMS = {".": _form(".", ","), ",": _form(",", ".")}


def _bare(cell: str) -> tuple[str, float]:
    text = loose(cell).translate(_TIDY)
    return (text[:-1].rstrip(), 100.0) if text.endswith("%") else (text, 1.0)


def decimal_mark(cell: str) -> str | None:
    """The decimal mark of a cell, or None unless exactly one mark makes the cell a number."""
    text = _bare(cell)[0]
    marks = [mark for mark, form in _FORMS.items() if form.fullmatch(text)]
    return marks[0] if len(marks) == 1 else None


def is_number(cell: str) -> bool:
    text = _bare(cell)[0]
    return any(form.fullmatch(text) for form in _FORMS.values())


def is_date(cell: str) -> bool:
    return bool(_DATE.search(cell))


def read_number(cell: str, mark_of_file: Callable[[str], str]) -> float:
    """NaN for a missing value. `mark_of_file` is asked only about a cell that can be read in two ways."""
    text, divisor = _bare(cell)
    if text.casefold() in MISSING:
        return math.nan
    if _INFINITE.fullmatch(text):
        return -math.inf if text.startswith("-") else math.inf
    if fraction := re.fullmatch(r"([+-]?\d+) ?/ ?(0*[1-9]\d*)", text):
        return float(fraction[1]) / float(fraction[2]) / divisor
    marks = [mark_of_file(found[1])] if (found := _AMBIGUOUS.fullmatch(text)) else list(_FORMS)
    for mark in marks:
        if _FORMS[mark].fullmatch(text):
            return float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", ".")) / divisor
    raise ValueError("is not a number")
