"""Plans stay where they are told to, by the simulator's true position."""

import re
import time
from dataclasses import replace

import homemade
import numpy as np
import pytest
from bluesky import Msg, RunEngineInterrupted
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs import ACTUATOR, Documents

from alpha_ilc_bluesky.core import AlphaILC, Response, TravelError, Walk, standard_waveforms
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
from alpha_ilc_bluesky.plans import (
    check_devices,
    commission,
    identify_actuator,
    learn_waveforms,
    verify_waveforms,
)

STEP = ACTUATOR.step_length
RINGING = replace(ACTUATOR, response=Response.from_modes([(400, 0.03, 1.0)]))
# The ripple can take a mover that starts on a limit this far the wrong way.
HAIR = 0.1 * STEP

PLANS = {
    "learn": lambda rig, **options: learn_waveforms(*rig, [30] * 5, AlphaILC(ACTUATOR), **options),
    "run-ups": lambda rig, **options: learn_waveforms(*rig, [30] * 2, AlphaILC(RINGING), **options),
    "identify": lambda rig, **options: identify_actuator(*rig, ACTUATOR, **options),
    "verify": lambda rig, **options: verify_waveforms(*rig, [30], AlphaILC(RINGING), repeats=2, **options),
    "commission": lambda rig, **options: commission(
        *rig, ACTUATOR, frequencies=[30], iterations=1, **options
    ),
}


def reach(stepper, start):
    return np.subtract(stepper.extent, start)


@pytest.mark.parametrize("name", PLANS)
def test_too_little_room_is_refused_with_a_figure_that_will_do_even_for_retakes(RE, name):
    documents, rig = Documents(), simulated_rig("ideal")
    stepper, start = rig[0].stepper, rig[0].stepper.position
    with pytest.raises(ValueError, match=r"needs .* µm") as refusal:
        RE(PLANS[name](rig, travel=(start, start + 2e-6)), documents)
    assert stepper.walks == 0 and not documents
    room = 1e-6 * max(map(float, re.findall(r"([\d.]+) µm", str(refusal.value))))
    for after in (1, 4):
        rig[1].inject("stuck", after=after, times=2)
    RE(PLANS[name](rig, travel=(start, start + room)), documents)
    low, high = reach(stepper, start)
    assert low > -HAIR and room / 3 < high < room
    assert not documents.column("ilc_accepted").all()


@pytest.mark.parametrize("name", ["identify", "verify", "commission"])
def test_with_no_travel_plans_keep_ahead_of_the_start_and_within_what_they_say(RE, name, capsys):
    rig = simulated_rig("ideal", sensor_scale=1 if name == "verify" else -1, gain=1.2)
    start = rig[0].stepper.position
    RE(PLANS[name](rig))
    said = 1e-6 * float(re.search(r"within ([\d.]+) µm, ahead", capsys.readouterr().out)[1])
    low, high = reach(rig[0].stepper, start)
    assert low > -HAIR and high < said <= 30.1 * STEP


def test_verifying_backward_keeps_behind_the_start_however_many_repeats(RE):
    driver, sensor = simulated_rig("harsh")
    start = driver.stepper.position
    RE(verify_waveforms(driver, sensor, [-30, 30], AlphaILC(ACTUATOR), repeats=8))
    low, high = reach(driver.stepper, start)
    assert low > -6 * STEP and high < HAIR


@pytest.mark.parametrize(("sign", "gain"), [(1, 1), (-1, 1), (-1, 1.7), (1, 0.4)])
@pytest.mark.parametrize("parked", [0.5, 8, 15.5])
def test_identifying_with_the_sign_and_the_gain_unknown(RE, sign, gain, parked):
    driver, sensor = simulated_rig("ideal", sensor_scale=sign, gain=gain)
    start, here = driver.stepper.position, sensor.readback.get()
    travel = here + STEP * np.array([-parked, 16 - parked])
    assert RE(identify_actuator(driver, sensor, ACTUATOR, travel=travel)).plan_result.sign == sign
    readings = here + sign * reach(driver.stepper, start)
    assert travel[0] < readings.min() and readings.max() < travel[1]


@pytest.mark.parametrize(
    ("travel", "message"),
    [((-4e-5, 4e-5), "outside the travel.*not as distances"), ((1, 0), "low below high"), (5, "two numbers")],
)
def test_a_travel_that_makes_no_sense(RE, travel, message):
    with pytest.raises(ValueError, match=message):
        RE(PLANS["learn"](simulated_rig(), travel=travel))


def test_check_devices_needs_room_on_both_sides(RE):
    driver, sensor = simulated_rig()
    start = driver.stepper.position
    with pytest.raises(ValueError, match=r"needs 11\.4 µm of room on each side"):
        RE(check_devices(driver, sensor, ACTUATOR, move=True, travel=(start - 5e-6, start + 1e-3)))
    assert driver.stepper.walks == 0


def test_any_schedule_is_refused_or_stays_inside(RE):
    @settings(max_examples=25)
    @given(
        schedule=st.lists(st.sampled_from([30, -30, (25, 35)]), min_size=1, max_size=6),
        below=st.floats(0, 6),
        above=st.floats(3, 9),
        gain=st.floats(0.7, 1.3),
        angle=st.sampled_from([0, 0.3, -0.6]),
        faults=st.sets(st.integers(0, 6), max_size=2),
    )
    def check(schedule, below, above, gain, angle, faults):
        driver, sensor = simulated_rig("ideal", gain=gain)
        if angle:
            driver.prepare(Walk(standard_waveforms(ACTUATOR), np.copysign(30, angle), abs(angle)))
            driver.trigger().wait()
        for after in faults:
            sensor.inject("stuck", after=after)
        stepper, (least, most) = driver.stepper, driver.stepper.extent
        walks, travel = stepper.walks, (stepper.position - below * STEP, stepper.position + above * STEP)
        try:
            RE(learn_waveforms(driver, sensor, schedule, AlphaILC(ACTUATOR), travel=travel))
        except ValueError as refusal:
            assert "needs" in str(refusal) and stepper.walks == walks
        assert min(least, travel[0]) - HAIR < stepper.extent[0]
        assert stepper.extent[1] < max(most, travel[1]) + HAIR

    check()


def paused_after_the_first_trial(plan):
    stored, reply = 0, None
    while True:
        try:
            message = plan.send(reply)
        except StopIteration:
            return
        reply = yield message
        if message.command == "save" and (stored := stored + 1) == 1:
            yield Msg("pause")


@pytest.mark.parametrize("bounded", [False, True])
def test_a_stage_that_was_moved_away_during_a_pause_is_not_walked_back(RE, bounded):
    rig = simulated_rig("ideal")
    start = rig[0].stepper.position
    with pytest.raises(RunEngineInterrupted):
        RE(
            paused_after_the_first_trial(
                PLANS["verify"](rig, travel=(start, start + 3e-5) if bounded else None)
            )
        )
    PiezoStepperMotor(*rig, AlphaILC(ACTUATOR), name="x").move(start + 2e-4)
    if bounded:
        with pytest.raises(ValueError, match="outside the travel"):
            RE.resume()
    else:
        RE.resume()
    assert rig[0].stepper.position > start + 2e-4 - HAIR


@pytest.mark.parametrize(
    ("fault", "message"), [("freeze", "frozen"), ("jump", "jump"), ("reverse", "revers"), ("nan", "nan")]
)
def test_a_long_trial_is_stopped_when_its_sensor_fails(RE, fault, message):
    documents, (driver, sensor) = Documents(), simulated_rig("ideal", real_time=True)
    failure = driver.stepper.fail(fault, after=0.2)
    with pytest.raises(TravelError, match=message):
        RE(learn_waveforms(driver, sensor, [10], AlphaILC(ACTUATOR), steps=100), documents)
    assert abs(driver.stepper.true_position() - failure.position) < 10 * STEP and not driver.stepper.dropped
    (event,) = documents.events()
    assert not event["ilc_accepted"] and re.search(message, event["ilc_reason"])


def test_the_walks_between_trials_are_monitored_too(RE):
    documents, (driver, sensor) = Documents(), simulated_rig("ideal")
    turns = []

    def freeze_at_the_turn(walk):
        if walk.ramp[0] < 0 and not turns:
            turns.append(driver.stepper.fail("freeze", after=0))

    homemade.before(driver, "prepare", freeze_at_the_turn)
    with pytest.raises(TravelError, match="barely moved"):
        RE(verify_waveforms(driver, sensor, [30], AlphaILC(ACTUATOR)), documents)
    assert documents.column("ilc_accepted").all()


def test_a_slow_return_from_the_trigger_is_no_jump(RE):
    driver, sensor = simulated_rig("ideal", real_time=True)
    trigger, documents = driver.trigger, Documents()
    driver.trigger = lambda: (trigger(), time.sleep(0.07))[0]
    RE(learn_waveforms(driver, sensor, [30], AlphaILC(ACTUATOR), steps=10), documents)
    assert documents.column("ilc_accepted").tolist() == [True]


def test_an_end_stop_ends_the_run(RE):
    driver, sensor = simulated_rig("ideal", end_stops=(0, 2.5e-3 + 3 * STEP))
    with pytest.raises(TravelError, match="end stop"):
        RE(learn_waveforms(driver, sensor, [30] * 20, AlphaILC(ACTUATOR)))
    assert driver.stepper.walks <= 5
