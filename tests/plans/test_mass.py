"""Identification of stages that ring, and the tutorial's three calls on them."""

import homemade
import numpy as np
import pytest
from rigs import ACTUATOR, ripple

from alpha_ilc_bluesky.core import AdaptiveILC, standard_waveforms
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import commission, identify_actuator, learn_waveforms

QUIET = {"preset": "resonant", "vibration": 0, "hum": 0, "cyclic": 0}


@pytest.mark.parametrize(
    ("stage", "most"),
    [
        ({"preset": "mirror"}, 0.5e-9),
        ({"preset": "resonant", "sensor_scale": -1}, 2e-9),
        (QUIET | {"modes": [(250, 0.01, 1)]}, 0.5e-9),
        (QUIET | {"modes": [(1500, 0.03, 1)], "gain": 0.7}, 0.5e-9),
    ],
    ids=["mirror", "resonant", "250 Hz", "1500 Hz"],
)
def test_identify_make_a_learner_and_learn(RE, stage, most):
    driver, sensor = simulated_rig(**stage)
    stepper, walks = driver.stepper, []
    homemade.before(driver, "prepare", walks.append)
    found = RE(identify_actuator(driver, sensor, ACTUATOR)).plan_result
    response, model = found.actuator.response, stepper.model

    for hertz, damping, share in model.modes:
        nearest = min(response.modes, key=lambda mode: abs(mode.frequency - hertz))
        assert nearest.frequency == pytest.approx(hertz, rel=0.01)
        assert nearest.damping == pytest.approx(damping, rel=0.3 if share > 0.1 else 1)
    hertz = np.arange(100, 2000, 10)
    measured = found.h0 / (model.gain * 1e-8) * response(hertz) * np.exp(-2j * np.pi * hertz * found.delay)
    true = stepper.true_response(hertz)
    assert (np.abs(measured - true) < 3 * response.error(hertz) + 0.06 * np.abs(true)).all()
    assert np.median(response.error(hertz)) < 0.1

    learner = AdaptiveILC(found.actuator)
    schedule = [f for f in (20, 28, 40, -20, -28, -40) for _ in range(4)]
    RE(learn_waveforms(driver, sensor, schedule, learner, steps=2))
    for frequency in (24, 34, -24, -34):
        true = ripple(stepper, learner, frequency)
        assert true < most and 1 / 3 < learner.uncertainty(frequency) / true < 3
    standard = standard_waveforms(ACTUATOR)
    for walk in walks:
        walked, unlearned = (stepper.true_ripple(each, walk.frequency) for each in (walk.waveforms, standard))
        assert walked < 1.5 * unlearned


def test_a_noisy_sensor_is_given_the_time_to_show_the_resonances(RE):
    driver, sensor = simulated_rig("mirror", noise=1e-8)
    learner = RE(commission(driver, sensor, ACTUATOR, frequencies=[25, 35], iterations=4)).plan_result
    assert any(abs(mode.frequency - 988) < 10 for mode in learner.actuator.response.modes)
    assert max(ripple(driver.stepper, learner, f) for f in (30, -30)) < 2e-9


def test_a_coarse_encoder_is_identified(RE):
    found = RE(identify_actuator(*simulated_rig("ideal", noise=2e-8, quantum=2e-8), ACTUATOR)).plan_result
    assert not found.actuator.response.terms and abs(found.h0 - 1e-8) < 3 * found.h0_error < 1e-9


def test_commissioning_probes_as_far_as_its_fastest_speed_reaches(RE, capsys):
    driver, sensor = simulated_rig("mirror")
    learner = RE(commission(driver, sensor, ACTUATOR, frequencies=[4, 100], iterations=3)).plan_result
    assert learner.actuator.response.band > 4e3 and ripple(driver.stepper, learner, 100) < 5e-9
    assert capsys.readouterr().out.count("back and forth") == 1


def test_a_stage_without_mass_is_given_no_run_up(RE):
    actuator = RE(identify_actuator(*simulated_rig("harsh"), ACTUATOR)).plan_result.actuator
    assert (actuator.response.terms, actuator.run_up(40), actuator.settling_time) == ((), 0, 0)


@pytest.mark.parametrize("share", [0.1, 0.3])
def test_a_weak_narrow_mode_is_not_overlooked(RE, share):
    rig = simulated_rig(**QUIET, modes=[(200, 0.01, share)])
    modes = RE(identify_actuator(*rig, ACTUATOR)).plan_result.actuator.response.modes
    assert any(abs(mode.frequency - 200) < 4 for mode in modes)
