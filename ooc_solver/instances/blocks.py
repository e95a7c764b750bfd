"""Matrices, vectors and names, put together from blocks."""

from functools import partial
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from ooc_solver.arrays import Floats, Ints
from ooc_solver.model.classes import Field, Names, Pattern

NO_ENTRIES = Pattern()
NO_VALUES = Field(np.zeros(0))
NO_CONSTANT = Field(np.zeros(1))


def indexed_names(**shapes: tuple[int, ...]) -> Names:
    """`flow=(2, 3)` gives flow_0_0 to flow_1_2."""
    return Names(sum(int(np.prod(shape)) for shape in shapes.values()), partial(_indexed, shapes))


def _indexed(shapes: dict[str, tuple[int, ...]]) -> bytes:
    return Names.SEPARATOR.join(
        "_".join((stem, *index))
        for stem, shape in shapes.items()
        for index in product(*(map(str, range(size)) for size in shape))
    ).encode()


def matrix(*blocks: tuple[ArrayLike, ArrayLike, ArrayLike]) -> tuple[Pattern, Floats]:
    """The pattern and values of blocks of (rows, columns, values), each broadcast. Zeros are left out."""
    spread = [np.broadcast_arrays(*block) for block in blocks]
    rows, columns, values = (
        np.concatenate([block[part].ravel() for block in spread], dtype=dtype)
        for part, dtype in enumerate((np.int32, np.int32, np.float64))
    )
    order = np.lexsort((rows, columns))
    order = order[values[order] != 0]
    return Pattern(rows[order], columns[order]), values[order]


def runs(*parts: tuple[int, ArrayLike]) -> Floats:
    """A vector made of (length, value or values) parts."""
    return np.concatenate([np.broadcast_to(values, length) for length, values in parts], dtype=np.float64)


def span(start: int, length: int) -> Ints:
    return np.arange(start, start + length, dtype=np.int32)
