"""The board's outputs: read back, set one point at a time, or streamed on their clock."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from ...values import Array
from ..render import Pulses
from .board import DaqBoard

CLOCK = "ao/SampleClock"
COUNTER_SPAN = 2**32

_NO_ROUTE = (-89136, -89137)
_READBACK_SAMPLES = 256
_READBACK_RATE = 10e3
_CHUNKS_IN_BUFFER = 8


class DaqOutputs:
    """Four analogue outputs of ±``reach`` V, and a counter of their clock's edges.

    NI-DAQmx counts the samples of a running task only, which is too early to tell where it stopped. So a
    counter that never stops counts the clock. NI's manual does not list that route for every board, so if it
    is refused, the clock is put out on ``pin`` and counted there.

    Attributes
    ----------
    pin
        The pin that carries the clock; None if the internal route serves.
    """

    def __init__(
        self, board: DaqBoard, channels: list[int], reach: float, rate: float, counter: str, pin: str | None
    ) -> None:
        self.board = board
        self.reach = reach
        self._channels = channels
        self.pin: str | None = None
        with board.task() as task:
            self._add_channels(task).timing.cfg_samp_clk_timing(rate)
            self.rate = float(task.timing.samp_clk_rate)  # rounded to whole ticks of the timebase
        try:
            self._counter = self._count_edges(counter, CLOCK)
        except board.daq.errors.DaqError as error:
            if pin is None or error.error_code not in _NO_ROUTE:
                raise
            self.pin, self._counter = pin, self._count_edges(counter, pin)

    def measure(self) -> Array:
        """Return the outputs' voltages, as the board's own converter reads them."""
        board, volts = self.board, np.empty((4, _READBACK_SAMPLES))
        with board.task() as task:
            for channel in self._channels:
                task.ai_channels.add_ai_voltage_chan(
                    f"{board.name}/_ao{channel}_vs_aognd", min_val=-self.reach, max_val=self.reach
                )
            task.timing.cfg_samp_clk_timing(_READBACK_RATE, samps_per_chan=_READBACK_SAMPLES)
            reader = board.daq.stream_readers.AnalogMultiChannelReader(task.in_stream)
            reader.read_many_sample(volts, _READBACK_SAMPLES)
        return volts.mean(axis=1)

    def step_through(self, path: Iterable[Array], reached: Callable[[Array], None]) -> None:
        """Put out each point of ``path`` as it comes, and tell ``reached`` of it."""
        with self.board.task() as task:
            self._add_channels(task).start()
            writer = self.board.daq.stream_writers.AnalogMultiChannelWriter(task.out_stream)
            for point in path:
                writer.write_one_sample(point)
                reached(point)

    def lower(self, line: int) -> None:
        """Set a digital line low. It keeps its last level when a task ends."""
        with self.board.task() as task:
            self._add_line(task, line).start()
            writer = self.board.daq.stream_writers.DigitalSingleChannelWriter(task.out_stream)
            writer.write_one_sample_port_uint32(0)

    def clocked(self, count: int, buffer: int, line: int | None = None) -> Any:
        """Return a task that will play ``count`` samples, each once, through a buffer of ``buffer``.

        It is for the analogue outputs, or else for a digital ``line`` that follows their clock.
        """
        board = self.board
        with board.task(keep=True) as task:
            if line is None:
                self._add_channels(task).timing.cfg_samp_clk_timing(self.rate, samps_per_chan=count)
                if self.pin:
                    task.export_signals.samp_clk_output_term = board.terminal(self.pin)
            else:
                self._add_line(task, line)
                task.timing.cfg_samp_clk_timing(self.rate, board.terminal(CLOCK), samps_per_chan=count)
            task.out_stream.regen_mode = board.constants.RegenerationMode.DONT_ALLOW_REGENERATION
            task.out_stream.output_buf_size = buffer
            task.control(board.constants.TaskMode.TASK_COMMIT)
        return task

    def edges(self) -> int:
        """Return the count of clock edges, which wraps at `COUNTER_SPAN`."""
        reader = self.board.daq.stream_readers.CounterReader(self._counter.in_stream)
        return int(reader.read_one_sample_uint32())

    def close(self) -> None:
        """Free the counter, and the clock's pin, which would stay driven."""
        board = self.board
        board.close(self._counter)
        if self.pin:
            with suppress(board.daq.errors.Error):  # the board may be gone
                board.daq.system.System.local().tristate_output_term(board.terminal(self.pin))
            self.pin = None

    def _count_edges(self, counter: str, terminal: str) -> Any:
        with self.board.task(keep=True) as task:
            channel = task.ci_channels.add_ci_count_edges_chan(f"{self.board.name}/{counter}")
            channel.ci_count_edges_term = self.board.terminal(terminal)
            task.start()
        return task

    def _add_line(self, task: Any, line: int) -> Any:
        task.do_channels.add_do_chan(f"{self.board.name}/port0/line{line}")
        return task

    def _add_channels(self, task: Any) -> Any:
        for channel in self._channels:
            task.ao_channels.add_ao_voltage_chan(
                f"{self.board.name}/ao{channel}", min_val=-self.reach, max_val=self.reach
            )
        return task


class Stream:
    """``count`` samples on their way to the outputs, at most ``buffer`` of them ahead of the clock.

    ``render`` makes a range of them. If there are ``pulses``, they go out on the digital ``line``.
    """

    def __init__(
        self,
        outputs: DaqOutputs,
        count: int,
        buffer: int,
        render: Callable[[range], Array],
        pulses: Pulses | None,
        line: int,
    ) -> None:
        self.count = count
        self._outputs = outputs
        self._render = render
        self._pulses, self._line = pulses, line
        self._buffer = min(count, buffer)
        self._chunk = count if count <= buffer else max(buffer // _CHUNKS_IN_BUFFER, 2)
        self._written = 0
        self._first_edge: int | None = None
        self._tasks = [outputs.clocked(count, self._buffer)]  # the analogue outputs, then any pulses
        try:
            if pulses:
                self._tasks.append(outputs.clocked(count, self._buffer, line))
            self._write(self._buffer)
        except BaseException:
            self.halt()
            raise

    def start(self) -> None:
        self._first_edge = self._outputs.edges()
        for task in reversed(self._tasks):  # the analogue task starts the clock, so it goes last
            task.start()

    def played_out(self) -> bool:
        """Tell whether all has been played. Raise if a buffer ran dry."""
        analogue_done, *_ = (task.is_task_done() for task in self._tasks)
        return bool(analogue_done)

    def feed(self) -> bool:
        """Fill the buffer's free space, without ever waiting for more. Return whether all has been played."""
        if self.played_out():
            return True
        if self._written < self.count:
            # Samples in the board's FIFO have left NI-DAQmx's buffer, but would still be played in a stall.
            ahead = self._written - self._tasks[0].out_stream.total_samp_per_chan_generated
            self._write(min(self._buffer - ahead, *(task.out_stream.space_avail for task in self._tasks)))
        return False

    def halt(self) -> int:
        """Stop the clock, with the voltages as they are and the pulses low. Return the samples played."""
        board = self._outputs.board
        try:
            for task in self._tasks:
                task.control(board.constants.TaskMode.TASK_ABORT)
        finally:
            for task in self._tasks:
                board.close(task)
        if self._first_edge is None:
            return 0
        if self._pulses:
            self._outputs.lower(self._line)
        return min((self._outputs.edges() - self._first_edge) % COUNTER_SPAN, self._written)

    def _write(self, space: int) -> None:
        writers = self._outputs.board.daq.stream_writers
        while 0 < (size := min(self._chunk, self.count - self._written)) <= space:
            chunk = range(self._written, self._written + size)
            if self._pulses:
                writer = writers.DigitalSingleChannelWriter(self._tasks[1].out_stream)
                writer.write_many_sample_port_uint32(self._pulses.high(chunk).astype(np.uint32) << self._line)
            volts = np.ascontiguousarray(self._render(chunk))
            writers.AnalogMultiChannelWriter(self._tasks[0].out_stream).write_many_sample(volts)
            self._written, space = self._written + size, space - size
