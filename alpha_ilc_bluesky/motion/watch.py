"""Dead reckoning: hold every walk against the distance that the driver's angle says it has gone."""

import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from ..core import Actuator, Walk
from ..values import TWO_PI, finite
from .calls import as_future, read_now
from .contract import PiezoDriver, PositionSensor
from .diagnosis import Mismatch, WatchError, explain, unreadable
from .follower import Follower
from .pace import SLACK, Pace
from .readback import Look, Readback
from .sharing import Whereabouts, shared

logger = logging.getLogger(__name__)

#: Unlearned tables may walk this much further than they are meant to.
MARGIN = 1.35

# Steps over which an honest reading must change; and seconds for which a late one is awaited, at rest.
_BLIND, _LATE = 0.25, 1.2


@dataclass(frozen=True)
class _Leg:
    """A walk under way. ``step`` is its step in the sensor's m, with its sign."""

    walk: Walk
    step: float
    follower: Follower


class Watch:
    """Keeps one plan's or one move's walks in step with the sensor, and inside the limits.

    Call `locate`; then for each walk `admit`, trigger the driver, `follow`, wait, and `finish`; at last
    `close`. `locate` and `finish` block, so a plan runs them with `in_thread`.

    Parameters
    ----------
    limits
        ``(low, high)`` in the sensor's m.
    gain
        The least and the most travel, over the wanted, that is no fault.
    steady
        Whether the tables stay the same, so that each walk's steps must be as long as the last one's.

    Attributes
    ----------
    position
        Where the sensor and dead reckoning last agreed, in m.
    """

    def __init__(
        self,
        driver: PiezoDriver,
        sensor: PositionSensor,
        actuator: Actuator,
        *,
        limits: tuple[float, float] | None = None,
        gain: tuple[float, float] = (0.45, 1.7),
        steady: bool = False,
        sleep: Callable[[float], None] = time.sleep,
    ) -> None:
        self._driver, self._sensor, self._actuator = driver, sensor, actuator
        self._limits, self._gain = limits or (-math.inf, math.inf), gain
        self._steady, self._sleep = steady, sleep
        self.readback = Readback(sensor, sleep)
        self.position = self._origin = math.nan
        self._span = math.nan, math.nan  # where the mover may be, should the sensor be wrong
        self._forth = self._back = 0.0  # steps since `locate` in which the reading should rise, and fall
        self._blind = self._owed = 0.0  # steps since the reading changed; signed steps left unconfirmed
        self._measured: dict[bool, tuple[float, float]] = {}  # by direction: a walk's gain, and its steps
        self._leg: _Leg | None = None
        self._angle: float | None = None
        self._look, self._look_is_final = Look(math.nan), False

    @property
    def tripped(self) -> bool:
        """Whether it has stopped the walk under way. `finish` says why."""
        return self._leg is not None and bool(self._leg.follower.verdict)

    @property
    def latest(self) -> float:
        """The position in m, as far as the walk under way has been confirmed."""
        leg = self._leg
        return self.position + (leg.follower.pace.best * leg.step if leg else 0.0)

    @property
    def started(self) -> float:
        """When the walk under way began by ``time.monotonic()``; infinite if it has not."""
        return self._leg.follower.started if self._leg else math.inf

    def locate(self, *, strict: bool = False) -> float:
        """Return the position, from several readings. If ``strict``, it must be where the last walk ended."""
        self.close()
        self._read_angle()
        known, step = self._known(), self._actuator.step_length
        look = self.readback.glance()
        as_left = known is not None and known.low == known.high and known.allows(look.position, step)
        if not as_left and (known is not None or not look.live):
            look = self.readback.still(SLACK * step)
        if math.isnan(position := look.position):
            raise unreadable(self._sensor.name, self.readback.failure)
        self._span, self._look, self._look_is_final = (position, position), look, False
        if known is not None and known.allows(position, step):
            if known.suspect or position == known.reading:
                self._span = min(known.low, position), max(known.high, position)
        elif known is not None and strict:
            raise WatchError(
                f"{self._sensor.name} reads {position:.9g} m, but the mover was left at {known.low:.9g} m "
                f"and has not walked since: the reading {'jumped' if position else 'dropped to zero'}. "
                "Nothing was moved. "
                "If the reading is right, check the limits and call the motor's trust_sensor()",
                "jump" if position else "zero",
            )
        self.position = self._origin = position
        self._forth = self._back = self._blind = self._owed = 0.0
        self._note(*self._span, suspect=self._span[0] != self._span[1])
        return position

    def glance(self) -> None:
        """Note the position for later walks to be held against, without waiting for a slow readback."""
        self._read_angle()
        if not math.isnan(position := self.readback.glance().position):
            self._note(position, position, suspect=False, reading=position)

    def look_again(self) -> Look:
        """Return a look that is surely of the mover at rest, as the last one, which was quick, may not be."""
        return self._look if self._look.live or self._look_is_final else self.readback.fresh()

    def refine(self, look: Look) -> None:
        """Take a closer look at the mover, which has not walked since `locate` or `finish`."""
        if math.isnan(look.position):
            raise unreadable(self._sensor.name, self.readback.failure)
        step, change = self._actuator.step_length, look.position - self.position
        if abs(change) > self._slack(look) * step:
            raise explain(self._sensor.name, look.position, step, 0.0, Mismatch(0.0, abs(change) / step))
        self.position, self._span = look.position, (self._span[0] + change, self._span[1] + change)

    def reach(self, steps: float) -> float:
        """Return the furthest that so many steps may carry the mover, in m."""
        longest = max((gain for gain, _ in self._measured.values()), default=1.0)
        return steps * self._actuator.step_length * max(MARGIN, 1.1 * longest)

    def room(self, frequency: float) -> float:
        """Return the most steps in this direction that stay inside the limits, even with no sensor."""
        return self._distance_to_limit(frequency) / self.reach(1.0)

    def admit(self, walk: Walk, *, exact: bool = False) -> None:
        """Raise WatchError if the walk could pass a limit; if ``exact``, only if its wanted length does."""
        step = self._actuator.step_length if exact else self.reach(1.0)
        if walk.steps > max(self._distance_to_limit(walk.ramp[0]) / step, 0.0) + 0.02:
            low, high = self._span
            where = f"{low:.9g} m" if low == high else f"somewhere from {low:.9g} to {high:.9g} m"
            raise WatchError(
                f"the mover is at {where}, so a walk of up to {walk.steps * step:.3g} m could pass its "
                f"limit of {self._limits[self._rises(walk.ramp[0])]:.9g} m",
                "limit",
            )

    def follow(self, walk: Walk, status: Any, *, capturing: bool = False) -> None:
        """Watch a walk that has just been triggered. On a fault, stop it, and any capture of it."""
        rises, origin = self._rises(walk.ramp[0]), self.position
        step = self._actuator.step_length * (1 if rises else -1)
        period = self.readback.period + self._actuator.delay
        if walk.duration > getattr(self._driver, "longest_walk", math.inf):
            period += 0.5  # the driver rests between bursts
        room = max((self._limits[rises] - origin) / step, 0.0)
        pace = Pace(walk, self._gain, period, room, owed=max(self._owed * math.copysign(1, step), 0.0))
        devices = [self._driver, self._sensor] if capturing else [self._driver]
        ended = status if isinstance(status, Future) else as_future(status)
        follower = Follower(pace, lambda: (self.readback.once() - origin) / step, devices, ended)
        self._leg, self._angle = _Leg(walk, step, follower), None

    def finish(self) -> bool:
        """Check the walk, now that it has ended or been stopped. Tell whether it was walked whole."""
        leg = self._leg
        if leg is None:
            return False
        leg.follower.close()
        verdict, steps = leg.follower.verdict, self._steps_walked(leg)
        look = self._look_after(leg, steps)
        mismatch = self._mismatch(leg, steps, look)
        self._look, self._look_is_final = look, leg.follower.instant and look.position != self.position
        self._leg = None
        if mismatch is None and verdict != "astray":
            self._accept(leg, steps, look)
            if verdict:
                raise self._explain_stop(verdict)
            return steps == leg.walk.steps
        seen = (look.position - self.position) / leg.step
        if not verdict and steps < leg.walk.steps and -SLACK < seen < self._gain[1] * leg.walk.steps + SLACK:
            # A driver that failed or was stopped by another does not say how many whole steps it made.
            self._doubt(leg, steps, suspect=False)
            self.position = self._origin = look.position
            self._forth = self._back = self._owed = 0.0
            return False
        pace = leg.follower.pace
        mismatch = mismatch or Mismatch(steps - pace.confirmed, seen - pace.best)
        error = unreadable(self._sensor.name, self.readback.failure)
        if not math.isnan(look.position):
            error = explain(self._sensor.name, look.position, abs(leg.step), self._gain[1], mismatch)
        self._doubt(leg, steps, suspect=error.cause != "end stop")
        raise error

    def close(self) -> None:
        """Stop watching. Where a walk that was not finished has left the mover is for `locate` to find."""
        if (leg := self._leg) is not None:
            leg.follower.abandon()
            self._doubt(leg, leg.walk.steps, suspect=False)
            self._leg = None

    def _rises(self, frequency: float) -> bool:
        return frequency * self._actuator.sensor_sign > 0

    def _distance_to_limit(self, frequency: float) -> float:
        low, high = self._limits
        return high - self._span[1] if self._rises(frequency) else self._span[0] - low

    def _slack(self, look: Look) -> float:
        return SLACK + min(3 * look.scatter / self._actuator.step_length, 2.0)

    def _read_angle(self) -> float:
        self._angle = finite(f"{self._driver.name}.angle", read_now(self._driver.angle))
        return self._angle

    def _steps_walked(self, leg: _Leg) -> float:
        """Return the steps walked: the driver's angle gives their fraction, and the clock the whole ones."""
        walk, angle = leg.walk, self._read_angle()
        by_clock = leg.follower.pace.walked(leg.follower.elapsed)
        at_end = abs(math.remainder(angle - walk.end, TWO_PI)) < 0.01
        if at_end and not (leg.follower.verdict and by_clock < walk.steps - 0.5):
            return walk.steps
        turn = (angle - walk.start) / TWO_PI * math.copysign(1, walk.ramp[0])
        if abs(math.remainder(turn, 1.0)) < 1e-9:  # it never started
            return 0.0
        steps = by_clock + math.remainder(turn - by_clock, 1.0)
        return steps + 1 if steps < 0 else steps - 1 if steps > walk.steps else steps

    def _look_after(self, leg: _Leg, steps: float) -> Look:
        """Look at the mover at rest. Time is spent only on a reading that is not as expected."""
        readback, begun = self.readback, time.monotonic()
        look = readback.glance()
        due = self.position + steps * leg.step * self._measured.get(leg.step > 0, (1.0, 0.0))[0]
        if abs(look.position - due) < 0.3 * abs(leg.step) and not self._mismatch(leg, steps, look):
            return look
        look = readback.still(0.05 * abs(leg.step))
        if self._mismatch(leg, steps, look):
            self._sleep(readback.slowest)
            look = readback.fresh()
        if (mismatch := self._mismatch(leg, steps, look)) and mismatch.unchanged:
            look = readback.fresh(_LATE)
            readback.slowest = max(2 * readback.slowest, time.monotonic() - begun)
        return look

    def _unchanged_for(self, leg: _Leg, steps: float, look: Look) -> float:
        pace = leg.follower.pace
        if look.live or (look.position - self.position) / leg.step != pace.latest:
            return 0.0
        return steps - pace.changed_at if pace.changed_at else steps + self._blind

    def _mismatch(self, leg: _Leg, steps: float, look: Look) -> Mismatch | None:
        """Hold a look against the walk's last stretch, all of it, the one before, and all since `locate`."""
        pace, (least, most), slack = leg.follower.pace, self._gain, self._slack(look)
        seen, first = (look.position - self.position) / leg.step, not self._measured
        updating = pace.changed_at or math.isfinite(self.readback.period)
        last = Mismatch(max(steps - max(pace.confirmed, 0.0), 0.0), seen - pace.best, first=first)
        if self._unchanged_for(leg, steps, look) > _BLIND and (updating or not seen):
            return Mismatch(last.steps, last.seen, unchanged=True)
        if not last.seen > -slack or pace.shortfall(seen, steps) > slack / least + SLACK:
            return last
        if not least * steps - slack < seen < most * steps + slack:
            return Mismatch(steps, seen, first=first) if seen < pace.best + slack else last
        if self._steady and (earlier := self._measured.get(leg.step > 0)):
            gain, over = earlier
            if abs(seen - gain * steps) > slack * (1 + steps / over) + 0.2 * gain * steps:
                return last if last.seen < SLACK * last.steps < 0.5 else Mismatch(steps, seen)
        ahead, behind = (self._forth, self._back) if leg.step > 0 else (self._back, self._forth)
        ahead, total = ahead + steps, (look.position - self._origin) / leg.step
        if not least * ahead - most * behind - slack < total < most * ahead - least * behind + slack:
            return Mismatch(ahead - behind, total, first=first)
        return None

    def _accept(self, leg: _Leg, steps: float, look: Look) -> None:
        rises, seen = leg.step > 0, (look.position - self.position) / leg.step
        self._blind = self._unchanged_for(leg, steps, look)
        self._owed = math.copysign(max(leg.follower.pace.shortfall(seen, steps) - 0.3, 0.0), leg.step)
        self._forth, self._back = self._forth + steps * rises, self._back + steps * (not rises)
        change, self.position = look.position - self.position, look.position
        low, high = self._span
        self._span = (low + change, high + change) if steps < 1 else (self.position, self.position)
        if steps >= 2:
            if self._steady and rises not in self._measured and seen < steps - SLACK:
                # Short steps, or a jump? Until a second walk has told, the limits go by the wanted length.
                wanted = self.position + (steps - seen) * leg.step
                self._span = min(self.position, wanted), max(self.position, wanted)
            self._measured[rises] = seen / steps, steps
        self._note(self.position, self.position, suspect=False)

    def _explain_stop(self, verdict: str) -> WatchError:
        """Return the error for a walk that was stopped although, at rest, the sensor agrees."""
        if verdict == "limit":
            return WatchError(
                f"the mover was stopped at {self.position:.9g} m, before it could pass its limits of "
                f"{self._limits[0]:.9g} to {self._limits[1]:.9g} m; its steps are longer than wanted",
                "limit",
            )
        self.readback.slowest *= 2
        message = (
            f"{self._sensor.name}.readback came late, so the walk was stopped. If it updates less than ten "
            "times a second, set the sensor's readback_period, in s"
        )
        logger.warning(message)
        return WatchError(message, "slow")

    def _doubt(self, leg: _Leg, steps: float, *, suspect: bool) -> None:
        """Note that the mover is between the last reading that was believed and the end of these steps."""
        pace, sign = leg.follower.pace, math.copysign(1, leg.step)
        near = self.position + pace.best * leg.step
        edge = self._span[sign > 0] + pace.best * leg.step
        far = edge + sign * self.reach(max(steps - max(pace.confirmed, 0.0), 0.0))
        self._span = min(near, far), max(near, far)
        self._note(*self._span, suspect=suspect, reading=self.position + pace.latest * leg.step)

    def _known(self) -> Whereabouts | None:
        known = shared(self._driver).whereabouts
        if known is None or known.sensor != id(self._sensor) or known.walk is not shared(self._driver).last:
            return None
        turned = (
            known.angle is not None and abs(math.remainder(known.angle - (self._angle or 0.0), TWO_PI)) > 0.01
        )
        return None if turned else known

    def _note(self, low: float, high: float, *, suspect: bool, reading: float | None = None) -> None:
        state, reading = shared(self._driver), self.position if reading is None else reading
        state.whereabouts = Whereabouts(
            id(self._sensor), state.last, self._angle, low, high, reading, suspect
        )
