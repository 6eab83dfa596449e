"""One continuous motion for the driver to play: tables, speed and distance."""

import math
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ...values import TWO_PI, Array, Frequency, finite, frozen, positive, ramp, set_fields
from .waveforms import Waveforms


@dataclass(frozen=True, eq=False)
class Walk:
    """Play ``waveforms`` for a number of steps.

    Parameters
    ----------
    waveforms
        The four tables.
    frequency
        Steps per second; negative walks backward. A pair ``(from, to)`` ramps linearly in time.
    steps
        How far, always positive; it may be fractional.
    start
        The angle at which the outputs rest now, in rad.
    linger
        How long a sensor should go on capturing after the walk, in s, so that a delayed signal shows
        the walk's end. Drivers ignore it.
    pulses, pulse_width
        When each trigger pulse rises, in s from the start, and how long it stays high. Only a driver with
        ``makes_pulses`` is given any.

    Attributes
    ----------
    needs_samples
        False if ``waveforms``, ``ramp``, ``steps`` and ``start`` describe the walk in full. It is true of a
        `SampledWalk`, which only a driver with ``plays_samples`` is given.
    """

    needs_samples: ClassVar[bool] = False

    waveforms: Waveforms
    frequency: Frequency
    steps: float = 1
    start: float = 0.0
    linger: float = 0.0
    _: KW_ONLY
    pulses: Array = field(default_factory=lambda: frozen([]), repr=False)
    pulse_width: float = field(default=0.0, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.waveforms, Waveforms):
            raise TypeError(f"waveforms is a {type(self.waveforms).__name__}; give a Waveforms")
        self._check_motion()
        self._check_pulses()
        set_fields(self, linger=positive("linger", self.linger, or_zero=True))

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            np.array_equal(getattr(self, item.name), getattr(other, item.name)) for item in fields(self)
        )

    @property
    def ramp(self) -> tuple[float, float]:
        """The frequency at the start and at the end, in Hz."""
        return self.frequency if isinstance(self.frequency, tuple) else (self.frequency, self.frequency)

    @property
    def duration(self) -> float:
        """How long the walk takes, in s."""
        return self.steps / abs(sum(self.ramp) / 2)

    @property
    def end(self) -> float:
        """The unwrapped angle at which the walk ends, in rad."""
        return self.start + math.copysign(TWO_PI * self.steps, self.ramp[0])

    def angle(self, t: ArrayLike) -> Array:
        """Return the unwrapped angle ``t`` seconds after the start. It rests before and after the walk."""
        first, last = self.ramp
        t = np.clip(np.asarray(t, dtype=float), 0.0, self.duration)
        return self.start + TWO_PI * t * (first + (last - first) * t / (2 * self.duration))

    def voltages(self, t: ArrayLike) -> Array:
        """Return clamp 1, clamp 2, shear 1 and shear 2, along the first axis, ``t`` seconds after the start.

        They rest before and after the walk. `DriveLimits.to_terminals` turns them into the four outputs.
        """
        return self.waveforms.at(self.angle(t))

    def travel(self, t: ArrayLike) -> Array:
        """Return how far the mover should have gone after ``t`` seconds, in rad: times ``slope`` it is m."""
        return self.angle(t) - self.start

    def retimed(self, factor: float) -> Self:
        """Return the walk as played by a clock that runs ``factor`` times as fast as was asked."""
        first, last = self.ramp
        return replace(
            self,
            frequency=(first * factor, last * factor),
            pulses=self.pulses / factor,
            pulse_width=self.pulse_width / factor,
        )

    def _check_motion(self) -> None:
        first, last = ramp(self.frequency)
        positive("steps", self.steps)
        set_fields(
            self, frequency=first if first == last else (first, last), start=finite("start", self.start)
        )

    def _check_pulses(self) -> None:
        pulses = frozen(self.pulses)
        width = positive("pulse_width", self.pulse_width, or_zero=not pulses.size)
        if pulses.ndim != 1 or not (np.diff(pulses) > width).all():
            raise ValueError(
                f"pulses must be a row of rising times, more than their width of {width:g} s apart"
            )
        if pulses.size and not 0 <= pulses[0] <= pulses[-1] <= self.duration * (1 + 1e-9) - width:
            raise ValueError(
                f"the pulses last from {pulses[0]:g} to {pulses[-1] + width:g} s, but the walk lasts from "
                f"0 to {self.duration:g} s"
            )
        set_fields(self, pulses=pulses, pulse_width=width)


def sample_times(walk: Walk, sample_rate: float) -> Array:
    """Return the times k/fs, k = 1 … N, at which an even sensor samples a walk."""
    count = math.floor((walk.duration + walk.linger) * sample_rate + 1e-9)
    return np.arange(1, count + 1) / sample_rate


def sample_angles(walk: Walk, times: Array) -> Array:
    """Return the angles to give a learner: they run on while the sensor lingers, as its signal does."""
    angles = walk.angle(times)
    if walk.linger and not walk.needs_samples:  # a sampled walk ends at rest
        angles = angles + TWO_PI * walk.ramp[1] * np.clip(times - walk.duration, 0.0, walk.linger)
    return angles


def frequency_along(ends: tuple[float, float], progress: Array) -> Array:
    """Return a ramp's signed frequency at fractions of its angle, in which the square is linear."""
    first, last = ends
    return np.copysign(np.sqrt(first**2 + (last**2 - first**2) * progress), first)


def wrap(angle: float) -> float:
    """Return ``angle`` in [0, 2π), and exactly 0 if it is a whole turn but for rounding."""
    angle %= TWO_PI
    return 0.0 if min(angle, TWO_PI - angle) < 1e-6 else angle
