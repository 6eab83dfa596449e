"""The callbacks without a window: live, and on a stored run."""

import json

import bluesky.plans as bp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from ophyd.sim import det
from rigs import ACTUATOR, ROOT, Documents

from alpha_ilc_bluesky.callbacks import LiveDashboard, LiveRMS, LiveTrials
from alpha_ilc_bluesky.catalog import load_run
from alpha_ilc_bluesky.core import AlphaILC
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import learn_waveforms


@pytest.fixture(autouse=True)
def close_figures():
    plt.close("all")  # those that tests in other files left open
    yield
    plt.close("all")


def learning(schedule=(30, 30, 20, 20), fault=None):
    driver, sensor = simulated_rig()
    if fault:
        sensor.inject(fault, after=1)
    return learn_waveforms(driver, sensor, schedule, AlphaILC(ACTUATOR))


def points(ax, label):
    return next(artist for artist in ax.collections if artist.get_label() == label)


@pytest.mark.parametrize("kind", [LiveRMS, LiveDashboard])
def test_the_last_frame_shows_every_trial_in_nm_coloured_by_frequency(RE, kind):
    plot, documents = kind(), Documents()
    assert not plt.get_fignums()
    RE(learning(), [plot, documents])
    ax = plt.gcf().axes[0]
    for label, key in (("fitted", "ilc_rms"), ("raw samples", "ilc_rms_samples")):
        np.testing.assert_allclose(points(ax, label).get_offsets()[:, 1], documents.column(key) * 1e9)
    first, second, third, fourth = map(tuple, points(ax, "fitted").get_facecolors())
    assert first == second != third == fourth
    assert ax.get_yscale() == "log" and ax.get_title("right") == "simulated"


def test_the_dashboard_shows_the_last_error_and_tables(RE):
    axes, documents = plt.subplots(1, 3)[1], Documents()
    RE(learning(), [LiveDashboard(axes), documents])
    last = documents.events()[-1]
    assert any(np.array_equal(line.get_ydata(), last["ilc_error"] * 1e9) for line in axes[1].lines)
    assert any(np.array_equal(line.get_ydata(), last["ilc_shear2"]) for line in axes[2].lines)


def test_other_plans_are_ignored_and_a_new_run_replaces_the_old(RE):
    lines, plot = [], LiveRMS()
    RE(bp.count([det]), [plot, LiveTrials(lines.append)])
    assert not plt.get_fignums() and not lines
    for schedule in ([30] * 3, [25] * 2):
        RE(learning(schedule), plot)
    assert len(plt.get_fignums()) == 1 and len(points(plot.figure.axes[0], "fitted").get_offsets()) == 2


def test_a_failing_plot_does_not_stop_the_run(RE, monkeypatch, caplog):
    monkeypatch.setattr("alpha_ilc_bluesky.plots.panels.RmsPanel.update", lambda self: 1 / 0)
    assert RE(learning(), LiveRMS()).exit_status == "success"
    assert caplog.text.count("ZeroDivisionError") == 1


def test_the_table_has_a_line_a_trial_with_the_reason_for_a_rejection(RE):
    lines, documents = [], Documents()
    RE(learning(fault="empty"), [LiveTrials(lines.append), documents])
    assert "(simulated)" in lines[0] and len(lines) == 2 + 5
    assert lines[3].endswith("rejected: the capture is empty")
    assert float(lines[2].split()[2]) == pytest.approx(documents.column("ilc_rms")[0] * 1e9, rel=5e-3)


def test_a_stored_run_replays_even_through_json():
    run, lines, plot = load_run(ROOT / "tests/data/format1/AlphaILC.msgpack"), [], LiveDashboard()
    table = LiveTrials(lines.append)
    for name, document in run.documents():
        text = json.dumps(document, default=lambda array: array.tolist())
        for callback in (plot, table):
            callback(name, json.loads(text, parse_constant=lambda _: None))
    shown = points(plot.figure.axes[0], "fitted").get_offsets()[:, 1]
    np.testing.assert_allclose(shown, run.history["ilc_rms"].dropna() * 1e9)
    assert len(lines) == 2 + len(run.history)
