"""A grid as the live plots, the verdict, the page and a NeXus file give it."""

import json
import re

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pytest
from detectors import PulsedCamera
from matplotlib.figure import Figure
from nexusformat.nexus import nxload
from nexusformat.nexus.validate import validate_file
from ophyd.sim import SynAxis
from rigs import ACTUATOR, Documents

from alpha_ilc_bluesky import report
from alpha_ilc_bluesky.callbacks import LiveDashboard, LiveImage, LiveTrials
from alpha_ilc_bluesky.catalog import load_run
from alpha_ilc_bluesky.cli import main
from alpha_ilc_bluesky.core import AdaptiveILC
from alpha_ilc_bluesky.devices import PiezoStepperMotor, SimulatedDetector, simulated_rig
from alpha_ilc_bluesky.plans import fly_grid

X, Y = np.linspace(2500, 2503, 16), np.linspace(2501, 2500, 5)  # in µm
NAME = "2$d$ <µ>"


def brightness(x, y):
    return 0.1 + (x - 2500e-6) / 10e-6 + (y - 2500e-6) / 2e-6


@pytest.fixture(scope="module")
def run(ran):
    x, y = (
        PiezoStepperMotor(*simulated_rig("ideal", name=name), AdaptiveILC(ACTUATOR), name=name, egu="um")
        for name in "xy"
    )
    detector = SimulatedDetector(x, y, brightness, flux=1e11, name=NAME)
    md = {"sample": "caf\udce9\0"}
    return ran(fly_grid([detector], y, 2501, 2500, 5, x, 2500, 2503, 16, dwell=4e-3, rehearsal=2, md=md))


@pytest.fixture(scope="module")
def cut(run):
    """The same run, as far as its second row."""
    documents = list(run.documents())
    pages = [index for index, (_, doc) in enumerate(documents) if "ilc_column" in doc.get("data", ())]
    return load_run(documents[: pages[1] + 1])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_picture_has_each_pixel_at_its_own_position(run):
    (picture,) = (ax := report.plot_image(run, ax=Figure().subplots())).images
    assert picture.get_extent() == pytest.approx([2499.9, 2503.1, 2501.125, 2499.875])
    assert picture.origin == "lower" and (ax.get_xlabel(), ax.get_ylabel()) == ("x (µm)", "y (µm)")
    x, y = (run.image(f"{NAME}_true_{axis}").data for axis in "xy")
    assert np.abs(x * 1e6 - X).max() < 0.4 and np.abs(y * 1e6 - Y[:, None]).max() < 0.02
    shares = picture.get_array() / brightness(x, y)
    np.testing.assert_allclose(shares, shares.mean(), rtol=1e-3)
    with pytest.raises(ValueError, match="no channel 'other'"):
        report.plot_image(run, channel="other")


def test_the_error_map_and_the_verdict_agree_with_the_true_positions(run):
    true = run.image(f"{NAME}_true_x").data * 1e9 - X * 1e3
    ax, verdict = report.plot_error_map(run, ax=Figure().subplots()), report.judge(run)
    np.testing.assert_allclose(ax.images[0].get_array(), true, atol=1.5)
    assert verdict.position_error * 1e9 == pytest.approx(np.sqrt(np.mean(true**2)), abs=0.3)
    assert verdict.summary.startswith("Simulated. The 80 pixels are off their wanted positions by")
    assert ax.get_title("left").removeprefix("Error of x: ") + " in x" in verdict.summary


def test_a_slow_axis_that_misses_its_rows_is_named(run):
    def missed(doc):
        data = doc.get("data", {})
        return {**doc, "data": {**data, "y": data["y"] + 0.5}} if "ilc_column" in data else doc

    verdict = report.judge(load_run([(name, missed(doc)) for name, doc in run.documents()]))
    assert verdict.limit == "slow axis" != report.judge(run).limit
    assert float(re.search(r"(\d+) nm RMS in y", verdict.summary)[1]) == pytest.approx(500, abs=10)


@pytest.mark.parametrize("kind", [LiveImage, LiveDashboard])
def test_the_live_image_fills_row_by_row(run, learned, kind):
    plot, filled = kind(), []
    for name, doc in (*learned([30]).documents(), *run.documents()):
        plot(name, doc)
        if "ilc_column" in doc.get("data", ()):
            filled.append(int(np.ma.count(plot.figure.axes[0].images[0].get_array())))
    assert filled == [16, 32, 48, 64, 80]
    np.testing.assert_array_equal(plot.figure.axes[0].images[0].get_array(), run.image().data)
    plot.figure.draw_without_rendering()


def test_a_live_image_names_a_channel_that_the_run_lacks(run):
    plot = LiveImage("other")
    for named in run.documents():
        plot(*named)
    assert "no channel 'other'" in plot.figure.axes[0].texts[0].get_text()


def test_frames_in_a_detectors_file_reach_the_report_and_nexus_and_a_lost_file_is_named(RE, tmp_path):
    x = PiezoStepperMotor(*simulated_rig("ideal"), AdaptiveILC(ACTUATOR), name="x", egu="um")
    camera, live = PulsedCamera(x, tmp_path / "frames.h5", RE.loop), LiveImage()
    plan = fly_grid([camera], SynAxis(name="y"), 0, 1, 2, x, 2500, 2503, 8, dwell=8e-3, rehearsal=0)
    RE(plan, [documents := Documents(), live])
    run = load_run(iter(documents))
    assert "does not read" in live.figure.axes[0].texts[0].get_text()
    (summed,) = report.plot_image(run, channel="camera", ax=Figure().subplots()).images
    measured = run.image("").fast.measured * 1e-6  # each of a frame's 2 × 3 values is the true position
    np.testing.assert_allclose(summed.get_array() / 6, measured, atol=100e-9)
    assert validate_file(str(report.export_run(run, tmp_path / "a.nxs"))) == (0, 0)
    assert nxload(tmp_path / "a.nxs")["entry/camera"].nxsignal.shape == (2, 8, 2, 3)
    (tmp_path / "frames.h5").unlink()
    with pytest.warns(UserWarning, match="left out of the NeXus file. Cannot read"):
        report.export_run(run, tmp_path / "b.nxs")
    assert nxload(tmp_path / "b.nxs").plottable_data.nxname == "error"


def test_the_table_tells_rehearsal_from_rows(run):
    table = LiveTrials((rows := []).append)
    for named in run.documents():
        table(*named)
    places = [row.split("  ")[-1].split(";")[0] for row in rows[-7:]]
    assert places == ["rehearsal"] * 2 + [f"row {number}" for number in range(5)]


def test_the_page_of_an_unfinished_grid_shows_what_was_taken(cut, tmp_path):
    page = report.write_report(cut, tmp_path / "a.html").read_text("utf-8")
    assert "32 pixels taken, of 80" in page and 'alt="2$d$ &lt;µ&gt;_counts"' in page
    assert 'alt="Error of x' in page and 'alt="Error of y' in page


def test_the_nexus_file_is_valid_and_its_default_plot_is_the_image(run, tmp_path):
    path, image = report.export_run(run, tmp_path / "image.nxs"), run.image()
    assert validate_file(str(path)) == (0, 0)
    shown = nxload(path).plottable_data
    np.testing.assert_array_equal(shown.nxsignal, image.data)
    assert [(axis.nxname, axis.units) for axis in shown.nxaxes] == [("slow", "um"), ("fast", "um")]
    np.testing.assert_allclose(np.concatenate(shown.nxaxes), [*Y, *X])
    np.testing.assert_array_equal(shown["fast_measured"], image.fast.measured)
    np.testing.assert_array_equal(shown["slow_measured"], image.slow.measured)
    with h5py.File(path) as file:
        assert json.loads(bytes(file["entry/metadata/data"][()]))["md"] == {"sample": "caf\udce9\0"}
        assert b"(simulated)" in file["entry/title"][()]


def test_the_command_exports_a_grid_as_nexus_and_says_what_is_missing(cut, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("alpha_ilc_bluesky.cli.source.read_catalog", lambda _: cut)
    assert main(["export"]) == 0
    out, err = capsys.readouterr()
    assert out.strip().endswith(".nxs") and "ended early" in err and "tables" not in err
    assert np.isnan(nxload(out.strip()).plottable_data.nxsignal.nxvalue).sum(axis=1).tolist() == [
        0,
        0,
        16,
        16,
        16,
    ]
