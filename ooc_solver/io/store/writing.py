"""Stream any problem into a store."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ooc_solver.errors import BudgetError, InputError
from ooc_solver.io.store.content import Digest, segments, table_blocks, varying_fields
from ooc_solver.io.store.outline import OutlineWriter, node_array, outline_bytes
from ooc_solver.io.store.pool import PoolWriter
from ooc_solver.io.store.reading import CONTINUOUS_VERSION, PROBLEM
from ooc_solver.model.classes import FIELDS, Field, Pattern
from ooc_solver.model.integers import has_integers
from ooc_solver.model.problem import Problem
from ooc_solver.model.validation import survey
from ooc_solver.sizes import format_bytes
from ooc_storage import ArrayWriter, Draft, Location, Place, claim, locate

CODECS = ("none", "lz4", "zstd")


def write_problem(
    problem: Problem,
    path: Location | Place,
    *,
    overwrite: bool = False,
    codec: str = "none",
    progress: Callable[[int, int], None] | None = None,
) -> None:
    """Write a problem as a store, in bounded memory.

    Args:
        problem: The problem.
        path: The store's path or URL.
        overwrite: Replace a problem store, and nothing else. The old one stays until the new one is complete.
        codec: "none", "lz4" or "zstd", to compress the tables of values that vary among nodes.
        progress: Called as `progress(done_bytes, total_bytes)` during the write.
    """
    check_codec(codec)
    folder = locate(path)
    if not folder.exists():
        _check_disk(problem, folder)  # so that a refusal leaves nothing behind
    with claim(folder, PROBLEM, overwrite=overwrite), Draft(folder, PROBLEM) as draft:
        _check_disk(problem, folder)
        digest, outline = Digest(problem), OutlineWriter(draft, problem)
        done, total = 0, _streamed_bytes(problem)
        for size in _write_streams(problem, draft, outline, digest, codec):
            done += size
            if progress:
                progress(done, total)
        attributes = outline.close()
        pairs = zip(attributes["classes"], _write_shared(problem, draft), strict=True)
        draft.commit(
            {
                "version": PROBLEM.version if has_integers(problem) else CONTINUOUS_VERSION,
                "name": problem.name,
                "maximize": bool(problem.maximize),
                "labelled": problem.is_labelled,
                "fingerprint": digest.hexdigest(),
                **attributes,
                "classes": [entry | shared for entry, shared in pairs],
            }
        )


def check_codec(codec: str) -> None:
    if codec not in CODECS:
        raise InputError(f"codec must be one of {', '.join(CODECS)}, not {codec!r}")


def check_before_writing(problem: Problem, path: Location | Place) -> None:
    """Validate every node, unless the store is too large for the disk and will be refused anyway."""
    if store_bytes(problem) <= locate(path).free_bytes():
        survey(problem)


def store_bytes(problem: Problem) -> int:
    """The disk that a store needs, estimated from counts alone and before compression."""
    nodes = sum(int(node_class.count) for node_class in problem.classes)
    arrays = 2 * sum(len(varying_fields(node_class)) for node_class in problem.classes)
    shared = {}
    for node_class in problem.classes:
        for pattern in (node_class.W, node_class.T, node_class.Q):
            shared[id(pattern.rows)] = 8 * len(pattern)
        for field in node_class.fields.values():
            shared[id(field.base)] = 8 * len(field.base) + 4 * len(field.varying)
    data = outline_bytes(problem) + _streamed_bytes(problem) - 16 * nodes + sum(shared.values())
    return data + data // 100 + arrays * 2**14  # files take whole blocks


def _streamed_bytes(problem: Problem) -> int:
    total = 0
    for node_class in problem.classes:
        fields = [field for field in node_class.fields.values() if field.varies]
        total += 8 * int(node_class.count) * (2 + len(fields))
        total += 8 * sum(int(field.variants) * len(field.varying) for field in fields)
    return total


def _check_disk(problem: Problem, folder: Place) -> None:
    needed, free = store_bytes(problem), folder.free_bytes()
    if needed > free:
        nodes = sum(int(node_class.count) for node_class in problem.classes)
        raise BudgetError(
            f"a store of {nodes:,} nodes needs about {format_bytes(needed)} of disk, "
            f"but {format_bytes(free)} is free at {folder}",
            needed,
        )


def _write_streams(
    problem: Problem, draft: Draft, outline: OutlineWriter, digest: Digest, codec: str
) -> Iterator[int]:
    """Write and hash all that grows with the tree, yielding the bytes of each block."""
    draft.add_group("classes")
    for class_index, node_class in enumerate(problem.classes):
        for segment in segments(problem, class_index):
            parents, probabilities = problem.parents(segment), problem.probabilities(segment)
            outline.add_nodes(parents, probabilities)
            digest.add_nodes(parents, probabilities)
            yield 16 * segment.size
        for name in varying_fields(node_class):
            yield from _write_field(problem, class_index, name, draft, digest, codec)


def _write_field(
    problem: Problem, class_index: int, name: str, draft: Draft, digest: Digest, codec: str
) -> Iterator[int]:
    node_class, prefix = problem.classes[class_index], f"classes/{class_index}/{name}"
    array = node_array(draft, f"{prefix}_variants", np.int64, int(node_class.count))
    for segment in segments(problem, class_index):
        variants = problem.variants(segment, name)
        array.append(variants)
        digest.add_variants(variants)
        yield 8 * segment.size
    array.close()
    # Tables are read in every pass and seldom shrink, so they are compressed only on request.
    field = node_class.fields[name]
    place, shape = draft.place(f"{prefix}_table"), (int(field.variants), len(field.varying))
    array = ArrayWriter(place, np.float64, *shape, compressed=codec != "none", is_lz4=codec == "lz4")
    for rows in table_blocks(problem, class_index, name):
        array.append(rows)
        digest.add_table(rows)
        yield 8 * rows.size
    array.close()


def _write_shared(problem: Problem, draft: Draft) -> list[dict[str, Any]]:
    """Pool the patterns and fields, and return where each class finds its own."""
    indices = PoolWriter(draft.place("indices"), np.int32)
    values = PoolWriter(draft.place("values"), np.float64)

    def add_pattern(pattern: Pattern) -> dict[str, Any]:
        return {"rows": indices.add(pattern.rows), "columns": indices.add(pattern.columns)}

    def add_field(field: Field) -> dict[str, Any]:
        base, varying = values.add(field.base), indices.add(field.varying)
        return {"base": base, "varying": varying, "variants": int(field.variants)}

    entries: list[dict[str, Any]] = []
    for node_class in problem.classes:
        names = ["W", "T", "Q", "summed"] if len(node_class.summed) else ["W", "T", "Q"]
        patterns = {name: add_pattern(getattr(node_class, name)) for name in names}
        fields = {name: add_field(node_class.fields[name]) for name in FIELDS}
        integers = {"integers": indices.add(node_class.integers)} if len(node_class.integers) else {}
        entries.append({"patterns": patterns, "fields": fields, **integers})
    indices.close()
    values.close()
    return entries
