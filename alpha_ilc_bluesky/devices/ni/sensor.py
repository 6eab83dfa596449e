"""What the two sensors share: a capture on the outputs' clock."""

import math
from typing import Any

import numpy as np
from ophyd import Component as Cpt
from ophyd import DeviceStatus, Signal

from ...core import Walk
from ...values import MAX_SAMPLES, Array, whole
from ..signals import LiveSignal, MeasuredSignal, finished
from .board import BoardDevice, NIError
from .driver import NIDriver, edges_of
from .outputs import CLOCK, COUNTER_SPAN

MAX_AVERAGE = 64

READ_TIMEOUT = 2.0


class NISensor(BoardDevice):
    """An input that takes a sample at each edge of the driver's clock, and averages them in blocks.

    The driver starts the capture just before its next walk, so a capture cannot belong to another. Samples
    are averaged as they come. A walk that would give more than `MAX_SAMPLES` gets longer blocks.
    """

    readback = Cpt(LiveSignal, units="m", precision=10)
    sample_rate = Cpt(MeasuredSignal, value=0.0, units="Hz", precision=0, kind="config")
    positions = Cpt(Signal, value=np.empty(0), kind="omitted")
    times = Cpt(Signal, value=np.empty(0), kind="omitted")

    def __init__(self, driver: NIDriver, average: int, *, name: str) -> None:
        if not isinstance(driver, NIDriver):
            raise TypeError(f"{name} needs the NIDriver whose clock it follows, not {driver!r}")
        self._average = whole("average", average, 1, MAX_AVERAGE)
        super().__init__(driver.board, name=name)
        self._driver = driver
        self.sample_rate.put(driver.rate / self._average)
        self._edges = 0  # that the prepared walk needs
        self._untriggered: DeviceStatus | None = None
        self._capture: Any = None
        self._live: Any = None
        self._block, self._taken = self._average, 0
        self._means: list[Array] = []
        self._part_block = np.empty(0)

    @property
    def longest_capture(self) -> float:
        """The most seconds of walk and linger that a capture can hold."""
        return (COUNTER_SPAN - 3) / self._driver.rate

    def prepare(self, walk: Walk) -> DeviceStatus:
        """Capture the driver's next walk."""
        with self.board.lock:
            self._finish(RuntimeError(f"{self.name} was prepared again before its capture came"))
            self._edges, self._untriggered = edges_of(walk, self._driver.rate), self._begin()
        return finished(self)

    def trigger(self) -> DeviceStatus:
        """Wait for the prepared capture. With none, do nothing, so that the sensor can sit in a baseline."""
        with self.board.lock:
            status, self._untriggered = self._untriggered, None
        return finished(self) if status is None else status

    def stop(self, *, success: bool = False) -> None:
        """Give up the capture."""
        with self.board.lock:
            self._untriggered = None
            self._finish(None if success else RuntimeError(f"{self.name} was stopped"))

    def destroy(self) -> None:
        """Free the input for another sensor."""
        with self.board.lock:
            self.stop(success=True)
            self.board.close(self._live)
            if self in self._driver.clocked_inputs:
                self._driver.clocked_inputs.remove(self)
        super().destroy()

    def before_walk(self, count: int) -> None:
        if self._pending is None:
            return
        if count != self._edges:
            raise NIError(f"{self.name} and {self._driver.name} were prepared for different walks")
        self._block = max(self._average, math.ceil((count - 1) / MAX_SAMPLES))
        self._taken = 0
        self._means = []
        self._part_block = np.empty(0)
        clock = self.board.terminal(CLOCK)
        with self.board.doing(f"{self.name} cannot start its capture"):
            with self.board.task(keep=True) as task:
                self._add_channel(task, capture=True)
                task.timing.cfg_samp_clk_timing(self._driver.rate, clock, samps_per_chan=count)
                # If Python stalls, the outputs stop after one buffer, so a few hold all unread samples.
                if count > (buffer := 4 * self._driver.buffered_samples):
                    task.in_stream.input_buf_size = buffer
            self._capture = task
            self._start_capture()

    def during_walk(self) -> None:
        if self._capture is not None:
            self._take(self._capture.in_stream.avail_samp_per_chan)

    def after_walk(self, whole: bool, problem: Exception | None) -> None:
        if self._capture is None and problem is None:  # a capture prepared since the start is for the next
            return None
        if self._capture is None or not whole:
            return self._finish(problem)
        try:
            with self.board.doing(f"{self.name} lost its capture"):
                self._take(self._edges - self._taken)
            self._check_capture()
        except Exception as error:
            return self._finish(error)
        positions = np.concatenate(self._means)
        times = (np.arange(len(positions)) * self._block + (self._block + 1) / 2) / self._driver.rate
        return self._finish(None, (times, positions))

    def _take(self, count: int) -> None:
        """Read the next samples of the capture, and keep the mean of each whole block."""
        if not count:
            return
        # The first edge sees the mover before the walk's first sample.
        samples = np.concatenate([self._part_block, self._read_samples(count)[0 if self._taken else 1 :]])
        blocks, self._part_block = np.split(samples, [len(samples) - len(samples) % self._block])
        self._taken += count
        if blocks.size or not self._means:
            self._means.append(blocks.reshape(-1, self._block).mean(axis=1))

    def _connect(self) -> None:
        """Start the readback. A subclass calls this when it has its settings."""
        with self.board.doing(f"{self.name} cannot set up its input"), self.board.task(keep=True) as task:
            self._add_channel(task, capture=False)
            task.start()
        self._live = task
        self.readback.source = self._reading
        self._driver.clocked_inputs.append(self)

    def _reading(self) -> float:
        with self.board.doing(f"{self.name} cannot be read"):
            return self._read_now()

    def _finish(self, problem: Exception | None, capture: tuple[Array, Array] | None = None) -> None:
        """End the pending capture. One that did not come leaves empty arrays, never the last walk's."""
        if self._pending is None:
            return
        self.board.close(self._capture)
        self._capture = None
        times, positions = capture or (np.empty(0), np.empty(0))
        self.times.put(times)
        self.positions.put(positions)
        self._end(problem)

    def _add_channel(self, task: Any, *, capture: bool) -> None:
        raise NotImplementedError

    def _start_capture(self) -> None:
        raise NotImplementedError

    def _read_samples(self, count: int) -> Array:
        """Return the position in m at the next ``count`` clock edges."""
        raise NotImplementedError

    def _check_capture(self) -> None:
        """Raise if the samples of the walk that has ended cannot be trusted."""

    def _read_now(self) -> float:
        raise NotImplementedError
