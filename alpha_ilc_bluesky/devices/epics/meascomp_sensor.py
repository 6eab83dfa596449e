"""An analogue position signal on the digitiser of a Measurement Computing board."""

import math
import threading
import time
from typing import Any

import numpy as np
from ophyd import Component, FormattedComponent

from ...core import Walk
from ..signals import LiveSignal
from .digitiser import Digitiser
from .meascomp_driver import MeasCompDriver
from .meascomp_input import AnalogInput
from .meascomp_records import END_OF_SCAN, Module, WaveDig
from .settings import Setting
from .signals import (
    CACHE_LAG,
    EpicsError,
    ReadOnlyPv,
    Reply,
    ask,
    ask_until,
    await_connection,
    command,
    write,
)

_PAUSE = 0.5 + END_OF_SCAN  # s allowed between two bursts, beside the time-out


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
        A capture that reaches ± this many volts is refused, as is one that reaches either end of
        the input's own range, which is read from the IOC.
    timeout : float
        Seconds to wait for a connection, a reply, or a capture that should be in.
    """

    sample_rate = Component(LiveSignal, units="Hz", precision=3, kind="config")
    input_range = Component(Setting, test=lambda volts: volts > 0, must="positive, in V", kind="config")

    module = Component(Module, "", kind="omitted")
    digitiser = Component(WaveDig, "WaveDig", kind="omitted")
    data = FormattedComponent(ReadOnlyPv, "{prefix}WaveDig{channel}VoltWF", kind="omitted")
    length = FormattedComponent(ReadOnlyPv, "{prefix}WaveDig{channel}VoltWF.NORD", kind="omitted")
    latest = FormattedComponent(ReadOnlyPv, "{prefix}WaveDig{channel}VoltWF.[-1]", kind="omitted")
    input = FormattedComponent(AnalogInput, "{prefix}Ai{channel}", kind="omitted")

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
        self._rounding = 1.0
        self._reading = threading.RLock()  # readings share the input, and arming takes it from them
        self._at_rest = math.nan
        self._last_post = 0.0
        self._railed = False
        self.sample_rate.source = lambda: driver.rate.get() * self._rounding
        self._wake_on(self.digitiser.run, self.length)

    @property
    def readback_period(self) -> float:
        """How old a readback may be, in s. Erring high costs little, since a stop waits for its burst."""
        return 3 * self.module.poll + 0.1

    def _prepare(self, walk: Walk) -> None:
        super()._prepare(walk)
        scan, rate = self.digitiser, self._driver.rate.get()
        _, model = self.module.identify()
        self.module.check_rate(rate, model.inputs, model, "inputs")
        self._driver._connect()
        self._driver._require_idle()  # which stops the clock
        with self._reading:
            if ask(scan.run)[0].value:
                write({scan.auto_restart: 0})
                scan.switch(0)
            self._request_samples(scan.points, walk, rate)
            # The states of both enums are named "1" to "8", so they are written by index.
            write(
                scan.modes()
                | {scan.first_channel: self.channel - 1, scan.channels: 0, scan.auto_restart: 0}
                | {scan.burst_mode: 0, scan.dwell: 1 / rate}
            )
            self._at_rest = self.input.next_poll(self.module)
            self.input.check_rails(self._at_rest, self.input.mean.pvname)
            self._armed_at = scan.switch(1).timestamp

    def _trigger(self, walk: Walk) -> None:
        scan, asked = self.digitiser, self._driver.rate.get()
        span = self._points / asked + _PAUSE * (walk.duration // self._driver.longest_walk)
        self._wait(
            scan.run, until=lambda run: not run.valid(), to="finish (is the clock wired to it?)", after=span
        )
        with self._reading:
            self._at_rest = math.nan
        self._check_triggered(scan.run, walk)
        settled = time.monotonic() + CACHE_LAG

        def whole(data: Reply, length: Reply) -> bool:
            # The array is also posted part-filled, and a cache may pair that with the last length.
            filled = data.value[-1] != 0 or (
                data.timestamp == length.timestamp and time.monotonic() > settled
            )
            return length.value == self._points and filled

        volts = self._fetch(whole)
        self.input.check_rails(volts, self.data.pvname)
        if np.abs(volts).max() >= 0.999 * self.input_range.get():
            raise EpicsError(
                f"{self.data.pvname} reached the end of its ±{self.input_range.get():g} V range; "
                "walk back into it, or re-zero the sensor"
            )
        rate = self._driver.clock.rate()
        self._rounding = rate / asked
        self._publish(volts, rate, self._driver._as_played(rate))

    def _halt(self) -> None:
        with self._reading:
            self.digitiser.switch(0)
            self._at_rest = math.nan

    def _read_raw(self) -> float:
        """Give the input's voltage, or NaN where it says nothing of the position."""
        await_connection(*self._channels)
        time.sleep(max(self._last_post + self.module.poll - time.monotonic(), 0.0))
        with self._reading:
            if self.digitiser.running():
                return self._latest_sample()
            volts = self.input.next_poll(self.module)
        try:
            self.input.check_rails(volts, self.input.mean.pvname)
        except EpicsError as error:
            if not self._railed:
                self.log.warning("%s", error)
            volts = math.nan
        self._railed = math.isnan(volts)
        return volts

    def _latest_sample(self) -> float:
        """Read the end of the capture so far: the module does not poll its inputs during one."""
        if math.isnan(self._at_rest):  # the capture is someone else's
            return math.nan
        (before,) = ask(self.length)
        self._last_post = time.monotonic()
        command({self.digitiser.post: 1})
        (length,) = ask_until(
            lambda now: now.timestamp != before.timestamp, self.length, seconds=self.module.poll
        )
        if not (length.value and length.timestamp > self._armed_at):
            return self._at_rest
        (latest,) = ask(self.latest)
        return float(latest.valid()) if latest.timestamp > self._armed_at else self._at_rest
