"""The journal, before Tiled has any part."""

import datetime
import pickle
import resource
import signal
import subprocess
import sys
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

import msgpack
import msgpack_numpy
import numpy as np
import pytest
from bluesky import RunEngine
from bluesky.plans import count
from catalog.recording import assert_same, events, feed
from ophyd import Signal

from alpha_ilc_bluesky.catalog import CatalogError, load_run, open_catalog
from alpha_ilc_bluesky.catalog.journal import Journal


def write(path, documents):
    journal = Journal(path)
    feed(journal.append, documents)
    journal.release()
    return path


@contextmanager
def disk_of(size):
    """Have the operating system refuse to grow any file past this size."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_it_is_plain_msgpack(tmp_path, documents):
    with write(tmp_path / "run.msgpack", documents).open("rb") as file:
        records = list(msgpack.Unpacker(file, object_hook=msgpack_numpy.decode))
    assert [name for name, _ in records] == [name for name, _ in documents]
    assert_same(events(records), events(documents))


def test_a_cut_at_any_byte_loses_only_that_record(tmp_path):
    records = [("event", {"data": np.arange(3.0), "n": n}) for n in range(3)]
    path = write(tmp_path / "run.msgpack", records)
    whole = path.read_bytes()
    for size in range(len(whole) + 1):
        path.write_bytes(whole[:size])
        journal = Journal(path)
        kept, rest = divmod(size, len(whole) // 3)
        assert [doc["n"] for _, doc in journal] == list(range(kept))
        assert journal.unread == rest


@pytest.mark.parametrize("tail", [b"\0" * 99, b"\xc1", b"\xdd\xff\xff\xff\xff", b"\x92\x01\x02"])
def test_rubbish_after_a_power_cut_ends_the_journal(tmp_path, documents, tail):
    path = write(tmp_path / "run.msgpack", documents[:-1])
    path.write_bytes(path.read_bytes() + tail)
    run = load_run(path)
    assert run.stop is None
    assert_same(events(run.documents()), events(documents))


def test_odd_metadata_is_kept_as_text_and_nothing_is_pickled(tmp_path):
    odd = {"path": Path("a"), "day": datetime.date(2025, 3, 1), "objects": np.array([1, "b"], object)}
    path = write(tmp_path / "run.msgpack", [("start", odd)])
    pickled = {b"nd": True, b"kind": b"O", b"data": pickle.dumps(1)}
    path.write_bytes(path.read_bytes() + msgpack.packb(("event", {"data": pickled})))
    assert list(Journal(path)) == [("start", {"path": "a", "day": "2025-03-01", "objects": [1, "b"]})]


def test_a_full_disk_is_reported_and_leaves_whole_records(tmp_path, documents):
    catalog = open_catalog(tmp_path)
    feed(catalog, documents[:-2])
    (path,) = tmp_path.glob("journal/*.msgpack")
    size = path.stat().st_size
    with disk_of(size + 100), pytest.raises(CatalogError, match=r"event document in .*too large"):
        catalog(*documents[-2])
    assert path.stat().st_size == size
    with disk_of(size + 10), pytest.raises(CatalogError, match="stop document"):
        catalog(*documents[-1])
    assert_same(events(load_run(path).documents()), events(documents)[:-1])
    assert Journal(path).claim()


def test_a_journal_that_cannot_begin_stops_the_run_before_it_reads(tmp_path):
    engine, names = RunEngine(context_managers=[]), []
    engine.subscribe(open_catalog(tmp_path))
    engine.subscribe(lambda name, doc: names.append(name))
    (tmp_path / "journal").rmdir()
    (tmp_path / "journal").touch()
    with pytest.raises(CatalogError, match="start document"):
        engine(count([Signal(name="x")]))
    assert "event" not in names


def test_memory_does_not_grow_with_the_captures(tmp_path, documents):
    catalog = open_catalog(tmp_path)
    feed(catalog, documents[:-1])
    event = documents[-2][1]
    tracemalloc.start()
    try:
        for _ in range(200):
            catalog("event", {**event, "data": {**event["data"], "ilc_position": np.ones(10_000)}})
        kept, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert kept < 80_000  # one capture


def test_opening_and_recording_do_not_load_tiled(tmp_path):
    script = """
import sys
from alpha_ilc_bluesky.catalog import open_catalog
open_catalog(sys.argv[1])("start", {"uid": "a", "time": 0})
print({"tiled", "databroker", "pandas", "matplotlib"} & set(sys.modules))
"""
    result = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True)
    assert result.stdout == "set()\n", result.stderr
    assert (tmp_path / "journal" / "a.msgpack").exists()
