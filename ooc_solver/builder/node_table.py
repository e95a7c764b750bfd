"""A tree from a table with a row for each node, in any order. SQLite sorts it on disk."""

import sqlite3
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from ooc_solver.assembly.levels import BATCH_VALUES, Level, SpooledLevel
from ooc_solver.builder.randoms import PROBABILITY, Randoms
from ooc_solver.errors import InputError, ModelWarning
from ooc_solver.io.tables.characters import loose
from ooc_solver.io.tables.numerals import MISSING
from ooc_solver.io.tables.table import Rows, UserTable
from ooc_solver.model.probabilities import TOLERATED
from ooc_storage import StorageError

_NODE = ("node", "name", "id")
_PARENT = ("parent", "parent node", "parent id")
_NO_PARENT = (*MISSING, "-1")
_YES, _NO = {"1", "true", "yes", "y", "x", "wahr", "vrai"}, {"", "0", "false", "no", "n", "falsch", "faux"}
_ORPHANED = "parent NOT IN (SELECT name FROM nodes)"


@contextmanager
def open_node_table(source: Any, decimal: str | None, stages: Sequence[Randoms]) -> Iterator["NodeTable"]:
    """`stages` holds the random values of each stage whose nodes the table may give."""
    elements = list(dict.fromkeys(name for randoms in stages for name in randoms.elements))
    numeric = [*elements, *PROBABILITY]
    table = UserTable(source, [*numeric, *_NODE, *_PARENT, "operational"], numeric, decimal)
    try:
        with closing(sqlite3.connect("")) as database:  # a temporary file, with a cache of a few MiB
            database.execute("PRAGMA journal_mode = OFF")
            database.create_function("loose", 1, loose, deterministic=True)
            yield NodeTable(table, database, elements)
    except sqlite3.OperationalError as error:
        raise StorageError(f"cannot sort {table.label} in a temporary file: {error}; set TMPDIR") from None


class NodeTable:
    def __init__(self, table: UserTable, database: sqlite3.Connection, elements: list[str]) -> None:
        self._table, self._run, self._many = table, database.execute, database.executemany
        self._elements = {name: at for at, name in enumerate(elements)}
        self.label = table.label
        self._placed: list[int] = []
        self._run(
            "CREATE TABLE nodes (line INTEGER PRIMARY KEY, name TEXT, parent TEXT, "
            "operational INTEGER, probability REAL, data BLOB)"
        )
        self._load(table.find_optional(elements))
        self._check_names()
        self._match_parents()
        self._find_root()
        self._run("CREATE INDEX by_parent ON nodes (parent, operational)")
        (self._left,) = self._run("SELECT count(*) FROM nodes").fetchone()

    def _load(self, places: list[int | None]) -> None:
        table = self._table
        node, parent, probability = (
            table.require(*_NODE),
            table.require(*_PARENT),
            table.require(*PROBABILITY),
        )
        for rows in table.batches():
            data = table.matrix(rows, places)
            texts = table.texts(rows, node), table.texts(rows, parent)
            numbers = table.numbers(rows, probability).tolist(), map(np.ndarray.tobytes, data)
            columns = *texts, self._flags(rows), *numbers
            self._many("INSERT INTO nodes VALUES (?, ?, ?, ?, ?, ?)", zip(rows.lines, *columns, strict=True))

    def _flags(self, rows: Rows) -> list[bool]:
        place = self._table.find("operational")
        words = [""] * len(rows.lines) if place is None else self._table.texts(rows, place)
        for line, word in zip(rows.lines, words, strict=True):
            if word.casefold() not in _YES and word.casefold() not in _NO:
                raise self._table.error(line, f"{word!r:.60} under 'operational' is neither true nor false")
        return [word.casefold() in _YES for word in words]

    def _first(self, columns: str, rest: str) -> list[Any]:
        return self._run(f"SELECT {columns} FROM nodes {rest} ORDER BY 1 LIMIT 1").fetchall()

    def _check_names(self) -> None:
        error = self._table.error
        for (line,) in self._first("line", "WHERE name = ''"):
            raise error(line, "the node has no name")
        self._run("CREATE INDEX by_name ON nodes (name)")
        repeated = "GROUP BY name HAVING count(*) > 1"
        for line, name, first in self._first("max(line), name, min(line)", repeated):
            raise error(line, f"the node {name!r:.60} is also on {self._table.where(first)}")

    def _match_parents(self) -> None:
        """A parent may be spelt with other dashes or spaces than its own row has, if just one node fits."""
        if not self._first("line", f"WHERE {_ORPHANED} AND parent NOT IN ('', '-1')"):
            return
        self._run("CREATE TABLE spellings (key TEXT PRIMARY KEY, own TEXT)")
        self._run("INSERT INTO spellings SELECT loose(name), name FROM nodes GROUP BY 1 HAVING count(*) = 1")
        match = "SELECT own FROM spellings WHERE key = loose(parent)"
        self._run(f"UPDATE nodes SET parent = coalesce(({match}), loose(parent)) WHERE {_ORPHANED}")

    def _find_root(self) -> None:
        """Its parent becomes NULL. A whole number may have been saved as 7.0 in a column with a gap."""
        error, marks = self._table.error, ", ".join("?" * len(_NO_PARENT))
        is_whole = "(parent GLOB '[0-9]*[.,]0' OR parent = '-1.0')"
        shortened, is_none = "substr(parent, 1, length(parent) - 2)", f"lower(parent) IN ({marks})"
        self._run(f"UPDATE nodes SET parent = {shortened} WHERE {is_whole} AND {_ORPHANED}")
        is_root = f"parent = name OR ({is_none} AND {_ORPHANED})"
        self._run(f"UPDATE nodes SET parent = NULL WHERE {is_root}", _NO_PARENT)
        for line, name, parent in self._first("line, name, parent", f"WHERE {_ORPHANED} AND parent NOT NULL"):
            raise error(line, f"no node is named {parent!r:.60}, the parent of {name!r:.60}")
        roots = self._run("SELECT line, name FROM nodes WHERE parent IS NULL ORDER BY 1 LIMIT 2").fetchall()
        if not roots:
            raise InputError(f"{self._table.label}: there is no root; leave the root's parent empty")
        for line, name in roots[1:]:
            raise error(line, f"{name!r:.60} has no parent, but {roots[0][1]!r:.60} is already the root")
        self._run("UPDATE nodes SET probability = 1 WHERE parent IS NULL AND probability IS NULL")
        for (line,) in self._first(
            "line", "WHERE probability IS NULL OR probability NOT BETWEEN 0 AND 1e308"
        ):
            raise error(line, "the probability is missing or negative, or is infinite")

    def check_sums(self) -> None:
        is_far = f"parent NOT NULL AND abs(total(probability) - 1) > {TOLERATED}"
        far = f"GROUP BY parent, operational HAVING {is_far}"
        for line, parent, total in self._first("min(line), parent, total(probability)", far):
            raise self._table.error(
                line,
                f"the probabilities of the children of {parent!r:.60} sum to {total:.10g}, not 1; each is "
                "conditional on its parent, and build(normalize=True) rescales them",
            )

    def supplies(self, class_index: int) -> bool:
        return class_index in self._placed

    def level(
        self, class_index: int, parent: int, above: Level | None, randoms: Randoms, operational: bool
    ) -> Level:
        """The children, of one sort, of the nodes in the class `parent`."""
        randoms.check_columns(self._table)
        level, places = (
            SpooledLevel(above, len(randoms.elements)),
            [self._elements[n] for n in randoms.elements],
        )
        level.has_whole_names = True
        self._run(f"CREATE TABLE class{class_index} (position INTEGER PRIMARY KEY, name TEXT)")
        self._placed.append(class_index)
        wanted = "line, nodes.name, probability, data"
        found = self._run(
            f"SELECT 0, {wanted} FROM nodes WHERE parent IS NULL"
            if above is None
            else f"SELECT position, {wanted} FROM class{parent} AS above CROSS JOIN nodes "
            f"ON parent = above.name AND operational = {operational:d} ORDER BY position, line"
        )
        while batch := found.fetchmany(max(1, BATCH_VALUES // (32 + len(self._elements)))):
            parents, lines, names, probabilities, blobs = zip(*batch, strict=True)
            data = np.frombuffer(b"".join(blobs)).reshape(len(batch), len(self._elements))
            self._many(f"INSERT INTO class{class_index} VALUES (?, ?)", enumerate(names, level.count))
            level.add_data(randoms.completed(data[:, places], self._table, lines), names)
            level.add_nodes(parents, probabilities)
        self._left -= level.count
        if above is not None and level.count and not operational:
            self._warn_of_early_ends(parent)
        return level

    def _warn_of_early_ends(self, class_index: int) -> None:
        """A scenario may end before the others, but more often rows were lost."""
        children = "SELECT 1 FROM nodes WHERE parent = above.name AND operational = 0"
        childless = (
            f"SELECT count(*), min(name) FROM class{class_index} AS above WHERE NOT EXISTS ({children})"
        )
        count, name = self._run(childless).fetchone()
        if count:
            others = f" and {count - 1:,} more" * (count > 1)
            message = f"scenarios end early at {name!r:.60}{others}: others of that stage have children"
            warnings.warn(f"{self._table.label}: {message}", ModelWarning, stacklevel=6)

    def check_all_placed(self) -> None:
        if not self._left:
            return
        self._run("CREATE TABLE placed (name TEXT PRIMARY KEY)")
        for class_index in self._placed:
            self._run(f"INSERT INTO placed SELECT name FROM class{class_index}")
        outside = "WHERE name NOT IN placed"
        just_outside = f"{outside} AND parent IN placed"
        for line, name, operational in self._first("line, name, operational", just_outside):
            sort = "operational stage" if operational else "further stage"
            cause = f"the model has no {sort} for {name!r:.60}, or that stage has outcomes of its own"
            raise self._table.error(line, cause)
        for line, name in self._first("line, name", outside):
            raise self._table.error(line, f"{name!r:.60} is not below the root: its ancestors form a cycle")
