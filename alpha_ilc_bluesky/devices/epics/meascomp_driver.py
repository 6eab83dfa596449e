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
from ..render import Samples, retimed
from ..signals import MeasuredSignal
from .generator import Generator, check_rounding
from .meascomp_records import FULL_SCALE, Board, PulseGen
from .settings import Setting
from .signals import EpicsError, Setpoint, ask, command, read, write


class MeasCompDriver(Generator):
    """The driver of the device contract, on two boards under the EPICS measComp module.

    The first timer of the shear board clocks both generators and the digitiser. A generator
    that is stopped jumps back to its resting outputs, so a walk is played in bursts that are
    never cut, each with its last voltages as the resting ones.

    Parameters
    ----------
    clamp_board, shear_board : str
        The prefixes of the boards. On each, outputs 1 and 2 drive groups 1 and 2.
    name : str
    drive_limits : DriveLimits
        What the actuator and its amplifier can take.
    gain : float or four floats
        Volts at the actuator per volt at the board: one for all, or for clamp 1, clamp 2,
        shear 1 and shear 2. Each run records it.
    rate : float
        Points per second, of the outputs and the digitiser alike.
    burst : float
        The longest stretch played without a pause, in s, and so the longest that ``stop`` takes.
    timeout : float
        Seconds to wait for a connection, a reply, or a burst that should have ended.
    """

    angle = Component(MeasuredSignal, value=0.0, units="rad", precision=4)
    rate = Component(Setting, test=lambda rate: rate > 0, must="positive, in Hz", kind="config")
    burst = Component(Setting, test=lambda burst: burst > 0, must="positive, in s", kind="config")

    clamps = FormattedComponent(Board, "{_clamp_board}", kind="omitted")
    shears = Component(Board, "", kind="omitted")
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
        self._wake_on(*(board.generator.run for board in self._boards))

    def _require_idle(self) -> float:
        for board in self._boards:
            if board.generator.running():
                raise EpicsError(
                    f"{board.generator.run.pvname} is already running. Let it finish, by "
                    f"{self.clock.run.pvname} if need be: stopping it makes the outputs jump"
                )
        write({self.clock.run: 0})
        return self.angle.get()

    def _output_range(self, pv: Setpoint) -> tuple[float, float]:
        low, high = super()._output_range(pv)
        return max(low, -FULL_SCALE), min(high, FULL_SCALE)

    def _load(self, walk: Walk) -> None:
        rate = self.rate.get()
        samples = self._samples = Samples(walk, rate)
        for board in self._boards:
            write(board.modes() | {board.generator.dwell: 1 / rate})
        clock = self.clock
        write({clock.period: 1 / rate, clock.duty_cycle: 0.5, clock.start_delay: 0.0, clock.idle_state: 0})
        capacity = min(int(reply.value) for reply in ask(*(output.capacity for output in self._outputs)))
        self._bursts = list(samples.chunks(min(capacity, math.ceil(self.burst.get() * rate))))
        self._upload(self._bursts[0])

    def _upload(self, burst: range) -> None:
        volts = self._samples.volts(burst) / self._gains()[:, None]
        # After the last burst the clock runs on, for a digitiser that lingers.
        pulses = 0 if burst is self._bursts[-1] else len(burst)
        write(
            {output.table: table for output, table in zip(self._outputs, volts, strict=True)}
            | {board.generator.points: len(burst) for board in self._boards}
            | {self.clock.pulses: pulses}
        )

    def _trigger(self, walk: Walk) -> None:
        self._check_link(self.clock.run)
        self.started = time.monotonic()
        for burst in self._bursts:
            self._raise_if_stopped()
            if burst.start:
                write({self.clock.run: 0})
                self._upload(burst)
            end = self._samples.angle_after(burst.stop)
            self._arm(walk.waveforms.at(end) / self._gains())
            command({self.clock.run: 1})
            read(self.clock.run)
            for board in self._boards:
                self._wait(
                    board.generator.run,
                    lambda running: not running,
                    "finish (is the clock wired to it?)",
                    after=len(burst) / self.rate.get(),
                    stoppable=False,
                )
            self.angle.put(wrap(end))
            rate = self.clock.rate()
            check_rounding(self.clock.period_actual.pvname, rate, self.rate.get())
            self._report(retimed(walk, rate / self.rate.get()))

    def _arm(self, end: Array) -> None:
        """Arm both generators so that they come to rest at ``end``. A refusal moves nothing."""
        start = self._read_outputs() / self._gains()
        pairs = list(zip(self._boards, start.reshape(2, 2).tolist(), end.reshape(2, 2).tolist(), strict=True))
        moves = not np.allclose(start, end, rtol=0, atol=1e-9)
        try:
            for board, _, last in pairs:
                if moves:
                    board.preset(last)
                board.generator.switch(1)
                board.generator.require_armed(self.rate.get())
        except EpicsError:
            for board, first, _ in pairs:
                with contextlib.suppress(EpicsError):
                    if moves and board.generator.running():
                        continue  # Armed and unclocked it holds still; stopped it would jump.
                    board.generator.switch(0)
                    board.preset(first)
            raise

    def _halt(self) -> None:
        # Bursts are never cut, so the generators have already ended.
        if not any(board.generator.running() for board in self._boards if board.connected):
            command({self.clock.run: 0})
