"""What a driver last played, and so where its outputs rest. The contract cannot ask the driver for that."""

import math
from typing import NamedTuple

import numpy as np

from ..core import SampledWalk, Walk
from ..core.drive import matches, wrap
from ..values import TWO_PI, Array, finite
from .calls import read_now
from .capture import samples_of
from .contract import PiezoDriver


class Rest(NamedTuple):
    """The outputs between walks.

    Attributes
    ----------
    volts
        Clamp 1, clamp 2, shear 1 and shear 2; None if neither the driver nor an earlier walk tells.
    walk
        The last walk, if the outputs rest on its tables.
    """

    angle: float
    volts: Array | None
    walk: Walk | None


class Outputs:
    """The record of one driver. ``last`` is the walk that was last loaded."""

    def __init__(self, driver: PiezoDriver) -> None:
        self._driver = driver
        self.last: Walk | None = None
        self._seconds = 0.0  # how much of it was played, by the clock

    def load(self, walk: Walk) -> None:
        self.last, self._seconds = walk, 0.0

    def ended(self) -> None:
        self._seconds = math.inf

    def cut(self, seconds: float) -> None:
        self._seconds = max(seconds, self._seconds)

    def angle(self) -> float:
        return wrap(finite(f"{self._driver.name}.angle", read_now(self._driver.angle)))

    def at_rest(self) -> Rest:
        """Return the last walk's voltages, unless the driver shows that someone has loaded it since."""
        angle, last = self.angle(), self.last
        signal = getattr(self._driver, "outputs", None)
        terminals = () if signal is None else samples_of(signal)
        told = self._driver.drive_limits.from_terminals(terminals) if len(terminals) == 4 else None
        if last is None:
            return Rest(angle, told, None)
        if isinstance(last, SampledWalk):
            volts, walk = last.voltages(self._stopped_at(last, angle)), None
        else:
            volts, walk = last.waveforms.at(angle), last
        exact = walk is not None or math.isinf(self._seconds)
        if told is None or (exact and matches(volts, told)):
            return Rest(angle, volts, walk)
        return Rest(angle, told, None)

    def _stopped_at(self, walk: SampledWalk, angle: float) -> float:
        """Return the time, nearest to the clock's, at which the walk passes the angle where it rests."""
        if not 0 < self._seconds < math.inf:
            return min(self._seconds, walk.duration)
        guess = float(walk.angle(self._seconds))
        offsets = walk.angles - guess - math.remainder(angle - guess, TWO_PI)
        before = np.flatnonzero((offsets[:-1] * offsets[1:] <= 0) & (offsets[:-1] != offsets[1:]))
        fraction = offsets[before] / (offsets[before] - offsets[before + 1])
        times = walk.times[before] + fraction * np.diff(walk.times)[before]
        return float(min(times, key=lambda time: abs(time - self._seconds), default=self._seconds))
