"""Small runs for the storage tests, and what the processes that record them do."""

import pickle
import shutil
import time
from pathlib import Path

import numpy as np
from bluesky import RunEngine
from rigs import ACTUATOR

from alpha_ilc_bluesky.catalog import open_catalog
from alpha_ilc_bluesky.core import AlphaILC
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import learn_waveforms

DATA = Path(__file__).parents[1] / "data" / "format1"


def stored_copy(folder):
    """Return a copy of the catalog that is kept with the tests."""
    return Path(shutil.copytree(DATA / "catalog", folder / "stored"))


def learn(*subscribers, schedule=(20, 35), learner=None, rig=None, **md):
    """Run the learning plan, and return its documents."""
    documents = []
    engine = RunEngine(context_managers=[])
    for subscriber in (*subscribers, lambda *record: documents.append(record)):
        engine.subscribe(subscriber)
    engine(learn_waveforms(*(rig or simulated_rig()), list(schedule), learner or AlphaILC(ACTUATOR), md=md))
    return documents


def feed(subscriber, documents):
    for record in documents:
        subscriber(*record)


def events(documents):
    return [doc["data"] for name, doc in documents if name == "event"]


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


def record(folder, witness, schedule, cue=None, reached=None, barrier=None, **md):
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
        learn(open_catalog(folder, on_wait=note), see, schedule=schedule, **md)
    if cue:
        time.sleep(60)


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
