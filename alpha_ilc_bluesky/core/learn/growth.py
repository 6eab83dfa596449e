"""Notice an error that keeps growing."""

import math
from typing import NamedTuple


class Streak(NamedTuple):
    """A run of growing RMS errors: its first, last and highest, its rises, and the log of the largest."""

    base: float = 0.0
    last: float = 0.0
    peak: float = 0.0
    rises: int = 0
    largest: float = 0.0
    usual: float = 0.0  # the RMS before it

    def after(self, rms: float) -> "Streak":
        """Extend it, or begin another."""
        if not self.base or rms <= self.base or rms < 0.8 * self.peak:
            usual = (self.usual or rms) ** 0.75 * (self.base or rms) ** 0.125 * (self.peak or rms) ** 0.125
            return Streak(rms, rms, rms, usual=usual)
        if rms > 3 * self.last and self.usual:  # a knock, if the first in its streak: count again from here
            return Streak(rms, rms, rms, rises=1)
        rises, largest = self.rises + (rms > self.peak), max(self.largest, math.log(rms / self.last))
        return Streak(self.base, rms, max(self.peak, rms), rises, largest, self.usual)

    def diverges(self, samples: int) -> bool:
        """It takes three rises, less the largest: one sudden change is something to learn."""
        growth = math.log(self.last / self.base) - self.largest
        # Vibration makes streaks by chance, but they start low and end not far above what is usual.
        unusual = self.last > 3 * min(self.usual, 2 * self.base)
        return self.rises >= 3 and growth > math.log(1.5) + 3 / math.sqrt(samples) and unusual


class Way(NamedTuple):
    first_rms: float = 0.0
    streak: Streak = Streak()


class Speed(NamedTuple):
    frequency: float = 0.0
    streak: Streak = Streak()


class Growth(NamedTuple):
    """The streaks of each direction, forward first, and of the latest frequencies, newest first."""

    ways: tuple[Way, ...] = (Way(), Way())
    speeds: tuple[Speed, ...] = (Speed(),) * 30

    def after(self, frequency: float, rms: float) -> "Growth":
        ways, back = list(self.ways), frequency < 0
        ways[back] = Way(ways[back].first_rms or rms, ways[back].streak.after(rms))
        known = next((speed for speed in self.speeds if speed.frequency == frequency), Speed())
        others = [speed for speed in self.speeds if speed.frequency != frequency]
        return Growth(tuple(ways), (Speed(frequency, known.streak.after(rms)), *others)[: len(self.speeds)])

    def grown_from(self, samples: int) -> float | None:
        """Return the RMS that the latest trial's has grown from, if learning diverges.

        A schedule that never repeats a frequency is watched by direction, where growth counts only past the
        error that there was before any learning.
        """
        here = self.speeds[0]
        way = self.ways[here.frequency < 0]
        if here.streak.diverges(samples):
            return here.streak.base
        return (
            way.streak.base if way.streak.diverges(samples) and way.streak.last > 2 * way.first_rms else None
        )
