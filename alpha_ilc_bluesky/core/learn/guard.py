"""Notice an error that keeps growing."""

import math

import numpy as np

from ...values import Array

_FREQUENCIES = 30
# The frequency; a streak's first, last and highest RMS, its rises and its largest; the usual RMS before it.
_COLUMNS = 7

#: Two rows for the directions, which hold their first RMS in place of a frequency.
#: Then one for each recent frequency.
GUARD_SHAPE = (2 + _FREQUENCIES, _COLUMNS)


def watch(tracks: Array, frequency: float, rms: float, samples: int) -> float | None:
    """Record a trial's raw RMS in ``tracks``. If learning diverges, return the RMS it has grown from.

    Growth must take at least three rises, and the largest does not count: one sudden change of the ripple is
    something to learn, not divergence. A schedule that never repeats a frequency is watched by direction,
    where growth counts only past the error that there was before any learning.
    """
    direction = tracks[int(frequency < 0)]
    if not direction[0]:
        direction[0] = rms
    recent = tracks[2:]
    found = np.flatnonzero(recent[:, 0] == frequency)
    index = found[0] if found.size else len(recent) - 1
    track = recent[index].copy() if found.size else np.zeros(_COLUMNS)
    recent[1 : index + 1] = recent[:index].copy()
    recent[0] = track
    recent[0, 0] = frequency

    threshold = math.log(1.5) + 3 / math.sqrt(samples)
    here, anywhere = _diverges(recent[0], rms, threshold), _diverges(direction, rms, threshold)
    if here:
        return float(recent[0, 1])
    return float(direction[1]) if anywhere and rms > 2 * direction[0] else None


def _diverges(track: Array, rms: float, threshold: float) -> bool:
    """Extend or end a track's streak of growth, and judge it."""
    _, base, last, peak, rises, largest, usual = track
    if not base or rms <= base or rms < 0.8 * peak:
        track[1:] = (
            rms,
            rms,
            rms,
            0,
            0,
            (usual or rms) ** 0.75 * (base or rms) ** 0.125 * (peak or rms) ** 0.125,
        )
        return False
    if rms > 3 * last and usual:  # a knock, if the first in its streak: count again from here
        track[1:] = rms, rms, rms, 1, 0, 0
        return False
    rises += rms > peak
    largest = max(largest, math.log(rms / last))
    track[2:6] = rms, max(peak, rms), rises, largest
    # Vibration makes streaks by chance, but they start low and end not far above what is usual.
    unusual = rms > 3 * min(usual, 2 * base)
    return bool(rises >= 3 and math.log(rms / base) - largest > threshold and unusual)
