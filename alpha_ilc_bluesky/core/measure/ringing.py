"""Hear in a trial's run-up whether the stage still rings where it did when it was identified.

Tables that are nearly right hardly excite a resonance, so the fitted steps say little about one that has
moved. The start of a walk strikes them all.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from ...values import TWO_PI, Array, Mask
from ..drive import Actuator
from .vibration import ROOM

#: No new load is taken to bring a resonance below this share of the lowest that was measured.
LOWEST_SHARE = 0.6

# The window lasts this many of its own decay times, and is matched to a mode with no less damping than this.
_LENGTH, _LEAST_DAMPING = 8, 0.03
# A peak counts at this many times the power of the noise, and of the same angles in steady walking;
_CERTAIN, _DIES = 20.0, 6.0
# and at this share of the power of the highest, which no mode that identification overlooked would reach.
_LOUD = 0.25
# It belongs to a known mode within this share of its frequency, or twice its damping if that is more.
_NEAR = 0.05
# Lines of the spectrum from a peak's top to its foot.
_WIDTH = 10


def stray_ringing(
    actuator: Actuator,
    angles: ArrayLike,
    positions: ArrayLike,
    ramp: tuple[float, float],
    run_up: float,
    noise: float,
) -> float:
    """Return the Hz at which the start of a capture rings although no mode is known there, or 0."""
    response, frequency = actuator.response, ramp[0]
    if response is None or not response.modes or run_up < 1 or frequency != ramp[1]:
        return 0.0
    alpha, position = np.asarray([angles, positions], dtype=float)
    sound = np.isfinite(alpha) & np.isfinite(position) & (position != 0)
    alpha, position = alpha[sound], position[sound]
    time = (alpha - alpha[0]) / (TWO_PI * frequency)
    error = actuator.slope * alpha - actuator.sensor_sign * position

    hertz, damping, share, skew = np.transpose(response.modes)
    loudest = np.argmax((share**2 + skew**2) / (damping * hertz**3))
    later, interval = np.ceil(run_up) / abs(frequency), np.median(np.diff(time))
    decay = 1 / (TWO_PI * hertz[loudest] * max(1.5 * damping[loudest], _LEAST_DAMPING))
    decay = min(decay, (time[-1] - later) / _LENGTH)
    if not 0 < 2 * interval < decay:
        return 0.0
    lines = np.fft.rfftfreq(4 * int(_LENGTH * decay / interval + 1), interval)
    start, steady = (_power(time - begin, error, decay, interval, len(lines)) for begin in (0.0, later))

    heard = (lines > max(ROOM, LOWEST_SHARE * hertz[0])) & (lines < min(response.band, 0.45 / interval))
    apart = (np.abs(np.divide.outer(lines, hertz) - 1) > np.maximum(_NEAR, 2 * damping)).all(axis=1)
    loud = start > max(_CERTAIN * noise**2, _LOUD * start.max(where=heard, initial=0))
    stray = heard & apart & loud & _peaks(start) & (start > _DIES * steady)
    return float(lines[np.argmax(start * stray)])


def _power(time: Array, error: Array, decay: float, interval: float, lines: int) -> Array:
    """Return the spectrum of what follows time 0, scaled so that white noise has its variance at each line.

    The window rises from zero, which keeps out the slow and much larger settling after a turn.
    """
    inside = (time >= 0) & (time < _LENGTH * decay)
    time, error = time[inside], error[inside]
    window = time * np.exp(-time / decay)
    if not window.any():
        return np.full(lines, np.inf)
    weighted = window * (error - np.average(error, weights=window))
    samples = np.bincount(np.rint((time - time[0]) / interval).astype(int), weighted)
    return np.abs(np.fft.rfft(samples, 2 * (lines - 1))) ** 2 / (window @ window)


def _peaks(power: Array) -> Mask:
    """Mark each line that is the highest for a peak's width either side, where the power has halved."""
    around = sliding_window_view(np.pad(power, _WIDTH, constant_values=np.inf), 2 * _WIDTH + 1)
    return np.asarray((power == around.max(axis=1)) & (power > 2 * np.maximum(around[:, 0], around[:, -1])))
