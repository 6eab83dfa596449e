"""Bring the mover to a position: walk there, then trim with the sensor."""

import math
from dataclasses import dataclass, replace

from ..core import Actuator, Learner, Walk
from ..core.learn import quiet_waveforms
from ..core.lines import LineCorrector, Trajectory, reference_frequency
from .axis import Axis
from .contract import longest_walk, plays_samples
from .diagnosis import WatchError

_MOST_WALKS = 40
# Seconds for which a stage that was seen to be quiet is taken to be so.
_QUIET_FOR = 60.0
_LONGEST_LAG = 1.0
# Ripple grows with speed, so after this many tries at landing the trims are made at no more than this Hz.
_FAST_TRIES, _SLOW = 8, 30.0
# Steps by which the last walk must have advanced the reading for the motor to back off, and how often it may.
_ADVANCE, _BACK_OFFS = 0.005, 4
# Tolerances from the target within which a second reading is worth its time.
_CLOSE = 4.0
# Steps up to which a walk is ramped, if the stage would otherwise ring for longer than the ramps take.
_SHORT = 2.0


def _settling_time(actuator: Actuator, frequency: float) -> float:
    """Return the seconds after an abrupt stop until the sensor shows the stage at rest."""
    ringing = actuator.dynamics.settling_time(frequency) if actuator.dynamics else 0.0
    return actuator.delay + max(actuator.settling_time, ringing)


@dataclass
class PositionNoise:
    """What a motor remembers of its stage at rest.

    Attributes
    ----------
    scatter, when
        The scatter of its readings in m, and when that was seen.
    lag
        Seconds to wait after a walk, because the reading has been caught still moving.
    prompt_for
        The longest short move after which it was not, in m. Moves up to that need no such check.
    """

    scatter: float = math.inf
    when: float = -math.inf
    lag: float = 0.0
    prompt_for: float = 0.0


@dataclass
class _Tries:
    """How one move has gone so far.

    Attributes
    ----------
    walks, close_readings, back_offs
        How many walks were meant to land, how often the position was averaged, and how often it went back.
    gain
        The next walk's length, over the error.
    last_error
        The error before the last walk in m, or NaN if that walk says nothing about the gain.
    """

    walks: int = 0
    close_readings: int = 0
    back_offs: int = 0
    gain: float = 1.0
    last_error: float = math.nan

    def adapt_gain(self, error: float, step: float) -> None:
        left = error / self.last_error
        if left < -0.6:  # steep ripple here would make the trims oscillate
            self.gain = min(self.gain / 2, 1.0)
        elif left > 0.85 and abs(self.last_error) < step / 8:  # flat ripple would make them converge slowly
            self.gain = min(1.5 * self.gain, 2.0)
        else:
            self.gain = min(1.5 * self.gain if left > 0.5 else self.gain, 1.0)


@dataclass(frozen=True)
class Approach:
    """One move, in the sensor's m. With no ``noise`` it is a rough one, which never averages.

    With ``best_effort`` it also ends once trims no longer help, as with an encoder that is too coarse.
    Before it lands it waits ``settle`` seconds beyond the stage's own ringing; if that is None, not at all.
    """

    axis: Axis
    learner: Learner
    target: float
    frequency: float
    tolerance: float
    settle: float | None = None
    noise: PositionNoise | None = None
    best_effort: bool = False

    def run(self) -> None:
        """Go from where the axis has located the mover."""
        axis, actuator = self.axis, self.learner.actuator
        step = actuator.step_length
        distance = abs(self.target - axis.position)
        tries = _Tries()
        while True:
            allowed = self._allowed_error(tries)
            error = self.target - axis.position
            if abs(error) <= allowed:
                if not tries.walks:
                    return
                if not (self.noise and self._still_moving(self.noise, distance, tries.walks)):
                    axis.monitor.reset_bounds()
                    return
                tries.gain, tries.last_error = 1.0, math.nan
                continue
            if tries.walks >= _MOST_WALKS:
                raise RuntimeError(
                    f"still {error:.3g} m from {self.target:.9g} m after {_MOST_WALKS} walks; check for an "
                    f"end stop, raise the tolerance ({self.tolerance:g} m) or the settle_time, or learn both "
                    "directions"
                )
            tries.adapt_gain(error, step)
            speed = self.frequency if tries.walks < _FAST_TRIES else min(self.frequency, _SLOW)
            frequency = math.copysign(speed, error * actuator.sensor_sign)
            advanced = abs(tries.last_error) - abs(error) > _ADVANCE * step
            if advanced and tries.back_offs < _BACK_OFFS and self._is_blocked(frequency, abs(error) / step):
                # Ripple can hide a short walk, but not a whole step; and only behind is a whole step free.
                self._walk(step, -frequency, warn=False)
                tries.back_offs += 1
                tries.last_error = math.nan
            else:
                first = tries.walks == 0 and self.noise is not None
                tries.walks += self._walk(tries.gain * abs(error), frequency, warn=first)
                tries.last_error = error

    def _allowed_error(self, tries: _Tries) -> float:
        """Return how near the target counts as landed. Close to it, first read the position more closely."""
        step = self.learner.actuator.step_length
        # Half of the tolerance is kept for the reading's own noise, until there are no more walks to make.
        allowed = self.tolerance if tries.walks >= _MOST_WALKS else self.tolerance / 2
        if self.noise and abs(self.target - self.axis.position) < step / 4:
            uncertainty = self._read_closely(self.noise, again=tries.close_readings > 5)
            tries.close_readings += 1
            if tries.close_readings > 3:  # no trim can beat what vibration leaves of the average
                allowed = max(allowed, 2 * uncertainty)
        unchanged = self.target - self.axis.position == tries.last_error
        if self.best_effort and (unchanged or tries.walks >= _FAST_TRIES):
            allowed = max(allowed, step / 4)
        return allowed

    def _is_blocked(self, frequency: float, steps: float) -> bool:
        """Tell whether the position bounds reach the limit ahead, while there is free travel behind."""
        free = self.axis.monitor.free_steps
        return free(frequency) < min(steps, 0.09) and free(-frequency) >= 1

    def _walk(self, distance: float, frequency: float, warn: bool) -> bool:
        """Walk as much of the distance as is safe. Tell whether that was a try at landing."""
        axis, learner = self.axis, self.learner
        limits, wanted = axis.driver.drive_limits, distance / learner.actuator.step_length
        tables = quiet_waveforms(learner, frequency, limits)
        longest = 0.98 * longest_walk(axis.driver) * abs(frequency)
        free = axis.monitor.free_steps(frequency)
        steps = min(wanted, free if free > 0.01 else math.inf, longest)  # with none free, it is refused
        walk, settle = self._ramped(frequency, steps) or (
            axis.plan(tables, frequency, steps, learner),
            _settling_time(learner.actuator, frequency),
        )
        if warn:  # of an unseen speed, unless the walk plays a hysteresis model that covers it
            speed = reference_frequency(learner, frequency) if walk.needs_samples else frequency
            learner.waveforms(speed, limits=limits)
        if self.settle is None or wanted - steps >= 1:
            settle = 0.0
        else:
            settle += self.settle + (self.noise.lag if self.noise else 0.0)
        try:
            axis.run(walk, settle=settle)
        except WatchError as error:
            if error.cause != "slow":  # a late reading only makes this walk a shorter one
                raise
        return steps == wanted

    def _ramped(self, frequency: float, steps: float) -> tuple[Walk, float] | None:
        """Return a short walk as a line from rest to rest, which rings little, and the seconds to settle."""
        axis, actuator = self.axis, self.learner.actuator
        if steps > _SHORT or not actuator.response or not plays_samples(axis.driver):
            return None
        distance = math.copysign(steps * actuator.step_length, frequency * actuator.sensor_sign)
        path = Trajectory.of_move(actuator, start := axis.position, start + distance, frequency)
        if 2 * path.ramp_time > _settling_time(actuator, frequency):
            return None
        angle, outputs, _ = axis.played.at_rest()
        planner = LineCorrector(axis.played.feedforward)  # a new one, which has no correction to add
        line = planner.plan(path, self.learner, axis.driver.drive_limits, start, angle, outputs)
        return line.walk, actuator.delay + 3 * path.lag

    def _still_moving(self, noise: PositionNoise, distance: float, walks: int) -> bool:
        """Tell whether a quiet reading was only passing the target, as a filtered one may. If so, wait."""
        axis = self.axis
        if noise.scatter > self.tolerance / 2.5 or noise.lag >= _LONGEST_LAG or distance <= noise.prompt_for:
            return False
        axis.sleep(0.02)
        if not abs(axis.readback.median().position - axis.position) > self.tolerance:
            if walks == 1 and distance < _SHORT * self.learner.actuator.step_length:
                noise.prompt_for = 1.25 * distance
            return False
        noise.lag = min(2 * noise.lag + 0.1, _LONGEST_LAG)
        axis.sleep(noise.lag)
        axis.sync_position(axis.readback.fresh())
        return True

    def _read_closely(self, noise: PositionNoise, again: bool) -> float:
        """Refine the position, averaging if the stage vibrates. Return its standard error."""
        axis, step = self.axis, self.learner.actuator.step_length
        reading, quiet = axis.monitor.reading, self.tolerance / 2.5
        stale = again or axis.clock.now() - noise.when > _QUIET_FOR
        if stale or noise.scatter > quiet or reading.scatter > 2 * quiet:
            reading = axis.readback.average(quiet / 2, outlier=step / 2)
            noise.scatter, noise.when = reading.scatter, axis.clock.now()
        elif reading.live and abs(self.target - reading.position) < _CLOSE * self.tolerance:
            second = axis.readback.median().position
            if abs(second - reading.position) < self.tolerance:  # less noise, with no wait
                reading = replace(reading, position=(reading.position + second) / 2)
        axis.sync_position(reading)
        return reading.error
