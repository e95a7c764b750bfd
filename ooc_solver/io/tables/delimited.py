"""The rows of a CSV file as a spreadsheet may have saved it: any common separator, titles and empty rows."""

import csv
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path

from ooc_solver.errors import InputError
from ooc_solver.io.tables.characters import plain
from ooc_solver.io.text import read_lines
from ooc_solver.sizes import MIB

SEPARATORS = ",;\t|"
HEADER_WITHIN = 100  # lines
LONGEST_LINE = 16 * MIB


class DelimitedFile:
    """The header is the line, among the first, that `score` rates highest; zero is no header."""

    def __init__(self, path: Path, score: Callable[[list[str]], int]) -> None:
        self._path, self.header, self.separator, self._start, best = path, list[str](), ",", 0, 0
        with closing(read_lines(path, LONGEST_LINE)) as lines:
            for number, text in islice(lines, HEADER_WITHIN):
                for separator in SEPARATORS:
                    with suppress(csv.Error):
                        reader = csv.reader([plain(text)], delimiter=separator, skipinitialspace=True)
                        cells = next(reader, [])
                        if (rating := score(cells)) > best:
                            self.header, self.separator, self._start, best = cells, separator, number, rating
        self.header = [cell.strip() for cell in self.header]
        while self.header and not self.header[-1]:
            self.header.pop()

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The line number and the cells of each row, padded to the length of the header."""
        width, first = len(self.header), 0

        def texts() -> Iterator[str]:
            nonlocal first
            for number, text in read_lines(self._path, LONGEST_LINE):
                if number > self._start:
                    first = first or number
                    yield plain(text) + "\n"

        try:
            for row in csv.reader(texts(), delimiter=self.separator, skipinitialspace=True):
                line, first, cells = first, 0, [cell.strip() for cell in row]
                is_remark = bool(cells) and cells[0].startswith("#") and not any(cells[1:])
                if not any(cells) or is_remark or cells[:width] == self.header:
                    continue
                if any(cells[width:]):
                    hint = "; a number with a comma needs quotes" * (self.separator == ",")
                    raise InputError(f"{self._path}, line {line}: more cells than the header's {width}{hint}")
                yield line, cells[:width] + [""] * (width - len(cells))
        except csv.Error as error:
            raise InputError(f"{self._path}, line {first}: {error}; is a quote left open?") from None
