"""Find the faults in the capture of a sampled walk, before anything is learned from it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import median_filter

from ...values import Array, Mask
from ..drive import Actuator
from ..errors import CaptureError

_FEWEST_SAMPLES = 10
# The share of the time that may go without a sound sample at a stretch, or of the samples in all.
_MOST_MISSING = 0.1
# Steps. With no Actuator.max_jump, a smaller jump is never a fault; a fringe of a laser is 158 nm or more.
_JUMP = 0.03
# Steps that the mover must be meant to go before a reading that stands still is a fault.
_STUCK = 0.1


class StraightLine(NamedTuple):
    """Passes through ``value`` at ``time``. Call it with times."""

    time: float
    value: float
    slope: float

    def __call__(self, times: ArrayLike) -> Array:
        return self.value + self.slope * np.subtract(times, self.time)


def straight_line(times: Array, values: Array) -> StraightLine:
    """Fit a straight line by least squares."""
    time, value = float(times.mean()), float(values.mean())
    since = times - time
    return StraightLine(time, value, float(np.sum(since * (values - value)) / (np.sum(since**2) or 1.0)))


def without_spikes(values: Array) -> Mask:
    """Mark the samples that are near their neighbours. The usual change between samples sets how near."""
    reach = 5 * _quantile(np.abs(np.diff(values)), 0.9)
    return np.abs(values - median_filter(values, 7, mode="mirror")) <= (reach or np.inf)


def _quantile(values: Array, share: float) -> float:
    """Return the nearest of the values to a quantile, in a fifth of the time that numpy's own takes."""
    rank = round(share * (len(values) - 1))
    return float(np.partition(values, rank)[rank])


def sound_samples(
    actuator: Actuator, times: Array, positions: Array, wanted: Array, span: tuple[float, float]
) -> tuple[Array, Array]:
    """Return the times and positions without isolated bad samples; raise CaptureError for any other fault.

    ``wanted`` is roughly where the mover should be at each time, and the samples must cover ``span``.
    """
    good = np.isfinite(times) & np.isfinite(positions)
    count = len(times)
    times = times[good]
    positions = positions[good]
    wanted = wanted[good]
    if len(times) < max(_FEWEST_SAMPLES, (1 - _MOST_MISSING) * count):
        raise CaptureError(f"only {len(times)} of its {count} samples are finite")
    if (np.diff(times) <= 0).any():
        raise CaptureError("its times are out of order")
    gaps = np.diff(np.concatenate([span[:1], np.clip(times, *span), span[1:]]))
    if gaps.max() > _MOST_MISSING * (span[1] - span[0]):
        raise CaptureError(f"it has no sample for {gaps.max():.3g} s")
    _check_moving(actuator, positions, wanted)

    errors = positions - wanted
    good = without_spikes(errors)
    jumps = np.abs(np.diff(errors[good]))
    if jumps.max() > max(actuator.max_jump or _JUMP * actuator.step_length, 8 * _quantile(jumps, 0.98)):
        raise CaptureError(
            f"the position jumps by {jumps.max():.3g} m, {times[good][jumps.argmax()]:.3g} s in"
        )
    return times[good], positions[good]


def _check_moving(actuator: Actuator, positions: Array, wanted: Array) -> None:
    changes = np.abs(np.diff(positions))
    if not changes.any():
        raise CaptureError("the position never changes")
    starts = np.append(0, np.flatnonzero(changes) + 1)
    missed = (np.maximum.reduceat(wanted, starts) - np.minimum.reduceat(wanted, starts)).max()
    if missed > max(_STUCK * actuator.step_length, 4 * changes[changes > 0].min()):
        raise CaptureError(f"the position stands still while the mover should go {missed:.3g} m")
