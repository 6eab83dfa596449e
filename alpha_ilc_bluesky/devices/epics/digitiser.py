"""What the sensors share: scale, sign and delay, and turning raw samples into a capture."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from ophyd import Component, Signal

from ...core import Walk
from ...core.drive import sample_angles
from ..signals import LiveSignal
from .base import EpicsDevice
from .generator import RATE_TOLERANCE, Generator
from .settings import Setting
from .signals import EpicsError, Pv, Reply, WritablePv, ask, write


class Digitiser(EpicsDevice):
    """A position signal, sampled at a fixed rate from the start of a walk."""

    scale = Component(
        Setting, test=lambda scale: scale > 0, must="positive, in m per raw unit", kind="config"
    )
    sign = Component(Setting, test=lambda sign: abs(sign) == 1, must="1 or -1", kind="config")
    delay = Component(Setting, test=lambda delay: 0 <= delay <= 1, must="from 0 to 1 s", kind="config")

    positions = Component(Signal, value=np.empty(0), kind="omitted")
    times = Component(Signal, value=np.empty(0), kind="omitted")
    angles = Component(Signal, value=np.empty(0), kind="omitted")
    readback = Component(LiveSignal, units="m", precision=10)

    data: Pv
    length: Pv
    sample_rate: Signal

    def __init__(self, prefix: str, *, driver: Generator | None, **kwargs: Any) -> None:
        if not (driver is None or isinstance(driver, Generator)):
            raise TypeError(f"driver must be an EPICS driver of this library or None, not {driver!r}")
        super().__init__(prefix, **kwargs)
        self.readback.source = self._read_position
        self._driver = driver
        self._points = self._most_read = 0
        self._armed_at = math.inf  # by the IOC's clock, like the arrays' timestamps

    @property
    def longest_capture(self) -> float:
        """The longest walk that the IOC's array has room for, in s."""
        seconds = (self.data.capacity - 2) / self.sample_rate.get() - self.delay.get()
        return float(seconds * (1 - RATE_TOLERANCE))

    def _prepare(self, walk: Walk) -> None:
        for signal in (self.positions, self.times, self.angles):
            signal.put(np.empty(0))
        self._connect()

    def _read_raw(self) -> float:
        raise NotImplementedError

    def _read_position(self) -> float:
        return float(self._read_raw() * self.scale.get() * self.sign.get())

    def _request_samples(self, points: WritablePv, walk: Walk, rate: float) -> None:
        """Ask for the samples that cover the walk, and prove that so many can be fetched."""
        seconds = walk.duration / (1 - RATE_TOLERANCE) + walk.linger + self.delay.get()
        self._points = math.ceil(seconds * rate) + 1
        if self._points > self.data.capacity:
            raise EpicsError(
                f"{self.data.pvname} holds at most {self.longest_capture:.3g} s at {rate:g} Hz, but the walk "
                f"takes {walk.duration:.3g} s; shorten it, or lower the sample rate"
            )
        write({points: self._points})
        if self._points > self._most_read:
            ask(self.data, count=self._points)
            self._most_read = self._points

    def _fetch(self, whole: Callable[[Reply, Reply], bool]) -> NDArray[Any]:
        """Wait for an array that was posted since arming, and that ``whole`` finds to go with its length."""
        data, length = self._wait(
            self.data,
            self.length,
            until=lambda data, length: data.timestamp > self._armed_at and whole(data, length),
            to=f"deliver this walk's {self._points} samples",
            count=self._points,
        )
        # The length, not the array, says where the samples end: the rest is padded with zeros.
        return np.atleast_1d(data.valid())[: int(length.valid())]

    def _check_triggered(self, pv: Pv, walk: Walk) -> None:
        """Raise if the capture that ``pv`` announces is in too soon to be of this walk."""
        if self._driver is None:
            return
        started = self._driver.started
        if started is None or time.monotonic() - started < 0.9 * walk.duration:
            raise EpicsError(
                f"{pv.pvname} shows a capture before the walk could have ended; "
                "check that only the generator starts the digitiser"
            )

    def _publish(self, raw: NDArray[Any], rate: float, played: Walk) -> None:
        times = np.arange(raw.size) / rate - self.delay.get()
        during = (times > 1e-6 / rate) & (times <= played.duration + played.linger + 1e-6 / rate)
        self.times.put(times[during])
        self.angles.put(sample_angles(played, times[during]))
        self.positions.put(raw[during].astype(float) * (self.scale.get() * self.sign.get()))
