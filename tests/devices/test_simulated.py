"""A trigger uses up its prepare."""

import bluesky.plans as bp
import pytest
from bluesky import SupplementalData
from rigs import ACTUATOR

from alpha_ilc_bluesky.core import AlphaILC, Walk, standard_waveforms
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig

WALK = Walk(standard_waveforms(ACTUATOR), 30)


def test_a_second_trigger_neither_walks_nor_captures():
    driver, sensor = devices = simulated_rig()
    for device in devices:
        device.prepare(WALK).wait(5)
    captures = []
    sensor.positions.subscribe(lambda **_: captures.append(1), run=False)
    for device in 2 * devices:
        device.trigger().wait(5)
    assert driver.stepper.walks == len(captures) == 1


@pytest.mark.parametrize("cancel", ["stop", "unstage", "refusal"])
def test_a_walk_that_was_called_off_is_not_played_later(cancel):
    driver, _ = simulated_rig()
    driver.prepare(WALK)
    if cancel == "refusal":
        with pytest.raises(ValueError, match="slews"):
            driver.prepare(Walk(WALK.waveforms, 1e5))
    else:
        getattr(driver, cancel)()
    driver.trigger().wait(5)
    assert driver.stepper.walks == 0


def test_a_baseline_and_a_count_move_nothing_after_a_move(RE):
    driver, sensor = simulated_rig()
    motor = PiezoStepperMotor(driver, sensor, AlphaILC(ACTUATOR), name="x")
    motor.move(2.503e-3)
    walks = driver.stepper.walks
    RE.preprocessors.append(SupplementalData(baseline=[driver, sensor, motor]))
    assert RE(bp.count([driver, sensor, motor], 2)).exit_status == "success"
    assert driver.stepper.walks == walks
