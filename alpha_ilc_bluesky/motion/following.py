"""Compare the readings taken during one walk with its timing. Arithmetic only.

Distances are in steps, counted from the walk's start in its direction; times are in s since it began.
"""

import math
from collections import deque

from ..core import Walk
from ..values import TWO_PI

#: Steps by which ripple, ringing and vibration may put a correct reading off.
SLACK = 0.5

# Steps, and readback periods, that may pass unconfirmed. The rest of 3 steps or 0.15 s is for stopping.
_STEPS, _PERIODS = 2.3, 1.3
# Seconds of earlier readings that a jump must outrun. The last one alone may have come late.
_MEMORY = 0.1
# Steps of ripple that are not taken for a longer step.
_RIPPLE = 0.15


def net_steps(walk: Walk) -> float:
    """Return how far a walk should take the mover, in steps."""
    return abs(float(walk.travel(walk.duration))) / TWO_PI if walk.needs_samples else walk.steps


class FollowingError:
    """Each advance of the reading confirms some of the walk; too much that is unconfirmed is a fault.

    Parameters
    ----------
    origin, step
        The position at the start, and one step with its sign, in the sensor's m.
    gain
        The least and the most travel, over the wanted, that a healthy step makes.
    period
        The longest time between two updates of the readback.
    free, stopping
        The distance to the limit ahead, and the seconds that it takes to notice a reading and stop.
    lead
        Seconds by which the walk may have begun earlier than the times say.

    Attributes
    ----------
    best, confirmed
        The furthest reading that was accepted, and the steps walked that it accounts for.
    latest, changed_at
        The last reading, and the steps walked when it was first seen.
    quick
        Whether the readback has been seen to update some fifty times a second.
    """

    def __init__(
        self,
        walk: Walk,
        origin: float,
        step: float,
        *,
        gain: tuple[float, float],
        period: float,
        free: float = math.inf,
        stopping: float = 0.0,
        lead: float = 0.0,
    ) -> None:
        self.walk = walk
        self.origin = origin
        self.step = step
        self.free = free
        self.lead = lead
        self._gain = gain
        self._stopping = stopping
        self._speed = max(map(abs, walk.ramp))
        self._turn = math.copysign(TWO_PI, walk.travel(walk.duration))
        self._allowance = max(_STEPS, _PERIODS * period * self._speed)
        self.best = self.confirmed = self.latest = self.changed_at = 0.0
        self.quick, self._changes = False, deque[float](maxlen=4)
        self._credited = -SLACK / 2  # ripple may hide the first progress
        self._asked, self._advanced = -lead, 0.0  # the times of the last read, and of the last advance
        self._recent = deque([(-lead, 0.0)], maxlen=4)  # accepted readings, after their earliest times
        self._outliers = 0
        self._jumped_to: float | None = None

    def walked(self, time: float) -> float:
        return max(float(self.walk.travel(time)) / self._turn, 0.0)

    def take_reading(self, position: float, asked: float, answered: float) -> str:
        """Judge a reading in m. Return "mismatch", "limit" or "stalled" if the walk must stop, else ""."""
        reading = (position - self.origin) / self.step
        earliest, self._asked = self._asked, asked
        fresh, self.latest = reading != self.latest, reading
        if fresh:
            self.changed_at = self.walked(answered + self.lead)
            self._changes.append(answered)
            self.quick |= len(self._changes) == 4 and answered - self._changes[0] < 0.07
        backward = not reading >= self.best - SLACK  # or NaN
        fastest = self._gain[1] * self._speed
        jump = all(reading - old > fastest * (answered - when) + SLACK for when, old in self._recent)
        outlier = backward or (jump and fresh) or (self._outliers and not fresh)
        self._outliers = self._outliers + 1 if outlier else 0
        if self._outliers > 1 and backward:  # one outlier is no fault
            return "mismatch"
        if self._outliers > 1 and self._jumped_to is None:
            self._jumped_to = reading
        if self._jumped_to is not None:
            # A simulated driver may arrive ahead of the clock, but then the reading rests.
            if abs(reading - self._jumped_to) > SLACK:
                return "mismatch"
        elif fresh and not self._outliers:
            self._recent.append((earliest, reading))
            while len(self._recent) > 2 and earliest - self._recent[0][0] > _MEMORY:
                self._recent.popleft()
            self._accept(reading, answered)
        return self.overdue(asked)

    def overdue(self, time: float) -> str:
        """Return "limit" or "stalled" if the walk may not go on from this time without a new reading."""
        gain = max((self.best - _RIPPLE) / self.confirmed, 1.0) if self.confirmed > 1 else 1.0
        if self.best + gain * max(self.walked(time + self._stopping) - self.confirmed, 0) > self.free:
            return "limit"
        unconfirmed = self.walked(time) - min(self.confirmed, self.walked(self._advanced))
        return "stalled" if unconfirmed > self._allowance else ""

    def shortfall(self, reading: float, steps: float) -> float:
        """Return the steps that a reading taken at rest, after so many, leaves unconfirmed."""
        advance = reading - self._credited if math.isfinite(reading) else 0.0
        return max(steps - self.confirmed - advance / self._gain[0], 0.0)

    def _accept(self, reading: float, time: float) -> None:
        if reading > self._credited:
            self.confirmed = min(self.confirmed + (reading - self._credited) / self._gain[0], self.changed_at)
            self._credited, self._advanced = reading, time
        self.best = max(self.best, reading)


class Excursion:
    """The check of a walk that takes no steps: the reading stays ``within`` so many m of ``origin``."""

    def __init__(self, origin: float, within: float) -> None:
        self.origin = origin
        self.within = within
        self._outliers = 0

    def take_reading(self, position: float, asked: float, answered: float) -> str:
        self._outliers = 0 if abs(position - self.origin) <= self.within else self._outliers + 1
        return "mismatch" if self._outliers > 1 else ""

    def overdue(self, time: float) -> str:
        """A late reading is no danger, since the shears' stroke bounds the motion."""
        return ""
