"""What four voltages say about the walk: its angle, which group holds the mover, and the shears' input."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from ..core import Actuator, Waveforms
from ..values import TWO_PI, Array

# A group is free of the mover once the difference between the clamps is this share of its largest.
_FREE = 0.9
# It bears all of the load once the difference is this share in its favour.
_HOLDS = 0.2
# Measured stacks have a gain about this share below the mean as a stroke begins, and above it as it ends.
_GAIN_RISE = 0.2


class AngleFrame(NamedTuple):
    """How the controller's angle is related to ours: theirs = origin + sign·ours.

    In ours, the shear that holds the mover rises, and group 1 holds it alone around π/2. So the groups
    hand over at 0, as they do in the standard tables.
    """

    origin: float = 0.0
    sign: int = 1

    @classmethod
    def of(cls, tables: Waveforms, actuator: Actuator) -> "AngleFrame":
        grip, steps = _grip(tables.tables, actuator), np.diff(tables.tables, append=tables.tables[:, :1])
        strokes = steps[2, grip > 0.5].sum(), steps[3, grip < -0.5].sum()
        if not strokes[0] * strokes[1] > 0:
            raise ValueError(
                f"while its clamp holds, shear 1 changes by {strokes[0]:.3g} V and shear 2 by "
                f"{strokes[1]:.3g} V, so they do not drive the same way; are the columns in the right order?"
            )
        holding, free = (
            np.abs([*steps[2, sign * grip > 0.5], *steps[3, sign * grip < -0.5]]) for sign in (1, -1)
        )
        if holding.mean() > 1.2 * free.mean():  # a shear has no more time to reset than to drive
            raise ValueError(
                "the shears move faster while their clamps are closed than while they are open. Are the "
                "clamps' columns exchanged? If a lower voltage grips, say so with --clamp-on and --clamp-off"
            )
        sign = 1 if strokes[0] > 0 else -1
        origin = float(np.angle(grip @ np.exp(1j * tables.angles))) - sign * math.pi / 2
        return cls(origin, sign)

    def rounded(self, table_size: int) -> "AngleFrame":
        """Return the nearest frame that only changes the order of a table's points."""
        return self._replace(origin=round(self.origin * table_size / TWO_PI) * TWO_PI / table_size)

    def to_ours(self, tables: Waveforms) -> Waveforms:
        return resampled(tables, self.origin + self.sign * tables.angles)

    def to_theirs(self, tables: Waveforms) -> Waveforms:
        return resampled(tables, self.sign * (tables.angles - self.origin))


def resampled(tables: Waveforms, angles: Array) -> Waveforms:
    """Return the tables' values at other angles, smoothly, and inside each table's own range."""
    volts = tables.tables
    spline = CubicSpline(
        np.append(tables.angles, TWO_PI), np.append(volts, volts[:, :1], axis=1), axis=1, bc_type="periodic"
    )
    return Waveforms(*np.clip(spline(angles), volts.min(axis=1)[:, None], volts.max(axis=1)[:, None]))


def angle_from_voltages(time: Array, volts: Array, actuator: Actuator) -> Array:
    """Return the unwrapped angle; NaN near the ends and the turns.

    Once a step, group 1 holds the mover alone. The middle of that time marks one angle, and the sign of
    shear 1's change gives the direction. Between two marks the speed is taken to be constant.
    """
    if (repeated := np.flatnonzero(time[1:] == time[:-1])).size:
        raise ValueError(
            f"several rows have the time {time[repeated[0]]:.9g} s, so the angle cannot be worked out; "
            "record the angle, or give --sample-rate"
        )
    # This weight is smooth at both ends, so that its centroid does not depend on where the samples fall.
    weight = np.sin(np.clip((_grip(volts, actuator) - 0.1) / 0.8, 0, 1) * (math.pi / 2)) ** 2
    edges = np.flatnonzero(np.diff(weight > 0, prepend=True, append=True))
    marks, signs = [], []
    for first, last in zip(edges[1::2], edges[2::2], strict=False):
        if weight[first:last].max() > 0.9:  # the others are noise, or a turn before the clamp had closed
            around = slice(first - 1, last + 1)
            shares = weight[around] * np.gradient(time[around])
            marks.append(shares @ time[around] / shares.sum())
            held = volts[2, first:last][weight[first:last] > 0.5]
            signs.append(np.sign(held[-1] - held[0]) * (abs(held[-1] - held[0]) > np.ptp(held) / 2))
    if len(marks) < 2:
        return np.full(len(time), np.nan)
    direction = np.array(signs)
    steady = np.append((direction[1:] == direction[:-1]) & (direction[1:] != 0), False)
    angle = np.interp(time, marks, math.pi / 2 + TWO_PI * np.cumsum(direction))
    angle[~steady[np.searchsorted(marks, time) - 1]] = np.nan
    return angle


def shear_input(tables: Waveforms, actuator: Actuator) -> Array:
    """Return how far the shears have driven the mover in V, at each point of the tables and at 2π."""
    steps = np.diff(tables.tables[2:], append=tables.tables[2:, :1])
    return np.append(0, np.cumsum((_shares(tables, actuator) * steps).sum(axis=0)))


def local_gain(tables: Waveforms, actuator: Actuator, frequency: float) -> Array:
    """Return the shears' gain over its mean, from each point of the tables to the next.

    Hysteresis makes a piezo's gain rise along each stroke, so a correction needs more volts early in it.
    """
    shears = tables.tables[2:]
    low, high = shears.min(axis=1, keepdims=True), shears.max(axis=1, keepdims=True)
    along = np.sign(frequency) * (2 * shears - high - low) / (high - low)
    return 1 + _GAIN_RISE * (_shares(tables, actuator) * along).sum(axis=0)


def with_base(actuator: Actuator, tables: Waveforms) -> Actuator:
    """Return the actuator with these as its base tables, and the contact windows that their clamps give.

    Its h0 is the gain at which they walk the wanted step, as the standard tables do.
    """
    grip, size = _grip(tables.tables, actuator), len(tables.angles)
    windows = []
    for free in (grip < _FREE * grip.min(), grip > _FREE * grip.max()):
        low, high = tables.angles[free][[0, -1]]
        windows.append((high - TWO_PI, low))
    levels = sorted((tables.tables[:2].min(), tables.tables[:2].max()), reverse=_polarity(actuator) < 0)
    return replace(
        actuator,
        h0=actuator.step_length / shear_input(tables, actuator)[-1],
        clamp_off=levels[0],
        clamp_on=levels[1],
        contact1=windows[0],
        contact2=windows[1],
        transition=4 * TWO_PI / size,
        table_size=size,
        base=tuple(map(tuple, tables.tables.tolist())),
    )


def _shares(tables: Waveforms, actuator: Actuator) -> Array:
    """Return the two groups' shares in driving the mover, from each point of the tables to the next."""
    grip = _grip(tables.tables, actuator)
    first = np.clip(0.5 + (grip + np.roll(grip, -1)) / (4 * _HOLDS), 0, 1)
    return np.array([first, 1 - first])


def _polarity(actuator: Actuator) -> int:
    return 1 if actuator.clamp_on > actuator.clamp_off else -1


def _grip(volts: Array, actuator: Actuator) -> Array:
    """Return how much further clamp 1 is closed than clamp 2, from −1 to 1."""
    grip = _polarity(actuator) * (volts[0] - volts[1])
    low, high = np.quantile(grip[:: len(grip) // 100_003 + 1], [0.001, 0.999])
    if not high > low:
        raise ValueError("the two clamps' voltages never change; are those the right columns?")
    return (grip - (high + low) / 2) / ((high - low) / 2)
