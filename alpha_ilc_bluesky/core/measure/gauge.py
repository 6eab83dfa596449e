"""From a raw capture to a fitted error."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...values import TWO_PI, Array, Frequency, frozen, ramp
from ..drive import Actuator
from ..errors import CaptureError
from ..result import RESULT_ANGLES, Update
from .basis import Basis, FourierBasis
from .capture import CheckedCapture, check_travel, clean
from .fit import Fit, Fitter
from .space import space_of
from .spectrum import Spectrum, spectrum
from .vibration import Background

MOST_HARMONICS = 96
FEWEST_HARMONICS = 8

# An automatic fit is reported with no fewer functions than the paper's has.
_FEWEST_REPORTED = 29
# No sensor is trusted beyond this share of a step, which keeps every weight finite.
_FINEST = 1e-6


@dataclass(frozen=True)
class Measurement:
    capture: CheckedCapture
    fit: Fit
    spectrum: Spectrum
    result: Update


def sampled_error(
    actuator: Actuator,
    alpha: ArrayLike,
    position: ArrayLike,
    frequency: Frequency,
    applied: Array,
    *,
    known: bool,
    run_up: float = 0,
) -> tuple[CheckedCapture, Array]:
    """Return a capture's sound samples, and their error about its mean. See `Gauge.measure`."""
    steepest = actuator.h0 * np.abs(np.diff(applied)).max() / RESULT_ANGLES[1]
    capture = clean(alpha, position, ramp(frequency), actuator, steepest, run_up)
    error = actuator.slope * capture.alpha - capture.travel * (1 if known else capture.sign)
    return capture, error - error.mean()


class Gauge:
    """Checks and fits captures. With no basis it takes as many harmonics as each capture resolves."""

    def __init__(self, actuator: Actuator, basis: Basis | None = None) -> None:
        self.actuator, self._automatic = actuator, basis is None
        self.space = space_of(basis or FourierBasis(min(MOST_HARMONICS, actuator.table_size // 8)))
        self._fitter = Fitter(self.space, 2 * FEWEST_HARMONICS + 1 if basis is None else None)

    def check_angles(self, alpha: Array, frequency: Frequency, *, run_up: float = 0) -> None:
        """Raise CaptureError unless a faultless capture at these angles could be fitted."""
        self._fitter.factors(
            clean(alpha, 1 + self.actuator.slope * alpha, ramp(frequency), self.actuator, run_up=run_up).alpha
        )

    def measure(
        self,
        alpha: ArrayLike,
        position: ArrayLike,
        frequency: Frequency,
        applied: Array,
        *,
        known: bool = True,
        run_up: float = 0,
        background: Background | None = None,
    ) -> Measurement:
        """Check and fit one capture.

        ``applied`` is the correction that was played, at `RESULT_ANGLES`. Unless the actuator is ``known``,
        either sign will do and the travel may be further off. The first ``run_up`` steps are left out.
        Given a ``background``, its vibration is taken out of the spectrum.
        """
        actuator, space = self.actuator, self.space
        capture, error = sampled_error(
            actuator, alpha, position, frequency, applied, known=known, run_up=run_up
        )
        try:
            fit = self._fitter(capture.alpha, error)
        except CaptureError as fault:
            raise CaptureError(f"{capture.dropped}; {fault}" if capture.dropped else str(fault)) from None
        count = self._significant_count(fit.coefficients, fit.variance * max(fit.residual, 1e-30) ** 2)
        shown, rms = fit.leading(count)
        fitted = space.at_result_angles[:, : len(shown)] @ shown
        step_length = float(TWO_PI * actuator.slope - fitted[-1])
        check_travel(step_length, actuator.step_length, tolerance=4.0 if known else 30.0)
        finest = _FINEST * actuator.step_length
        harmonics = spectrum(
            space, fit, capture.alpha, capture.ramp, finest, background, complete=self._automatic
        )
        raw = math.sqrt(error @ error / len(error))
        result = Update(
            rms=min(rms, raw),
            rms_samples=raw,
            noise=min(capture.noise, 1.25 * harmonics.white, raw),  # ringing roughens the samples too
            step_length=step_length,
            n_used=len(error),
            noise_gain=fit.noise_gain,
            error=frozen(fitted),
            input=frozen(applied),
        )
        return Measurement(capture, fit, harmonics, result)

    def significant(self, coefficients: Array, variance: Array) -> Array:
        """Cut an automatic fit off where its coordinates stop standing out of the noise."""
        count = self._significant_count(coefficients, variance)
        return np.where(np.arange(len(coefficients)) < count, coefficients, 0.0)

    def _significant_count(self, coefficients: Array, variance: Array) -> int:
        if not self._automatic:
            return len(coefficients)
        return max(int((coefficients**2 - 3 * variance).cumsum().argmax()) + 1, _FEWEST_REPORTED)
