"""Bring the mover to a position: walk there, then trim with the sensor."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core import Learner, Walk
from ..core.drive import next_walk, wrap
from ..core.learn import quiet_waveforms
from ..core.measure import check_travel
from ..motion import PiezoDriver, PositionSensor, begin, read_now, shared
from ..values import finite
from .job import Job

_MOST_WALKS = 40
_READINGS = 4
_POLL = 0.05
# Unlearned tables may walk this much further than they are meant to.
_OVERSHOOT = 1.25


@dataclass(frozen=True)
class Approach:
    """One move. ``report`` gets the position whenever it is read."""

    job: Job
    driver: PiezoDriver
    sensor: PositionSensor
    learner: Learner
    target: float
    frequency: float
    tolerance: float
    limits: tuple[float, float]
    settle_time: float
    timeout: float
    report: Callable[[float], None]

    def run(self) -> None:
        actuator = self.learner.actuator
        position, gain = self._position(_READINGS), 1.0
        for count in range(_MOST_WALKS):
            error = self.target - position
            if abs(error) <= self.tolerance / 2:  # the other half is for the reading's own noise
                return
            room = abs(self.limits[error > 0] - position)
            distance = min(gain * abs(error), max(room / _OVERSHOOT, actuator.step_length / 100))
            frequency = math.copysign(self.frequency, error * actuator.sensor_sign)
            walk = self._plan(frequency, distance / actuator.step_length, warn=count == 0)
            wanted = math.copysign(walk.steps * actuator.step_length, error)
            self._play(walk, position, wanted)
            self.job.sleep(self.settle_time + actuator.delay)
            before, position = position, self._position(_READINGS)
            if walk.steps >= 1:
                check_travel((position - before) / wanted * actuator.step_length, actuator.step_length, 4.0)
            if (self.target - position) / error < -0.6:  # steep ripple here would make the trim swing
                gain /= 2
        if abs(self.target - position) > self.tolerance:
            raise RuntimeError(
                f"still {self.target - position:.3g} m from {self.target:.9g} m after {_MOST_WALKS} walks; "
                f"raise the tolerance ({self.tolerance:g} m) or the settle_time, or learn both directions"
            )

    def _position(self, readings: int) -> float:
        values = [read_now(self.sensor.readback) for _ in range(readings)]
        position = finite(f"{self.sensor.name}.readback", np.mean(values))
        self.report(position)
        return position

    def _plan(self, frequency: float, steps: float, warn: bool) -> Walk:
        driver, learner, limits = self.driver, self.learner, self.driver.drive_limits
        tables = (
            learner.waveforms(frequency, limits=limits)
            if warn
            else quiet_waveforms(learner, frequency, limits)
        )
        angle = wrap(finite(f"{driver.name}.angle", read_now(driver.angle)))
        signal = getattr(driver, "outputs", None)
        outputs = None if signal is None else limits.from_terminals(read_now(signal))
        wanted = Walk(tables, frequency, steps, angle)
        return next_walk(learner.actuator, limits, wanted, shared(driver).recall(angle, outputs), outputs)

    def _play(self, walk: Walk, start: float, wanted: float) -> None:
        """Walk, and raise as soon as the mover strays from the stretch that it should cover."""
        driver, slack = self.driver, 2 * self.learner.actuator.step_length
        driver.drive_limits.check(walk.waveforms, walk.frequency)
        shared(driver).last = walk
        if not self.job.wait(begin(driver.prepare, walk), self.timeout):
            raise TimeoutError(f"{driver.name} did not finish prepare within {self.timeout:g} s")
        low, high = sorted((start, start + 2 * wanted))
        low, high = (
            max(low, min(self.limits[0], start)) - slack,
            min(high, max(self.limits[1], start)) + slack,
        )
        status, deadline = begin(driver.trigger), time.monotonic() + walk.duration + self.timeout
        while not self.job.wait(status, _POLL):
            if not low <= (position := self._position(1)) <= high:
                raise RuntimeError(
                    f"the mover strayed to {position:.9g} m on its way from {start:.9g} "
                    f"to {self.target:.9g} m; check the sensor's sign and scale, and h0"
                )
            if time.monotonic() > deadline:
                raise TimeoutError(
                    f"{driver.name} did not finish its walk, {self.timeout:g} s after it was due"
                )
