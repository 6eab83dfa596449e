"""Fly a line: go to its start, play it as one walk while the sensor captures it, and learn from its error."""

import logging
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..core import CaptureError, Learner, standard_waveforms
from ..core.drive import matches
from ..core.learn import quiet_waveforms
from ..core.lines import LineCorrector, PlannedLine, Trajectory, average_down, reference_frequency, take_up
from ..runs import FlyLine, RawCapture
from ..values import frozen
from .approach import Approach
from .axis import Axis
from .calls import begin, is_async, must_not_wait, read_now, stop_now
from .capture import Capture
from .contract import PiezoDriver, PositionSensor, longest_capture, longest_walk, makes_pulses
from .line import Flown, Line
from .reckoning import MARGIN

logger = logging.getLogger(__name__)

# The share of a line's time for which its start is averaged on a stage that vibrates.
_AVERAGED = 0.02


@dataclass(frozen=True)
class Flight:
    """A ``line``, and its ``path`` in the sensor's m. ``offset`` turns those into the motor's frame."""

    line: Line
    path: Trajectory
    learner: Learner
    corrector: LineCorrector
    motor: str
    offset: float

    @property
    def last_position(self) -> float:
        """Where the run-out ends."""
        return self.path.extent[self.path.velocity > 0]

    def check(self, driver: PiezoDriver, sensor: PositionSensor) -> None:
        """Raise ValueError unless the devices can play and capture the line. Nothing is sent to them."""
        seconds = self.path.longest
        driver.drive_limits.check_walk(self.path.nominal_walk())
        if seconds > (longest := longest_walk(driver)):
            raise ValueError(
                f"the line takes {seconds:.3g} s with its run-up, but {driver.name} plays at most "
                f"{longest:g} s without a pause (its longest_walk); shorten the line or fly faster"
            )
        if not self.line.capture or must_not_wait(sensor.sample_rate):
            return
        rate = float(read_now(sensor.sample_rate))
        if seconds + self.path.actuator.delay > (longest := longest_capture(sensor, rate)):
            raise ValueError(
                f"the line takes {seconds:.3g} s with its run-up, but {sensor.name} captures at most "
                f"{longest:.3g} s ({longest * rate:.0f} samples at {rate:g} Hz); shorten the line, fly "
                "faster, or fly it with capture=False"
            )

    def get_ready(self, axis: Axis, frequency: float, *, warn: bool = True) -> None:
        """Go to the start of the run-up at ``frequency``, unless the sensor refuses the line."""
        sensor, path = axis.setup.sensor, self.path
        if is_async(sensor.sample_rate):  # the motor could not read it on the RunEngine's loop
            self.check(axis.driver, sensor)
        if warn and not self.line.learning:  # of an unseen speed
            speed = reference_frequency(self.learner, path.frequency) if path.sampled else path.frequency
            self.learner.waveforms(speed, limits=axis.driver.drive_limits)
        axis.locate(strict=True)
        if warn:
            self._warn_of_overshoot(axis)
        if self.line.capture and not self.is_at_start(axis.position):
            try:
                axis.finish(
                    sensor, "prepare", begin(sensor, "prepare", path.nominal_walk()), axis.setup.timeout
                )
            finally:
                stop_now(sensor)
        self._line_up(axis, frequency)

    def fly(self, axis: Axis, vibrates: bool, at_start: Callable[[], object]) -> Flown:
        """Fly the line, once `get_ready` has been run. ``at_start`` is called as it passes the start."""
        if not self.path.sampled:
            self._take_up(axis)
        elif axis.monitor.reading.live:  # the error of this reading is the offset of the whole line
            seconds = min(_AVERAGED * self.path.duration, 0.2) if vibrates else 0.0
            axis.sync_position(axis.readback.mean(seconds, outlier=abs(self.path.step) / 2))
        planned = self._plan(axis)
        at = planned.window[0], at_start
        capture = axis.run(planned.walk, capture=self.line.capture, exact=True, at=at)
        flown = self._flown(planned, capture, axis.setup.sensor.name)
        usable = self.line.capture and not flown.fault
        if usable and (reason := self.corrector.learn(planned, flown.times, flown.positions)):
            logger.info("%s does not correct its next line by this one: %s", self.motor, reason)
        return flown

    def _take_up(self, axis: Axis) -> None:
        """Walk the part of the run-up that takes up the turn, so that the rest starts from a reading."""
        limits, (angle, outputs, _) = axis.driver.drive_limits, axis.played.at_rest()
        tables = quiet_waveforms(self.learner, self.path.frequency, limits)
        if walk := take_up(self.path, tables, limits, angle, outputs):
            before = axis.position
            axis.run(walk, exact=True)
            if (axis.position - before) / self.path.step > walk.steps / 2:  # the sensor works
                axis.monitor.reset_bounds()

    def _plan(self, axis: Axis) -> PlannedLine:
        limits, (angle, outputs, _) = axis.driver.drive_limits, axis.played.at_rest()
        planned = self.corrector.plan(
            self._with_run_out(axis),
            self.learner,
            limits,
            axis.position,
            angle,
            outputs,
            learning=self.line.learning,
        )
        walk = planned.walk
        if not walk.needs_samples:  # its tables must meet the outputs
            walk = replace(walk, waveforms=axis.plan(planned.tables, walk.ramp[0], walk.steps).waveforms)
        if len(walk.pulses) and not makes_pulses(axis.driver):
            walk = replace(walk, pulses=frozen([]))
        return replace(planned, walk=walk)

    def _with_run_out(self, axis: Axis) -> Trajectory:
        """Return the path, run on to the next line's start if all limits allow it. That saves a walk."""
        if self.path.sampled or not self.line.turns_back:
            return self.path
        longer = replace(self, path=replace(self.path, turns_back=True))
        try:
            longer.check(axis.driver, axis.setup.sensor)
        except ValueError:
            return self.path
        steps = abs((longer.last_position - axis.position) / self.path.step)
        return longer.path if steps < axis.monitor.free_steps(self.path.frequency) else self.path

    def _warn_of_overshoot(self, axis: Axis) -> None:
        """Say how far long steps could carry the mover past a limit before the monitor can stop it."""
        low, high = self.path.extent
        readback = axis.readback
        seconds = self.path.longest
        blind = 0.0 if readback.quick or axis.monitor.reading.live else readback.period
        cause = f"{axis.setup.sensor.name}.readback updates too slowly"
        if getattr(axis.driver, "stopping_time", 0.0) + blind >= seconds > blind:
            blind, cause = seconds, f"{axis.driver.name} stops too slowly"
        spare = abs(axis.setup.limits[self.path.velocity > 0] - self.last_position)
        if (overshoot := (high - low) * min(MARGIN - 1, blind / seconds) - spare) > 0:
            warnings.warn(
                f"{self.motor} could pass its limit by up to {overshoot * 1e6:.2g} µm if its steps are too "
                f"long: {cause} for this line to be stopped in time. Leave that much more room",
                stacklevel=2,
            )

    def is_at_start(self, position: float) -> bool:
        """Tell whether the line's walk can start here. A run-up of whole steps may be a little longer."""
        path = self.path
        behind = (path.rest - position) * math.copysign(1, path.step)
        return -path.reach <= behind <= path.reach * (1 if path.sampled else 3)

    def _line_up(self, axis: Axis, frequency: float) -> None:
        """Go to the start of the run-up, unless the mover is there."""
        path = self.path
        if not self.is_at_start(axis.position):
            # A run-up of whole steps lets the ringing die; a sampled line starts from a reading at rest.
            settle = 0.0 if path.sampled else None
            Approach(
                axis, self.learner, path.rest, frequency, path.reach * (1 if path.sampled else 2), settle
            ).run()
        if not path.sampled:
            self._change_tables(axis)

    def _change_tables(self, axis: Axis) -> None:
        """If taking up the line's tables needs walks of its own, walk those, and come back on the tables."""
        frequency, steps = self.path.frequency, 0.0
        tables = quiet_waveforms(self.learner, frequency, axis.driver.drive_limits)
        for _ in range(8):
            if (walk := axis.plan(tables, frequency, 10.0)).steps == 10.0:
                break
            axis.run(walk)
            steps += walk.steps
        else:
            raise RuntimeError(f"{axis.driver.name}'s limits leave no room to change to the line's tables")
        if steps:
            axis.run(axis.plan(tables, -frequency, steps))

    def _flown(self, planned: PlannedLine, capture: Capture, sensor: str) -> Flown:
        path, window = self.path, planned.window
        samples, fault = _usable(capture, sensor) if self.line.capture else (None, "")
        times, angles, positions = samples or (frozen([]),) * 3
        if samples and (end := np.max(times, where=times > 0, initial=0) - path.actuator.delay) < window[1]:
            fault = f"the capture is short: it ends at {end:.3g} s, and the line at {window[1]:.3g} s"
        stored = FlyLine.of(
            samples and RawCapture(times, angles, positions + self.offset),
            began=capture.began,
            window=window,
            frequency=path.frequency,
            velocity=path.velocity,
            learned=not matches(planned.tables.tables, standard_waveforms(path.actuator).tables),
            motor=self.motor,
            delay=path.actuator.delay,
            start=path.start + self.offset,
        )
        return Flown(self.line, planned, times, angles, positions, replace(stored, reason=fault))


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
    times, angles, positions = (array[:count] for array in arrays)
    fewer, positions = average_down(times, positions)
    return RawCapture(fewer, angles if fewer is times else np.interp(fewer, times, angles), positions), ""
