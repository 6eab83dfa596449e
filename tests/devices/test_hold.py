"""``motor.hold``, judged by the simulated stage's true position."""

import threading
import time
from dataclasses import replace

import numpy as np
import pytest
from bluesky import plan_stubs as bps
from resting import held_for, resting_motor
from rigs import ACTUATOR, Documents

from alpha_ilc_bluesky.core import AlphaILC
from alpha_ilc_bluesky.devices.hold import Regulator
from alpha_ilc_bluesky.plans import fly_scan, learn_waveforms

pytestmark = pytest.mark.filterwarnings("ignore::alpha_ilc_bluesky.core.LearningWarning")


@pytest.fixture
def holding():
    motors = []

    def make(*args, **options):
        motor, stepper = resting_motor(*args, **options)
        motors.append(motor)
        motor.hold.put(True)
        return motor, stepper

    yield make
    for motor in motors:
        motor.hold.put(False)


@pytest.mark.parametrize(("seed", "drift"), [(0, 1e-8), (1, -1e-8)])
def test_a_stage_that_drifts_stays_within_10_nm_until_hold_is_turned_off(holding, seed, drift):
    motor, stepper = holding(seed, stage_drift=drift)
    assert np.abs(held_for(motor, 4)).max() < 1e-8
    assert motor.hold.get() and not motor.moving and motor.setpoint.get() == 0
    motor.hold.put(False)
    walks = stepper.walks
    time.sleep(0.05)
    stepper.rest(3)
    time.sleep(0.05)
    assert stepper.walks == walks and abs(stepper.true_position()) > 2e-8


@pytest.mark.parametrize("effects", [{"noise": 4e-9}, {"vibration": 1.6e-8}], ids=str)
def test_it_does_not_hunt_on_noise_or_vibration(holding, effects):
    motor, stepper = holding(stage_drift=0, creep_per_decade=0, **effects)
    held_for(motor, 1.5)
    walks = stepper.walks
    held_for(motor, 4)
    assert stepper.walks <= walks + 1 and motor.hold.get()


def test_it_yields_to_moves_lines_and_trials_and_holds_where_they_end(RE, holding):
    motor, stepper = holding(stage_drift=1e-8)
    RE(bps.mv(motor, 2e-6))
    assert np.abs(held_for(motor, 2) - 2e-6).max() < 1e-8
    RE(fly_scan([], motor, 0, 4e-6, 2e-5), documents := Documents())
    assert documents.last("stop")["exit_status"] == "success"
    assert np.abs(held_for(motor, 2) - 4e-6).max() < 1e-8
    RE(learn_waveforms(motor.driver, motor.sensor, [30], AlphaILC(ACTUATOR)))
    left = stepper.true_position()
    assert abs(left - 4e-6) > 1e-6
    positions = held_for(motor, 3)
    assert abs(positions[-1] - left) < 5e-8 and np.ptp(positions[len(positions) // 3 :]) < 1e-8
    assert motor.hold.get()


@pytest.mark.parametrize(
    ("fault", "size", "reason"),
    [("jump", 1.58e-7, "too far for drift"), ("jump", 2e-5, "sensor"), ("nan", None, "nan")],
)
def test_it_does_not_follow_a_faulty_sensor_and_says_so(holding, caplog, fault, size, reason):
    motor, stepper = holding(stage_drift=0)
    held_for(motor, 1)
    stepper.fail(fault, size=size)
    assert np.abs(held_for(motor, 10)).max(initial=0) < 1e-8
    assert not motor.hold.get() and reason in motor.hold_fault.get()
    assert f"x has stopped holding its position: {motor.hold_fault.get()}" in caplog.text


def test_a_reading_that_is_frozen_off_the_target_moves_the_stage_little(holding):
    motor, stepper = resting_motor(stage_drift=1e-8)
    stepper.rest(1.5)
    stepper.fail("freeze")
    motor.hold.put(True)
    assert np.ptp(held_for(motor, 20)) < 1.5e-7
    assert "frozen sensor" in motor.hold_fault.get()


def test_it_stops_after_its_range_and_starts_afresh_when_turned_on_again(holding):
    motor, _ = holding(stage_drift=1e-8, motor={"egu": "nm"})
    assert motor.hold_range.get() == 2000
    motor.hold_range.put(30)
    held_for(motor, 20)
    assert "hold_range of 30 nm" in motor.hold_fault.get()
    motor.hold.put(True)
    assert np.abs(held_for(motor, 1)).max() < 1e-8 and not motor.hold_fault.get()


def test_it_does_not_walk_to_a_target_outside_the_limits(holding):
    motor, stepper = resting_motor(stage_drift=1e-8)
    motor.limits, walks = (1e-9, 1e-5), stepper.walks
    motor.hold.put(True)
    held_for(motor, 10)
    assert "outside its limits" in motor.hold_fault.get() and stepper.walks == walks


def test_it_is_off_at_first_takes_only_a_truth_value_and_ends_with_the_motor():
    motor, _ = resting_motor()
    assert motor.hold.get() is False
    with pytest.raises(ValueError, match="x_hold cannot be 'off'; give True or False"):
        motor.hold.put("off")
    motor.hold.set(True).wait(5)
    threads = [thread for thread in threading.enumerate() if thread.name == "x_hold"]
    motor.destroy()
    for thread in threads:
        thread.join(20)
    assert threads and not any(thread.is_alive() for thread in threads)


def test_a_drift_that_a_slow_driver_can_only_follow_is_followed():
    regulator = Regulator(target=0.0, setpoint=0.0, walks=0, checked=0.0)
    for second, reading in enumerate(np.random.default_rng(0).normal(1.2e-8, 1e-9, 30)):
        assert regulator.correction(reading, 2e-10, second, tolerance=5e-9, jump=5e-8) == -reading


def test_it_gives_up_at_an_end_stop(holding):
    motor, stepper = holding(stage_drift=0)
    held_for(motor, 0.5)
    stepper.model = replace(stepper.model, end_stops=(-1, stepper.true_position() - 2e-8))
    motor.hold_range.put(2e-7)
    held_for(motor, 20)
    assert not motor.hold.get() and "end stop" in motor.hold_fault.get()


def test_an_encoder_too_coarse_for_the_tolerance_is_not_chased_for_ever():
    regulator = Regulator(target=0.0, setpoint=0.0, walks=0, checked=0.0)
    with pytest.raises(RuntimeError, match="raise the tolerance"):
        for count in range(9):
            regulator.correction((-1) ** count * 1e-8, 0.0, count / 5, tolerance=5e-9, jump=5e-8)
