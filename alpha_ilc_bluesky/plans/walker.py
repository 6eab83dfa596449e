"""Take one whole capture, whatever interrupts it."""

import logging
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.protocols import Triggerable
from bluesky.utils import FailedStatus, Msg, MsgGenerator, short_uid

from ..core import Actuator, Walk
from ..core.drive import (
    matches,
    recall,
    remember,
    sample_angles,
    shift_to_meet,
    to_zero,
    unshifting,
    violation,
    wrap,
)
from ..motion import PiezoDriver, PositionSensor, value_of
from ..runs import RawCapture
from ..values import Array, finite
from .brake import Brake

logger = logging.getLogger(__name__)


class _Interrupted(Exception):
    """A pause or a suspension spoiled this attempt."""


class Walker:
    """Talks to a driver and a sensor through messages.

    The RunEngine must not be rewindable meanwhile: resuming would replay the messages but not the Python
    between them, and so walk again behind the plan's back. An interrupted attempt is retaken here instead.
    """

    def __init__(
        self,
        driver: PiezoDriver,
        sensor: PositionSensor,
        actuator: Actuator,
        detectors: Sequence[Any],
        timeout: float,
    ) -> None:
        self._driver, self._sensor, self._actuator, self._timeout = driver, sensor, actuator, timeout
        self._detectors = [detector for detector in detectors if isinstance(detector, Triggerable)]
        self.brake = Brake([driver, sensor])

    def read(self, signal: Any) -> MsgGenerator[Any]:
        """Return a signal's value. A read that was interrupted gives nothing, and is repeated."""
        while True:
            seen = self.brake.interruptions
            if (reading := (yield Msg("read", signal))) is not None:
                return value_of(reading)
            if self.brake.interruptions == seen:
                raise RuntimeError("this plan depends on what it reads, so it needs a RunEngine")

    def capture(self, walk: Walk) -> MsgGenerator[RawCapture]:
        """Walk from angle 0 and return what the sensor saw. On any error both devices are stopped."""
        try:
            while True:
                cuts = self.brake.cuts
                try:
                    return (yield from self._attempt(walk))
                except _Interrupted:
                    pass
                except FailedStatus as failure:
                    yield from self._recover(failure, was_cut=self.brake.cuts != cuts)
                if self.brake.busy or self.brake.forced:
                    yield from self.stop()
        except Exception:  # an abort too; a halt is left to the brake
            yield from self._wind_down()
            raise

    def _wind_down(self) -> MsgGenerator[None]:
        """Stop after an error. Statuses that fail in its wake must not take its place."""
        statuses = [status for _, status in self.brake.pending]
        with suppress(FailedStatus):
            yield from self.stop()
        for status in statuses:
            if status.done and not status.success:
                with suppress(FailedStatus):  # the RunEngine may be yet to hear of it
                    yield Msg("sleep", None, 0.02)

    def enlist_brake(self) -> MsgGenerator[None]:
        """Have the RunEngine stop both devices at any interruption from now on."""
        yield from bps.abs_set(self.brake, None, wait=True)

    def stop(self) -> MsgGenerator[None]:
        self.brake.forced = True
        try:
            yield Msg("stop", self.brake)
        finally:
            self.brake.forced, self.brake.pending = False, []

    def _attempt(self, walk: Walk) -> MsgGenerator[RawCapture]:
        sensor, seen = self._sensor, self.brake.interruptions
        for leg in (yield from self._way_home(walk)):
            yield from self.play(leg, [], seen)
        yield from self.play(walk, [sensor], seen)
        times = _samples((yield from self.read(sensor.times)))
        positions = _samples((yield from self.read(sensor.positions)))
        if getattr(sensor, "angles", None) is None:
            return RawCapture(times, sample_angles(walk, times), positions)
        return RawCapture(times, _samples((yield from self.read(sensor.angles))), positions)  # type: ignore[attr-defined]

    def _way_home(self, walk: Walk) -> MsgGenerator[list[Walk]]:
        """Return the walks, usually none, that bring the outputs to where ``walk`` starts without a jump."""
        driver = self._driver
        angle = wrap(finite(f"{driver.name}.angle", (yield from self.read(driver.angle))))
        last = recall(driver, angle, None)
        if not angle and (last is None or matches(last.waveforms.tables[:, 0], walk.waveforms.tables[:, 0])):
            return []
        signal = getattr(driver, "outputs", None)
        outputs = None if signal is None else np.asarray((yield from self.read(signal)), dtype=float)
        if last := recall(driver, angle, outputs):
            if matches(last.waveforms.tables[:, 0], walk.waveforms.tables[:, 0]):
                return to_zero(last.waveforms, angle, min(last.ramp, key=abs))
            outputs = last.waveforms.at(angle)
        frequency, shift = min(walk.ramp, key=abs), shift_to_meet(walk.waveforms, angle, outputs)
        legs = list(unshifting(self._actuator, walk.waveforms, shift, angle, frequency))
        if not angle and any(violation(driver.drive_limits, leg.waveforms, frequency) for leg in legs):
            return []  # another actuator's tables, too far off to meet; at angle 0 both clamps hold
        return legs + to_zero(walk.waveforms, wrap(legs[-1].end) if legs else angle, frequency)

    def play(self, walk: Walk, sensors: list[Any], seen: int) -> MsgGenerator[None]:
        """Check, prepare and trigger one walk, unless there have been more than ``seen`` interruptions."""
        driver, brake = self._driver, self.brake
        driver.drive_limits.check(walk.waveforms, walk.frequency)
        if brake.interruptions != seen:  # anything may have been done to the devices during a pause
            raise _Interrupted
        remember(driver, walk)
        yield from self.send("prepare", [driver, *sensors], [walk], self._timeout)
        if brake.interruptions != seen:
            raise _Interrupted
        devices = [driver, *sensors, *(self._detectors if sensors else [])]
        yield from self.send("trigger", devices, [], walk.duration + walk.linger + self._timeout)

    def send(
        self, command: str, devices: Iterable[Any], args: list[Any], timeout: float
    ) -> MsgGenerator[None]:
        """Send a command to each device, and wait for them all."""
        brake, group = self.brake, short_uid(command)
        cuts, brake.pending = brake.cuts, []
        for device in devices:
            # A pause can fall between the driver's start and its status reaching this plan.
            brake.forced = command == "trigger" and device is self._driver
            brake.pending.append((device, (yield Msg(command, device, *args, group=group))))
            brake.forced = False
            if brake.cuts != cuts:
                raise _Interrupted
        try:
            yield Msg("wait", None, group=group, timeout=timeout)
        except TimeoutError:
            late = " and ".join(device.name for device, status in brake.pending if not status.done)
            raise TimeoutError(
                f"{late} did not finish {command} within {timeout:.3g} s; check the hardware and its "
                "trigger, or raise the plan's timeout"
            ) from None
        if brake.cuts != cuts:
            raise _Interrupted

    def _recover(self, failure: FailedStatus, was_cut: bool) -> MsgGenerator[None]:
        """Re-raise a failed status with its device's name, unless it failed only because it was stopped."""
        status = failure.args[0] if failure.args else None
        if not was_cut and not any(status is abandoned for abandoned in self.brake.abandoned):
            # A status that fails at once is thrown into the plan in place of being sent to it.
            owners = (device for device, pending in self.brake.pending if pending is status)
            name = getattr(next(owners, getattr(status, "device", None)), "name", "a device")
            raise FailedStatus(f"{name} failed: {failure.__cause__}") from failure.__cause__
        if self.brake.held:  # the failure has torn down the RunEngine's wait for the suspender
            logger.warning(
                "A device failed its status when stopped, which ends a suspension; pausing instead."
            )
            yield from bps.pause()


def _samples(values: Any) -> Array:
    return np.array([] if values is None else values, dtype=float).ravel()
