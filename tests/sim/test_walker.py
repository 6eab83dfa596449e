"""The first-principles walker, against closed forms and against what is published of real stacks."""

import math
from dataclasses import replace

import numpy as np
import pytest

from alpha_ilc_bluesky.core import Actuator, SampledWalk, Walk, standard_waveforms
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.sim import PRESETS, SimulatedStepper
from alpha_ilc_bluesky.values import MAX_SAMPLES

ACTUATOR = Actuator(h0=1e-8, slope=3e-7)
STANDARD = standard_waveforms(ACTUATOR)
IMPERFECTIONS = "loop_width", "loop_bend", "creep_per_decade", "gain_spread", "tilt", "height_offset"
PERFECT = dict.fromkeys((*IMPERFECTIONS, "waviness", "roughness", "load", "stage_drift", "position"), 0.0)


def walker(*kept, seed=0, **effects):
    """A massless walker with only the named imperfections."""
    left_out = {name: value for name, value in PERFECT.items() if name not in kept}
    return SimulatedStepper("walker", seed, mass=None, **(left_out | effects))


def shear_alone(times, volts):
    """Group 1 holds the mover, and its shear plays these voltages."""
    zeros = np.zeros(len(times))
    return SampledWalk(STANDARD, times=times, angles=zeros, volts=[zeros + 150, zeros, volts, zeros])


def loop(stepper, swing):
    """Return the rising and the falling branch of a settled loop at 1 Hz, at the same rising voltages."""
    motion = stepper.walk(shear_alone(np.arange(7) / 2, swing / 2 * (-1.0) ** np.arange(1, 8)))
    times = np.linspace(0, 0.5, 101)
    return motion.position(2 + times), motion.position(3 - times)


def test_a_perfect_walker_walks_straight():
    stepper = walker()
    motion = stepper.walk(Walk(STANDARD, -30, 3))
    np.testing.assert_allclose(motion.positions, 3e-7 * motion.angles, atol=1e-13, rtol=0)
    assert stepper.true_ripple(STANDARD, 30) < 1e-13


@pytest.mark.parametrize("width", [0.05, 0.14, 0.3])
def test_a_loop_is_as_wide_as_it_is_told_to_be(width):
    rising, falling = loop(walker(loop_width=width), 160)
    assert np.ptp(rising) == pytest.approx(160 * 1e-8, rel=1e-6)
    assert (falling - rising)[50] / np.ptp(rising) == pytest.approx(width, rel=1e-6)


def test_the_default_element_is_like_a_measured_stack():
    """A PICMA stack at 1 Hz, from github.com/yan9a/DiscreteBacklashOperator."""
    kept = "loop_width", "loop_bend", "creep_per_decade"
    rising, falling = loop(walker(*kept), 160)
    assert 0.13 < (falling - rising).max() / np.ptp(rising) < 0.16
    for share, gain in (0.15, 0.72), (0.36, 0.81), (0.59, 0.89), (0.81, 0.95):
        small = loop(walker(*kept), 160 * share)[0]
        assert np.ptp(small) / share / np.ptp(rising) == pytest.approx(gain, abs=0.04)


def test_it_creeps_at_rest_by_a_fixed_share_of_the_move_in_each_decade():
    stepper = walker("creep_per_decade", pause=0)
    motion = stepper.walk(shear_alone([0, 1e-5], [0, 100]))
    later = motion.position([0.03, 0.3, 3.0])
    np.testing.assert_allclose(np.diff(later), 0.01 * 1e-6, rtol=0.04)
    stepper.rest(3.0 - 1e-5)
    assert stepper.true_position() == pytest.approx(later[-1], abs=1e-13)
    assert stepper.walk(shear_alone([0, 1], [100, 100])).positions[0] == pytest.approx(later[-1], abs=1e-13)


@pytest.mark.parametrize("preset", ["walker", "ideal"])
def test_a_stage_drifts_at_rest_and_the_sensor_sees_it(preset):
    stepper = SimulatedStepper(preset, stage_drift=-1e-8, noise=0, pause=0, position=0)
    stepper.rest(60)
    assert stepper.read() == pytest.approx(-6e-7, abs=1e-10)


def test_a_load_costs_the_stretch_of_a_contact_at_each_handover():
    """The landing contact takes up the load F from rest, so it stretches by about F / stiffness."""
    stretch = 0.1 * 0.25 * 0.3e-6
    for frequency in (30, -30):
        motion = walker("load").walk(Walk(STANDARD, frequency, 11))
        lost = np.diff((3e-7 * motion.angles - motion.positions)[1024::1024])
        assert np.ptp(lost) < 1e-12 and 2 * stretch < lost[0] < 4 * stretch


def test_two_gripping_groups_that_pull_apart_slip_and_hold_no_more_than_friction_allows():
    """Equal grips share a small move. Once they slip, letting one go gives back only its elastic stretch."""
    times, zeros = np.arange(4.0), np.zeros(4)
    volts = [zeros + 150, [150, 150, 150, 0], [0, 2, 100, 100], zeros]
    motion = walker(load=0.05).walk(SampledWalk(STANDARD, times=times, angles=zeros, volts=volts))
    small, slipped, released = motion.position([1.0, 2.0, 3.0])
    assert small == pytest.approx(1e-8, rel=1e-3)
    assert abs(released - slipped) < 0.25 * 0.3e-6


@pytest.mark.parametrize("seed", range(4))
def test_the_ripple_comes_from_the_elements_and_a_turn_loses_travel(seed):
    stepper = SimulatedStepper("walker", seed, mass=None)
    assert 10e-9 < stepper.true_ripple(STANDARD, 30) < 110e-9
    stepper.walk(Walk(STANDARD, 30, 3))
    back = stepper.walk(Walk(STANDARD, -30, 3))
    first, _, third = -np.diff(back.positions[::1024])
    assert 80e-9 < third - first < 250e-9


@pytest.mark.parametrize("frequency", [2, -30])
def test_true_ripple_is_what_a_long_walk_settles_to(frequency):
    stepper = SimulatedStepper("walker", 1, roughness=0, waviness=0, stage_drift=0)
    expected, steps = stepper.true_ripple(STANDARD, frequency), 20 * abs(frequency)
    motion = stepper.walk(Walk(STANDARD, frequency, steps))
    times = np.linspace(steps - 1, steps, 1025) / abs(frequency)
    assert np.std(motion.position(times) - 3e-7 * motion.walk.angle(times)) == pytest.approx(
        expected, rel=0.01
    )


@pytest.mark.parametrize("preset", ["walker", "harsh", "mirror"])
@pytest.mark.parametrize("frequency", [20, -20])
def test_the_samples_of_a_walk_move_the_stage_as_its_tables_do(preset, frequency):
    walk, times = Walk(STANDARD, frequency, 2), np.linspace(0, 0.1, 5001)
    sampled = SampledWalk(STANDARD, times=times, angles=walk.angle(times), volts=walk.voltages(times))
    tables, samples = (SimulatedStepper(preset).walk(each).position(times) for each in (walk, sampled))
    assert np.abs(tables - samples).max() < 0.5e-9


def test_realigning_changes_the_ripple_but_not_a_walk_that_is_over():
    stepper = SimulatedStepper("walker", real_time=True)
    motion, before = stepper.walk(Walk(STANDARD, 30, 20)), stepper.true_ripple(STANDARD, 30)
    early = motion.position(0.01)
    motion.position(0.6)
    stepper.realign()
    assert motion.position(0.01) == early and abs(stepper.true_ripple(STANDARD, 30) - before) > 1e-10


def test_any_presets_mass_can_be_taken():
    hertz = [50, 800, 3000]
    np.testing.assert_array_equal(
        SimulatedStepper("walker", mass="mirror").true_response(hertz),
        SimulatedStepper("mirror").true_response(hertz),
    )
    assert SimulatedStepper("walker", mass=None).true_response(450) == 1
    assert PRESETS["walker"].modes


@pytest.mark.parametrize(
    ("preset", "effects", "message"),
    [
        ("paper", {"tilt": 0.1}, "only the preset 'walker'"),
        ("walker", {"hysteresis": 0.1}, "loop_width"),
        ("walker", {"load": -1}, "would slide"),
        ("walker", {"loop_width": 0.6}, "from 0 to 0.3"),
        ("walker", {"mass": "brick"}, "no preset 'brick'"),
    ],
)
def test_an_effect_that_cannot_apply_is_refused(preset, effects, message):
    with pytest.raises(ValueError, match=message):
        SimulatedStepper(preset, **effects)


def test_pulses_stop_with_the_walk():
    driver, _ = simulated_rig("walker")
    heard = []
    driver.pulse_listeners.append(lambda motion, times: heard.append(list(times)))
    walk = Walk(STANDARD, 10, 2, pulses=[0.02, 0.08, 0.16], pulse_width=0.01)
    driver.inject("error", after=1)  # the second walk stops half way
    for _ in range(2):
        driver.prepare(walk).wait(5)
        driver.trigger().exception(5)
    assert heard == [[0.02, 0.08, 0.16], [0.02, 0.08]]


def test_a_simpler_driver_refuses_what_it_cannot_play():
    driver, _ = simulated_rig(plays_samples=False, makes_pulses=False)
    with pytest.raises(ValueError, match="only tables"):
        driver.prepare(shear_alone([0, 1], [0, 1]))
    with pytest.raises(ValueError, match="no pulses"):
        driver.prepare(replace(Walk(STANDARD, 10), pulses=[0.01], pulse_width=0.001))
    assert driver.stepper.outputs is None


def test_a_long_capture_is_averaged_down():
    driver, sensor = simulated_rig("ideal", ripple=0, position=0)
    for device in (sensor, driver):
        device.prepare(Walk(STANDARD, 1 / 80)).wait(5)
    sensor.trigger(), driver.trigger().wait(60)
    times, positions = sensor.times.get(), sensor.positions.get()
    error = positions - 3e-7 * math.tau * times / 80
    assert len(times) == MAX_SAMPLES and abs(error.mean()) < 1e-11
    assert error.std() == pytest.approx(1e-9 / math.sqrt(4), rel=0.02)
