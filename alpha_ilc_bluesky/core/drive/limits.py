"""How the outputs are wired to the actuator, and what the amplifiers and the piezos can take."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ...values import TWO_PI, Array, Frequency, interval, positive, ramp, set_fields
from .sampled import SampledWalk
from .walk import Walk
from .waveforms import CHANNELS, Waveforms

PHASES = ("phase1a", "phase1b", "phase2a", "phase2b")

Range = tuple[float, float]


@dataclass(frozen=True)
class DriveLimits:
    """Limits on the voltages at the actuator, and how its four terminals are wired.

    Parameters
    ----------
    shear, clamp
        ``(low, high)`` in V.
    slew
        The fastest change of any output, in V/s.
    phases
        None if each clamp and each shear has an output of its own. `four_phase` sets it.
    """

    shear: Range
    clamp: Range
    slew: float
    phases: tuple[Range, ...] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        set_fields(
            self,
            shear=interval("the shear limit", self.shear),
            clamp=interval("the clamp limit", self.clamp),
            slew=positive("the slew limit", self.slew),
            phases=None if self.phases is None else _four_ranges(self.phases),
        )

    @classmethod
    def four_phase(cls, phases: ArrayLike, slew: float) -> Self:
        """Return the limits of a bimorph walker, whose outputs are each a clamp plus or minus a shear.

        Outputs 1 to 4 are clamp1 + shear1, clamp1 − shear1, clamp2 + shear2 and clamp2 − shear2.

        Parameters
        ----------
        phases
            ``(low, high)`` in V for every phase, or four such pairs.
        slew
            The fastest change of any phase, in V/s.
        """
        ranges = _four_ranges(phases)
        low, high = float(np.min(ranges)), float(np.max(ranges))
        # No phases in range can pass this shear or this clamp, so only the phases ever bind.
        return cls(((low - high) / 2, (high - low) / 2), (low, high), slew, phases=ranges)

    @property
    def terminals(self) -> tuple[str, ...]:
        """The names of outputs 1 to 4."""
        return PHASES if self.phases else CHANNELS

    @property
    def ranges(self) -> tuple[Range, ...]:
        """``(low, high)`` of outputs 1 to 4, in V."""
        return self.phases or (self.clamp, self.clamp, self.shear, self.shear)

    def to_terminals(self, volts: ArrayLike) -> Array:
        """Turn clamp 1, clamp 2, shear 1 and shear 2, along the first axis, into outputs 1 to 4."""
        volts = _four_rows(volts)
        if not self.phases:
            return volts
        clamp1, clamp2, shear1, shear2 = volts
        return np.array([clamp1 + shear1, clamp1 - shear1, clamp2 + shear2, clamp2 - shear2])

    def from_terminals(self, volts: ArrayLike) -> Array:
        """Turn outputs 1 to 4, along the first axis, into clamp 1, clamp 2, shear 1 and shear 2."""
        volts = _four_rows(volts)
        if not self.phases:
            return volts
        a, b = volts[0::2], volts[1::2]
        return np.concatenate([a + b, a - b]) / 2

    def check(self, waveforms: Waveforms, frequency: Frequency) -> None:
        """Raise ValueError, naming the output and the value, unless the tables may be played this fast."""
        if problem := violation(self, waveforms, frequency):
            raise ValueError(problem)

    def check_walk(self, walk: Walk) -> None:
        """Raise ValueError, naming the output and the value, unless this walk's voltages may be played."""
        if problem := walk_violation(self, walk):
            raise ValueError(problem)


def _four_ranges(phases: Any) -> tuple[Range, ...]:
    count = len(phases) if isinstance(phases, tuple | list | np.ndarray) else 0
    if count == 2 and np.isscalar(phases[0]):
        return (interval("the phases' range", phases),) * 4
    if count != 4:
        raise ValueError(f"phases is {phases!r}; give (low, high) in V, or four such pairs")
    return tuple(interval(f"the range of {name}", ends) for name, ends in zip(PHASES, phases, strict=True))


def _four_rows(volts: ArrayLike) -> Array:
    array = np.asarray(volts, dtype=float)
    if array.shape[:1] != (4,):
        raise ValueError(f"the voltages have shape {array.shape}; give four, or four rows")
    return array


def largest_step(limits: DriveLimits, table_size: int, frequency: Frequency) -> float:
    """Return the most that neighbouring points of a table may differ by, in V."""
    return limits.slew / (table_size * max(map(abs, ramp(frequency))))


def table_steps(tables: Array) -> Array:
    """Return the change from each point of periodic tables to the next."""
    return np.concatenate([tables[..., 1:], tables[..., :1]], axis=-1) - tables


def top_frequency(limits: DriveLimits, waveforms: Waveforms) -> float:
    """Return the most steps a second at which tables keep within the slew limit, rounding included."""
    steepest = _extremes(limits, waveforms)[1].max()
    return float(limits.slew / (len(waveforms.clamp1) * steepest) * (1 - 1e-9))


def clipped(limits: DriveLimits, volts: Array) -> Array:
    """Return the four voltages with each shear brought inside the range that its clamp leaves it."""
    down, up = voltage_headroom(limits, volts)
    inside = np.where(down < 0, 1e-9 - down, np.where(up < 0, up - 1e-9, 0.0))
    return np.concatenate([volts[:2], volts[2:] + inside])


def shear_headroom(limits: DriveLimits, waveforms: Waveforms) -> tuple[Array, Array]:
    """Return how far each shear may fall, and rise, at each point of its table, given the clamps."""
    return voltage_headroom(limits, waveforms.tables)


def voltage_headroom(limits: DriveLimits, volts: Array) -> tuple[Array, Array]:
    """Return the same as `shear_headroom`, at each column of the four voltages."""
    shears = volts[2:]
    down, up = shears - limits.shear[0], limits.shear[1] - shears
    if limits.phases:
        phases, ranges = limits.to_terminals(volts), np.array(limits.phases)
        below, above = phases - ranges[:, :1], ranges[:, 1:] - phases
        # A rising shear raises phase a and lowers phase b.
        down = np.minimum.reduce([down, below[0::2], above[1::2]])
        up = np.minimum.reduce([up, above[0::2], below[1::2]])
    return down, up


def slew_headroom(limits: DriveLimits, waveforms: Waveforms, frequency: Frequency) -> tuple[Array, Array]:
    """Return the same as `shear_headroom`, for each shear's change between neighbouring table points."""
    steps = table_steps(waveforms.tables)
    largest = largest_step(limits, steps.shape[1], frequency)
    left = largest - np.abs(steps[:2]) if limits.phases else largest  # a clamp shares its shear's outputs
    return left + steps[2:], left - steps[2:]


def violation(limits: DriveLimits, waveforms: Waveforms, frequency: Frequency) -> str:
    """Describe the first limit that the tables pass; return "" if there is none."""
    (excess, steps), size = _extremes(limits, waveforms), len(waveforms.clamp1)
    if excess:
        return (
            excess.describe(f"angle {TWO_PI * excess.point / size:.2f} rad")
            + f"; {_advice(limits, waveforms)}"
        )
    steepest = int(steps.argmax())
    if steps[steepest] > largest_step(limits, size, frequency):
        top = limits.slew / (size * steps[steepest])
        fastest = max(map(abs, ramp(frequency)))
        return (
            f"{limits.terminals[steepest]} slews at {limits.slew * fastest / top:.4g} V/s at {fastest:g} Hz, "
            f"past the driver's limit of {limits.slew:g} V/s; keep the frequency below {top:.4g} Hz"
        )
    return ""


def walk_violation(limits: DriveLimits, walk: Walk) -> str:
    """Describe the first limit that a walk of either kind passes; return "" if there is none."""
    if not isinstance(walk, SampledWalk):
        return violation(limits, walk.waveforms, walk.frequency)
    # The outputs go straight from each point to the next, so the points hold every extreme.
    if excess := _out_of_range(limits, walk.volts):
        return excess.describe(f"{walk.times[excess.point]:.4g} s into the walk")
    slews = np.abs(np.diff(limits.to_terminals(walk.volts))) / np.diff(walk.times)
    output, index = np.unravel_index(slews.argmax(), slews.shape)
    if slews[output, index] > limits.slew * (1 + 1e-9):
        return (
            f"{limits.terminals[output]} slews at {slews[output, index]:.4g} V/s at {walk.times[index]:.4g} "
            f"s into the walk, past the driver's limit of {limits.slew:g} V/s; walk more slowly"
        )
    return ""


class _Excess(NamedTuple):
    name: str
    volts: float
    allowed: Range
    point: int

    def describe(self, where: str) -> str:
        low, high = self.allowed
        return (
            f"{self.name} reaches {self.volts:.6g} V at {where}, "
            f"outside the driver's limits of {low:g} to {high:g} V"
        )


def _out_of_range(limits: DriveLimits, volts: Array) -> _Excess | None:
    """Return the worst point of the first phase, clamp or shear that leaves its range."""
    names, ranges = CHANNELS, (limits.clamp, limits.clamp, limits.shear, limits.shear)
    if limits.phases:
        volts = np.concatenate([limits.to_terminals(volts), volts])
        names, ranges = PHASES + names, limits.phases + ranges  # type: ignore[assignment]
    for name, row, least, most, (low, high) in zip(
        names, volts, volts.min(1), volts.max(1), ranges, strict=True
    ):
        if least < low or most > high:
            index = int(np.argmax(np.maximum(low - row, row - high)))
            return _Excess(name, row[index], (low, high), index)
    return None


@lru_cache(maxsize=8)
def _extremes(limits: DriveLimits, waveforms: Waveforms) -> tuple[_Excess | None, Array]:
    """Return what is out of range, and each output's largest step. Every layer checks the same tables."""
    steps = np.abs(table_steps(limits.to_terminals(waveforms.tables))).max(axis=1)
    return _out_of_range(limits, waveforms.tables), steps


def _advice(limits: DriveLimits, waveforms: Waveforms) -> str:
    """Say what would bring the tables into range. The standard shears are in proportion to the slope."""
    clamps, shears = np.split(waveforms.tables, 2)
    down, up = shear_headroom(limits, Waveforms(*clamps, *np.zeros_like(shears)))
    if clamps.min() < limits.clamp[0] or clamps.max() > limits.clamp[1]:
        return "change clamp_on or clamp_off"
    if min(down.min(), up.min()) <= 0:
        return "move clamp_on and clamp_off further inside" if limits.phases else "the shears swing about 0 V"
    percent = math.floor(100 / np.maximum(-shears / down, shears / up).max())
    return f"lower the slope to {percent}% of what it is, or check h0"
