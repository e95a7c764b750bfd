"""Prefixes, claims and groups on an S3 server."""

import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import PurePosixPath

import numpy as np
import obstore.store
import pytest
from obstore.exceptions import AlreadyExistsError

from ooc_storage import (
    ArrayReader,
    ArrayWriter,
    DamageError,
    Draft,
    Format,
    Group,
    Records,
    RefusedError,
    StorageError,
    Traffic,
    claim,
    locate,
)
from ooc_storage.places.bucket import lease, prefix, transfers

pytestmark = pytest.mark.filterwarnings("ignore:.* is claimed")

PAIR = Format("pair", version=1, noun="pair", landmark="a")
NAMES = ("a", "deep/b")


def write_pair(url, value):
    place = locate(url)
    with claim(place, PAIR, overwrite=True), Draft(place, PAIR) as draft:
        for name in NAMES:
            array = ArrayWriter(draft.place(name), np.int64, 1)
            array.append(np.array([value]))
            array.close()
        draft.commit({"value": value})


def read_pair(url):
    group = Group(locate(url), PAIR)
    return {group.attributes["value"], *(group.array(name, np.int64, (1,)).read_all()[0] for name in NAMES)}


@pytest.mark.parametrize("replacing", [False, True])
@pytest.mark.slow
def test_a_crash_at_any_step_leaves_the_old_group_or_the_new(bucket, s3_server, replacing):
    outcomes, finished = [], False
    while not finished:
        url = f"{bucket}/{len(outcomes)}"
        if replacing:
            write_pair(url, 1)
        s3_server.behave(changes_left=len(outcomes))
        try:
            write_pair(url, 2)
            finished = True
        except StorageError:
            pass
        s3_server.behave()
        try:
            (value,) = read_pair(url)
        except RefusedError:
            value = 0
        outcomes.append(value)
        locate(url).remove(lease.CLAIM)  # instead of waiting for it to lapse
        write_pair(url, 3)
        assert read_pair(url) == {3} and locate(url).names() == ["a", "deep", "zarr.json"]
    assert outcomes == sorted(outcomes) and set(outcomes) == {int(replacing), 2}


def test_a_reader_notices_that_its_group_was_replaced(bucket):
    write_pair(bucket, 1)
    array = Group(locate(bucket), PAIR).array("a", np.int64, (1,))
    write_pair(bucket, 2)
    with pytest.raises(StorageError, match="replaced"):
        array.read_all()


@pytest.mark.parametrize(("harm", "cause"), [(None, "missing"), (b"x" * 12, "checksum"), (b"x", "short")])
def test_damage_names_the_object(bucket, harm, cause):
    write_pair(bucket, 1)
    locate(bucket).remove("a/c.0") if harm is None else locate(bucket).commit("a/c.0", harm)
    with pytest.raises(DamageError, match=f"{bucket}/a/c.0 .*{cause}"):
        read_pair(bucket)


def test_other_peoples_objects_are_left_alone(bucket):
    for name in ("mine/notes.txt", "pair-2/a", "pair.txt"):
        locate(bucket).commit(name, b"text")
    with pytest.raises(RefusedError, match="not empty"):
        write_pair(f"{bucket}/mine", 1)
    write_pair(f"{bucket}/pair", 1)
    locate(bucket).remove("pair")
    assert sorted(name for name, _ in locate(bucket).files()) == ["mine/notes.txt", "pair-2/a", "pair.txt"]


def test_listings_go_on_past_a_page(bucket):
    place, names = locate(bucket), [f"{number:04}" for number in range(prefix._PAGE + 1)]
    for name in names:
        place.write(f"many/{name}", [(0, memoryview(b"x"))])
    assert (place / "many").names() == names
    place.remove("many")
    assert not place.exists()


def test_arrays_move_in_concurrent_requests_within_the_allowance(bucket, s3_server, monkeypatch):
    monkeypatch.setattr(transfers, "IN_FLIGHT_BYTES", 3 * 2**17 + 12)
    data, place = np.arange(12 * 2**14.0), locate(bucket)
    s3_server.behave(latency=0.1)
    writer = ArrayWriter(place, float, len(data), chunk_bytes=2**17)
    writer.append(data)
    writer.close()
    place.sync_all()
    writing = s3_server.behave(latency=0.1)
    np.testing.assert_array_equal(ArrayReader(locate(bucket)).read(0, len(data)), data)
    reading = s3_server.behave()
    assert writing["requests"] == reading["requests"] == 13
    assert 2 <= writing["most at once"] <= 3 and 2 <= reading["most at once"] <= 4


def test_long_records_are_copied_in_short_chunks(bucket, monkeypatch):
    monkeypatch.setattr(prefix.Prefix, "chunk_bytes", 2**14)
    lengths = [9000, 0, 5, 9000]
    records = Records(lengths, float, len(lengths), None, Traffic())
    for number, length in enumerate(lengths):
        records.write(number, np.arange(length) + number / 8)
    records.persist(bucket)
    copy = Records.open(bucket, Traffic())
    for number, length in enumerate(lengths):
        np.testing.assert_array_equal(copy.read(number, np.empty), np.arange(length) + number / 8)
    assert max(size for _, size in locate(bucket).files()) <= 2**14 + 4


def test_of_many_writers_one_wins(bucket):
    refusals = threading.Semaphore(0)

    def wins(_):
        try:
            with locate(bucket).lock():
                return all(refusals.acquire(timeout=30) for _ in range(3))
        except RefusedError:
            refusals.release()
            return False

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(wins, range(4))) == 1
    assert not locate(bucket).exists()


@pytest.mark.parametrize("tags", ["any", "unquoted"])
def test_a_silent_writer_is_taken_over_and_can_write_no_more(bucket, s3_server, monkeypatch, tags):
    s3_server.behave(matches_tags=tags)
    sleeper, heir = locate(bucket), locate(bucket)
    with monkeypatch.context() as patch:
        patch.setattr(lease.Lease, "_renew_regularly", lambda _: None)
        lapsing = sleeper.lock().__enter__()
    started = time.monotonic()
    with heir.lock():
        assert time.monotonic() - started >= 2  # never before the term is over
        with pytest.raises(StorageError, match="taken over"):
            sleeper.commit("late", b"")
        lapsing.__exit__(None)
        assert [name for name, _ in heir.files()] == [lease.CLAIM]


def test_a_claim_survives_the_loss_of_its_answers(bucket, s3_server, monkeypatch):
    monkeypatch.setenv("OOC_LEASE_SECONDS", "600")  # so a takeover cannot be what saves it
    s3_server.behave(failures=0.3, faults=["answer lost"])
    for _ in range(6):
        with locate(bucket).lock() as held:
            held._renew()
            held.check()
    assert s3_server.behave()["failed"] and not locate(bucket).exists()


def test_a_live_writer_keeps_its_claim_where_tags_must_be_unquoted(bucket, s3_server):
    s3_server.behave(matches_tags="unquoted")
    refused = pytest.raises(RefusedError, match=f"in use.*{bucket}/.claim")
    with locate(bucket).lock(), refused, locate(bucket).lock():
        pass


@pytest.mark.parametrize(
    ("service", "kind", "cause"),
    [
        ({"ignores": ["If-None-Match"]}, RefusedError, r"ignores conditional writes \(If-None-Match"),
        ({"ignores": ["If-Match"]}, RefusedError, r"ignores conditional writes \(If-Match"),
        ({"matches_tags": "none"}, RefusedError, "refuses .* the right tag"),
        ({"lacks": ["If-None-Match"]}, StorageError, "501.*needs conditional puts"),
        ({"lacks": ["If-Match"]}, StorageError, "501.*needs conditional puts"),
    ],
)
def test_a_service_without_conditional_writes_is_refused(
    bucket, s3_server, monkeypatch, service, kind, cause
):
    monkeypatch.setenv("OOC_RETRY_SECONDS", "0.1")
    s3_server.behave(**service)
    with pytest.raises(kind, match=cause) as caught:
        write_pair(bucket, 1)
    assert f"{bucket}/.claim" in str(caught.value) and not locate(bucket).exists()


def test_parts_grow_with_the_file(bucket, s3_server, monkeypatch, tmp_path):
    for size in (0, 10_000 * 2**23, 10_000 * 2**23 + 1, 5 * 2**40):
        part, lanes = prefix.upload_parts(size)
        assert 5 * 2**20 <= part <= 5 * 2**30 and 10_000 * part >= size  # S3's limits
        assert lanes == 1 or lanes * part <= 2**25
    monkeypatch.setattr(prefix, "_MOST_PARTS", 2)
    data = np.arange(2**21 + 1).tobytes()  # just over two parts of the least size
    (tmp_path / "file").write_bytes(data)
    locate(bucket).upload("file", tmp_path / "file")
    assert s3_server.behave()["PUT"] == 2 and locate(bucket).read("file") == data
    locate(bucket).remove("file")


class HierarchicalStore:
    """Azure's hierarchical namespace as obstore shows it: only a listing by level has the folders."""

    __module__ = "obstore"  # Zarr takes no other store

    def __init__(self):
        self._objects, self.folders = obstore.store.MemoryStore(), set()

    def __getattr__(self, name):
        return getattr(self._objects, name)

    def put(self, key, *arguments, **options):
        self.folders.update(map(str, PurePosixPath(key).parents[:-1]))
        return self._objects.put(key, *arguments, **options)

    def copy(self, source, target):
        self.put(target, self.get(source).bytes())

    def list_with_delimiter(self, key):
        folders = [folder for folder in self.folders.copy() if folder.rpartition("/")[0] == key]
        return self._objects.list_with_delimiter(key) | {"common_prefixes": folders}

    def delete(self, keys):
        keys = [keys] if isinstance(keys, str) else keys
        for key in keys:  # the deletions of one request come in no order
            if any(self.list_with_delimiter(key).values()):
                raise AlreadyExistsError("status code: 409 Conflict: <Code>DirectoryIsNotEmpty</Code>")
        self.folders.difference_update(keys)
        self._objects.delete(keys)


def test_folders_of_a_hierarchical_namespace_go_deepest_first(monkeypatch):
    store, url = HierarchicalStore(), f"az://{uuid.uuid4().hex}/top"
    monkeypatch.setattr(obstore.store, "from_url", lambda *_, **__: store)
    for value in (1, 2, 3):
        write_pair(f"{url}/pair", value)
    assert read_pair(f"{url}/pair") == {3} and locate(f"{url}/pair").names() == ["a", "deep", "zarr.json"]
    locate(url).remove_if_empty()
    locate(url).remove("pair")
    assert store.folders == {"top"}
    locate(url).remove_if_empty()
    assert not store.folders


@pytest.mark.parametrize(("fault", "cause"), [("busy", "503.*SlowDown, after \\d+ retries"), ("reset", "")])
def test_retries_end_in_a_clear_error(bucket, s3_server, monkeypatch, fault, cause):
    monkeypatch.setenv("OOC_RETRY_SECONDS", "1")
    s3_server.behave(failures=1, faults=[fault])
    with pytest.raises(StorageError, match=f"cannot read {bucket}/a: .*{cause}") as caught:
        locate(bucket).read("a")
    assert 3 <= s3_server.behave()["requests"] <= 30 and "\n" not in str(caught.value)
    assert caught.value.__context__ is None


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("ftp://127.0.0.1/a", "ftp:// is not supported"),
        ("s3://", "BUCKET/PATH"),
        ("s3://trees/a?signature=1", "BUCKET/PATH"),
        ("s3://trees/a/../b", "cannot hold"),
        ("s3://no-such-bucket/a", "does not exist"),
        ("s3://trees/nothing", "does not exist"),
    ],
)
def test_bad_urls_are_refused(bucket, url, cause):
    with pytest.raises(RefusedError, match=cause):
        Group(locate(url), PAIR)
