"""A walk that its tables do not describe, for drivers that play samples."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ...values import TWO_PI, Array, Frequency, frozen, set_fields
from .walk import Walk

#: The most points in a sampled walk. They take 48 bytes each.
MAX_POINTS = 1_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledWalk(Walk):
    """Any voltages and any angle, given at points in time and joined by straight lines.

    The points need not be evenly spaced, so a slow walk takes no more memory than a quick one.

    Parameters
    ----------
    waveforms
        The tables that the angle refers to. They are not played.
    times
        Seconds from the start, rising from 0.
    angles
        The unwrapped angle at each time, in rad. It may turn back, or stand still.
    volts
        Shape (4, len(times)): clamp 1, clamp 2, shear 1 and shear 2. They begin at the present outputs.
    travels
        What `travel` returns at each time, if the mover is not meant to follow the angle.

    Attributes
    ----------
    frequency
        The signed steps per second where the angle changes fastest; 0 if it never changes.
    steps
        All the steps that the angle passes through, in either direction; it may be 0.
    """

    needs_samples: ClassVar[bool] = True

    frequency: Frequency = field(init=False)
    steps: float = field(init=False)
    start: float = field(init=False)
    times: Array = field(repr=False)
    angles: Array = field(repr=False)
    volts: Array = field(repr=False)
    travels: Array | None = field(default=None, repr=False)

    @property
    def duration(self) -> float:
        return float(self.times[-1])

    @property
    def end(self) -> float:
        return float(self.angles[-1])

    def angle(self, t: ArrayLike) -> Array:
        return self._between_points(self.angles, t)

    def voltages(self, t: ArrayLike) -> Array:
        return self._between_points(self.volts, t)

    def travel(self, t: ArrayLike) -> Array:
        return super().travel(t) if self.travels is None else self._between_points(self.travels, t)

    def retimed(self, factor: float) -> Self:
        return replace(
            self,
            times=self.times / factor,
            pulses=self.pulses / factor,
            pulse_width=self.pulse_width / factor,
        )

    def _between_points(self, values: Array, t: ArrayLike) -> Array:
        # np.interp would copy the read-only arrays whole at each call.
        times, t = self.times, np.minimum(np.maximum(t, 0.0), self.duration)
        left = times.searchsorted(t, side="right") - 1
        right = left + (t < self.duration)
        fraction = (t - times[left]) / (times[right] - times[left] + (right == left))
        before = values.take(left, axis=-1)
        return before + (values.take(right, axis=-1) - before) * fraction

    def _check_motion(self) -> None:
        count = np.size(self.times)
        if not 2 <= count <= MAX_POINTS:
            raise ValueError(f"the walk has {count} points; give 2 to {MAX_POINTS}")
        shapes = {"times": (count,), "angles": (count,), "volts": (4, count)}
        for name, shape in (shapes if self.travels is None else {**shapes, "travels": (count,)}).items():
            values = frozen(getattr(self, name))
            if values.shape != shape:
                raise ValueError(f"{name} has shape {values.shape}; with {count} times it must have {shape}")
            if not np.isfinite(values).all():
                raise ValueError(f"{name} holds {values[~np.isfinite(values)][0]}; give finite numbers")
            set_fields(self, **{name: values})
        gaps, turns = np.diff(self.times), np.diff(self.angles) / TWO_PI
        if self.times[0] != 0 or gaps.min() <= 0:
            raise ValueError("times must begin at 0 and rise from each point to the next")
        frequencies = turns / gaps
        set_fields(
            self,
            frequency=float(frequencies[np.abs(frequencies).argmax()]),
            steps=float(np.abs(turns).sum()),
            start=float(self.angles[0]),
        )
