import asyncio
import subprocess
import sys
import threading
import time
import warnings
from dataclasses import replace

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import homemade
import numpy as np
import pytest
from bluesky import RunEngineInterrupted
from bluesky.utils import FailedStatus
from ophyd.utils import LimitError
from ophyd_async.core import AsyncStatus, FlyMotorInfo
from rigs import ACTUATOR, Documents
from virtual import VirtualClock

from alpha_ilc_bluesky.core import (
    AdaptiveILC,
    AlphaILC,
    DriveLimits,
    Hysteresis,
    LearningWarning,
    Response,
    TravelError,
)
from alpha_ilc_bluesky.core.drive import ShearModel
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
from alpha_ilc_bluesky.motion import Axis, DriverBusyError
from alpha_ilc_bluesky.plans import learn_waveforms

STEP = ACTUATOR.step_length


def taught(RE, preset="ideal", **rig):
    learner, (driver, sensor) = AdaptiveILC(ACTUATOR), simulated_rig(preset, **rig)
    RE(learn_waveforms(driver, sensor, [30] * 8 + [-30] * 8, learner))
    return PiezoStepperMotor(driver, sensor, learner, name="x"), driver, sensor


def untaught(preset="ideal", motor=(), **rig):
    driver, sensor = simulated_rig(preset, **rig)
    return PiezoStepperMotor(driver, sensor, AlphaILC(ACTUATOR), name="x", **dict(motor)), driver


@pytest.mark.parametrize("learned", [True, False])
@pytest.mark.parametrize("preset", ["ideal", "harsh"])
def test_moves_land_within_5_nm_and_the_outputs_never_jump(RE, preset, learned):
    motor, driver = taught(RE, preset)[:2] if learned else untaught(preset)
    rng = np.random.default_rng(0)
    for distance in rng.uniform(0.4e-6, 10e-6, 20) * rng.choice([-1, 1], 20):
        target = driver.stepper.position + distance
        RE(bps.mv(motor, target))
        drift = driver.stepper.model.drift * driver.stepper.walked  # which no motor can know
        assert abs(driver.stepper.position + drift - target) < 5e-9
    assert driver.stepper.largest_jump < 1e-3 and not driver.stepper.dropped


@pytest.mark.parametrize("distance", [10e-6, -10e-6])
def test_a_move_is_35_times_straighter_than_with_standard_tables(RE, distance):
    def ripple(motor, driver):
        motor.move(motor.position - distance / 7)  # so that it starts in mid-step, having just reversed
        motions = []
        driver.on_motion = motions.append
        motor.move(motor.position + distance)
        main = motions[0]
        assert main.walk.steps == pytest.approx(abs(distance) / STEP, rel=0.01)
        return np.std(main.positions - ACTUATOR.slope * main.angles)

    assert 35 * ripple(*taught(RE)[:2]) <= ripple(*untaught())


def test_scans_record_the_learning_run(RE):
    motor, driver, _ = taught(RE)
    documents, start = Documents(), motor.position
    RE(bp.scan([], motor, start + 1e-6, start + 3e-6, 5), documents)
    np.testing.assert_allclose(documents.column("x") - start, np.linspace(1e-6, 3e-6, 5), atol=8e-9)
    assert (
        documents.last("descriptor")["configuration"]["x"]["data"]["x_learning_run"] == motor.learner.source
    )
    assert documents.last("descriptor")["data_keys"]["x"]["units"] == "m"
    RE(bp.rel_scan([], motor, -1e-6, 1e-6, 3), documents := Documents())
    np.testing.assert_allclose(documents.column("x") - start, [2e-6, 3e-6, 4e-6], atol=8e-9)
    assert abs(driver.stepper.position - start - 3e-6) < 5e-9


@pytest.mark.parametrize("shear", [150, 100])
def test_going_to_and_fro_does_not_run_the_shears_into_their_limits(RE, shear):
    motor, driver, sensor = taught(RE, drive_limits=DriveLimits((-shear, shear), (0, 150), 5e5))
    start = motor.position
    for _ in range(60):
        motor.move(start + 2.6e-6)
        motor.move(start + 0.3e-6)
    RE(learn_waveforms(driver, sensor, [30], motor.learner), documents := Documents())
    assert documents.column("ilc_rms")[0] < 3e-9  # and learning takes over from wherever it rests
    assert driver.stepper.largest_jump < 1e-3


def test_a_pair_written_from_the_contract_alone(RE):
    driver = homemade.Driver()
    motor = PiezoStepperMotor(driver, homemade.Sensor(driver), AlphaILC(ACTUATOR), name="x")
    RE(bps.mvr(motor, -3e-6))
    assert abs(driver.position + 0.004003) < 5e-9


class Awaited:
    """Any object of the simulated rig, with the methods that ophyd-async makes coroutines of."""

    def __init__(self, inner):
        self.inner = inner

    def __getattr__(self, name):
        member = getattr(self.inner, name)
        return Awaited(member) if hasattr(member, "read") else member

    async def read(self):
        await asyncio.sleep(0)
        return self.inner.read()

    async def stop(self, success=False):
        self.inner.stop(success=success)

    @AsyncStatus.wrap
    async def prepare(self, walk):
        self.inner.prepare(walk)

    def trigger(self):  # no coroutine, but it needs the loop all the same
        async def play():
            self.inner.trigger()

        return AsyncStatus(play())


def test_an_asynchronous_pair(RE):
    driver, sensor = simulated_rig("ideal")
    motor = PiezoStepperMotor(Awaited(driver), Awaited(sensor), AlphaILC(ACTUATOR), name="x")
    RE(bp.rel_scan([], motor, 0, 2e-6, 3), documents := Documents())
    np.testing.assert_allclose(documents.column("x") - 2.5e-3, [0, 1e-6, 2e-6], atol=8e-9)
    motor.move(2.501e-3)
    assert abs(motor.position - 2.501e-3) < 8e-9
    motor.prepare(FlyMotorInfo(start_position=2.5e-3, end_position=2.51e-3, time_for_move=0.2)).wait(20)
    motor.kickoff()
    motor.complete().wait(20)
    assert motor.flown.stored.speed == pytest.approx(5e-5, rel=0.02)


def test_velocity_progress_and_stop():
    motor, driver = untaught(real_time=True, motor={"velocity": 10 * STEP})
    start, updates, seen = motor.position, [], threading.Event()
    status = motor.set(start + 300 * STEP)
    status.watch(lambda **update: (updates.append(update), len(updates) > 3 and seen.set()))
    assert seen.wait(20) and motor.moving
    motor.stop()
    with pytest.raises(RuntimeError, match="x was stopped"):
        status.wait(20)
    assert Axis.of(motor.driver).played.last.frequency == pytest.approx(10)
    assert updates[0]["initial"] < updates[3]["current"] < updates[3]["target"]
    rest = driver.stepper.position
    time.sleep(0.1)
    assert start < driver.stepper.position == rest < start + 290 * STEP and not motor.moving


def test_a_paused_move_resumes_and_a_new_move_replaces_an_old(RE):
    motor, driver = untaught(real_time=True)
    target = motor.position + 30 * STEP
    RE.msg_hook = lambda message: message.command == "set" and threading.Timer(0.1, RE.request_pause).start()
    with pytest.raises(RunEngineInterrupted):
        RE(bps.mv(motor, target))
    assert driver.stepper.position < target - STEP
    RE.msg_hook = None
    RE.resume()
    assert abs(driver.stepper.position - target) < 5e-9
    old = motor.set(target + 500 * STEP)
    motor.move(target - STEP)
    assert old.done and not old.success and abs(driver.stepper.position - target + STEP) < 5e-9


def test_a_soft_limit_holds_even_when_steps_are_too_long():
    motor, driver = untaught(gain=1.2, motor={"limits": (2.4e-3, 2.6e-3)})
    furthest = []
    driver.angle.subscribe(lambda **_: furthest.append(driver.stepper.position), run=False)
    motor.move(2.599e-3)
    assert max(furthest) <= 2.6e-3


@pytest.mark.parametrize(
    ("target", "velocity", "error", "message"),
    [
        (2.7e-3, 5e-5, LimitError, "0.0027 m, outside its limits"),
        (np.nan, 5e-5, ValueError, "target of x is nan"),
        (2.5e-3, 0, ValueError, "velocity is 0"),
        (2.5e-3, 1.0, ValueError, "slews at"),
    ],
)
def test_a_bad_move_is_refused_before_anything_moves(target, velocity, error, message):
    motor, driver = untaught(motor={"limits": (2.4e-3, 2.6e-3)})
    motor.velocity.put(velocity)
    with pytest.raises(error, match=message):
        motor.set(target)
    assert driver.stepper.outputs is None


def test_a_reversed_sensor_does_not_run_away():
    motor, driver = untaught(sensor_scale=-1)
    with pytest.raises(TravelError, match="reversed"):
        motor.move(motor.position + 1e-7)
    assert abs(driver.stepper.position - 2.5e-3) < 5 * STEP
    motor, driver = untaught(sensor_scale=-1, real_time=True)
    with pytest.raises(RuntimeError, match="went the wrong way"):
        motor.move(motor.position + 1000 * STEP)
    assert abs(driver.stepper.position - 2.5e-3) < 500 * STEP


@pytest.mark.parametrize(
    ("fault", "message"), [("error", "amplifier fault"), ("hang", "did not finish its walk")]
)
def test_a_failing_driver_fails_the_move(RE, fault, message):
    motor, driver = untaught(motor={"timeout": 0.1})
    driver.inject(fault)
    with pytest.raises(FailedStatus) as caught:
        RE(bps.mvr(motor, 1e-6))
    assert message in str(caught.value.__cause__)
    RE(bps.mvr(motor, 1e-6))


def test_an_unreachable_tolerance_and_an_unlearned_speed_are_reported(RE, monkeypatch):
    monkeypatch.setattr("alpha_ilc_bluesky.motion.readback.PERIOD", 0.005)  # each trim waits for an update
    monkeypatch.setattr("alpha_ilc_bluesky.motion.approach._MOST_WALKS", 10)
    motor, _ = untaught(quantum=1e-7, noise=0)
    with pytest.raises(RuntimeError, match="raise the tolerance"):
        motor.move(motor.position + 1.05e-6)
    motor, *_ = taught(RE)
    motor.velocity.put(60 * STEP)
    with pytest.warns(LearningWarning, match="60 Hz is outside"):
        motor.move(motor.position + 1e-6)


def test_a_slow_move_warns_only_if_no_hysteresis_model_covers_it(RE):
    motor, *_ = taught(RE)
    motor.learner.hysteresis = Hysteresis((ShearModel(ACTUATOR.h0),) * 2)
    motor.velocity.put(5 * STEP)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        motor.move(motor.position + 3 * STEP)
    assert not caught
    with pytest.warns(LearningWarning, match="5 Hz is outside"):  # a long move plays plain tables
        motor.move(motor.position + 40 * STEP)
    motor.learner.hysteresis = None
    with pytest.warns(LearningWarning, match="5 Hz is outside"):
        motor.move(motor.position + 3 * STEP)


def test_a_move_waits_for_the_ringing_that_was_measured():
    modes = ((150.0, 0.03, 0.9),)
    driver, sensor = simulated_rig("ideal", modes=modes, real_time=True, ripple=0)
    actuator = replace(ACTUATOR, response=Response.from_modes(modes))
    motor = PiezoStepperMotor(driver, sensor, AlphaILC(actuator), name="x", tolerance=3e-7)
    motor.move(motor.position + 2 * STEP)  # the first move also looks at how still the stage is
    stops = []
    driver.angle.subscribe(lambda **_: stops.append(time.monotonic()), run=False)
    motor.move(motor.position + 2.1 * STEP)
    omega = 2 * np.pi * 150
    left = 0.9 * 30 * STEP / omega * np.exp(-0.03 * omega * (time.monotonic() - stops[-1]))
    assert left < 1e-9 and abs(driver.stepper.true_position() - driver.stepper.position) < 1e-9


def test_a_short_move_is_ramped_and_so_need_not_wait_for_ringing(monkeypatch):
    modes, clock = ((400.0, 0.02, 0.9),), VirtualClock(monkeypatch.setattr)
    driver, sensor = clock.rig("ideal", modes=modes, ripple=0)
    actuator = replace(ACTUATOR, response=Response.from_modes(modes))
    motor = PiezoStepperMotor(driver, sensor, AlphaILC(actuator), name="x")
    for row in range(1, 6):
        began, target = clock.now(), 2.5e-3 + row * 1e-7
        motor.move(target)
        assert abs(driver.stepper.true_position() - target) < 5e-9
    assert clock.now() - began < 0.04 < actuator.settling_time and driver.stepper.largest_jump < 1e-6


@pytest.mark.parametrize("distance", [30e-9, 45e-9])
def test_it_lands_where_unlearned_ripple_runs_backward(distance):
    motor, driver = untaught(seed=4, gain=0.7)
    motor.move(2.5e-3 + distance)
    assert abs(driver.stepper.position - 2.5e-3 - distance) < 5e-9


def test_a_move_that_times_out_is_stopped():
    motor, driver = untaught(real_time=True)
    with pytest.raises(TimeoutError):
        motor.move(motor.position + 900 * STEP, timeout=0.1)
    motor.move(driver.stepper.true_position(), wait=False).exception(20)  # it waits for the first to end
    assert driver.stepper.walked < 10 and not motor.moving


def test_a_second_motor_is_refused_by_name_and_staging_disturbs_nothing():
    motor, driver = untaught(real_time=True, gain=0.8)
    other, target = (
        PiezoStepperMotor(driver, motor.sensor, motor.learner, name="y"),
        motor.position + 15 * STEP,
    )
    status = motor.set(target)
    for attempt in (lambda: other.set(target), other.trust_sensor):
        with pytest.raises(DriverBusyError, match="the motor x is using"):
            attempt()
    other.stop()
    for _ in range(2):  # staged during one of the move's walks, and unstaged during the next
        walks = driver.stepper.walks
        driver.stage()
        while driver.stepper.walks == walks and not status.done:
            time.sleep(0.002)
        time.sleep(0.04)
        driver.unstage()
    status.wait(20)
    assert abs(driver.stepper.position - target) < 5e-9


def test_python_does_not_exit_with_the_driver_still_walking():
    program = """
import time
import warnings
from alpha_ilc_bluesky.core import Actuator, AlphaILC
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
driver, sensor = simulated_rig(real_time=True)
PiezoStepperMotor(driver, sensor, AlphaILC(Actuator(1e-8, 3e-7)), name="x").set(1.0)
while not driver.stepper.walked:
    time.sleep(0.01)
driver.angle.subscribe(lambda **_: print("held"), run=False)
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "held\n"
