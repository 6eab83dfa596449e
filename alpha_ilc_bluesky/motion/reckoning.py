"""Dead reckoning between walks: where the mover can be, and whether a reading at rest fits. No I/O."""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from .diagnosis import Mismatch
from .following import SLACK, FollowingError
from .readback import Reading

#: Unlearned tables may walk this much further than they are meant to.
MARGIN = 1.35

# Steps that may be walked with no free travel left: to land on a limit, and to test a suspect sensor.
_LANDING_STEPS, TEST_STEPS = 0.1, 0.5

# Steps over which a healthy reading must change.
_MOST_UNCHANGED = 0.25


@dataclass(frozen=True)
class Walked:
    """What was walked: ``steps`` of ``step`` m each, signed as the sensor counts, and what ``check`` saw.

    It is not ``certain`` if the walk was cut short, and the clock leaves a choice of whole steps.
    """

    step: float
    steps: float
    check: FollowingError
    certain: bool = True


@dataclass(frozen=True)
class LastPosition:
    """Where dead reckoning last left the mover.

    Attributes
    ----------
    when, angle
        The clock's time then, and the driver's angle if that was known.
    low, high
        The position bounds in m: a point, unless the last walk was not confirmed.
    reading, suspect, jumped
        What the sensor last read; whether it is suspect; and whether that reading is known to be wrong.
    """

    when: float
    angle: float | None
    low: float
    high: float
    reading: float
    suspect: bool = False
    jumped: bool = False

    def rests_at(self, position: float, step: float, now: float) -> bool:
        """Tell whether the mover was last read at rest, and about here."""
        at_rest = self.suspect or self.low == self.high
        return at_rest and abs(position - self.reading) < step / 2 and self.allows(position, step, now)

    def allows(self, position: float, step: float, now: float) -> bool:
        """Tell whether a reading fits. A stage at rest may drift by a step a minute, up to ten."""
        if self.jumped and abs(position - self.reading) < step / 2:
            return False
        slack = step * min(0.75 + (now - self.when) / 60, 10.0)
        return self.low - slack <= position <= self.high + slack


class _RestingPosition(NamedTuple):
    """A position at rest, and the steps until then in which the reading should have risen, and fallen."""

    position: float
    up: float
    down: float


class DeadReckoning:
    """The record of one plan's or one move's walks. `Setup` documents the arguments.

    Attributes
    ----------
    position
        Where the sensor and dead reckoning last agreed, in m.
    bounds
        The lowest and highest position that the mover may have, should the sensor be wrong.
    """

    def __init__(
        self, step_length: float, limits: tuple[float, float], gain: tuple[float, float], steady: bool
    ) -> None:
        self.limits = limits
        self.gain = gain
        self._step = step_length
        self._steady = steady
        self._measured: dict[bool, tuple[float, float]] = {}  # by direction: a walk's gain, and its steps
        self.restart(math.nan, (math.nan, math.nan))

    def restart(self, position: float, bounds: tuple[float, float]) -> None:
        self.position, self.bounds = position, (min(position, bounds[0]), max(position, bounds[1]))
        self._rests = deque([_RestingPosition(position, 0.0, 0.0)], maxlen=64)
        self._unchanged = 0.0  # steps since the reading last changed

    def shift(self, position: float) -> None:
        """Move the position, and the bounds with it."""
        change, self.position = position - self.position, position
        self.bounds = self.bounds[0] + change, self.bounds[1] + change

    def reach(self, steps: float) -> float:
        """Return the furthest that so many steps may carry the mover, in m."""
        longest = max((gain for gain, _ in self._measured.values()), default=1.0)
        return steps * self._step * max(MARGIN, 1.1 * longest)

    def free_steps(self, rising: bool, step: float) -> float:
        """Return how many such steps may be walked. A bound passes a limit by `TEST_STEPS` at most."""
        ahead = 1 if rising else -1
        sure, seen = (
            ahead * (self.limits[rising] - at) / step for at in (self.bounds[rising], self.position)
        )
        return max(sure, min(sure + TEST_STEPS, TEST_STEPS if seen > TEST_STEPS else _LANDING_STEPS))

    def usual_gain(self, step: float) -> float:
        return self._measured.get(step > 0, (1.0, 0.0))[0]

    def slack(self, reading: Reading) -> float:
        """Return the steps by which a healthy reading may be off."""
        return SLACK + min(3 * reading.scatter / self._step, 2.0)

    def mismatch(self, walked: Walked, reading: Reading) -> Mismatch | None:
        """Compare a reading with the end of the walk, all of it, the walk before, and the sum of all."""
        check = walked.check
        steps = walked.steps
        least, most = self.gain
        slack = self.slack(reading)
        seen, first = self._seen(walked, reading), not self._measured and check.best < SLACK
        end = Mismatch(max(steps - check.confirmed, 0.0), seen - check.best, first=first)
        if self._unchanged_for(walked, reading) > _MOST_UNCHANGED:
            return Mismatch(end.steps, end.seen, unchanged=True)
        if not end.seen > -slack or check.shortfall(seen, steps) > slack / least:
            return end
        if not least * steps - slack < seen < most * steps + slack:
            return Mismatch(steps, seen, first=not self._measured)
        if self._steady and walked.certain and (earlier := self._measured.get(walked.step > 0)):
            gain, over = earlier
            if abs(seen - gain * steps) > slack * (1 + steps / over) + 0.25 * gain * steps:
                return Mismatch(steps, seen)
        now = self._rest_after(walked, reading)
        for then in self._rests:
            ahead, behind = (now.up - then.up, now.down - then.down)[:: 1 if walked.step > 0 else -1]
            total = (now.position - then.position) / walked.step
            if not least * ahead - most * behind - slack < total < most * ahead - least * behind + slack:
                return Mismatch(ahead - behind, total, first=first)
        return None

    def accept(self, walked: Walked, reading: Reading, longest: Walked) -> None:
        """Take a reading that fits as the position. The bounds keep whatever else may have happened.

        ``longest`` is the most that may have been walked.
        """
        steps = walked.steps
        seen = self._seen(walked, reading)
        rising = walked.step > 0
        self._unchanged = self._unchanged_for(walked, reading)
        self._rests.append(self._rest_after(walked, reading))
        ends = [reading.position]
        if seen < self.gain[0] * steps / 2:  # ripple can do that to a short walk, but so can a faulty sensor
            ends += self.unconfirmed(longest)
        elif self._steady:
            self.bounds = self.position, self.position
            # The sensor may have failed since the walk's last reading; but the walk was admitted as fitting.
            furthest, limit = self.unconfirmed(longest)[rising], self.limits[rising]
            ends.append(min(furthest, limit) if rising else max(furthest, limit))
            if rising not in self._measured and seen < steps - SLACK:
                # Short steps, or a jump? Until another walk has told, the limits go by the wanted length.
                ends.append(self.position + steps * walked.step)
        if steps >= 2 and walked.certain:
            self._measured[rising] = seen / steps, steps
        self.position, self.bounds = reading.position, (min(ends), max(ends))

    def unconfirmed(self, walked: Walked) -> tuple[float, float]:
        """Return the bounds after a walk that the sensor has not confirmed to its end."""
        check, (low, high) = walked.check, self.bounds
        believed = check.best * walked.step
        blind = max(self.reach(walked.steps - check.confirmed), 0.0)
        furthest = math.copysign(abs(believed) + blind, walked.step)
        return low + min(believed, furthest), high + max(believed, furthest)

    def _seen(self, walked: Walked, reading: Reading) -> float:
        return (reading.position - self.position) / walked.step

    def _rest_after(self, walked: Walked, reading: Reading) -> _RestingPosition:
        _, up, down = self._rests[-1]
        if walked.step > 0:
            return _RestingPosition(reading.position, up + walked.steps, down)
        return _RestingPosition(reading.position, up, down + walked.steps)

    def _unchanged_for(self, walked: Walked, reading: Reading) -> float:
        check = walked.check
        if reading.live or self._seen(walked, reading) != check.latest:
            return 0.0
        return walked.steps - check.changed_at if check.changed_at else walked.steps + self._unchanged
