import numpy as np
import pytest
from rigs import ACTUATOR, Documents, ripple

from alpha_ilc_bluesky.core import AdaptiveILC, AlphaILC, DriveLimits, TravelError
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import identify_actuator, learn_waveforms, verify_waveforms


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("gain", "delay", "sign", "frequency"),
    [(1, 0, 1, 20), (0.6, 1e-3, 1, 20), (1.7, 3e-4, -1, 20), (1, 1e-3, 1, -30)],
)
def test_identification(RE, seed, gain, delay, sign, frequency):
    documents, (driver, sensor) = (
        Documents(),
        simulated_rig("ideal", seed=seed, gain=gain, delay=delay, sensor_scale=sign),
    )
    found = RE(identify_actuator(driver, sensor, ACTUATOR, frequency=frequency), documents).plan_result
    assert abs(found.h0 / (gain * 1e-8) - 1) < 0.02 and abs(found.h0 - gain * 1e-8) < 5 * found.h0_error
    assert abs(found.delay - delay) < 20e-6 and found.sign == sign
    assert found.noise == pytest.approx(1e-9, rel=0.15, abs=0)
    assert documents.events("summary")[0]["ilc_h0"] == found.h0
    assert (driver.stepper.walks, driver.stepper.largest_jump) == (6, pytest.approx(0, abs=1e-9))


@pytest.mark.parametrize("law", [AlphaILC, AdaptiveILC])
@pytest.mark.parametrize("frequency", [30, -30, (25, 35)])
def test_the_delayed_reversed_rig_converges_once_identified(RE, law, frequency):
    driver, sensor = simulated_rig("ideal", delay=1e-3, gain=0.8, sensor_scale=-1)
    learner = law(RE(identify_actuator(driver, sensor, {"h0": 1e-8, "slope": 3e-7})).plan_result.actuator)
    RE(learn_waveforms(driver, sensor, [frequency] * 16, learner))
    assert ripple(driver.stepper, learner, frequency) < 0.6e-9
    assert driver.stepper.largest_jump < 1e-6  # although the new h0 moves the tables' values at angle 0


@pytest.mark.parametrize(
    ("rig", "error", "message"),
    [
        ({"sensor_scale": 1e6}, TravelError, "µm"),
        ({"noise": 1e-7}, ValueError, "noise is too high"),
        ({"drive_limits": DriveLimits((-50, 50), (0, 150), 1e6)}, ValueError, "shear1 reaches"),
    ],
)
def test_identification_refuses_to_guess(RE, rig, error, message):
    with pytest.raises(error, match=message):
        RE(identify_actuator(*simulated_rig("ideal", **rig), ACTUATOR))


def test_verification_agrees_with_the_simulators_truth_and_teaches_nothing(RE):
    documents, learner, (driver, sensor) = Documents(), AlphaILC(ACTUATOR), simulated_rig("harsh")
    RE(learn_waveforms(driver, sensor, [30] * 10, learner))
    before = learner.to_dict()
    report = RE(verify_waveforms(driver, sensor, [30, -30], learner), documents).plan_result
    assert learner.to_dict() == before
    assert [(r.frequency, r.learned) for r in report.ripples] == [
        (30, False),
        (30, True),
        (-30, False),
        (-30, True),
    ]
    for measured in report.ripples:
        truth = ripple(
            driver.stepper, learner if measured.learned else AlphaILC(ACTUATOR), measured.frequency
        )
        assert measured.repeating == pytest.approx(truth, rel=0.1, abs=0)
        assert measured.not_repeating == pytest.approx(1e-9, rel=0.25, abs=0)
    assert documents.column("ilc_ripple", "summary").tolist() == [r.ripple for r in report.ripples]
    assert len(documents.events()) == documents.last("start")["num_points"] == 16


def test_velocity_ripple_and_step_length_of_a_plain_gain_error(RE):
    rig = simulated_rig("ideal", ripple=0, gain=1.1)
    standard = RE(verify_waveforms(*rig, [30], AlphaILC(ACTUATOR))).plan_result.ripples[0]
    assert standard.velocity_ripple == pytest.approx(0.1, rel=0.02)
    assert standard.step_length / ACTUATOR.step_length == pytest.approx(1.1, rel=1e-3)


def test_a_fresh_learner_shows_what_repeats_in_angle(RE):
    documents, rig = Documents(), simulated_rig("ideal", wander=5e-9)
    ripples = RE(
        verify_waveforms(*rig, [20, 25, 30, 40], AlphaILC(ACTUATOR), repeats=6), documents
    ).plan_result.ripples
    errors = documents.column("ilc_error")
    assert np.std(errors - errors.mean(axis=0)) < 0.15 * np.std(errors)
    assert np.mean([r.not_repeating for r in ripples]) == pytest.approx(5e-9, rel=0.2, abs=0)
