"""Killed processes, failing catalogs and company."""

import os
import random
import signal
import time

import numpy as np
import pytest
from catalog.recording import (
    assert_same,
    composed,
    events,
    feed,
    identical,
    learn,
    learn_lightly,
    record,
    rows,
    witnessed,
)

from alpha_ilc_bluesky.catalog import CatalogError, background, find_runs, load_run, open_catalog, writer
from alpha_ilc_bluesky.catalog.journal import Journal

# What the process waits for, how many trials it has, and the most seconds that it then lives.
MOMENTS = {"walking": ("event", 2000, 0.3), "opening": ("Opening", 3, 0.5), "storing": ("Storing", 3, 0.4)}
MOMENTS["handing over"] = ("stop", 3, 0.005)  # with wait=False; the process that stores may have begun
ROUNDS = int(os.environ.get("ALPHA_ILC_KILL_ROUNDS", "1"))


@pytest.mark.parametrize("round_", range(ROUNDS))
@pytest.mark.parametrize("moment", MOMENTS)
def test_every_finished_trial_survives_sigkill(folder, tmp_path, spawn, moment, round_):
    cue, length, longest = MOMENTS[moment]
    folder = tmp_path if moment == "opening" else folder  # a new folder has its databases to make
    delay = random.Random(f"{moment} {round_}").uniform(0, longest)
    print(f"killed {delay} s after {cue!r}")
    reached = spawn.Semaphore(0)
    process = spawn(record, folder, tmp_path / "witness", [30] * length, cue, reached, wait=cue != "stop")
    assert reached.acquire(timeout=120)
    time.sleep(delay)
    process.kill()
    process.join()
    assert process.exitcode == -signal.SIGKILL

    documents = witnessed(tmp_path / "witness")
    seen, catalog = events(documents), open_catalog(folder)
    header = catalog.db[documents[0][1]["uid"]]
    stored = rows(header)
    assert len(stored) - len(seen) in (0, 1)  # the kill can fall between the journal and the witness
    assert_same(stored[: len(seen)], seen)
    assert header.stop["exit_status"] == ("abort" if moment == "walking" else "success")
    assert list(folder.glob("journal/*.msgpack")) == []

    learner = load_run(catalog, header.uid).learner
    np.testing.assert_array_equal(learner.state, stored[-1]["ilc_state"])
    assert events(learn(learner=learner, schedule=[30]))[0]["ilc_rms"] < seen[0]["ilc_rms"] / 2


def test_two_processes_record_while_a_third_reads(tmp_path, spawn):
    barrier, lengths = spawn.Barrier(3), {"a": 4, "b": 5}
    writers = [
        spawn(record, tmp_path / "runs", tmp_path / name, [30] * length, barrier=barrier, stage=name)
        for name, length in lengths.items()
    ]
    barrier.wait(60)
    catalog = open_catalog(tmp_path / "runs")
    while any(process.is_alive() for process in writers):
        for header in catalog.db():
            assert header.stop["exit_status"] == "success"
            assert len(header.table(fields=["ilc_state"])) == lengths[header.start["stage"]]
        time.sleep(2)
    assert [process.exitcode for process in writers] == [0, 0]
    for name in lengths:
        (header,) = catalog.db(stage=name)
        assert_same(rows(header), events(witnessed(tmp_path / name)))


def test_a_live_run_is_left_alone_and_a_cut_one_loses_its_last_record(folder):
    documents = learn_lightly()
    journal = Journal(folder / "journal" / "cut.msgpack")
    catalog, uid = open_catalog(folder), documents[0][1]["uid"]
    assert journal.claim()
    feed(journal.append, documents[:-1])
    assert catalog.recover() == []
    assert uid not in list(catalog.client)

    journal.release()
    os.truncate(journal.path, journal.path.stat().st_size - 100)
    assert catalog.recover() == [uid]
    run = load_run(catalog, uid)
    assert_same(events(run.documents()), events(documents)[:-1])
    assert (run.stop["exit_status"], run.stop["num_events"]) == ("abort", {"primary": 1})
    assert "unreadable" in run.stop["reason"]
    assert journal.path.with_suffix(".damaged").exists()


def test_a_failing_catalog_is_reported_and_the_run_arrives_later(folder, monkeypatch):
    from tiled.client.container import Container

    def full(*args, **kwargs):
        raise OSError(28, "No space left on device")

    catalog, documents = open_catalog(folder), []
    before, listed = list(catalog.client), len(find_runs(catalog))
    with monkeypatch.context() as patch:
        patch.setattr(Container, "create_appendable_table", full)  # after the arrays have been written
        with pytest.raises(CatalogError, match=r"No space left.*safe in"):
            learn_lightly(lambda *record: documents.append(record), catalog)
        (path,) = folder.glob("journal/*.msgpack")
        assert_same(events(load_run(path).documents()), events(documents))

        patch.setattr(writer, "store_run", full)
        with pytest.warns(RuntimeWarning, match="No space left"):
            assert list(catalog.client) == before
        assert len(find_runs(catalog)) == listed  # one warning is enough
        with pytest.raises(CatalogError, match="No space left"):
            catalog.recover()
    assert catalog.recover() == [path.stem]
    assert_same(rows(catalog.db[path.stem]), events(documents))
    assert catalog.db[path.stem].stop["exit_status"] == "success"


def test_files_that_hold_no_run_do_not_block_the_catalog(folder):
    catalog = open_catalog(folder)
    (folder / "journal" / "empty.msgpack").touch()
    (folder / "journal" / "notes.msgpack").write_text("not a journal")
    with pytest.raises(CatalogError, match=r"start document.*notes\.damaged"):
        catalog.recover()
    assert catalog.recover() == []
    assert (folder / "journal" / "notes.damaged").read_text() == "not a journal"


def test_an_outage_of_an_unknown_kind_is_not_blamed_on_the_run(catalog, folder, monkeypatch):
    from tiled.client.container import Container

    documents = composed({"primary": {"x": [1.0]}})
    with monkeypatch.context() as patch:
        patch.setattr(Container, "create_appendable_table", lambda *args, **kwargs: 1 / 0)
        with pytest.raises(CatalogError, match=r"ZeroDivisionError.*enters when the catalog next works"):
            feed(catalog, documents)
    (uid,) = catalog.recover()
    assert list(catalog.db[uid].table()["x"]) == [1.0]


def test_a_run_that_tiled_refuses_is_set_aside_and_not_tried_again(catalog, folder, monkeypatch):
    said, documents = [], composed(tiled_specs=[{"no": "name"}])
    catalog = open_catalog(folder, on_wait=said.append)
    with pytest.raises(CatalogError, match=r"cannot enter.*set aside as .*refused, which load_run opens"):
        feed(catalog, documents)
    (path,) = folder.glob("journal/*.refused")
    assert identical(list(load_run(path, any_plan=True).documents()), documents)

    said.clear()
    feed(catalog, later := composed())
    assert said == [f"Storing run {later[0][1]['uid'][:8]} (0 events)"]
    assert "alpha-ilc-probe" not in list(catalog.client)
    monkeypatch.setattr(background._worker, "backlogs", {})  # as in the next session
    with pytest.warns(RuntimeWarning, match="set aside"):
        find_runs(open_catalog(folder))
    find_runs(open_catalog(folder))
    with pytest.raises(CatalogError, match="set aside"):
        catalog.recover()
    path.unlink()
