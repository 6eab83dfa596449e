"""The adaptive law's estimate of each harmonic's gain, and the step that is safe with it.

A harmonic's error, divided by the modelled gain, falls by g times the rise of its input. g is 1 if the model
holds, up to 50 on a resonance that the model lacks, and negative beyond one. Two trials in a row measure it::

    −Δe = g·Δu + noise

Arrays run over `ORDERS`, and are in volts.
"""

import math
from typing import NamedTuple

import numpy as np

from ...values import Array, Complex, Mask
from ..measure import ORDERS
from .tuning import GAIN_TOLERANCE, MEMORY, PEAK_GAIN, PROBE, RATE, RISK, SAME_SPEED, SIGMAS, TRIM, WRONG_GAIN

_LOW = ORDERS[1:10]


def disturbance(unexplained: Complex, variance: Array) -> Array:
    """Return the variance by which the stage itself has changed each harmonic between two trials.

    Such a change falls about as 1/k. A resonance moves only one or two harmonics, so the third largest of the
    lowest nine gives its size.
    """
    excess = np.maximum(np.abs(unexplained[_LOW]) ** 2 - 2 * variance[_LOW], 0.0)
    return np.sort(excess * _LOW**2)[-3] / np.maximum(ORDERS, 1) ** 2


class Harmonics(NamedTuple):
    """One trial: its input, its error over the modelled gain, and that error's variance."""

    input: Complex
    error: Complex
    variance: Array


class Gains(NamedTuple):
    """What is known of g at the latest speed in one direction."""

    speed: float
    gain: Complex  # 1, until a measurement contradicts that
    bound: Array  # the most that g can differ from it
    pending: Array  # 1 where the gain rests on a single surprising measurement, else 0
    scatter: Array  # the variance of errors that no gain explains
    last: Harmonics

    @classmethod
    def unmeasured(cls) -> "Gains":
        real, both = np.zeros(len(ORDERS)), np.zeros(len(ORDERS), complex)
        return cls(0.0, both + 1, real + PEAK_GAIN, real, real, Harmonics(both, both, real))

    def after(self, speed: float, now: Harmonics, scatter: Array) -> "Gains":
        """Take in a trial, given the variance of motion that is known not to repeat.

        One surprise may be a disturbance, so a new gain counts only once it has predicted the next trial.
        """
        stayed, last = abs(speed - self.speed) <= SAME_SPEED * speed, self.last
        old = self if stayed else self.unmeasured()
        rise, fall, pending = now.input - last.input, last.error - now.error, old.pending > 0
        variance = last.variance + now.variance + 2 * np.maximum(scatter, old.scatter)
        variance = np.where(last.variance > 0, variance, np.inf)
        variance += disturbance(fall - rise, variance)
        variance += np.abs(RATE * math.log(speed / (self.speed or speed)) * (now.input + now.error)) ** 2
        noise, size = SIGMAS * np.sqrt(variance), np.maximum(np.abs(rise), 1e-30)

        def explains(gain: Complex | float, noise: Array) -> Mask:
            return np.asarray(np.abs(fall - gain * rise) < GAIN_TOLERANCE * np.abs(gain * rise) + noise)

        predicted, modelled = explains(old.gain, noise), explains(1.0, noise)
        possible = stayed & (ORDERS > 0) & (np.abs(fall) < 2 * PEAK_GAIN * np.abs(rise))
        surprise = ~predicted & ~modelled & ~pending & possible
        confirmed = pending & ~modelled & explains(old.gain, noise / SIGMAS)
        gain = np.where(surprise | confirmed, fall * rise.conj() / size**2, 1)
        gain = np.where(predicted & ~pending, old.gain, gain)
        bound = (np.abs(fall - gain * rise) + np.sqrt(variance)) / size
        erratic = pending & ~predicted & ~modelled
        return Gains(
            speed,
            gain,
            np.where(surprise, PEAK_GAIN, np.minimum(old.bound, bound)),
            surprise.astype(float),
            np.where(erratic, np.abs(fall - rise) ** 2 / 2, (1 - MEMORY) * old.scatter),
            Harmonics(*(np.where(np.isfinite(now.variance), values, 0) for values in now)),
        )

    def step(self, change: Complex, white: Array, ripple: float) -> Complex:
        """Return as much of a wanted change of input as is safe, whatever g is within its bound.

        ``white`` is the error's variance from the sensor's noise, and ``ripple`` the unlearned RMS.
        """
        now, pending = self.last, self.pending > 0
        probe = np.minimum(PROBE * np.sqrt(2 * (white + self.scatter)), 2 * ripple / PEAK_GAIN)
        risked = np.maximum(RISK * ripple, WRONG_GAIN * np.abs(now.error)) / self.bound
        most = np.maximum.reduce([risked, probe, SIGMAS * np.sqrt(white), TRIM * np.abs(now.input)])
        # A pending gain is tested by turning the error a quarter turn. A disturbance would vanish by itself.
        change = np.where(pending, (1 - 1j) * change, change)
        least = pending * 2 * probe / np.maximum(np.abs(self.gain), 1)
        size = np.maximum(np.abs(change), 1e-30)
        return change * (np.clip(size, least, np.maximum(least, most)) / size)
