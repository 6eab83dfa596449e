"""Fly lines: measured, stored, read back and shown."""

import json
from dataclasses import replace

import numpy as np
import pytest
from rigs import ACTUATOR, Documents, train
from runs.known import BEGAN, fly, line

from alpha_ilc_bluesky import report
from alpha_ilc_bluesky.callbacks import LiveTrials
from alpha_ilc_bluesky.catalog import load_run
from alpha_ilc_bluesky.core import AlphaILC
from alpha_ilc_bluesky.runs import FlyLine, RawCapture, RunFollower, line_data_keys, line_records, outcome
from alpha_ilc_bluesky.sim import SimulatedStepper


@pytest.fixture
def lines():
    return [
        line(0, off=-0.2),
        line(1, ripple=7e-9, velocity=-60e-6, learned=True, seconds=1.2),
        replace(line(2, ripple=0, learned=True), reason="it shook: <b>$x", cause="resonance"),
    ]


@pytest.fixture
def run(RE, lines):
    RE(fly(lines, warnings=["taught elsewhere"]), documents := Documents())
    return load_run(iter(documents))


@pytest.mark.parametrize("delay", [0, 5e-3])
def test_a_line_is_measured_between_its_ends_and_timed_by_the_mover(delay):
    flown = line(velocity=-40e-6, off=0.01, delay=delay)
    assert flown.ripple == pytest.approx(np.hypot(70e-9 / np.sqrt(2), 1e-9), rel=0.01)
    assert (flown.speed, flown.speed_error) == pytest.approx((-40.4e-6, 0.01), rel=1e-2)
    assert flown.noise == pytest.approx(1e-9, rel=0.1)
    assert np.interp(BEGAN + 0.2, flown.timestamp, flown.position) == pytest.approx(
        2.5e-3 - 40.4e-6 * 0.2 + 70e-9, abs=4e-9
    )


@pytest.mark.parametrize("positions", [None, np.full(50, np.nan), np.zeros(49)])
def test_a_line_without_a_sound_capture_is_still_a_line(RE, positions):
    times = np.linspace(0, 1, 50)
    capture = None if positions is None else RawCapture(times, times, positions)
    flown = FlyLine.of(capture, began=1, window=(0, 1), frequency=3, velocity=1e-6, learned=True, motor="x")
    RE(fly([flown]), [documents := Documents(), LiveTrials((rows := []).append)])
    run = load_run(iter(documents))
    assert np.isnan(run.lines[0].ripple) and report.judge(run).limit == "nothing measured"
    assert rows[-1].split()[:5] == ["0", "-", "-", "-", "-"]


def test_lines_of_any_length_come_back_whole_in_any_order_of_streams_and_through_json(run, lines):
    start, *rest, stop = run.documents()
    rest.sort(key=lambda named: (named[0] == "event", "ilc_block" in named[1].get("data", ())))
    text = json.dumps([start, *rest, stop], default=lambda array: array.tolist())
    for source in (run, load_run(json.loads(text, parse_constant=lambda _: None))):
        for stored, flown in zip(source.lines, lines, strict=True):
            assert repr(stored) == repr(flown)
            np.testing.assert_array_equal([stored.time, stored.position], [flown.time, flown.position])


def test_a_flyer_can_describe_the_streams_before_it_flies(lines):
    assert line_data_keys() == {record.stream: record.describe() for record in line_records(lines[1])}


def test_the_run_holds_what_its_lines_taught(RE, lines):
    taught = AlphaILC(ACTUATOR)
    train(SimulatedStepper("ideal"), taught, [30])
    lines[1] = replace(lines[1], state=taught.state)
    RE(fly(lines, AlphaILC(ACTUATOR), learns=True), documents := Documents())
    run = load_run(iter(documents))
    learner = run.learner
    assert learner.waveforms(30) == taught.waveforms(30)
    assert (learner.source, learner.driver, learner.simulated) == (run.uid, "drive", True)
    assert [each.taught for each in run.lines] == [False, True, False] and outcome(run)["taught"]


def test_a_faulty_capture_is_not_the_runs_result_and_is_said_to_have_stopped_the_learning(RE):
    lines = [line(0), line(1, ripple=7e-9), replace(line(2, ripple=3e-7), reason="a lost fringe")]
    RE(fly(lines, learns=True), [documents := Documents(), LiveTrials((rows := []).append)])
    verdict = report.judge(load_run(iter(documents)))
    assert verdict.after == lines[1].ripple
    assert "At line 2: learning stopped: a lost fringe" in verdict.summary
    assert rows[-1].endswith("learning stopped: a lost fringe")


def test_a_follower_keeps_the_captures_of_two_lines_only(RE):
    RE(fly([line(n, learned=n > 1, seconds=0.1) for n in range(6)]), follower := RunFollower())
    assert [len(each.time) for each in follower.run.lines] == [0] * 6 and not follower.run._blocks
    assert [(each.began - BEGAN, len(each.time)) for each in follower.run.last_lines] == [
        (1, 2000),
        (5, 2000),
    ]


def test_the_position_error_is_taken_about_the_wanted_line():
    flown = line(velocity=-40e-6, off=0.01)
    # It is 0.4 µm/s too fast from time 0, so within the window it is 20 to 180 nm ahead.
    assert flown.offset == pytest.approx(-100e-9, abs=2e-10)
    assert flown.position_error == pytest.approx(np.sqrt(100**2 + 160**2 / 12 + 70**2 / 2) * 1e-9, rel=2e-3)
    assert np.sqrt(np.mean(flown.following_error().error ** 2)) == pytest.approx(flown.position_error)


@pytest.mark.parametrize("exposure", [3e-5, 2.5e-3, 0.01])
def test_the_mean_over_an_exposure_is_the_integral_of_the_position(exposure):
    flown, starts, omega = line(), np.linspace(0.06, 0.4, 57), 2 * np.pi * 100
    ripple = 70e-9 * (np.sin(omega * (starts + exposure)) - np.sin(omega * starts)) / (omega * exposure)
    expected = 2.5e-3 + 60e-6 * (starts + exposure / 2) + ripple
    noise = 1e-9 / np.sqrt(max(exposure * 1e4, 1))
    assert flown.mean_position(starts, exposure) == pytest.approx(expected, abs=4 * noise)
    short = replace(flown, time=flown.time[:2000], position=flown.position[:2000])
    assert np.array_equal(np.isnan(short.mean_position(starts, exposure)), starts + exposure > 0.2)


@pytest.mark.parametrize("velocity", [60e-6, -60e-6])
def test_a_position_is_reached_when_the_motion_says(velocity):
    times = np.linspace(0.1, 0.4, 7)
    assert line(ripple=0, velocity=velocity).time_at(2.5e-3 + velocity * times) == pytest.approx(
        times, abs=1e-4
    )


def test_a_line_of_format_2_has_no_position_error(run):
    new = {f"ilc_{key}" for key in ("start_position", "position_error", "offset", "row", "rehearsal")}
    documents = [
        (
            name,
            {**doc, "data": {key: doc["data"][key] for key in doc["data"].keys() - new}}
            if name == "event"
            else doc,
        )
        for name, doc in run.documents()
    ]
    old = load_run(documents).lines[0]
    assert np.isnan([old.position_error, old.start_position]).all() and (old.row, old.ripple) == (
        -1,
        run.lines[0].ripple,
    )
