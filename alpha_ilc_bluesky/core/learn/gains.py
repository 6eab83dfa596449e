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
from .tuning import GAIN_TOLERANCE, IMPOSSIBLE_GAIN, PEAK_GAIN, RATE, SAME_SPEED, SIGMAS, WRONG_GAIN

LOWEST = 9  # harmonics that are searched for a change of the ripple itself
SHARING = 3  # a change that this many of them share is no resonance
PROBE = 5.0  # a probe is this many times the noise
MOST_PROBE = 2 / PEAK_GAIN  # and at most this share of the unlearned ripple
RETEST = 2.0  # a pending gain is tested with an error of this many probes
RISK = 0.25  # a step may add this share of the unlearned ripple, if the gain is the worst possible
TRIM = 0.3  # a step under this share of the input is always taken


def disturbance(unexplained: Complex, variance: Array) -> Array:
    """Return the variance by which the stage itself has changed each harmonic between two trials.

    Such a change falls about as 1/k, and shows in several low harmonics. A resonance moves only one or two.
    """
    excess = np.maximum(np.abs(unexplained) ** 2 - 2 * variance, 0.0)[1 : LOWEST + 1]
    return np.sort(excess * ORDERS[1 : LOWEST + 1] ** 2)[-SHARING] / np.maximum(ORDERS, 1) ** 2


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
    last: Harmonics

    @classmethod
    def unmeasured(cls) -> "Gains":
        real, both = np.zeros(len(ORDERS)), np.zeros(len(ORDERS), complex)
        return cls(0.0, both + 1, real + PEAK_GAIN, real, Harmonics(both, both, real))

    def after(self, speed: float, now: Harmonics, scatter: Array) -> "Gains":
        """Take in a trial, given the variance of motion that is known not to repeat.

        One surprise may be a disturbance, so a new gain counts only once it has predicted the next trial.
        """
        stayed, last = abs(speed - self.speed) <= SAME_SPEED * speed, self.last
        old = self if stayed else self.unmeasured()
        rise, fall, pending = now.input - last.input, last.error - now.error, old.pending > 0
        variance = last.variance + now.variance + 2 * scatter
        variance = np.where(last.variance > 0, variance, np.inf)
        variance += disturbance(fall - rise, variance)
        variance += np.abs(RATE * math.log(speed / (self.speed or speed)) * (now.input + now.error)) ** 2
        noise, size = SIGMAS * np.sqrt(variance), np.maximum(np.abs(rise), 1e-30)

        def explains(gain: Complex | float, noise: Array) -> Mask:
            return np.asarray(np.abs(fall - gain * rise) < GAIN_TOLERANCE * np.abs(gain * rise) + noise)

        predicted, modelled = explains(old.gain, noise), explains(1.0, noise)
        possible = stayed & (ORDERS > 0) & (np.abs(fall) < IMPOSSIBLE_GAIN * np.abs(rise))
        surprise = ~predicted & ~modelled & ~pending & possible
        confirmed = pending & ~modelled & explains(old.gain, noise / SIGMAS)
        gain = np.where(surprise | confirmed, fall * rise.conj() / size**2, 1)
        gain = np.where(predicted & ~pending, old.gain, gain)
        bound = (np.abs(fall - gain * rise) + np.sqrt(variance)) / size
        return Gains(
            speed,
            gain,
            np.where(surprise, PEAK_GAIN, np.minimum(old.bound, bound)),
            surprise.astype(float),
            Harmonics(*(np.where(np.isfinite(now.variance), values, 0) for values in now)),
        )

    def step(self, change: Complex, white: Array, ripple: float) -> Complex:
        """Return as much of a wanted change of input as is safe, whatever g is within its bound.

        ``white`` is the error's variance from the sensor's noise, and ``ripple`` the unlearned RMS.
        """
        now, pending = self.last, self.pending > 0
        probe = np.minimum(PROBE * np.sqrt(2 * white), MOST_PROBE * ripple)
        risked = np.maximum(RISK * ripple, WRONG_GAIN * np.abs(now.error)) / self.bound
        most = np.maximum.reduce([risked, probe, SIGMAS * np.sqrt(white), TRIM * np.abs(now.input)])
        # A pending gain is tested by turning the error a quarter turn. A disturbance would vanish by itself.
        change = np.where(pending, (1 - 1j) * change, change)
        least = pending * RETEST * probe / np.maximum(np.abs(self.gain), 1)
        size = np.maximum(np.abs(change), 1e-30)
        return change * (np.clip(size, least, np.maximum(least, most)) / size)
