"""Hold the readings taken during one walk against its timing. Arithmetic only.

Distances are in steps, counted from the walk's start in its direction; times are in s since it began.
"""

import math
from collections import deque

from ..core import Walk
from ..values import TWO_PI

#: Steps by which ripple, ringing and vibration may put an honest reading off.
SLACK = 0.5

# Steps, and readback periods, that may pass unconfirmed. The rest of 3 steps or 0.15 s is for stopping.
_STEPS, _PERIODS = 2.3, 1.3
# Seconds of earlier readings that a leap must outrun. The last one alone may have come late.
_MEMORY = 0.1


class Pace:
    """Each advance of the reading confirms some of the walk; too much that is unconfirmed is a fault.

    Parameters
    ----------
    gain
        The least and the most travel that an honest step makes.
    period
        The longest time between two updates of the readback.
    room
        The distance to the limit ahead.
    lead
        Seconds by which the walk may have begun earlier than the times say.

    Attributes
    ----------
    best, confirmed
        The furthest reading that was believed, and the steps walked that it accounts for.
    latest, changed_at
        The last reading, and the steps walked when it was first seen.
    quick
        Whether the readback has been seen to update some fifty times a second.
    """

    def __init__(
        self, walk: Walk, gain: tuple[float, float], period: float, room: float, lead: float = 0.0
    ) -> None:
        self.walk, self.lead, self._gain, self._room = walk, lead, gain, room
        self.speed = max(map(abs, walk.ramp))
        self._allowance = max(_STEPS, _PERIODS * period * self.speed)
        self.best = self.confirmed = self.latest = self.changed_at = 0.0
        self.quick, self._changes = False, deque[float](maxlen=4)
        self._credited = -SLACK / 2  # ripple may hide the first progress
        self._asked, self._advanced = -lead, 0.0  # the times of the last read, and of the last advance
        self._recent = deque([(-lead, 0.0)], maxlen=4)  # believed readings, after their earliest times
        self._doubts = 0
        self._leapt_to: float | None = None

    def walked(self, time: float) -> float:
        return abs(float(self.walk.angle(time)) - self.walk.start) / TWO_PI

    def take(self, reading: float, asked: float, answered: float) -> str:
        """Judge a reading. Return "astray", "limit" or "stalled" if the walk must stop, else ""."""
        earliest, self._asked = self._asked, asked
        fresh, self.latest = reading != self.latest, reading
        if fresh:
            self.changed_at = self.walked(answered + self.lead)
            self._changes.append(answered)
            self.quick |= len(self._changes) == 4 and answered - self._changes[0] < 0.07
        backward = not reading >= self.best - SLACK  # or NaN
        fastest = self._gain[1] * self.speed
        leap = all(reading - old > fastest * (answered - when) + SLACK for when, old in self._recent)
        self._doubts = self._doubts + 1 if backward or (leap and fresh) or (self._doubts and not fresh) else 0
        if self._doubts > 1 and backward:  # one wild reading is no fault
            return "astray"
        if self._doubts > 1 and self._leapt_to is None:
            self._leapt_to = reading
        if self._leapt_to is not None:
            # A simulated driver may arrive ahead of the clock, but then the reading rests.
            if abs(reading - self._leapt_to) > SLACK:
                return "astray"
        elif fresh and not self._doubts:
            self._recent.append((earliest, reading))
            while len(self._recent) > 2 and earliest - self._recent[0][0] > _MEMORY:
                self._recent.popleft()
            self._believe(reading, answered)
        return self.overdue(asked)

    def overdue(self, time: float) -> str:
        """Return "limit" or "stalled" if the walk may not go on to this time without a new reading."""
        unconfirmed = self.walked(time) - min(self.confirmed, self.walked(self._advanced))
        gain = self.best / self.confirmed if self.confirmed > 2 * _STEPS else 1.0
        if self.best + max(unconfirmed, 0) * gain > self._room + SLACK:
            return "limit"
        return "stalled" if unconfirmed > self._allowance else ""

    def shortfall(self, reading: float, steps: float) -> float:
        """Return the steps that a reading taken at rest, after so many, leaves unconfirmed."""
        advance = reading - self._credited if math.isfinite(reading) else 0.0
        return max(steps - self.confirmed - advance / self._gain[0], 0.0)

    def _believe(self, reading: float, time: float) -> None:
        if reading > self._credited:
            self.confirmed = min(self.confirmed + (reading - self._credited) / self._gain[0], self.changed_at)
            self._credited, self._advanced = reading, time
        self.best = max(self.best, reading)
