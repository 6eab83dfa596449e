"""The records of the EPICS measComp module that the devices use."""

from collections.abc import Sequence

from numpy.typing import ArrayLike
from ophyd import Component, Device

from .signals import EpicsError, Readback, Setpoint, ask, command, read, write

FULL_SCALE = 10.0  # V; the module converts volts to 16 bits without clamping


class Output(Device):
    """One waveform output: ``WaveGen1`` or ``WaveGen2``."""

    table = Component(Setpoint, "UserWF")
    capacity = Component(Readback, "UserWF.NELM")
    enable = Component(Setpoint, "Enable")
    shape = Component(Setpoint, "Type")
    amplitude = Component(Setpoint, "Amplitude")
    offset = Component(Setpoint, "Offset")


class Scan(Device):
    """What ``WaveGen`` and ``WaveDig`` have in common."""

    run = Component(Setpoint, "Run")
    external_clock = Component(Setpoint, "ExtClock")
    external_trigger = Component(Setpoint, "ExtTrigger")
    continuous = Component(Setpoint, "Continuous")
    retrigger = Component(Setpoint, "Retrigger")

    def modes(self) -> dict[Setpoint, ArrayLike]:
        """Give the settings for one pass, paced by the clock input."""
        return {self.external_clock: 1, self.external_trigger: 0, self.continuous: 0, self.retrigger: 0}

    def running(self) -> bool:
        """Tell whether a scan is armed or in progress. ``Run`` stays 1, in alarm, after a refusal."""
        (run,) = ask(self.run)
        return bool(run.value) and not run.alarm

    def switch(self, state: int) -> None:
        """Arm or stop, and return once the board has tried to."""
        # A put to Run completes only when the scan ends. A board takes its puts in turn, so one
        # that changes nothing tells when Run has been dealt with.
        self.run.send(state)
        command({self.retrigger: 0})

    def require_armed(self, rate: float) -> None:
        """Raise unless the board took the scan."""
        if not self.running():
            raise EpicsError(
                f"{self.run.pvname} did not start at {rate:g} Hz; "
                "lower the rate, and see the IOC's console for the board's reason"
            )


class WaveGen(Scan):
    """A board's waveform generator."""

    points = Component(Setpoint, "UserNumPoints")
    dwell = Component(Setpoint, "UserDwell")


class WaveDig(Scan):
    """A board's waveform digitiser."""

    points = Component(Setpoint, "NumPoints")
    dwell = Component(Setpoint, "Dwell")
    dwell_actual = Component(Readback, "DwellActual")
    first_channel = Component(Setpoint, "FirstChan")
    channels = Component(Setpoint, "NumChans")
    auto_restart = Component(Setpoint, "AutoRestart")
    burst_mode = Component(Setpoint, "BurstMode")


class Board(Device):
    """The two analogue outputs of a board."""

    generator = Component(WaveGen, "WaveGen")
    first = Component(Output, "WaveGen1")
    second = Component(Output, "WaveGen2")
    first_rest = Component(Setpoint, "Ao1")
    second_rest = Component(Setpoint, "Ao2")
    defer = Component(Setpoint, "Ao1SyncEnable")

    def modes(self) -> dict[Setpoint, ArrayLike]:
        """Give the settings that play both user tables once, as they are."""
        modes = self.generator.modes() | {self.defer: 0}
        for output in (self.first, self.second):
            modes |= {output.enable: 1, output.shape: 0, output.amplitude: 1.0, output.offset: 0.0}
        return modes

    def preset(self, volts: Sequence[float]) -> None:
        """Choose the voltages that the next scan ends on, leaving the outputs where they are."""
        # In synchronous mode the module notes a put to an output without passing it on.
        write({self.defer: 1})
        write({self.first_rest: volts[0], self.second_rest: volts[1]})
        write({self.defer: 0})


class PulseGen(Device):
    """A board's timer, which clocks all three scans."""

    run = Component(Setpoint, "Run")
    period = Component(Setpoint, "Period")
    period_actual = Component(Readback, "Period_RBV")
    duty_cycle = Component(Setpoint, "DutyCycle")
    start_delay = Component(Setpoint, "Delay")
    pulses = Component(Setpoint, "Count")
    idle_state = Component(Setpoint, "IdleState")

    def rate(self) -> float:
        """Read the rate in Hz. It is the rounded one only once the timer has started."""
        (period,) = read(self.period_actual)
        if not period > 0:
            raise EpicsError(f"{self.period_actual.pvname} reports a period of {period:g} s")
        return 1 / period
