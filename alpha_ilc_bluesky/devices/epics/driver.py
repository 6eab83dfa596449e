"""A waveform generator behind the reference PV interface."""

import contextlib
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ...core import DriveLimits, Walk
from ..render import same_angle
from .base import Renamable, Stopped
from .generator import Generator, check_rounding
from .signals import EpicsError, Readback, Reply, Setpoint, ask, command, read, write


class EpicsPiezoDriver(Generator):
    """The driver of the device contract, on the ``Gen:`` records of the reference database.

    Parameters
    ----------
    prefix : str
        The database's ``P``.
    name : str
    drive_limits : DriveLimits
        What the actuator and its amplifier can take.
    gain : float or four floats
        Volts at the actuator per volt at the generator: one for all, or for clamp 1, clamp 2,
        shear 1 and shear 2. Each run records it.
    pvs : mapping, optional
        Full PV names to use in place of the reference ones, by component name.
    timeout : float
        Seconds to wait for a connection, a reply, or a walk that should have ended.

    Attributes
    ----------
    played : Walk or None
        The prepared walk, at the frequencies that the hardware reports.
    """

    angle = Renamable(Readback, "Gen:Angle")

    clamp1 = Renamable(Setpoint, "Gen:Clamp1", kind="omitted")
    clamp2 = Renamable(Setpoint, "Gen:Clamp2", kind="omitted")
    shear1 = Renamable(Setpoint, "Gen:Shear1", kind="omitted")
    shear2 = Renamable(Setpoint, "Gen:Shear2", kind="omitted")
    frequency_start = Renamable(Setpoint, "Gen:FrequencyStart", kind="omitted")
    frequency_end = Renamable(Setpoint, "Gen:FrequencyEnd", kind="omitted")
    steps = Renamable(Setpoint, "Gen:Steps", kind="omitted")
    start_angle = Renamable(Setpoint, "Gen:StartAngle", kind="omitted")
    load = Renamable(Setpoint, "Gen:Load", kind="omitted")
    run = Renamable(Setpoint, "Gen:Run", kind="omitted")
    clamp1_out = Renamable(Setpoint, "Gen:Clamp1Out", kind="omitted")
    clamp2_out = Renamable(Setpoint, "Gen:Clamp2Out", kind="omitted")
    shear1_out = Renamable(Setpoint, "Gen:Shear1Out", kind="omitted")
    shear2_out = Renamable(Setpoint, "Gen:Shear2Out", kind="omitted")

    frequency_start_rbv = Renamable(Readback, "Gen:FrequencyStart_RBV", kind="omitted")
    frequency_end_rbv = Renamable(Readback, "Gen:FrequencyEnd_RBV", kind="omitted")
    error = Renamable(Readback, "Gen:Error", kind="omitted")
    busy = Renamable(Readback, "Gen:Busy", kind="omitted")
    count = Renamable(Readback, "Gen:Count", kind="omitted")
    simulated = Renamable(Readback, "Gen:Simulated", kind="config")

    def __init__(
        self,
        prefix: str,
        *,
        name: str,
        drive_limits: DriveLimits,
        gain: float | Sequence[float] = 1.0,
        pvs: Mapping[str, str] | None = None,
        timeout: float = 5.0,
        **kwargs: Any,
    ) -> None:
        kwargs |= {"gain": gain, "drive_limits": drive_limits, "pvs": pvs, "timeout": timeout}
        super().__init__(prefix, name=name, settings={}, **kwargs)
        self._resting = (self.clamp1_out, self.clamp2_out, self.shear1_out, self.shear2_out)
        self._walks = 0.0
        self._wake_on(self.count)

    def _require_idle(self) -> float:
        busy, self._walks, angle = read(self.busy, self.count, self.angle)
        if busy:
            raise EpicsError(f"{self.busy.pvname} shows a walk in progress; stop it, or wait for it")
        return angle

    def _load(self, walk: Walk) -> None:
        tables = walk.waveforms.tables / self._gains()[:, None]
        first, last = walk.ramp
        write(
            dict(zip((self.clamp1, self.clamp2, self.shear1, self.shear2), tables, strict=True))
            | {self.frequency_start: first, self.frequency_end: last}
            | {self.steps: walk.steps, self.start_angle: walk.start}
        )
        command({self.load: 1})
        error, start, end = ask(self.error, self.frequency_start_rbv, self.frequency_end_rbv)
        _check_error(error)
        ramp = (start.valid(), end.valid())
        check_rounding(self.frequency_start_rbv.pvname, ramp[0], first)
        check_rounding(self.frequency_end_rbv.pvname, ramp[1], last)
        self._report(replace(walk, frequency=ramp))

    def _trigger(self, walk: Walk) -> None:
        self._check_link(self.run)
        self.started = time.monotonic()
        self.run.send(1)
        try:
            self._wait(self.count, self._ended, "count the end of the walk", after=walk.duration)
        except Stopped:
            # Gen:Busy may not have risen yet, so only the count proves that this walk is over.
            self.run.send(0)
            self._wait(self.count, self._ended, "count the stop", stoppable=False)
            raise
        except EpicsError:
            with contextlib.suppress(EpicsError):
                self.run.send(0)
            raise
        error, angle = ask(self.error, self.angle)
        _check_error(error)
        if not same_angle(angle.valid(), walk.end):
            raise EpicsError(
                f"{self.angle.pvname} shows that the walk ended early, at {angle.value:.4f} rad; "
                "check whether something else stopped the generator"
            )

    def _halt(self) -> None:
        self.run.send(0)
        self._lost = None
        self._wait(self.busy, lambda busy: not busy, "fall after a stop", stoppable=False)

    def _ended(self, count: float) -> bool:
        return count != self._walks


def _check_error(reply: Reply) -> None:
    if reply.value:
        raise EpicsError(f"{reply.pvname} says: {reply.value}")
