"""A position sensor's voltage on one of the board's analogue inputs."""

import math
from typing import Any

import numpy as np

from ...values import Array, finite, positive, whole
from .board import NIError
from .driver import NIDriver
from .sensor import READ_TIMEOUT, NISensor

_WIRINGS = ("diff", "rse", "nrse")
_RAIL = 0.999  # of the range


class NIAnalogSensor(NISensor):
    """A sensor whose voltage is proportional to the position, on the board of an `NIDriver`.

    At either end of the input's range, ``readback`` is NaN and a capture fails.

    Parameters
    ----------
    driver
        The driver whose clock it follows.
    scale
        Metres per volt. Negative if the voltage falls while the mover walks forward.
    offset
        The position at 0 V, in m.
    channel
        The analogue input.
    input_range
        The input spans this many volts either side of zero.
    wiring
        ``"diff"``, ``"rse"`` or ``"nrse"``: differential, or single-ended against AI GND or AI SENSE.
    average
        How many samples of the driver's clock make one sample of a capture.
    """

    def __init__(
        self,
        driver: NIDriver,
        *,
        name: str,
        scale: float,
        offset: float = 0.0,
        channel: int = 0,
        input_range: float = 10.0,
        wiring: str = "diff",
        average: int = 4,
    ) -> None:
        if not finite("scale", scale):
            raise ValueError("scale is 0; give the metres per volt")
        if wiring not in _WIRINGS:
            raise ValueError(f"wiring is {wiring!r}; choose from {', '.join(_WIRINGS)}")
        self._scale = float(scale)
        self._offset = finite("offset", offset)
        self._wiring = wiring
        self._channel, self._reach = whole("channel", channel, 0, 255), positive("input_range", input_range)
        self._latest = math.nan
        self._peak = 0.0
        self._live_stopped = False
        super().__init__(driver, average, name=name)
        self._connect()

    def _add_channel(self, task: Any, *, capture: bool) -> None:
        task.ai_channels.add_ai_voltage_chan(
            f"{self.board.name}/ai{self._channel}",
            terminal_config=self.board.constants.TerminalConfiguration[self._wiring.upper()],
            min_val=-self._reach,
            max_val=self._reach,
        )

    def _start_capture(self) -> None:
        """The board runs one analogue input task at a time, so the readback gives way to the capture."""
        self._read_live()
        self._live.stop()
        self._peak, self._live_stopped = 0.0, True
        self._capture.start()

    def _read_samples(self, count: int) -> Array:
        volts = np.empty(count)
        reader = self.board.daq.stream_readers.AnalogSingleChannelReader(self._capture.in_stream)
        reader.read_many_sample(volts, count, READ_TIMEOUT)
        self._latest, self._peak = float(volts[-1]), max(self._peak, np.abs(volts).max())
        return self._offset + self._scale * volts

    def _check_capture(self) -> None:
        if self._peak >= _RAIL * self._reach:
            raise NIError(
                f"{self.name} reached {self._peak:.3f} V, the end of its range of ±{self._reach:g} V; "
                "move the stage toward the middle of the sensor's range"
            )

    def _read_now(self) -> float:
        if self._capture is None:
            self._read_live()
        else:
            self.during_walk()
        in_range = abs(self._latest) < _RAIL * self._reach
        return self._offset + self._scale * self._latest if in_range else math.nan

    def _read_live(self) -> None:
        if self._live_stopped:
            self._live.start()
            self._live_stopped = False
        reader = self.board.daq.stream_readers.AnalogSingleChannelReader(self._live.in_stream)
        self._latest = reader.read_one_sample(READ_TIMEOUT)
