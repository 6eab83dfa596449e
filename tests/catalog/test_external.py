"""Detectors that write files of their own."""

import uuid

import bluesky.plan_stubs as bps
import event_model
import h5py
import numpy as np
import pytest
from bluesky.plans import count
from bluesky.preprocessors import run_decorator
from catalog.recording import documents_of, feed, identical, learn_lightly
from ophyd.sim import NullStatus

from alpha_ilc_bluesky.catalog import latest_learner, load_run


class Camera:
    """Adds a frame to an HDF5 file at each trigger. Every pixel holds the frame's number."""

    parent = None

    def __init__(self, folder, name, spec="AD_HDF5", **about):
        self.name, self.path, self.count = name, folder / f"{name}.h5", 0
        self.about = {
            "source": "test",
            "dtype": "array",
            "shape": [1, 3, 4],
            "external": "FILESTORE:",
            **about,
        }
        self.uid = str(uuid.uuid4())
        where = {"root": str(folder), "resource_path": self.path.name, "path_semantics": "posix"}
        settings = {"spec": spec, "resource_kwargs": {"frame_per_point": 1}}
        self.assets = [("resource", {"uid": self.uid, **where, **settings})]

    def trigger(self):
        self.count += 1
        with h5py.File(self.path, "w") as file:
            file["entry/data/data"] = np.arange(self.count, dtype="u2")[:, None, None] * np.ones((3, 4), "u2")
        datum = {"datum_id": f"{self.uid}/{self.count}", "datum_kwargs": {"point_number": self.count - 1}}
        self.assets.append(("datum", {"resource": self.uid, **datum}))
        return NullStatus()

    def collect_asset_docs(self):
        while self.assets:
            yield self.assets.pop(0)

    def read(self):
        return {self.name: {"value": f"{self.uid}/{self.count}", "timestamp": 1.0}}

    def describe(self):
        return {self.name: self.about}


def frames(catalog, documents, key):
    return np.array(list(catalog.db[documents[0][1]["uid"]].data(key))).reshape(-1, 12).mean(1).tolist()


def test_frames_that_are_described_wrongly_are_repaired(catalog, tmp_path):
    cameras = [
        Camera(tmp_path, "right", dtype_numpy="<u2"),
        Camera(tmp_path, "untyped"),
        Camera(tmp_path, "mistyped", dtype_numpy="|i1"),
        Camera(tmp_path, "summed", dtype_numpy="<u2", shape=[5, 3, 4]),
        Camera(tmp_path, "turned", dtype_numpy="<u2", shape=[1, 4, 3]),
    ]
    with pytest.warns(RuntimeWarning, match="has the type and shape of its file") as told:
        documents = documents_of(count(cameras, 3), catalog)
    assert [repr(camera.name) in str(told[0].message) for camera in cameras] == [False, *[True] * 4]
    for camera in cameras:
        assert frames(catalog, documents, camera.name) == [0, 1, 2]


def test_frames_that_belong_to_no_event_change_no_shape(catalog, tmp_path):
    """Each file has seven frames. The run was cut short, and counts two events of each channel."""
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["frames"] = np.arange(7.0)[:, None, None] * np.ones((3, 4))
        file["sums"] = np.arange(7.0)
    shapes = {"single": [1, 3, 4], "double": [2, 3, 4], "bare": [3, 4], "sum": [1], "skipping": [2, 3, 4]}
    about = {"source": "test", "dtype": "array", "dtype_numpy": "<f8", "external": "STREAM:"}
    run = event_model.compose_run()
    stream = run.compose_descriptor(
        "camera", {key: {**about, "shape": shape} for key, shape in shapes.items()}
    )
    feed(catalog, [("start", run.start_doc), ("descriptor", stream.descriptor_doc)])
    for key in shapes:
        where = (tmp_path / "frames.h5").as_uri(), key, {"dataset": "sums" if key == "sum" else "frames"}
        resource = run.compose_stream_resource("application/x-hdf5", *where)
        catalog("stream_resource", resource.stream_resource_doc)
        for number, index in enumerate((0, 2) if key == "skipping" else (0, 1), 1):
            spans = {"start": index, "stop": index + 1}, {"start": number, "stop": number + 1}
            catalog("stream_datum", resource.compose_stream_datum(*spans, stream.descriptor_doc))
    catalog("stop", run.compose_stop())

    stored = catalog.client[run.start_doc["uid"]]["camera"]
    assert list(stored["sum"].read()) == [0, 1]
    kept = {"single": [[0], [1]], "double": [[0, 1], [2, 3]], "bare": [0, 1], "skipping": [[0, 1], [4, 5]]}
    for key, numbers in kept.items():
        expected = np.multiply.outer(numbers, np.ones((3, 4)))
        np.testing.assert_array_equal(stored[key].read(), expected, strict=True)


@pytest.mark.parametrize(
    ("exposures", "status", "kept"), [("rr-", "abort", [0, 1]), ("r-r", "success", [0, 2])]
)
def test_an_exposure_that_was_never_read_is_skipped(catalog, tmp_path, exposures, status, kept):
    """An abort leaves one at the end of the file, and a pause in its middle."""
    camera = Camera(tmp_path, "classic", dtype_numpy="<u2")

    @run_decorator()
    def plan():
        for exposure in exposures:
            yield from bps.trigger_and_read([camera]) if exposure == "r" else bps.trigger(camera, wait=True)

    documents = documents_of(plan())
    documents[-1][1]["exit_status"] = status
    feed(catalog, documents)
    assert frames(catalog, documents, "classic") == kept


def test_a_sites_own_format_costs_nothing_but_its_own_channel(catalog, tmp_path):
    camera = Camera(tmp_path, "eiger", "AD_EIGER2", dtype_numpy="<u2")
    with pytest.warns(RuntimeWarning, match="'eiger' is left out, since Tiled has no reader"):
        documents = learn_lightly(catalog, detectors=[camera], stage="eiger")
    assert latest_learner(catalog, stage="eiger").updates == 2
    assert identical(list(load_run(catalog).documents()), documents)  # with its resource and datums


def test_a_channel_that_tiled_refuses_is_left_out_alone(catalog, tmp_path):
    good, bad = Camera(tmp_path, "good", dtype_numpy="<u2"), Camera(tmp_path, "lost", dtype_numpy="<u2")
    bad.assets[0][1]["resource_kwargs"]["chunk_shape"] = [-1]
    with pytest.warns(RuntimeWarning, match=r"copy of run \w+, 'lost' is left out, since Tiled refused it\."):
        documents = documents_of(count([good, bad], 2), catalog)
    assert frames(catalog, documents, "good") == [0, 1]
    assert bad.path.exists()
