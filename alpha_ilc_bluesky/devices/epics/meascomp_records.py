"""The records of the EPICS measComp module that the devices use."""

import re
import time
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

from numpy.typing import ArrayLike
from ophyd import Component, Device

from .signals import (
    EpicsError,
    ReadOnlyPv,
    Reply,
    WritablePv,
    ask,
    ask_until,
    await_connection,
    channel,
    command,
    read,
    write,
)

from epics import ca

FULL_SCALE = 10.0  # V; the module converts volts to 16 bits without clamping

#: uldaq asks whether an output scan has ended 0.25 s after its last USB transfer, then every 0.1 s.
END_OF_SCAN = 0.35


class BoardModel(NamedTuple):
    """A board with two waveform outputs and a timer, and its highest rates in Hz."""

    name: str
    inputs: float
    outputs: float


_MODELS = {
    317: BoardModel("USB-1808", 50e3, 125e3),
    318: BoardModel("USB-1808X", 200e3, 500e3),
    274: BoardModel("USB-1608GX-2AO", 500e3, 500e3),
    310: BoardModel("USB-1608GX-2AO", 500e3, 500e3),
}


class _Version(ReadOnlyPv):
    remedy = f"{ReadOnlyPv.remedy} measComp R4-3 or later"


class Module(Device):
    """What the module says of itself and of a board."""

    version = Component(_Version, "DriverVersion")
    model_number = Component(ReadOnlyPv, "ModelNumber")
    poll_sleep = Component(ReadOnlyPv, "PollSleepMS")
    heartbeat = Component(ReadOnlyPv, "PollTimeMS")  # posted by each poll that goes well

    poll = 0.05  # s

    def identify(self) -> tuple[tuple[int, ...], BoardModel]:
        """Give the module's version and the board's model, or raise if either will not do."""
        version, number, sleep = read(self.version, self.model_number, self.poll_sleep)
        self.poll = sleep / 1000
        release = tuple(map(int, re.findall(r"\d+", version)[:2]))
        if release < (4, 3):
            raise EpicsError(f"{self.version.pvname} is {version!r}; measComp R4-3 or later is needed")
        if number not in _MODELS:
            known = ", ".join(dict.fromkeys(model.name for model in _MODELS.values()))
            raise EpicsError(f"{self.model_number.pvname} is {number}, which is none of {known}")
        return release, _MODELS[number]

    def check_rate(self, rate: float, highest: float, model: BoardModel, what: str) -> None:
        """Raise if the rate is too high. On an external clock, the board's library checks none."""
        if rate > highest:
            raise EpicsError(
                f"{self.prefix} is a {model.name}, whose {what} take at most {highest:g} Hz; "
                f"lower the driver's rate of {rate:g} Hz"
            )


class Output(Device):
    """One waveform output: ``WaveGen1`` or ``WaveGen2``."""

    table = Component(WritablePv, "UserWF")
    enable = Component(WritablePv, "Enable")
    shape = Component(WritablePv, "Type")
    amplitude = Component(WritablePv, "Amplitude")
    offset = Component(WritablePv, "Offset")


class Scan(Device):
    """What ``WaveGen`` and ``WaveDig`` have in common."""

    run = Component(WritablePv, "Run")
    external_clock = Component(WritablePv, "ExtClock")
    external_trigger = Component(WritablePv, "ExtTrigger")
    continuous = Component(WritablePv, "Continuous")
    retrigger = Component(WritablePv, "Retrigger")

    def modes(self) -> dict[WritablePv, ArrayLike]:
        """Give the settings for one pass, paced by the clock input."""
        return {self.external_clock: 1, self.external_trigger: 0, self.continuous: 0, self.retrigger: 0}

    def running(self) -> bool:
        """Tell whether a scan is armed or in progress."""
        return _running(*ask(self.run))

    def switch(self, state: int) -> Reply:
        """Arm or stop, and give ``Run`` once the board has."""
        # A put to Run completes only when the scan ends. A board takes its puts in turn, so one
        # that changes nothing tells when Run has been dealt with.
        self.run.send(state)
        command({self.retrigger: 0})
        (run,) = ask_until(lambda run: _running(run) == bool(state), self.run)
        if state and not _running(run):
            raise EpicsError(f"{run.pvname} did not start; see the IOC's console for the board's reason")
        return run


def _running(run: Reply) -> bool:
    return bool(run.value) and not run.alarm  # it stays 1, in alarm, after a refusal


class WaveGen(Scan):
    """A board's waveform generator."""

    points = Component(WritablePv, "UserNumPoints")
    dwell = Component(WritablePv, "UserDwell")
    current_point = Component(ReadOnlyPv, "CurrentPoint")


class WaveDig(Scan):
    """A board's waveform digitiser."""

    points = Component(WritablePv, "NumPoints")
    dwell = Component(WritablePv, "Dwell")
    first_channel = Component(WritablePv, "FirstChan")
    channels = Component(WritablePv, "NumChans")
    auto_restart = Component(WritablePv, "AutoRestart")
    burst_mode = Component(WritablePv, "BurstMode")
    post = Component(WritablePv, "ReadWF.PROC")


class OutputBoard(Device):
    """The two analogue outputs of a board.

    At the end of a scan, R4-3 leaves the outputs where they are, and does not tell ``Ao1`` and ``Ao2``.
    Later versions send the outputs back to the values that those had at the start.
    """

    module = Component(Module, "")
    generator = Component(WaveGen, "WaveGen")
    first = Component(Output, "WaveGen1")
    second = Component(Output, "WaveGen2")
    first_rest = Component(WritablePv, "Ao1")
    second_rest = Component(WritablePv, "Ao2")

    jumps_back = False

    def __init__(self, prefix: str, **kwargs: Any) -> None:
        self._after_r43 = f"{prefix}WaveGen1PulseDelay"
        channel(self._after_r43)  # first, so that it connects with the rest if it exists
        super().__init__(prefix, **kwargs)
        self._held_after: float | None = None

    @cached_property
    def _defer(self) -> WritablePv:
        """No component, because R4-3 has no such record."""
        return WritablePv(f"{self.prefix}Ao1SyncEnable", name=f"{self.name}_defer")

    def check(self, rate: float) -> None:
        """Learn how the module ends a scan, and raise unless the board can play at this rate."""
        release, model = self.module.identify()
        self.module.check_rate(rate, model.outputs, model, "outputs")
        self.jumps_back = release > (4, 3)
        if self.jumps_back:
            self._defer.reply_timeout = self.first_rest.reply_timeout
            await_connection(self._defer)
        elif ca.isConnected(channel(self._after_r43)):
            raise EpicsError(
                f"{self.module.version.pvname} says 4.3, but {self._after_r43} shows a later build, "
                "whose outputs jump at the end of a scan; build the tag R4-3, or version 4.4 or later"
            )

    def unknown(self) -> str:
        """Say why the outputs may not be at ``Ao1`` and ``Ao2``; "" if they are."""
        scan = self.generator
        run, played, *rests = ask(scan.run, scan.current_point, self.first_rest, self.second_rest)
        if _running(run):
            return f"{run.pvname} is already running"
        noted = run.timestamp == self._held_after or all(rest.timestamp >= run.timestamp for rest in rests)
        if self.jumps_back or noted or not played.value:
            return ""
        return f"{run.pvname} has run since {self.first_rest.pvname} was last set"

    def modes(self) -> dict[WritablePv, ArrayLike]:
        """Give the settings that play both user tables once, as they are."""
        modes = self.generator.modes() | ({self._defer: 0} if self.jumps_back else {})
        for output in (self.first, self.second):
            modes |= {output.enable: 1, output.shape: 0, output.amplitude: 1.0, output.offset: 0.0}
        return modes

    def preset(self, volts: Sequence[float]) -> None:
        """Choose the voltages that the next scan jumps back to, leaving the outputs where they are."""
        # In synchronous mode the module notes a put to an output without passing it on.
        write({self._defer: 1})
        write({self.first_rest: volts[0], self.second_rest: volts[1]})
        write({self._defer: 0})

    def hold(self, volts: Sequence[float]) -> None:
        """Set the outputs between scans, whatever their records hold."""
        values: dict[WritablePv, ArrayLike] = {self.first_rest: volts[0], self.second_rest: volts[1]}
        command(values)
        write(values)
        self._held_after = ask(self.generator.run)[0].timestamp

    def stalled(self) -> bool:
        """Tell whether the module has stopped following the board, as it does for good after an underrun."""
        command({self.generator.retrigger: 0})  # which waits for a slow poll, and may itself post one beat
        beats = set()
        for _ in range(12):
            beats.add(ask(self.module.heartbeat)[0].timestamp)
            if len(beats) > 2:
                return False
            time.sleep(max(self.module.poll, 0.03))
        return self.generator.running()


class PulseGen(Device):
    """A board's timer, which clocks all three scans."""

    run = Component(WritablePv, "Run")
    period = Component(WritablePv, "Period")
    period_actual = Component(ReadOnlyPv, "Period_RBV")
    duty_cycle = Component(WritablePv, "DutyCycle")
    start_delay = Component(WritablePv, "Delay")
    pulses = Component(WritablePv, "Count")
    idle_state = Component(WritablePv, "IdleState")

    def rate(self) -> float:
        """Read the rate in Hz. It is the rounded one only once the timer has started."""
        (period,) = read(self.period_actual)
        if not period > 0:
            raise EpicsError(f"{self.period_actual.pvname} reports a period of {period:g} s")
        return 1 / period
