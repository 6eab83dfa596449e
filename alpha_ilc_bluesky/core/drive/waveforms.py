"""The four voltage tables, and how a correction is split between the shears."""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ...values import MAX_TABLE_SIZE, TWO_PI, Array, frozen, set_fields
from .actuator import Actuator

CHANNELS = ("clamp1", "clamp2", "shear1", "shear2")


@dataclass(frozen=True, eq=False, repr=False)
class Waveforms:
    """Four periodic tables: volts at α = 2πk/P, k = 0 … P−1.

    Attributes
    ----------
    tables
        All four as one read-only array of shape (4, P).
    """

    clamp1: Array
    clamp2: Array
    shear1: Array
    shear2: Array
    tables: Array = field(init=False)

    def __post_init__(self) -> None:
        rows = [getattr(self, name) for name in CHANNELS]
        shapes = [np.shape(row) for row in rows]
        if len(set(shapes)) != 1 or len(shapes[0]) != 1 or not 2 <= shapes[0][0] <= MAX_TABLE_SIZE:
            raise ValueError(
                f"the tables have shapes {shapes}; give four of one length, 2 to {MAX_TABLE_SIZE}"
            )
        tables = frozen(rows)
        if not np.isfinite(tables).all():
            channel, index = np.argwhere(~np.isfinite(tables))[0]
            raise ValueError(f"{CHANNELS[channel]}[{index}] is {tables[channel, index]}; give finite volts")
        set_fields(self, tables=tables, **dict(zip(CHANNELS, tables, strict=True)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Waveforms) and np.array_equal(self.tables, other.tables)

    def __hash__(self) -> int:
        return hash((len(self.clamp1), *self.tables[:, 1].tolist()))

    def __repr__(self) -> str:
        return f"Waveforms(<4 tables of {len(self.clamp1)} points>)"

    @property
    def angles(self) -> Array:
        """The angle of each point, in rad."""
        return table_angles(len(self.clamp1))[:-1]

    def at(self, alpha: ArrayLike) -> Array:
        """Return the four voltages at any angles, interpolated linearly; the first axis is the channel."""
        size = len(self.clamp1)
        index = np.floor(points := np.asarray(alpha, dtype=float) * (size / TWO_PI))
        left = index.astype(int) % size
        before, after = (self.tables.take(point, axis=1, mode="wrap") for point in (left, left + 1))
        return before + (after - before) * (points - index)


@lru_cache(maxsize=8)
def table_angles(size: int) -> Array:
    """Return the angles of a table's points, and 2π after them."""
    return frozen(np.linspace(0, TWO_PI, size + 1))


def smoothstep(x: Array) -> Array:
    """Rise from 0 to 1 over [0, 1] with two continuous derivatives."""
    x = np.minimum(np.maximum(x, 0.0), 1.0)
    return x * x * x * (10 + x * (6 * x - 15))


def reset_windows(actuator: Actuator) -> list[tuple[float, float]]:
    """Return the angles in (0, 2π) between which each shear is free of the mover."""
    return [(end, start + TWO_PI) for start, end in (actuator.contact1, actuator.contact2)]


@lru_cache(maxsize=8)
def resets(actuator: Actuator) -> Array:
    alpha = table_angles(actuator.table_size)[:-1]
    return frozen([smoothstep((alpha - low) / (high - low)) for low, high in reset_windows(actuator)])


def reset_progress(actuator: Actuator, angles: Array) -> Array:
    """Return the resets, whole and part, that each shear makes from angle 0 to these unwrapped angles."""
    within = angles - TWO_PI * (turns := np.floor(angles / TWO_PI))
    return turns + np.array(
        [smoothstep((within - low) / (high - low)) for low, high in reset_windows(actuator)]
    )


def grip_shares(actuator: Actuator, volts: Array) -> Array:
    """Estimate each group's share of the grip at these four voltages: the longer clamp soon has it all."""
    first = smoothstep(0.5 + (volts[0] - volts[1]) / (actuator.clamp_on - actuator.clamp_off) * 2)
    return np.array([first, 1 - first])


def split(actuator: Actuator, drive: Array) -> Array:
    """Turn an input that is zero at α = 0 into two periodic shear tables.

    ``drive`` holds the input at ``table_angles`` along its last axis. Each shear follows it wherever its
    group may touch the mover, and gives back the whole of u(2π) while it resets.
    """
    return drive[..., None, :-1] - drive[..., None, -1:] * resets(actuator)


@lru_cache(maxsize=8)
def standard_waveforms(actuator: Actuator) -> Waveforms:
    """Return the tables that would walk a perfect actuator straight, or the actuator's own ``base``."""
    if actuator.base:
        return Waveforms(*np.array(actuator.base))
    alpha = table_angles(actuator.table_size)
    volts_per_rad = actuator.slope / actuator.h0
    levels = actuator.clamp_off, actuator.clamp_on
    clamps, shears = [], split(actuator, volts_per_rad * alpha)
    for shear, (low, high) in zip(shears, reset_windows(actuator), strict=True):
        shear -= volts_per_rad * (low + high - TWO_PI) / 2  # centre the stroke on 0 V
        grip = smoothstep(np.maximum(low - alpha[:-1], alpha[:-1] - high) / actuator.transition)
        volts = actuator.clamp_off + (actuator.clamp_on - actuator.clamp_off) * grip
        clamps.append(np.clip(volts, min(levels), max(levels)))  # rounding only
    return Waveforms(*clamps, *shears)


def enhanced_waveforms(actuator: Actuator, correction: Array) -> Waveforms:
    """Return the standard tables plus a correction given at ``table_angles``."""
    standard = standard_waveforms(actuator)
    shear1, shear2 = standard.tables[2:] + split(actuator, correction)
    return Waveforms(standard.clamp1, standard.clamp2, shear1, shear2)
