"""Dead reckoning between walks: where the mover can be, and whether a reading at rest fits. No I/O."""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from .diagnosis import Mismatch
from .pace import SLACK, Pace
from .readback import Look

#: Unlearned tables may walk this much further than they are meant to.
MARGIN = 1.35

# Steps that may be walked where dead reckoning has no room: to land on a limit, and to try a doubted sensor.
_NUDGE, _PROBE = 0.1, 0.5

# Steps over which an honest reading must change.
_BLIND = 0.25


@dataclass(frozen=True)
class Stretch:
    """What was walked: ``steps`` of ``step`` m each, signed as the sensor counts, and what ``pace`` saw.

    It is not ``certain`` if the walk was cut short, and the clock leaves a choice of whole steps.
    """

    step: float
    steps: float
    pace: Pace
    certain: bool = True


class _Rest(NamedTuple):
    """A position at rest, and the steps until then in which the reading should have risen, and fallen."""

    position: float
    up: float
    down: float


class Reckoning:
    """The account of one plan's or one move's walks. `Watch` documents the arguments.

    Attributes
    ----------
    position
        Where the sensor and dead reckoning last agreed, in m.
    span
        The lowest and highest position that the mover may have, should the sensor be wrong.
    """

    def __init__(
        self, step_length: float, limits: tuple[float, float], gain: tuple[float, float], steady: bool
    ) -> None:
        self.limits, self.gain, self._step, self._steady = limits, gain, step_length, steady
        self._measured: dict[bool, tuple[float, float]] = {}  # by direction: a walk's gain, and its steps
        self.restart(math.nan, (math.nan, math.nan))

    def restart(self, position: float, span: tuple[float, float]) -> None:
        self.position, self.span = position, (min(position, span[0]), max(position, span[1]))
        self._rests = deque([_Rest(position, 0.0, 0.0)], maxlen=64)
        self._blind = 0.0  # steps since the reading last changed

    def shift(self, position: float) -> None:
        """Move the position, and the span with it."""
        change, self.position = position - self.position, position
        self.span = self.span[0] + change, self.span[1] + change

    def reach(self, steps: float) -> float:
        """Return the furthest that so many steps may carry the mover, in m."""
        longest = max((gain for gain, _ in self._measured.values()), default=1.0)
        return steps * self._step * max(MARGIN, 1.1 * longest)

    def room(self, rising: bool, step: float) -> float:
        """Return how many steps of this length may be walked. No span passes a limit by more than a probe."""
        ahead = 1 if rising else -1
        sure, seen = (ahead * (self.limits[rising] - at) / step for at in (self.span[rising], self.position))
        return max(sure, min(sure + _PROBE, _PROBE if seen > _PROBE else _NUDGE))

    def usual_gain(self, step: float) -> float:
        return self._measured.get(step > 0, (1.0, 0.0))[0]

    def slack(self, look: Look) -> float:
        """Return the steps by which an honest look may be off."""
        return SLACK + min(3 * look.scatter / self._step, 2.0)

    def mismatch(self, stretch: Stretch, look: Look) -> Mismatch | None:
        """Hold a look against the end of the walk, all of it, the walk before, and the sum of all."""
        pace, steps, (least, most), slack = stretch.pace, stretch.steps, self.gain, self.slack(look)
        seen, first = self._seen(stretch, look), not self._measured and pace.best < SLACK
        end = Mismatch(max(steps - pace.confirmed, 0.0), seen - pace.best, first=first)
        if self._unchanged_for(stretch, look) > _BLIND:
            return Mismatch(end.steps, end.seen, unchanged=True)
        if not end.seen > -slack or pace.shortfall(seen, steps) > slack / least:
            return end
        if not least * steps - slack < seen < most * steps + slack:
            return Mismatch(steps, seen, first=not self._measured)
        if self._steady and stretch.certain and (earlier := self._measured.get(stretch.step > 0)):
            gain, over = earlier
            if abs(seen - gain * steps) > slack * (1 + steps / over) + 0.25 * gain * steps:
                return Mismatch(steps, seen)
        now = self._rest_after(stretch, look)
        for then in self._rests:
            ahead, behind = (now.up - then.up, now.down - then.down)[:: 1 if stretch.step > 0 else -1]
            total = (now.position - then.position) / stretch.step
            if not least * ahead - most * behind - slack < total < most * ahead - least * behind + slack:
                return Mismatch(ahead - behind, total, first=first)
        return None

    def accept(self, stretch: Stretch, look: Look, longest: Stretch) -> None:
        """Take a look that fits as the position. The span keeps whatever else may have happened.

        ``longest`` is the most that may have been walked.
        """
        steps, seen, rising = stretch.steps, self._seen(stretch, look), stretch.step > 0
        self._blind = self._unchanged_for(stretch, look)
        self._rests.append(self._rest_after(stretch, look))
        ends = [look.position]
        if seen < self.gain[0] * steps / 2:  # ripple can do that to a short walk, but so can a faulty sensor
            ends += self.doubt(longest)
        elif self._steady:
            self.span = self.position, self.position
            # The sensor may have failed since the walk's last reading; but the walk was admitted as fitting.
            furthest, limit = self.doubt(longest)[rising], self.limits[rising]
            ends.append(min(furthest, limit) if rising else max(furthest, limit))
            if rising not in self._measured and seen < steps - SLACK:
                # Short steps, or a jump? Until another walk has told, the limits go by the wanted length.
                ends.append(self.position + steps * stretch.step)
        if steps >= 2 and stretch.certain:
            self._measured[rising] = seen / steps, steps
        self.position, self.span = look.position, (min(ends), max(ends))

    def doubt(self, stretch: Stretch) -> tuple[float, float]:
        """Return the span after a walk that the sensor has not confirmed to its end."""
        pace, (low, high) = stretch.pace, self.span
        believed = pace.best * stretch.step
        blind = max(self.reach(stretch.steps - pace.confirmed), 0.0)
        furthest = math.copysign(abs(believed) + blind, stretch.step)
        return low + min(believed, furthest), high + max(believed, furthest)

    def _seen(self, stretch: Stretch, look: Look) -> float:
        return (look.position - self.position) / stretch.step

    def _rest_after(self, stretch: Stretch, look: Look) -> _Rest:
        _, up, down = self._rests[-1]
        steps = stretch.steps
        return _Rest(look.position, *((up + steps, down) if stretch.step > 0 else (up, down + steps)))

    def _unchanged_for(self, stretch: Stretch, look: Look) -> float:
        pace = stretch.pace
        if look.live or self._seen(stretch, look) != pace.latest:
            return 0.0
        return stretch.steps - pace.changed_at if pace.changed_at else stretch.steps + self._blind
