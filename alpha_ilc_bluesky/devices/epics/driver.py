"""A waveform generator behind the reference PV interface."""

import contextlib
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...core import DriveLimits, Walk
from ..render import same_angle
from .base import JobStopped, Renamable
from .generator import Generator, check_rounding
from .signals import EpicsError, ReadOnlyPv, Reply, WritablePv, ask, ask_until, command, write

_SAME_VOLTAGE = 0.01  # V at the actuator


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
        shear 1 and shear 2 (on a four-phase rig, for the four phases). Each run records it.
    pvs : mapping, optional
        Full PV names to use in place of the reference ones, by component name.
    timeout : float
        Seconds to wait for a connection, a reply, or a walk that should have ended.

    Attributes
    ----------
    played : Walk or None
        The prepared walk, at the frequencies that the hardware reports.
    """

    stopping_time = 0.1  # s: an allowance for a put to reach the generator; set it to your own

    angle = Renamable(ReadOnlyPv, "Gen:Angle")

    clamp1 = Renamable(WritablePv, "Gen:Clamp1", kind="omitted")
    clamp2 = Renamable(WritablePv, "Gen:Clamp2", kind="omitted")
    shear1 = Renamable(WritablePv, "Gen:Shear1", kind="omitted")
    shear2 = Renamable(WritablePv, "Gen:Shear2", kind="omitted")
    frequency_start = Renamable(WritablePv, "Gen:FrequencyStart", kind="omitted")
    frequency_end = Renamable(WritablePv, "Gen:FrequencyEnd", kind="omitted")
    steps = Renamable(WritablePv, "Gen:Steps", kind="omitted")
    start_angle = Renamable(WritablePv, "Gen:StartAngle", kind="omitted")
    load = Renamable(WritablePv, "Gen:Load", kind="omitted")
    run = Renamable(WritablePv, "Gen:Run", kind="omitted")
    clamp1_out = Renamable(WritablePv, "Gen:Clamp1Out", kind="omitted")
    clamp2_out = Renamable(WritablePv, "Gen:Clamp2Out", kind="omitted")
    shear1_out = Renamable(WritablePv, "Gen:Shear1Out", kind="omitted")
    shear2_out = Renamable(WritablePv, "Gen:Shear2Out", kind="omitted")

    frequency_start_rbv = Renamable(ReadOnlyPv, "Gen:FrequencyStart_RBV", kind="omitted")
    frequency_end_rbv = Renamable(ReadOnlyPv, "Gen:FrequencyEnd_RBV", kind="omitted")
    error = Renamable(ReadOnlyPv, "Gen:Error", kind="omitted")
    busy = Renamable(ReadOnlyPv, "Gen:Busy", kind="omitted")
    count = Renamable(ReadOnlyPv, "Gen:Count", kind="omitted")
    simulated = Renamable(ReadOnlyPv, "Gen:Simulated", kind="config")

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
        self._asked: tuple[float, float] | None = None  # the ramp that the readbacks are known to answer
        self._wake_on(self.count)

    def _require_idle(self) -> float:
        busy, count, angle = ask_until(lambda busy, *_: not busy.value, self.busy, self.count, self.angle)
        if busy.valid():
            raise EpicsError(f"{busy.pvname} shows a walk in progress; stop it, or wait for it")
        self._walks = count.valid()
        return angle.valid()

    def _load(self, walk: Walk) -> None:
        tables = self._at_generator(walk.waveforms.tables)
        write(
            dict(zip((self.clamp1, self.clamp2, self.shear1, self.shear2), tables, strict=True))
            | dict(zip((self.frequency_start, self.frequency_end), walk.ramp, strict=True))
            | {self.steps: walk.steps, self.start_angle: walk.start}
        )
        readbacks = (self.frequency_start_rbv, self.frequency_end_rbv)
        before = ask(*readbacks)
        asked = self._asked or (None, None)
        self._asked = None
        command({self.load: 1})

        def answered(error: Reply, *now: Reply) -> bool:
            # A gateway's cache gets no update from a readback that keeps its value.
            return not error.value and all(
                new.timestamp != old.timestamp or wanted in (last, new.value)
                for new, old, wanted, last in zip(now, before, walk.ramp, asked, strict=True)
            )

        error, start, end = ask_until(answered, self.error, *readbacks)
        _check_error(error)
        for reply, wanted in zip((start, end), walk.ramp, strict=True):
            check_rounding(reply.pvname, reply.valid(), wanted)
        self._asked = walk.ramp
        self._report(replace(walk, frequency=(start.value, end.value)))

    def _trigger(self, walk: Walk) -> None:
        self._check_link(self.run)
        before, duration = ask(self.angle, *self._resting), (self.played or walk).duration
        self.started = time.monotonic()
        self.run.send(1)
        try:
            self._wait(self.count, until=self._ended, to="count the end of the walk", after=duration)
        except JobStopped:
            # Gen:Busy may not have risen yet, so only the count proves that this walk is over.
            self.run.send(0)
            self._wait(self.count, until=self._ended, to="count the stop", stoppable=False)
            _check_error(self._read_end(walk, before, whole=False)[0])
            raise
        except EpicsError:
            with contextlib.suppress(EpicsError):
                self.run.send(0)
            raise
        error, angle = self._read_end(walk, before, whole=time.monotonic() - self.started > 0.9 * duration)
        _check_error(error)
        if not same_angle(angle.valid(), walk.end):
            raise EpicsError(
                f"{angle.pvname} shows that the walk ended early, at {angle.value:.4f} rad; "
                "check whether something else stopped the generator"
            )

    def _read_end(self, walk: Walk, before: list[Reply], *, whole: bool) -> list[Reply]:
        """Give the error and the angle, once they and the resting outputs are those of this walk."""

        def current(error: Reply, *now: Reply) -> bool:
            new = [reply.timestamp != old.timestamp for reply, old in zip(now, before, strict=True)]
            angle, *outputs = (reply.value for reply in now)
            if error.value or now[0].alarm:
                return True
            expected = self._at_generator(walk.waveforms.at(angle))
            right = np.abs((expected - outputs) * self._gains()) <= _SAME_VOLTAGE
            return (new[0] or (whole and same_angle(angle, walk.end))) and all(right | new[1:])

        return ask_until(current, self.error, self.angle, *self._resting)[:2]

    def _halt(self) -> None:
        self.run.send(0)
        self._lost = None
        self._wait(self.busy, until=lambda busy: not busy.valid(), to="fall after a stop", stoppable=False)

    def _ended(self, count: Reply) -> bool:
        return count.valid() != self._walks


def _check_error(reply: Reply) -> None:
    if reply.value:
        raise EpicsError(f"{reply.pvname} says: {reply.value}")
