import errno
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from ooc_storage import (
    ArrayWriter,
    DamageError,
    DiskFullError,
    Draft,
    Folder,
    Format,
    Group,
    Lock,
    Records,
    RefusedError,
    StorageError,
    Traffic,
    claim,
    read_json,
    write_json,
)

PAIR = Format("pair", 1, "pair", "a")


def write_pair(path, value):
    folder = Folder(path)
    with claim(folder, PAIR, overwrite=True), Draft(folder, PAIR) as draft:
        for name in ("a", "deep/b"):
            array = ArrayWriter(draft.place(name), np.int64)
            array.append(np.array([value]))
            array.close()
        draft.commit({"value": value})


def read_pair(path):
    group = Group(Folder(path), PAIR)
    return {
        group.attributes["value"],
        *(group.array(n, np.int64, (1,)).read(0, 1)[0] for n in ("a", "deep/b")),
    }


class Killed(BaseException):
    pass


def die_after(monkeypatch, steps):
    """From some change to the disk onwards, none happens, not even clearing up."""
    left = iter(range(steps))

    def mortal(function):
        def call(*arguments, **options):
            if next(left, None) is None:
                raise Killed
            return function(*arguments, **options)

        return call

    for name in ("pwritev", "replace", "unlink", "rmdir", "mkdir"):
        monkeypatch.setattr(os, name, mortal(getattr(os, name)))


@pytest.mark.parametrize("replacing", [False, True])
@pytest.mark.slow
def test_a_crash_at_any_step_leaves_the_old_group_or_the_new(tmp_path, monkeypatch, replacing):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    outcomes, finished = [], False
    while not finished:
        path = tmp_path / str(len(outcomes))
        if replacing:
            write_pair(path, 1)
        with monkeypatch.context() as patch:
            die_after(patch, len(outcomes))
            try:
                write_pair(path, 2)
                finished = True
            except Killed:
                pass
        try:
            (value,) = read_pair(path)
        except RefusedError:
            value = 0
        outcomes.append(value)
        write_pair(path, 3)
        assert read_pair(path) == {3} and sorted(os.listdir(path)) == ["a", "deep", "zarr.json"]
    assert outcomes == sorted(outcomes) and set(outcomes) == {int(replacing), 2}


def test_everything_is_synced_before_the_commit(tmp_path, monkeypatch):
    synced, replace = set(), os.replace
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    unsynced = []

    def watched(old, new):
        if Path(old).name == ".draft":
            unsynced.append([p for p in (old, *old.rglob("*")) if p.stat().st_ino not in synced])
        replace(old, new)

    monkeypatch.setattr(os, "replace", watched)
    write_pair(tmp_path, 1)
    assert unsynced == [[]]


def test_a_reader_notices_that_its_group_was_replaced(tmp_path):
    write_pair(tmp_path, 1)
    array = Group(Folder(tmp_path), PAIR).array("a", np.int64, (1,))
    write_pair(tmp_path, 2)
    with pytest.raises(StorageError, match="replaced"):
        array.read(0, 1)


def test_a_second_writer_is_refused_until_the_first_dies(tmp_path):
    code = "import sys, ooc_storage\nwith ooc_storage.Lock(sys.argv[1]): print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], **pipes) as first:
        first.stdout.readline()
        with pytest.raises(RefusedError, match="another run"), Lock(tmp_path):
            pass
        first.kill()
    with Lock(tmp_path), pytest.raises(RefusedError), Lock(tmp_path):
        pass
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("url", ["s3://bucket/a", "gs://bucket/a", "az://box/a", Path("s3://bucket/a")])
def test_a_folder_is_no_url(url):
    with pytest.raises(RefusedError, match="local disk"):
        Folder(url)


@pytest.mark.parametrize("content", [None, b"", b'{"a": ', b"\xff\xfe\xfd", b"[" * 100_000], ids=range(5))
def test_unreadable_json_is_damage(tmp_path, content):
    if content is not None:
        (tmp_path / "a.json").write_bytes(content)
    with pytest.raises(DamageError, match=r"a\.json .*" + ("missing" if content is None else "broken JSON")):
        read_json(Folder(tmp_path), "a.json")


@pytest.mark.parametrize("call", ["pwritev", "fsync"])
@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EDQUOT, errno.EIO])
def test_system_errors_name_the_path_and_spare_the_old_file(tmp_path, monkeypatch, call, code):
    def fail(*arguments):
        raise OSError(code, os.strerror(code))

    write_json(Folder(tmp_path), "a.json", {"a": 1})
    monkeypatch.setattr(os, call, fail)
    records = Records([5], np.float64, 1, tmp_path / "x", Traffic())
    records.write(0, np.zeros(5))
    for action in (lambda: write_json(Folder(tmp_path), "a.json", {"a": 2}), records.persist):
        with pytest.raises(StorageError, match=tmp_path.name) as caught:
            action()
        assert isinstance(caught.value, DiskFullError) == (code != errno.EIO)
    assert read_json(Folder(tmp_path), "a.json") == {"a": 1}
    assert sorted(os.listdir(tmp_path)) == ["a.json", "x"]


def test_partial_reads_and_writes_are_continued(tmp_path, monkeypatch):
    for name in ("preadv", "pwritev"):
        call = getattr(os, name)
        monkeypatch.setattr(os, name, lambda file, buffers, at, call=call: call(file, [buffers[0][:3]], at))
    records = Records([5], np.float64, 0, tmp_path, Traffic())
    records.write(0, np.arange(5.0))
    assert records.read(0, np.empty).tolist() == [0, 1, 2, 3, 4]
