"""The best correction at one speed, from all of its rounds at once.

For each harmonic of the step, round j has the input uⱼ and the error eⱼ = G·(u* − uⱼ) + vⱼ. The gain G has a
normal prior about 1, and vⱼ is noise. Weighted regression gives the mean input ū, the mean error ē, and the
posterior of G. The input with the least expected error is then ū + Ḡ·ē / (|G|² + var G), so a harmonic whose
gain is uncertain moves little, and that little measures its gain in the next round.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..core import Actuator, standard_waveforms
from ..core.measure import MeasuredGains
from ..values import TWO_PI, Array, Complex
from .gait import local_gain, shear_input
from .rounds import Round
from .steps import HARMONICS

# Below a mode at fₙ the gain is 1 + (f/fₙ)². The prior is as wide as a mode at this many Hz would make it,
_LIKELY_MODE = 500.0
# within these bounds of its standard deviation.
_PRIOR_RANGE = 0.1, 5.0
# The gain varies with the angle by about this share, so an input to one harmonic also reaches its neighbours.
_COUPLING = 0.07
# A gain counts as measured once its standard error is below this share of it, or of 1.
_MEASURED = 0.3

_ORDERS = np.arange(HARMONICS + 1)
_SPEEDS = np.append(2 / TWO_PI, _ORDERS[1:])  # what a unit of each harmonic adds to the speed


class Estimate(NamedTuple):
    """The correction's harmonics in V and their variances; and the response, where the rounds measure it.

    ``held_back`` is the RMS in m of the best round's error that is left alone, as its gain is uncertain.
    """

    correction: Complex
    variance: Array
    response: MeasuredGains
    held_back: float


def estimate(rounds: Sequence[Round], actuator: Actuator) -> Estimate:
    """Return the correction to the actuator's standard tables. The rounds' order does not matter."""
    rounds = sorted(rounds, key=lambda each: each.rms)
    best, base = rounds[0], standard_waveforms(actuator)
    gain = best.gain * local_gain(base, actuator, best.frequency)
    standard = shear_input(base, actuator)
    inputs = np.array([_harmonics(shear_input(each.tables, actuator) - standard, gain) for each in rounds])
    errors = np.array([each.error for each in rounds])
    # A few steps estimate a variance poorly, so neighbours are pooled. What is not resolved has no weight.
    noise = np.array([_pooled(each.variance) for each in rounds]) + (1e-7 * actuator.step_length) ** 2
    distance = np.abs((inputs - inputs[0]) * _SPEEDS) ** 2
    coupled = distance @ (_COUPLING**2 / (1 + np.subtract.outer(_ORDERS, _ORDERS) ** 2)) / _SPEEDS**2

    hertz = abs(best.frequency) * _ORDERS.astype(float)
    prior, response = _prior(hertz, errors), np.ones(len(_ORDERS), complex)
    for _ in range(3):  # a resonance amplifies the coupling too, so the weights depend on the gain
        weights = 1 / (noise + coupled * np.maximum(np.abs(response) ** 2, 1))
        total = weights.sum(axis=0)
        mean_input, mean_error = ((weights * values).sum(axis=0) / total for values in (inputs, errors))
        spread = (weights * np.abs(inputs - mean_input) ** 2).sum(axis=0)
        covariance = -(weights * (inputs - mean_input).conj() * (errors - mean_error)).sum(axis=0)
        gain_variance = 1 / (1 / prior + spread)
        response = gain_variance * (1 / prior + covariance)

    power = np.abs(response) ** 2 + gain_variance
    # An error that does not stand out of the noise, among its neighbours, is not corrected.
    share = 1 - 1.5 / np.maximum(gaussian_filter1d(np.abs(mean_error) ** 2 * total, 1.5), 1.5)
    wanted = mean_input + share * response.conj() * mean_error / power
    left = np.abs(share * mean_error * gain_variance / power)
    variance = (left**2 + np.minimum(1 / total, actuator.step_length**2)) / power / best.gain**2
    measured = (_ORDERS > 0) & (spread * np.maximum(np.abs(response), 1) ** 2 > _MEASURED**-2)
    gains = covariance[measured] / spread[measured]
    return Estimate(
        _harmonics(_curve(wanted, actuator.table_size), 1 / gain),
        variance,
        MeasuredGains(
            hertz[measured], gains if best.frequency > 0 else gains.conj(), spread[measured] ** -0.5
        ),
        float(np.linalg.norm(left[1:]) / np.sqrt(2)),
    )


def _prior(hertz: Array, errors: Complex) -> Array:
    """Return the variance of each harmonic's gain, before any change of the tables has measured it.

    A stepper's own speed ripple is largest in its first few harmonics. A high one that rivals those has
    probably been amplified, so its gain gets a wider prior.
    """
    speeds = np.abs(errors).max(axis=0) * _ORDERS
    amplified = 2 * speeds / max(speeds[1:4].max(), 1e-30)
    least, most = _PRIOR_RANGE
    return least**2 + np.minimum((hertz / _LIKELY_MODE) ** 4, most**2) * (1 + amplified**2)


def _pooled(variance: Array) -> Array:
    resolved = np.isfinite(variance)
    return np.append(gaussian_filter1d(variance[resolved], 1.0), np.ones(np.count_nonzero(~resolved)))


def _harmonics(curve: Array, gain: Array) -> Complex:
    """Return the cₖ of a curve on [0, 2π], once each of its increments is multiplied by a gain."""
    curve = np.append(0, np.cumsum(np.diff(curve) * gain))
    periodic = (curve - np.linspace(0, curve[-1], len(curve)))[:-1]
    spectrum = np.pad(2 * np.fft.rfft(periodic, norm="forward")[: len(periodic) // 4], (0, HARMONICS))
    return np.append(curve[-1], spectrum[1 : HARMONICS + 1])


def _curve(harmonics: Complex, size: int) -> Array:
    periodic = np.fft.irfft(np.append(0, harmonics[1 : size // 4] / 2), size, norm="forward")
    return np.append(periodic - periodic[0], 0) + np.linspace(0, harmonics[0].real, size + 1)
