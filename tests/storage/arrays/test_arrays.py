import os

import numpy as np
import pytest
import zarr

from ooc_storage import ArrayReader, ArrayWriter, DamageError, Folder
from ooc_storage.arrays.cache import ChunkCache

both = pytest.mark.parametrize("compressed", [False, True])


def write(path, data, known=True, **options):
    width = data.shape[1] if data.ndim > 1 else None
    writer = ArrayWriter(Folder(path), data.dtype, len(data) if known else None, width, **options)
    for rows in np.split(data, np.sort(np.random.default_rng(0).integers(0, len(data) + 1, 5))):
        writer.append(rows)
    writer.close()


@both
@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("shape", [(0,), (1,), (128,), (1001,), (0, 3), (7, 0), (300, 0), (101, 7), (3, 500)])
def test_we_and_plain_zarr_read_what_was_written(tmp_path, shape, known, compressed):
    rng = np.random.default_rng(1)
    data = np.asfortranarray(rng.random(shape))
    write(tmp_path, data, known, compressed=compressed, chunk_bytes=1024)
    np.testing.assert_array_equal(zarr.open(tmp_path, mode="r")[:], data)
    for cache in (ChunkCache(), ChunkCache(2000)):
        reader = ArrayReader(Folder(tmp_path), cache)
        np.testing.assert_array_equal(reader.read_all(), data)
        for share in (0, 0.1, 0.9, 1):
            start, stop = np.sort(rng.integers(0, len(data) + 1, 2))
            np.testing.assert_array_equal(reader.read(start, stop), data[start:stop])
            rows = np.flatnonzero(rng.random(len(data)) < share)
            np.testing.assert_array_equal(reader.take(rows), data[rows])


@both
@pytest.mark.parametrize("cause", ["missing", "short", "checksum"])
def test_a_damaged_chunk_is_never_a_fill_value(tmp_path, cause, compressed):
    write(tmp_path, np.zeros(1000, np.int64), compressed=compressed, chunk_bytes=1024)
    chunk = tmp_path / "c.2"
    data = chunk.read_bytes()
    damaged = {
        "missing": [None],
        "short": [b"", data[:10], data[:-5]],
        "checksum": [data[:i] + bytes([data[i] ^ 1]) + data[i + 1 :] for i in (0, 5, 20, len(data) - 1)],
    }
    for content in damaged[cause]:
        chunk.unlink() if content is None else chunk.write_bytes(content)
        reader = ArrayReader(Folder(tmp_path))
        assert not reader.read(0, 200).any()
        with pytest.raises(DamageError, match=rf"c\.2 is damaged.*{cause}"):
            reader.read(0, 1000)


@both
@pytest.mark.parametrize("known", [False, True])
def test_a_flush_changes_nothing(tmp_path, known, compressed):
    data = np.arange(700.0).reshape(100, 7)
    writer = ArrayWriter(
        Folder(tmp_path), float, 100 if known else None, 7, compressed=compressed, chunk_bytes=1024
    )
    for rows in np.array_split(data, 13):
        writer.append(rows)
        writer.flush()
        assert writer.buffered_bytes == 0
    writer.close()
    np.testing.assert_array_equal(ArrayReader(Folder(tmp_path)).read_all(), data)


def test_a_chunk_lost_while_writing_is_not_filled_with_zeros(tmp_path):
    writer = ArrayWriter(Folder(tmp_path), np.int64, 4)
    writer.append(np.arange(2))
    writer.flush()
    (tmp_path / "c.0").unlink()
    with pytest.raises(DamageError, match="missing"):
        writer.append(np.arange(2))


def test_a_missing_chunk_is_found_under_the_fused_pipeline(tmp_path):
    if not hasattr(zarr.core.codec_pipeline, "FusedCodecPipeline"):
        pytest.skip("this Zarr has no fused pipeline")
    with zarr.config.set({"codec_pipeline.path": "zarr.core.codec_pipeline.FusedCodecPipeline"}):
        write(tmp_path, np.arange(10))
        (tmp_path / "c.0").unlink()
        with pytest.raises(DamageError, match="missing"):
            ArrayReader(Folder(tmp_path)).read(0, 10)


def test_an_array_without_checksums_is_damage(tmp_path):
    zarr.create_array(tmp_path, data=np.arange(10))
    with pytest.raises(DamageError, match="does not describe"):
        ArrayReader(Folder(tmp_path))


def test_a_sound_chunk_of_another_size_is_damage(tmp_path):
    write(tmp_path / "a", np.arange(100), compressed=True)
    write(tmp_path / "b", np.arange(50), compressed=True)
    os.replace(tmp_path / "b/c.0", tmp_path / "a/c.0")
    with pytest.raises(DamageError, match="size"):
        ArrayReader(Folder(tmp_path / "a")).read_all()


def test_the_cache_keeps_the_latest_chunks_within_its_limit(tmp_path):
    write(tmp_path, np.arange(10_000), chunk_bytes=8000)
    folder = Folder(tmp_path)
    reader = ArrayReader(folder, ChunkCache(20_000))
    loads = []
    for row in (0, 1000, 1, 2000, 2, 1001):
        before = folder.traffic.requests
        reader.read(row, row + 1)[:] = -1
        loads.append(folder.traffic.requests - before)
    assert loads == [1, 1, 0, 1, 0, 1]
    assert reader.read(0, 3).tolist() == [0, 1, 2]


def test_misuse_is_caught(tmp_path):
    writer = ArrayWriter(Folder(tmp_path), np.int64, 3)
    writer.append(np.arange(2))
    with pytest.raises(ValueError, match="2 rows instead of 3"):
        writer.close()
    writer.append(np.arange(1))
    writer.close()
    reader = ArrayReader(Folder(tmp_path))
    with pytest.raises(IndexError):
        reader.read(0, 4)
    with pytest.raises(IndexError):
        reader.take(np.array([1, 0]))
