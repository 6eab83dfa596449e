"""Probing inputs, and what a pair of trials that add and subtract one shows. The ripple cancels in a pair."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ...values import TWO_PI, Array, Complex
from ..drive import Actuator, Waveforms, enhanced_waveforms, table_angles
from ..result import RESULT_ANGLES
from .gauge import Measurement
from .modal import MeasuredGains
from .space import Space

_INDEPENDENT = 10  # values that slow motion takes in a trial


class Probe(NamedTuple):
    """One trial of an identification: it adds Re Σ cₖ·exp(ikα), less its value at α = 0, to the input."""

    frequency: float
    orders: Array
    volts: Complex
    steps: int = 1
    run_up: int = 0

    def __call__(self, alpha: Array) -> Array:
        return ((np.exp(1j * np.multiply.outer(alpha, self.orders)) - 1) @ self.volts).real

    @property
    def applied(self) -> Array:
        return self(RESULT_ANGLES)

    def waveforms(self, actuator: Actuator) -> Waveforms:
        return enhanced_waveforms(actuator, self(table_angles(actuator.table_size)))

    def as_played(self, table_size: int) -> "Probe":
        """Return what is left of it once a driver has drawn straight lines between a table's points."""
        return self._replace(volts=self.volts * np.sinc(self.orders / table_size) ** 2)


class Pair(NamedTuple):
    """A probe as it was played, and the trials with it added and subtracted."""

    probe: Probe
    plus: Measurement
    minus: Measurement

    def gains(self, space: Space, h0: float) -> MeasuredGains:
        """Return the gain at each of the probe's harmonics, as a multiple of ``h0``."""
        orders = self.probe.orders.astype(int)
        harmonics, variance = [], np.zeros(len(orders))
        known = np.minimum(orders, len(space.to_harmonics) - 1)
        for trial in (self.plus, self.minus):
            alpha, seen = trial.capture.alpha, trial.spectrum
            fitted = (space.to_harmonics @ trial.fit.coefficients)[known] * (known == orders)
            harmonics.append(
                fitted + trial.fit.left @ np.exp(-1j * np.outer(alpha, orders)) * (2 / len(alpha))
            )
            white = 4 * min(seen.white, trial.capture.noise or np.inf) ** 2 / len(alpha)
            variance += np.where(np.isfinite(seen.variance[known]), seen.variance[known], white)
        asked = 2 * h0 * self.probe.volts
        gain = (harmonics[1] - harmonics[0]) / asked
        forward = self.probe.frequency > 0
        return MeasuredGains(
            orders * abs(self.probe.frequency),
            gain if forward else gain.conj(),
            np.sqrt(variance) / np.abs(asked),
        )


class Lag(NamedTuple):
    """A shear gain in m/V and a delay in s, their standard errors, and how well they match.

    ``match`` is the share that they explain of all in the response that is not white noise.
    """

    h0: float
    h0_error: float
    delay: float
    delay_error: float
    match: float


def fit_lag(pairs: Sequence[Pair], space: Space, near: float) -> Lag:
    """Fit h0·probe(α − 2πfτ) to the samples, for a delay τ close to ``near``.

    Unlike a fit to harmonics, this allows for a delayed sensor's showing the mover at rest to begin with.
    """
    trials = []
    for probe, plus, minus in pairs:
        ripple = (plus.fit.coefficients + minus.fit.coefficients) / 2
        for sign, trial in ((1, plus), (-1, minus)):
            alpha = trial.capture.alpha
            trend = np.linalg.qr(np.column_stack([np.ones_like(alpha), alpha]))[0]  # offset and drift
            moved = -sign * (space(alpha) @ (trial.fit.coefficients - ripple) + trial.fit.left)
            trials.append((probe, alpha, trend, moved - trend @ (trend.T @ moved)))
    responses = np.concatenate([moved for *_, moved in trials])

    def shape(delay: float) -> Array:
        shapes = []
        for probe, alpha, trend, _ in trials:
            sign = np.sign(probe.frequency)
            values = probe(sign * np.maximum(sign * (alpha - TWO_PI * probe.frequency * delay), 0))
            shapes.append(values - trend @ (trend.T @ values))
        return np.concatenate(shapes)

    def mismatch(delay: float) -> float:
        model = shape(delay)
        return -float(model @ responses / (np.linalg.norm(model) * np.linalg.norm(responses) + 1e-300))

    width = 0.25 / max(abs(probe.frequency) * probe.orders.max() for probe, *_ in pairs)
    delay = minimize_scalar(mismatch, bounds=(near - width, near + width), options={"xatol": 1e-8}).x
    model = shape(delay)
    h0 = float(model @ responses / (model @ model))
    scatter = max(float(np.std(responses - h0 * model)), pairs[0].plus.spectrum.white)
    # What is not white noise is slow, and so averages out over trials and not over samples.
    slow = scatter**2 - pairs[0].plus.spectrum.white ** 2
    error = float(np.sqrt(scatter**2 + slow * len(model) / (_INDEPENDENT * len(trials))))
    steepness = abs(h0) * float(np.linalg.norm(shape(delay + 1e-7) - model)) / 1e-7
    explained = max(h0, 0.0) ** 2 * float(np.mean(model**2))
    match = explained / (explained + slow + 1e-300)
    return Lag(h0, error / float(np.linalg.norm(model)), float(delay), error / steepness, match)
