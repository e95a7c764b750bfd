import json
from contextlib import contextmanager

import numpy as np
import pytest

from ooc_solver.model.classes import Field, Names, NodeClass, Pattern
from ooc_solver.model.problem import Problem
from ooc_storage import seal, unseal


class Levels(Problem):
    """A class for each of `counts`, each the child of the one before. Costs vary where nodes are many."""

    def __init__(self, counts, width=2, carried=0):
        classes = [self._class(kind, count, width, carried * (kind > 0)) for kind, count in enumerate(counts)]
        super().__init__("levels", classes)

    @staticmethod
    def _class(kind, count, width, carried):
        def diagonal(size=width):
            return Pattern(np.arange(size, dtype=np.int32), np.arange(size, dtype=np.int32))

        fields = {name: Field(np.ones(width)) for name in ("cost", "upper", "row_upper", "W", "Q")}
        fields |= {name: Field(np.zeros(width)) for name in ("lower", "row_lower")}
        fields |= {"T": Field(np.ones(width if kind else 0)), "constant": Field(np.zeros(1))}
        if count > 1:
            fields["cost"] = Field(np.ones(width), np.arange(width, dtype=np.int32), count)
        names = Names.numbered("größe", width), Names.numbered("row", width)
        patterns = diagonal(), diagonal(width if kind else 0), diagonal()
        return NodeClass(f"level{kind}", kind - 1, count, *names, *patterns, fields, carried=carried)

    def _branches(self, kind):
        return self.classes[kind].count // self.classes[max(kind - 1, 0)].count

    def parents(self, segment):
        return np.arange(segment.start, segment.stop) // self._branches(segment.class_index)

    def probabilities(self, segment):
        return np.full(segment.size, 1 / self._branches(segment.class_index))

    def variants(self, segment, field):
        return np.arange(segment.start, segment.stop)

    def table(self, kind, field, rows):
        return rows[:, None] + np.arange(len(self.classes[kind].columns)) / 8


@pytest.fixture
def levels():
    return Levels


@pytest.fixture
def editing():
    """Change a store's attributes, keeping their checksum right."""

    @contextmanager
    def edit(path):
        document = json.loads((path / "zarr.json").read_text())
        attributes = unseal(document["attributes"], path)
        yield attributes
        (path / "zarr.json").write_text(json.dumps(document | {"attributes": seal(attributes)}))

    return edit
