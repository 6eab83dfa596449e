"""The comparison of a verification with the commissioning's."""

import json
from dataclasses import replace

import pytest
from rigs import ACTUATOR

from alpha_ilc_bluesky.core import Ripple
from alpha_ilc_bluesky.core.measure import ServiceRecord, assess

STEP = ACTUATOR.step_length


def measured(straight=1.5, unrepeated=1.0, gain=1.0, response=0.2, frequency=30.0, position=0.0):
    """Return the standard tables' result, with 20 nm of ripple, and the learned ones'."""
    learned = Ripple(
        frequency,
        True,
        50e-9,
        50e-9,
        unrepeated * 1e-9,
        0.01,
        gain * STEP,
        straight * 1e-9,
        response,
        450,
        position,
    )
    return [replace(learned, learned=False, straight_ripple=20e-9), learned]


RECORD = ServiceRecord().after(measured(gain=1.008), ACTUATOR, 100.0, commissioning=True)


@pytest.mark.parametrize(
    ("now", "cause"),
    [
        ({"gain": 1.015, "straight": 2.9, "response": 0.99}, ""),
        ({"gain": 0.995}, "step length"),  # against the commissioning's, not the wanted one
        ({"gain": 0.95, "straight": 4.0}, "step length"),  # which explains that much ripple
        ({"gain": 0.99, "straight": 9.0}, "ripple"),
        ({"gain": 1.008, "straight": 3.1}, "ripple"),
        ({"gain": 1.008, "straight": 5.0, "unrepeated": 4.5}, "vibration"),
        ({"gain": 0.9, "straight": 30.0, "response": 1.1}, "resonance"),
    ],
)
def test_the_cause_is_the_one_that_explains_the_rest(now, cause):
    health = assess(measured(**now), ACTUATOR, RECORD)
    assert (health.cause, health.passed) == (cause, not cause)
    assert health.gain == pytest.approx(now["gain"] / 1.008) and health.ripple_limit == 2 * (1.5 * 1e-9)
    assert str(health).startswith(f"FAIL: {cause}." if cause else "PASS.")


def test_limits_can_be_given_and_the_worst_direction_counts():
    ripples = measured(gain=1.008) + measured(gain=0.97, straight=8.0, frequency=-30.0)
    assert assess(ripples, ACTUATOR, RECORD, max_ripple=9e-9).cause == "step length"
    assert assess(ripples, ACTUATOR, RECORD, max_ripple=9e-9, max_step_error=0.04).passed
    assert "80 µm from where" in assess(measured(9.0, position=80e-6), ACTUATOR, RECORD).summary


def test_only_a_pass_stands_in_for_a_missing_commissioning():
    failed = ServiceRecord().after(measured(gain=0.97), ACTUATOR, 1.0)
    assert (failed.commissioned, failed.verified, failed.gain) == (None, 1.0, pytest.approx(0.97))
    passed = failed.after(measured(), ACTUATOR, 2.0)
    assert passed.commissioned == passed.after(measured(), ACTUATOR, 3.0).commissioned == 2.0


def test_a_record_of_an_older_run_survives_json():
    old = ServiceRecord().after([Ripple(30, True, 2e-9, 1e-9, 1.7e-9, 0.01, STEP)], ACTUATOR, 1.0)
    back = ServiceRecord.from_dict(json.loads(json.dumps(old.to_dict(), allow_nan=False)))
    assert back.to_dict() == old.to_dict() and back.nearest(40).straight_ripple == 2e-9
