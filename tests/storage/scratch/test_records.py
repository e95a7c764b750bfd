import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import zarr

from ooc_storage import PAGE_BYTES, DamageError, Records, StorageError, Traffic, aligned_bytes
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


def test_reads_land_in_the_callers_buffer(tmp_path):
    traffic, arena = Traffic(), np.empty(max(LENGTHS))
    records = fill(Records(LENGTHS, np.float64, 0, tmp_path / "x", traffic))
    for record, length in enumerate(LENGTHS):
        array = records.read(record, lambda count, dtype: arena[:count])
        assert array.base is arena and len(array) == length
    assert 8 * sum(LENGTHS) < traffic.bytes_read < 8 * sum(LENGTHS) + PAGE_BYTES * len(LENGTHS)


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
    assert len(os.listdir(path)) == 2


def test_plain_zarr_reads_the_records(path):
    array, start = zarr.open(path, mode="r"), 0
    assert array.nchunks > 1
    for record, length in enumerate(array.attrs["lengths"]):
        np.testing.assert_array_equal(array[start : start + length], content(record, length))
        start += length and 512 * (length // 512 + 1)


@pytest.mark.parametrize("lengths", [[], [0], [511, 512, 513, 1], [1] * 300, LENGTHS])
def test_the_disk_is_reserved_at_once_and_within_the_estimate(tmp_path, lengths):
    records = Records(lengths, np.float64, 0, tmp_path, Traffic())
    records.persist()
    sizes = [file.stat().st_size for file in tmp_path.iterdir()]
    assert 8 * sum(lengths) < sum(sizes) <= Records.disk_bytes(8 * sum(lengths), len(lengths))
    fill(records).persist()
    assert sizes == [file.stat().st_size for file in tmp_path.iterdir()]
    check(Records.open(tmp_path, Traffic()))


@pytest.mark.parametrize("length", range(4088, 4098))
def test_the_checksum_fits_after_any_number_of_bytes(tmp_path, length):
    records, values = Records([length] * 2, np.uint8, 0, tmp_path, Traffic()), np.arange(length).astype("u1")
    records.write(1, values)
    records.write(0, values)
    assert (records.read(0, np.empty) == values).all() and (records.read(1, np.empty) == values).all()


def aligned(count, dtype):
    return aligned_bytes(count * dtype.itemsize).view(dtype)


@pytest.mark.skipif(not hasattr(os, "O_DIRECT"), reason="this system has no direct I/O")
@pytest.mark.parametrize("refusal", [None, "open", "preadv", "pwritev"])
def test_direct_io_falls_back_on_the_page_cache(tmp_path, monkeypatch, refusal):
    direct, usual = set(), {name: getattr(os, name) for name in ("open", "preadv", "pwritev")}

    def call(name, first, second, *rest):
        is_direct = second & os.O_DIRECT if name == "open" else first in direct
        if is_direct and name == refusal:
            raise OSError(errno.EINVAL, "Invalid argument")
        result = usual[name](first, second, *rest)
        if is_direct and name == "open":
            direct.add(result)
        return result

    records = Records(LENGTHS, np.float64, 0, tmp_path, Traffic())
    records.keep_open(is_direct=True)
    with monkeypatch.context() as patch:
        for name in usual:
            patch.setattr(os, name, partial(call, name))
        for record, length in enumerate(LENGTHS):
            array = records.target(record, aligned)
            array[:] = content(record, length)
            records.write(record, array)
            np.testing.assert_array_equal(records.read(record, aligned), array)
        check(records)  # into arrays that are not aligned
    records.close()
    check(records)


def test_a_persisted_vector_can_give_up_its_memory(tmp_path):
    saved, other = (Records(LENGTHS, np.float64, n, tmp_path / str(n), Traffic()) for n in (9, 2))
    fill(saved).persist()
    saved.trade_memory(fill(other, 1))
    check(fill(other, 2), 2)
    assert (saved.resident, other.resident) == (2, 9)
    check(Records.open(tmp_path / "9", Traffic()))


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


# In the first record's values, padding and checksum; after the last record; in the index and its checksum.
@pytest.mark.parametrize("offset", [0, 160_001, 163_839, -100, -10, -1])
def test_a_flipped_bit_is_found_anywhere(path, offset):
    data = bytearray((path / "c.0").read_bytes())
    data[offset] ^= 4
    (path / "c.0").write_bytes(data)
    with pytest.raises(DamageError, match=r"c\.0 is damaged"):
        check(Records.open(path, Traffic()))


def test_a_record_in_the_place_of_another_is_found(tmp_path):
    fill(Records([5, 5], np.float64, 0, tmp_path, Traffic()))
    data = (tmp_path / "c.0").read_bytes()
    (tmp_path / "c.0").write_bytes(2 * data[:PAGE_BYTES] + data[2 * PAGE_BYTES :])
    with pytest.raises(DamageError, match="record 1"):
        check(Records.open(tmp_path, Traffic()))


def test_a_missing_or_short_file_is_named(path):
    records = Records.open(path, Traffic())
    for harm, cause in (partial(os.truncate, length=100), "short"), (os.unlink, "missing"):
        harm(path / "c.0")
        for action in (lambda: check(records), lambda: Records.open(path, Traffic())):
            with pytest.raises(DamageError, match=rf"c\.0 .*{cause}"):
                action()


def test_an_altered_byte_of_the_metadata_is_found(path):
    sound = (path / "zarr.json").read_bytes()
    for position in range(len(sound)):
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
    for name in ("c.0", "c.2"):
        (path / name).write_bytes(b"x" * 10**7)
    fill(Records(LENGTHS, np.float64, len(LENGTHS), None, Traffic()), 1).persist(path)
    check(Records.open(path, Traffic()), 1)
    fill(Records([100, 90, 100], np.float64, 3, None, Traffic())).persist(path)
    check(Records.open(path, Traffic()))
    assert len(os.listdir(path)) == 2


def test_a_copy_that_fails_cannot_be_opened(path, tmp_path):
    records = Records.open(path, Traffic())
    records.persist(tmp_path / "copy")
    os.truncate(path / "c.0", 100)
    with pytest.raises(DamageError, match=r"x/c\.0 .*short"):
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
