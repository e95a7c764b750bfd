"""What the adapter needs of Zarr's private API. A failure here means that Zarr has changed."""

import asyncio
import signal
import threading

import numpy as np
import pytest
import zarr
from zarr.storage import LocalStore, WrapperStore

from ooc_storage import ArrayWriter, Draft, Folder, Format
from ooc_storage.arrays import nodes

EXIT = """
import sys, zarr.core.sync
from ooc_storage.arrays import zarr_adapter

zarr_adapter.wait_for_requests()
zarr.core.sync.loop[0].stop = lambda: print("stopped", flush=True)
if sys.argv[1] == "skip":
    zarr_adapter.skip_cleanup_at_exit()
"""


@pytest.mark.parametrize("name", ["_with_store", "_ensure_open"])
def test_zarr_still_has_the_private_methods_that_the_store_overrides(name):
    assert callable(getattr(WrapperStore, name))


def test_zarr_reads_a_group_whose_attributes_were_not_copied(tmp_path):
    attributes = {"classes": [{"count": 3}]}
    nodes.create_group(Folder(tmp_path), attributes)
    assert dict(zarr.open_group(tmp_path, mode="r").attrs) == attributes


def test_zarr_stops_its_thread_at_exit_unless_that_is_skipped(python):
    assert python("-c", EXIT, "keep").stdout == "stopped\n"
    assert python("-c", EXIT, "skip") == (0, "", "")


def test_an_abandoned_write_ends_before_the_draft_is_removed(tmp_path, monkeypatch):
    write, written = LocalStore.set, threading.Event()

    async def interrupted(store, key, value):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
        await asyncio.sleep(0.2)
        await write(store, key, value)
        written.set()

    monkeypatch.setattr(LocalStore, "set", interrupted)
    previous = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), Draft(Folder(tmp_path), Format("x", 1, "x", "a")) as draft:
            ArrayWriter(draft.place("a"), np.float64).close()
    finally:
        signal.signal(signal.SIGUSR1, previous)
    assert written.wait(30)
    assert not list(tmp_path.iterdir())
