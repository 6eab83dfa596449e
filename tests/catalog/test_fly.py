"""Fly scans in the catalog."""

import numpy as np
import pytest
from bluesky import RunEngine
from catalog.recording import identical
from ophyd.sim import SynAxis
from ophyd_async.core import StaticPathProvider, TriggerInfo, UUIDFilenameProvider, init_devices
from ophyd_async.sim import SimBlobDetector
from rigs import ACTUATOR, Documents

from alpha_ilc_bluesky.catalog import CatalogError, find_runs, latest_learner, load_run, open_catalog
from alpha_ilc_bluesky.catalog.reader import copy_of
from alpha_ilc_bluesky.cli import main
from alpha_ilc_bluesky.core import AlphaILC
from alpha_ilc_bluesky.devices import PiezoStepperMotor, SimulatedDetector, simulated_rig
from alpha_ilc_bluesky.plans import fly_grid, fly_scan
from alpha_ilc_bluesky.report import judge
from alpha_ilc_bluesky.runs import from_documents, nanometres, outcome

START, STOP, SPEED = 2.51e-3, 2.54e-3, 30 * ACTUATOR.step_length


@pytest.fixture(scope="module")
def flown(folder, tmp_path_factory):
    """A scan that learns, beside a camera, and then one that does not learn."""
    engine, documents = RunEngine(context_managers=[]), Documents()
    engine.subscribe(open_catalog(folder))
    with init_devices():
        camera = SimBlobDetector(StaticPathProvider(UUIDFilenameProvider(), tmp_path_factory.mktemp("h5")))
    motor = PiezoStepperMotor(*simulated_rig("ideal"), AlphaILC(ACTUATOR), name="x")
    options = {"lines": 2, "learn": True, "trigger_info": TriggerInfo(number_of_events=2, livetime=0.01)}
    engine(fly_scan([camera], motor, START, STOP, SPEED, md={"stage": "fly"}, **options), documents)
    engine(fly_scan([], motor, START, STOP, SPEED, capture=False, md={"stage": "fly"}))
    return documents[0][1]["uid"], list(documents), motor


def test_databroker_reads_the_captures_and_the_frames(catalog, flown):
    uid, documents, _ = flown
    assert identical(list(load_run(catalog, uid).documents()), documents)
    table = catalog.db[uid].table("ilc_capture")
    for line, (_, blocks) in zip(load_run(documents).lines, table.groupby("ilc_line_began"), strict=True):
        assert len(blocks) > 1
        for key in ("timestamp", "position"):
            values = np.concatenate(list(blocks[f"ilc_{key}"]))
            np.testing.assert_array_equal(values[: blocks["ilc_n_samples"].sum()], getattr(line, key))
    assert catalog.client[uid]["camera"]["camera"].read().shape == (4, 1, 240, 320)  # as it was described


def test_the_latest_learner_is_that_of_the_scan_that_learned(catalog, flown):
    uid, documents, motor = flown
    ripple = load_run(documents).lines[-1].ripple
    learner = latest_learner(catalog, stage="fly", max_rms=1.01 * ripple)
    assert (learner.source, learner.updates) == (uid, 2)
    np.testing.assert_array_equal(learner.state, motor.learner.state)
    for conditions in ({"kind": "learn"}, {"max_rms": 0.99 * ripple}):
        with pytest.raises(CatalogError, match="no successful"):
            latest_learner(catalog, stage="fly", **conditions)


def test_a_scan_is_listed_with_its_lines_and_the_reports_ripple(catalog, flown, capsys):
    uid, documents, _ = flown
    assert list(find_runs(catalog, kind="fly", stage="fly")["lines"]) == [1, 2]
    main(["runs", "--catalog", catalog.location, "--kind", "fly"])
    verdict = judge(load_run(documents))
    (line,) = (row for row in capsys.readouterr().out.splitlines() if uid[:8] in row)
    assert "2 lines" in line and f"{nanometres(verdict.before)} to {nanometres(verdict.after)}" in line
    # So it is when a site's own writer stored it, and a listing has only its tables.
    assert outcome(from_documents(copy_of(catalog.client[uid], arrays=False))) == outcome(load_run(documents))


def test_databroker_gives_a_grids_pixels_as_a_table(RE, catalog, folder):
    RE.subscribe(open_catalog(folder))
    x = PiezoStepperMotor(*simulated_rig("ideal"), AlphaILC(ACTUATOR), name="x", egu="um")
    plan = fly_grid(
        [SimulatedDetector(x)], SynAxis(name="y"), 0, 1, 2, x, 2501, 2503, 3, dwell=0.02, rehearsal=0
    )
    uid = RE(plan).plan_result
    table, image = catalog.db[uid].table(), load_run(catalog, uid).image()
    assert table["x_setpoint"].tolist() == [2501, 2502, 2503, 2503, 2502, 2501]
    assert table["y"].tolist() == [0, 0, 0, 1, 1, 1]
    assert table["detector_counts"].tolist() == [*image.data[0], *image.data[1, ::-1]]
    np.testing.assert_array_equal(from_documents(copy_of(catalog.client[uid])).image(), image)
