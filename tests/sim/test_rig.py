"""Sensor faults, real time, and the two devices."""

import itertools
import time
from types import SimpleNamespace

import numpy as np
import pytest
from bluesky import SupplementalData
from bluesky import plans as bp
from rigs import ACTUATOR

from alpha_ilc_bluesky.core import Walk, standard_waveforms
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.sim import SENSOR_FAULTS, SimulatedStepper, motion
from alpha_ilc_bluesky.sim import stepper as stepper_module

STANDARD = standard_waveforms(ACTUATOR)
STEP = ACTUATOR.step_length
SPEED = 20 * STEP
BARE = {"ripple": 0, "noise": 0, "position": 1e-3}


@pytest.fixture
def wall(monkeypatch):
    """A wall clock that the test sets."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(stepper_module, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def broken(fault, times):
    """What each fault makes of a walk at SPEED from 1 mm, if it begins just before 0.1 s."""
    true, onset, late = 1e-3 + SPEED * times, 1e-3 + SPEED * 0.0995, times > 0.0995
    spoiled = {
        "freeze": onset,
        "jump": true + 20e-6,
        "wrap": true - 2**32 * 1e-9,
        "reverse": 2 * onset - true,
        "zero": 0.0,
        "nan": np.nan,
        "wild": true + 2**32 * 1e-9 * (np.cumsum(late) == 1),
    }
    return np.where(late, spoiled[fault], true)


def test_the_past_is_recalled_across_walks_and_rests(wall):
    stepper = SimulatedStepper("ideal", real_time=True, **BARE)
    wall.now = 1.0
    stepper.start(Walk(STANDARD, 20, 2))
    wall.now = 2.0
    stepper.finish()
    stepper.start(Walk(STANDARD, -20, 2))
    wall.now = 2.05
    steps = (stepper.true_past(np.array([0.5, 1.025, 1.5, 2.025, 2.05])) - 1e-3) / STEP
    np.testing.assert_allclose(steps, [0, 0.5, 2, 1.5, 1], atol=1e-6)


@pytest.mark.parametrize("fault", SENSOR_FAULTS)
def test_a_fault_begins_at_its_moment_in_the_readback_and_the_capture(fault, wall):
    stepper = SimulatedStepper("ideal", real_time=True, **BARE)
    record, times, readings = stepper.fail(fault, after=0.0995), np.arange(1, 20) / 100, []
    wall.now = 7.0  # time at rest does not count
    stepper.start(Walk(STANDARD, 20, 4))
    assert record.position is None
    for t in times:
        wall.now = 7 + t
        readings.append(stepper.read())
    np.testing.assert_allclose(readings, broken(fault, times), atol=1e-14, rtol=0)
    assert stepper.walked - record.start == pytest.approx(0.0905)
    assert record.position == pytest.approx(1e-3 + SPEED * 0.0995, abs=1e-15)
    np.testing.assert_allclose(stepper.measure(stepper.finish(), times), readings, atol=1e-14, rtol=0)
    stepper.mend()
    assert stepper.read() == stepper.position


@pytest.mark.parametrize("fault", SENSOR_FAULTS)
def test_a_fault_needs_no_real_time(fault):
    stepper, times = SimulatedStepper("ideal", **BARE), np.arange(1, 20) / 100
    stepper.fail(fault, after=0.0995)
    readings = stepper.measure(stepper.walk(Walk(STANDARD, 20, 4)), times)
    np.testing.assert_allclose(readings, broken(fault, times), atol=1e-14, rtol=0)


def test_a_wrapped_counter_comes_back_and_bad_faults_are_refused():
    stepper = SimulatedStepper("ideal", **BARE)
    stepper.fail("wrap", after=0.07, size=1e-4)
    stepper.walk(Walk(STANDARD, -20, 2))
    assert stepper.read() == pytest.approx(stepper.position + 1e-4)
    stepper.walk(Walk(STANDARD, 20, 1))
    assert stepper.read() == stepper.position
    with pytest.raises(ValueError, match=r"no sensor fault 'stuck'.*freeze"):
        stepper.fail("stuck")
    with pytest.raises(ValueError, match="'zero' has no size"):
        stepper.fail("zero", size=1)


def test_a_slow_readback_holds_its_last_update_across_the_end_of_a_walk(wall):
    stepper = SimulatedStepper("ideal", real_time=True, readback_rate=10, **BARE)
    stepper.start(Walk(STANDARD, 20, 5))
    for wall.now, update in ((0.05, 0), (0.11, 0.1), (0.19, 0.1), (0.26, None), (0.28, 0.2), (0.31, 0.25)):
        if update is None:
            stepper.finish()
        else:
            assert stepper.read() == pytest.approx(1e-3 + SPEED * update, abs=1e-15)
    stepper.adjust(noise=1e-9)
    wall.now = 0.45
    assert stepper.read() == stepper.read() != stepper.position


@pytest.mark.parametrize(("frequency", "effect"), [(40, {"gain_slope": -40}), ((-20, -60), {"wander": 2e-9})])
def test_a_stopped_real_time_line_of_200_um_is_the_one_worked_out_at_once(frequency, effect, wall):
    effects = {"vibration": 0, **effect}
    live, instant = (
        SimulatedStepper("resonant", real_time=True, **effects),
        SimulatedStepper("resonant", **effects),
    )
    walk, times = Walk(STANDARD, frequency, 130), np.linspace(0, 3.2, 60)
    expected = instant.walk(walk, until=2.987)
    live.start(walk)
    seen = []
    for wall.now in times:
        if wall.now > 2.987 and not live.walks:
            stopped = live.finish(2.987)
        seen.append(live.true_position())
    np.testing.assert_allclose(seen, expected.position(times), atol=1e-13, rtol=0)
    np.testing.assert_allclose(stopped.position(times), seen, atol=1e-15, rtol=0)
    np.testing.assert_allclose(live.extent, instant.extent, atol=1e-13, rtol=0)
    assert live.angle == instant.angle and np.ptp(seen) > 200e-6


def test_a_reading_works_out_no_more_of_a_long_walk_than_has_passed_since_the_last(wall, monkeypatch):
    segments, segment = itertools.count(), motion.Segment
    monkeypatch.setattr(motion, "Segment", lambda *args: (next(segments), segment(*args))[1])
    stepper = SimulatedStepper("ideal", real_time=True, **BARE)
    stepper.start(Walk(STANDARD, 20, 1e6))
    for wall.now in np.linspace(0, 19.9, 500):
        assert stepper.read() == pytest.approx(1e-3 + SPEED * wall.now, abs=1e-13)
    stepper.finish()
    assert next(segments) == 400 / 8 + 1  # each segment once, and the last again when it is cut short


def play(driver, sensor, walk):
    for device in (sensor, driver):
        device.prepare(walk).wait(5)
    return driver.trigger(), sensor.trigger()


def test_a_trigger_uses_up_its_prepare_and_so_does_a_stop(RE):
    driver, sensor = simulated_rig()
    play(driver, sensor, Walk(STANDARD, 30))[1].wait(5)
    position, capture = driver.stepper.position, sensor.positions.get()
    RE.preprocessors.append(SupplementalData(baseline=[driver, sensor]))
    RE(bp.count([driver, sensor], 2))
    driver.prepare(Walk(STANDARD, 30))
    driver.stop()
    driver.trigger().wait(5)
    assert driver.stepper.position == position and sensor.positions.get() is capture


def test_a_count_leaves_a_walk_alone_and_a_stop_holds_it(RE):
    driver, sensor = simulated_rig("ideal", real_time=True, **BARE)
    walking, capturing = play(driver, sensor, Walk(STANDARD, 20, 390))
    RE(bp.count([driver, sensor]))
    assert not walking.done and not capturing.done and driver.angle.get() == 0
    driver.stop(success=True)
    sensor.stop(success=True)
    walking.wait(5)
    time.sleep(0.01)
    gone = (sensor.readback.get() - 1e-3) / 3e-7
    assert gone > 0 and np.exp(1j * gone) == pytest.approx(np.exp(1j * driver.angle.get()), abs=1e-5)


def test_a_real_time_capture_waits_for_its_last_sample():
    driver, sensor = simulated_rig("resonant", real_time=True)
    began = time.monotonic()
    play(driver, sensor, Walk(STANDARD, 40, linger=0.1))[1].wait(10)
    assert time.monotonic() - began > 0.125 == sensor.times.get()[-1]
