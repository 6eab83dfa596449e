"""Fly a line: one walk at constant speed, from a run-up to a run-out, while the sensor captures it."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..core import Actuator, CaptureError, Learner, Walk, Waveforms, standard_waveforms
from ..core.drive import matches
from ..core.learn import quiet_waveforms
from ..runs import FlyLine, RawCapture
from ..values import MAX_SAMPLES, frozen
from .approach import Approach
from .axis import Axis
from .calls import begin, must_not_wait, read_now, stop_now
from .capture import Capture
from .contract import PiezoDriver, PositionSensor
from .line import Flown, Line
from .reckoning import MARGIN

# Steps by which the run-up may start off its mark; it is made longer or shorter to match.
_LEEWAY = 0.1


@dataclass(frozen=True)
class Flight:
    """A line in the sensor's m. ``offset`` turns those into the motor's frame."""

    line: Line
    start: float
    end: float
    learner: Learner
    motor: str
    offset: float

    @property
    def actuator(self) -> Actuator:
        return self.learner.actuator

    @property
    def step(self) -> float:
        """One step along the line, in the sensor's m."""
        return math.copysign(self.actuator.step_length, self.end - self.start)

    @property
    def steps(self) -> float:
        return (self.end - self.start) / self.step

    @property
    def frequency(self) -> float:
        return math.copysign(self.steps / self.line.time_for_move, self.step * self.actuator.sensor_sign)

    @property
    def run_up(self) -> float:
        """One step takes up the hysteresis of the turn, and the rest lets the ringing die."""
        return 1 + _LEEWAY + self.actuator.run_up(self.frequency)

    @property
    def run_out(self) -> float:
        """Enough for a detector that started a moment late, and for a sensor's delay."""
        return max(0.5, (0.02 + self.actuator.delay) * abs(self.frequency))

    @property
    def extent(self) -> tuple[float, float]:
        """Where the run-up may begin, and where the run-out ends."""
        return self.start - (self.run_up + _LEEWAY) * self.step, self.end + self.run_out * self.step

    def check(self, driver: PiezoDriver, sensor: PositionSensor) -> None:
        """Raise ValueError unless the devices can play and capture the line. Nothing is sent to them."""
        walk = self._longest()
        driver.drive_limits.check_walk(walk)
        if walk.duration > (longest := getattr(driver, "longest_walk", math.inf)):
            raise ValueError(
                f"the line takes {walk.duration:.3g} s with its run-up, but {driver.name} plays at most "
                f"{longest:g} s without a pause (its longest_walk); shorten the line or fly faster"
            )
        if not self.line.capture or must_not_wait(sensor.sample_rate):
            return
        rate = float(read_now(sensor.sample_rate))
        if walk.duration + walk.linger > (longest := getattr(sensor, "longest_capture", MAX_SAMPLES / rate)):
            raise ValueError(
                f"the line takes {walk.duration:.3g} s with its run-up, but {sensor.name} captures at most "
                f"{longest:.3g} s ({longest * rate:.0f} samples at {rate:g} Hz); shorten the line, fly "
                "faster, or fly it with capture=False"
            )

    def get_ready(self, axis: Axis, frequency: float) -> None:
        """Let the sensor refuse the line, then go to its run-up at ``frequency``."""
        sensor = axis.setup.sensor
        self.check(axis.driver, sensor)
        if self.line.capture:
            try:
                axis.finish(sensor, "prepare", begin(sensor, "prepare", self._longest()), axis.setup.timeout)
            finally:
                stop_now(sensor)
        if not self.line.learning:  # warn of an unseen speed
            self.learner.waveforms(self.frequency, limits=axis.driver.drive_limits)
        axis.locate(strict=True)
        self._warn_of_overshoot(axis)
        self._line_up(axis, frequency, self._tables(axis))

    def fly(self, axis: Axis, frequency: float, at_start: Callable[[], object]) -> Flown:
        """Fly the line, from wherever the mover is. ``at_start`` is called as it passes the start."""
        tables = self._tables(axis)
        axis.locate(strict=True)
        walk, run_up = self._line_up(axis, frequency, tables)
        start = run_up / abs(self.frequency)
        if self.line.pixels and getattr(axis.driver, "makes_pulses", False):
            walk = self.line.with_pulses(walk, start)
        capture = axis.run(walk, capture=self.line.capture, exact=True, at=(start, at_start))
        return self._flown(capture, axis.setup.sensor.name, tables, start, run_up)

    def _tables(self, axis: Axis) -> Waveforms:
        return quiet_waveforms(self.learner, self.frequency, axis.driver.drive_limits)

    def _longest(self) -> Walk:
        steps = self.run_up + _LEEWAY + self.steps + self.run_out
        return Walk(standard_waveforms(self.actuator), self.frequency, steps, linger=self.actuator.delay)

    def _warn_of_overshoot(self, axis: Axis) -> None:
        """Say how far long steps could carry the mover past a limit before the monitor can stop it."""
        (first, last), readback, seconds = self.extent, axis.readback, self._longest().duration
        blind = 0.0 if readback.quick or axis.monitor.reading.live else readback.period
        cause = f"{axis.setup.sensor.name}.readback updates too slowly"
        if getattr(axis.driver, "stopping_time", 0.0) + blind >= seconds > blind:
            blind, cause = seconds, f"{axis.driver.name} stops too slowly"
        excess = abs(last - first) * min(MARGIN - 1, blind / seconds)
        if (overshoot := excess - abs(axis.setup.limits[last > first] - last)) > 0:
            warnings.warn(
                f"{self.motor} could pass its limit by up to {overshoot * 1e6:.2g} µm if its steps are too "
                f"long: {cause} for this line to be stopped in time. Leave that much more room",
                stacklevel=2,
            )

    def _line_up(self, axis: Axis, frequency: float, tables: Waveforms) -> tuple[Walk, float]:
        """Go to the start of the run-up, unless the mover is there. Return the walk, and its run-up."""
        mark, leeway = self.start - self.run_up * self.step, _LEEWAY * abs(self.step)
        if abs(axis.position - mark) > 3 * leeway or self._steps_to_start(axis) < self.run_up - _LEEWAY:
            Approach(axis, self.learner, mark, frequency, 2 * leeway).run()
        self._change_tables(axis, tables)
        run_up = self._steps_to_start(axis)
        walk = axis.plan(tables, self.frequency, run_up + self.steps + self.run_out)
        return replace(walk, linger=self.actuator.delay), run_up

    def _steps_to_start(self, axis: Axis) -> float:
        return (self.start - axis.position) / self.step

    def _change_tables(self, axis: Axis, tables: Waveforms) -> None:
        """If taking up the line's tables needs walks of its own, walk those, and come back on the tables."""
        steps = 0.0
        for _ in range(8):
            if (walk := axis.plan(tables, self.frequency, 10.0)).steps == 10.0:
                break
            axis.run(walk)
            steps += walk.steps
        else:
            raise RuntimeError(f"{axis.driver.name}'s limits leave no room to change to the line's tables")
        if steps:
            axis.run(axis.plan(tables, -self.frequency, steps))

    def _flown(self, capture: Capture, sensor: str, tables: Waveforms, start: float, run_up: float) -> Flown:
        delay, window = self.actuator.delay, (start, start + self.line.time_for_move)
        samples, fault = _usable(capture, sensor) if self.line.capture else (None, "")
        times, angles, positions = samples or (frozen([]),) * 3
        if samples and (end := np.max(times, where=times > 0, initial=0) - delay) < window[1]:
            fault = f"the capture is short: it ends at {end:.3g} s, and the line at {window[1]:.3g} s"
        stored = FlyLine.of(
            samples and RawCapture(times, angles, positions + self.offset),
            began=capture.began,
            window=window,
            frequency=self.frequency,
            velocity=(self.end - self.start) / self.line.time_for_move,
            learned=not matches(tables.tables, standard_waveforms(self.actuator).tables),
            motor=self.motor,
            delay=delay,
            start=self.start + self.offset,
        )
        inside = slice(*map(int, np.searchsorted(times - delay, window)))
        stored = replace(stored, reason=fault)
        return Flown(
            self.line, capture.walk, tables, run_up, self.steps, times, angles, positions, inside, stored
        )


def _usable(capture: Capture, sensor: str) -> tuple[RawCapture | None, str]:
    """Return the samples, or why there are none. The line itself was flown, so this is no error."""
    arrays, fault = (capture.times, capture.angles, capture.positions), capture.fault
    if fault:
        stale = isinstance(fault, CaptureError)
        return None, str(fault) if stale else f"{sensor} gave no capture: {fault.__cause__ or fault}"
    if len(set(sizes := [len(array) for array in arrays])) > 1 or not sizes[0]:
        return None, f"{sensor} gave no capture: it has {sizes} times, angles and positions"
    if not (filled := np.flatnonzero(np.isfinite(capture.positions) & (capture.positions != 0))).size:
        return None, f"{sensor} gave no capture: every position is 0 or NaN"
    count = filled[-1] + 1  # a gateway or a fixed buffer pads its arrays
    block = math.ceil(count / (1.05 * MAX_SAMPLES))  # a longer capture is averaged down
    means = (array[: count - count % block].reshape(-1, block).mean(axis=1) for array in arrays)
    return RawCapture(*map(frozen, means)), ""
