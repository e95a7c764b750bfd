"""Locks and temporary folders on a file system that several hosts share, in imitation of NFS."""

import errno
import fcntl
import os
import socket
import stat
from contextlib import contextmanager
from pathlib import Path

import pytest

from ooc_storage import Folder, Format, Lock, RefusedError, claim, temporary_folder
from ooc_storage.places.locks import LOCK_FILE


@pytest.fixture
def move_to(monkeypatch):
    """Go on as another host, which sees no lock on a folder, nor with `nolock` any on a file."""
    flock = fcntl.flock

    def move(host, nolock=False):
        def shared(descriptor, operation):
            if stat.S_ISREG(os.fstat(descriptor).st_mode) and not nolock:
                assert fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE != os.O_RDONLY
                flock(descriptor, operation)

        monkeypatch.setattr(fcntl, "flock", shared)
        monkeypatch.setattr(socket, "gethostname", lambda: host)

    return move


@contextmanager
def lock_of_first_release(path):
    descriptor = os.open(path, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


def test_a_writer_on_another_host_is_refused(tmp_path, move_to):
    with Lock(tmp_path):
        move_to("other")
        for _ in range(2):  # a refusal leaves the holder's file alone
            with pytest.raises(RefusedError, match="another run"), Lock(tmp_path):
                pass
        Folder(tmp_path).remove_if_empty()
        assert os.listdir(tmp_path) == [LOCK_FILE]
    assert not os.listdir(tmp_path)


def test_the_first_release_and_this_one_keep_each_other_out(tmp_path):
    with lock_of_first_release(tmp_path), pytest.raises(RefusedError, match="another run"), Lock(tmp_path):
        pass
    with Lock(tmp_path), pytest.raises(BlockingIOError), lock_of_first_release(tmp_path):
        pass


def test_a_folder_with_only_a_lock_file_is_empty(tmp_path):
    for name in ("claimed", "removed"):
        (tmp_path / name).mkdir()
        (tmp_path / name / LOCK_FILE).touch()
    with claim(Folder(tmp_path / "claimed"), Format("pair", 1, "pair", "a"), overwrite=False):
        pass
    Folder(tmp_path / "removed").remove_if_empty()
    assert sorted(tmp_path.rglob("*")) == [tmp_path / "claimed", tmp_path / "claimed" / "zarr.json"]


def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch):
    def without_daemon(descriptor, operation, flock=fcntl.flock):
        if stat.S_ISREG(os.fstat(descriptor).st_mode):
            raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))
        flock(descriptor, operation)

    monkeypatch.setattr(fcntl, "flock", without_daemon)
    warned = pytest.warns(UserWarning, match="has no locks")
    with warned, Lock(tmp_path), pytest.raises(RefusedError), Lock(tmp_path):
        pass


@pytest.mark.parametrize(("host", "nolock"), [("node", True), ("other", True), ("node-2", False)])
def test_a_temporary_folder_in_use_is_left_alone(tmp_path, move_to, host, nolock):
    move_to("node-2")
    with temporary_folder(tmp_path) as live:
        (live / "data").touch()
        move_to(host, nolock)
        with temporary_folder(tmp_path):
            assert (live / "data").exists()
    assert not os.listdir(tmp_path)


def test_only_this_hosts_abandoned_folders_are_removed(tmp_path, move_to):
    left = {"unknown": tmp_path / "ooc-solver-temporary-abcd1234"}  # as release 0.1.0 names them
    for host in ("there", "here"):
        move_to(host)
        with temporary_folder(tmp_path) as left[host]:
            assert not left[host].match("ooc-solver-temporary-*")  # or that release would remove it
    for path in left.values():
        path.mkdir()
        (path / LOCK_FILE).touch()
    with temporary_folder(tmp_path):
        pass
    assert set(tmp_path.iterdir()) == {left["unknown"], left["there"]}


def test_a_temporary_folder_goes_although_an_open_file_outlasts_its_deletion(tmp_path, monkeypatch):
    unlink, close, kept = os.unlink, os.close, []

    def rename_instead(name, *, dir_fd=None):
        if Path(name).name != LOCK_FILE:
            return unlink(name, dir_fd=dir_fd)
        kept.append((path / LOCK_FILE).rename(path / f".nfs{1:024x}"))

    def close_and_delete(descriptor):
        if kept and os.path.samestat(os.fstat(descriptor), kept[0].stat()):
            assert Folder(path).names() == []
            unlink(kept.pop())
        close(descriptor)

    with monkeypatch.context() as patch, temporary_folder(tmp_path) as path:
        patch.setattr(os, "unlink", rename_instead)
        patch.setattr(os, "close", close_and_delete)
    assert not os.listdir(tmp_path)
