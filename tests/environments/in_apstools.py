"""Beside apstools, with the databroker 1.2.5 that it needs."""

import databroker
import h5py
import mongomock
import numpy as np
import pytest
from apstools import callbacks
from catalog.recording import assert_same, composed, events, feed, learn
from databroker._drivers.mongo_normalized import BlueskyMongoCatalog
from spec2nexus.spec import SpecDataFile

from alpha_ilc_bluesky.catalog import (
    CatalogError,
    find_runs,
    for_spec,
    latest_learner,
    load_run,
    open_catalog,
)
from alpha_ilc_bluesky.devices import simulated_rig


@pytest.fixture(params=["files", "MongoDB"])
def broker(request, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    if request.param == "files":
        return databroker.temp().v1
    client = mongomock.MongoClient()
    return BlueskyMongoCatalog(client["runs"], client["assets"]).v1


def test_the_sites_own_databroker_takes_our_runs_and_is_searched(runs, broker):
    uids = {kind: documents[0][1]["uid"] for kind, documents in runs.items()}
    assert find_runs(broker).empty
    for documents in (runs["fly"], runs["learn"], runs["verify"], other := composed(stage="x")):
        feed(broker.insert, documents)

    assert list(find_runs(broker.v2)["uid"]) == list(uids.values())[::-1]
    found = find_runs(broker, stage="x", frequency=30, since="2020-01-01", status="success")
    assert list(found["kind"]) == ["verify", "learn"]
    assert found["final_rms"][1] == events(runs["learn"])[-1]["ilc_rms"]
    assert find_runs(broker, stage="x", until="2020-01-01").empty

    assert_same(events(load_run(broker, uids["learn"][:8]).documents()), events(runs["learn"]))
    np.testing.assert_array_equal(load_run(broker).image(), load_run(runs["fly"]).image())
    assert load_run(broker, any_plan=True).uid == other[0][1]["uid"]
    assert load_run(broker[uids["verify"]]).uid == load_run(broker.v2[uids["verify"]]).uid == uids["verify"]
    learner = latest_learner(broker, stage="x")
    assert learner.source == uids["learn"]
    np.testing.assert_array_equal(learner.state, events(runs["learn"])[-1]["ilc_state"])


def test_what_needs_databroker_2_says_so(tmp_path):
    with pytest.raises(CatalogError, match=r"needs databroker 2, and this is 1\.2\.5"):
        _ = open_catalog(tmp_path).db


@pytest.mark.parametrize("name", ["SpecWriterCallback", "SpecWriterCallback2"])
def test_apstools_writes_a_spec_file_that_spec2nexus_reads(tmp_path, name):
    writer, (driver, sensor) = getattr(callbacks, name)(), simulated_rig()
    writer.newfile(tmp_path / "runs.dat")
    driver.stepper.inject("empty", after=1)
    data = events(learn(for_spec(writer.receiver), rig=(driver, sensor)))
    scan = SpecDataFile(str(tmp_path / "runs.dat")).getScan(1)
    scan.interpret()
    assert scan.data["ilc_accepted"] == [1, 0, 1]
    np.testing.assert_allclose(scan.data["ilc_rms"], [row["ilc_rms"] for row in data], rtol=1e-11)


def test_apstools_writes_a_learning_run_as_nexus(runs, tmp_path):
    writer = callbacks.NXWriter()
    writer.file_name = tmp_path / "run.h5"
    feed(writer.receiver, runs["learn"])
    writer.wait_writer()
    with h5py.File(writer.file_name) as file:
        stored = file["entry/instrument/bluesky/streams/primary/ilc_rms/value"][:]
    assert list(stored) == [row["ilc_rms"] for row in events(runs["learn"])]
