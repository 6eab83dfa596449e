"""Trials on a stage with mass, and the whole job."""

from dataclasses import replace

import homemade
import numpy as np
import pytest
from rigs import ACTUATOR, Documents, ripple

from alpha_ilc_bluesky.core import (
    AdaptiveILC,
    AlphaILC,
    DivergenceError,
    LearningWarning,
    Response,
    Walk,
    load_learner,
    standard_waveforms,
)
from alpha_ilc_bluesky.core.drive import enhanced_waveforms, table_angles
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
from alpha_ilc_bluesky.motion import Axis
from alpha_ilc_bluesky.plans import commission, identify_actuator, learn_waveforms, verify_waveforms

MODES = [(400, 0.03, 1.0)]
RINGING = replace(ACTUATOR, response=Response.from_modes(MODES))


def walks_of(RE, driver):
    walks = []
    homemade.before(driver, "prepare", walks.append)
    return walks


def test_a_trial_is_one_walk_with_its_run_up_and_all_of_it_is_stored(RE):
    documents, learner, (driver, sensor) = Documents(), AlphaILC(RINGING), simulated_rig("ideal", modes=MODES)
    walks, run_ups = walks_of(RE, driver), [RINGING.run_up(f) for f in (20, -40)]
    RE(learn_waveforms(driver, sensor, [20, -40], learner), documents)
    assert 0 < run_ups[0] < run_ups[1]
    assert [walk.steps for walk in walks] == [run_up + 4 for run_up in run_ups]
    replay = load_learner(documents.last("start")["ilc_learner_json"])
    for event, run_up in zip(documents.events(), run_ups, strict=True):
        count, frequency = event["ilc_n_samples"], event["ilc_frequency"]
        assert (event["ilc_run_up"], event["ilc_steps"]) == (run_up, 4)
        assert count == (run_up + 4) * 1e4 / abs(frequency)
        assert event["ilc_n_used"] == pytest.approx(4e4 / abs(frequency), abs=2)
        replay.update(event["ilc_angle"][:count], event["ilc_position"][:count], frequency, run_up=run_up)
    assert np.array_equal(replay.state, learner.state)


def test_verification_leaves_out_the_ringing_of_the_start(RE):
    def measured(actuator):
        rig = simulated_rig("ideal", modes=[(400, 0.01, 1.0)], ripple=0)
        return RE(verify_waveforms(*rig, [30], AlphaILC(actuator), repeats=2)).plan_result.ripples[0]

    waited = measured(replace(ACTUATOR, response=Response.from_modes([(400, 0.01, 1.0)])))
    assert waited.repeating < 0.5e-9 and waited.ripple < 1.1e-9  # the sensor's noise is 1 nm
    assert measured(ACTUATOR).ripple > 2e-9


def test_the_two_parts_of_a_long_trials_ripple_add_up(RE):
    rig = simulated_rig("ideal", modes=MODES, gain=0.9)
    found = RE(verify_waveforms(*rig, [30], AlphaILC(RINGING), repeats=2)).plan_result.ripples[0]
    assert np.hypot(found.repeating, found.not_repeating) == pytest.approx(found.ripple, rel=0.01)


@pytest.mark.parametrize(
    ("device", "limit", "value", "message"),
    [
        (1, "longest_capture", 0.1, "captures at most 0.1 s"),
        (0, "longest_walk", 0.1, "plays at most 0.1 s"),
        (1, "sample_rate", 2e6, "past the limit of 200000"),
    ],
)
def test_the_run_up_counts_against_the_limits_of_size(RE, device, limit, value, message):
    rig = simulated_rig()
    rig[1].sample_rate.put(value) if limit == "sample_rate" else setattr(rig[device], limit, value)
    with pytest.raises(ValueError, match=f"run-up of .*{message}"):
        RE(learn_waveforms(*rig, [30], AlphaILC(RINGING)))
    assert rig[0].stepper.walks == 0


def test_another_walks_tables_are_not_played_on_the_way_to_angle_0(RE):
    driver, sensor = simulated_rig("ideal")
    shaking = enhanced_waveforms(ACTUATOR, 5 * np.sin(13 * table_angles(1024)))
    Axis.of(driver).played.load(cut := Walk(shaking, 30, 0.4))
    driver.prepare(cut)
    driver.trigger().wait()
    walks = walks_of(RE, driver)
    RE(learn_waveforms(driver, sensor, [30], AlphaILC(ACTUATOR)))
    assert len(walks) > 1 and driver.stepper.largest_jump < 1e-6
    for walk in walks:
        change = walk.waveforms.tables[2:] - standard_waveforms(ACTUATOR).tables[2:]
        assert np.abs(np.fft.rfft(change)[:, 13]).max() / 512 < 0.3


def test_verification_plays_tables_that_shake_the_stage_only_once(RE):
    documents, learner = Documents(), AlphaILC(ACTUATOR)
    RE(learn_waveforms(*simulated_rig("ideal", ripple=2.5e-7), [30] * 3, learner))
    with pytest.raises(DivergenceError, match="shake the stage at 30 Hz"):
        RE(verify_waveforms(*simulated_rig("ideal", ripple=1e-8), [30], learner, repeats=2), documents)
    assert documents.column("ilc_learned").tolist() == [False, False, True]


@pytest.mark.parametrize(("preset", "most"), [("harsh", 1e-9), ("resonant", 2e-9)])
def test_commissioning_within_40_microns(RE, preset, most):
    documents, (driver, sensor) = Documents(), simulated_rig(preset)
    travel = driver.stepper.position + np.array([-40e-6, 40e-6])
    learner = RE(
        commission(driver, sensor, ACTUATOR, travel=travel, md={"stage": "x"}), documents
    ).plan_result
    starts = [document for name, document in documents if name == "start"]
    assert [(s["ilc_kind"], s["stage"]) for s in starts] == [
        (k, "x") for k in ("identify", "learn", "verify")
    ]
    assert isinstance(learner, AdaptiveILC) and (learner.updates, learner.source) == (36, starts[1]["uid"])
    assert starts[2]["plan_args"]["frequencies"] == [24, 34, -24, -34]
    assert max(ripple(driver.stepper, learner, f) for f in (24, 34, -24, -34)) < most
    assert travel[0] < driver.stepper.extent[0] and driver.stepper.extent[1] < travel[1]
    PiezoStepperMotor(driver, sensor, learner, name="x", tolerance=2e-8).move(travel[0])


def test_a_healthy_walker_is_commissioned_where_it_stands(RE):
    documents, (driver, sensor) = Documents(), simulated_rig("walker", mass="mirror")
    start = driver.stepper.position
    plan = commission(driver, sensor, ACTUATOR, frequencies=[25, 35], travel=(start - 4e-5, start + 4e-5))
    learner = RE(plan, documents).plan_result
    assert [doc["exit_status"] for name, doc in documents if name == "stop"] == ["success"] * 3
    for trial in documents.events():
        if "ilc_state" in trial:
            fitted = trial["ilc_position"][: trial["ilc_n_samples"]][-trial["ilc_n_used"] :]
            assert abs(fitted.mean() - start) < ACTUATOR.step_length
    assert abs(driver.stepper.position - start) < ACTUATOR.step_length
    assert max(ripple(driver.stepper, learner, f) for f in (30, -30)) < 2e-9 and learner.hysteresis


def commission_a_stage_whose_mode_moves(RE, frequencies):
    """The mode takes the next of these frequencies each time that learning begins."""
    kinds, (driver, sensor) = [], simulated_rig("ideal", modes=MODES, contact=1.5e-8, contact_width=0.06)

    def move(name, start):
        kinds.append(start["ilc_kind"])
        if kinds[-1] == "learn" and frequencies:
            driver.stepper.adjust(modes=[(frequencies.pop(0), 0.03, 1.0)])

    plan = commission(driver, sensor, ACTUATOR, frequencies=[30], iterations=5)
    return RE(plan, {"start": move}).plan_result, driver.stepper, kinds


def test_a_stage_that_changes_is_identified_again(RE):
    learner, stepper, kinds = commission_a_stage_whose_mode_moves(RE, [510])
    assert kinds == ["identify", "learn", "identify", "learn", "verify"]
    assert learner.actuator.response.modes[0].frequency == pytest.approx(510, rel=0.01)
    assert ripple(stepper, learner, 30) < 0.5e-9


def test_a_stage_that_keeps_changing_is_given_up(RE):
    with pytest.raises(DivergenceError, match=r"each of 3 identifications.*loose") as caught:
        commission_a_stage_whose_mode_moves(RE, [510, 400, 510])
    assert caught.value.cause == "resonance"


def test_a_vibrating_room_is_no_bar_to_commissioning(RE):
    driver, sensor = simulated_rig(vibration=5e-8, delay=2e-4, seed=1, plays_samples=False)
    learner = RE(commission(driver, sensor, ACTUATOR, frequencies=[25, 35], iterations=4)).plan_result
    assert learner.actuator.delay == pytest.approx(2e-4, abs=2e-5)
    assert ripple(driver.stepper, learner, 30) < 10e-9


@pytest.mark.parametrize("seed", range(3))
def test_slow_trials_have_enough_steps_to_tell_vibration_from_ripple(RE, seed):
    driver, sensor = simulated_rig("ideal", seed=seed, vibration=5e-9, sample_rate=4e3, plays_samples=False)
    learner = RE(commission(driver, sensor, ACTUATOR, frequencies=[5], iterations=4)).plan_result
    assert ripple(driver.stepper, learner, 5) < 5e-9 / 3


def test_vibration_that_hides_the_probe_is_named(RE):
    for seed in range(2):
        with pytest.raises(ValueError, match="vibration does not repeat"):
            RE(identify_actuator(*simulated_rig(vibration=6e-7, noise=2e-8, seed=seed), ACTUATOR))


@pytest.mark.parametrize(
    ("device", "limit"), [(0, "longest_walk"), (1, "longest_capture"), (1, "sample_rate")]
)
def test_learning_takes_the_longest_trials_that_the_limits_of_size_allow(RE, device, limit):
    rig, documents, seconds = simulated_rig(plays_samples=False), Documents(), 1 / 3
    if limit == "sample_rate":
        rig[1].sample_rate.put(200_000 / seconds)
    else:
        setattr(rig[device], limit, seconds)
    RE(commission(*rig, ACTUATOR, frequencies=[20], iterations=1), documents)
    learning = [doc for name, doc in documents if name == "start"][1]
    assert learning["plan_args"]["steps"] == 5  # and one of run-up, where 8 would be taken with no limit


def test_run_ups_that_do_not_fit_are_cut_short_with_a_warning(RE):
    documents, (driver, sensor) = Documents(), simulated_rig("ideal", modes=[(250, 0.01, 1.0)])
    travel = driver.stepper.position + np.array([-10e-6, 10e-6])
    with pytest.warns(LearningWarning, match="run-ups are cut short"):
        RE(commission(driver, sensor, ACTUATOR, frequencies=[40], iterations=2, travel=travel), documents)
    assert "run-ups are cut short" in documents.last("start")["ilc_warnings"][0]
    assert travel[0] < driver.stepper.extent[0] and driver.stepper.extent[1] < travel[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frequencies": []}, "frequencies is empty"),
        ({"frequencies": [20, 0]}, "is 0 Hz"),
        ({"frequencies": [20, (20, 30)]}, "each of frequencies"),
        ({"frequencies": [20, 900]}, "too high"),
        ({"iterations": 0}, "iterations is 0"),
        ({"md": {"a.b": 1}}, "has the key"),
    ],
)
def test_a_bad_request_is_refused_before_anything_moves(RE, options, message):
    driver, sensor = simulated_rig()
    with pytest.raises(ValueError, match=message):
        RE(commission(driver, sensor, ACTUATOR, **options))
    assert driver.stepper.walks == 0


def test_tables_for_a_much_lower_gain_are_taken_up_without_a_step_in_the_outputs(RE):
    driver, sensor = simulated_rig("ideal", gain=0.58, plays_samples=False)  # they nearly fill the ±150 V
    RE(commission(driver, sensor, ACTUATOR, frequencies=[30], iterations=1))
    assert driver.stepper.largest_jump < 1e-6
