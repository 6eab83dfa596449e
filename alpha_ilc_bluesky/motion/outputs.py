"""What a driver last played, and so where its outputs rest. The contract cannot ask the driver for that."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core import SampledWalk, Walk
from ..core.drive import matches, wrap
from ..core.lines import Feedforward
from ..values import TWO_PI, Array, finite
from .calls import read_now
from .capture import samples_of
from .contract import PiezoDriver


class RestingOutputs(NamedTuple):
    """The outputs between walks.

    Attributes
    ----------
    volts
        Clamp 1, clamp 2, shear 1 and shear 2; None if neither the driver nor an earlier walk tells.
    walk
        The last walk, if the outputs rest on its tables.
    """

    angle: float
    volts: Array | None
    walk: Walk | None


class Outputs:
    """The record of one driver.

    Attributes
    ----------
    last
        The walk that was last loaded.
    feedforward
        The state of the hysteresis model, which is told of every walk and times the rests between them.
    """

    def __init__(self, driver: PiezoDriver, now: Callable[[], float]) -> None:
        self._driver, self.feedforward = driver, Feedforward(now)
        self.last: Walk | None = None
        self._seconds = 0.0  # how much of it was played, by the clock

    def load(self, walk: Walk) -> None:
        self.last, self._seconds = walk, 0.0

    def ended(self, walk: Walk, seconds: float) -> None:
        self._seconds = min(seconds, walk.duration)
        self.feedforward.played(walk, seconds)

    def angle(self) -> float:
        return wrap(finite(f"{self._driver.name}.angle", read_now(self._driver.angle)))

    def at_rest(self) -> RestingOutputs:
        """Return the last walk's voltages, unless the driver shows that someone has loaded it since."""
        angle, last = self.angle(), self.last
        signal = getattr(self._driver, "outputs", None)
        terminals = () if signal is None else samples_of(signal)
        told, limits = None, self._driver.drive_limits
        if len(terminals) == 4:  # measured outputs may lie just outside the limits, where no walk may start
            told = limits.from_terminals(np.clip(terminals, *np.transpose(limits.ranges)))
        if last is None:
            return RestingOutputs(angle, told, None)
        if isinstance(last, SampledWalk):
            seconds = self._stopped_at(last, angle)
            cut = seconds < last.duration  # the clock cannot tell just where
            volts, walk = told if cut and told is not None else last.voltages(seconds), None
        else:
            volts, walk = last.waveforms.at(angle), last
        if told is None or matches(volts, told):
            return RestingOutputs(angle, volts, walk)
        return RestingOutputs(angle, told, None)

    def ramp_to(self, walk: Walk) -> Walk | None:
        """Return the ramp to a walk's start, if a sampled walk was stopped off its tables."""
        if not (self.last and self.last.needs_samples and self._seconds < self.last.duration):
            return None
        volts = np.column_stack([self.at_rest().volts, walk.voltages(0.0)])  # type: ignore[list-item]
        if np.ptp(volts, axis=1).max() < 1e-9:
            return None
        seconds = max(1e-3, 4 * np.ptp(volts, axis=1).max() / self._driver.drive_limits.slew)
        return SampledWalk(
            walk.waveforms, times=np.array([0, seconds]), angles=np.full(2, walk.start), volts=volts
        )

    def _stopped_at(self, walk: SampledWalk, angle: float) -> float:
        """Return the time, nearest to the clock's, at which the walk passes the angle where it rests."""
        guess = float(walk.angle(self._seconds))
        if not wrap(angle - guess):
            return self._seconds
        offsets = walk.angles - guess - math.remainder(angle - guess, TWO_PI)
        before = np.flatnonzero((offsets[:-1] * offsets[1:] <= 0) & (offsets[:-1] != offsets[1:]))
        fraction = offsets[before] / (offsets[before] - offsets[before + 1])
        times = walk.times[before] + fraction * np.diff(walk.times)[before]
        return float(min(times, key=lambda time: abs(time - self._seconds), default=self._seconds))
