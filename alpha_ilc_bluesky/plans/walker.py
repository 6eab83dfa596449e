"""Take one whole capture, whatever interrupts it."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator

from ..core import Actuator, Walk
from ..core.drive import matches, sample_angles, shift_to_meet, to_zero, unshifting, violation, wrap
from ..motion import PiezoDriver, PositionSensor, shared
from ..runs import RawCapture
from ..values import Array, finite
from .session import Interrupted, Session
from .stubs import read


class Walker:
    """Walks a driver and captures with a sensor. Its plans run within its ``session``."""

    def __init__(
        self, driver: PiezoDriver, sensor: PositionSensor, actuator: Actuator, timeout: float
    ) -> None:
        self._driver, self._sensor, self._actuator, self.timeout = driver, sensor, actuator, timeout
        self.session = Session([driver, sensor])

    def capture(self, walk: Walk, detectors: Sequence[Any] = ()) -> MsgGenerator[RawCapture]:
        """Walk from angle 0 and return what the sensor saw. A walk that was cut is taken again."""
        while True:
            with suppress(Interrupted):
                return (yield from self.session.attempt(self._capture(walk, detectors)))

    def play(self, walk: Walk, armed: bool = False, detectors: Sequence[Any] = ()) -> MsgGenerator[None]:
        """Play one walk from where the outputs rest, with the sensor ``armed`` or not."""
        yield from self.start(walk, armed, detectors)
        yield from self.session.wait("trigger", walk.duration + walk.linger + self.timeout)

    def start(self, walk: Walk, armed: bool, detectors: Sequence[Any] = ()) -> MsgGenerator[None]:
        """Check, prepare and trigger one walk."""
        devices = [self._driver, self._sensor] if armed else [self._driver]
        self._driver.drive_limits.check(walk.waveforms, walk.frequency)
        self.session.proceed()
        shared(self._driver).last = walk
        yield from self.session.send("prepare", devices, walk)
        yield from self.session.wait("prepare", self.timeout)
        yield from self.session.send("trigger", [*devices, *detectors])

    def _capture(self, walk: Walk, detectors: Sequence[Any]) -> MsgGenerator[RawCapture]:
        for leg in (yield from self._way_home(walk)):
            yield from self.play(leg)
        yield from self.play(walk, True, detectors)
        times = yield from _samples(self._sensor.times)
        positions = yield from _samples(self._sensor.positions)
        signal = getattr(self._sensor, "angles", None)
        angles = sample_angles(walk, times) if signal is None else (yield from _samples(signal))
        return RawCapture(times, angles, positions)

    def _way_home(self, walk: Walk) -> MsgGenerator[list[Walk]]:
        """Return the walks, usually none, that bring the outputs to where ``walk`` starts without a jump."""
        driver = self._driver
        angle = wrap(finite(f"{driver.name}.angle", (yield from read(driver.angle))))
        last = shared(driver).recall(angle, None)
        if not angle and (last is None or matches(last.waveforms.tables[:, 0], walk.waveforms.tables[:, 0])):
            return []
        signal = getattr(driver, "outputs", None)
        outputs = None if signal is None else np.asarray((yield from read(signal)), dtype=float)
        if last := shared(driver).recall(angle, outputs):
            if matches(last.waveforms.tables[:, 0], walk.waveforms.tables[:, 0]):
                return to_zero(last.waveforms, angle, min(last.ramp, key=abs))
            outputs = last.waveforms.at(angle)
        frequency, shift = min(walk.ramp, key=abs), shift_to_meet(walk.waveforms, angle, outputs)
        legs = list(unshifting(self._actuator, walk.waveforms, shift, angle, frequency))
        if not angle and any(violation(driver.drive_limits, leg.waveforms, frequency) for leg in legs):
            return []  # another actuator's tables, too far off to meet; at angle 0 both clamps hold
        return legs + to_zero(walk.waveforms, wrap(legs[-1].end) if legs else angle, frequency)


def _samples(signal: Any) -> MsgGenerator[Array]:
    values = yield from read(signal)
    return np.array([] if values is None else values, dtype=float).ravel()
