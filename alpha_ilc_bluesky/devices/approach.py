"""Bring the mover to a position: walk there, then trim with the sensor."""

import math
import time
from dataclasses import dataclass, replace

from ..core.learn import quiet_waveforms
from ..motion import WatchError
from .legs import Legs

_MOST_WALKS = 40
# Seconds for which a stage that was seen to be quiet is taken to be so.
_QUIET_FOR = 60.0
_LONGEST_LAG = 1.0
# Ripple grows with speed, so after this many tries at landing the trims are made at no more than this Hz.
_PATIENT, _SLOW = 8, 30.0
# Steps by which the last walk must have advanced the reading for the motor to back off, and how often it may.
_ALIVE, _BACK_OFFS = 0.005, 4


@dataclass
class Unrest:
    """What a motor remembers of its stage at rest.

    Attributes
    ----------
    scatter, when
        The scatter of its readings in m, and when that was seen.
    lag
        Seconds to wait after a walk, because the reading has been caught still moving.
    """

    scatter: float = math.inf
    when: float = -math.inf
    lag: float = 0.0


@dataclass(frozen=True)
class Approach:
    """One move, in the sensor's m. With no ``unrest`` it is a rough one, which waits for nothing."""

    legs: Legs
    target: float
    frequency: float
    tolerance: float
    settle: float = 0.0
    unrest: Unrest | None = None

    def run(self) -> None:
        """Go from where the watch has located the mover."""
        watch, step = self.legs.watch, self.legs.learner.actuator.step_length
        gain, trims, walks, before, back_offs = 1.0, 0, 0, math.nan, 0
        while True:
            allowed = self.tolerance / 2  # the other half is for the reading's own noise
            if self.unrest and abs(self.target - watch.position) < step / 4:
                doubt, trims = self._look_closely(self.unrest, again=trims > 5), trims + 1
                if trims > 3:  # no trim can beat what vibration leaves of the average
                    allowed = max(allowed, 2 * doubt)
            error = self.target - watch.position
            if abs(error) <= (self.tolerance if walks >= _MOST_WALKS else allowed):
                if walks and self.unrest and self._creeps(self.unrest):
                    gain, before = 1.0, math.nan
                    continue
                if walks:
                    watch.arrive()
                return
            if walks >= _MOST_WALKS:
                raise RuntimeError(
                    f"still {error:.3g} m from {self.target:.9g} m after {_MOST_WALKS} walks; check for an "
                    f"end stop, raise the tolerance ({self.tolerance:g} m) or the settle_time, or learn both "
                    "directions"
                )
            if error / before < -0.6:  # steep ripple here would make the trim swing
                gain = min(gain / 2, 1.0)
            elif error / before > 0.85 and abs(before) < step / 8:  # flat ripple would make it crawl
                gain = min(1.5 * gain, 2.0)
            else:
                gain = min(1.5 * gain if error / before > 0.5 else gain, 1.0)
            speed = self.frequency if walks < _PATIENT else min(self.frequency, _SLOW)
            frequency = math.copysign(speed, error * self.legs.learner.actuator.sensor_sign)
            alive = abs(before) - abs(error) > _ALIVE * step
            if alive and back_offs < _BACK_OFFS and self._is_cornered(frequency, abs(error) / step):
                # Ripple can hide a short walk, but not a whole step; and there is room for one only behind.
                self._walk(step, -frequency, warn=False)
                before, back_offs = math.nan, back_offs + 1
                continue
            walks += self._walk(gain * abs(error), frequency, warn=walks == 0 and self.unrest is not None)
            before = error

    def _is_cornered(self, frequency: float, steps: float) -> bool:
        """Tell whether doubt of the sensor has used up the room ahead, while there is some behind."""
        return self.legs.watch.room(frequency) < min(steps, 0.09) and self.legs.watch.room(-frequency) >= 1

    def _walk(self, distance: float, frequency: float, warn: bool) -> bool:
        """Walk as much of the distance as is safe. Tell whether that was a try at landing."""
        legs, learner = self.legs, self.legs.learner
        limits, wanted = legs.driver.drive_limits, distance / learner.actuator.step_length
        tables = (
            learner.waveforms(frequency, limits=limits)
            if warn
            else quiet_waveforms(learner, frequency, limits)
        )
        longest = 0.98 * getattr(legs.driver, "longest_walk", math.inf) * abs(frequency)
        room = legs.watch.room(frequency)
        steps = min(wanted, room if room > 0.01 else math.inf, longest)  # with no room, the watch refuses it
        settle = self.settle + self.unrest.lag if self.unrest and wanted - steps < 1 else 0.0
        try:
            legs.play(legs.plan(tables, frequency, steps), settle)
        except WatchError as error:
            if error.cause != "slow":
                raise
        return steps == wanted

    def _creeps(self, unrest: Unrest) -> bool:
        """Tell whether a quiet reading was only passing the target, as a filtered one may. If so, wait."""
        watch = self.legs.watch
        if unrest.scatter > self.tolerance / 2.5 or unrest.lag >= _LONGEST_LAG:
            return False
        self.legs.job.sleep(0.02)
        if not abs(watch.readback.glance().position - watch.position) > self.tolerance:
            return False
        unrest.lag = min(2 * unrest.lag + 0.1, _LONGEST_LAG)
        self.legs.job.sleep(unrest.lag)
        watch.refine(watch.readback.fresh())
        return True

    def _look_closely(self, unrest: Unrest, again: bool) -> float:
        """Refine the position, averaging if the stage vibrates. Return its standard error."""
        watch, step = self.legs.watch, self.legs.learner.actuator.step_length
        look, quiet = watch.look, self.tolerance / 2.5
        stale = again or time.monotonic() - unrest.when > _QUIET_FOR
        if stale or unrest.scatter > quiet or look.scatter > 2 * quiet:
            look = watch.readback.average(quiet / 2, wild=step / 2)
            unrest.scatter, unrest.when = look.scatter, time.monotonic()
        elif look.live and abs((second := watch.readback.glance()).position - look.position) < self.tolerance:
            look = replace(look, position=(look.position + second.position) / 2)  # less noise, with no wait
        watch.refine(look)
        self.legs.report(watch.position)
        return look.error
