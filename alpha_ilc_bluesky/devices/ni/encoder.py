"""A quadrature encoder on two of the board's counters."""

from typing import Any

import numpy as np

from ...values import Array, finite
from .driver import NIDriver
from .outputs import COUNTER_SPAN
from .sensor import READ_TIMEOUT, NISensor


def _nearest(change: Any) -> Any:
    """Return the smallest change of count that a 32-bit counter would show as this one."""
    return (change + COUNTER_SPAN // 2) % COUNTER_SPAN - COUNTER_SPAN // 2


class NIEncoderSensor(NISensor):
    """A quadrature encoder, or an interferometer's A/B output, on the board of an `NIDriver`.

    One counter follows the encoder for as long as this object lives. The other captures, and starts again
    from zero at each walk. The counters' wrap is undone, so the travel has no limit.

    Parameters
    ----------
    driver
        The driver whose clock it follows.
    resolution
        Metres for each edge of A or B, which is a quarter of the signal's period. Negative if the count falls
        while the mover walks forward.
    position
        Where the mover is now, in m. An incremental encoder cannot tell.
    a, b
        The pins of the two signals.
    counters
        Two spare counters.
    average
        How many samples of the driver's clock make one sample of a capture.
    """

    def __init__(
        self,
        driver: NIDriver,
        *,
        name: str,
        resolution: float,
        position: float = 0.0,
        a: str = "PFI8",
        b: str = "PFI10",
        counters: tuple[str, str] = ("ctr0", "ctr1"),
        average: int = 4,
    ) -> None:
        if not finite("resolution", resolution):
            raise ValueError("resolution is 0; give the metres for each count")
        if len(counters) != 2 or counters[0] == counters[1]:
            raise ValueError(f"counters is {counters!r}; give two different ones, such as ('ctr0', 'ctr1')")
        self._resolution, self._origin = float(resolution), finite("position", position)
        self._pins, self._counters = (a, b), counters
        self._count = 0
        self._captured_count = 0.0
        self._capture_origin = 0.0
        super().__init__(driver, average, name=name)
        if driver.clock_pin in self._pins:
            raise ValueError(
                f"{driver.name} drives its clock onto {driver.clock_pin}, which is an input of {name}; "
                "give the driver another clock_pin"
            )
        self._connect()

    def during_walk(self) -> None:
        super().during_walk()
        self._read_now()  # a wrap is lost if half the counter's span goes by unread

    def _add_channel(self, task: Any, *, capture: bool) -> None:
        board = self.board
        channel = task.ci_channels.add_ci_lin_encoder_chan(
            f"{board.name}/{self._counters[capture]}",
            decoding_type=board.constants.EncoderType.X_4,
            units=board.constants.LengthUnits.TICKS,
        )
        channel.ci_encoder_a_input_term, channel.ci_encoder_b_input_term = map(board.terminal, self._pins)

    def _start_capture(self) -> None:
        self._capture.control(self.board.constants.TaskMode.TASK_COMMIT)  # so that starting is quick
        before = self._read_now()
        self._capture.start()
        self._captured_count, self._capture_origin = 0.0, (before + self._read_now()) / 2

    def _read_samples(self, count: int) -> Array:
        shown = np.empty(count)
        reader = self.board.daq.stream_readers.CounterReader(self._capture.in_stream)
        reader.read_many_sample_double(shown, count, READ_TIMEOUT)
        counts = self._captured_count + np.cumsum(_nearest(np.diff(shown, prepend=self._captured_count)))
        self._captured_count = counts[-1]
        return self._capture_origin + self._resolution * counts

    def _read_now(self) -> float:
        shown = self.board.daq.stream_readers.CounterReader(self._live.in_stream).read_one_sample_double()
        self._count += _nearest(round(shown) - self._count)
        return self._origin + self._resolution * self._count
