"""An error as harmonics of the step, each with its own noise. A stage with mass scales each apart."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from ...values import TWO_PI, Array, Complex, Mask, frozen
from ..drive import Response, frequency_along
from .fit import Fit
from .space import ORDERS, Space, complex_times_real
from .vibration import STEPS, Background, find_vibration

_BINS = 1024  # a step
# Noise beside a harmonic counts as its own once its power is this many times that of the wider neighbourhood.
_STANDS_OUT = 3.0


class Spectrum(NamedTuple):
    """An error c₀·α/2π + Re Σ cₖ·exp(ikα), in m.

    Attributes
    ----------
    values
        cₖ for each of `ORDERS`; c₀ is what the error gains over a step.
    variance
        The mean square of each one's noise, infinite where the samples cannot resolve it.
    least
        The part of it that is due to white noise.
    white
        The noise that is spread over all frequencies, in m RMS.
    steps
        The whole steps that it was measured over.
    background
        The vibration spectrum with this capture, or None if no vibration was taken out.
    """

    values: Complex
    variance: Array
    least: Array
    white: float
    steps: int
    background: Background | None

    @property
    def ripple(self) -> float:
        """The RMS of the harmonics."""
        return float(np.linalg.norm(self.values[1:]) / np.sqrt(2))

    def rms_of(self, chosen: Mask) -> float:
        """Return the RMS of some of the harmonics, less what white noise may well account for."""
        if not (chosen := chosen & np.isfinite(self.variance)).any():
            return 0.0
        noise = self.least[chosen]
        power = np.sum(np.abs(self.values[chosen]) ** 2 - noise) - 3 * np.linalg.norm(noise)
        return float(np.sqrt(max(power, 0.0) / 2))


def spectrum(
    space: Space,
    fit: Fit,
    alpha: Array,
    ramp: tuple[float, float],
    finest: float,
    background: Background | None,
    *,
    complete: bool,
) -> Spectrum:
    """Return the harmonics of a fitted error, and of what the fit left unless its space is ``complete``.

    What repeats from step to step falls on the harmonics. What lies between them does not repeat, so two
    steps or more show how much vibration each harmonic has caught. No noise is taken as below ``finest``.
    At a constant frequency, and given a ``background``, that vibration is taken out.
    """
    turns = np.abs(alpha - alpha[0]) / TWO_PI
    steps = max(int(turns.max() + 0.1), 1)
    whole = turns < steps
    count = np.count_nonzero(whole)
    if steps > 1 or not complete:
        bins = np.rint(alpha[whole] * (_BINS / TWO_PI)).astype(int) % (steps * _BINS)
        left = np.fft.rfft(np.bincount(bins, fit.left[whole], steps * _BINS)) * (2 / count)

    values, resolved = complex_times_real(space.to_harmonics, fit.coefficients), 0.45 * count / steps > ORDERS
    if complete:
        resolved = np.count_nonzero(np.isfinite(fit.variance)) > 2 * ORDERS
    else:
        values[1:] += left[steps * ORDERS[1:]] * resolved[1:]
    white, caught = max(fit.residual, finest), np.zeros(len(ORDERS))
    if steps > 1:
        beside = np.abs(left[np.add.outer(steps * ORDERS[1:], (-1, 1))]) ** 2
        usual = np.median(beside[resolved[1:]]) / np.log(2)
        floor = median_filter(beside.ravel(), 31, mode="mirror")[::2] / np.log(2)
        floor, near = np.where(floor > 2 * usual, floor, usual), beside.mean(axis=1)
        white = max(min(float(np.sqrt(usual * count) / 2), white), finest)
        caught[1:] = np.where(near > _STANDS_OUT * floor, near, floor) - usual
        caught[0] = np.sum(np.abs(left[1:steps]) ** 2) * 3 / steps**2  # slow motion tilts the line
    least = white**2 * np.maximum(fit.harmonic_variance, 4 / count * (ORDERS > 0))
    known = None
    if background and ramp[0] == ramp[1] and steps in STEPS:
        vibration = find_vibration(alpha[whole], fit.left[whole], steps, white, ramp[0], background)
        values, caught = values - vibration.caught, caught * ~vibration.covered + vibration.variance
        known = vibration.background
    return Spectrum(values, np.where(resolved, least + caught, np.inf), least, white, steps, known)


@lru_cache(maxsize=8)
def gains(response: Response | None, ramp: tuple[float, float]) -> tuple[Complex, Array]:
    """Return the stage's gain at each harmonic of a walk, and its standard error. Both are read-only."""
    gain, error = np.ones(len(ORDERS), complex), np.zeros(len(ORDERS))
    if response is not None and response.terms:
        along = frequency_along(ramp, np.linspace(0, 1, 1 if ramp[0] == ramp[1] else 64))
        hertz = np.outer(along, ORDERS)
        each = response(hertz)
        gain, error = each.mean(axis=0), np.hypot(response.error(hertz).mean(axis=0), each.std(axis=0) / 2)
    gain.flags.writeable = False
    return gain, frozen(error)
