"""What the table, the plots, the page and the verdict say of fly lines whose motion is known."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from rigs import ACTUATOR
from runs.known import fly, line

from alpha_ilc_bluesky import report
from alpha_ilc_bluesky.callbacks import LiveDashboard, LiveTrials
from alpha_ilc_bluesky.core import AdaptiveILC, Response
from alpha_ilc_bluesky.runs import FlyLine, RawCapture

# The first line is 20% slow, so over its 0.05 to 0.45 s it lags by 12 µm/s times that.
LAG = 12e3 * np.sqrt((0.45**3 - 0.05**3) / 3 / 0.4)


def shifted(flown, by):
    """The same motion, when it was wanted this many metres further back."""
    known = {key: getattr(flown, key) for key in ("began", "window", "frequency", "velocity", "learned")}
    capture = RawCapture(flown.time, flown.angle, flown.position)
    return FlyLine.of(capture, **known, motor="x", start=flown.start_position - by)


@pytest.fixture(scope="module")
def run(ran):
    lines = [
        line(0, off=-0.2),
        line(1, ripple=7e-9, velocity=-60e-6, learned=True, seconds=1.2),
        replace(shifted(line(2, ripple=0, learned=True), 30e-9), reason="it shook: <b>$x", cause="resonance"),
    ]
    return ran(fly(lines, warnings=["taught elsewhere"]))


def test_the_table_and_the_dashboard_lead_with_each_lines_position_error(run):
    rows, dashboard = [], LiveDashboard()
    table = LiveTrials(rows.append)
    for named in run.documents():
        table(*named), dashboard(*named)
    assert rows[1] == "Warning: taught elsewhere" and rows[-1].endswith("<b>$x")
    assert rows[2].split()[:5] == ["line", "error", "nm", "ripple", "nm"]
    figures = [[float(cell) for cell in row.split()[1:6]] for row in rows[3:]]
    expected = np.array([[LAG, 49.5, 1, 48, -20], [5.05, 5.05, 1, -60, 0], [30, 1, 1, 60, 0]])
    np.testing.assert_allclose(figures, expected, rtol=0.03, atol=0.002)
    assert all(error >= ripple >= noise for error, ripple, noise, *_ in figures)
    ax = dashboard.figure.axes[0]
    drawn = [
        [*axes.lines[n].get_ydata(), *axes.lines[n + 1].get_ydata()]
        for axes, n in ((ax, 2), (ax, 0), (ax.child_axes[0], 1))
    ]
    np.testing.assert_allclose(drawn, expected.T[[0, 1, 4]], rtol=0.03, atol=0.002)
    plt.close(dashboard.figure)


def test_the_report_shows_the_error_against_the_wanted_position_and_the_velocity(run, tmp_path):
    standard, learned = report.plot_line_error(run, ax=Figure().subplots()).lines
    distance, error = standard.get_data()
    expected = 70 * np.cos(2 * np.pi * distance / 0.6) - 200 * (distance + 3)
    assert np.abs(error - expected).max() < 5 and learned.get_ydata().mean() == pytest.approx(30, abs=0.1)
    hertz, share = report.plot_velocity(run, ax=Figure().subplots()).lines[0].get_data()
    assert hertz[share.argmax()] == pytest.approx(100, abs=2)
    assert share.max() == pytest.approx(100 * 2 * np.pi * 100 * 70e-9 / 60e-6, rel=0.03)
    page = report.write_report(run, tmp_path / "a.html").read_text("utf-8")
    assert page.count("<img") == 3 and page.index("Position error") < page.index("Ripple")
    assert all(text in page for text in ("-20.000", "&lt;b&gt;$x", "taught elsewhere"))


@pytest.mark.parametrize(
    ("limit", "options"),
    [
        ("sensor noise", {"ripple": 0}),
        ("vibration", {}),
        ("iterations", {"velocity": 25 * ACTUATOR.step_length}),
    ],
)
def test_the_verdict_tells_ripple_that_repeats_each_step_from_the_rest(ran, limit, options):
    assert report.judge(ran(fly([line(**{"velocity": 70e-6, **options})]))).limit == limit


@pytest.mark.parametrize(("second", "limit"), [(9e-9, "iterations"), (-9e-9, "vibration")])
def test_lines_under_two_steps_are_compared_with_each_other(ran, second, limit):
    lines = [line(0, ripple=9e-9, velocity=2e-6), line(1, ripple=second, velocity=2e-6)]
    assert report.judge(ran(fly(lines))).limit == limit


def test_a_straight_line_in_the_wrong_place_is_not_called_sensor_noise(ran):
    forward, backward = shifted(line(0, ripple=0), 344e-9), line(1, ripple=0, velocity=-60e-6)
    verdict = report.judge(ran(fly([forward, backward])))
    assert verdict.limit == "offset" and verdict.position_error == pytest.approx(344e-9 / 2**0.5, rel=1e-3)
    assert verdict.summary.startswith("Simulated. The lines were 243 nm RMS from their wanted positions")
    assert "line 0 was the worst, at 344 nm" in verdict.summary and "Later lines" in verdict.advice


def test_a_wrong_speed_is_put_down_to_the_step_length(ran):
    centred = shifted(line(ripple=0, off=-0.03), 0.03 * 60e-6 * 0.25)
    assert report.judge(ran(fly([centred]))).limit == "step length"


def test_advice_does_not_ask_for_what_the_scan_has_done(ran):
    stuck = [shifted(line(number, ripple=0, seconds=0.1), 40e-9) for number in range(5)]
    assert "no longer reduces" in report.judge(ran(fly(stuck))).advice
    rippling = [line(velocity=25 * ACTUATOR.step_length)]
    assert "learn=True" in report.judge(ran(fly(rippling))).advice
    assert "learn=True" not in report.judge(ran(fly(rippling, learns=True))).advice


@pytest.mark.parametrize(("begins", "limit"), [(0.05, "ringing"), (0.3, "vibration")])
def test_ringing_at_the_start_of_a_line_is_not_called_vibration(ran, begins, limit):
    """A mode at 400 Hz with 2% damping dies away in 20 ms. The same burst later in the line is no ringing."""
    flown = line(ripple=0)
    since = np.maximum(flown.time - begins, 0)
    burst = 30e-9 * np.exp(-0.02 * 2 * np.pi * 400 * since) * np.sin(2 * np.pi * 400 * since)
    flown = shifted(replace(flown, position=flown.position + burst), 0)
    learner = AdaptiveILC(replace(ACTUATOR, response=Response.from_modes([(400, 0.02, 1)])))
    verdict = report.judge(ran(fly([flown], learner)))
    assert verdict.limit == limit and ("ringing in the first" in verdict.advice) == (limit == "ringing")
