"""The signals by which a site watches a motor in service."""

import math
import time
from dataclasses import replace

import pytest
from bluesky import SupplementalData
from bluesky import preprocessors as bpp
from rigs import ACTUATOR, Documents

from alpha_ilc_bluesky.catalog import load_run
from alpha_ilc_bluesky.core import AlphaILC
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
from alpha_ilc_bluesky.plans import fly_scan, learn_waveforms

pytestmark = pytest.mark.filterwarnings("ignore::alpha_ilc_bluesky.core.LearningWarning")


@pytest.fixture
def motor():
    return PiezoStepperMotor(*simulated_rig(position=0), AlphaILC(ACTUATOR), name="x")


def test_a_monitor_gets_each_lines_error_and_a_baseline_all_four(RE, motor):
    RE.preprocessors.append(SupplementalData(baseline=[motor.health]))
    plan = fly_scan([], motor, 0, 6e-6, 5e-5, lines=2, snake=True)
    RE(bpp.monitor_during_wrapper(plan, [motor.health.line_error]), documents := Documents())
    lines = load_run(documents).lines
    errors = documents.column("x_health_line_error", "x_health_line_error_monitor")
    assert errors[-2:] == pytest.approx([line.position_error for line in lines], abs=1e-12)
    before, after = documents.events("baseline")
    assert len(before) == 4 and all(map(math.isnan, before.values()))
    assert after["x_health_line_ripple"] == pytest.approx(lines[-1].ripple, abs=1e-12)
    assert not [key for key in motor.read() | motor.read_configuration() if "health" in key]


def test_the_gain_and_the_age_are_those_of_the_learners_last_verification(motor):
    motor.learner.service = replace(motor.learner.service, verified=time.time() - 7200, gain=0.97)
    assert motor.health.gain.get() == 0.97
    assert motor.health.time_since_verification.get() == pytest.approx(7200, abs=100)
    motor.learner = AlphaILC(ACTUATOR)
    assert math.isnan(motor.health.gain.get()) and math.isnan(motor.health.time_since_verification.get())


def test_a_motor_says_once_that_it_flies_on_unlearned_tables(RE, motor, caplog):
    motor.move(1e-6)
    assert "unlearned" not in caplog.text
    RE(fly_scan([], motor, 0, 6e-6, 5e-5, lines=2))
    assert caplog.text.count("x flies on unlearned tables") == 1
    motor.learner = learner = AlphaILC(ACTUATOR)
    RE(learn_waveforms(motor.driver, motor.sensor, [26], learner))
    RE(fly_scan([], motor, 0, 6e-6, 5e-5))
    assert caplog.text.count("unlearned") == 1
