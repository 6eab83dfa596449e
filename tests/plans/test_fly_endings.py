"""What a fly scan leaves behind when a line, a capture or a detector's stop goes wrong."""

import numpy as np
import pytest
from homemade import before
from ophyd.sim import NullStatus
from rigs import ACTUATOR, Documents

from alpha_ilc_bluesky.core import AdaptiveILC
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
from alpha_ilc_bluesky.plans import fly_scan, prepare_flying
from alpha_ilc_bluesky.runs import from_documents

pytestmark = pytest.mark.filterwarnings("ignore::alpha_ilc_bluesky.core.LearningWarning")

START, STOP, SPEED = 2.51e-3, 2.52e-3, 30 * ACTUATOR.step_length


def stage(**options):
    return PiezoStepperMotor(*simulated_rig("ideal", **options), AdaptiveILC(ACTUATOR), name="x")


class Shutter:
    """A flyer that collects nothing, and whose stop may fail."""

    parent = None

    def __init__(self, name, jammed=False):
        self.name, self.jammed, self.open = name, jammed, False

    def kickoff(self):
        self.open = True
        return NullStatus()

    def complete(self):
        return NullStatus()

    def stop(self):
        if self.jammed:
            raise OSError("jammed")
        self.open = False


def test_a_prepared_scan_can_be_run_whole(RE):
    motor, documents = stage(), Documents()

    def plan():
        flying = yield from prepare_flying([], motor, START, STOP, SPEED, lines=3, snake=True)
        return (yield from flying.run())

    uid = RE(plan(), documents).plan_result
    run = from_documents(documents)
    assert run.uid == uid and [np.sign(line.velocity) for line in run.lines] == [1, -1, 1]
    assert motor.driver.stepper.position == pytest.approx(STOP, abs=1e-8)


def test_the_learner_keeps_nothing_of_a_line_that_was_not_stored(RE):
    motor, documents = stage(), Documents()

    def fail_in_the_second_line(name, document):
        if name == "event" and "ilc_block" in document["data"] and motor.learner.updates == 2:
            raise OSError("the disk is full")

    with pytest.raises(OSError, match="the disk is full"):
        RE(fly_scan([], motor, START, STOP, SPEED, lines=3, learn=True), [documents, fail_in_the_second_line])
    assert motor.learner.updates == 1
    np.testing.assert_array_equal(motor.learner.state, from_documents(documents).learner.state)


def test_a_line_that_someone_stops_fails_the_scan_and_is_not_stored(RE):
    motor, documents = stage(real_time=True), Documents()
    before(motor, "complete", lambda: motor.stop(success=True))
    with pytest.raises(RuntimeError, match="x was stopped before the end of its line"):
        RE(fly_scan([], motor, START, STOP, SPEED / 20), documents)
    assert not from_documents(documents).lines
    assert motor.driver.stepper.true_position() < (START + STOP) / 2


def test_a_detector_that_cannot_be_stopped_hides_neither_the_others_nor_the_first_error(RE, caplog):
    def lose_the_beam():
        raise OSError("no beam")

    motor, shutters = stage(), [Shutter("first", jammed=True), Shutter("second")]
    before(motor, "complete", lose_the_beam)
    with pytest.raises(OSError, match="no beam"):
        RE(fly_scan(shutters, motor, START, STOP, SPEED))
    assert [shutter.open for shutter in shutters] == [True, False]
    assert "Could not stop first" in caplog.text


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda positions: positions[:-1], "times, angles and positions"),
        (np.zeros_like, "every position is 0"),
    ],
)
def test_a_line_with_an_unusable_capture_is_stored_with_the_reason(RE, spoil, reason):
    motor, documents = stage(), Documents()
    deliver = motor.sensor.positions.put
    motor.sensor.positions.put = lambda positions: deliver(spoil(positions))
    RE(fly_scan([], motor, START, STOP, SPEED), documents)
    (line,) = from_documents(documents).lines
    assert reason in line.reason and not len(line.position)


def test_a_travel_that_misses_the_motors_limits_is_refused(RE):
    motor = stage()
    motor.limits = 2.6e-3, 2.7e-3
    with pytest.raises(ValueError, match="travel lies outside the motor's limits"):
        RE(fly_scan([], motor, 2.61e-3, 2.62e-3, SPEED, travel=(2.4e-3, 2.55e-3)))
    assert motor.driver.stepper.walks == 0
