import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zarr

from ooc_storage import DamageError, Records, StorageError, Traffic
from ooc_storage.checksum import crc32c, with_zeros

LENGTHS = [20_000, 0, 19_500, 7, 20_000, 39_000, 20_000, 20_000, 20_000, 20_000, 20_000, 20_000]


def content(record, length, sweep=0):
    return np.random.default_rng([record, sweep]).random(length)


def fill(records, sweep=0):
    for record, length in enumerate(records.lengths):
        array = records.target(record, np.empty)
        array[:] = content(record, length, sweep)
        records.write(record, array)
    return records


def check(records, sweep=0):
    for record, length in enumerate(records.lengths):
        np.testing.assert_array_equal(records.read(record, np.empty), content(record, length, sweep))


@pytest.fixture
def path(tmp_path):
    fill(Records(LENGTHS, np.float64, 0, tmp_path / "x", Traffic())).persist()
    return tmp_path / "x"


def test_checksum_is_crc32c_and_extends_over_zeros():
    assert crc32c(b"123456789") == crc32c(b"6789", crc32c(b"12345")) == 0xE3069283
    for count in (0, 1, 3, 4, 4097, 1_000_003):
        assert with_zeros(crc32c(b"abc"), count) == crc32c(b"abc" + bytes(count))


def test_records_in_ram_load_no_heavy_library():
    code = (
        "import sys, ooc_storage; records = ooc_storage.Records([1], float, 1, 'x', ooc_storage.Traffic());"
    )
    code += "records.write(0, [1]); assert not {'zarr', 'numcodecs', 'ooc_solver'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("resident", [0, 4, len(LENGTHS)])
def test_records_survive_rewriting_and_reopening(tmp_path, resident):
    records = Records(LENGTHS, np.float64, resident, tmp_path / "x", Traffic())
    for sweep in range(2):
        check(fill(records, sweep), sweep)
        records.persist()
        check(Records.open(tmp_path / "x", Traffic()), sweep)
    records.release()
    check(records, 1)


def test_resident_records_are_never_copied_and_touch_no_disk(tmp_path):
    traffic = Traffic()
    records = fill(Records(LENGTHS, np.float64, len(LENGTHS), tmp_path / "x", traffic))
    assert records.read(2, None) is records.target(2, None)
    assert not (tmp_path / "x").exists() and traffic.requests == 0


def test_a_resident_record_takes_a_foreign_array_and_is_gone_after_release():
    records = Records([3], np.float64, 1, None, Traffic())
    records.write(0, np.arange(3.0))
    assert records.read(0, None).tolist() == [0, 1, 2]
    records.release()
    with pytest.raises(StorageError):
        records.read(0, np.empty)


def test_reads_land_in_the_callers_buffer_and_skip_the_padding(tmp_path):
    traffic, arena = Traffic(), np.empty(max(LENGTHS))
    records = fill(Records(LENGTHS, np.float64, 0, tmp_path / "x", traffic))
    for record, length in enumerate(LENGTHS):
        array = records.read(record, lambda count, dtype: arena[:count])
        assert array.base is arena and len(array) == length
    assert 8 * sum(LENGTHS) < traffic.bytes_read < 8 * sum(LENGTHS) + 100


def test_an_evicted_record_is_still_there(tmp_path):
    records = Records([5000, 7000], np.float64, 0, tmp_path / "records", Traffic())
    records.write(1, values := np.arange(7000.0))
    records.evict(1)
    records.persist()
    records.evict(1)
    assert (records.read(1, np.empty) == values).all()


def test_rewriting_keeps_the_same_files(tmp_path):
    records = fill(Records(LENGTHS, np.float64, 0, tmp_path, Traffic()))
    before = {file: (file.stat().st_ino, file.stat().st_size) for file in tmp_path.iterdir()}
    fill(records, 1)
    assert before == {file: (file.stat().st_ino, file.stat().st_size) for file in tmp_path.iterdir()}


def test_a_folder_can_be_reused_with_other_lengths(path):
    fill(Records([100, 90, 100], np.float64, 0, path, Traffic())).persist()
    check(Records.open(path, Traffic()))
    assert len(os.listdir(path)) == 4


def test_plain_zarr_reads_the_records(path):
    array = zarr.open(path, mode="r")
    padded = [np.pad(content(i, n), (0, -n % array.chunks[0])) for i, n in enumerate(LENGTHS)]
    np.testing.assert_array_equal(array[:], np.concatenate(padded))


@pytest.mark.parametrize("small", [0, 2, 10, 40])
def test_padding_is_small_and_files_are_few(tmp_path, small):
    rng = np.random.default_rng(small)
    lengths = [*rng.integers(29_000, 30_000, 30), *rng.integers(1, 2000, small)]
    fill(Records(lengths, np.float64, 0, tmp_path, Traffic()))
    sizes = [file.stat().st_size for file in tmp_path.glob("c.*")]
    assert sum(sizes) <= 1.101 * 8 * sum(lengths)
    assert len(sizes) <= (1 if small <= 2 else 8) * len(lengths)
    assert sum(-(-size // 4096) * 4096 for size in sizes) <= Records.disk_bytes(
        8 * sum(lengths), len(lengths)
    )


def test_threads_work_on_distinct_records(tmp_path):
    traffic = Traffic()
    records = Records([1000] * 200, np.float64, 50, tmp_path / "x", traffic)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda record: records.write(record, content(record, 1000)), range(200)))
    assert traffic.requests == 151
    check(records)


def test_a_record_of_the_wrong_length_is_not_written(tmp_path):
    with pytest.raises(ValueError, match="record 0"):
        Records([5], np.float64, 0, tmp_path, Traffic()).write(0, np.zeros(6))


@pytest.mark.parametrize("offset", [0, 30_000, -1])  # data, padding, checksum
def test_a_flipped_bit_is_found_anywhere(path, offset):
    data = bytearray((path / "c.2").read_bytes())
    data[offset] ^= 4
    (path / "c.2").write_bytes(data)
    with pytest.raises(DamageError, match=r"c\.2 .*checksum"):
        Records.open(path, Traffic()).read(3, np.empty)


def test_missing_and_short_chunks_are_named(path):
    (path / "c.0").unlink()
    os.truncate(path / "c.1", 100)
    records = Records.open(path, Traffic())
    with pytest.raises(DamageError, match=r"c\.0 .*missing"):
        records.read(0, np.empty)
    with pytest.raises(DamageError, match=r"c\.1 .*short"):
        records.read(2, np.empty)


def test_an_altered_byte_of_the_metadata_is_found(path):
    sound = (path / "zarr.json").read_bytes()
    # Zarr 3.1 passes over this key when it is misspelt, and assumes what it says anyway.
    spare = sound.index(b"configuration", sound.index(b'"bytes"'))
    for position in range(len(sound)):
        if position not in range(spare, spare + len("configuration")):
            data = bytearray(sound)
            data[position] ^= 1
            (path / "zarr.json").write_bytes(data)
            with pytest.raises(DamageError, match=r"zarr\.json"):
                Records.open(path, Traffic())


@pytest.mark.parametrize("resident", [0, 4, len(LENGTHS)])
def test_a_copy_holds_every_record_and_reuses_its_files(tmp_path, resident):
    home, copy = None if resident == len(LENGTHS) else tmp_path / "x", tmp_path / "copy"
    records = Records(LENGTHS, np.float64, resident, home, Traffic())
    fill(records).persist(copy)
    os.link(copy / "c.0", tmp_path / "link")
    check(fill(records, 1), 1)
    check(Records.open(copy, Traffic()), 0)
    records.persist(copy)
    check(Records.open(copy, Traffic()), 1)
    assert (copy / "c.0").samefile(tmp_path / "link")


def test_a_copy_replaces_damaged_files_and_other_layouts(path):
    (path / "c.2").write_bytes(b"x" * 10**6)
    fill(Records(LENGTHS, np.float64, len(LENGTHS), None, Traffic()), 1).persist(path)
    check(Records.open(path, Traffic()), 1)
    fill(Records([100, 90, 100], np.float64, 3, None, Traffic())).persist(path)
    check(Records.open(path, Traffic()))
    assert len(os.listdir(path)) == 4


def test_a_copy_that_fails_cannot_be_opened(path, tmp_path):
    records = Records.open(path, Traffic())
    records.persist(tmp_path / "copy")
    os.truncate(path / "c.3", 100)
    with pytest.raises(DamageError, match=r"x/c\.3 .*short"):
        records.persist(tmp_path / "copy")
    with pytest.raises(DamageError, match=r"zarr\.json .*missing"):
        Records.open(tmp_path / "copy", Traffic())


def test_a_copy_is_synced(path, tmp_path, monkeypatch):
    synced, copy = set(), tmp_path / "copy"
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    Records.open(path, Traffic()).persist(copy)
    assert {file.stat().st_ino for file in (tmp_path, copy, *copy.iterdir())} <= synced


def test_naming_their_own_folder_persists_records_in_place(tmp_path):
    fill(Records(LENGTHS, np.float64, 4, tmp_path / "x", Traffic())).persist(tmp_path / "x/../x")
    check(Records.open(tmp_path / "x", Traffic()))
