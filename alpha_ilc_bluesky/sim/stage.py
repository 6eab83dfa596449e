"""How a stretch of drive moves a massless stage, by either of the simulator's two models."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..core import SampledWalk, Walk, Waveforms
from ..core.drive import frequency_along
from ..values import TWO_PI, Array
from .dynamics import Complex, dynamics_of
from .environment import Environment
from .mechanics import REFERENCE_FREQUENCY, Misalignment, carry, tapered
from .model import StepperModel

if TYPE_CHECKING:
    from .walker import Walker

# Where a sampled walk has fewer points a second than this, more are put between them.
_SLOWEST_RATE = 5e3


class StageState(NamedTuple):
    """All that the stage remembers at one ``time``: its massless position, hysteresis and ringing."""

    time: float
    position: float
    memory: Any
    ringing: Complex


class Drive(NamedTuple):
    """Points of a walk, between which the voltages change evenly."""

    waveforms: Waveforms
    times: Array
    angles: Array
    frequency: Array
    volts: Array


def points_per_second(walk: Walk) -> float:
    """Return about how many points of a walk `drive_between` takes in a second."""
    if isinstance(walk, SampledWalk):
        return max(len(walk.times) / walk.duration, _SLOWEST_RATE)
    return len(walk.waveforms.clamp1) * max(map(abs, walk.ramp))


def drive_between(walk: Walk, first: float, last: float) -> Drive:
    """Return the table points, or a sampled walk's own points, between two times since the walk began."""
    if isinstance(walk, SampledWalk):
        inside = walk.times[np.searchsorted(walk.times, first, "right") : np.searchsorted(walk.times, last)]
        corners = np.concatenate([[first], inside, [last]])
        counts = np.append(0, np.cumsum(np.ceil(np.diff(corners) * _SLOWEST_RATE - 1e-6).clip(1)))
        times = np.interp(np.arange(counts[-1] + 1), counts, corners)
        early, late = (np.clip(times + side / _SLOWEST_RATE, 0, walk.duration) for side in (-0.5, 0.5))
        frequency = (walk.angle(late) - walk.angle(early)) / (late - early) / TWO_PI
        return Drive(walk.waveforms, times, walk.angle(times), frequency, walk.voltages(times))
    angles = _grid(float(walk.angle(first)), float(walk.angle(last)), TWO_PI / len(walk.waveforms.clamp1))
    frequency = frequency_along(walk.ramp, (angles - walk.start) / (walk.end - walk.start))
    times = (angles - walk.start) / (math.pi * (walk.ramp[0] + frequency))
    return Drive(walk.waveforms, times, angles, frequency, walk.waveforms.at(angles))


def _grid(first: float, last: float, pitch: float) -> Array:
    """Return both ends, and the multiples of ``pitch`` between them."""
    low, high = sorted((first, last))
    inside = np.arange(math.floor(low / pitch + 1e-6) + 1, math.ceil(high / pitch - 1e-6)) * pitch
    return np.concatenate([[first], inside if last > first else inside[::-1], [last]])


@dataclass(frozen=True)
class Stage:
    """What stays the same during a walk. ``walker`` is None unless the model is from first principles."""

    model: StepperModel
    misalignment: Misalignment
    environment: Environment
    walker: "Walker | None"

    def travel(self, drive: Drive, start: StageState) -> tuple[Array, Any]:
        """Return how far the mover is from ``start`` at each point, and the memory after the last."""
        model, gaps = self.model, np.maximum(np.diff(drive.times, prepend=start.time), 0.0)
        memory: Any
        if self.walker:
            travel, memory = self.walker.carry(model, drive.volts, gaps, start.memory, start.position)
        else:
            speed = np.where(drive.frequency, np.abs(drive.frequency), REFERENCE_FREQUENCY)
            travel, memory = carry(model, drive.volts, start.memory, speed[1:])
        if (model.ripple or model.contact) and (turned := np.diff(drive.angles)).any():
            ripple = np.zeros(len(turned))
            for sign in np.unique(np.sign(turned[turned != 0])):  # each direction has a ripple of its own
                frequency = sign * np.maximum(np.abs(drive.frequency), 1e-300)
                shape = self.misalignment(model, drive.waveforms, drive.angles, frequency)
                ripple += np.diff(shape) * (sign * turned > 0)
            travel[1:] += np.cumsum(ripple)
        return tapered(model, start.position, travel) + model.stage_drift * np.cumsum(gaps), memory

    def resting(self, start: StageState, times: Array) -> tuple[Array, Any]:
        """Return the positions at rising ``times`` while the outputs rest, and the memory at the last."""
        waited = np.maximum(times - start.time, 0.0)
        positions, memory = start.position + self.model.stage_drift * waited, start.memory
        if self.walker and memory is not None:
            volts, gaps = memory.volts[:, None].repeat(len(times), axis=1), waited.copy()
            gaps[1:] -= waited[:-1]
            creep, memory = self.walker.carry(self.model, volts, gaps, memory, start.position)
            positions = positions + creep
        return positions, memory

    def rested(self, start: StageState, time: float) -> StageState:
        """Return the state after resting until ``time``."""
        positions, memory = self.resting(start, np.array([time]))
        ringing = dynamics_of(self.model).advance(start.ringing, max(time - start.time, 0.0))
        return StageState(time, float(positions[0]), memory, ringing)

    def steady_step(self, drive: Drive, start: StageState) -> Array:
        """Return the travel over one step that has been repeated for long, less all that does not repeat."""
        stage = replace(self, model=replace(self.model, stage_drift=0.0, roughness=0.0))

        def step(memory: Any) -> tuple[Array, Any]:
            return stage.travel(drive, start._replace(time=0.0, memory=memory))

        memory = start.memory
        if self.walker:
            from .walker import periodic

            _, first = step(self.walker.at_rest(self.model, drive.volts[:, 0]))
            _, second = step(first)
            memory = periodic(first, second, drive.times[-1])
        _, settled = step(memory)
        travel, _ = step(settled)
        return travel
