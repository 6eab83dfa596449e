"""Read a mover at rest, through a readback that may be noisy, slow, late or an outlier."""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .calls import read_now
from .contract import PositionSensor

#: The longest time between two updates of a readback that does not say, in s.
PERIOD = 0.1

_PAUSE = 0.003


@dataclass(frozen=True)
class Reading:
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

    def __init__(
        self, sensor: PositionSensor, now: Callable[[], float], sleep: Callable[[float], None], quick: bool
    ) -> None:
        self._sensor = sensor
        self._now = now
        self._sleep = sleep
        self.failure: Exception | None = None
        self.slowest, self.quick = PERIOD, quick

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

    def median(self) -> Reading:
        """Take five readings without a pause, or three if they are slow to come."""
        values, end = [self.once()], self._now() + 0.05
        while len(values) < 3 or (len(values) < 5 and self._now() < end):
            values.append(self.once())
        good = [value for value in values if not math.isnan(value)]
        if 2 * len(good) <= len(values):
            return Reading(math.nan)
        middle = statistics.median_low(good)
        scatter = 1.5 * statistics.median(abs(value - middle) for value in good)
        return Reading(middle, scatter, scatter / 2, live=len(set(good)) > 2)

    def fresh(self, seconds: float | None = None) -> Reading:
        """Return a reading newer than this call, unless the value stands for a period or ``seconds``."""
        reading = self.median()
        if reading.live or math.isnan(reading.position):
            return reading
        end = self._now() + (self._longest_hold if seconds is None else seconds)
        standing = self.once()
        while self._now() < end and self.once() == standing:
            self._sleep(_PAUSE)
        return self.median()

    def settled(self, within: float, reading: Reading | None = None) -> Reading:
        """Return a reading once a readback that lags has stopped moving, or after about a second."""
        reading = reading or self.fresh()
        end = self._now() + 1.0
        change = 0.0
        while self._now() < end:
            self._sleep(0.015)
            before, reading = reading, self.fresh()
            earlier, change = change, reading.position - before.position
            if not abs(change) > (within / 10 if change * earlier > 0 else within):  # a creep adds up
                break
        return reading

    def average(self, error: float, outlier: float) -> Reading:
        """Average for 0.1 s, or up to 0.5 s to reach this standard error. Drop readings ``outlier`` m off."""
        values: list[float] = []
        begun = self._now()
        for count in range(1, 161):
            if (value := self.once()) not in values[-1:] and not math.isnan(value):  # a held one counts once
                values.append(value)
            self._sleep(_PAUSE)
            elapsed = self._now() - begun
            if values and (count % 32 == 0 or elapsed > 0.03 * count):
                reading = _weighted(values, outlier)
                standing = len(values) == 1 and elapsed > self._longest_hold
                quiet = reading.scatter < 2 * error or (reading.error < error / 2 and count > 32)
                if standing or (len(values) > 3 and (quiet or elapsed > 0.5)):
                    return reading
        return _weighted(values, outlier) if values else Reading(math.nan)

    def mean(self, seconds: float, outlier: float) -> Reading:
        """Average for just so long. Drop readings ``outlier`` m off."""
        values, end = [self.once() for _ in range(8)], self._now() + seconds
        while self._now() < end:
            self._sleep(_PAUSE / 6)
            values.append(self.once())
        good = [value for value in values if not math.isnan(value)]
        return _weighted(good, outlier) if good else Reading(math.nan)

    @property
    def _longest_hold(self) -> float:
        """Seconds after which a value that has not changed is the present one."""
        return 0.025 if self.quick else 1.3 * (self.period if math.isfinite(self.period) else self.slowest)


def _weighted(readings: list[float], outlier: float) -> Reading:
    """Average under a Hann window, which lets through far less of narrow-band vibration than a plain mean."""
    middle = statistics.median_low(readings)
    offsets = np.array([value - middle for value in readings if abs(value - middle) <= outlier])
    weights = np.hanning(len(offsets) + 2)[1:-1]
    scatter = float(offsets.std(ddof=1)) if len(offsets) > 1 else 0.0
    error = scatter * float(np.linalg.norm(weights) / weights.sum())
    return Reading(
        middle + float(np.average(offsets, weights=weights)), scatter, error, live=len(offsets) > 1
    )
