"""The board's four analogue outputs: read back, set one point at a time, or streamed on their clock."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...values import Array
from .board import Board

CLOCK = "ao/SampleClock"
COUNTER_SPAN = 2**32

_READBACK_SAMPLES = 256
_READBACK_RATE = 10e3
_CHUNKS_IN_BUFFER = 8


class Outputs:
    """Four outputs of ±``reach`` V, and a counter of their clock's edges.

    NI-DAQmx counts the samples of a running task only, which is too early to tell where it stopped. So the
    clock is put out on a spare pin, and a counter that never stops counts it there.
    """

    def __init__(
        self, board: Board, channels: Sequence[int], reach: float, rate: float, counter: str, pin: str
    ) -> None:
        self.board, self.reach, self.rate = board, reach, rate
        self._channels, self._pin = channels, board.terminal(pin)
        probe = board.open(lambda task: self._add_channels(task).timing.cfg_samp_clk_timing(rate))
        try:
            self.rate = float(probe.timing.samp_clk_rate)  # rounded to whole ticks of the timebase
        finally:
            board.close(probe)

        def count(task: Any) -> None:
            task.ci_channels.add_ci_count_edges_chan(
                f"{board.name}/{counter}"
            ).ci_count_edges_term = self._pin
            task.start()

        self._counter = board.open(count)

    def measure(self) -> Array:
        """Return the outputs' voltages, as the board's own converter reads them."""
        board, volts = self.board, np.empty((4, _READBACK_SAMPLES))

        def read(task: Any) -> None:
            for channel in self._channels:
                task.ai_channels.add_ai_voltage_chan(
                    f"{board.name}/_ao{channel}_vs_aognd", min_val=-self.reach, max_val=self.reach
                )
            task.timing.cfg_samp_clk_timing(_READBACK_RATE, samps_per_chan=_READBACK_SAMPLES)
            board.daq.stream_readers.AnalogMultiChannelReader(task.in_stream).read_many_sample(
                volts, _READBACK_SAMPLES
            )

        board.close(board.open(read))
        return volts.mean(axis=1)

    def step_through(self, path: Array, pause: float, reached: Callable[[Array], None]) -> None:
        """Put out each column of ``path`` in turn, ``pause`` seconds apart, and tell ``reached`` of it."""

        def write(task: Any) -> None:
            self._add_channels(task).start()
            writer = self.board.daq.stream_writers.AnalogMultiChannelWriter(task.out_stream)
            for point in np.ascontiguousarray(path.T):
                writer.write_one_sample(point)
                reached(point)
                time.sleep(pause)

        self.board.close(self.board.open(write))

    def clocked(self, count: int, buffer: int) -> Any:
        """Return a task that will play ``count`` samples, each once, through a buffer of ``buffer``."""

        def configure(task: Any) -> None:
            self._add_channels(task).timing.cfg_samp_clk_timing(self.rate, samps_per_chan=count)
            task.out_stream.regen_mode = self.board.constants.RegenerationMode.DONT_ALLOW_REGENERATION
            task.out_stream.output_buf_size = buffer
            task.export_signals.samp_clk_output_term = self._pin
            task.control(self.board.constants.TaskMode.TASK_COMMIT)

        return self.board.open(configure)

    def edges(self) -> int:
        """Return the count of clock edges, which wraps at `COUNTER_SPAN`."""
        return int(
            self.board.daq.stream_readers.CounterReader(self._counter.in_stream).read_one_sample_uint32()
        )

    def close(self) -> None:
        self.board.close(self._counter)

    def _add_channels(self, task: Any) -> Any:
        for channel in self._channels:
            task.ao_channels.add_ao_voltage_chan(
                f"{self.board.name}/ao{channel}", min_val=-self.reach, max_val=self.reach
            )
        return task


class Stream:
    """``count`` samples on their way through a buffer of ``seconds``. ``render`` makes a range of them."""

    def __init__(
        self, outputs: Outputs, count: int, seconds: float, render: Callable[[range], Array]
    ) -> None:
        self.count, self._outputs, self._render = count, outputs, render
        buffer = min(count, max(round(seconds * outputs.rate), 2 * _CHUNKS_IN_BUFFER))
        self._chunk = count if buffer == count else buffer // _CHUNKS_IN_BUFFER
        self._task = outputs.clocked(count, buffer)
        self._writer = outputs.board.daq.stream_writers.AnalogMultiChannelWriter(self._task.out_stream)
        self._written = 0
        self._first_edge: int | None = None
        try:
            self._write(buffer)
        except BaseException:
            self.halt()
            raise

    def start(self) -> None:
        self._first_edge = self._outputs.edges()
        self._task.start()

    def played_out(self) -> bool:
        """Tell whether all has been played. Raise if the buffer ran dry."""
        return bool(self._task.is_task_done())

    def feed(self) -> bool:
        """Fill the buffer's free space, without ever waiting for more. Return whether all has been played."""
        if self.played_out():
            return True
        if self._written < self.count:
            self._write(self._task.out_stream.space_avail)
        return False

    def halt(self) -> int:
        """Stop the clock, with the outputs as they are. Return how many samples were played."""
        board = self._outputs.board
        try:
            self._task.control(board.constants.TaskMode.TASK_ABORT)
        finally:
            board.close(self._task)
        if self._first_edge is None:
            return 0
        return min((self._outputs.edges() - self._first_edge) % COUNTER_SPAN, self._written)

    def _write(self, space: int) -> None:
        while 0 < (size := min(self._chunk, self.count - self._written)) <= space:
            volts = self._render(range(self._written, self._written + size))
            self._writer.write_many_sample(np.ascontiguousarray(volts))
            self._written, space = self._written + size, space - size
