"""Turn a walk into samples for a clocked generator, whatever the board."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..core import Walk
from ..values import Array

GLIDE_STEP = 2.0  # V at the actuator

_FEWEST_SAMPLES_A_STEP = 100
_SAME_VOLTAGE = 1e-3
_SAME_ANGLE = 1e-4


@dataclass(frozen=True)
class Samples:
    """A walk at ``rate`` samples per second. Nothing is computed until a chunk is asked for.

    Clock edge k puts out sample k: the point for the time of edge k + 1, when an input on the same clock
    sees it. The last sample is exactly the walk's end.
    """

    walk: Walk
    rate: float

    def __post_init__(self) -> None:
        fastest = max(map(abs, self.walk.ramp))
        if self.rate < _FEWEST_SAMPLES_A_STEP * fastest:
            raise ValueError(
                f"a step at {fastest:g} Hz would have {self.rate / fastest:.0f} points, fewer than "
                f"{_FEWEST_SAMPLES_A_STEP}; lower the frequency, or raise the rate of {self.rate:g} Hz"
            )

    def __len__(self) -> int:
        return max(math.ceil(self.walk.duration * self.rate - 1e-8), 1)  # rounding adds no sample

    def chunks(self, longest: int) -> Iterator[range]:
        """Yield the fewest runs of at most ``longest`` samples, all of about one length."""
        total, count = len(self), math.ceil(len(self) / longest)
        return (range(total * k // count, total * (k + 1) // count) for k in range(count))

    def angle_after(self, count: int) -> float:
        """Return the unwrapped angle at which the outputs rest once ``count`` samples have been played."""
        return float(self.walk.angle(count / self.rate))

    def volts(self, chunk: range) -> Array:
        """Return clamp 1, clamp 2, shear 1 and shear 2 at the actuator, with a column to each sample."""
        return self.walk.waveforms.at(self.walk.angle(np.arange(chunk.start + 1, chunk.stop + 1) / self.rate))


def glide(outputs: Array, walk: Walk, step: float = GLIDE_STEP) -> Array:
    """Return a path from the outputs to a walk's start, with a column to each step of at most ``step`` V.

    A group whose clamp closes goes before one whose clamp opens, so the mover is never dropped. Each group
    goes straight, so it stays within any limits that hold at both ends. The path may be empty.
    """
    target = walk.waveforms.at(walk.start)
    if np.abs(target - outputs).max() <= _SAME_VOLTAGE:
        return np.empty((4, 0))
    clamps = walk.waveforms.tables[:2]
    closing = clamps[:, 0] - clamps.mean(axis=1)  # both clamps hold at angle 0
    opens = (outputs - target)[:2] * closing > 0
    held = np.where(np.tile(opens, 2), outputs, target)
    legs = [
        np.linspace(origin, goal, math.ceil(np.abs(goal - origin).max() / step) + 1)[1:]
        for origin, goal in pairwise((outputs, held, target))
    ]
    return np.concatenate(legs).T


def retimed(walk: Walk, factor: float) -> Walk:
    """Return the walk as played by a clock that runs ``factor`` times as fast as was asked."""
    first, last = walk.ramp
    return replace(walk, frequency=(first * factor, last * factor))


def same_angle(first: float, second: float) -> bool:
    """Tell whether two angles are the same place in the tables."""
    return abs(math.remainder(first - second, 2 * math.pi)) <= _SAME_ANGLE


def check_start(walk: Walk, angle: float, driver: str) -> None:
    """Raise unless the walk starts at the angle where the driver rests."""
    if not same_angle(walk.start, angle):
        raise ValueError(
            f"the walk starts at {walk.start:.4f} rad but {driver} rests at {angle:.4f} rad, "
            "so the outputs would jump; start it at the driver's angle"
        )
