from contextlib import suppress
from functools import cache

import homemade
import numpy as np
import pytest
from bluesky import RunEngine
from bluesky.utils import DuringTask, FailedStatus
from hypothesis import given, settings
from hypothesis import strategies as st
from ophyd import DeviceStatus
from rigs import ACTUATOR, SCHEDULE, Documents, ripple, tables

from alpha_ilc_bluesky.core import (
    AdaptiveILC,
    AlphaILC,
    CaptureError,
    DivergenceError,
    DriveLimits,
    TravelError,
)
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import learn_waveforms
from alpha_ilc_bluesky.sim import CAPTURE_FAULTS

LAWS = [AlphaILC, AdaptiveILC]


@cache
def learned(law, fault):
    documents, learner, (driver, sensor) = Documents(), law(ACTUATOR), simulated_rig("paper")
    if fault:
        sensor.inject(fault, after=7)
    RunEngine(context_managers=[], during_task=DuringTask())(
        learn_waveforms(driver, sensor, [30] * 8, learner), documents
    )
    return ripple(driver.stepper, learner, 30), documents


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("fault", CAPTURE_FAULTS)
def test_one_fault_in_the_last_trial_does_no_harm(law, fault):
    after, documents = learned(law, fault)
    assert after < 2 * learned(law, None)[0]
    rejected = [event for event in documents.events() if not event["ilc_accepted"]]
    assert len(rejected) == (fault not in ("nan", "spike"))
    assert documents.column("ilc_accepted").sum() == 8
    for event in rejected:
        assert event["ilc_reason"] and event["ilc_iteration"] == 7 and np.isnan(event["ilc_rms"])
        assert np.array_equal(event["ilc_state"], documents.events()[6]["ilc_state"])


def test_the_last_runs_samples_are_stale_too(RE):
    documents, learner, (driver, sensor) = Documents(), AlphaILC(ACTUATOR), simulated_rig()
    RE(learn_waveforms(driver, sensor, [30], learner))
    sensor.inject("stale")
    RE(learn_waveforms(driver, sensor, [30], learner.to_dict()), documents)
    assert "previous trial" in documents.events()[0]["ilc_reason"]


def test_a_lasting_fault_fails_the_run_with_its_reason(RE):
    documents, (driver, sensor) = Documents(), simulated_rig()
    sensor.inject("stuck", after=1, times=9)
    with pytest.raises(CaptureError, match=r"iteration 1 .* rejected 4 time.*stuck"):
        RE(learn_waveforms(driver, sensor, [30] * 3, AlphaILC(ACTUATOR), retries=3), documents)
    assert documents.column("ilc_accepted").tolist() == [True] + [False] * 4
    assert "stuck" in documents.last("stop")["reason"]


def test_a_sensor_faster_than_it_claims_is_named(RE):
    driver, sensor = simulated_rig()
    with pytest.raises(CaptureError, match="more than its sample_rate"):
        RE(
            learn_waveforms(driver, sensor, [30], AlphaILC(ACTUATOR)),
            {"start": lambda *_: sensor.sample_rate.put(2e4)},
        )


@pytest.mark.parametrize(("scale", "diagnosis"), [(-1, "reversed"), (1e6, "µm")])
def test_wrong_travel_stops_after_one_walk(RE, scale, diagnosis):
    driver, sensor = simulated_rig(sensor_scale=scale)
    with pytest.raises(TravelError, match=diagnosis):
        RE(learn_waveforms(driver, sensor, SCHEDULE, AlphaILC(ACTUATOR)))
    assert driver.stepper.walks == 1


@pytest.mark.parametrize("law", LAWS)
def test_a_delay_ends_in_the_guard_and_the_best_state_is_stored(RE, law):
    documents, learner = Documents(), law(ACTUATOR)
    with pytest.raises(DivergenceError):
        RE(learn_waveforms(*simulated_rig(delay=1e-3), SCHEDULE, learner), documents)
    events = documents.events()
    assert np.array_equal(events[-1]["ilc_state"], learner.state) and "diverges" in events[-1]["ilc_reason"]
    best = min(events, key=lambda event: event["ilc_rms_samples"])
    assert np.array_equal(tables(learner, best["ilc_frequency"]).shear1, best["ilc_shear1"])


@pytest.mark.parametrize("which", [0, 1])
@pytest.mark.parametrize(("fault", "error"), [("error", FailedStatus), ("hang", TimeoutError)])
def test_a_failing_or_silent_device_is_named_and_learning_carries_on(RE, which, fault, error):
    learner, devices = AlphaILC(ACTUATOR), simulated_rig()
    devices[which].inject(fault, after=2)
    with pytest.raises(error, match=devices[which].name):
        RE(learn_waveforms(*devices, [30] * 4, learner, timeout=0.3))
    assert learner.updates == 2
    RE(learn_waveforms(*devices, [30] * 6, learner.to_dict()), documents := Documents())
    stepper = devices[0].stepper
    assert documents.column("ilc_rms")[0] < 20e-9
    assert (stepper.angle, stepper.dropped, stepper.largest_jump) == (0, False, 0)


ENGINE = RunEngine(context_managers=[], during_task=DuringTask())


@settings(max_examples=12)
@given(
    law=st.sampled_from(LAWS),
    faults=st.dictionaries(st.integers(0, 9), st.sampled_from([*CAPTURE_FAULTS, "error"]), max_size=5),
    schedule=st.lists(st.sampled_from([20, 30, -30, (25, 35)]), min_size=4, max_size=8),
    shear=st.floats(88, 150),
    gain=st.floats(0.3, 3),
    delay=st.sampled_from([0, 1e-3]),
    breakdown=st.integers(0, 20),
)
def test_no_faults_ever_bring_an_unsafe_table(law, faults, schedule, shear, gain, delay, breakdown):
    limits = DriveLimits((-shear, shear), (0, 150), 9e4)
    driver, sensor = simulated_rig("harsh", gain=gain, delay=delay, drive_limits=limits)
    for after, fault in faults.items():
        sensor.inject(fault, after=after)
    driver.inject("error", after=breakdown)
    walks, learner = [], law(ACTUATOR)
    homemade.before(driver, "prepare", walks.append)
    for _ in range(2):
        with suppress(CaptureError, DivergenceError, FailedStatus):
            ENGINE(learn_waveforms(driver, sensor, schedule, learner))
    assert walks
    for walk in walks:
        volts = walk.waveforms.tables
        slew = np.abs(volts - np.roll(volts, 1, axis=1)).max() * 1024 * np.abs(walk.ramp).max()
        assert np.abs(volts[2:]).max() <= shear and slew <= 9e4
        assert volts[:2].max(axis=0).min() == pytest.approx(150, abs=1e-9)
    assert not driver.stepper.dropped and driver.stepper.largest_jump < 1e-6


def test_a_second_failure_does_not_hide_the_first(RE):
    driver, sensor = simulated_rig()
    driver.inject("hang")
    stop = sensor.stop
    sensor.stop = lambda success=False: stop(success=False)
    with pytest.raises(TimeoutError, match="piezo_driver"):
        RE(learn_waveforms(driver, sensor, [30], AlphaILC(ACTUATOR), timeout=0.05))


@pytest.mark.parametrize("command", ["prepare", "trigger"])
@pytest.mark.parametrize("which", [0, 1])
def test_a_status_that_has_failed_before_the_plan_receives_it(RE, command, which):
    devices = simulated_rig()

    def refuse(*_):
        status = DeviceStatus(devices[which])
        status.set_exception(RuntimeError("the amplifier is off"))
        status.exception(10)
        return status

    setattr(devices[which], command, refuse)
    with pytest.raises(FailedStatus, match=f"{devices[which].name} failed: the amplifier is off"):
        RE(learn_waveforms(*devices, [30], AlphaILC(ACTUATOR)))
