"""Parking, on a walker that is held by its preload."""

import numpy as np
import pytest
from bluesky import plan_stubs as bps
from hypothesis import given
from hypothesis import strategies as st
from resting import held_for, resting_motor
from rigs import ACTUATOR, LIMITS

from alpha_ilc_bluesky.core import Actuator, AlphaILC, DriveLimits, standard_waveforms
from alpha_ilc_bluesky.devices.park import route_to_rest, smooth_walk
from alpha_ilc_bluesky.plans import learn_waveforms, park, unpark

pytestmark = pytest.mark.filterwarnings("ignore::alpha_ilc_bluesky.core.LearningWarning")

RIGS = [
    (ACTUATOR, LIMITS, 0),
    (Actuator(1e-8, 3e-7, clamp_on=0, clamp_off=150), LIMITS, 0),  # it grips with no voltage
    (Actuator(6e-8, 1.3e-7, clamp_on=37, clamp_off=13), DriveLimits.four_phase((0, 48), 5e4), 0),
    (Actuator(6e-8, 1.3e-7, clamp_on=37, clamp_off=13), DriveLimits.four_phase((2, 48), 100), 2),
]


@pytest.mark.parametrize(("actuator", "limits", "rest"), RIGS)
@given(angle=st.floats(0, 6.28))
def test_a_shear_changes_only_while_the_other_group_alone_holds(actuator, limits, rest, angle):
    tables = standard_waveforms(actuator)
    walk = smooth_walk(route_to_rest(tables.at(angle), tables, limits), tables, angle, limits)
    limits.check_walk(walk)
    np.testing.assert_array_equal(walk.voltages(0), tables.at(angle))
    np.testing.assert_allclose(limits.to_terminals(walk.voltages(walk.duration)), rest, atol=1e-9)
    for group in (0, 1):
        changing = np.flatnonzero(np.diff(walk.volts[2 + group]))
        assert (walk.volts[group, changing] == actuator.clamp_off).all()
        assert (walk.volts[1 - group, changing] == actuator.clamp_on).all()
    assert walk.start == walk.end == angle


@pytest.mark.parametrize("position", [0.2e-6, 0.7e-6, 1.3e-6])
def test_parking_and_unparking_hardly_move_the_stage(RE, position):
    motor, stepper = resting_motor()
    motor.move(position)
    angle, seen = motor.driver.angle.get(), []
    motor.parked.subscribe(lambda value, **_: seen.append(value), run=False)
    RE(park(motor))
    assert motor.parked.get() and not motor.driver.outputs.get().any()
    assert abs(stepper.true_position() - position) < 0.1 * ACTUATOR.step_length
    RE(unpark(motor))
    assert abs(stepper.true_position() - position) < 0.1 * ACTUATOR.step_length
    assert not motor.parked.get() and motor.driver.angle.get() == angle and seen == [True, False]
    assert stepper.largest_jump < 1e-6
    RE(bps.mv(motor, position))
    assert stepper.true_position() == pytest.approx(position, abs=8e-9)


def test_a_parked_motor_refuses_to_walk_and_does_not_hold(RE):
    motor, stepper = resting_motor(stage_drift=1e-8)
    motor.hold.put(True)
    motor.parked.put(True)
    walks = stepper.walks
    motor.parked.put(True)
    with pytest.raises(RuntimeError, match="x is parked; unpark it first"):
        motor.move(1e-6)
    with pytest.raises(RuntimeError, match="x is parked; unpark it first"):
        RE(learn_waveforms(motor.driver, motor.sensor, [30], AlphaILC(ACTUATOR)))
    assert stepper.walks == walks and motor.hold.get()
    motor.parked.put(False)
    assert np.ptp(held_for(motor, 3)[-300:]) < 1e-8 and motor.hold.get()
    motor.hold.put(False)


def test_stopping_the_motor_does_not_leave_it_half_parked():
    motor, _ = resting_motor()
    motor.parked.subscribe(lambda **_: motor.stop(), run=False)  # called once parking has begun
    motor.parked.set(True).wait(20)
    assert motor.parked.get() and not motor.driver.outputs.get().any()


def test_a_motor_can_be_parked_with_a_dead_sensor():
    motor, stepper = resting_motor()
    stepper.fail("nan")
    motor.parked.put(True)
    assert not motor.driver.outputs.get().any()


def test_a_parking_that_fails_half_way_can_be_undone():
    motor, stepper = resting_motor()
    motor.driver.inject("error")
    with pytest.raises(Exception, match="simulated amplifier fault"):
        motor.parked.put(True)
    assert motor.parked.get() and motor.driver.outputs.get().any()
    motor.parked.put(False)
    assert stepper.largest_jump < 1e-6 and abs(stepper.true_position()) < 0.1 * ACTUATOR.step_length
    motor.move(1e-6)


def test_a_driver_that_plays_only_tables_cannot_park(RE):
    motor, stepper = resting_motor(plays_samples=False, makes_pulses=False)
    walks = stepper.walks
    with pytest.raises(ValueError, match="x cannot be parked, as piezo_driver plays only tables"):
        RE(park(motor))
    assert stepper.walks == walks and not motor.parked.get()
