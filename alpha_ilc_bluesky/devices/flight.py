"""Fly a line: one walk at constant speed, from a run-up to a run-out, while the sensor captures it."""

import math
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace

import numpy as np

from ..core import Actuator, Walk, Waveforms, standard_waveforms
from ..core.drive import matches, sample_angles
from ..core.learn import quiet_waveforms
from ..motion import Flown, Line, PiezoDriver, PositionSensor, begin, must_not_wait, read_now, stop_now
from ..runs import FlyLine, RawCapture
from ..values import MAX_SAMPLES, Array, frozen
from .approach import Approach
from .job import Stopped
from .legs import Legs

# Steps by which the run-up may start off its mark; it is made longer or shorter to match.
_LEEWAY = 0.1


@dataclass(frozen=True)
class Flight:
    """A line in the sensor's m. ``offset`` turns those into the motor's frame."""

    line: Line
    start: float
    end: float
    actuator: Actuator
    motor: str
    offset: float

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
        driver.drive_limits.check(walk.waveforms, walk.frequency)
        if walk.duration > (longest := getattr(driver, "longest_walk", math.inf)):
            raise ValueError(
                f"the line takes {walk.duration:.3g} s with its run-up, but {driver.name} plays at most "
                f"{longest:g} s without a pause (its longest_walk); shorten the line or fly faster"
            )
        if not self.line.capture or must_not_wait(sensor.sample_rate):
            return
        rate = float(read_now(sensor.sample_rate))
        longest = min(getattr(sensor, "longest_capture", math.inf), MAX_SAMPLES / rate)
        if walk.duration + walk.linger > longest:
            raise ValueError(
                f"the line takes {walk.duration:.3g} s with its run-up, but {sensor.name} captures at most "
                f"{longest:.3g} s ({longest * rate:.0f} samples at {rate:g} Hz); shorten the line, fly "
                "faster, or fly it with capture=False"
            )

    def get_ready(self, legs: Legs, frequency: float) -> None:
        """Let the sensor refuse the line, then go to its run-up at ``frequency``."""
        self.check(legs.driver, legs.sensor)
        if self.line.capture:
            legs.prepare(legs.sensor, self._longest())
            stop_now(legs.sensor)
        if not self.line.learning:  # warn of an unseen speed
            legs.learner.waveforms(self.frequency, limits=legs.driver.drive_limits)
        self._line_up(legs, frequency, self._tables(legs))

    def fly(self, legs: Legs, frequency: float, at_start: Callable[[], None]) -> Flown:
        """Fly the line, from wherever the mover is. ``at_start`` is called as it passes the start."""
        tables = self._tables(legs)
        walk, run_up = self._line_up(legs, frequency, tables)
        legs.watch.admit(walk, exact=True)
        legs.load(walk)
        if self.line.capture:
            legs.prepare(legs.sensor, walk)
        ended = legs.start(walk, capturing=self.line.capture)
        captured = begin(legs.sensor, "trigger") if self.line.capture else None
        legs.wait(walk, ended, until=run_up / abs(self.frequency))
        if not legs.watch.tripped:
            at_start()
        legs.wait(walk, ended)
        began = legs.watch.began
        legs.finish()
        capture, fault = (None, "") if captured is None else _collect(legs, walk, captured)
        learned = not matches(tables.tables, standard_waveforms(self.actuator).tables)
        return self._flown(walk, run_up, began, capture, fault, learned)

    def _tables(self, legs: Legs) -> Waveforms:
        return quiet_waveforms(legs.learner, self.frequency, legs.driver.drive_limits)

    def _longest(self) -> Walk:
        steps = self.run_up + _LEEWAY + self.steps + self.run_out
        return Walk(standard_waveforms(self.actuator), self.frequency, steps, linger=self.actuator.delay)

    def _line_up(self, legs: Legs, frequency: float, tables: Waveforms) -> tuple[Walk, float]:
        """Go to the start of the run-up, unless the mover is there. Return the walk, and its run-up."""
        legs.watch.locate(strict=True)
        mark, leeway = self.start - self.run_up * self.step, _LEEWAY * abs(self.step)
        if abs(legs.watch.position - mark) > 3 * leeway or self._steps_to_start(legs) < self.run_up - _LEEWAY:
            Approach(legs, mark, frequency, 2 * leeway).run()
        self._change_tables(legs, tables)
        run_up = self._steps_to_start(legs)
        walk = legs.plan(tables, self.frequency, run_up + self.steps + self.run_out)
        return replace(walk, linger=self.actuator.delay), run_up

    def _steps_to_start(self, legs: Legs) -> float:
        return (self.start - legs.watch.position) / self.step

    def _change_tables(self, legs: Legs, tables: Waveforms) -> None:
        """If taking up the line's tables needs walks of its own, walk those, and come back on the tables."""
        steps = 0.0
        for _ in range(8):
            if (walk := legs.plan(tables, self.frequency, 10.0)).steps == 10.0:
                break
            legs.play(walk)
            steps += walk.steps
        else:
            raise RuntimeError(f"{legs.driver.name}'s limits leave no room to change to the line's tables")
        if steps:
            legs.play(legs.plan(tables, -self.frequency, steps))

    def _flown(
        self, walk: Walk, run_up: float, began: float, capture: RawCapture | None, fault: str, learned: bool
    ) -> Flown:
        delay, start = self.actuator.delay, run_up / abs(self.frequency)
        window = start, start + self.line.time_for_move
        times, angles, positions = capture or (frozen([]),) * 3
        first, last = np.searchsorted(times - delay, window)
        stored = FlyLine.of(
            capture and RawCapture(times, angles, positions + self.offset),
            began=began,
            window=window,
            frequency=self.frequency,
            velocity=(self.end - self.start) / self.line.time_for_move,
            learned=learned,
            motor=self.motor,
            delay=delay,
        )
        return Flown(
            line=self.line,
            walk=walk,
            frequency=self.frequency,
            began=began,
            run_up=run_up,
            steps=self.steps,
            times=times,
            angles=angles,
            positions=positions,
            inside=slice(int(first), int(last)),
            fault=fault,
            stored=replace(stored, reason=fault),
        )


def _collect(legs: Legs, walk: Walk, captured: Future[None]) -> tuple[RawCapture | None, str]:
    """Return the capture, or why there is none. The line itself was flown, so this is no error."""
    sensor = legs.sensor
    try:
        if not legs.job.wait(captured, walk.linger + legs.timeout):
            raise TimeoutError(f"it was not in {legs.timeout:g} s after the line's end")
        times, positions = _samples(sensor.times), _samples(sensor.positions)
        signal = getattr(sensor, "angles", None)
        angles = sample_angles(walk, times) if signal is None else _samples(signal)
        if not len(times) == len(angles) == len(positions) > 0:
            raise ValueError(
                f"it has {len(positions)} positions, {len(times)} times and {len(angles)} angles"
            )
        if not (filled := np.flatnonzero(np.isfinite(positions) & (positions != 0))).size:
            raise ValueError("every position is 0 or NaN")
    except Stopped:
        raise
    except Exception as error:
        stop_now(sensor)
        return None, f"{sensor.name} gave no capture: {error}"
    end = filled[-1] + 1  # a gateway or a fixed buffer pads its arrays
    return RawCapture(times[:end], angles[:end], positions[:end]), ""


def _samples(signal: object) -> Array:
    values = read_now(signal)
    return frozen([] if values is None else values).ravel()
