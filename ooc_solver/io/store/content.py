"""A problem's content as a stream of bounded blocks, and its hash."""

import hashlib
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ooc_solver.arrays import Floats, Ints
from ooc_solver.io.store.reading import StoredProblem
from ooc_solver.model.classes import FIELDS, NodeClass
from ooc_solver.model.problem import Problem, Segment

_BLOCK_VALUES = 2**17


def fingerprint(problem: Problem) -> str:
    """A hash of the tree and its numbers, the same for a problem and its stored copy. Names are left out."""
    if isinstance(problem, StoredProblem):
        return problem.fingerprint
    digest = Digest(problem)
    if problem.is_extended:
        parts = fingerprint(problem.written), problem.derivation, digest.hexdigest()
        return hashlib.sha256(json.dumps(parts).encode()).hexdigest()
    for class_index, node_class in enumerate(problem.classes):
        for segment in segments(problem, class_index):
            digest.add_nodes(problem.parents(segment), problem.probabilities(segment))
        for field in varying_fields(node_class):
            for segment in segments(problem, class_index):
                digest.add_variants(problem.variants(segment, field))
            for rows in table_blocks(problem, class_index, field):
                digest.add_table(rows)
    return digest.hexdigest()


def named_fingerprint(problem: Problem) -> str:
    """A hash of the fingerprint and the names of the columns and rows.

    It is that of the JSON text [fingerprint, [[columns, rows], ...]], with each list of names in hexadecimal.
    """
    digest = hashlib.sha256(f'["{fingerprint(problem)}", ['.encode())
    for class_index, node_class in enumerate(problem.classes):
        for opening, names in (
            (b', ["' if class_index else b'["', node_class.columns),
            (b'", "', node_class.rows),
        ):
            digest.update(opening)
            for piece in names.text():
                digest.update(piece.hex().encode())
        digest.update(b'"]')
    digest.update(b"]]")
    return digest.hexdigest()


class Digest:
    """SHA-256 of five streams, each in the order of classes and fields. How they are cut does not matter."""

    def __init__(self, problem: Problem) -> None:
        self._streams = [hashlib.sha256() for _ in range(5)]
        self._streams[0].update(b"max" if problem.maximize else b"min")
        for node_class in problem.classes:
            self._add_class(node_class)

    def add_nodes(self, parents: Ints, probabilities: Floats) -> None:
        self._add(1, parents, "<i8")
        self._add(2, probabilities, "<f8")

    def add_variants(self, variants: Ints) -> None:
        self._add(3, variants, "<i8")

    def add_table(self, rows: Floats) -> None:
        self._add(4, rows, "<f8")

    def hexdigest(self) -> str:
        return hashlib.sha256(b"".join(stream.digest() for stream in self._streams)).hexdigest()

    def _add_class(self, node_class: NodeClass) -> None:
        patterns = (node_class.W, node_class.T, node_class.Q)
        fields = [node_class.fields[name] for name in FIELDS]
        sizes = [node_class.parent, node_class.count, node_class.carried]
        sizes += [len(node_class.columns), len(node_class.rows), *map(len, patterns)]
        sizes += [size for field in fields for size in (len(field.varying), field.variants * field.varies)]
        self._streams[0].update(json.dumps([node_class.group, *map(int, sizes)]).encode())
        for pattern in patterns:
            self._add(0, pattern.rows, "<i4")
            self._add(0, pattern.columns, "<i4")
        if len(node_class.summed):
            self._streams[0].update(f"summed {len(node_class.summed)}".encode())
            self._add(0, node_class.summed.rows, "<i4")
            self._add(0, node_class.summed.columns, "<i4")
        if len(node_class.integers):
            self._streams[0].update(f"integers {len(node_class.integers)}".encode())
            self._add(0, node_class.integers, "<i4")
        for field in fields:
            self._add(0, field.base, "<f8")
            self._add(0, field.varying, "<i4")

    def _add(self, stream: int, values: NDArray[Any], dtype: str) -> None:
        self._streams[stream].update(np.ascontiguousarray(values, dtype).reshape(-1).data)


def varying_fields(node_class: NodeClass) -> list[str]:
    return [name for name in FIELDS if node_class.fields[name].varies]


def segments(problem: Problem, class_index: int) -> Iterator[Segment]:
    return problem.whole(class_index).pieces(_BLOCK_VALUES)


def table_blocks(problem: Problem, class_index: int, name: str) -> Iterator[Floats]:
    field = problem.classes[class_index].fields[name]
    step = max(_BLOCK_VALUES // len(field.varying), 1)
    for start in range(0, field.variants, step):
        yield problem.table(class_index, name, np.arange(start, min(start + step, field.variants)))
