"""Turn a walk into samples for a clocked generator, whatever the board."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..core import DriveLimits, Walk
from ..core.drive import SampledWalk
from ..values import Array, Mask

_RAMP_STEP = 1.5  # V at the actuator
_RAMP_PAUSE = 1e-3  # s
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

    def volts_after(self, count: int) -> Array:
        """Return the four voltages at which the outputs rest once ``count`` samples have been played."""
        return self.walk.voltages(count / self.rate)

    def volts(self, chunk: range) -> Array:
        """Return clamp 1, clamp 2, shear 1 and shear 2 at the actuator, with a column to each sample."""
        return self.walk.voltages(np.arange(chunk.start + 1, chunk.stop + 1) / self.rate)


class Pulses:
    """A walk's trigger pulses on a clock of ``rate`` Hz. Each rises at the edge nearest to its time."""

    def __init__(self, walk: Walk, rate: float) -> None:
        self._rises = np.rint(walk.pulses * rate)
        gap = np.diff(self._rises).min(initial=math.inf)
        if gap < 2:
            raise ValueError(
                f"pulses {np.diff(walk.pulses).min():.3g} s apart would run together at {rate:g} samples a "
                "second; lengthen the dwell, or raise the driver's rate"
            )
        self._width = min(max(round(walk.pulse_width * rate), 1), gap - 1)

    def high(self, chunk: range) -> Mask:
        """Return whether the line is high after each of these clock edges."""
        edges = np.arange(chunk.start, chunk.stop)
        risen = np.searchsorted(self._rises, edges, side="right")
        return risen > np.searchsorted(self._rises, edges - self._width, side="right")


def extremes(walk: Walk, limits: DriveLimits) -> Array:
    """Return the lowest and the highest voltage of each of the four terminals, in two columns."""
    volts = limits.to_terminals(walk.volts if isinstance(walk, SampledWalk) else walk.waveforms.tables)
    return np.column_stack([volts.min(axis=1), volts.max(axis=1)])


def ramp_to_start(outputs: Array, walk: Walk, limits: DriveLimits) -> Iterator[Array]:
    """Yield the points of a ramp from ``outputs`` to a walk's start, slowly. Both are at the terminals.

    A group whose clamp closes goes before one whose clamp opens, so the mover is never dropped. Each group
    goes straight, so it stays within any limits that hold at both ends. There may be nothing to yield.
    """
    outputs, target = limits.from_terminals(outputs), walk.voltages(0.0)
    if np.abs(target - outputs).max() <= _SAME_VOLTAGE:
        return
    clamps = walk.waveforms.tables[:2]
    closing = clamps[:, 0] - clamps.mean(axis=1)  # both clamps hold at angle 0
    opens = (outputs - target)[:2] * closing > 0
    held = np.where(np.tile(opens, 2), outputs, target)
    for origin, goal in pairwise(map(limits.to_terminals, (outputs, held, target))):
        for volts in np.linspace(origin, goal, math.ceil(np.abs(goal - origin).max() / _RAMP_STEP) + 1)[1:]:
            yield volts
            time.sleep(max(_RAMP_PAUSE, _RAMP_STEP / limits.slew))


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
