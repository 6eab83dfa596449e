"""Judge one set of tables from repeated captures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...values import TWO_PI
from .gauge import Gauge, Measurement

_FINE = np.linspace(0, TWO_PI, 2049)


@dataclass(frozen=True)
class Ripple:
    """How straight the mover walked with one set of tables at one frequency.

    Attributes
    ----------
    frequency
        In Hz; the mean of a ramp.
    learned
        Whether these were the learned tables or the standard ones.
    ripple
        RMS of the raw error about its mean over a whole trial, in m. A wrong step length adds to it.
    repeating, not_repeating
        The two parts of ``ripple``, which add in squares. The second is noise and vibration, and no
        learning can remove it.
    velocity_ripple
        RMS error of the repeating part's speed, as a fraction of the wanted speed.
    step_length
        In m.
    straight_ripple
        The same as ``ripple``, but about a straight line that has each trial's own step length.
    response_error, response_error_at
        If the response was probed: by what share it differs from the actuator's, beyond the noise, where it
        differs most; and that frequency in Hz. Otherwise NaN.
    centre
        The sensor's position in m about which the trials were taken; NaN if they were not centred.
    """

    frequency: float
    learned: bool
    ripple: float
    repeating: float
    not_repeating: float
    velocity_ripple: float
    step_length: float
    straight_ripple: float = math.nan
    response_error: float = math.nan
    response_error_at: float = math.nan
    centre: float = math.nan


def summarise(gauge: Gauge, frequency: float, learned: bool, measurements: Sequence[Measurement]) -> Ripple:
    """Split the error of two or more captures into what they share and what they do not."""
    count = len(measurements)
    fits = [measurement.fit for measurement in measurements]
    resolved = np.isfinite([fit.variance for fit in fits]).all(axis=0)
    coefficients = np.array([fit.coefficients for fit in fits]) * resolved
    noise = np.mean([np.where(resolved, fit.variance, 0.0) * fit.residual**2 for fit in fits], axis=0)
    white = float(np.mean([fit.residual**2 for fit in fits]))
    # Scatter between the fits counts only for what white noise does not already explain.
    slow = max(float(np.sum(coefficients.var(axis=0, ddof=1) - noise)), 0.0)
    mean = coefficients.mean(axis=0)
    repeating = max(float(mean @ mean - (noise.sum() + slow) / count), 0.0)
    error = gauge.space.within_step(_FINE) @ gauge.significant(mean, noise / count)
    # What the error gains in one step adds up over a trial of several.
    gained = np.mean([measurement.spectrum.values[0].real for measurement in measurements])
    repeating += float(gained) ** 2 * (measurements[0].spectrum.steps ** 2 - 1) / 12
    # The two parts are estimated apart, each with its own sampling error, so they are scaled to the whole.
    whole = float(np.mean([measurement.result.rms_samples**2 for measurement in measurements]))
    scale = whole / (repeating + white + slow) if repeating + white + slow else 0.0
    straight = float(np.mean([_about_its_line(gauge, measurement) for measurement in measurements]))
    return Ripple(
        frequency=frequency,
        learned=learned,
        ripple=whole**0.5,
        repeating=min(scale * repeating, whole) ** 0.5,
        not_repeating=min(scale * (white + slow), whole) ** 0.5,
        velocity_ripple=float(np.sqrt(np.mean(np.diff(error) ** 2)) / _FINE[1] / gauge.actuator.slope),
        step_length=float(gauge.actuator.step_length - error[-1]),
        straight_ripple=min(straight, whole) ** 0.5,
    )


def _about_its_line(gauge: Gauge, measurement: Measurement) -> float:
    """Return the variance of the position about the line that has the measured step length."""
    slope = gauge.actuator.slope - measurement.spectrum.values[0].real / TWO_PI
    return float(np.var(measurement.capture.travel - slope * measurement.capture.alpha))
