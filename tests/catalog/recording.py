"""Small runs for the storage tests, and what the processes that record them do."""

import ctypes
import os
import pickle
import shutil
import time
from pathlib import Path

import event_model
import numpy as np
import pytest
from bluesky import RunEngine
from rigs import ACTUATOR

from alpha_ilc_bluesky.catalog import CatalogError, find_runs, latest_learner, load_run, open_catalog
from alpha_ilc_bluesky.core import AlphaILC
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import learn_waveforms
from alpha_ilc_bluesky.runs import single_events

DATA = Path(__file__).parents[1] / "data" / "format1"


def stored_copy(folder, format=1):
    """Return a copy of a catalog that is kept with the tests."""
    return Path(shutil.copytree(DATA.with_name(f"format{format}") / "catalog", folder / "stored"))


def learn(*subscribers, schedule=(20, 35), learner=None, rig=None, detectors=None, **md):
    """Run the learning plan, and return its documents."""
    documents = []
    engine = RunEngine(context_managers=[])
    for subscriber in (*subscribers, lambda *record: documents.append(record)):
        engine.subscribe(subscriber)
    learner = learner or AlphaILC(ACTUATOR)
    engine(learn_waveforms(*(rig or simulated_rig()), list(schedule), learner, detectors=detectors, md=md))
    return documents


def light(name, doc):
    """Leave out a trial's capture and tables, which are most of the cost of storing a run."""

    def kept(key, shape):
        return not (shape and key.startswith("ilc_")) or key == "ilc_state"

    if name == "descriptor":
        keys = {key: about for key, about in doc["data_keys"].items() if kept(key, about["shape"])}
        return name, {**doc, "data_keys": keys, "object_keys": {}}
    if name == "event":
        data = {key: value for key, value in doc["data"].items() if kept(key, np.shape(value))}
        return name, {**doc, "data": data, "timestamps": {key: doc["timestamps"][key] for key in data}}
    return name, doc


def lightly(subscriber):
    return lambda *record: subscriber(*light(*record))


def learn_lightly(*subscribers, **options):
    return [light(*record) for record in learn(*map(lightly, subscribers), **options)]


def documents_of(plan, *subscribers):
    documents = []
    RunEngine(context_managers=[])(plan, [lambda *record: documents.append(record), *subscribers])
    return documents


def composed(streams=(), **md):
    """Return the documents of another plan's run, given the values of each channel of each stream."""
    run = event_model.compose_run(metadata=md)
    documents = [("start", run.start_doc)]
    for name, channels in dict(streams).items():
        stream = run.compose_descriptor(
            name=name, data_keys={key: described(v[0]) for key, v in channels.items()}
        )
        documents.append(("descriptor", stream.descriptor_doc))
        for row in zip(*channels.values(), strict=True):
            data, stamps = dict(zip(channels, row, strict=True)), dict.fromkeys(channels, 1.5)
            documents.append(("event", stream.compose_event(data=data, timestamps=stamps, validate=False)))
    return [*documents, ("stop", run.compose_stop())]


def described(value):
    if isinstance(value, list | np.ndarray):
        return {"source": "test", "dtype": "array", "shape": list(getattr(value, "shape", [None]))}
    return {"source": "test", "dtype": "string" if isinstance(value, str) else "number", "shape": []}


def identical(a, b):
    """Whether two documents are the same: arrays to the bit and in type, and other values in type too."""
    if isinstance(a, np.ndarray):
        return isinstance(b, np.ndarray) and (a.dtype, a.shape, a.tobytes()) == (
            b.dtype,
            b.shape,
            b.tobytes(),
        )
    if isinstance(a, dict):
        return isinstance(b, dict) and list(a) == list(b) and all(identical(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple):
        return isinstance(b, list | tuple) and len(a) == len(b) and all(map(identical, a, b))
    a, b = (value.item() if isinstance(value, np.number | np.bool_) else value for value in (a, b))
    return repr(a) == repr(b)


def feed(subscriber, documents):
    for record in documents:
        subscriber(*record)


def events(documents):
    return [doc["data"] for name, doc in single_events(documents) if name == "event"]


def assert_same(rows, expected):
    """Every column of every trial is equal: arrays to the bit, their NaNs included."""
    assert len(rows) == len(expected)
    for row, data in zip(rows, expected, strict=True):
        for key, value in data.items():
            if np.ndim(value):
                assert np.asarray(row[key]).tobytes() == np.asarray(value, float).tobytes(), key
            else:
                np.testing.assert_equal(row[key], value, err_msg=key)


def rows(header):
    return header.table().to_dict("records")


def witnessed(path):
    """Return the documents that `record` saw the RunEngine emit."""
    documents = []
    with open(path, "rb") as file:
        while True:
            try:
                documents.append(pickle.load(file))
            except (EOFError, pickle.UnpicklingError):
                return documents


def record(folder, witness, schedule, cue=None, reached=None, barrier=None, *, whole=False, wait=True, **md):
    """Record a run, with a copy of its documents in `witness`. With a cue, signal it and never return."""

    def note(moment):
        if cue and moment.startswith(cue):
            reached.release()

    with open(witness, "wb", buffering=0) as file:

        def see(name, doc):
            file.write(pickle.dumps((name, doc)))
            note(name)

        if barrier:
            barrier.wait(60)
        catalog = open_catalog(folder, wait=wait, on_wait=note)
        (learn if whole else learn_lightly)(catalog, see, schedule=schedule, **md)
    if cue:
        time.sleep(60)


def read_without_writing(folder, stage, count):
    """Read a folder that has no write permissions in every way. Run this in a process of its own."""
    if os.geteuid() == 0:  # give up root's right to ignore permissions
        assert ctypes.CDLL(None).capset((ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()) == 0
    with pytest.raises(PermissionError):
        (folder / "file").touch()
    catalog = open_catalog(folder)
    assert len(find_runs(catalog)) == len(catalog.client) == count
    run = load_run(catalog, latest_learner(catalog, stage=stage).source)
    assert len(run.trials) > 1
    assert_same(rows(catalog.db[run.uid]), events(run.documents()))
    with pytest.raises(CatalogError, match="read-only, and cannot record"):
        feed(catalog, composed())


def serve(folder, port, key):
    """Run a Tiled server on loopback."""
    import uvicorn
    from tiled.catalog import from_uri
    from tiled.config import Authentication
    from tiled.server.app import build_app

    storage = [str(folder / "arrays"), f"sqlite:///{folder}/tables.db"]
    (folder / "arrays").mkdir(exist_ok=True)
    tree = from_uri(f"sqlite:///{folder}/index.db", writable_storage=storage, init_if_not_exists=True)
    app = build_app(tree, authentication=Authentication(single_user_api_key=key))
    uvicorn.run(app, host="127.0.0.1", port=port, log_level="warning")
