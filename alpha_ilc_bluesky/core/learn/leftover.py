"""The ripple that the adaptive law knows it leaves, at harmonics that it does not learn or fails to."""

import math
from typing import NamedTuple

import numpy as np

from ...values import Array
from ..measure import ORDERS


class End(NamedTuple):
    """What the slowest or the fastest speed in one direction has shown."""

    speed: float
    unlearned: Array  # each harmonic's mean square without a correction, in m²
    growing: float  # the RMS in m to expect of errors that learning has made worse

    def rms(self, ceiling: float) -> float:
        barred = self.unlearned[self.speed * ORDERS >= ceiling].sum()
        return math.sqrt(max(barred, 0.0) + self.growing**2)


class Leftover(NamedTuple):
    """One direction's account. A resonance bars more harmonics the faster the walk, so both ends are kept."""

    unsure: float  # the last trial's RMS in m at harmonics that it did not trust, or could not measure
    barred: float  # the same at those too near a resonance to be learned
    slowest: End
    fastest: End

    @classmethod
    def none(cls) -> "Leftover":
        end = End(0.0, np.zeros(len(ORDERS)), 0.0)
        return cls(0.0, 0.0, end, end)

    def after(self, unsure: float, barred: float, now: End) -> "Leftover":
        """Take in a trial."""

        def renewed(end: End, beyond: bool) -> End:
            if end.speed == now.speed:  # the first trial at a speed is the one least spoiled by learning
                return end._replace(growing=now.growing)
            return now if beyond or not end.speed else end

        slowest = renewed(self.slowest, now.speed < self.slowest.speed)
        return Leftover(unsure, barred, slowest, renewed(self.fastest, now.speed > self.fastest.speed))

    def rms(self, frequency: float, ceiling: float) -> float:
        """Return the RMS in m at a frequency, if harmonics from ``ceiling`` Hz up are left alone."""
        ends = (self.slowest, self.fastest)
        # Between the ends it rises faster than in proportion to the speed.
        root = np.interp(
            abs(frequency), [end.speed for end in ends], [end.rms(ceiling) ** 0.5 for end in ends]
        )
        return math.hypot(self.unsure, root**2)
