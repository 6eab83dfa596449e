"""Park a motor: bring its outputs to 0 V, to spare the ceramics, with the mover held and hardly moved."""

from itertools import pairwise
from typing import Any

import numpy as np
from ophyd import DeviceStatus

from ..core import DriveLimits, SampledWalk, Waveforms
from ..core.drive import matches, smoothstep
from ..core.learn import quiet_waveforms
from ..motion import Axis, plays_samples
from ..values import Array
from .signals import LiveSignal

_RAMP = 0.05  # s for each change of voltage, unless the slew limit needs longer
_RISE = smoothstep(np.linspace(0, 1, 33))


def route_to_rest(volts: Array, tables: Waveforms, limits: DriveLimits) -> list[Array]:
    """Return the corners of a path from these clamp and shear voltages to 0 V, or the nearest in the limits.

    A shear changes only while its clamp is open and the other is closed, so the mover stays where it is.
    """
    rest = limits.from_terminals(np.clip(0.0, *np.transpose(limits.ranges)))
    if matches(volts, rest):
        return [volts]
    clamps = tables.tables[:2]
    on = clamps[:, 0]  # both clamps hold at angle 0
    off = clamps[[0, 1], np.abs(clamps - on[:, None]).argmax(axis=1)]
    holding = int(np.abs(volts[:2] - on).argmin())
    corners = [volts]
    for held, free in ((holding, 1 - holding), (1 - holding, holding)):
        for channel, value in ((held, on[held]), (free, off[free]), (2 + free, rest[2 + free])):
            corners.append(np.where(np.arange(4) == channel, value, corners[-1]))
    return [*corners, rest]


def smooth_walk(corners: list[Array], tables: Waveforms, angle: float, limits: DriveLimits) -> SampledWalk:
    """Return a walk that comes to rest at each corner in turn, while the angle stands still."""
    times, volts = [np.zeros(1)], [corners[0][:, None]]
    for origin, goal in pairwise(corners):
        if change := np.abs(limits.to_terminals(goal - origin)).max():
            seconds = max(_RAMP, 2 * change / limits.slew)  # the ramp is under twice as steep as a line
            times.append(times[-1][-1] + np.linspace(0, seconds, len(_RISE))[1:])
            volts.append(np.column_stack([origin[:, None] + np.outer(goal - origin, _RISE[1:-1]), goal]))
    points = np.concatenate(times)
    return SampledWalk(tables, times=points, angles=np.full(len(points), angle), volts=np.hstack(volts))


class Parked(LiveSignal):
    """Whether a motor is parked. Set it to park or unpark the motor; ``put`` also waits for that."""

    def source(self) -> bool:
        return bool(Axis.of(self.parent.driver).parked)

    def put(self, value: bool, **_: Any) -> None:
        self.set(value).wait()

    def set(self, value: bool, **_: Any) -> DeviceStatus:
        motor = self.parent
        if value not in (True, False):
            raise ValueError(f"{self.name} cannot be {value!r}; give True or False")
        if not plays_samples(motor.driver):
            raise ValueError(f"{motor.name} cannot be parked, as {motor.driver.name} plays only tables")
        status = DeviceStatus(self, call_stop_on_failure=False)
        motor.submit(lambda axis: self._change(axis, bool(value)), parked_ok=True).add_done_callback(
            lambda job: status.set_exception(error) if (error := job.exception()) else status.set_finished()
        )
        return status

    def _change(self, axis: Axis, park: bool) -> None:
        """Play the whole route from wherever the outputs are, so that one that was cut can be taken up."""
        motor, limits = self.parent, axis.driver.drive_limits
        if not park and not axis.parked:
            return
        if (volts := axis.outputs()) is None:
            raise RuntimeError(f"the outputs of {axis.driver.name} are not known; move {motor.name} first")
        tables, angle = quiet_waveforms(motor.learner, motor._frequency(), limits), axis.angle()
        corners = route_to_rest(volts, tables, limits)
        if not park:
            corners += route_to_rest(tables.at(angle), tables, limits)[::-1]
        walk = smooth_walk(corners, tables, angle, limits) if len(corners) > 1 else None
        if walk:
            limits.check_walk(walk)
        self._mark(f"{motor.name} is parked; unpark it first")
        if walk:  # it takes no step, so it needs no sensor: a motor can be parked after a sensor fault
            axis.run(walk, monitored=False)
        if not park:
            self._mark("")

    def _mark(self, reason: str) -> None:
        changed, Axis.of(self.parent.driver).parked = bool(reason) != self.get(), reason
        if changed:
            super().put(bool(reason))
