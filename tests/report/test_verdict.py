import re
from dataclasses import replace

import numpy as np
import pytest
from rigs import ACTUATOR

from alpha_ilc_bluesky.callbacks import LiveTrials
from alpha_ilc_bluesky.core import AdaptiveILC, AlphaILC, DriveLimits, Response, Weights, standard_waveforms
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
from alpha_ilc_bluesky.plans import (
    commission,
    fly_scan,
    identify_actuator,
    learn_waveforms,
    verify_stage,
    verify_waveforms,
)
from alpha_ilc_bluesky.report import judge
from alpha_ilc_bluesky.runs import before_and_after

TIGHT = DriveLimits((-82, 82), (0, 150), 5e5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("limit", "schedule", "options"),
    [
        ("sensor noise", [30] * 10, {}),
        ("iterations", [30], {}),
        ("iterations", [30] * 3, {}),
        ("iterations", [30, 31, 32], {}),
        ("basis", [30] * 12, {"preset": "harsh"}),
        ("vibration", [30] * 16, {"wander": 5e-9}),
        ("frequency", [30] * 8 + [20], {"rate_ripple": 0.4}),
        ("frequency", [30] * 8 + [-30], {}),
        ("drive limits", [30] * 8, {"drive_limits": TIGHT, "gain": 0.85}),
        ("divergence", [30] * 30, {"delay": 1e-3}),
        ("input weight", [30] * 12, {"weights": Weights(input=2e-17)}),
        ("nothing measured", [30], {"sensor_scale": -1}),
    ],
)
def test_it_names_what_was_built_into_the_rig(learned, limit, schedule, options, seed):
    options = dict(options)
    learner = AlphaILC(ACTUATOR, weights=options.pop("weights", Weights()))
    assert judge(learned(schedule, learner=learner, seed=seed, **options)).limit == limit


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("cause", "law", "schedule", "preset", "effects"),
    [
        ("sensor noise", AdaptiveILC, [30] * 8, "harsh", {}),
        ("vibration", AlphaILC, [30] * 10, "paper", {"vibration": 5e-9}),
        ("vibration", AdaptiveILC, [30] * 8, "paper", {"vibration": 5e-9, "steps": 2}),
        ("delay", AlphaILC, [30] * 3, "paper", {"delay": 1e-3}),  # still falling, but bound to diverge
        ("delay", AlphaILC, [-30] * 8, "paper", {"delay": 1e-3, "vibration": 5e-9, "steps": 2}),
        ("resonance", AlphaILC, [30] * 6, "resonant", {}),
        ("resonance", AlphaILC, [30] * 6, "harsh", {"modes": [(800, 0.03, 1)]}),
        ("resonance", AdaptiveILC, [30] * 6, "mirror", {}),
        ("frequency", AlphaILC, [30, -30] * 5, "ideal", {}),
    ],
)
def test_it_tells_the_stages_own_faults_apart(learned, cause, law, schedule, preset, effects, seed):
    verdict = judge(learned(schedule, preset, law(ACTUATOR), seed=seed, **effects))
    assert (verdict.cause or verdict.limit) == cause and "Run more iterations" not in str(verdict)


def test_a_rising_error_is_compared_with_the_best_and_its_delay_is_measured(learned):
    run = learned([30] * 7, "paper", delay=1e-3)
    verdict, best = judge(run), run.history["ilc_rms_samples"].min()
    assert verdict.cause == "delay" and f"The best was {best * 1e9:.1f} nm" in verdict.summary
    assert float(re.search(r"about (.\d+) µs", verdict.advice)[1]) == pytest.approx(1000, rel=0.1)


def test_it_says_where_an_unknown_resonance_lies(learned):
    advice = judge(learned([30] * 6, "harsh", modes=[(800, 0.03, 1)])).advice
    assert float(re.search(r"near (\d+) Hz", advice)[1]) == pytest.approx(800, abs=30)


def test_a_run_that_fails_midway_is_explained_by_its_failure(ran):
    driver, sensor = simulated_rig()
    sensor.inject("empty", after=2, times=3)
    verdict = judge(ran(learn_waveforms(driver, sensor, [30] * 5, AlphaILC(ACTUATOR))))
    assert (verdict.limit, verdict.cause) == ("failure", "") and "the capture is empty" in verdict.summary


def test_a_verification_does_not_ask_for_iterations_that_the_basis_cannot_use(RE, ran):
    rig, learner = simulated_rig("harsh"), AlphaILC(ACTUATOR)
    RE(learn_waveforms(*rig, [30] * 10, learner))
    assert judge(ran(verify_waveforms(*rig, [30], learner, repeats=2))).limit == "basis"


@pytest.mark.parametrize("count", [2, 3])
def test_quick_learning_is_not_taken_for_vibration(learned, count):
    run = learned([30] * count, learner=AdaptiveILC(ACTUATOR), preset="paper", noise=1e-10)
    assert judge(run).limit == "iterations"


def test_its_figures_are_the_simulators(learned):
    verdict = judge(learned([30] * 10, noise=2e-9))
    true = simulated_rig("ideal")[0].stepper.true_ripple(standard_waveforms(ACTUATOR), 30)
    assert (verdict.before, verdict.after, verdict.noise) == pytest.approx((true, 2e-9, 2e-9), rel=0.15)
    assert str(verdict).startswith("Simulated. Ripple went from")


def test_a_failure_is_part_of_the_verdict(learned):
    verdict = judge(learned([30], sensor_scale=-1))
    assert np.isnan(verdict.after) and "The run failed" in str(verdict) and "reversed" in str(verdict)


def test_a_verification_is_judged_where_it_is_worst(RE, ran):
    rig, learner = simulated_rig("ideal"), AdaptiveILC(ACTUATOR)
    RE(learn_waveforms(*rig, [30] * 6 + [-30], learner))
    assert judge(ran(verify_waveforms(*rig, [30], learner))).limit == "sensor noise"
    rig[0].stepper.adjust(backward=0.9)
    verdict = judge(ran(verify_waveforms(*rig, [30, -30], learner)))
    assert verdict.limit == "iterations" and "At -30 Hz" in verdict.summary


def test_a_failed_identification_is_explained_by_its_failure(ran):
    driver, sensor = simulated_rig()
    sensor.inject("empty", after=2, times=3)
    verdict = judge(ran(identify_actuator(driver, sensor, ACTUATOR)))
    assert verdict.limit == "failure" and "the capture is empty" in verdict.summary


def test_a_divergence_gets_one_cause_and_one_remedy(learned):
    words = str(judge(learned([40] * 12, "ideal", modes=[(400, 0.03, 1)])))
    assert "The run failed" in words and words.count("near") == words.count("identify_actuator") == 1


def test_an_identification_states_what_it_found(ran):
    verdict = judge(ran(identify_actuator(*simulated_rig("ideal", sensor_scale=-1, noise=0), ACTUATOR)))
    assert "h0 is 1e-08 m/V, the sensor's sign -1" in str(verdict) and not verdict.limit


@pytest.mark.parametrize(("gain", "words"), [(0.97, "short"), (1.02, "long")])
def test_a_change_of_gain_is_a_step_length_and_not_a_ripple(RE, ran, gain, words):
    modes, rows = [(1500, 0.05, 1)], []
    rig, learner = (
        simulated_rig(modes=modes),
        AdaptiveILC(replace(ACTUATOR, response=Response.from_modes(modes))),
    )
    RE(learn_waveforms(*rig, [30] * 8, learner))
    rig[0].stepper.adjust(gain=gain * rig[0].stepper.model.gain)
    run = ran(verify_waveforms(*rig, [30], learner))
    verdict, table = judge(run), LiveTrials(rows.append)
    assert verdict.limit == "step length" and verdict.health.gain == pytest.approx(gain, abs=0.002)
    assert float(re.search(r"to ([\d.]+) nm RMS", verdict.summary)[1]) < verdict.after * 1e9 / 3
    assert f"% too {words}" in verdict.summary and "iterations" not in verdict.advice
    for named in run.documents():
        table(*named)
    ripple, part = map(float, re.findall(r"([\d.]+) nm", rows[-1]))
    assert part <= ripple < verdict.after * 1e9 / 3 and rows[-1].endswith(f"% too {words}")


def test_a_stage_in_service_is_compared_with_its_commissioning(RE, ran):
    rig = simulated_rig("paper")
    learner = RE(commission(*rig, ACTUATOR, frequencies=[30])).plan_result
    healthy = judge(run := ran(verify_stage(*rig, learner)))
    assert healthy.health.passed and healthy.advice == "Nothing needs doing."
    table = LiveTrials((rows := []).append)
    for named in run.documents():
        table(*named)
    probing = ["probing" in row for row in rows[2 : 2 + len(run.trials)]]
    assert any(probing) and probing == [not t.learned and bool(t.input.any()) for t in run.trials]
    assert not before_and_after(run)[0].input.any()
    rig[0].stepper.adjust(gain=0.97 * rig[0].stepper.model.gain)
    verdict = judge(ran(verify_stage(*rig, learner)))
    assert verdict.limit == "step length" and "shorter than at the commissioning" in verdict.summary
    assert "--if-needed" in verdict.advice
    assert judge(ran(verify_stage(*rig, learner, max_step_error=0.05, max_ripple=2e-8))).health.passed


def test_an_identified_stage_is_not_told_to_run_the_identification(learned):
    modes = [(1500, 0.03, 1)]
    learner = AlphaILC(replace(ACTUATOR, response=Response.from_modes(modes)))
    verdict = judge(learned([30] * 5, learner=learner, modes=modes, delay=1e-3))
    assert verdict.cause == "delay" and "identify_actuator" not in verdict.advice


def test_the_noise_is_never_above_the_ripple_that_includes_it(learned):
    verdicts = [judge(learned([30] * 6, learner=AdaptiveILC(ACTUATOR), seed=seed)) for seed in range(4)]
    assert all(0.85e-9 < verdict.noise <= verdict.after for verdict in verdicts)


@pytest.mark.parametrize(("quantum", "frequency"), [(5e-9, 5), (5e-9, 30), (2e-8, 20)])
def test_an_encoder_that_counts_less_often_than_it_is_sampled_has_its_rounding_as_noise(
    ran, quantum, frequency
):
    rig, learner = simulated_rig(quantum=quantum, noise=0, sample_rate=5e4), AdaptiveILC(ACTUATOR)
    verdict = judge(ran(learn_waveforms(*rig, [-frequency] + [frequency] * 8, learner)))
    assert verdict.limit == "sensor noise"
    assert verdict.noise == pytest.approx(quantum / np.sqrt(12), rel=0.25)

    speed = frequency * ACTUATOR.step_length
    motor = PiezoStepperMotor(*rig, learner, name="x", velocity=speed)
    (line,) = ran(fly_scan([], motor, motor.position + 2e-6, motor.position + 8e-6, speed)).lines
    assert line.noise == pytest.approx(quantum / np.sqrt(12), rel=0.05)
