"""The driver: four analogue outputs of one NI board."""

import math
import threading
import time
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from ophyd import Component as Cpt
from ophyd import DeviceStatus, Signal

from ...core import DriveLimits, Walk
from ...core.drive import wrap
from ...values import Array, finite, positive, whole
from ..render import Pulses, Samples, check_start, extremes, ramp_to_start
from ..signals import MeasuredSignal, finished
from .board import BoardDevice, DaqBoard, NIError
from .outputs import COUNTER_SPAN, DaqOutputs, Stream

MAX_BUFFER = 2_000_000  # samples

_POLL = 0.01
_LEAST_BUFFER = 16  # samples
_OVERDUE = 5.0  # s past a walk's end


class ClockedInput(Protocol):
    """A sensor on the outputs' clock."""

    def before_walk(self, count: int) -> None:
        """Get ready for ``count`` clock edges."""

    def during_walk(self) -> None:
        """Called about a hundred times a second while the clock runs."""

    def after_walk(self, whole: bool, problem: Exception | None) -> None:
        """The clock has stopped, after all its edges or not."""


def edges_of(walk: Walk, rate: float) -> int:
    """Return how long the clock runs: until an input has seen the end of the walk and of its linger."""
    return math.ceil((walk.duration + walk.linger) * rate) + 1


class NIDriver(BoardDevice):
    """Plays walks on four analogue outputs of an NI X Series board. Making one moves nothing.

    Parameters
    ----------
    device
        The board's name in NI-DAQmx, such as ``"Dev1"``.
    drive_limits
        What the amplifiers and the actuator can take. It also says how the outputs are wired.
    gain
        Volts at the actuator per volt at the board: one number, or one for each output.
    rate
        Samples per second. The attribute ``rate`` is what the board made of it.
    channels
        The analogue outputs, in the order of ``drive_limits.terminals``.
    output_range
        The outputs span this many volts either side of zero.
    counter, clock_pin
        A spare counter, which counts the clock. Only if the board cannot route the clock to it internally,
        the clock is driven onto this unconnected pin and counted there; None forbids that.
    buffer
        Seconds of samples to keep ahead of the board. A process that stalls for longer ends its walk.
    pulse_line
        The line of port 0 that triggers the detectors, such as 0 for P0.0. With None there are no pulses.

    Attributes
    ----------
    clock_pin
        The pin that carries the clock; None if the board routes it internally.
    started
        ``time.monotonic()`` when the present walk began; None once the next is prepared.
    fault
        The error with which the board failed the last walk; None if it did not, or was only stopped.
    """

    plays_samples = True
    stopping_time = 0.02  # s: an allowance for a chunk being written, and for aborting the task

    angle = Cpt(MeasuredSignal, value=0.0, units="rad", precision=4)
    outputs = Cpt(Signal, value=np.zeros(4), kind="omitted")

    def __init__(
        self,
        device: str,
        *,
        name: str,
        drive_limits: DriveLimits,
        gain: float | Sequence[float],
        rate: float = 50e3,
        channels: Sequence[int] = (0, 1, 2, 3),
        output_range: float = 10.0,
        counter: str = "ctr3",
        clock_pin: str | None = "PFI15",
        buffer: float = 2.0,
        pulse_line: int | None = None,
    ) -> None:
        if not isinstance(drive_limits, DriveLimits):
            raise TypeError(f"drive_limits is {drive_limits!r}; give a DriveLimits")
        gains = [finite("gain", each) for each in (gain if np.ndim(gain) else [gain] * 4)]  # type: ignore[union-attr]
        if len(gains) != 4 or not all(gains):
            raise ValueError(f"gain is {gain!r}; give one number or four, and none of them zero")
        channels = [whole("a channel", channel, 0, 63) for channel in channels]
        if len(channels) != 4 or len(set(channels)) != 4:
            raise ValueError(f"channels is {channels}; give four different outputs")
        if positive("buffer", buffer) * positive("rate", rate) > MAX_BUFFER:
            raise ValueError(
                f"a buffer of {buffer:g} s at {rate:g} Hz is over {MAX_BUFFER} samples; shorten it"
            )
        reach = positive("output_range", output_range)
        line = 0 if pulse_line is None else whole("pulse_line", pulse_line, 0, 31)
        super().__init__(DaqBoard(device), name=name)
        self.drive_limits, self._gains = drive_limits, np.array(gains)[:, None]
        self.makes_pulses, self._line = pulse_line is not None, line
        self.started: float | None = None
        self.fault: NIError | None = None
        self.clocked_inputs: list[ClockedInput] = []
        self._loaded: tuple[Samples, Stream] | None = None
        self._lost = ""
        with self.board.doing(f"{name} cannot set up its outputs"):
            self._outputs = DaqOutputs(self.board, channels, reach, rate, counter, clock_pin)
            self.rate, self.clock_pin = self._outputs.rate, self._outputs.pin
            self.buffered_samples = max(round(buffer * self.rate), _LEAST_BUFFER)
            try:
                if self.makes_pulses:
                    self._outputs.lower(line)
                self._note(self._outputs.measure())
            except BaseException:
                self._outputs.close()
                raise

    def prepare(self, walk: Walk) -> DeviceStatus:
        """Bring the outputs gently to the walk's start, if they are elsewhere, and fill the buffer."""
        limits = self.drive_limits
        with self.board.doing(f"{self.name} cannot load the walk"):
            if self._pending is not None:
                raise RuntimeError(f"{self.name} is still walking; wait for it or stop it")
            self._halt()
            self.fault = None
            samples, count = self._checked(walk)
            pulses = Pulses(walk, self.rate) if walk.pulses.size else None
            if np.abs(limits.to_terminals(walk.voltages(0.0)) - self.outputs.get()).max() > 1e-9:
                path = ramp_to_start(self.outputs.get(), walk, limits)
                self._outputs.step_through((volts / self._gains[:, 0] for volts in path), self._note)

            def render(chunk: range) -> Array:
                return limits.to_terminals(samples.volts(chunk)) / self._gains

            stream = Stream(self._outputs, count, self.buffered_samples, render, pulses, self._line)
            self._loaded, self.started = (samples, stream), None
        return finished(self)

    def trigger(self) -> DeviceStatus:
        """Play the prepared walk, once. With none, do nothing, so that the driver can sit in a baseline."""
        with self.board.lock:
            if self._loaded is None or self._pending is not None:
                return finished(self)
            status, stream = self._begin(), self._loaded[1]
            try:
                with self.board.doing(f"{self.name} cannot start the walk"):
                    for clocked in self.clocked_inputs:
                        clocked.before_walk(stream.count)
                    stream.start()
            except NIError as error:
                self._halt(error)
            else:
                self.started = time.monotonic()
                end = self.started + stream.count / self.rate
                threading.Thread(
                    target=self._feed, args=(status, stream, end), name=self.name, daemon=True
                ).start()
            return status

    def stop(self, *, success: bool = False) -> None:
        """Stop the clock. The outputs hold, and ``angle`` says where."""
        with self.board.lock:
            problem = None if success else RuntimeError(f"{self.name} was stopped")
            if self._loaded is not None and self._pending is not None:
                try:  # it may have run dry a moment ago, and that may be why it is being stopped
                    with self.board.doing(f"{self.name} failed while walking"):
                        self._loaded[1].played_out()
                except NIError as error:
                    problem = error
            self._halt(problem)

    def destroy(self) -> None:
        """Stop, and free the board for another driver. The outputs hold."""
        with self.board.lock:
            self._halt()
            self._outputs.close()
            self._lost = self._lost or "it has been destroyed"
        super().destroy()

    def _checked(self, walk: Walk) -> tuple[Samples, int]:
        limits, reach = self.drive_limits, self._outputs.reach
        if self._lost:
            raise NIError(f"{self.name} cannot walk, as {self._lost}; make a new driver")
        limits.check_walk(walk)
        check_start(walk, self.angle.get(), self.name)
        if walk.pulses.size and not self.makes_pulses:
            raise ValueError(f"the walk has trigger pulses, but {self.name} was given no pulse_line")
        peaks = np.abs(extremes(walk, limits) / self._gains).max(axis=1)
        if peaks.max() > reach:
            raise ValueError(
                f"{limits.terminals[peaks.argmax()]} needs {peaks.max():.4g} V from the board, which gives "
                f"±{reach:g} V; check gain, or narrow drive_limits to what the amplifier can reach"
            )
        if (count := edges_of(walk, self.rate)) >= COUNTER_SPAN:
            raise ValueError(
                f"the walk has {count} samples, and {self.name} counts {COUNTER_SPAN - 1}; split it"
            )
        return Samples(walk, self.rate), count

    def _note(self, volts: Array) -> None:
        self.outputs.put(volts * self._gains[:, 0])

    def _feed(self, status: DeviceStatus, stream: Stream, end: float) -> None:
        while True:
            with self.board.lock:
                if status is not self._pending:
                    return None
                overdue = time.monotonic() > end + _OVERDUE
                try:
                    with self.board.doing(f"{self.name} failed while walking"):
                        for clocked in self.clocked_inputs:
                            clocked.during_walk()
                        done = stream.feed()
                    if overdue and not done:
                        raise NIError(
                            f"{self.name} is {_OVERDUE:g} s past its walk's end; its clock has stalled"
                        )
                except Exception as error:
                    return self._halt(error)
                if done:
                    return self._halt(whole=True)
            time.sleep(min(max(end - time.monotonic(), _POLL / 10), _POLL))

    def _halt(self, problem: Exception | None = None, *, whole: bool = False) -> None:
        """Unload the walk, note where it has got to, and end its status and its captures."""
        with self.board.lock:
            if self._loaded is None:
                return
            (samples, stream), self._loaded = self._loaded, None
            try:
                with self.board.doing(f"{self.name} cannot tell where it stopped"):
                    played = stream.halt()
                    if whole and played < len(samples):
                        counted = f"{self.name} counted {played} of its {stream.count} clock edges"
                        fix = "leave its clock_pin unconnected" if self.clock_pin else "try another counter"
                        problem = NIError(f"{counted}; {fix}")
                        played = stream.count
            except NIError as error:
                self._lost, problem = "it lost the board during a walk", problem or error
            else:
                self.angle.put(wrap(samples.angle_after(played)))
                self.outputs.put(self.drive_limits.to_terminals(samples.volts_after(played)))
            if isinstance(problem, NIError):
                self.fault = problem
            if self._pending is not None:
                for clocked in self.clocked_inputs:
                    clocked.after_walk(whole, problem)
                self._end(problem)
