"""Plans leave the RunEngine as they found it."""

import asyncio
import threading
from contextlib import suppress

import bluesky.plans as bp
import bluesky.preprocessors as bpp
import homemade
import pytest
from bluesky import Msg, RunEngineInterrupted
from bluesky.utils import FailedStatus
from ophyd import Component, Device, Signal
from ophyd.status import Status
from rigs import ACTUATOR, Documents

from alpha_ilc_bluesky.core import AlphaILC, CaptureError
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
from alpha_ilc_bluesky.plans import (
    check_devices,
    fly_scan,
    identify_actuator,
    learn_waveforms,
    prepare_flying,
    prepare_learning,
    verify_waveforms,
)


def own_plan(driver, sensor):
    learning = yield from prepare_learning(driver, sensor, [30], AlphaILC(ACTUATOR))
    yield from bpp.run_wrapper(learning.trial(30), md=learning.md)


def line(*rig):
    motor = PiezoStepperMotor(*rig, AlphaILC(ACTUATOR), name="x")
    return [], motor, motor.position + 3e-6, motor.position + 6e-6, 6e-5


def own_raster(*rig):
    flying = yield from prepare_flying(*line(*rig))
    yield from bpp.run_wrapper(flying.line(), md=flying.md)


PLANS = {
    "learn": lambda *rig: learn_waveforms(*rig, [30], AlphaILC(ACTUATOR)),
    "identify": lambda *rig: identify_actuator(*rig, ACTUATOR),
    "verify": lambda *rig: verify_waveforms(*rig, [30], AlphaILC(ACTUATOR), repeats=2),
    "check": lambda *rig: check_devices(*rig, ACTUATOR),
    "stub": own_plan,
    "fly": lambda *rig: fly_scan(*line(*rig)),
    "fly stub": own_raster,
}


class Axis(Signal):
    """Its first move pauses the RunEngine halfway, and arrives only if it is sent again."""

    def __init__(self, RE):
        super().__init__(name="axis", value=0.0)
        self.engine, self.status = RE, None

    def set(self, target):
        first, self.status = self.status is None, Status()
        self.put(target / 2 if first else target)
        threading.Thread(target=self.engine.request_pause).start() if first else self.stop()
        return self.status

    def stop(self, success=True):
        if not self.status.done:
            self.status.set_finished()
            self.status.wait()


def assert_a_paused_scan_lands(RE, before):
    documents = Documents()
    with pytest.raises(RunEngineInterrupted):
        RE(bpp.pchain(before, bp.list_scan([], Axis(RE), [8.0, 9.0])), documents)
    RE.resume()
    assert [event["axis"] for event in documents.events() if "axis" in event] == [8.0, 9.0]


def paused_at_the_first_event(plan):
    paused = []

    def mutate(message):
        if message.command != "save" or paused:
            return None, None
        paused.append(True)
        return None, bpp.single_gen(Msg("pause"))

    return bpp.plan_mutator(plan, mutate)


def settings(RE):
    return RE.rewindable, {name: len(calls) for name, calls in RE.dispatcher.cb_registry.callbacks.items()}


@pytest.mark.parametrize("ending", ["resume", "stop", "abort", "halt"])
@pytest.mark.parametrize("name", PLANS)
def test_however_a_plan_ends(RE, name, ending):
    before, rig = settings(RE), simulated_rig()
    with pytest.raises(RunEngineInterrupted):
        RE(paused_at_the_first_event(PLANS[name](*rig)))
    assert settings(RE) == before
    getattr(RE, ending)()
    assert settings(RE) == before
    assert_a_paused_scan_lands(RE, PLANS["learn"](*rig))


@pytest.mark.parametrize("rewindable", [True, False])
@pytest.mark.parametrize(("name", "error"), [("learn", CaptureError), ("fly", FailedStatus)])
def test_after_a_failure(RE, rewindable, name, error):
    RE.rewindable, rig = rewindable, simulated_rig()
    before = settings(RE)
    rig[1].inject("stuck", times=3)
    rig[0].inject("error", times=name == "fly")
    with pytest.raises(error):
        RE(PLANS[name](*rig))
    assert settings(RE) == before


@pytest.mark.parametrize("name", PLANS)
def test_a_scan_that_follows_in_the_same_call_is_replayed_as_usual(RE, name):
    assert_a_paused_scan_lands(RE, PLANS[name](*simulated_rig()))


@pytest.mark.parametrize("name", PLANS)
def test_no_private_object_is_set(RE, name):
    messages = []
    RE.msg_hook = messages.append
    RE(bpp.reset_positions_wrapper(PLANS[name](*simulated_rig())))
    assert all(isinstance(m.obj, PiezoStepperMotor) for m in messages if m.command == "set")


@pytest.mark.parametrize("with_parent", [False, True])
def test_a_trial_stages_a_detector_by_its_root_and_reads_it_once(RE, with_parent):
    class Counter(Device):
        enabled = Component(Signal, value=0)

    counter, documents = Counter(name="counter"), Documents()
    counter.stage_sigs["enabled"] = 1
    detectors = [counter.enabled, counter][: 1 + with_parent]
    RE(learn_waveforms(*simulated_rig(), [30], AlphaILC(ACTUATOR), detectors=detectors), documents)
    assert documents.column("counter_enabled").tolist() == [1] and counter.enabled.get() == 0


@pytest.mark.parametrize("faults", [0, 3])
def test_a_pause_just_after_a_stub_does_not_replay_its_walk(RE, faults):
    driver, sensor = simulated_rig()
    sensor.inject("stuck", times=faults)

    def plan():
        learning = yield from prepare_learning(driver, sensor, [30], AlphaILC(ACTUATOR))
        yield Msg("open_run")
        with suppress(CaptureError):
            yield from learning.trial(30)
        yield Msg("pause")
        yield Msg("close_run")

    with pytest.raises(RunEngineInterrupted):
        RE(plan())
    RE.resume()
    assert driver.stepper.walks == max(faults, 1)


def test_after_a_suspension_that_a_failed_status_broke(RE):
    class Detector(homemade.Plain):
        """It never finishes its first frame, and fails that when it is stopped."""

        name, status = "detector", None

        def trigger(self):
            if self.status:
                return homemade.done()
            self.status = Status()
            threading.Timer(0.05, RE.request_suspend, [asyncio.Event().wait]).start()
            return self.status

        def stop(self):
            if not self.status.done:
                self.status.set_exception(RuntimeError("stopped"))

    learner = AlphaILC(ACTUATOR)
    with pytest.raises(RunEngineInterrupted):
        RE(learn_waveforms(*simulated_rig(), [30], learner, detectors=[Detector()]))
    RE.resume()
    assert RE.rewindable and learner.updates == 1
