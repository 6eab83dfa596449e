"""What a lab does with a new rig, for each kind of board."""

import pytest
from bluesky import plan_stubs as bps
from rigs import ACTUATOR, Documents, ripple

from alpha_ilc_bluesky.callbacks import LiveTrials
from alpha_ilc_bluesky.catalog import load_run
from alpha_ilc_bluesky.core import standard_waveforms
from alpha_ilc_bluesky.devices import PiezoStepperMotor
from alpha_ilc_bluesky.plans import check_devices, commission, fly_scan

TRAVEL = (-38e-6, 38e-6)  # within the 16 bits of an analogue sensor
LINE = (-10e-6, 10e-6)
SPEED = 33 * ACTUATOR.step_length


def check_commission_move_and_fly(RE, driver, sensor, judge, true_position):
    """Hold each stage of the job against the truth, and return the motor.

    ``judge`` is a stepper like the one behind the board, with no vibration.
    """
    RE(check_devices(driver, sensor, ACTUATOR, move=True, timeout=30))

    plan = commission(driver, sensor, ACTUATOR, frequencies=[22, 35], travel=TRAVEL, timeout=30)
    learner = RE(plan, LiveTrials()).plan_result  # the table is shown if the test fails
    judge.position = true_position()  # a walker's ripple changes along its travel
    for untrained in (24, 33, -24, -33):
        assert judge.true_ripple(standard_waveforms(ACTUATOR), untrained) > 15e-9
        assert (left := ripple(judge, learner, untrained)) < 1e-9, f"{left:.3g} m at {untrained} Hz"

    motor = PiezoStepperMotor(driver, sensor, learner, name="x", limits=TRAVEL, timeout=30)
    RE(bps.mv(motor, -7.3e-6))
    assert true_position() == pytest.approx(-7.3e-6, abs=8e-9)

    RE(fly_scan([], motor, *LINE, SPEED, lines=6, snake=True), documents := Documents())
    lines = load_run(documents).lines
    assert max(line.position_error for line in lines) < 5e-8
    for line, way in zip(lines[-2:], (1, -1), strict=True):
        assert line.ripple < 6e-9 and line.position_error < 2.5e-8  # with the sensor's own errors
        assert line.speed == pytest.approx(way * SPEED, rel=1e-3)
    assert true_position() == pytest.approx(LINE[0], abs=8e-9)
    return motor
