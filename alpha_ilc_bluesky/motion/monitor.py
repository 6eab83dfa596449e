"""The following-error monitor: compare every walk with the distance that the driver's angle has gone."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

from ..core import Actuator, Walk
from ..values import TWO_PI, finite
from . import diagnosis
from .calls import read_now
from .contract import PiezoDriver, PositionSensor, longest_walk
from .diagnosis import Mismatch, WatchError
from .following import SLACK, Excursion, FollowingError, net_steps
from .readback import PERIOD, Readback, Reading
from .reckoning import TEST_STEPS, DeadReckoning, LastPosition, Walked
from .running import RunningWalk

logger = logging.getLogger(__name__)

ANYWHERE = (-math.inf, math.inf)

#: Seconds from a reading until the outputs rest, for a driver with no ``stopping_time``.
STOPPING_TIME = 0.05

# Seconds for which a reading that stands still after a walk is awaited, before it is called frozen.
_LATE = 1.2
# Radians within which two angles are the same.
_SAME_ANGLE = 0.01
# Steps by which a reading may pass a limit: in a line, and in a move or a trial, whose ripple is unlearned.
_LINE_OVERSHOOT, _OVERSHOOT = 0.04, 0.25


@dataclass(frozen=True)
class Setup:
    """What is in force during a job.

    Attributes
    ----------
    limits
        ``(low, high)`` in the sensor's m.
    timeout
        Seconds to wait for a device, beyond a walk's own duration.
    gain
        The least and the most travel, over the wanted, that is no fault.
    steady
        Whether the tables stay the same, so that each walk's steps must be as long as the last one's.
    """

    sensor: PositionSensor
    actuator: Actuator
    limits: tuple[float, float] = ANYWHERE
    timeout: float = 10.0
    gain: tuple[float, float] = (0.45, 1.7)
    steady: bool = False

    def within(self, travel: tuple[float, float]) -> Self:
        low, high = max(self.limits[0], travel[0]), min(self.limits[1], travel[1])
        if low >= high:
            raise ValueError("travel lies outside the motor's limits; give it as the sensor's positions in m")
        return replace(self, limits=(low, high))


@dataclass
class SensorHistory:
    """What one job leaves to the next.

    Attributes
    ----------
    position
        None if the mover has been walked with no monitor.
    quick
        Whether the readback kept up closely with the last long walk.
    """

    sensor: Any
    position: LastPosition | None = None
    quick: bool = False


class Monitor:
    """Keeps the walks of one setup in step with the sensor, and inside the limits.

    Call `locate`; then for each walk `admit`, `begin`, and `finish` or `abandon`.

    Attributes
    ----------
    reading
        The last one of the mover at rest.
    """

    def __init__(
        self,
        driver: PiezoDriver,
        setup: Setup,
        history: SensorHistory,
        now: Callable[[], float],
        sleep: Callable[[float], None],
    ) -> None:
        self._driver = driver
        self._sensor = setup.sensor
        self._actuator = setup.actuator
        self._history = history
        self._now = now
        self._sleep = sleep
        self._reckoning = DeadReckoning(setup.actuator.step_length, setup.limits, setup.gain, setup.steady)
        self.readback, self.reading = Readback(setup.sensor, now, sleep, history.quick), Reading(math.nan)
        self._running: RunningWalk | None = None
        self._angle: float | None = None

    @property
    def position(self) -> float:
        """Where the sensor and dead reckoning last agreed at rest, in m."""
        return self._reckoning.position

    @property
    def latest(self) -> float:
        """The position in m, as far as the walk under way has been confirmed."""
        check = self._running.check if self._running else None
        return self.position + (check.best * check.step if isinstance(check, FollowingError) else 0.0)

    def locate(self, *, strict: bool = False) -> float:
        """Return the position, from several readings. If ``strict``, it must be where the last walk ended."""
        known = self._last_position()
        step = self._actuator.step_length
        now = self._now()
        reading = self.readback.median()
        as_left = known is not None and known.rests_at(reading.position, step, now)
        if not as_left and (known is not None or not reading.live):
            reading = self.readback.settled(SLACK * step)
        if math.isnan(position := reading.position):
            raise diagnosis.unreadable(self._sensor.name, self.readback.failure)
        bounds = position, position
        if known is not None and known.allows(position, step, now):
            if known.suspect or position == known.reading:
                bounds = known.low, known.high
        elif known is not None and strict:
            raise diagnosis.jumped_at_rest(self._sensor.name, position, known.low)
        self.reading = reading
        self._reckoning.restart(position, bounds)
        self._note_rest()
        return position

    def trust_sensor(self) -> None:
        """Take the reading as the position for later walks, without waiting for a slow readback."""
        self._history.position = None
        self._read_angle()
        if not math.isnan(position := self.readback.median().position):
            self._note((position, position), position)

    def refine(self, reading: Reading) -> None:
        """Take a closer reading of the mover, which has not walked since `locate` or `finish`."""
        if math.isnan(reading.position):
            raise diagnosis.unreadable(self._sensor.name, self.readback.failure)
        step = self._actuator.step_length
        if (change := abs(reading.position - self.position) / step) > self._reckoning.slack(reading):
            raise diagnosis.explain(self._sensor.name, reading.position, step, 0.0, Mismatch(0.0, change))
        self._reckoning.shift(reading.position)
        self.reading = reading
        self._note_rest()

    def reset_bounds(self) -> None:
        """Reset the position bounds. The reading followed a move to its target, so the sensor works."""
        self._reckoning.bounds = self.position, self.position
        self._note_rest()

    def reach(self, steps: float) -> float:
        """Return the furthest that so many steps may carry the mover, in m."""
        return self._reckoning.reach(steps)

    def free_steps(self, frequency: float) -> float:
        """Return the most steps in this direction that stay inside the limits, even with no sensor."""
        return self._reckoning.free_steps(frequency * self._actuator.sensor_sign > 0, self.reach(1.0))

    def admit(self, walk: Walk, *, exact: bool, within: float | None) -> None:
        """Raise WatchError if the walk could pass a limit. `Axis.run` documents the arguments."""
        reckoning = self._reckoning
        step = self._actuator.step_length if exact or within else self.reach(1.0)
        steps = within / step if within else net_steps(walk)
        for rising in (False, True) if within else (self._step(walk) > 0,):
            if steps > reckoning.free_steps(rising, step) + 0.02:
                raise diagnosis.no_free_travel(reckoning.bounds, steps * step, reckoning.limits[rising])

    def begin(self, running: RunningWalk, *, exact: bool, within: float | None) -> None:
        """Give a walk that has just been triggered its check."""
        walk = running.walk
        self._running = running
        self._angle = None
        if within:
            running.check = Excursion(self.position, within)
            return
        step = self._step(walk)
        gain = self._reckoning.gain
        period = self.readback.period
        if walk.duration > longest_walk(self._driver):
            period += 0.5  # the driver rests between bursts
        overshoot = _LINE_OVERSHOOT if exact else _OVERSHOOT
        free = (self._reckoning.limits[step > 0] - self.position) / step + overshoot
        if not exact and net_steps(walk) <= TEST_STEPS + 0.02:
            # A walk this short was admitted although it may reach the limit.
            free = max(free, gain[1] * net_steps(walk) + SLACK)
        running.check = FollowingError(
            walk,
            self.position,
            step,
            gain=gain,
            period=period + self._actuator.delay,
            free=free,
            stopping=max(getattr(self._driver, "stopping_time", 0.0) + 0.03, STOPPING_TIME),
            lead=running.lead,
        )

    def finish(self) -> bool:
        """Check the walk, now that it has ended or been stopped. Tell whether it was walked whole."""
        assert self._running is not None and self._running.check is not None
        running = self._running
        check = self._running.check
        trip = self._running.trip
        if trip and isinstance(fault := getattr(self._driver, "fault", None), Exception):
            raise fault  # the driver's own failure is why the reading stopped
        if isinstance(check, Excursion):
            return self._finish_excursion(running, check)
        if check.quick or (running.elapsed > PERIOD and not running.instant):
            self.readback.quick = check.quick
        reckoning, counts = self._reckoning, self._steps_walked(running, check)
        choices = [Walked(check.step, steps, check, len(counts) == 1) for steps in counts]
        reading, walked, mismatch = self._judge(choices, running.instant)
        self._running = None
        self.reading = reading
        self._history.quick = self.readback.quick
        if mismatch is not None or trip == "mismatch":
            timed = min(choices, key=lambda choice: abs(choice.steps - check.walked(running.elapsed)))
            error = self._diagnose(timed, reading, mismatch)
            jumped = mismatch is not None and error.cause == "jump"
            self._note(reckoning.unconfirmed(choices[-1]), reading.position, suspect=True, jumped=jumped)
            raise error
        reckoning.accept(walked, reading, choices[-1])
        self._note_rest()
        # A walk that was stopped for the limit, but whose steps prove to fit, had only a late reading.
        seen, left = (self.position - check.origin) / check.step, net_steps(check.walk) - walked.steps
        if seen + (left * seen / max(walked.steps, SLACK) if trip == "limit" else 0.0) > check.free:
            raise diagnosis.stopped_at_limit(self.position, reckoning.limits)
        if trip:
            self.readback.slow_down()
            logger.warning(error := diagnosis.late(self._sensor.name))
            raise error
        return walked.steps == net_steps(check.walk)

    def abandon(self) -> None:
        """Give up a walk that was not finished. Where it has left the mover is for `locate` to find."""
        check, self._running = self._running.check if self._running else None, None
        if isinstance(check, Excursion):
            self._note((check.origin - check.within, check.origin + check.within), check.origin)
        elif check is not None:
            bounds = self._reckoning.unconfirmed(Walked(check.step, net_steps(check.walk), check))
            self._note(bounds, check.origin + check.latest * check.step)

    def _finish_excursion(self, running: RunningWalk, check: Excursion) -> bool:
        self._read_angle()
        self.reading = reading = self.readback.fresh()
        if math.isnan(reading.position):
            raise diagnosis.unreadable(self._sensor.name, self.readback.failure)
        if running.trip or abs(reading.position - check.origin) > check.within:
            raise diagnosis.moved_too_far(self._sensor.name, check.origin, check.within)
        self._running = None
        self._reckoning.shift(reading.position)
        self._reckoning.restart(reading.position, self._reckoning.bounds)
        self._note_rest()
        return True

    def _step(self, walk: Walk) -> float:
        """Return a walk's step in the sensor's m, with its sign."""
        return math.copysign(
            self._actuator.step_length, walk.travel(walk.duration) * self._actuator.sensor_sign
        )

    def _read_angle(self) -> float:
        self._angle = finite(f"{self._driver.name}.angle", read_now(self._driver.angle))
        return self._angle

    def _steps_walked(self, running: RunningWalk, check: FollowingError) -> list[float]:
        """Return the steps that may have been walked: the angle gives their fraction, the clock the rest."""
        walk, angle = check.walk, self._read_angle()
        turn, whole = (angle - walk.start) / math.copysign(TWO_PI, walk.end - walk.start), net_steps(walk)
        if abs(math.remainder(angle - walk.end, TWO_PI)) < _SAME_ANGLE and not running.trip:
            return [whole]
        # A sampled line corrects its position with the shears too, so its angle is only about its travel.
        turns = abs(walk.end - walk.start) / TWO_PI
        first, last = 0.0, turns  # a driver that was cut short by another does not say when
        if running.trip:
            ends = walk.angle([running.tripped_at, running.elapsed + check.lead])
            first, last = abs(ends - walk.start) / TWO_PI + [-0.5, 0.5]
        counts = range(max(math.floor(first - turn % 1), 0), math.floor(last - turn % 1) + 1)
        steps = [min((count + turn % 1) * whole / (turns or 1.0), whole) for count in counts]
        unstarted = abs(math.remainder(turn, 1.0)) < 1e-9 and not check.best > SLACK
        return [0.0] * unstarted + (steps or [turn % 1])

    def _judge(self, choices: list[Walked], instant: bool) -> tuple[Reading, Walked, Mismatch | None]:
        """Read the mover at rest. Time is spent only on a reading that is not as expected."""
        readback = self.readback
        reckoning = self._reckoning
        step = choices[0].step

        def compared(reading: Reading) -> tuple[Reading, Walked, Mismatch | None]:
            steps = (reading.position - self.position) / step / reckoning.usual_gain(step)
            walked = min(choices, key=lambda choice: abs(choice.steps - steps))
            return reading, walked, reckoning.mismatch(walked, reading)

        reading = readback.median()
        if not reading.live and not (instant and reading.position != self.reading.position):
            reading = readback.fresh()
        reading, walked, mismatch = compared(reading)
        due = self.position + walked.steps * step * reckoning.usual_gain(step)
        if mismatch or not abs(reading.position - due) < 0.3 * abs(step):  # a lagging readback still moves
            reading, walked, mismatch = compared(readback.settled(0.05 * abs(step), reading))
        if mismatch:
            self._sleep(readback.slowest)
            reading, walked, mismatch = compared(readback.median())
        if mismatch and not reading.live:
            readback.slow_down()
            reading, walked, mismatch = compared(readback.fresh(_LATE))
        return reading, walked, mismatch

    def _diagnose(self, walked: Walked, reading: Reading, mismatch: Mismatch | None) -> WatchError:
        """Explain a failed walk. The clock has said what was ``walked``, since the reading is suspect."""
        name = self._sensor.name
        position = reading.position
        most = self._reckoning.gain[1]
        if math.isnan(position):
            return diagnosis.unreadable(name, self.readback.failure)
        if mismatch is None:
            mismatch = Mismatch(walked.steps, (position - self.position) / walked.step, passing=True)
        else:
            mismatch = self._reckoning.mismatch(walked, reading) or mismatch
        return diagnosis.explain(name, position, abs(walked.step), most, mismatch)

    def _last_position(self) -> LastPosition | None:
        """Return where the last monitor left the mover, unless the driver's angle has changed since."""
        angle, known = self._read_angle(), self._history.position
        if known is None or known.angle is None:
            return known
        return None if abs(math.remainder(known.angle - angle, TWO_PI)) > _SAME_ANGLE else known

    def _note_rest(self) -> None:
        low, high = self._reckoning.bounds
        self._note((low, high), self.position, suspect=low != high)

    def _note(self, bounds: tuple[float, float], reading: float, **flags: bool) -> None:
        self._history.position = LastPosition(self._now(), self._angle, *bounds, reading, **flags)
