"""A learning law with nothing to tune, for every speed and both directions."""

import math
import warnings
from typing import Any, NamedTuple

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


class _Law(NamedTuple):
    response: float  # the true gain over h0, times the effort
    effort: float  # how much change of input has shown it, in V²
    ways: tuple[Evidence, ...]  # forward, backward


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
        return _covers(self._law.ways[ends[0] < 0], ends)

    def uncertainty(self, frequency: Frequency) -> float:
        """Return the RMS ripple in m that it expects to leave; NaN before any trial in that direction."""
        return self._uncertainty(self._law, ramp(frequency))

    def resolution(self, frequency: Frequency) -> float:
        """Return the effective number of functions that the data support in this direction."""
        evidence = self._law.ways[ramp(frequency)[0] < 0]
        return evidence.resolved() if evidence.first else 0.0

    def _settings(self) -> dict[str, Any]:
        return {"basis": self.basis}

    def _fresh_law(self) -> _Law:
        return _Law(0.0, 0.0, (Evidence.empty(self._space.size),) * 2)

    def _gain(self, law: _Law) -> float:
        """Return the shear gain in m/V, as the response to its own changes of input has shown it."""
        return self._actuator.h0 * (min(max(law.response / law.effort, 0.4), 2.5) if law.effort else 1.0)

    def _wanted(self, law: _Law, ends: tuple[float, float]) -> Array:
        seen = law.ways[ends[0] < 0]
        if not seen.first:
            return np.zeros(self._space.size)
        # Follow the trend for a quarter of the range seen, in log f, and hold it from there.
        reach = (seen.highest / seen.lowest) ** 0.25
        return (
            seen.features(min(max(abs(sum(ends) / 2), seen.lowest / reach), seen.highest * reach)) @ seen.mean
        )

    def _uncertainty(self, law: _Law, ends: tuple[float, float]) -> float:
        evidence = law.ways[ends[0] < 0]
        if not evidence.first:
            return math.nan
        features = evidence.features(sum(ends) / 2)
        held_back = features @ evidence.mean - self._wanted(law, ends)
        return float(self._gain(law)) * math.sqrt(evidence.variance(features).sum() + held_back @ held_back)

    def _learn(
        self, law: _Law, fit: Fit, played: Array, ends: tuple[float, float]
    ) -> tuple[_Law, dict[str, Any]]:
        evidence, h0 = law.ways[ends[0] < 0], self._actuator.h0
        sigma = max(fit.residual, _FINEST * self._actuator.step_length)
        measured = np.isfinite(fit.variance)

        if not law.effort:  # the first step's length gives a first idea of the gain, which soon gives way
            shortfall = self._space.at_result_angles[-1] @ fit.coefficients / self._actuator.step_length
            law = _Law(_FIRST_IDEA * (1 - shortfall), _FIRST_IDEA, law.ways)
        # Only a change of input far above the noise, with no change of speed to blame, shows the gain.
        change = (played - evidence.last_input) * measured
        effort = change @ change
        comparable = evidence.last == abs(sum(ends) / 2) or effort > 0.25 * (played @ played)
        if evidence.first and comparable and h0 * math.sqrt(effort) > 10 * sigma * fit.noise_gain:
            response = change @ (evidence.last_error - fit.coefficients) / h0
            law = _Law(law.response + response, law.effort + effort, law.ways)

        gain, ways = self._gain(law), list(law.ways)
        error, noise = fit.coefficients / gain, fit.variance * (sigma / gain) ** 2
        doubt = _DOUBT**2 * np.maximum(pool(error**2 - np.where(measured, noise, 0.0)), 0.0)
        added = evidence.after(played + error, noise, doubt, ends)
        ways[ends[0] < 0] = added._replace(last_input=played, last_error=fit.coefficients)
        law = law._replace(ways=tuple(ways))
        return law, {"uncertainty": self._uncertainty(law, ends), "extrapolated": not _covers(evidence, ends)}

    def _warn_if_unseen(self, frequency: Frequency) -> None:
        if not self.updates or self.covers(frequency):
            return
        ends = ramp(frequency)
        seen = self._law.ways[ends[0] < 0]
        way = "forward" if ends[0] > 0 else "backward"
        problem = (
            f"{abs(sum(ends) / 2):g} Hz is outside the {seen.lowest:g} to {seen.highest:g} Hz learned {way}, "
            "so the correction is a cautious guess"
            if seen.first
            else f"nothing has been learned {way}, so the tables are the standard ones"
        )
        warnings.warn(f"{problem}; learn at this frequency to do better", LearningWarning, stacklevel=3)


def _covers(evidence: Evidence, ends: tuple[float, float]) -> bool:
    return bool(evidence.lowest / 1.01 <= abs(sum(ends) / 2) <= evidence.highest * 1.01)
