"""Lines on a stage with four resonances, judged by its true motion."""

import numpy as np
import pytest
from bluesky import RunEngine
from bluesky.utils import DuringTask
from rigs import ACTUATOR

from alpha_ilc_bluesky.core import AdaptiveILC, load_learner
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
from alpha_ilc_bluesky.plans import commission, fly_scan

START, SPEED = 2.5e-3, 60e-6


@pytest.fixture(scope="module")
def commissioned():
    RE = RunEngine(call_returns_result=True, context_managers=[], during_task=DuringTask())
    return RE(commission(*simulated_rig("mirror"), ACTUATOR)).plan_result


def fly(RE, learner, length, *, gain=1.0, drift=0.0, **options):
    """Return each line's true ripple about a straight line, and its true speed error."""
    driver, sensor = simulated_rig("mirror", gain=gain)
    motions, rows, wire = [], [], driver.on_motion
    driver.on_motion = lambda motion: (motions.append(motion), wire(motion))

    def judge(name, document):
        if "ilc_window_end" in (line := document["data"]):
            times = np.arange(line["ilc_window_start"], line["ilc_window_end"], 7.3e-5)
            positions = motions[-1].position(times)
            speed, start = np.polyfit(times, positions, 1)
            rows.append((np.std(positions - start - speed * times), abs(speed / line["ilc_velocity"] - 1)))
            driver.stepper.adjust(gain=driver.stepper.model.gain + drift)

    motor = PiezoStepperMotor(driver, sensor, load_learner(learner.to_dict()), name="x")
    RE(fly_scan([], motor, START, START + length, SPEED, snake=True, **options), {"event": judge})
    assert len(rows) == options["lines"]
    return np.transpose(rows)


@pytest.mark.parametrize("length", [20e-6, 200e-6])
def test_lines_at_an_untrained_speed_are_straight(RE, commissioned, length):
    ripple, speed_error = fly(RE, commissioned, length, lines=2)
    # With no run-up, the first line shows that the shears' state was unknown.
    assert ripple[0] < 1.5e-9 and ripple[1] < 0.5e-9 and speed_error.max() < 1e-3


def test_standard_tables_are_not(RE, commissioned):
    ripple, _ = fly(RE, AdaptiveILC(commissioned.actuator), 20e-6, lines=2)
    assert ripple.min() > 50e-9


def test_a_fifth_less_gain_is_made_up_by_the_fifth_line(RE, commissioned):
    ripple, speed_error = fly(RE, commissioned, 20e-6, gain=0.8, lines=6, learn=True)
    assert ripple[0] > 8e-9 and speed_error[0] == pytest.approx(0.2, abs=0.01)
    assert ripple[4:].max() < 1e-9 and speed_error[4:].max() < 1e-3


def test_a_drifting_gain_is_followed(RE, commissioned):
    ripple, _ = fly(RE, commissioned, 20e-6, drift=-0.01, lines=8, learn=True)
    assert ripple.max() < 2e-9
