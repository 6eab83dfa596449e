"""``wait=False``: another process stores the runs."""

import subprocess
import sys
import time

import pytest
from bluesky.plans import count
from catalog.recording import assert_same, composed, documents_of, events, feed, learn_lightly, rows
from filelock import FileLock
from ophyd import Signal

from alpha_ilc_bluesky.catalog import CatalogError, background, find_runs, load_run, open_catalog


def test_a_killed_process_loses_no_run(folder):
    catalog, documents = open_catalog(folder, wait=False), composed({"primary": {"x": [1.0]}})
    with FileLock(folder / "catalog.lock"):
        feed(catalog, documents)
        while (process := background._worker.process) is None:
            time.sleep(0.01)
        time.sleep(0.1)
        process.kill()
    with pytest.raises(CatalogError, match=r"process that stores runs failed.*safe in"):
        find_runs(catalog)
    assert list(load_run(catalog, documents[0][1]["uid"], any_plan=True).history["x"]) == [1.0]


def test_the_engine_goes_on_and_every_kind_of_reading_waits(folder):
    said = []
    catalog = open_catalog(folder, wait=False, on_wait=said.append)
    db = catalog.db  # taken before the runs
    with FileLock(folder / "catalog.lock"):  # nothing can enter meanwhile
        first, second = learn_lightly(catalog), composed({"primary": {"behind (1)": [1.0]}})
        feed(catalog, second)
        assert len(list(folder.glob("journal/*.msgpack"))) == 2
    assert_same(rows(db[first[0][1]["uid"]]), events(first))
    with pytest.warns(RuntimeWarning, match="is named 'behind_1_'"):
        assert load_run(catalog).uid == first[0][1]["uid"]
    feed(catalog, third := composed())
    assert load_run(str(folder), any_plan=True).uid == third[0][1]["uid"]
    assert not any(line.startswith("Storing") for line in said)


def test_a_failure_spares_other_subscribers_and_is_raised_once_at_the_next_read(folder, caplog):
    catalog, names = open_catalog(folder, wait=False), []
    plan = count([Signal(name="x")], md={"tiled_specs": [{"no": "name"}]})
    documents_of(plan, catalog, lambda name, doc: names.append(name))
    assert names[-1] == "stop"
    with pytest.raises(CatalogError, match="set aside"):
        find_runs(catalog)
    assert "set aside" in caplog.text
    find_runs(catalog)
    (path,) = folder.glob("journal/*.refused")
    path.unlink()


def test_flush_raises_an_outage_unless_the_run_has_entered_since(folder):
    catalog, runs = open_catalog(folder, wait=False), [composed() for _ in range(3)]
    (folder / "catalog.lock").unlink(missing_ok=True)
    (folder / "catalog.lock").mkdir()  # which nobody can lock
    feed(catalog, runs[0])
    with pytest.raises(CatalogError, match="did not enter"):
        catalog.flush()
    feed(catalog, runs[1])
    catalog._backlog.threads[-1].join()
    (folder / "catalog.lock").rmdir()
    feed(catalog, runs[2])
    catalog.flush()
    assert all((folder / "documents" / f"{run[0][1]['uid']}.msgpack").exists() for run in runs)


def test_the_exit_waits_and_reports_a_failure_that_nobody_read(tmp_path):
    script = """
import logging, pathlib, sys
from alpha_ilc_bluesky.catalog import open_catalog
logging.disable()
catalog = open_catalog(sys.argv[1], wait=False)
catalog("start", {"uid": "a", "time": 0})
pathlib.Path(sys.argv[1], "catalog.lock").mkdir()  # which nobody can lock
catalog("stop", {"uid": "b", "run_start": "a", "time": 1, "exit_status": "success"})
"""
    result = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True)
    (line,) = result.stderr.splitlines()
    assert "did not enter the catalog" in line and "catalog.lock" in line
    assert (tmp_path / "journal" / "a.msgpack").exists()
