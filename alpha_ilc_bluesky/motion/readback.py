"""Read a mover at rest, through a readback that may be noisy, slow, late or briefly wild."""

import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .calls import read_now
from .contract import PositionSensor

#: The longest time between two updates of a readback that does not say, in s.
PERIOD = 0.1

_PAUSE = 0.003


@dataclass(frozen=True)
class Look:
    """A position in m, from several readings.

    Attributes
    ----------
    scatter, error
        The standard deviation of one reading, and of the position.
    live
        Whether the readings differed. If not, they may all be one old value.
    """

    position: float
    scatter: float = 0.0
    error: float = 0.0
    live: bool = False


class Readback:
    """A sensor's ``readback``. A reading that fails counts as NaN.

    Attributes
    ----------
    failure
        Why the last reading failed, if it did.
    slowest
        The period to allow between updates, whatever the sensor says.
    quick
        Whether it is known to update so often that a value which stands still is not an old one.
    """

    def __init__(self, sensor: PositionSensor, sleep: Callable[[float], None] = time.sleep) -> None:
        self._sensor, self._sleep = sensor, sleep
        self.failure: Exception | None = None
        self.slowest, self.quick = PERIOD, False

    def slow_down(self) -> None:
        """Allow for a readback that has been late."""
        self.slowest, self.quick = min(2 * self.slowest, 2.0), False

    @property
    def period(self) -> float:
        return max(float(getattr(self._sensor, "readback_period", 0.0)), self.slowest)

    def once(self) -> float:
        try:
            value, self.failure = float(read_now(self._sensor.readback)), None
        except Exception as error:
            value, self.failure = math.nan, error
        return value if math.isfinite(value) else math.nan

    def glance(self) -> Look:
        """Take five readings without a pause, or three if they are slow to come."""
        values, end = [self.once()], time.monotonic() + 0.05
        while len(values) < 3 or (len(values) < 5 and time.monotonic() < end):
            values.append(self.once())
        good = [value for value in values if not math.isnan(value)]
        if 2 * len(good) <= len(values):
            return Look(math.nan)
        middle = statistics.median_low(good)
        scatter = 1.5 * statistics.median(abs(value - middle) for value in good)
        return Look(middle, scatter, scatter / 2, live=len(set(good)) > 2)

    def fresh(self, seconds: float | None = None) -> Look:
        """Return a look that is newer than this call, unless the value stands for a period or ``seconds``."""
        look = self.glance()
        if look.live or math.isnan(look.position):
            return look
        end = time.monotonic() + (self._patience if seconds is None else seconds)
        standing = self.once()
        while time.monotonic() < end and self.once() == standing:
            self._sleep(_PAUSE)
        return self.glance()

    def still(self, within: float, look: Look | None = None) -> Look:
        """Return a look once a readback that lags has stopped moving, or after about a second."""
        look, end, change = look or self.fresh(), time.monotonic() + 1.0, 0.0
        while time.monotonic() < end:
            self._sleep(0.015)
            before, look = look, self.fresh()
            earlier, change = change, look.position - before.position
            if not abs(change) > (within / 10 if change * earlier > 0 else within):  # a creep adds up
                break
        return look

    def average(self, error: float, wild: float) -> Look:
        """Average for 0.1 s, or up to 0.5 s to reach this standard error. Drop readings ``wild`` m off."""
        values: list[float] = []
        begun = time.monotonic()
        for count in range(1, 161):
            if (value := self.once()) not in values[-1:] and not math.isnan(value):  # a held one counts once
                values.append(value)
            self._sleep(_PAUSE)
            elapsed = time.monotonic() - begun
            if values and (count % 32 == 0 or elapsed > 0.03 * count):
                look = _weighted(values, wild)
                standing = len(values) == 1 and elapsed > self._patience
                quiet = look.scatter < 2 * error or (look.error < error / 2 and count > 32)
                if standing or (len(values) > 3 and (quiet or elapsed > 0.5)):
                    return look
        return _weighted(values, wild) if values else Look(math.nan)

    @property
    def _patience(self) -> float:
        """Seconds after which a value that has not changed is the present one."""
        return 0.025 if self.quick else 1.3 * (self.period if math.isfinite(self.period) else self.slowest)


def _weighted(readings: list[float], wild: float) -> Look:
    """Average under a Hann window, which lets through far less of a room's narrow lines than a plain mean."""
    middle = statistics.median_low(readings)
    offsets = np.array([value - middle for value in readings if abs(value - middle) <= wild])
    weights = np.hanning(len(offsets) + 2)[1:-1]
    scatter = float(offsets.std(ddof=1)) if len(offsets) > 1 else 0.0
    error = scatter * float(np.linalg.norm(weights) / weights.sum())
    return Look(middle + float(np.average(offsets, weights=weights)), scatter, error, live=len(offsets) > 1)
