"""The grammar of the LP format. The content comes out in batches of bounded size."""

import math
from collections.abc import Generator, Iterator
from contextlib import closing
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from ooc_solver.io.lp.tokens import (
    COMPARISON,
    END_OF_FILE,
    LABEL,
    NAME,
    NUMBER,
    SECTION,
    SIGN,
    Tokens,
    is_keyword,
)

BATCH_ITEMS = 2**14

_RELATIONS = {"<": "<=", "=<": "<=", ">": ">=", "=>": ">=", "==": "="}
_MIRRORED = {"<=": ">=", ">=": "<=", "=": "="}


class Role(IntEnum):
    """What a column is mentioned for, outside the rows. A FACTOR is followed by its OTHER_FACTOR."""

    COST, LOWER, UPPER, FACTOR, OTHER_FACTOR, GENERAL, BINARY = range(-7, 0)


class Row(NamedTuple):
    """`relation` and `limit` are those on the right. A range has its other limit on the left."""

    name: str  # empty if the row has no label
    relation: str  # <=, >= or =
    limit: float
    left_limit: float | None
    line: int


class LpBatch(NamedTuple):
    """Each mention is a column, a Role or the number of a row, a value and a line."""

    mentions: list[tuple[str, int, float, int]]
    rows: list[Row]


class LpParser:
    """The attributes are complete once `batches` is used up."""

    def __init__(self, path: Path) -> None:
        self.tokens = Tokens(path, self._is_column)
        self.maximize, self.objective_name = False, ""
        self.constant, self.objective_line = 0.0, 1
        self.divisor: float | None = None  # of the quadratic terms
        self._batch, self._rows = LpBatch([], []), 0
        self._keyword_columns: set[str] = set()
        self._has_moved_constant = False

    def batches(self) -> Iterator[LpBatch]:
        with closing(self.tokens) as tokens:
            tokens.advance()
            yield from self._objective()
            while tokens.kind == SECTION and tokens.text != "end":
                line, section = tokens.line, tokens.advance()
                if section in ("min", "max"):
                    raise tokens.error("there is a second objective", line)
                while tokens.kind not in (SECTION, END_OF_FILE):
                    if section == "constraints":
                        yield from self._constraint()
                    elif section == "bounds":
                        self._bound()
                    elif section in ("general", "binary"):
                        self._mention(Role[section.upper()], 0.0)
                    else:  # HiGHS writes such sections even if they are empty
                        raise tokens.error(f"{section} are not supported", line)
                    if len(self._batch.mentions) + len(self._batch.rows) >= BATCH_ITEMS:
                        yield self._next_batch()
            self._end()
            yield self._next_batch()

    def _next_batch(self) -> LpBatch:
        batch, self._batch = self._batch, LpBatch([], [])
        self._keyword_columns.update(filter(is_keyword, {mention[0] for mention in batch.mentions}))
        return batch

    def _is_column(self, name: str) -> bool:
        if name not in self._keyword_columns and all(own[0] != name for own in self._batch.mentions):
            return self.tokens.kind == NAME and self.tokens.text == name
        return True

    def _mention(self, role: int, value: float) -> None:
        line = self.tokens.line
        self._batch.mentions.append((self.tokens.take(NAME, "a column"), role, value, line))

    def _objective(self) -> Iterator[LpBatch]:
        tokens = self.tokens
        if tokens.kind != SECTION or tokens.text not in ("min", "max"):
            if tokens.kind == LABEL and is_keyword(tokens.text):
                raise tokens.error("this is the format of lp_solve; only the LP format of CPLEX is read")
            raise tokens.unexpected("Minimize or Maximize")
        self.objective_line, self.maximize = tokens.line, tokens.advance() == "max"
        if tokens.text.lower() == "multi" and not tokens.starts_line:
            raise tokens.error("several objectives are not supported")
        if tokens.kind == LABEL:
            self.objective_name = tokens.advance()
        self.constant = (yield from self._sum(Role.COST))[0] or 0.0
        if tokens.kind not in (SECTION, END_OF_FILE):
            raise tokens.unexpected("a sign, or a section such as Subject To")

    def _sum(
        self, role: int, may_be_limit: bool = False
    ) -> Generator[LpBatch, None, tuple[float | None, int]]:
        """Gives the sum of the constants, if there are any, and the number of other terms.

        With `may_be_limit`, a first number that ends its line is the whole sum.
        """
        tokens, constant, count = self.tokens, None, 0
        if tokens.kind in (COMPARISON, SECTION, END_OF_FILE):
            return constant, count
        while True:
            value = tokens.sign()
            has_number = tokens.kind == NUMBER
            if has_number:
                value *= float(tokens.advance())
                if may_be_limit and tokens.starts_line and constant is None and not count:
                    return value, count
            if tokens.kind == NAME or (has_number and tokens.skip("*")):
                self._mention(role, value)
                count += 1
            elif has_number:
                constant = (constant or 0.0) + value
            elif tokens.text == "[":
                yield from self._products(role, value)
            else:
                raise tokens.unexpected("a term")
            if len(self._batch.mentions) >= BATCH_ITEMS:
                yield self._next_batch()
            if tokens.kind != SIGN and tokens.text != "[":
                return constant, count

    def _products(self, role: int, sign: float) -> Iterator[LpBatch]:
        tokens, is_first = self.tokens, True
        if role != Role.COST:
            raise tokens.error("quadratic constraints are not supported")
        tokens.advance()
        while not tokens.skip("]"):
            if tokens.kind != SIGN and not is_first:
                raise tokens.unexpected("a sign or ]")
            self._product(sign * tokens.sign() * (float(tokens.advance()) if tokens.kind == NUMBER else 1.0))
            is_first = False
            if len(self._batch.mentions) >= BATCH_ITEMS:
                yield self._next_batch()
        line, divisor = tokens.previous_line, tokens.number() if tokens.skip("/") else None
        if divisor is None:
            tokens.warn("the quadratic terms have no '/ 2' after them, so they are not halved", line)
        if divisor not in (None, 2) or self.divisor not in (None, divisor or 1.0):
            raise tokens.error("expected '/ 2' after the quadratic terms", line)
        self.divisor = divisor or 1.0

    def _product(self, value: float) -> None:
        tokens = self.tokens
        self._mention(Role.FACTOR, value)
        if tokens.skip("*"):
            return self._mention(Role.OTHER_FACTOR, 0.0)
        if not tokens.skip("^") or tokens.kind != NUMBER or float(tokens.text) != 2:
            raise tokens.unexpected("'^ 2', or '*' and a column")
        tokens.advance()
        self._batch.mentions.append((self._batch.mentions[-1][0], Role.OTHER_FACTOR, 0.0, tokens.line))

    def _relation(self, wanted: str) -> str:
        text = self.tokens.take(COMPARISON, wanted)
        return _RELATIONS.get(text, text)

    def _constraint(self) -> Iterator[LpBatch]:
        tokens, line, left = self.tokens, self.tokens.line, None
        name = tokens.advance() if tokens.kind == LABEL else ""
        constant, count = yield from self._sum(self._rows)
        relation = self._relation("a sign, or <=, >= or =")
        if count or constant is None:
            limit = tokens.number()
        else:
            first = constant
            constant, count = yield from self._sum(self._rows, may_be_limit=True)
            if count or (tokens.kind == COMPARISON and not tokens.starts_line):
                if self._relation("the second limit of a range") != relation or relation == "=":
                    raise tokens.error("a range needs <= twice, or >= twice", line)
                left, limit = first, tokens.number()
            elif constant is None:
                raise tokens.unexpected("a number")
            else:
                constant, limit = first, constant
        if not tokens.starts_line and tokens.kind != LABEL:
            if tokens.text == "-" and tokens.advance() and tokens.text == ">":
                raise tokens.error("indicator constraints are not supported")
            raise tokens.unexpected("one number, and no column, on the right of a constraint")
        if constant:
            self._note_constant(constant, line)
            limit, left = limit - constant, None if left is None else left - constant
        self._batch.rows.append(Row(name, relation, limit, left, line))
        self._rows += 1

    def _note_constant(self, constant: float, line: int) -> None:
        if not math.isfinite(constant):
            raise self.tokens.error("a constant of the constraint is not finite", line)
        if not self._has_moved_constant:
            self._has_moved_constant = True
            message = f"the constant {constant:g} is moved to the right-hand side; some solvers drop it"
            self.tokens.warn(message, line)

    def _bound(self) -> None:
        tokens, line, sides = self.tokens, self.tokens.line, []
        if tokens.kind in (SIGN, NUMBER):
            value = tokens.number()
            sides.append((_MIRRORED[self._relation("<=, >= or =")], value))
        column = tokens.take(NAME, "a column, or a number")
        if not sides and tokens.kind == NAME and tokens.text.lower() == "free":
            tokens.advance()
            sides = [(">=", -math.inf), ("<=", math.inf)]
        elif not sides or tokens.kind == COMPARISON:
            sides.append((self._relation(f"<=, >=, = or 'free' after {column!r:.60}"), tokens.number()))
        if len(sides) == 2 and {relation for relation, _ in sides} != {"<=", ">="}:
            raise tokens.error("two bounds need <= twice, or >= twice", line)
        if not tokens.starts_line:
            raise tokens.unexpected("the end of the line after a bound")
        for relation, value in sides:
            roles = {">=": [Role.LOWER], "<=": [Role.UPPER], "=": [Role.LOWER, Role.UPPER]}[relation]
            self._batch.mentions.extend((column, role, value, line) for role in roles)

    def _end(self) -> None:
        tokens = self.tokens
        if tokens.kind == SECTION:
            tokens.advance()
            if tokens.kind != END_OF_FILE:
                raise tokens.unexpected("nothing after End")
        elif tokens.last_line_ended:
            tokens.warn("the file ends with no End; check that it is not cut short")
        else:
            raise tokens.error("the file is cut short: it stops within a line, with no End")
