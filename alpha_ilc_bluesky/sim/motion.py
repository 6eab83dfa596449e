"""The true motion of one walk, worked out a segment at a time as it is asked for."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core import Walk
from ..values import TWO_PI, Array, weighted_sum
from .dynamics import dynamics_of
from .mechanics import Shape, grip, stopped
from .stage import Stage, StageState, drive_between, points_per_second


class Segment:
    """The part of a walk between two times, which count from the walk's start."""

    def __init__(
        self, stage: Stage, walk: Walk, first: float, last: float, start: StageState, wander: Shape | None
    ) -> None:
        model, drive = stage.model, drive_between(walk, first, last)
        self._stage = stage
        self._walk = walk
        self._times = drive.times
        self.angles = drive.angles
        travel, memory = stage.travel(drive, start)
        if wander:
            slow = wander(0.8 * self.angles)
            travel += model.wander * (slow - slow[0])
        self.positions = stopped(model, start.position + travel)
        self.dropped = bool((grip(model, drive.volts[:2].max(axis=0)) == 0).any())
        self._dynamics = dynamics_of(model)
        ringing, reached = start.ringing, self.positions
        if len(ringing):
            self._knots = np.append(start.time, drive.times)  # the stage rests until the walk's first point
            gaps = np.diff(self._knots)
            velocities = np.diff(self.positions, prepend=self.positions[0]) / np.where(gaps > 0, gaps, np.inf)
            self._states = self._dynamics.along(ringing, gaps, velocities)
            self._velocities = np.append(velocities, 0.0)
            ringing = self._states[-1].copy()
            reached = reached + weighted_sum(self._dynamics.moved, self._states[1:].T).real
        self.end = StageState(float(drive.times[-1]), float(self.positions[-1]), memory, ringing)
        self.extent = float(reached.min()), float(reached.max())

    def position(self, times: Array, sensed: bool) -> Array:
        dynamics, walk = self._dynamics, self._walk
        if walk.needs_samples:
            position = np.interp(times, self._times, self.positions)
        else:  # tables are straight in the angle, which on a ramp is not straight in time
            position = np.interp(np.abs(walk.travel(times)), np.abs(self.angles - walk.start), self.positions)
        if (after := times > self.end.time).any():
            rising, which = np.unique(times[after], return_inverse=True)
            position[after] = self._stage.resting(self.end, rising)[0][which]
        if len(dynamics.poles):
            at = np.maximum(np.searchsorted(self._knots, times, side="right") - 1, 0)
            since = np.maximum(times - self._knots[at], 0.0)
            states = dynamics.advance(self._states[at], since, self._velocities[at])
            position += weighted_sum(dynamics.sensed if sensed else dynamics.moved, states.T).real
        return position


class _Passed(NamedTuple):
    """What is kept of a segment once its arrays have been let go."""

    end: StageState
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
        start: StageState,
        began: float,
        clock: float,
        points: int,
        wander: Shape | None,
    ) -> None:
        self.walk = walk
        self.began = began
        self.clock = clock
        self.elapsed, self.end = walk.duration, walk.end
        self.poles = dynamics_of(stage.model).poles
        self._stage, self._wander = stage, wander
        self._start = start._replace(time=start.time - clock)
        self._stride = points / points_per_second(walk)  # the seconds in a segment
        self._passed: list[_Passed] = []
        self._kept: tuple[int, Segment] | None = None

    def position(self, times: ArrayLike, *, sensed: bool = False) -> Array:
        """Return the true position at times since the walk began; ``sensed`` adds the sensor's filter."""
        shape, times = np.shape(times), np.asarray(times, dtype=float).ravel()
        if last := self._last:
            segments = np.clip(times // self._stride, 0, last).astype(int)
            position = np.empty(len(times))
            for index in np.unique(segments):
                position[segments == index] = self._segment(index).position(times[segments == index], sensed)
        else:
            position = self._segment(0).position(times, sensed)
        position += self._stage.environment.vibration(self._stage.model, self.clock + times, sensed)
        return position.reshape(shape)

    @property
    def angles(self) -> Array:
        """The unwrapped angles of the points passed, in rad."""
        return self._joined("angles")

    @property
    def positions(self) -> Array:
        """Where a massless stage is at those angles, in m."""
        return self._joined("positions")

    def stop(self, elapsed: float) -> None:
        """End the walk this many seconds in, if it has not ended by then."""
        if elapsed < self.elapsed:
            self.elapsed, self.end = max(elapsed, 0.0), float(self.walk.angle(elapsed))
            del self._passed[self._last :]
            self._kept = None

    def outcome(self) -> _Passed:
        """Return the state at the end, the lowest and highest position, and whether both clamps opened."""
        self._segment(self._last)
        ends, extents, dropped = zip(*self._passed, strict=True)
        reached, dynamics = np.ravel(extents), dynamics_of(self._stage.model)
        if len(ringing := self.poles.imag[self.poles.imag > 0]):  # it overshoots where it stops
            states = dynamics.advance(ends[-1].ringing, np.linspace(0, TWO_PI / ringing.min(), 64))
            reached = np.append(reached, ends[-1].position + (states @ dynamics.moved).real)
        return _Passed(ends[-1], (float(reached.min()), float(reached.max())), any(dropped))

    def _joined(self, name: str) -> Array:
        segments = range(self._last + 1)
        return np.concatenate([getattr(self._segment(index), name)[min(index, 1) :] for index in segments])

    @property
    def _last(self) -> int:
        """The index of the segment in which the walk ends."""
        return max(math.ceil(self.elapsed / self._stride - 1e-9) - 1, 0)

    def _segment(self, wanted: int) -> Segment:
        """Return a segment, working forward to it from the last one whose start is known."""
        while self._kept is None or self._kept[0] != wanted:
            index = min(wanted, len(self._passed))
            last = self.elapsed if index == self._last else (index + 1) * self._stride
            start = self._passed[index - 1].end if index else self._start
            segment = Segment(self._stage, self.walk, index * self._stride, last, start, self._wander)
            self._passed[index : index + 1] = [_Passed(segment.end, segment.extent, segment.dropped)]
            self._kept = index, segment
        return self._kept[1]
