"""Go back to a stored trial's raw samples."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from ..core import FourierBasis
from ..core.drive import frequency_along
from ..core.measure import RESULT_ANGLES, sampled_error
from ..values import TWO_PI, Array
from .run import Run
from .trial import Trial

_MOST_HARMONICS = 60
_MOST_SAMPLES = 20_000  # for the harmonics; more are thinned out


class SampledError:
    """A trial's ``error`` (m, about its mean) at each sound sample's ``alpha`` (rad) and ``time`` (s)."""

    def __init__(self, run: Run, trial: Trial) -> None:
        known = run.kind != "identify"
        actuator = run.actuator if known else replace(run.actuator, delay=0.0, sensor_sign=1)
        capture, self.error = sampled_error(
            actuator, trial.angle, trial.position, trial.ramp, trial.input, known=known, run_up=trial.run_up
        )
        # Angles count from the end of the run-up, which is a whole number of steps.
        self._origin = np.sign(trial.frequency) * TWO_PI * trial.run_up
        self._trial, self._actuator, self.alpha = trial, actuator, capture.alpha - self._origin
        self._sign = actuator.sensor_sign * (1 if known else capture.sign)
        walked = np.abs(self.alpha)
        mean = np.abs(capture.ramp[0] + frequency_along(capture.ramp, walked / walked.max())) / 2
        self.time = walked / TWO_PI / mean

    def curve(self, values: Array) -> Array:
        """Return a function stored at the result angles, at the samples' angles and about its mean there."""
        turns, rest = np.divmod(self.alpha, TWO_PI)
        curve = CubicSpline(RESULT_ANGLES, values)(rest) + turns * values[-1]
        return curve - curve.mean()

    def run_up(self) -> tuple[Array, Array]:
        """Return the angles and the error of the samples that were left out as the run-up."""
        trial, actuator = self._trial, self._actuator
        alpha = trial.angle - self._origin - TWO_PI * trial.frequency * actuator.delay
        error = actuator.slope * alpha - self._sign * trial.position
        before = alpha * trial.frequency < 0
        return alpha[before], error[before] - np.nanmedian(error[~before]) + np.median(self.error)

    def corrected(self) -> Array:
        """Return what the trial's correction added to the position at each sample, in m."""
        volts, response = self._trial.input, self._actuator.response
        if response:
            trend = volts[-1] * RESULT_ANGLES / TWO_PI
            spectrum = np.fft.rfft((volts - trend)[:-1])
            periodic = np.fft.irfft(spectrum * response(np.arange(len(spectrum)) * self._trial.frequency))
            volts = trend + np.append(periodic, periodic[0]) - periodic[0]
        return self._actuator.h0 * self.curve(volts)

    @cached_property
    def harmonics(self) -> tuple[Array, float]:
        """The amplitude in m of the error's harmonics 1, 2, …, and the amplitude that noise alone gives."""
        every = -(-len(self.alpha) // _MOST_SAMPLES)
        alpha, error = self.alpha[::every], self.error[::every]
        count = int(np.clip(len(alpha) * TWO_PI / np.ptp(alpha) / 3, 1, _MOST_HARMONICS))
        # Fitting the ramp beside so many harmonics would amplify the noise. Each step starts afresh instead.
        error = error - alpha // TWO_PI * self._trial.error[-1]
        pairs = np.linalg.lstsq(np.delete(FourierBasis(count)(alpha), 1, axis=1), error)[0][1:].reshape(-1, 2)
        return np.hypot(*pairs.T), 2 * self._trial.noise / np.sqrt(len(alpha))


def before_and_after(run: Run) -> list[Trial]:
    """Return the first and last accepted trials, if any. Those of a verification share a frequency."""
    trials = run.accepted
    if run.kind == "verify":
        trials = [trial for trial in trials if trial.ramp == trials[-1].ramp]
    return list(dict.fromkeys(trials[:1] + trials[-1:]))
