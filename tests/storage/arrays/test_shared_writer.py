import pickle
from itertools import pairwise

import numpy as np
import pytest

from ooc_storage import ArrayReader, Folder, SharedArrayWriter


@pytest.mark.parametrize("shape", [(101, 3), (101,), (101, 40), (101, 0), (0, 3)])
def test_rows_from_several_writers_make_one_array(tmp_path, shape):
    values = np.random.default_rng(0).random(shape)
    first = SharedArrayWriter(Folder(tmp_path), np.float64, shape, 250)
    first.create()
    others = [pickle.loads(pickle.dumps(first)) for _ in range(4)]
    for other, (start, stop) in zip(others, pairwise([0, 3, 5, 80, 101]), strict=True):
        for row in range(start, min(stop, len(values)), 7):
            other.put(row, values[row : min(row + 7, stop)])
    for other in others:
        left = other.finish()
        assert len(left) <= 2
        for start, rows in left:
            first.put(start, rows)
    assert not first.finish()
    assert np.array_equal(ArrayReader(Folder(tmp_path)).read_all(), values)


@pytest.mark.parametrize(("start", "shape"), [(2, (1, 3)), (1, (1, 2)), (9, (2, 3))])
def test_rows_out_of_place_are_refused(tmp_path, start, shape):
    writer = SharedArrayWriter(Folder(tmp_path), np.float64, (10, 3), 250)
    writer.put(0, np.ones((1, 3)))
    with pytest.raises(ValueError, match="row"):
        writer.put(start, np.ones(shape))
