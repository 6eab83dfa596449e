"""An analogue position signal on the digitiser of a Measurement Computing board."""

import time
from typing import Any

import numpy as np
from ophyd import Component, FormattedComponent

from ...core import Walk
from ..render import retimed
from ..signals import LiveSignal
from .digitiser import Digitiser
from .meascomp_driver import MeasCompDriver
from .meascomp_records import WaveDig
from .settings import Setting
from .signals import EpicsError, Readback, Setpoint, ask, await_connection, command, read, write

_INVALID_RATE = -9999
_PAUSE = 0.5  # s allowed between two bursts, beside the time-out


class MeasCompSensor(Digitiser):
    """The sensor of the device contract, on a board that takes its clock from a `MeasCompDriver`.

    Parameters
    ----------
    board : str
        The prefix of the board; usually one of the driver's two.
    name : str
    driver : MeasCompDriver
    scale : float
        Metres per volt.
    channel : int
        The analogue input, from 1 to 8.
    sign : int
        -1 if the voltage falls as the mover walks forward.
    delay : float
        Seconds by which readings lag the mover; taken off ``times``.
    input_range : float
        The ± range that the input is set to, in V. A capture that reaches it is refused.
    timeout : float
        Seconds to wait for a connection, a reply, or a capture that should be in.
    """

    sample_rate = Component(LiveSignal, units="Hz", precision=3, kind="config")
    input_range = Component(Setting, test=lambda volts: volts > 0, must="positive, in V", kind="config")
    # Reading it takes a poll of the board, too long to add to every trial.
    readback = Component(LiveSignal, units="m", precision=10, kind="omitted")

    digitiser = Component(WaveDig, "WaveDig", kind="omitted")
    data = FormattedComponent(Readback, "{prefix}WaveDig{channel}VoltWF", kind="omitted")
    length = FormattedComponent(Readback, "{prefix}WaveDig{channel}VoltWF.NORD", kind="omitted")
    raw = FormattedComponent(Readback, "{prefix}Ai{channel}", kind="omitted")
    refresh = FormattedComponent(Setpoint, "{prefix}Ai{channel}.PROC", kind="omitted")

    _driver: MeasCompDriver

    def __init__(
        self,
        board: str,
        *,
        name: str,
        driver: MeasCompDriver,
        scale: float,
        channel: int = 1,
        sign: int = 1,
        delay: float = 0.0,
        input_range: float = 10.0,
        timeout: float = 5.0,
        **kwargs: Any,
    ) -> None:
        if not isinstance(driver, MeasCompDriver):
            raise TypeError(f"driver must be the MeasCompDriver whose timer clocks it, not {driver!r}")
        if channel not in range(1, 9):
            raise ValueError(f"channel must be from 1 to 8, not {channel!r}")
        self.channel = int(channel)
        settings = {"scale": scale, "sign": sign, "delay": delay, "input_range": input_range}
        super().__init__(board, name=name, driver=driver, settings=settings, timeout=timeout, **kwargs)
        self._points, self._armed_at, self._rounding = 0, 0.0, 1.0
        self.sample_rate.source = lambda: driver.rate.get() * self._rounding
        self._wake_on(self.digitiser.run, self.length)

    def _prepare(self, walk: Walk) -> None:
        super()._prepare(walk)
        scan, rate = self.digitiser, self._driver.rate.get()
        self._driver._connect()
        self._driver._require_idle()  # which stops the clock
        if ask(scan.run)[0].value:
            write({scan.auto_restart: 0})
            scan.switch(0)
        self._points = self._samples(walk, rate)
        # The states of both enums are named "1" to "8", so they are written by index.
        write(
            scan.modes()
            | {scan.first_channel: self.channel - 1, scan.channels: 0, scan.auto_restart: 0}
            | {scan.burst_mode: 0, scan.dwell: 1 / rate, scan.points: self._points}
        )
        scan.switch(1)
        dwell, last_put = ask(scan.dwell_actual, scan.retrigger)
        if dwell.value == _INVALID_RATE and not scan.running():
            raise EpicsError(f"{scan.dwell_actual.pvname} is -9999: the board cannot sample at {rate:g} Hz")
        scan.require_armed(rate)
        self._armed_at = last_put.timestamp  # by the IOC's clock, like the array's

    def _trigger(self, walk: Walk) -> None:
        scan, asked = self.digitiser, self._driver.rate.get()
        span = self._points / asked + _PAUSE * (len(self._driver._bursts) - 1)
        self._wait(scan.run, lambda running: not running, "finish (is the clock wired to it?)", after=span)
        self._check_triggered(scan.run, walk)
        self._wait(self.length, self._posted, f"reach {self._points} new samples")
        volts = np.atleast_1d(*read(self.data, count=self._points))
        if np.abs(volts).max() >= 0.999 * self.input_range.get():
            raise EpicsError(
                f"{self.data.pvname} reached the end of its ±{self.input_range.get():g} V range; "
                "walk back into it, or re-zero the sensor"
            )
        rate = self._driver.clock.rate()
        self._rounding = rate / asked
        self._publish(volts, rate, retimed(walk, self._rounding))

    def _posted(self, _: int) -> bool:
        """Tell whether the array is this scan's, and whole: it is also posted part-filled."""
        data, length = ask(self.data, self.length, count=1)
        return data.timestamp > self._armed_at and length.value == self._points

    def _halt(self) -> None:
        self.digitiser.switch(0)

    def _read_raw(self) -> float:
        await_connection(*self._channels)
        if self.digitiser.running():
            raise EpicsError(f"{self.raw.pvname} does not update while {self.digitiser.run.pvname} runs")
        # The record averages the polls since it last processed. Drop those, and wait for another.
        command({self.refresh: 1})
        deadline = time.monotonic() + self.timeout
        while True:
            time.sleep(0.01)
            command({self.refresh: 1})
            (reply,) = ask(self.raw)
            if reply.alarm != "UDF" or time.monotonic() > deadline:
                return reply.valid()
