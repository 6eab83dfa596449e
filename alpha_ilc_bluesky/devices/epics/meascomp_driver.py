"""Two Measurement Computing boards as one four-channel generator."""

import contextlib
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from ophyd import Component, FormattedComponent

from ...core import DriveLimits, Walk
from ...core.drive import wrap
from ...values import Array
from ..render import Samples
from ..signals import MeasuredSignal
from .generator import Generator, check_rounding
from .meascomp_records import END_OF_SCAN, FULL_SCALE, OutputBoard, PulseGen
from .settings import Setting
from .signals import EpicsError, Reply, WritablePv, command, read, write


class MeasCompDriver(Generator):
    """The driver of the device contract, on two boards under the EPICS measComp module.

    The first timer of the shear board clocks both generators and the digitiser. The module cannot say
    where a generator was stopped, so a walk is played in bursts that are never cut.

    Parameters
    ----------
    clamp_board, shear_board : str
        The prefixes of the boards. On each, outputs 1 and 2 drive groups 1 and 2. On a four-phase
        rig, the clamp board drives the two phases of group 1, and the shear board those of group 2.
    name : str
    drive_limits : DriveLimits
        What the actuator and its amplifier can take.
    gain : float or four floats
        Volts at the actuator per volt at the board: one for all, or for clamp 1, clamp 2,
        shear 1 and shear 2 (on a four-phase rig, for the four phases). Each run records it.
    rate : float
        Points per second, of the outputs and the digitiser alike.
    burst : float
        The longest time played without a pause, in s, and so the longest that a stop takes to act.
    timeout : float
        Seconds to wait for a connection, a reply, or a burst that should have ended.
    """

    plays_samples = True

    angle = Component(MeasuredSignal, value=0.0, units="rad", precision=4)
    rate = Component(Setting, test=lambda rate: rate > 0, must="positive, in Hz", kind="config")
    burst = Component(Setting, test=lambda burst: burst > 0, must="positive, in s", kind="config")

    clamps = FormattedComponent(OutputBoard, "{_clamp_board}", kind="omitted")
    shears = Component(OutputBoard, "", kind="omitted")
    clock = Component(PulseGen, "PulseGen1", kind="omitted")

    def __init__(
        self,
        clamp_board: str,
        shear_board: str,
        *,
        name: str,
        drive_limits: DriveLimits,
        gain: float | Sequence[float],
        rate: float = 50e3,
        burst: float = 1.0,
        timeout: float = 5.0,
        **kwargs: Any,
    ) -> None:
        if clamp_board == shear_board:
            raise ValueError(f"four waveforms need two boards, but {clamp_board!r} was given for both")
        self._clamp_board = clamp_board
        kwargs |= {"gain": gain, "drive_limits": drive_limits, "timeout": timeout}
        super().__init__(shear_board, name=name, settings={"rate": rate, "burst": burst}, **kwargs)
        self._boards = (self.clamps, self.shears)
        self._outputs = [output for board in self._boards for output in (board.first, board.second)]
        self._resting = [pv for board in self._boards for pv in (board.first_rest, board.second_rest)]
        self._bursts: list[range] = []
        self._rounded: dict[float, float] = {}  # what the timer made of each rate; it tells only once started
        self._wake_on(*(board.generator.run for board in self._boards))

    @property
    def longest_walk(self) -> float:
        """The longest walk that is played without a pause, in s: ``burst``, or what the IOC's arrays hold."""
        rate = self.rate.get()
        return min(math.ceil(self.burst.get() * rate), *(out.table.capacity for out in self._outputs)) / rate

    @property
    def stopping_time(self) -> float:
        """The most seconds from ``stop`` until the outputs hold: a burst is never cut."""
        return self.longest_walk

    def reset(self) -> None:
        """Stop both generators, and set the outputs to 0 V. **They jump: switch the amplifiers off first.**

        Call it to recover from an underrun, a missing clock, or any other walk that never ended.
        """
        self.stop()
        self._connect()
        command({self.clock.run: 0})
        for board in self._boards:
            board.check(0.0)
            board.generator.switch(0)
            write(board.modes())
            board.hold([0.0, 0.0])
        self.angle.put(0.0)

    def _outputs_unknown(self, why: str) -> EpicsError:
        return EpicsError(
            f"{why}. The voltages are not known, so any change could make them jump: switch the "
            f"amplifiers off, call reset() on {self.name}, and switch them on again"
        )

    def _require_idle(self) -> float:
        for board in self._boards:
            board.check(self.rate.get())
            if why := board.unknown():
                raise self._outputs_unknown(why)
        write({self.clock.run: 0})
        return self.angle.get()

    def _output_range(self, pv: WritablePv) -> tuple[float, float]:
        low, high = super()._output_range(pv)
        return max(low, -FULL_SCALE), min(high, FULL_SCALE)

    def _load(self, walk: Walk) -> None:
        rate = self.rate.get()
        samples = self._samples = Samples(walk, self._rounded.get(rate, rate))
        for board in self._boards:
            write(board.modes() | {board.generator.dwell: 1 / rate})
        clock = self.clock
        write({clock.period: 1 / rate, clock.duty_cycle: 0.5, clock.start_delay: 0.0, clock.idle_state: 0})
        self._bursts = list(samples.chunks(round(self.longest_walk * rate)))
        self._upload(self._bursts[0])

    def _upload(self, burst: range) -> None:
        volts = self._at_generator(self._samples.volts(burst))
        # After the last burst the clock runs on, for a digitiser that lingers.
        pulses = 0 if burst is self._bursts[-1] else len(burst)
        write(
            {output.table: table for output, table in zip(self._outputs, volts, strict=True)}
            | {board.generator.points: len(burst) for board in self._boards}
            | {self.clock.pulses: pulses}
        )

    def _trigger(self, walk: Walk) -> None:
        self._check_link(self.clock.run)
        for burst in self._bursts:
            self._raise_if_stopped()
            if burst.start:
                write({self.clock.run: 0})
                self._upload(burst)
            end = self._at_generator(self._samples.volts_after(burst.stop)).reshape(2, 2)
            self._arm(end)
            self._play(len(burst) / self._samples.rate)
            self.angle.put(wrap(self._samples.angle_after(burst.stop)))
            for board, volts in zip(self._boards, end.tolist(), strict=True):
                if not board.jumps_back:
                    board.hold(volts)
            rate = self.clock.rate()
            check_rounding(self.clock.period_actual.pvname, rate, self.rate.get())
            self._rounded[self.rate.get()] = rate
            self._report(self._as_played(rate))

    def _as_played(self, rate: float) -> Walk:
        """Return the loaded walk at the timer's true rate. Only the first at a new rate can differ."""
        return self._samples.walk.retimed(rate / self._samples.rate)

    def _arm(self, end: Array) -> None:
        """Arm both generators so that they come to rest at ``end``. A refusal moves nothing."""
        start = (self._read_outputs() / self._gains()).reshape(2, 2)
        moves = not np.allclose(start, end, rtol=0, atol=1e-9)
        try:
            for board, last in zip(self._boards, end.tolist(), strict=True):
                if moves and board.jumps_back:
                    board.preset(last)
                board.generator.switch(1)
        except EpicsError:
            for board, first in zip(self._boards, start.tolist(), strict=True):
                with contextlib.suppress(EpicsError):
                    # Leave it armed: with no clock it holds still, but a stop would jump to the preset.
                    if not (moves and board.jumps_back and board.generator.running()):
                        board.generator.switch(0)
                        board.hold(first)
            raise

    def _play(self, seconds: float) -> None:
        """Clock the armed generators to their end. If one fails, halt both by stopping the clock.

        The board's library notices the end about 0.25 s late. Ending the scan sooner from here would hide
        an underrun or a missing clock, and the outputs would then jump.
        """
        last_beat: dict[OutputBoard, tuple[float, float]] = {}  # its timestamp, and when that was new

        def ended(clamps: Reply, shears: Reply, *beats: Reply) -> bool:
            for board, beat in zip(self._boards, beats, strict=True):
                if board not in last_beat or last_beat[board][0] != beat.timestamp:
                    last_beat[board] = beat.timestamp, time.monotonic()
                elif time.monotonic() - last_beat[board][1] > 0.1 + 3 * board.module.poll and board.stalled():
                    raise EpicsError(
                        f"{board.prefix} had an output underrun, or lost its USB link; see its IOC's log. "
                        "Both boards were halted; lower the rate, or give each board its own USB port"
                    )
            return not (clamps.valid() or shears.valid())

        watched = [board.generator.run for board in self._boards]
        watched += [board.module.heartbeat for board in self._boards]
        try:
            self.started = self.started or time.monotonic()
            command({self.clock.run: 1})
            read(self.clock.run)
            self._wait(
                *watched,
                until=ended,
                to=f"finish together with {watched[1].pvname} (is the clock wired to both?)",
                after=seconds + END_OF_SCAN,
                stoppable=False,
            )
        except EpicsError as error:
            with contextlib.suppress(EpicsError):
                command({self.clock.run: 0})
            raise self._outputs_unknown(str(error)) from None

    def _halt(self) -> None:
        # Bursts are never cut, so the generators have already ended.
        if not any(board.generator.running() for board in self._boards if board.connected):
            command({self.clock.run: 0})
