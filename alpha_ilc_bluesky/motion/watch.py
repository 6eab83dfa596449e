"""Hold every walk against the distance that the driver's angle says it has gone."""

import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from ..core import Actuator, Walk
from ..values import TWO_PI, finite
from .calls import as_future, read_now
from .contract import PiezoDriver, PositionSensor
from .diagnosis import (
    Mismatch,
    WatchError,
    explain,
    jumped_at_rest,
    late,
    no_room,
    stopped_at_limit,
    unreadable,
)
from .follower import Follower
from .pace import SLACK, Pace
from .readback import PERIOD, Look, Readback
from .reckoning import Reckoning, Stretch
from .sharing import Whereabouts, shared

logger = logging.getLogger(__name__)

# Seconds for which a reading that stands still after a walk is awaited, before it is called frozen.
_LATE = 1.2
# Radians within which two angles are the same.
_SAME = 0.01


class Watch:
    """Keeps one plan's or one move's walks in step with the sensor, and inside the limits.

    Call `locate`; then for each walk `admit`, trigger the driver, `follow`, wait, and `finish`; at last
    `close`. After stopping a walk yourself, `locate` again. These two block: a plan uses `in_thread`.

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
    look
        The last look at the mover at rest.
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
        self._driver, self._sensor, self._actuator, self._sleep = driver, sensor, actuator, sleep
        self._account = Reckoning(actuator.step_length, limits or (-math.inf, math.inf), gain, steady)
        self.readback, self.look = Readback(sensor, sleep), Look(math.nan)
        self.readback.quick = shared(driver).quick == id(sensor)
        self._follower: Follower | None = None
        self._angle: float | None = None
        self._admitted = time.monotonic()

    @property
    def position(self) -> float:
        """Where the sensor and dead reckoning last agreed at rest, in m."""
        return self._account.position

    @property
    def latest(self) -> float:
        """The position in m, as far as the walk under way has been confirmed."""
        follower = self._follower
        return self.position + (follower.pace.best * self._step(follower.pace.walk) if follower else 0.0)

    @property
    def tripped(self) -> bool:
        """Whether it has stopped the walk under way. `finish` says why."""
        return self._follower is not None and bool(self._follower.verdict)

    @property
    def started(self) -> float:
        """When the walk under way began by ``time.monotonic()``; infinite if it has not."""
        return self._follower.started if self._follower else math.inf

    @property
    def began(self) -> float:
        """The best guess at that, as a Unix time. `started` is the latest that it can have been."""
        lead = self._follower.pace.lead if self._follower else 0.0
        return time.time() - max(time.monotonic() - self.started, 0.0) - lead / 2

    def locate(self, *, strict: bool = False) -> float:
        """Return the position, from several readings. If ``strict``, it must be where the last walk ended."""
        self.close()
        known, step = self._known(), self._actuator.step_length
        look = self.readback.glance()
        as_left = known is not None and known.rests_at(look.position, step)
        if not as_left and (known is not None or not look.live):
            look = self.readback.still(SLACK * step)
        if math.isnan(position := look.position):
            raise unreadable(self._sensor.name, self.readback.failure)
        span = position, position
        if known is not None and known.allows(position, step):
            if known.suspect or position == known.reading:
                span = known.low, known.high
        elif known is not None and strict:
            raise jumped_at_rest(self._sensor.name, position, known.low)
        self.look = look
        self._account.restart(position, span)
        self._note_rest()
        return position

    def glance(self) -> None:
        """Note the position for later walks to be held against, without waiting for a slow readback."""
        self._read_angle()
        if not math.isnan(position := self.readback.glance().position):
            self._note((position, position), position)

    def refine(self, look: Look) -> None:
        """Take a closer look at the mover, which has not walked since `locate` or `finish`."""
        if math.isnan(look.position):
            raise unreadable(self._sensor.name, self.readback.failure)
        step = self._actuator.step_length
        if (change := abs(look.position - self.position) / step) > self._account.slack(look):
            raise explain(self._sensor.name, look.position, step, 0.0, Mismatch(0.0, change))
        self._account.shift(look.position)
        self.look = look

    def arrive(self) -> None:
        """Drop all doubt: walks have brought the reading to their target, as no dead sensor's would."""
        self._account.span = self.position, self.position
        self._note_rest()

    def reach(self, steps: float) -> float:
        """Return the furthest that so many steps may carry the mover, in m."""
        return self._account.reach(steps)

    def room(self, frequency: float) -> float:
        """Return the most steps in this direction that stay inside the limits, even with no sensor."""
        return self._account.room(frequency * self._actuator.sensor_sign > 0, self.reach(1.0))

    def admit(self, walk: Walk, *, exact: bool = False) -> None:
        """Raise WatchError if the walk could pass a limit; if ``exact``, only if its wanted length does."""
        account, rising = self._account, self._step(walk) > 0
        step = self._actuator.step_length if exact else self.reach(1.0)
        self._admitted = time.monotonic()
        if walk.steps > account.room(rising, step) + 0.02:
            raise no_room(account.span, walk.steps * step, account.limits[rising])

    def follow(self, walk: Walk, status: Any, *, capturing: bool = False, since: float | None = None) -> None:
        """Watch a walk that has just been triggered. On a fault, stop it, and any capture of it.

        ``since`` is ``time.monotonic()`` from just before the trigger; by default, from `admit`.
        """
        origin, step = self.position, self._step(walk)
        period = self.readback.period + self._actuator.delay
        if walk.duration > getattr(self._driver, "longest_walk", math.inf):
            period += 0.5  # the driver rests between bursts
        room = max((self._account.limits[step > 0] - origin) / step, 0.0)
        lead = 0.0 if hasattr(self._driver, "started") else time.monotonic() - (since or self._admitted)
        self._angle = None
        self._follower = Follower(
            Pace(walk, self._account.gain, period, room, lead),
            lambda: (self.readback.once() - origin) / step,
            [self._driver, self._sensor] if capturing else [self._driver],
            status if isinstance(status, Future) else as_future(status),
        )

    def finish(self) -> bool:
        """Check the walk, now that it has ended or been stopped. Tell whether it was walked whole."""
        if (follower := self._follower) is None:
            return False
        follower.close()
        if follower.verdict and isinstance(fault := getattr(self._driver, "fault", None), Exception):
            self.close()  # the driver's own failure is why the reading stopped
            raise fault
        account, pace, verdict = self._account, follower.pace, follower.verdict
        if pace.quick or (follower.elapsed > PERIOD and not follower.instant):
            self.readback.quick = pace.quick
        counts = self._steps_walked(follower)
        choices = [Stretch(self._step(pace.walk), steps, pace, len(counts) == 1) for steps in counts]
        look, stretch, mismatch = self._judge(choices, follower.instant)
        self._follower, self.look = None, look
        shared(self._driver).quick = id(self._sensor) if self.readback.quick else None
        if mismatch is not None or verdict == "astray":
            timed = min(choices, key=lambda choice: abs(choice.steps - pace.walked(follower.elapsed)))
            error = self._diagnose(timed, look, mismatch)
            jumped = mismatch is not None and error.cause == "jump"
            self._note(account.doubt(choices[-1]), look.position, suspect=True, jumped=jumped)
            raise error
        account.accept(stretch, look, choices[-1])
        self._note_rest()
        if verdict == "limit":
            raise stopped_at_limit(self.position, account.limits)
        if verdict:
            self.readback.slow_down()
            logger.warning(error := late(self._sensor.name))
            raise error
        return stretch.steps == pace.walk.steps

    def close(self) -> None:
        """Stop watching. Where a walk that was not finished has left the mover is for `locate` to find."""
        if (follower := self._follower) is not None:
            follower.abandon()
            pace, step = follower.pace, self._step(follower.pace.walk)
            span = self._account.doubt(Stretch(step, pace.walk.steps, pace))
            self._note(span, self.position + pace.latest * step)
            self._follower = None

    def _step(self, walk: Walk) -> float:
        """Return a walk's step in the sensor's m, with its sign."""
        return math.copysign(self._actuator.step_length, walk.ramp[0] * self._actuator.sensor_sign)

    def _read_angle(self) -> float:
        self._angle = finite(f"{self._driver.name}.angle", read_now(self._driver.angle))
        return self._angle

    def _steps_walked(self, follower: Follower) -> list[float]:
        """Return the steps that may have been walked: the angle gives their fraction, the clock the rest."""
        pace, angle = follower.pace, self._read_angle()
        walk, turn = pace.walk, (angle - pace.walk.start) / TWO_PI * math.copysign(1, pace.walk.ramp[0])
        at_end = abs(math.remainder(angle - walk.end, TWO_PI)) < _SAME
        if at_end and not follower.verdict:
            return [walk.steps]
        first, last = 0.0, walk.steps  # a driver that was cut short by another does not say when
        if follower.verdict:
            first, last = (
                pace.walked(follower.tripped_at) - 0.5,
                pace.walked(follower.elapsed + pace.lead) + 0.5,
            )
        wholes = range(max(math.floor(first - turn % 1), 0), math.floor(last - turn % 1) + 1)
        steps = [min(whole + turn % 1, walk.steps) for whole in wholes]
        unstarted = abs(math.remainder(turn, 1.0)) < 1e-9 and not pace.best > SLACK
        return [0.0] * unstarted + (steps or [turn % 1])

    def _judge(self, choices: list[Stretch], instant: bool) -> tuple[Look, Stretch, Mismatch | None]:
        """Look at the mover at rest. Time is spent only on a reading that is not as expected."""
        readback, account, step = self.readback, self._account, choices[0].step

        def held_against(look: Look) -> tuple[Look, Stretch, Mismatch | None]:
            steps = (look.position - self.position) / step / account.usual_gain(step)
            stretch = min(choices, key=lambda choice: abs(choice.steps - steps))
            return look, stretch, account.mismatch(stretch, look)

        look = readback.glance()
        if not look.live and not (instant and look.position != self.look.position):
            look = readback.fresh()
        look, stretch, mismatch = held_against(look)
        due = self.position + stretch.steps * step * account.usual_gain(step)
        if mismatch or not abs(look.position - due) < 0.3 * abs(step):  # a readback that lags is still moving
            look, stretch, mismatch = held_against(readback.still(0.05 * abs(step), look))
        if mismatch:
            self._sleep(readback.slowest)
            look, stretch, mismatch = held_against(readback.glance())
        if mismatch and not look.live:
            readback.slow_down()
            look, stretch, mismatch = held_against(readback.fresh(_LATE))
        return look, stretch, mismatch

    def _diagnose(self, stretch: Stretch, look: Look, mismatch: Mismatch | None) -> WatchError:
        """Explain a failed walk. The clock has chosen its ``stretch``, as the reading is in doubt."""
        if math.isnan(look.position):
            return unreadable(self._sensor.name, self.readback.failure)
        if mismatch is None:
            seen = (look.position - self.position) / stretch.step
            mismatch = Mismatch(stretch.steps, seen, passing=True)
        else:
            mismatch = self._account.mismatch(stretch, look) or mismatch
        return explain(self._sensor.name, look.position, abs(stretch.step), self._account.gain[1], mismatch)

    def _known(self) -> Whereabouts | None:
        """Return where the last watch left the mover, unless it has been walked without one since."""
        angle, state = self._read_angle(), shared(self._driver)
        known = state.whereabouts
        if known is None or known.sensor != id(self._sensor) or known.walk is not state.last:
            return None
        turned = known.angle is not None and abs(math.remainder(known.angle - angle, TWO_PI)) > _SAME
        return None if turned else known

    def _note_rest(self) -> None:
        low, high = self._account.span
        self._note((low, high), self.position, suspect=low != high)

    def _note(self, span: tuple[float, float], reading: float, **doubts: bool) -> None:
        state = shared(self._driver)
        state.whereabouts = Whereabouts(id(self._sensor), state.last, self._angle, *span, reading, **doubts)
