"""The checks of `check_devices`. Each returns what it saw, or raises ValueError."""

import math
import warnings
from typing import Any

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.utils import FailedStatus, Msg, MsgGenerator

from ..core import Actuator, Walk, standard_waveforms
from ..core.drive import matches
from ..core.measure import check_travel
from ..runs import RawCapture
from ..values import TWO_PI, finite, positive
from .player import Player
from .stubs import call, read

#: The checks walk at most this many steps either way.
CHECK_STEPS = 6

_PART = 0.4


def _require(condition: Any, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)


class Checks:
    """The checks on one pair of devices, in the order in which to run them."""

    def __init__(self, player: Player, actuator: Actuator, frequency: float, identified: bool) -> None:
        self._player, self._driver, self._sensor = player, player.driver, player.sensor
        self._actuator, self._frequency, self._identified = actuator, frequency, identified
        self._tables, self._delay = standard_waveforms(actuator), actuator.delay
        self._step = actuator.sensor_sign * actuator.step_length  # as the sensor should see it
        self._part = math.nan  # how far the first step had gone after `_PART` of it, ripple and all
        self.at_rest = (self.readings, self.signals, self.limits)
        self.moving = (self.forward_step, self.backward_ramp, self.part_step, self.stop, self.restart)

    def readings(self) -> MsgGenerator[str]:
        for device in (self._driver, self._sensor):
            for get, describe in (("read", "describe"), ("read_configuration", "describe_configuration")):
                if hasattr(device, get):
                    values = yield from call(getattr(device, get))
                    keys = yield from call(getattr(device, describe))
                    _require(set(values) == set(keys), f"{device.name}.{get} and .{describe} differ in keys")
                    arrays = [key for key in keys if keys[key]["shape"] or np.ndim(values[key]["value"])]
                    _require(not arrays, f"{device.name}.{get} holds the array {arrays[:1]}; omit it there")
        return "scalars only"

    def signals(self) -> MsgGenerator[str]:
        driver, sensor = self._driver, self._sensor
        angle = finite(f"{driver.name}.angle", (yield from read(driver.angle)))
        _require(0 <= angle < TWO_PI, f"{driver.name}.angle is {angle:g}; it must be in [0, 2π)")
        rate = positive(f"{sensor.name}.sample_rate", (yield from read(sensor.sample_rate)))
        position = finite(f"{sensor.name}.readback", (yield from read(sensor.readback)))
        return f"angle {angle:.3f} rad, sample rate {rate:.6g} Hz, position {position:.6g} m"

    def limits(self) -> MsgGenerator[str]:
        yield Msg("null")
        self._driver.drive_limits.check(self._tables, 1.5 * self._frequency)
        return "the standard tables fit the drive limits"

    def forward_step(self) -> MsgGenerator[str]:
        wiring = yield from self._wiring()
        return (yield from self._step_with_capture(self._frequency, linger=0.0)) + wiring

    def backward_ramp(self) -> MsgGenerator[str]:
        ramp = (-self._frequency, -1.5 * self._frequency)
        return (yield from self._step_with_capture(ramp, linger=0.3 / self._frequency))

    def part_step(self) -> MsgGenerator[str]:
        for start, frequency in ((0.0, self._frequency), (_PART * TWO_PI, -self._frequency)):
            walk = Walk(self._tables, frequency, _PART, start)
            before = yield from read(self._sensor.readback)
            yield from self._player.play(walk)
            yield from self._require_rest(walk.end)
            travel = (yield from self._position()) - before
            way = math.copysign(1, frequency)
            if not abs((travel - way * self._part) / self._step) < 0.2:  # short steps are mostly ripple
                self._require_travel("readback", travel, way * _PART)
        return f"{_PART} of a step each way, with the sensor not armed"

    def stop(self) -> MsgGenerator[str]:
        driver, sensor, player = self._driver, self._sensor, self._player
        walk = Walk(self._tables, self._frequency / 5, 2)
        yield from player.start(walk, armed=True)
        yield from bps.sleep(0.3 * walk.duration)
        try:
            yield from player.session.halt()
            angle, position = (yield from read(driver.angle)), (yield from self._position())
            yield from player.session.wait("its trigger after stop", player.timeout)
        except FailedStatus as error:
            raise ValueError(
                f"a status failed on stop(success=True), which would end a suspension: {error.__cause__}"
            ) from None
        yield from bps.sleep(0.2 * walk.duration)
        drift = ((yield from read(sensor.readback)) - position) / self._step
        _require(abs(drift) < 0.1, f"the mover went on by {drift:.2f} steps after stop had returned")
        yield from self._require_rest(angle)
        return f"held at {angle:.3f} rad"

    def restart(self) -> MsgGenerator[str]:
        seen = yield from self._step_with_capture(-self._frequency, linger=0.0)
        for device in (self._driver, self._sensor):
            if problem := (yield from self._unprepared_trigger(device)):
                warning = (
                    f"{device.name} {problem} when it is triggered with no new prepare, as in a baseline or "
                    "a count. Keep it out of those, or make such a trigger finish at once and do nothing"
                )
                warnings.warn(warning, stacklevel=2)
                seen += f". Warning: {warning}"
        return seen

    def _unprepared_trigger(self, device: Any) -> MsgGenerator[str]:
        """Return what goes wrong, if anything."""
        session, before = self._player.session, (yield from read(self._sensor.readback))
        try:
            yield from session.attempt(self._trigger(device))
        except (RuntimeError, ValueError, OSError, FailedStatus):
            return "fails"
        moved = ((yield from self._position()) - before) / self._step
        return "walks again" if abs(moved) > 0.3 else ""

    def _trigger(self, device: Any) -> MsgGenerator[None]:
        yield from self._player.session.send("trigger", [device])
        yield from self._player.session.wait("trigger", 1 / self._frequency + min(self._player.timeout, 1.0))

    def _wiring(self) -> MsgGenerator[str]:
        """See what a four-phase driver puts on its terminals, before it walks."""
        if not self._driver.drive_limits.phases:
            return ""
        if getattr(self._driver, "outputs", None) is None:
            return "; with no outputs signal, the four-phase wiring could not be checked"
        if not (yield from self._player.angle()):
            yield from self._player.prepare(Walk(self._tables, self._frequency), armed=False)
            self._refuse_unconverted((yield from read(self._driver.outputs)), 0.0)  # type: ignore[attr-defined]
        return ""

    def _refuse_unconverted(self, outputs: Any, angle: float) -> None:
        volts = self._tables.at(angle)
        _require(
            np.shape(outputs) != (4,)
            or not matches(outputs, volts)
            or matches(outputs, self._driver.drive_limits.to_terminals(volts)),
            "the driver plays clamps and shears, but its limits say four phases; "
            "play drive_limits.to_terminals(tables)",
        )

    def _position(self) -> MsgGenerator[float]:
        """Read the position, once a readback that is slow to update has had the time to."""
        first = yield from read(self._sensor.readback)
        if (yield from read(self._sensor.readback)) == first:
            yield from bps.sleep(1.2 * float(np.clip(getattr(self._sensor, "readback_period", 0), 0.1, 2.0)))
        return (yield from read(self._sensor.readback))

    def _step_with_capture(self, frequency: Any, linger: float) -> MsgGenerator[str]:
        walk = Walk(self._tables, frequency, linger=linger + self._delay)
        for leg in (yield from self._player.way_home(self._actuator, self._tables, walk.ramp[0])):
            yield from self._player.play(leg)
        yield from self._player.play(walk, armed=True)
        capture = yield from self._player.capture(walk)
        self._require_timing(walk, capture, (yield from read(self._sensor.sample_rate)))
        positions = capture.positions[np.isfinite(capture.positions)]
        _require(
            len(positions) >= 0.9 * len(capture.positions), "over a tenth of the positions are not finite"
        )
        first, last = np.median(positions[:3]), np.median(positions[-3:])
        if not self._identified:
            check_travel(abs(last - first), abs(self._step), 4.0)
            self._step, self._identified = float(last - first), True
        self._require_travel("positions", last - first, math.copysign(1, walk.ramp[0]))
        if walk.ramp[0] > 0:
            angles = capture.angles[np.isfinite(capture.positions)] - TWO_PI * self._delay * walk.ramp[0]
            self._part = float(np.interp(_PART * TWO_PI, angles, positions) - first)
        gap = ((yield from self._position()) - last) / self._step
        _require(
            abs(gap) < 0.2, f"readback is {gap:.3g} steps from the capture's end; one is stale or not in m"
        )
        yield from self._require_rest(0.0)
        return f"{len(capture.positions)} samples, {(last - first) * 1e6:+.3f} µm"

    def _require_timing(self, walk: Walk, capture: RawCapture, rate: float) -> None:
        times, count, span = capture.times, len(capture.positions), walk.duration + walk.linger
        sizes = f"{count} positions, {len(times)} times and {len(capture.angles)} angles"
        _require(count == len(times) == len(capture.angles), f"the capture has {sizes}")
        _require(count > 10, f"the capture has {count} samples; trigger must not finish before they are in")
        _require((np.diff(times) > 0).all(), "times do not rise throughout; is the array padded?")
        _require(
            abs(times[0]) < 0.05 * span and abs(times[-1] - span) < 0.05 * span,
            f"times run from {times[0]:.4g} to {times[-1]:.4g} s; they must be s since this walk began, and "
            f"cover its duration and linger, {span:.4g} s",
        )
        _require(
            abs(count - span * rate) < 0.05 * span * rate + 16,
            f"{count} samples in {span:.4g} s do not match a sample_rate of {rate:g} Hz",
        )
        during = times <= walk.duration
        wrong = np.abs(capture.angles - walk.angle(times))[during].max()
        _require(
            wrong < 0.3, f"angles are up to {wrong:.3g} rad from the walk's; give them unwrapped, in rad"
        )

    def _require_travel(self, signal: str, travel: float, steps: float) -> None:
        seen = f"{signal} changed by {travel:.3g} m where {steps * self._step:.3g} m was due"
        ratio = travel / (steps * self._step)
        _require(abs(ratio) > 0.4, f"{seen}; check the sensor's unit, the amplifier, and h0")
        _require(abs(ratio) < 2.5, f"{seen}; check that it is in m, the amplifier's gain, and h0")
        _require(ratio > 0, f"{seen}; the sensor's sign is reversed, or it gave the previous capture")

    def _require_rest(self, due: float) -> MsgGenerator[None]:
        driver = self._driver
        angle = yield from read(driver.angle)
        _require(
            0 <= angle < TWO_PI and abs(math.remainder(angle - due, TWO_PI)) < 1e-3,
            f"{driver.name}.angle is {angle:.4f} rad where {due % TWO_PI:.4f} rad was due",
        )
        if (signal := getattr(driver, "outputs", None)) is not None:
            outputs, limits = np.asarray((yield from read(signal))), driver.drive_limits
            wanted = limits.to_terminals(self._tables.at(angle))
            self._refuse_unconverted(outputs, angle)
            _require(
                outputs.shape == (4,) and matches(outputs, wanted),
                f"{driver.name}.outputs are {outputs} V where the tables give {wanted} V at the actuator, "
                f"as {', '.join(limits.terminals)}",
            )
