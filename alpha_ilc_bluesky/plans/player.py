"""Play walks on a driver, and read their captures from a sensor."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator

from ..core import Actuator, Walk, Waveforms
from ..core.drive import matches, sample_angles, shift_to_meet, to_zero, unshifting, violation, wrap
from ..motion import PiezoDriver, PositionSensor, Watch, shared
from ..runs import RawCapture
from ..values import Array, finite
from .session import Session
from .stubs import read


class Player:
    """Sends the messages of a walk. Its plans run within an attempt of its ``session``."""

    def __init__(self, user: str, driver: PiezoDriver, sensor: PositionSensor, timeout: float) -> None:
        self.driver, self.sensor, self.timeout = driver, sensor, timeout
        self.session = Session(user, [driver, sensor], driver)

    def play(
        self, walk: Walk, armed: bool = False, detectors: Sequence[Any] = (), watch: Watch | None = None
    ) -> MsgGenerator[None]:
        """Play one walk from where the outputs rest, with the sensor ``armed`` or not."""
        yield from self.start(walk, armed, detectors, watch)
        yield from self.session.wait("trigger", walk.duration + walk.linger + self.timeout)

    def start(
        self, walk: Walk, armed: bool, detectors: Sequence[Any] = (), watch: Watch | None = None
    ) -> MsgGenerator[None]:
        """Prepare and trigger one walk."""
        yield from self.prepare(walk, armed)
        since = time.monotonic()
        status = yield from self.session.send("trigger", [self.driver])
        if watch:
            watch.follow(walk, status, capturing=armed, since=since)
        yield from self.session.send("trigger", [self.sensor, *detectors] if armed else [])

    def prepare(self, walk: Walk, armed: bool) -> MsgGenerator[None]:
        self.driver.drive_limits.check(walk.waveforms, walk.frequency)
        self.session.proceed()
        shared(self.driver).last = walk
        yield from self.session.send("prepare", [self.driver, self.sensor] if armed else [self.driver], walk)
        yield from self.session.wait("prepare", self.timeout)

    def capture(self, walk: Walk) -> MsgGenerator[RawCapture]:
        """Read what the sensor saw of the walk that was just played."""
        times = yield from _samples(self.sensor.times)
        positions = yield from _samples(self.sensor.positions)
        signal = getattr(self.sensor, "angles", None)
        angles = sample_angles(walk, times) if signal is None else (yield from _samples(signal))
        return RawCapture(times, angles, positions)

    def angle(self) -> MsgGenerator[float]:
        return wrap(finite(f"{self.driver.name}.angle", (yield from read(self.driver.angle))))

    def outputs(self) -> MsgGenerator[Array | None]:
        """Return the clamps' and shears' voltages now, if the driver tells them."""
        signal = getattr(self.driver, "outputs", None)
        volts = None if signal is None else (yield from _samples(signal))
        return None if volts is None or len(volts) != 4 else self.driver.drive_limits.from_terminals(volts)

    def way_home(self, actuator: Actuator, tables: Waveforms, frequency: float) -> MsgGenerator[list[Walk]]:
        """Return the walks, usually none, that bring the outputs to ``tables`` at angle 0 without a jump.

        The last walk's tables may have shaken the stage, so they are played on only if there is no other way.
        """
        state, angle = shared(self.driver), (yield from self.angle())
        if not angle and (not state.last or matches(state.last.waveforms.tables[:, 0], tables.tables[:, 0])):
            return []
        outputs = yield from self.outputs()
        if last := state.recall(angle, outputs):
            outputs = last.waveforms.at(angle)
        legs = list(unshifting(actuator, tables, shift_to_meet(tables, angle, outputs), angle, frequency))
        if any(violation(self.driver.drive_limits, leg.waveforms, frequency) for leg in legs):
            if not angle:
                return []  # another actuator's tables, too far off to meet; at angle 0 both clamps hold
            if last and matches(last.waveforms.tables[:, 0], tables.tables[:, 0]):
                return to_zero(last.waveforms, angle, np.copysign(min(map(abs, last.ramp)), frequency))
        return legs + to_zero(tables, wrap(legs[-1].end) if legs else angle, frequency)


def _samples(signal: Any) -> MsgGenerator[Array]:
    values = yield from read(signal)
    return np.array([] if values is None else values, dtype=float).ravel()
