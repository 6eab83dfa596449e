"""Go back to a stored trial's raw samples."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from ..core.drive import frequency_along
from ..core.measure import RESULT_ANGLES, sampled_error
from ..values import TWO_PI, Array, Complex
from .run import Run
from .trial import Trial

_MOST_HARMONICS, _MOST_SHOWN = 96, 60
_MOST_SAMPLES = 20_000  # for the harmonics, which take the last so many
_FINE = np.linspace(0, TWO_PI, 2049)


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
        self.trial = trial
        self._actuator = actuator
        self.alpha = capture.alpha - self._origin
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
        trial, actuator = self.trial, self._actuator
        alpha = trial.angle - self._origin - TWO_PI * trial.frequency * actuator.delay
        error = actuator.slope * alpha - self._sign * trial.position
        before = alpha * trial.frequency < 0
        return alpha[before], error[before] - np.nanmedian(error[~before]) + np.median(self.error)

    def corrected(self, late: float = 0.0) -> Array:
        """Return what the trial's correction should add to each sample in m, on a sensor ``late`` s later."""
        trial = self.trial
        rise = self._actuator.h0 * trial.input[-1] / TWO_PI
        alpha = self.alpha - TWO_PI * trial.frequency * late
        if not trial.run_up:  # the mover was at rest before
            alpha = alpha * (alpha * trial.frequency > 0)
        added = rise * alpha + np.interp(alpha % TWO_PI, _FINE, self._correction_curve)
        return added - added.mean()

    @cached_property
    def correction(self) -> Complex:
        """What the trial's correction should add to the harmonics 1, 2, … of the position, in m."""
        trial, response = self.trial, self._actuator.response
        periodic = (trial.input - trial.input[-1] * RESULT_ANGLES / TWO_PI)[:-1]
        added = 2 * self._actuator.h0 * np.fft.rfft(periodic, norm="forward")[1:-1]
        return added * response(trial.frequency * np.arange(1, len(added) + 1)) if response else added

    @cached_property
    def _correction_curve(self) -> Array:
        curve = np.fft.irfft(np.append(0, self.correction / 2), len(_FINE) - 1, norm="forward")
        return np.append(curve, curve[0])

    @cached_property
    def harmonics(self) -> Complex:
        """The error's harmonics 1, 2, …, in m."""
        # Fitting the ramp beside so many harmonics would amplify the noise, so the trial's own is taken off.
        return harmonics_of(self.alpha, self.error - self.alpha / TWO_PI * self.trial.error[-1])

    def amplitudes(self) -> tuple[Array, float]:
        """Return the amplitudes in m of the harmonics to draw, and the one that noise alone gives."""
        noise = 2 * self.trial.noise / np.sqrt(min(len(self.alpha), _MOST_SAMPLES))
        return np.abs(self.harmonics[:_MOST_SHOWN]), noise


def harmonics_of(alpha: Array, values: Array) -> Complex:
    """Fit as many harmonics of the step as the samples resolve: the k-th is the real part of c·exp(ikα)."""
    alpha, values = alpha[-_MOST_SAMPLES:], values[-_MOST_SAMPLES:]
    count = int(np.clip(len(alpha) * TWO_PI / np.ptp(alpha) / 2.5, 1, _MOST_HARMONICS))
    waves = np.exp(1j * np.outer(alpha, np.arange(1, count + 1)))
    design = np.column_stack([waves.real, -waves.imag, np.ones(len(alpha))])
    # The slight ridge keeps a capture that lacks part of a step from amplifying its noise.
    fitted = np.linalg.solve(design.T @ design + 1e-3 * len(alpha) * np.eye(2 * count + 1), design.T @ values)
    return fitted[:count] + 1j * fitted[count:-1]


def before_and_after(run: Run) -> list[Trial]:
    """Return the first and last accepted trials, if any. Those of a verification share a frequency."""
    trials = run.accepted
    if run.kind == "verify":
        trials = [trial for trial in trials if trial.learned or not trial.input.any()]  # no probing trial
        trials = [trial for trial in trials if trial.ramp == trials[-1].ramp]
    return list(dict.fromkeys(trials[:1] + trials[-1:]))
