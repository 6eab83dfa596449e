"""A learning law with nothing to tune, for every speed and both directions."""

import math
import warnings
from typing import Any

import numpy as np

from ...values import Array, Frequency, ramp
from ..drive import Actuator, DriveLimits
from ..errors import LearningWarning
from ..measure import Basis, Fit
from .evidence import Evidence, pool
from .learner import Learner

# A trial's measurement is doubted by this share of its own error, so early trials fade when h0 is wrong.
_DOUBT = 0.3
# The first step's length counts for as much as a change of input of this many V².
_FIRST_IDEA = 1e-3
# No sensor is trusted beyond this share of a step, which keeps the information matrices invertible.
_FINEST = 1e-6


class AdaptiveILC(Learner):
    """Learn the correction as a function of angle, frequency and direction.

    Every trial measures the ideal correction, z = u + e/h, and the law plays the Bayesian estimate from all
    trials so far. Its gain therefore falls as evidence builds, and rises again when the ripple changes.
    The noise, the true shear gain h and the resolution all come from the data.

    Parameters
    ----------
    actuator
        The actuator's gain, slope and geometry. h0 may be wrong by a factor of two either way.
    basis
        By default as many harmonics, up to 96, as the samples resolve and the ripple has.
    limits
        Voltage and slew limits to keep.
    """

    _KIND = "AdaptiveILC"

    def __init__(
        self, actuator: Actuator, basis: Basis | None = None, *, limits: DriveLimits | None = None
    ) -> None:
        super().__init__(actuator, basis, limits)

    def covers(self, frequency: Frequency) -> bool:
        """Tell whether a frequency lies among those that it has learned at, in that direction."""
        ends = ramp(frequency)
        return _covers(self._evidence(self._law, ends), ends)

    def uncertainty(self, frequency: Frequency) -> float:
        """Return the RMS ripple in m that it expects to leave; NaN before any trial in that direction."""
        ends = ramp(frequency)
        return self._uncertainty(self._law, ends)

    def resolution(self, frequency: Frequency) -> float:
        """Return the effective number of functions that the data support in this direction."""
        evidence = self._evidence(self._law, ramp(frequency))
        return evidence.resolved() if evidence.seen[0] else 0.0

    def _settings(self) -> dict[str, Any]:
        return {"basis": self.basis}

    def _law_size(self) -> int:
        return 2 + 2 * (Evidence.SCALARS + Evidence.COLUMNS * self._space.size)

    @staticmethod
    def _evidence(law: Array, ends: tuple[float, float]) -> Evidence:
        return Evidence(law[2:].reshape(2, -1)[int(ends[0] < 0)])

    def _gain(self, law: Array) -> float:
        """Return the shear gain in m/V, as the response to its own changes of input has shown it."""
        response, effort = law[:2]
        return self._actuator.h0 * (min(max(response / effort, 0.4), 2.5) if effort else 1.0)

    def _wanted(self, law: Array, ends: tuple[float, float]) -> Array:
        evidence = self._evidence(law, ends)
        if not evidence.seen[0]:
            return np.zeros(self._space.size)
        # Follow the trend for a quarter of the range seen, in log f, and hold it from there.
        _, lowest, highest, _ = evidence.seen
        reach = (highest / lowest) ** 0.25
        return evidence.mean @ evidence.features(
            min(max(abs(sum(ends) / 2), lowest / reach), highest * reach)
        )

    def _uncertainty(self, law: Array, ends: tuple[float, float]) -> float:
        evidence = self._evidence(law, ends)
        if not evidence.seen[0]:
            return math.nan
        features = evidence.features(sum(ends) / 2)
        held_back = evidence.mean @ features - self._wanted(law, ends)
        return float(self._gain(law)) * math.sqrt(evidence.variance(features).sum() + held_back @ held_back)

    def _learn(self, law: Array, fit: Fit, played: Array, ends: tuple[float, float]) -> dict[str, Any]:
        evidence, h0 = self._evidence(law, ends), self._actuator.h0
        extrapolated = not _covers(evidence, ends)
        sigma = max(fit.residual, _FINEST * self._actuator.step_length)
        measured = np.isfinite(fit.variance)

        if not law[1]:  # the first step's length gives a first idea of the gain, which soon gives way
            shortfall = self._space.at_result_angles[-1] @ fit.coefficients / self._actuator.step_length
            law[:2] = _FIRST_IDEA * (1 - shortfall), _FIRST_IDEA
        # Only a change of input far above the noise, with no change of speed to blame, shows the gain.
        change = (played - evidence.last_input) * measured
        effort = change @ change
        comparable = evidence.seen[3] == abs(sum(ends) / 2) or effort > 0.25 * (played @ played)
        if evidence.seen[0] and comparable and h0 * math.sqrt(effort) > 10 * sigma * fit.noise_gain:
            law[:2] += change @ (evidence.last_error - fit.coefficients) / h0, effort
        evidence.last_input[:], evidence.last_error[:] = played, fit.coefficients

        gain = self._gain(law)
        error, noise = fit.coefficients / gain, fit.variance * (sigma / gain) ** 2
        doubt = _DOUBT**2 * np.maximum(pool(error**2 - np.where(measured, noise, 0.0)), 0.0)
        evidence.add(played + error, noise, doubt, ends)
        return {"uncertainty": self._uncertainty(law, ends), "extrapolated": extrapolated}

    def _warn_if_unseen(self, frequency: Frequency) -> None:
        if not self.updates or self.covers(frequency):
            return
        ends = ramp(frequency)
        _, lowest, highest, _ = self._evidence(self._law, ends).seen
        way = "forward" if ends[0] > 0 else "backward"
        problem = (
            f"{abs(sum(ends) / 2):g} Hz is outside the {lowest:g} to {highest:g} Hz learned {way}, so the "
            "correction is a cautious guess"
            if lowest
            else f"nothing has been learned {way}, so the tables are the standard ones"
        )
        warnings.warn(f"{problem}; learn at this frequency to do better", LearningWarning, stacklevel=3)


def _covers(evidence: Evidence, ends: tuple[float, float]) -> bool:
    _, lowest, highest, _ = evidence.seen
    return bool(lowest / 1.01 <= abs(sum(ends) / 2) <= highest * 1.01)
