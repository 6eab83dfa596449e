"""The checks of `check_devices`. Each returns what it saw, or raises ValueError."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from bluesky.protocols import Readable
from bluesky.utils import FailedStatus

from ..core import SampledWalk, Walk, standard_waveforms
from ..core.drive import matches
from ..core.measure import check_travel
from ..motion import Axis, Capture, Setup, Stopped, begin, call_now, read_now, stop_now
from ..values import TWO_PI, finite, positive
from .shuttle import walks_to_zero

#: The checks walk at most this many steps either way.
CHECK_STEPS = 6

_PART, _PULSES = 0.4, 10


def _require(condition: Any, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)


class Checks:
    """The checks on one pair of devices, in the order in which to run them. Each is a job."""

    def __init__(
        self, axis: Axis, setup: Setup, frequency: float, identified: bool, counter: Readable | None
    ) -> None:
        self._axis = axis
        self._driver = axis.driver
        self._sensor = setup.sensor
        actuator = setup.actuator
        self._actuator = actuator
        self._frequency = frequency
        self._identified = identified
        self._timeout, self._counter = setup.timeout, counter
        self._tables, self._delay = standard_waveforms(actuator), actuator.delay
        self._step = actuator.sensor_sign * actuator.step_length  # as the sensor should see it
        self._part = math.nan  # how far the first step had gone after `_PART` of it, ripple and all
        self.at_rest = (self.readings, self.signals, self.limits)
        self.moving = [self.forward_step, self.backward_ramp, self.part_step, self.stop, self.restart]
        optional = {"plays_samples": self.samples, "makes_pulses": self.pulses}
        self.moving += [check for member, check in optional.items() if getattr(self._driver, member, False)]

    def readings(self) -> str:
        for device in (self._driver, self._sensor):
            for get, describe in (("read", "describe"), ("read_configuration", "describe_configuration")):
                if hasattr(device, get):
                    values = call_now(getattr(device, get))
                    keys = call_now(getattr(device, describe))
                    _require(set(values) == set(keys), f"{device.name}.{get} and .{describe} differ in keys")
                    arrays = [key for key in keys if keys[key]["shape"] or np.ndim(values[key]["value"])]
                    _require(not arrays, f"{device.name}.{get} holds the array {arrays[:1]}; omit it there")
        return "scalars only"

    def signals(self) -> str:
        driver, sensor = self._driver, self._sensor
        angle = finite(f"{driver.name}.angle", read_now(driver.angle))
        _require(0 <= angle < TWO_PI, f"{driver.name}.angle is {angle:g}; it must be in [0, 2π)")
        rate = positive(f"{sensor.name}.sample_rate", read_now(sensor.sample_rate))
        position = finite(f"{sensor.name}.readback", read_now(sensor.readback))
        return f"angle {angle:.3f} rad, sample rate {rate:.6g} Hz, position {position:.6g} m"

    def limits(self) -> str:
        self._driver.drive_limits.check(self._tables, 1.5 * self._frequency)
        return "the standard tables fit the drive limits"

    def forward_step(self) -> str:
        wiring = self._wiring()
        return self._step_with_capture(self._frequency, linger=0.0) + wiring

    def backward_ramp(self) -> str:
        ramp = (-self._frequency, -1.5 * self._frequency)
        return self._step_with_capture(ramp, linger=0.3 / self._frequency)

    def part_step(self) -> str:
        for start, frequency in ((0.0, self._frequency), (_PART * TWO_PI, -self._frequency)):
            walk = Walk(self._tables, frequency, _PART, start)
            before = read_now(self._sensor.readback)
            self._play(walk)
            self._require_rest(walk.end)
            travel = self._position() - before
            sign = math.copysign(1, frequency)
            if not abs((travel - sign * self._part) / self._step) < 0.2:  # short steps are mostly ripple
                self._require_travel("readback", travel, sign * _PART)
        return f"{_PART} of a step each way, with the sensor not armed"

    def stop(self) -> str:
        sensor = self._sensor
        axis = self._axis
        walk = Walk(self._tables, self._frequency / 5, 2)
        angle, position = self._stop_during(walk, capture=True)
        axis.sleep(0.2 * walk.duration)
        drift = (read_now(sensor.readback) - position) / self._step
        _require(abs(drift) < 0.1, f"the mover went on by {drift:.2f} steps after stop had returned")
        self._require_rest(angle)
        return f"held at {angle:.3f} rad"

    def restart(self) -> str:
        seen = self._step_with_capture(-self._frequency, linger=0.0)
        for device in (self._driver, self._sensor):
            if problem := self._unprepared_trigger(device):
                warning = (
                    f"{device.name} {problem} when it is triggered with no new prepare, as in a baseline or "
                    "a count. Keep it out of those, or make such a trigger finish at once and do nothing"
                )
                warnings.warn(warning, stacklevel=2)
                seen += f". Warning: {warning}"
        return seen

    def samples(self) -> str:
        """Play the voltages of a step out and back, while the angle goes a quarter as far."""
        times = np.linspace(0, math.pi / self._frequency, 2001)
        steps = np.sin(self._frequency * times) ** 2
        volts, angles = self._tables.at(TWO_PI * steps), TWO_PI * steps / 4
        walk = SampledWalk(self._tables, times=times, angles=angles, volts=volts, linger=self._delay)
        capture = self._play(walk, capture=True)
        good = np.isfinite(capture.positions)
        seen = np.interp(times, capture.times[good] - self._delay, capture.positions[good])
        worst = np.quantile(np.abs((seen - np.median(seen[:20])) / self._step - steps), 0.95)
        _require(
            worst < 0.45,
            f"the mover was {worst:.2f} steps from where walk.voltages(t) should take it; play those, and "
            "not the tables, or set plays_samples to False",
        )
        self._require_rest(0.0)
        return "a step out and back, from walk.voltages(t)"

    def pulses(self) -> str:
        """Count the pulses of a whole walk, of a walk that has none, and of one that is stopped."""
        plain = Walk(self._tables, self._frequency / 5)
        pulses = (np.arange(_PULSES) + 0.5) * plain.duration / _PULSES
        pulsed = replace(plain, pulses=pulses, pulse_width=plain.duration / _PULSES / 4)
        if self._counter is None:
            self._play(pulsed)
            return f"{_PULSES} pulses were asked for, but NOT counted; pass pulse_counter, or use a scope"
        for walk in (pulsed, Walk(self._tables, -self._frequency)):
            before = read_now(self._counter)
            self._play(walk)
            count = self._settled(self._counter) - before
            _require(count == len(walk.pulses), f"{count:g} pulses came where {len(walk.pulses)} were due")
        before = read_now(self._counter)
        angle, _ = self._stop_during(pulsed, capture=False)
        self._axis.sleep(plain.duration)
        count, due = read_now(self._counter) - before, _PULSES * (angle or TWO_PI) / TWO_PI
        _require(abs(count - due) <= 1, f"{count:g} pulses came in a stopped walk, where {due:.0f} were due")
        return f"{_PULSES} pulses counted; none in a plain walk, or after stop"

    def _play(self, walk: Walk, capture: bool = False) -> Capture:
        """Play with no monitor, since the sensor itself is under test."""
        result = self._axis.run(walk, capture=capture, monitored=False)
        if result.fault:
            raise result.fault
        return result

    def _stop_during(self, walk: Walk, capture: bool) -> tuple[float, float]:
        """Stop a walk on its way. Return the angle and the position once ``stop`` has returned."""
        axis = self._axis
        driver = self._driver
        sensor = self._sensor
        axis.load(walk, capture)
        statuses: dict[Any, Any] = {driver: axis.trigger(walk).ended}
        if capture:
            statuses[sensor] = begin(sensor, "trigger")
        axis.sleep(0.3 * walk.duration)
        for device in statuses:
            stop_now(device)
        rest = read_now(driver.angle), self._position()
        try:
            for device, status in statuses.items():
                axis.finish(device, "its trigger after stop", status, self._timeout)
        except FailedStatus as error:
            raise ValueError(f"a status failed on stop(success=True): {error.__cause__}") from None
        return rest

    def _unprepared_trigger(self, device: Any) -> str:
        """Return what goes wrong, if anything."""
        before, seconds = read_now(self._sensor.readback), 1 / self._frequency + min(self._timeout, 1.0)
        try:
            self._axis.finish(device, "trigger", begin(device, "trigger"), seconds)
        except Stopped:
            raise
        except (RuntimeError, ValueError, OSError, FailedStatus):
            return "fails"
        finally:
            stop_now(device)
        moved = (self._position() - before) / self._step
        return "walks again" if abs(moved) > 0.3 else ""

    def _wiring(self) -> str:
        """See what a four-phase driver puts on its terminals, before it walks."""
        if not self._driver.drive_limits.phases:
            return ""
        if getattr(self._driver, "outputs", None) is None:
            return "; with no outputs signal, the four-phase wiring could not be checked"
        if not self._axis.angle():
            self._axis.load(Walk(self._tables, self._frequency))
            self._refuse_unconverted(read_now(self._driver.outputs), 0.0)  # type: ignore[attr-defined]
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

    def _position(self) -> float:
        return self._settled(self._sensor.readback)

    def _settled(self, signal: Readable) -> float:
        """Read a signal, once one that is slow to update has had the time to."""
        if read_now(signal) == read_now(signal):
            self._axis.sleep(1.2 * float(np.clip(getattr(self._sensor, "readback_period", 0), 0.1, 2.0)))
        return read_now(signal)

    def _step_with_capture(self, frequency: Any, linger: float) -> str:
        walk = Walk(self._tables, frequency, linger=linger + self._delay)
        for part in walks_to_zero(self._axis, self._actuator, self._tables, walk.ramp[0]):
            self._play(part)
        capture = self._play(walk, capture=True)
        self._require_timing(walk, capture, read_now(self._sensor.sample_rate))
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
        gap = (self._position() - last) / self._step
        _require(
            abs(gap) < 0.2, f"readback is {gap:.3g} steps from the capture's end; one is stale or not in m"
        )
        self._require_rest(0.0)
        return f"{len(capture.positions)} samples, {(last - first) * 1e6:+.3f} µm"

    def _require_timing(self, walk: Walk, capture: Capture, rate: float) -> None:
        times = capture.times
        count = len(capture.positions)
        span = walk.duration + walk.linger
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

    def _require_rest(self, due: float) -> None:
        driver = self._driver
        angle = read_now(driver.angle)
        _require(
            0 <= angle < TWO_PI and abs(math.remainder(angle - due, TWO_PI)) < 1e-3,
            f"{driver.name}.angle is {angle:.4f} rad where {due % TWO_PI:.4f} rad was due",
        )
        if (signal := getattr(driver, "outputs", None)) is not None:
            outputs, limits = np.asarray(read_now(signal)), driver.drive_limits
            wanted = limits.to_terminals(self._tables.at(angle))
            self._refuse_unconverted(outputs, angle)
            _require(
                outputs.shape == (4,) and matches(outputs, wanted),
                f"{driver.name}.outputs are {outputs} V where the tables give {wanted} V at the actuator, "
                f"as {', '.join(limits.terminals)}",
            )
