"""Detectors that write files of their own."""

import uuid

import h5py
import numpy as np
import pytest
from bluesky.plans import count
from catalog.recording import documents_of, identical, learn_lightly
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
