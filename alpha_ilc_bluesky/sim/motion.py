"""The true motion of one walk, worked out a leg at a time as it is asked for."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core import Walk
from ..core.drive import frequency_along
from ..values import TWO_PI, Array
from .dynamics import Complex, dynamics_of
from .mechanics import Misalignment, Shape, carry, grip, stopped, tapered
from .model import StepperModel
from .room import Room


class State(NamedTuple):
    """All that the stage remembers at one ``time``: its massless position, hysteresis and ringing."""

    time: float
    position: float
    memory: Array
    ringing: Complex


@dataclass(frozen=True)
class Stage:
    """What stays the same during a walk."""

    model: StepperModel
    misalignment: Misalignment
    room: Room

    def path(self, walk: Walk, first: float, last: float, start: State) -> tuple[Array, Array, Array, Array]:
        """Return the table points between two angles, the voltages and travel there, and the new memory."""
        pitch = TWO_PI / len(walk.waveforms.clamp1)
        low, high = sorted((first, last))
        inside = np.arange(math.floor(low / pitch + 1e-6) + 1, math.ceil(high / pitch - 1e-6)) * pitch
        angles = np.concatenate([[first], inside if last > first else inside[::-1], [last]])
        frequency = _frequency(walk, angles)
        volts = walk.waveforms.at(angles)
        travel, memory = carry(self.model, volts, start.memory, np.abs(frequency[1:]))
        ripple = self.misalignment(self.model, walk.waveforms, angles, frequency)
        return angles, volts, tapered(self.model, start.position, travel + ripple - ripple[0]), memory


def _frequency(walk: Walk, angles: Array) -> Array:
    return frequency_along(walk.ramp, (angles - walk.start) / (walk.end - walk.start))


class Leg:
    """The part of a walk between two angles. Times count from the walk's start."""

    def __init__(
        self, stage: Stage, walk: Walk, first: float, last: float, start: State, wander: Shape | None
    ) -> None:
        model, self._walk = stage.model, walk
        self.angles, volts, travel, memory = stage.path(walk, first, last, start)
        if wander:
            slow = wander(0.8 * self.angles)
            travel += model.wander * (slow - slow[0])
        self.positions = stopped(model, start.position + travel)
        self.dropped = bool((grip(model, volts[:2].max(axis=0)) == 0).any())
        self._dynamics = dynamics_of(model)
        time, ringing, reached = start.time, start.ringing, self.positions
        if len(ringing):
            times = (self.angles - walk.start) / (math.pi * (walk.ramp[0] + _frequency(walk, self.angles)))
            self._knots = np.append(start.time, times)  # the stage rests until the walk's first point
            gaps = np.diff(self._knots)
            velocities = np.diff(self.positions, prepend=self.positions[0]) / np.where(gaps > 0, gaps, np.inf)
            self._states = self._dynamics.along(ringing, gaps, velocities)
            self._velocities = np.append(velocities, 0.0)
            time, ringing = times[-1], self._states[-1].copy()
            reached = reached + (self._states[1:] @ self._dynamics.moved).real
        self.end = State(time, float(self.positions[-1]), memory.copy(), ringing)
        self.extent = float(reached.min()), float(reached.max())

    def position(self, times: Array, sensed: bool) -> Array:
        sign, dynamics = math.copysign(1, self._walk.ramp[0]), self._dynamics
        position = np.interp(sign * self._walk.angle(times), sign * self.angles, self.positions)
        if len(dynamics.poles):
            at = np.maximum(np.searchsorted(self._knots, times, side="right") - 1, 0)
            since = np.maximum(times - self._knots[at], 0.0)
            states = dynamics.advance(self._states[at], since, self._velocities[at])
            position += (states @ (dynamics.sensed if sensed else dynamics.moved)).real
        return position


class _Passed(NamedTuple):
    """What is kept of a leg once its arrays have been let go."""

    end: State
    extent: tuple[float, float]
    dropped: bool


class Motion:
    """The true path of one walk, and of the ringing after it.

    Attributes
    ----------
    walk
        What was ordered.
    elapsed, end
        The time in s and the unwrapped angle at which it ends, or was stopped.
    began, clock
        The seconds that the stepper had walked, and the stage's clock, when it began.
    """

    def __init__(
        self,
        stage: Stage,
        walk: Walk,
        start: State,
        began: float,
        clock: float,
        points: int,
        wander: Shape | None,
    ) -> None:
        self.walk, self.began, self.clock = walk, began, clock
        self.elapsed, self.end = walk.duration, walk.end
        self.poles = dynamics_of(stage.model).poles
        self._stage, self._wander = stage, wander
        self._start = start._replace(time=start.time - clock)
        self._stride = math.copysign(TWO_PI * math.ceil(points / len(walk.waveforms.clamp1)), walk.ramp[0])
        self._passed: list[_Passed] = []
        self._kept: tuple[int, Leg] | None = None

    def position(self, times: ArrayLike, *, sensed: bool = False) -> Array:
        """Return the true position at times since the walk began; ``sensed`` adds the sensor's filter."""
        times = np.asarray(times, dtype=float)
        if last := self._leg_at(self.end):
            legs = np.clip((self.walk.angle(times) - self.walk.start) // self._stride, 0, last).astype(int)
            position = np.empty(times.shape)
            for index in np.unique(legs):
                position[legs == index] = self._leg(index).position(times[legs == index], sensed)
        else:
            position = self._leg(0).position(times, sensed)
        return position + self._stage.room.vibration(self._stage.model, self.clock + times, sensed)

    @property
    def angles(self) -> Array:
        """The unwrapped angles of the table points passed, in rad."""
        return self._joined("angles")

    @property
    def positions(self) -> Array:
        """Where a massless stage is at those angles, in m."""
        return self._joined("positions")

    def stop(self, elapsed: float) -> None:
        """End the walk this many seconds in, if it has not ended by then."""
        if elapsed < self.elapsed:
            self.elapsed, self.end = max(elapsed, 0.0), float(self.walk.angle(elapsed))
            del self._passed[self._leg_at(self.end) :]
            self._kept = None

    def outcome(self) -> _Passed:
        """Return the state at the end, the lowest and highest position, and whether both clamps opened."""
        self._leg(self._leg_at(self.end))
        ends, extents, dropped = zip(*self._passed, strict=True)
        reached, dynamics = np.ravel(extents), dynamics_of(self._stage.model)
        if len(ringing := self.poles.imag[self.poles.imag > 0]):  # it overshoots where it stops
            states = dynamics.advance(ends[-1].ringing, np.linspace(0, TWO_PI / ringing.min(), 64))
            reached = np.append(reached, ends[-1].position + (states @ dynamics.moved).real)
        return _Passed(ends[-1], (float(reached.min()), float(reached.max())), any(dropped))

    def _joined(self, name: str) -> Array:
        legs = range(self._leg_at(self.end) + 1)
        return np.concatenate([getattr(self._leg(index), name)[min(index, 1) :] for index in legs])

    def _leg_at(self, angle: float) -> int:
        return max(math.ceil((angle - self.walk.start) / self._stride - 1e-9) - 1, 0)

    def _leg(self, wanted: int) -> Leg:
        """Return a leg, working forward to it from the last one whose start is known."""
        while self._kept is None or self._kept[0] != wanted:
            index = min(wanted, len(self._passed))
            first = self.walk.start + index * self._stride
            last = self.end if index == self._leg_at(self.end) else first + self._stride
            start = self._passed[index - 1].end if index else self._start
            leg = Leg(self._stage, self.walk, first, last, start, self._wander)
            self._passed[index : index + 1] = [_Passed(leg.end, leg.extent, leg.dropped)]
            self._kept = index, leg
        return self._kept[1]
