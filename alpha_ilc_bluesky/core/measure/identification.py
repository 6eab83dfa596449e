"""Measure the shear gain and the sensor's sign, delay and noise from probing steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar

from ...values import TWO_PI, Array
from ..drive import Actuator
from .gauge import Measurement

# Primes, so that no other lag gives the same shape.
_HARMONICS = np.array([2, 3, 5, 7, 13])
_LONGEST_LAG = TWO_PI / 4


@dataclass(frozen=True)
class Identification:
    """What probing found.

    Attributes
    ----------
    actuator
        The actuator that was given, with the measured h0, sensor sign and delay: ready for a learner.
    noise
        Sensor noise in m RMS.
    h0_error, delay_error
        Standard errors, in m/V and s.
    uid
        The run that holds the probing steps.
    """

    actuator: Actuator
    noise: float
    h0_error: float
    delay_error: float
    uid: str | None = None

    @property
    def h0(self) -> float:
        return self.actuator.h0

    @property
    def sign(self) -> int:
        return self.actuator.sensor_sign

    @property
    def delay(self) -> float:
        return self.actuator.delay


def probe(actuator: Actuator, alpha: Array) -> Array:
    """Return the probing input in V. It changes the speed by half at most, so no shear reverses."""
    return (
        0.1 * actuator.slope / actuator.h0 * np.sin(np.multiply.outer(alpha, _HARMONICS)) @ (1 / _HARMONICS)
    )


def identify(
    actuator: Actuator, frequency: float, signs: Sequence[int], measurements: Sequence[Measurement]
) -> Identification:
    """Fit h0·probe(α − 2πfτ) to the difference between steps that added the probe and that subtracted it.

    The ripple is the same in both, and cancels. The measurements must be raw: no delay, sensor sign 1.
    """
    captures = [measurement.capture for measurement in measurements]
    way = np.sign(frequency)
    gone = way * captures[0].alpha
    gone = gone[
        (gone >= max(way * c.alpha[0] for c in captures)) & (gone <= min(way * c.alpha[-1] for c in captures))
    ]
    response = np.mean(
        [sign * np.interp(gone, way * c.alpha, c.travel) for sign, c in zip(signs, captures, strict=True)],
        axis=0,
    )
    trend = np.linalg.qr(np.column_stack([np.ones_like(gone), gone]))[0]  # offset and drift

    def detrended(values: Array) -> Array:
        return values - trend @ (trend.T @ values)

    def shape(lag: float) -> Array:
        return detrended(probe(actuator, way * np.clip(gone - lag, 0, TWO_PI)))

    response = captures[0].sign * detrended(response)

    def mismatch(lag: float) -> float:
        model = shape(lag)
        return -float(model @ response / (np.linalg.norm(model) * np.linalg.norm(response) + 1e-300))

    lags = np.linspace(-0.1, _LONGEST_LAG, 85)
    coarse = lags[np.argmin([mismatch(lag) for lag in lags])]
    lag = minimize_scalar(mismatch, bounds=(coarse - 0.03, coarse + 0.03), options={"xatol": 1e-7}).x
    model = shape(lag)
    h0 = float(model @ response / (model @ model))
    scatter = float(np.std(response - h0 * model))
    h0_error = scatter / float(np.linalg.norm(model))
    if -mismatch(lag) < 0.7 or h0 < 10 * h0_error:
        raise ValueError(
            f"the sensor's response matches only {max(-mismatch(lag), 0) ** 2:.0%} of the probe: "
            f"the noise is too high, or the delay is past {_LONGEST_LAG / TWO_PI / abs(frequency):g} s; "
            "probe at a lower frequency"
        )
    lag_error = scatter / (h0 * float(np.linalg.norm(shape(lag + 1e-4) - model)) / 1e-4)
    seconds = 1 / (TWO_PI * abs(frequency))
    delay = float(lag * seconds) if lag > 3 * lag_error + 1e-5 else 0.0
    return Identification(
        actuator=replace(actuator, h0=h0, sensor_sign=captures[0].sign, delay=delay),
        noise=float(np.median([capture.noise for capture in captures])),
        h0_error=h0_error,
        delay_error=lag_error * seconds,
    )
