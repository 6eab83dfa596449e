"""What must work in every environment: the plans, the motor, the plots and storage."""

import importlib
import pkgutil

import h5py
import numpy as np
from bluesky.plans import scan
from catalog.recording import assert_same, events, feed, stored_copy
from rigs import ACTUATOR, Documents

import alpha_ilc_bluesky
from alpha_ilc_bluesky.catalog import find_runs, latest_learner, load_run, open_catalog
from alpha_ilc_bluesky.catalog.reader import copy_of
from alpha_ilc_bluesky.core import AdaptiveILC
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
from alpha_ilc_bluesky.report import export_run, judge, write_report


def test_every_module_imports_without_the_extras():
    names = [
        module.name for module in pkgutil.walk_packages(alpha_ilc_bluesky.__path__, "alpha_ilc_bluesky.")
    ]
    assert "alpha_ilc_bluesky.catalog.writer" in names
    for name in names:
        if not name.endswith("__main__") and ".ioc." not in name:
            importlib.import_module(name)


def test_learning_removes_the_ripple_and_the_report_has_its_plots(runs, tmp_path):
    verdict = judge(load_run(runs["verify"]))
    assert verdict.after < verdict.before / 10
    for kind, documents in runs.items():
        write_report(load_run(documents), tmp_path / f"{kind}.html")
        assert "data:image/" in (tmp_path / f"{kind}.html").read_text()


def test_the_motor_scans_the_walker(RE):
    motor, documents = (
        PiezoStepperMotor(*simulated_rig("walker"), AdaptiveILC(ACTUATOR), name="x"),
        Documents(),
    )
    start = motor.position
    RE(scan([], motor, start + 1e-6, start + 3e-6, 3), documents)
    np.testing.assert_allclose(documents.column("x") - start, [1e-6, 2e-6, 3e-6], atol=2e-8)


def test_an_image_is_exported_as_nexus(runs, tmp_path):
    run = load_run(runs["fly"])
    export_run(run, tmp_path / "image.nxs")
    with h5py.File(tmp_path / "image.nxs") as file:
        entry = file[file.attrs["default"]]
        data = entry[entry.attrs["default"]]
        np.testing.assert_array_equal(data[data.attrs["signal"]], run.image())
    assert run.image().shape == (2, 20) and np.isfinite(run.image()).all()


def test_an_older_folder_takes_runs_and_gives_them_back(runs, tmp_path):
    catalog, uid = open_catalog(stored_copy(tmp_path, format=2)), runs["learn"][0][1]["uid"]
    feed(catalog, runs["learn"])
    assert list(find_runs(catalog, frequency=30, limit=2)["metadata"]) == [{"stage": "x"}, {"stage": "fly"}]
    assert latest_learner(catalog, stage="x").source == uid
    assert_same(events(copy_of(catalog.client[uid])), events(runs["learn"]))
