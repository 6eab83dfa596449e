"""The conformance check, on our simulated devices and on an ophyd-async pair written from the contract."""

import asyncio
import contextlib
import time
from dataclasses import replace

import homemade
import numpy as np
import pytest
from ophyd import DeviceStatus, Signal
from ophyd_async.core import (
    Array1D,
    AsyncStatus,
    StandardReadable,
    init_devices,
    soft_signal_r_and_setter,
)
from rigs import ACTUATOR, LIMITS, SCHEDULE
from virtual import VirtualClock

from alpha_ilc_bluesky.core import Actuator, AlphaILC, DriveLimits
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import ConformanceError, check_devices, learn_waveforms
from alpha_ilc_bluesky.sim import SimulatedStepper


class AsyncDriver(StandardReadable):
    drive_limits = LIMITS

    def __init__(self, stepper, name=""):
        with self.add_children_as_readables():
            self.angle, self._set_angle = soft_signal_r_and_setter(float, units="rad")
        self._stepper, self._status, self.on_motion = stepper, None, None
        super().__init__(name)

    @AsyncStatus.wrap
    async def prepare(self, walk):
        self._walk, self._halt = walk, asyncio.Event()

    def trigger(self):
        self._status = AsyncStatus(self._play())
        return self._status

    async def _play(self):
        began = time.monotonic()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._halt.wait(), self._walk.duration)
        motion = self._stepper.walk(self._walk, time.monotonic() - began if self._halt.is_set() else None)
        self._set_angle(self._stepper.angle)
        self.on_motion(motion)

    async def stop(self, success=True):
        if self._status:
            self._halt.set()
            await self._status


class AsyncSensor(StandardReadable):
    def __init__(self, stepper, driver, name=""):
        with self.add_children_as_readables():
            self.readback, self._set_readback = soft_signal_r_and_setter(float, stepper.read(), units="m")
        self.sample_rate, _ = soft_signal_r_and_setter(float, 1e4, units="Hz")
        self.times, self._set_times = soft_signal_r_and_setter(Array1D[np.float64])
        self.positions, self._set_positions = soft_signal_r_and_setter(Array1D[np.float64])
        self._stepper, self._over, driver.on_motion = stepper, None, self._follow
        super().__init__(name)

    @AsyncStatus.wrap
    async def prepare(self, walk):
        self._over = asyncio.Event()

    @AsyncStatus.wrap
    async def trigger(self):
        await self._over.wait()

    async def stop(self, success=True):
        if self._over:
            self._over.set()

    def _follow(self, motion):
        self._set_readback(self._stepper.read())
        if self._over and not self._over.is_set():
            times = np.arange(1e-4, motion.walk.duration + motion.walk.linger, 1e-4)
            self._set_times(times)
            self._set_positions(self._stepper.measure(motion, times))
            self._over.set()


@pytest.fixture
def async_rig(RE):
    stepper = SimulatedStepper()
    with init_devices():
        driver = AsyncDriver(stepper)
        sensor = AsyncSensor(stepper, driver)
    return driver, sensor


@pytest.fixture
def clock(monkeypatch):
    return VirtualClock(monkeypatch.setattr)


@pytest.fixture
def events(RE):
    collected = []
    RE.subscribe(lambda _, document: collected.append(document["data"]), "event")
    return collected


def test_ophyd_async_devices_pass_and_learn(RE, async_rig, events):
    with pytest.warns(UserWarning, match="driver walks again when it is triggered with no new prepare"):
        RE(check_devices(*async_rig, ACTUATOR, move=True, frequency=30))
    assert "walks again" in events[-1]["ilc_seen"]
    assert [event["ilc_passed"] for event in events] == [True] * 8
    events.clear()
    RE(learn_waveforms(*async_rig, SCHEDULE[:16], AlphaILC(ACTUATOR)))
    assert events[0]["ilc_rms"] / events[15]["ilc_rms"] >= 35


def test_nothing_moves_without_consent(RE, events, capsys):
    driver, sensor = simulated_rig()
    commands = []
    RE.msg_hook = lambda message: commands.append(message.command)
    RE(check_devices(driver, sensor, {"h0": 1e-8, "slope": 3e-7}, md={"stage": "x"}))
    assert not {"prepare", "trigger"} & set(commands)
    assert driver.stepper.walks == 0
    assert len(events) == 3
    assert (
        "will move the stage by up to 6 steps (11.3 µm) either way; pass move=True" in capsys.readouterr().out
    )


def test_consent_must_be_plain(RE):
    with pytest.raises(TypeError, match="move is 'no'"):
        RE(check_devices(*simulated_rig(), ACTUATOR, move="no"))


@pytest.mark.parametrize("preset", ["ideal", "harsh", "walker"])
def test_the_simulated_devices_pass_within_the_stated_reach(RE, events, clock, preset):
    driver, sensor = clock.rig(preset)
    start, places = driver.stepper.position, []
    driver.angle.subscribe(lambda **_: places.append(driver.stepper.position))
    RE(check_devices(driver, sensor, ACTUATOR, move=True, frequency=30))
    assert [event["ilc_passed"] for event in events] == [True] * 10
    assert np.abs(np.array(places) - start).max() < 6 * ACTUATOR.step_length
    assert not driver.stepper.dropped


def test_a_known_sign_is_allowed_for(RE, events):
    reversed_sensor = Actuator(h0=1e-8, slope=3e-7, sensor_sign=-1)
    RE(check_devices(*simulated_rig(sensor_scale=-1), reversed_sensor, move=True, frequency=30))
    assert [event["ilc_passed"] for event in events] == [True] * 10


def test_a_guessed_sign_and_gain_are_measured_instead(RE, events, clock):
    rig = clock.rig(sensor_scale=-1, gain=0.35, readback_rate=10)
    RE(check_devices(*rig, ACTUATOR, move=True, frequency=30, identified=False))
    assert [event["ilc_passed"] for event in events] == [True] * 10


@pytest.mark.parametrize("seed", range(4))
def test_steps_that_are_mostly_ripple_are_no_fault(RE, events, seed):
    rig = simulated_rig("mirror", gain=0.5, seed=seed)
    RE(check_devices(*rig, Actuator(1e-8, 1.2e-7), move=True, frequency=30, identified=False))
    assert [event["ilc_passed"] for event in events] == [True] * 10


def test_a_four_phase_driver_that_plays_clamps_and_shears_is_caught_before_it_walks(RE):
    limits, actuator = DriveLimits.four_phase((-10, 45), 5e4), Actuator(8e-8, 3e-7, clamp_on=34, clamp_off=4)
    driver, sensor = simulated_rig(drive_limits=limits, h0=8e-8, touch=7, grip=31)
    RE(check_devices(driver, sensor, actuator, move=True, frequency=30))
    walks = driver.stepper.walks
    rewrite(driver.outputs, limits.from_terminals)
    with pytest.raises(ConformanceError, match="plays clamps and shears"):
        RE(check_devices(driver, sensor, actuator, move=True, frequency=30))
    assert driver.stepper.walks == walks


def rewrite(signal, change):
    put = signal.put
    signal.put = lambda value: put(change(value))


def array_in_read(driver, sensor):
    sensor.positions.kind = "normal"


def no_sample_rate(driver, sensor):
    sensor.sample_rate.put(0.0)


def tight_limits(driver, sensor):
    driver.drive_limits = DriveLimits((-20, 20), (0, 150), 5e5)


def reversed_sensor(driver, sensor):
    driver.stepper.adjust(sensor_scale=-1)


def micrometres(driver, sensor):
    driver.stepper.adjust(sensor_scale=1e6)


def milliseconds(driver, sensor):
    rewrite(sensor.times, lambda times: 1e3 * times)


def zero_padding(driver, sensor):
    for signal in (sensor.times, sensor.positions):
        rewrite(signal, lambda values: np.pad(values, (0, 50)))


def stale_capture(driver, sensor):
    sensor.inject("stale", after=1)


def frozen_readback(driver, sensor):
    sensor.readback.source = lambda position=driver.stepper.position: position


def angle_never_updated(driver, sensor):
    rewrite(driver.angle, lambda angle: 0.0)


def outputs_before_the_amplifier(driver, sensor):
    rewrite(driver.outputs, lambda volts: volts / 15)


def deaf_to_stop(driver, sensor):
    driver.stop = lambda success=False: None


def stop_fails_the_status(driver, sensor):
    stop = sensor.stop
    sensor.stop = lambda success=False: stop(success=False)


def plays_its_tables(driver, sensor):
    prepare = driver.prepare
    driver.prepare = lambda walk: prepare(
        replace(walk, volts=walk.waveforms.at(walk.angles)) if walk.needs_samples else walk
    )


def never_armed(driver, sensor):
    sensor.prepare = lambda walk: DeviceStatus(sensor)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (array_in_read, "'readings' failed: piezo_sensor.read holds the array"),
        (no_sample_rate, "'signals' failed: piezo_sensor.sample_rate is 0"),
        (tight_limits, "'limits' failed: shear1 reaches"),
        (reversed_sensor, "'forward step' failed: .* sign is reversed"),
        (micrometres, "'forward step' failed: .* check that it is in m"),
        (milliseconds, "'forward step' failed: times run from 0.1 to"),
        (zero_padding, "'forward step' failed: times do not rise"),
        (stale_capture, "'backward ramp' failed"),
        (frozen_readback, "'forward step' failed: readback is"),
        (angle_never_updated, "'part step' failed: piezo_driver.angle is 0.0000 rad where 2.5133"),
        (outputs_before_the_amplifier, "'forward step' failed: piezo_driver.outputs are"),
        (deaf_to_stop, "'stop' failed: the mover went on"),
        (stop_fails_the_status, "'stop' failed: a status failed on stop"),
        (plays_its_tables, "'samples' failed: the mover was .* steps from where walk.voltages"),
        (never_armed, "'forward step' failed: piezo_sensor did not finish prepare"),
    ],
)
def test_a_broken_device_is_caught(RE, events, clock, spoil, message):
    rig = clock.rig()
    spoil(*rig)
    with pytest.raises(ConformanceError, match=message):
        RE(check_devices(*rig, ACTUATOR, move=True, timeout=2))
    assert [event["ilc_passed"] for event in events] == [True] * (len(events) - 1) + [False]


@pytest.mark.parametrize(
    ("counted", "message"),
    [
        (lambda motion, times: len(times), ""),
        (lambda motion, times: max(len(times) - 1, 0), "9 pulses came where 10 were due"),
        (lambda motion, times: len(times), "1 pulses came where 0 were due"),
        (lambda motion, times: len(motion.walk.pulses), "10 pulses came in a stopped walk, where 3 were due"),
    ],
)
def test_pulses_are_counted(RE, events, clock, counted, message):
    (driver, sensor), counter = clock.rig(), Signal(name="counter", value=0)
    driver.pulse_listeners.append(lambda *pulses: counter.put(counter.get() + counted(*pulses)))
    if "where 0" in message:  # it pulses in every walk
        homemade.before(driver, "prepare", lambda walk: len(walk.pulses) or counter.put(counter.get() + 1))
    with pytest.raises(ConformanceError, match=message) if message else contextlib.nullcontext():
        RE(check_devices(driver, sensor, ACTUATOR, move=True, pulse_counter=counter))
    assert events[-1]["ilc_check"] == "pulses" and events[-1]["ilc_passed"] == (not message)
