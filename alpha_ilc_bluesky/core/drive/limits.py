"""What the amplifiers and the piezos can take."""

from dataclasses import dataclass

import numpy as np

from ...values import TWO_PI, Frequency, interval, positive, ramp, settle
from .waveforms import CHANNELS, Waveforms


@dataclass(frozen=True)
class DriveLimits:
    """Limits on the voltages at the actuator.

    Parameters
    ----------
    shear, clamp
        ``(low, high)`` in V.
    slew
        The fastest change of any output, in V/s.
    """

    shear: tuple[float, float]
    clamp: tuple[float, float]
    slew: float

    def __post_init__(self) -> None:
        settle(
            self,
            shear=interval("the shear limit", self.shear),
            clamp=interval("the clamp limit", self.clamp),
            slew=positive("the slew limit", self.slew),
        )

    def check(self, waveforms: Waveforms, frequency: Frequency) -> None:
        """Raise ValueError, naming the table and the value, unless the tables may be played this fast."""
        if problem := violation(self, waveforms, frequency):
            raise ValueError(problem)


def largest_step(limits: DriveLimits, table_size: int, frequency: Frequency) -> float:
    """Return the most that neighbouring points of a table may differ by, in V."""
    return limits.slew / (table_size * max(map(abs, ramp(frequency))))


def violation(limits: DriveLimits, waveforms: Waveforms, frequency: Frequency) -> str:
    """Describe the first limit that the tables pass; return "" if there is none."""
    tables = waveforms.tables
    size = tables.shape[1]
    lowest, highest = tables.min(axis=1), tables.max(axis=1)
    for channel, name in enumerate(CHANNELS):
        low, high = limits.clamp if channel < 2 else limits.shear
        if lowest[channel] < low or highest[channel] > high:
            index = np.argmax(np.maximum(low - tables[channel], tables[channel] - high))
            advice = "change clamp_on or clamp_off" if channel < 2 else "lower the slope or check h0"
            return (
                f"{name} reaches {tables[channel, index]:.6g} V at angle {TWO_PI * index / size:.2f} rad, "
                f"outside the driver's limits of {low:g} to {high:g} V; {advice}"
            )
    steps = np.abs(np.diff(tables, axis=1, append=tables[:, :1])).max(axis=1)
    steepest = int(steps.argmax())
    if steps[steepest] > largest_step(limits, size, frequency):
        top = limits.slew / (size * steps[steepest])
        fastest = max(map(abs, ramp(frequency)))
        return (
            f"{CHANNELS[steepest]} slews at {limits.slew * fastest / top:.4g} V/s at {fastest:g} Hz, "
            f"past the driver's limit of {limits.slew:g} V/s; keep the frequency below {top:.4g} Hz"
        )
    return ""
